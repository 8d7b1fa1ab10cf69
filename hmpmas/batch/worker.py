"""A worker process: it runs the calls that arrive on standard input, and ends when its parent does."""

from __future__ import annotations

import ctypes
import logging
import os
import pickle
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import IO

from hmpmas.errors import HmpmasError, SystemFailure

_PR_SET_PDEATHSIG = 1


class _Relay(logging.Handler):
    """Sends what is logged ahead of the reply, so that the parent can say it once, and above its progress bar."""

    def __init__(self, replies: IO[bytes]) -> None:
        super().__init__()
        self._replies = replies

    def emit(self, record: logging.LogRecord) -> None:
        pickle.dump(Warning(record.getMessage()), self._replies)
        self._replies.flush()


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _end_with_parent()
    replies = os.fdopen(os.dup(1), "wb")
    # What a library prints must not end up among the replies.
    os.dup2(2, 1)
    logging.getLogger("hmpmas").addHandler(_Relay(replies))
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                reply = function(*arguments)
            except HmpmasError as error:
                reply = error
            except Exception as error:
                reply = SystemFailure(f"a worker failed: {type(error).__name__}: {error}")
            pickle.dump(reply, replies)
            replies.flush()
    os._exit(0)


def _end_with_parent() -> None:
    """An idle worker sees its input close. This is for one that is stuck in a point."""
    if sys.platform == "linux":
        # Unlike a thread, this works while compiled code holds the interpreter's lock.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    else:
        threading.Thread(target=_watch, args=(os.getppid(),), daemon=True).start()


def _watch(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


if __name__ == "__main__":
    serve()
