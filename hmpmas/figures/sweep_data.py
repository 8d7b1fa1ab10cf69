"""A sweep's table, arranged for drawing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from hmpmas.batch.table import PENDING, succeeded
from hmpmas.figures import canvas
from hmpmas.figures.canvas import GREY, PALETTE, drawable
from hmpmas.figures.choices import checked
from hmpmas.figures.labels import key_symbol, time_label, told_apart, words
from hmpmas.result.text import number
from hmpmas.result.types import Array
from hmpmas.result.words import cost_word

if TYPE_CHECKING:
    from hmpmas.batch.sweep_file import Sweep

COURSE = "course"
_MOST_DECISIONS = 6
# The digits of a tick at a solved value, and the share of its room that allows for rounding.
_DIGITS, _ALL_BUT = 4, 0.999
# Black would hide the marks of failed points.
_COURSE_COLOURS = [colour for colour in PALETTE if colour != "#000000"]


class Key:
    """A varied key as an axis. Words, and numbers that an axis cannot hold, stand at 0, 1, 2 and so on."""

    def __init__(self, name: str, values: Any, logarithmic: bool) -> None:
        self.label = key_symbol(name)
        self.is_words = values.dtype.kind not in "fiu" or not np.isfinite(drawable(values)).all()
        self.levels, self.ranks = np.unique(
            values if values.dtype.kind in "fiu" else values.astype(str), return_inverse=True
        )
        self.centres = (
            np.arange(len(self.levels), dtype=float) if self.is_words else self.levels.astype(float)
        )
        self.positions = self.centres[self.ranks]
        self.logarithmic = logarithmic and not self.is_words and self.centres[0] > 0

    @property
    def edges(self) -> Array:
        """Of a cell around each level."""
        centres = np.log(self.centres) if self.logarithmic else self.centres
        halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.05 * abs(centres[0]) or 0.5])
        edges = np.concatenate([centres[:1] - halves[0], centres[:-1] + halves, centres[-1:] + halves[-1]])
        return np.exp(edges) if self.logarithmic else edges

    @property
    def padded_limits(self) -> tuple[float, float]:
        low, high = self.centres[[0, -1]]
        if self.logarithmic:
            return low / (high / low) ** 0.05, high * (high / low) ** 0.05
        margin = 0.5 if self.is_words else 0.05 * (high - low)
        return low - margin, high + margin

    def tick_its_values(self, axis: Axis, most: int) -> None:
        """Each tick is then in the middle of a cell. Values that are crowded together share one."""
        self.set_up(axis, most)
        if not self.is_words:
            places = np.log(self.centres) if self.logarithmic else self.centres
            shown, room = [0], np.ptp(places) / (most + 1)
            for index, place in enumerate(places):
                shown += [index] * bool(index and place - places[shown[-1]] >= _ALL_BUT * room)
            values = self.centres[shown]
            digits = next(n for n in count(_DIGITS) if len({f"{x:.{n}g}" for x in values}) == len(values))
            axis.set_ticks(values, [number(x, digits).replace("-", "−") for x in values])
            axis.set_minor_locator(NullLocator())

    def set_up(self, axis: Axis, most: int) -> None:
        if self.is_words:
            shown = slice(None, None, -(-len(self.levels) // (most + 2)))
            axis.set_ticks(
                self.centres[shown], told_apart([*map(str, self.levels[shown])], lambda text: words(text, 12))
            )
        elif self.logarithmic:
            axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
            decades = np.log10(self.centres[-1] / self.centres[0])
            if decades > 0.8:
                axis.set_major_locator(
                    LogLocator(
                        subs=(1, 2, 5) if 3 * decades <= most + 1 else (1, 3) if decades < 1.5 else (1,),
                        numticks=most + 2,
                    )
                )
                axis.set_major_formatter(FuncFormatter(canvas.WholeNumbers()))
            else:
                canvas.number_ticks(axis, most)
            axis.set_minor_formatter(NullFormatter())
        else:
            canvas.number_ticks(axis, most)


class SweepData:
    """A row that failed has no values here: its cost is no answer, and must not look like one."""

    def __init__(self, sweep: Sweep, asked: Sequence[str]) -> None:
        self.problem, self.times, self._policy = sweep.problem, sweep.switching_times, sweep.policy
        status = sweep.table["status"]
        self.count = len(status)
        self.solved, self.pending = succeeded(status), status == PENDING
        self.failed = ~(self.solved | self.pending)
        self.causes = ", ".join(
            f"{count:,} {cause}" for cause, count in Counter(status[self.failed]).most_common()
        )

        keys = [
            Key(name, values, name in sweep.plan.logarithmic) for name, values in sweep.plan.points.items()
        ]
        self.keys = [key for key in keys if len(key.levels) > 1] or keys[:1]

        self._numbers = {name: column for name, column in sweep.table.items() if column.dtype.kind == "f"}
        self._numbers |= self.times
        self._decisions = [f"decision.{name}" for name in sweep.decisions][:_MOST_DECISIONS]
        if self.problem.has_exits:
            self._numbers.setdefault(
                "switches", sum(map(np.isfinite, self.times.values()), np.zeros(self.count))
            )
        self.is_default = not asked
        self.columns = (
            checked("panel", asked, dict.fromkeys(["cost", COURSE, *self._numbers]))
            or self._default_columns()
        )

        courses = sweep.table[COURSE]
        ranked = [course for course, _ in Counter(courses[self.solved]).most_common()]
        place = {course: min(index, len(_COURSE_COLOURS)) for index, course in enumerate(ranked)}
        self.course_index = np.where(self.solved, [place.get(course, 0) for course in courses], np.nan)
        # Labels and colours, the commonest first.
        self.courses = [
            (words(course, 200, wrap=105), colour)
            for course, colour in zip(ranked, _COURSE_COLOURS, strict=False)
        ]
        if len(ranked) > len(self.courses):
            self.courses.append((f"other courses ({len(ranked) - len(self.courses)})", GREY))

    def _default_columns(self) -> list[str]:
        if self.problem.has_exits:
            return ["cost", *self._decisions, "switches"]
        times = [name for name in self.times if np.isfinite(self.values(name)).any()]
        ends_early = self.problem.phases[-1].until is not None and self.solved.any()
        has_courses = len(self.problem.phases) > 1 and self.solved.any()
        return [
            "cost",
            *self._decisions,
            *times,
            *["final_time"] * bool(ends_early),
            *[COURSE] * bool(has_courses),
        ]

    @property
    def is_full_grid_of_two(self) -> bool:
        if len(self.keys) != 2:
            return False
        x, y = self.keys
        return len(set(zip(x.ranks, y.ranks, strict=True))) == len(x.levels) * len(y.levels)

    def values(self, name: str) -> Array:
        return np.where(self.solved, drawable(self._numbers[name]), np.nan)

    def label(self, name: str) -> str:
        if name == COURSE:
            return "best course" if self.problem.settings.search and not self._policy else "course"
        if name == "cost" or name in self._decisions:
            return cost_word(self.problem) if name == "cost" else key_symbol(name.removeprefix("decision."))
        is_time = name in self.times or name == "final_time" or name.startswith("peak_time.")
        return time_label(self.problem, key_symbol(name)) if is_time else key_symbol(name)
