"""One line that says how long work has gone on. It is for people at a terminal or a notebook: logs stay clean."""

from __future__ import annotations

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from hmpmas.result.text import plain

# Work that is over sooner than the first shows nothing.
_DELAY_SECONDS, _TICK_SECONDS = 0.5, 0.25


def is_watched() -> bool:
    """A notebook's standard error is no terminal, but it can rewrite a line too."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_terminal = sys.stderr is not None and not getattr(sys.stderr, "closed", False) and sys.stderr.isatty()
    return (is_notebook or is_terminal) and threading.current_thread() is threading.main_thread()


@contextmanager
def progress_line(title: str) -> Iterator[Callable[[str], None] | None]:
    """Yields what to call with news, or None if nobody is watching."""
    if not is_watched():
        yield None
        return
    latest, is_over, began, stream = [""], threading.Event(), time.monotonic(), sys.stderr

    def show() -> None:
        width, wait = 0, _DELAY_SECONDS
        with suppress(OSError, ValueError):
            while not is_over.wait(wait):
                line = plain(f"{title}, {time.monotonic() - began:.0f} s{': ' * bool(latest[0])}{latest[0]}")
                line, wait = line[: shutil.get_terminal_size().columns - 1], _TICK_SECONDS
                width = max(width, len(line))
                print(f"\r{line:{width}}\r", end="", file=stream, flush=True)
            if width:
                print(f"\r{'':{width}}\r", end="", file=stream, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield lambda line: latest.__setitem__(0, line)
    finally:
        is_over.set()
        thread.join()
