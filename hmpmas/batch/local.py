"""Running points on this machine's cores."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from hmpmas.batch.point import Job, Outcome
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

    def submit(self, job: Job, overrides: Mapping[str, Any]) -> Future[Outcome]:
        return self._threads.submit(self._pool.solve, job, overrides)

    def outcome(self, future: Future[Outcome]) -> Outcome:
        return future.result()

    def close(self) -> None:
        self._pool.close()
        self._threads.shutdown(cancel_futures=True)
