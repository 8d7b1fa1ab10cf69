"""Worker processes that can be killed, so that a point that hangs or crashes costs only itself.

They are plain subprocesses because a Dask worker is a daemon, and `multiprocessing` allows it no children.
"""

from __future__ import annotations

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import IO, Any, cast

from hmpmas.batch.point import Batch, Job, Outcome, prepare, solve_point
from hmpmas.batch.table import CRASHED, TIMEOUT, failed_row
from hmpmas.errors import HmpmasError, SystemFailure

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# A worker may be killed from outside through no fault of its point, so it takes two deaths to blame one.
_ATTEMPTS = 2
_TICK_SECONDS = 0.25


class WorkerDied(Exception):
    """Its text says how."""


class Worker:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self.timed_out = False
        self.prepared: Job | None = None
        # -P and the parent's own path: a user's `random.py` in the current folder must not be imported.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "hmpmas.batch.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            # A group of its own keeps Ctrl-C from it, and lets us kill a process that compiles for it.
            process_group=0 if os.name == "posix" else None,
        )
        self._requests = cast(IO[bytes], self._process.stdin)
        self._replies = cast(IO[bytes], self._process.stdout)

    @property
    def usable(self) -> bool:
        return not self.timed_out and self._process.poll() is None

    def call(self, function: Callable[..., Any], *arguments: Any, timeout: float | None = None) -> Any:
        answered = threading.Event()
        if timeout is not None:
            threading.Thread(target=self._kill_unless, args=(answered, timeout), daemon=True).start()
        try:
            pickle.dump(pickle.dumps((function, arguments)), self._requests)
            self._requests.flush()
            while isinstance(reply := pickle.load(self._replies), Warning):
                self._warn(str(reply))
        except (OSError, EOFError, pickle.UnpicklingError):
            raise WorkerDied(self._how_it_ended()) from None
        finally:
            answered.set()
        if isinstance(reply, HmpmasError):
            raise reply
        return reply

    def kill(self) -> None:
        with suppress(OSError):
            if os.name == "posix" and self._process.returncode is None:
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        for pipe in (self._requests, self._replies):
            with suppress(OSError):
                pipe.close()

    def _kill_unless(self, answered: threading.Event, timeout: float) -> None:
        # Counted in ticks, so that time spent suspended (Ctrl-Z, a closed lid) does not count.
        while timeout > 0:
            if answered.wait(min(timeout, _TICK_SECONDS)):
                return
            timeout -= _TICK_SECONDS
        self.timed_out = True
        self.kill()

    def _how_it_ended(self) -> str:
        self.close()
        code = self._process.returncode
        return f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"


class Pool:
    """Lends a worker to each thread that asks for a point, and starts one when none is idle."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()
        self._closed = False
        self._preparing = threading.Lock()
        self._has_compiled = False
        self._warnings: set[str] = set()

    def solve_all(self, job: Job, points: Sequence[Mapping[str, Any]]) -> Batch:
        """One by one, so that each has its own clock."""
        began = time.monotonic()
        return Batch([self.solve(job, overrides) for overrides in points], time.monotonic() - began)

    def solve(self, job: Job, overrides: Mapping[str, Any]) -> Outcome:
        for _ in range(_ATTEMPTS):
            worker = self._ready_worker(job, overrides)
            try:
                return worker.call(solve_point, overrides, timeout=job.timeout)
            except WorkerDied as death:
                if worker.timed_out:
                    advice = "resume with a longer --timeout to try again"
                    return Outcome(failed_row(TIMEOUT, f"no answer in {job.timeout:g} s; {advice}"))
                cause = str(death)
            finally:
                self._give_back(worker)
        return Outcome(failed_row(CRASHED, f"it ended its worker twice ({cause}); it may need more memory"))

    def stop_idle(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        for worker in idle:
            worker.close()

    def close(self) -> None:
        """Threads that are still in `solve` leave it with an error."""
        with self._lock:
            self._closed = True
            for worker in self._busy:
                worker.kill()
        self.stop_idle()

    def _ready_worker(self, job: Job, overrides: Mapping[str, Any]) -> Worker:
        """Starting up and compiling happen here, and so are not on any point's clock."""
        for _ in range(_ATTEMPTS):
            worker, is_new = self._borrow()
            try:
                if is_new:
                    worker.call(_start_up)
                if worker.prepared != job:
                    self._prepare(worker, job, overrides)
                return worker
            except WorkerDied as death:
                cause = str(death)
                self._give_back(worker)
            except HmpmasError:
                self._give_back(worker)
                raise
        raise SystemFailure(f"worker processes end as they start ({cause})")

    def _prepare(self, worker: Worker, job: Job, overrides: Mapping[str, Any]) -> None:
        # One worker goes first, so that the others find the solver in the cache.
        with self._preparing:
            is_first = not self._has_compiled
            if is_first:
                self._has_compiled = is_ready = worker.call(prepare, job, overrides)
        if not is_first:
            is_ready = worker.call(prepare, job, overrides)
        worker.prepared = job if is_ready else None

    def _warn_once(self, message: str) -> None:
        with self._lock:
            is_new = message not in self._warnings
            self._warnings.add(message)
        if is_new:
            logging.getLogger("hmpmas").warning("%s", message)

    def _borrow(self) -> tuple[Worker, bool]:
        with self._lock:
            if self._closed:
                raise SystemFailure("the sweep was stopped")
            while self._idle and not self._idle[-1].usable:
                self._idle.pop().close()
            is_new = not self._idle
            worker = Worker(self._warn_once) if is_new else self._idle.pop()
            self._busy.add(worker)
            return worker, is_new

    def _give_back(self, worker: Worker) -> None:
        with self._lock:
            self._busy.remove(worker)
            if worker.usable and not self._closed:
                self._idle.append(worker)
                return
        worker.close()


def _start_up() -> None:
    import hmpmas.solver.solve  # noqa: F401
