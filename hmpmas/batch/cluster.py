"""Running points on a Dask cluster. Problems and results travel over its connections, never through files."""

from __future__ import annotations

import logging
import math
import pickle
import pkgutil
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, cast

from hmpmas.batch.point import Batch, Job, Outcome
from hmpmas.batch.processes import Pool
from hmpmas.batch.table import CRASHED, failed_row
from hmpmas.errors import HmpmasError, InputError, SystemFailure
from hmpmas.version import __version__

_RECOUNT_SECONDS, _WAIT_SECONDS = 2.0, 0.25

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
        self._threads, self._counted_at = -1, -math.inf
        self._checked: set[str] = set()
        # The logs of Dask and its libraries repeat, with tracebacks, the failures that are explained here.
        self._disabled = logging.root.manager.disable
        if not sys.flags.dev_mode:
            logging.disable(logging.ERROR)
        try:
            # Checked first, because a client that fails on its address keeps the process from ending.
            distributed.comm.get_address_host_port(address)
            with warnings.catch_warnings(
                action="ignore", category=distributed.versions.VersionMismatchWarning
            ):
                self._client = distributed.Client(address, set_as_default=False)
        except ValueError as error:
            logging.disable(self._disabled)
            raise InputError(f"--scheduler: found {address!r}, expected tcp://HOST:PORT ({error})") from error
        except (OSError, TypeError, RuntimeError) as error:
            logging.disable(self._disabled)
            raise SystemFailure(
                f"cannot reach a Dask scheduler at {address}: {error}. Is `dask scheduler` running there?"
            ) from error
        self._executor = self._client.get_executor(pure=False)

    def capacity(self) -> int:
        """Workers may come and go. It waits for the first, so that none is sent work unchecked."""
        while time.monotonic() - self._counted_at >= _RECOUNT_SECONDS:
            with self._failure_explained():
                threads = self._client.nthreads()
                self._check(set(threads) - self._checked)
            if not threads and self._threads != 0:
                self._warn(f"the scheduler has no workers; waiting for `dask worker {self._address}`")
            self._threads = sum(threads.values())
            if threads:
                self._counted_at = time.monotonic()
            else:
                time.sleep(_WAIT_SECONDS)
        return 3 * self._threads

    def _check(self, workers: set[str]) -> None:
        """Python's version travels as plain data. Only where it is ours can a worker be asked for more."""
        if not workers:
            return
        ours, versions = _minor(platform.python_version()), cast(Any, self._client.get_versions())
        hosts = {"the scheduler": versions["scheduler"]} | versions["workers"]
        pythons = {name: _minor(found["host"]["python"]) for name, found in hosts.items() if "host" in found}
        odd = {name: f"Python {python}" for name, python in pythons.items() if python != ours}
        if "the scheduler" not in odd and (alike := sorted(workers.intersection(pythons) - odd.keys())):
            found = self._client.run(
                pkgutil.resolve_name, "hmpmas:__version__", workers=alike, on_error="return"
            )
            for name, version in found.items():
                # An OSError is from a worker that has just left.
                if version != __version__ and not isinstance(version, OSError):
                    odd[name] = (
                        f"hmpmas {version}" if isinstance(version, str) else f"no working hmpmas ({version})"
                    )
        if odd:
            lines = [f"  {name} has {what}" for name, what in sorted(odd.items())]
            needs = f"every worker needs hmpmas {__version__} and Python {ours}, as here, but:"
            raise SystemFailure("\n".join([needs, *lines]))
        self._checked |= workers

    def submit(self, job: Job, points: Sequence[Mapping[str, Any]]) -> Future[Batch]:
        with self._failure_explained():
            return self._executor.submit(pickle.loads, pickle.dumps(_SolveOnArrival(job, points)))

    def batch(self, future: Future[Batch], size: int) -> Batch:
        from distributed import KilledWorker

        with self._failure_explained():
            try:
                return future.result()
            except KilledWorker:
                return Batch(
                    [Outcome(failed_row(CRASHED, "every Dask worker that took it died"))] * size, math.inf
                )
            except Exception:
                # It may have gone to a worker that joined since the last count.
                self._check(set(self._client.nthreads()) - self._checked)
                raise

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


def _minor(version: str) -> str:
    return ".".join(version.split(".")[:2])


@dataclass
class _SolveOnArrival:
    """Unpickling this solves the points, so the task itself names nothing of ours.

    On a worker that lacks hmpmas it then fails like any task, where Dask would wait for ever.
    """

    job: Job
    points: Sequence[Mapping[str, Any]]

    def __reduce__(self) -> tuple[Any, ...]:
        return solve_remotely, (__version__, self.job, self.points)


def solve_remotely(version: str, job: Job, points: Sequence[Mapping[str, Any]]) -> Batch:
    if version != __version__:
        raise SystemFailure(f"a Dask worker has hmpmas {__version__}, expected {version} as here")
    return _pool.solve_all(job, points)


def stop_idle() -> None:
    _pool.stop_idle()
