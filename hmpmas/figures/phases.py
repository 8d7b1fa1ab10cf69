"""The strip that names a run's phases above the time axis, and the shades of the phases that it returns to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from hmpmas.figures.canvas import GREY, INK, SMALL, WIDTH, Panel
from hmpmas.figures.labels import inches, words
from hmpmas.problem.definition import Problem
from hmpmas.result.types import Result
from hmpmas.result.visits import phase_indices
from hmpmas.result.words import Calendar

_SHADES = ("#DADADA", "#9E9E9E")
# All in inches.
_BAR, _LEADER, _GAP, _UPRIGHT, _KEY = 0.06, 0.09, 0.08, 0.125, 0.22
_TINT = 0.2
_ALERTS = {
    "green": "#4DAF6A", "yellow": "#F0DC3C", "amber": "#F5A623", "orange": "#EE7B22", "red": "#D7301F",
    "purple": "#8856A7", "blue": "#4292C6", "black": "#252525", "white": _SHADES[0], "grey": _SHADES[1],
}  # fmt: skip
_NARROWEST_AXIS = WIDTH - 2.4


def phase_colours(problem: Problem) -> list[Any]:
    """Darker down the list, unless the phases are named for their colours."""
    named = [_ALERTS.get(phase.name.lower()) for phase in problem.phases]
    if all(named):
        return named
    return [
        _SHADES[0],
        *colormaps["YlOrRd"](np.linspace(0.3, 0.85, len(named) - 1) if len(named) > 2 else [0.5]),
    ]


def shade_visits(axes: Axes, result: Result) -> None:
    if result.problem.has_exits:
        colours = phase_colours(result.problem)
        for index, run in zip(phase_indices(result), result.phases.values(), strict=True):
            axes.axvspan(run.start, run.end, color=colours[index], alpha=_TINT, linewidth=0, zorder=0.5)


class PhaseStrip:
    """Labels lie flat with their dates where they fit, and stand upright where there are many.

    Many visits get a key to their colours instead.
    """

    def __init__(self, result: Result) -> None:
        self.runs, self._result = list(result.phases.values()), result
        span = result.final_time - self.runs[0].start
        places = max(0, 3 - math.floor(math.log10(span))) if span > 0 else 2

        def date(time: float) -> str:
            return np.format_float_positional(time, places, trim="-")

        names = [words(run.name, 24) for run in self.runs]
        calendar = Calendar.of(result)

        def dated(start: float, end: float) -> str:
            return f"from {first}" if (first := calendar.date(start)) else f"{date(start)}–{date(end)}"

        dates = [dated(run.start, run.end) if run.end > run.start else "no time" for run in self.runs]
        self.labels = [f"{name}\n{when}" for name, when in zip(names, dates, strict=True)]
        self.is_upright = sum(inches(label, SMALL) + _GAP for label in self.labels) > _NARROWEST_AXIS
        if self.is_upright and result.problem.has_exits:
            self.labels, self.panel = [], Panel(_KEY + 2 * _BAR, self._draw_bars)
            return
        if self.is_upright:
            self.labels = [
                name + " (no time)" * (when == "no time") for name, when in zip(names, dates, strict=True)
            ]
        text = max(inches(label, SMALL) for label in self.labels) if self.is_upright else 0.25
        self.panel = Panel(_BAR + _LEADER + text + 0.04, self._draw_bars)

    def _draw_bars(self, axes: Axes) -> None:
        axes.set_axis_off()
        axes.set_ylim(0, self.panel.inches)
        lasting = [run for run in self.runs if run.end > run.start]
        problem, colours = self._result.problem, phase_colours(self._result.problem)
        indices = dict(zip(self._result.phases, phase_indices(self._result), strict=True))
        for index, run in enumerate(lasting):
            colour = colours[indices[run.name]] if problem.has_exits else _SHADES[index % 2]
            axes.fill_between(
                [run.start, run.end], 0, _BAR if self.labels else 2 * _BAR, color=colour, linewidth=0
            )
        if not self.labels:
            visited = sorted(set(indices.values()))
            axes.legend(
                [Patch(color=colours[index]) for index in visited],
                [words(problem.phases[index].name, 100 // max(len(visited), 4) - 5) for index in visited],
                loc="upper left",
                ncols=len(visited),
                fontsize=SMALL,
                borderaxespad=0,
                borderpad=0,
                columnspacing=1.2,
            ).set_in_layout(False)

    def add_labels(self, axes: Axes) -> None:
        """Call once the layout is settled."""
        if not self.labels:
            return
        start, end = axes.get_xlim()
        length = axes.get_position().width * WIDTH
        middles = [((run.start + run.end) / 2 - start) / (end - start) * length for run in self.runs]
        widths = [_UPRIGHT if self.is_upright else inches(label, SMALL) + _GAP for label in self.labels]
        shrink = min(1.0, length / sum(widths))
        places = spread(middles, [width * shrink for width in widths], length)
        for run, label, middle, place in zip(self.runs, self.labels, middles, places, strict=True):
            x, anchor = (start + position / length * (end - start) for position in (place, middle))
            axes.text(
                x,
                _BAR + _LEADER,
                label,
                ha="center",
                va="bottom",
                size=SMALL * shrink,
                color=INK,
                rotation=90 * self.is_upright,
            )
            axes.plot(
                [anchor, x],
                [_BAR * (run.end > run.start), _BAR + _LEADER * 0.8],
                color=GREY,
                linewidth=0.5,
                clip_on=False,
                scalex=False,
            )


def spread(wanted: Sequence[float], widths: Sequence[float], length: float) -> list[float]:
    """Centres as near to `wanted` as they can be, for boxes in a row that stay apart and within `length`."""
    packed = np.cumsum(widths) - np.asarray(widths) / 2
    # The shifts from the packed row must not fall along it, so neighbours that disagree take their mean.
    pools: list[list[float]] = []
    for shift in np.asarray(wanted) - packed:
        pools.append([shift])
        while len(pools) > 1 and np.mean(pools[-2]) > np.mean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    shifts = np.concatenate([np.full(len(pool), np.mean(pool)) for pool in pools])
    return list(packed + np.clip(shifts, 0, max(0.0, length - sum(widths))))
