"""How far a sweep has come: a bar on a terminal, one changing line in a notebook, and a line now and then in a log."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from hmpmas.progress import progress_line
from hmpmas.result.types import SUCCESSES

_LOG_SECONDS = 30.0
# The rate is that of the latest points, so that it follows workers as they come and go.
_RATE_POINTS = 500


class Progress:
    def __init__(self, console: Console, total: int, done: int, failed: int) -> None:
        self._console, self._total, self._done, self._failed = console, total, done, failed
        self._logged_at = time.monotonic()
        self._times = deque([self._logged_at], maxlen=_RATE_POINTS)
        self._live = Live(console=console, get_renderable=self._bar, refresh_per_second=2, transient=True)
        self._display = ExitStack()
        self._tell: Callable[[str], None] | None = None

    def __enter__(self) -> Progress:
        # A notebook claims to be interactive, but knows no escape codes for the cursor.
        if self._console.is_interactive and self._console.file.isatty():
            self._display.enter_context(self._live)
        else:
            self._tell = self._display.enter_context(progress_line("Sweeping"))
        return self

    def __exit__(self, *_: object) -> None:
        self._display.close()
        if len(self._times) > 1:
            self._console.print(self._text(), soft_wrap=True)

    def advance(self, status: str) -> None:
        self._done += 1
        self._failed += status not in SUCCESSES
        self._times.append(now := time.monotonic())
        if self._tell:
            self._tell(self._text())
        elif not self._console.is_interactive and now - self._logged_at >= _LOG_SECONDS:
            self._console.print(self._text(), soft_wrap=True)
            self._logged_at = now

    def _bar(self) -> RenderableType:
        line = Table.grid(padding=(0, 1))
        line.add_row(ProgressBar(self._total, self._done, width=20), self._text())
        return line

    def _text(self) -> str:
        parts = [f"{self._done}/{self._total} points", f"{self._failed} failed"]
        if len(self._times) > 1:
            rate = (len(self._times) - 1) / max(time.monotonic() - self._times[0], 1e-3)
            parts.append(f"{rate:.1f} points/s" if rate >= 1 else f"{1 / rate:.1f} s/point")
            if self._done < self._total:
                parts.append(f"{timedelta(seconds=round((self._total - self._done) / rate))} left")
        return ", ".join(parts)
