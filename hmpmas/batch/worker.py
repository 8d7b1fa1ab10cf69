"""A worker process: it runs the calls that arrive on standard input, and ends when its parent does."""

from __future__ import annotations

import ctypes
import logging
import os
import pickle
import queue
import signal
import sys
import threading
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
    if sys.platform == "linux":
        # Unlike the thread below, this works while a stuck library holds the interpreter's lock.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a library prints must not end up among the replies.
    os.dup2(2, 1)
    # On Windows, a library that looks at its input would wait for the thread that reads ours.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    logging.getLogger("hmpmas").addHandler(_Relay(replies))
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting), daemon=True).start()
    with suppress(BrokenPipeError):
        while True:
            try:
                function, arguments = pickle.loads(waiting.get())
                reply = function(*arguments)
            except HmpmasError as error:
                reply = error
            except Exception as error:
                reply = SystemFailure(f"a worker failed: {type(error).__name__}: {error}")
            pickle.dump(reply, replies)
            replies.flush()
    os._exit(0)


def _listen(requests: IO[bytes], waiting: queue.SimpleQueue[bytes]) -> None:
    """On every system the input ends when the parent does, even in the middle of a point."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            waiting.put(pickle.load(requests))
    os._exit(0)


if __name__ == "__main__":
    serve()
