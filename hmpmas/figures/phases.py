"""The strip that names a run's phases above the time axis."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hmpmas.figures.canvas import GREY, INK, SMALL, WIDTH, Panel
from hmpmas.figures.labels import inches, words
from hmpmas.result.types import Result
from hmpmas.result.words import Calendar

_SHADES = ("#DADADA", "#9E9E9E")
# All in inches.
_BAR, _LEADER, _GAP, _UPRIGHT = 0.06, 0.09, 0.08, 0.125
_NARROWEST_AXIS = WIDTH - 2.4


class PhaseStrip:
    """Labels lie flat with their dates where they fit, and stand upright where there are many."""

    def __init__(self, result: Result) -> None:
        self.runs = list(result.phases.values())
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
        for index, run in enumerate(lasting):
            axes.fill_between([run.start, run.end], 0, _BAR, color=_SHADES[index % 2], linewidth=0)

    def add_labels(self, axes: Axes) -> None:
        """Call once the layout is settled."""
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
