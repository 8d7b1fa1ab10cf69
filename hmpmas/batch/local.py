"""Running points on this machine's cores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from hmpmas.batch.point import Batch, Job
from hmpmas.batch.processes import Pool


class Local:
    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._pool = Pool()
        # Each thread only waits for a worker process.
        self._threads = ThreadPoolExecutor(jobs)

    def capacity(self) -> int:
        # One job means one core, so it takes turns with the process that stores its results.
        return 1 if self._jobs == 1 else 3 * self._jobs

    def submit(self, job: Job, points: Sequence[Mapping[str, Any]]) -> Future[Batch]:
        return self._threads.submit(self._pool.solve_all, job, points)

    def batch(self, future: Future[Batch], size: int) -> Batch:
        return future.result()

    def close(self) -> None:
        self._pool.close()
        self._threads.shutdown(cancel_futures=True)
