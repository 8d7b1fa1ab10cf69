"""Running points on a Dask cluster. Problems and results travel over its connections, never through files."""

from __future__ import annotations

import logging
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from hmpmas.batch.point import Job, Outcome
from hmpmas.batch.processes import Pool
from hmpmas.batch.table import CRASHED, failed_row
from hmpmas.errors import HmpmasError, InputError, SystemFailure
from hmpmas.version import __version__

_RECOUNT_SECONDS = 2.0

# On a Dask worker: a process for each of its threads, which gives timeouts and whole cores as at home.
_pool = Pool()


class Cluster:
    def __init__(self, address: str, warn: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            raise SystemFailure(
                "--scheduler needs Dask, which is not installed; install hmpmas with its `cluster` extra, "
                'or pip install "dask[distributed]"'
            ) from None
        self._address, self._warn = address, warn
        self._threads, self._counted_at = -1, -_RECOUNT_SECONDS
        # The logs of Dask and its libraries repeat, with tracebacks, the failures that are explained here.
        self._disabled = logging.root.manager.disable
        if not sys.flags.dev_mode:
            logging.disable(logging.ERROR)
        try:
            # Checked first, because a client that fails on its address keeps the process from ending.
            distributed.comm.get_address_host_port(address)
            self._client = distributed.Client(address, set_as_default=False)
        except ValueError as error:
            raise InputError(f"--scheduler: found {address!r}, expected tcp://HOST:PORT ({error})") from error
        except (OSError, TypeError, RuntimeError) as error:
            raise SystemFailure(
                f"cannot reach a Dask scheduler at {address}: {error}. Is `dask scheduler` running there?"
            ) from error
        self._executor = self._client.get_executor(pure=False)

    def capacity(self) -> int:
        """Workers may come and go."""
        if time.monotonic() - self._counted_at >= _RECOUNT_SECONDS:
            with self._failure_explained():
                threads = sum(self._client.nthreads().values())
            if threads == 0 and self._threads != 0:
                self._warn(f"the scheduler has no workers; waiting for `dask worker {self._address}`")
            self._threads, self._counted_at = threads, time.monotonic()
        return 3 * max(self._threads, 1)

    def submit(self, job: Job, overrides: Mapping[str, Any]) -> Future[Outcome]:
        with self._failure_explained():
            return self._executor.submit(pickle.loads, pickle.dumps(_SolveOnArrival(job, overrides)))

    def outcome(self, future: Future[Outcome]) -> Outcome:
        from distributed import KilledWorker

        with self._failure_explained():
            try:
                return future.result()
            except KilledWorker:
                return Outcome(failed_row(CRASHED, "every Dask worker that took it died"))

    def close(self) -> None:
        with suppress(Exception):
            if self._client.status == "running":
                self._client.run(stop_idle, callback_timeout=5)
        self._client.close()
        logging.disable(self._disabled)

    @contextmanager
    def _failure_explained(self) -> Iterator[None]:
        try:
            yield
        except HmpmasError:
            raise
        except Exception as error:
            if isinstance(error, CancelledError | OSError) or self._client.status != "running":
                raise SystemFailure(f"lost the Dask scheduler at {self._address}") from error
            raise SystemFailure(
                f"the cluster could not run a point; every worker needs hmpmas {__version__}. "
                f"Dask says: {error}"
            ) from error


@dataclass
class _SolveOnArrival:
    """Unpickling this solves the point, so the task itself names nothing of ours.

    On a worker that lacks hmpmas it then fails like any task, where Dask would wait for ever.
    """

    job: Job
    overrides: Mapping[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return solve_remotely, (__version__, self.job, self.overrides)


def solve_remotely(version: str, job: Job, overrides: Mapping[str, Any]) -> Outcome:
    if version != __version__:
        raise SystemFailure(f"a Dask worker has hmpmas {__version__}, expected {version} as here")
    return _pool.solve(job, overrides)


def stop_idle() -> None:
    _pool.stop_idle()
