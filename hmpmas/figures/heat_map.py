"""A name with many members, as a row of colours for each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from hmpmas.figures import canvas
from hmpmas.figures.canvas import Panel
from hmpmas.figures.curves import Pieces
from hmpmas.figures.labels import told_apart, words
from hmpmas.result.types import Array, Result

# About a column for each pixel of a PNG.
_COLUMNS = 1000
# Inches for a label, and the most labels: beyond that, only every so many members have one.
_ROW, _MOST_LABELS = 0.105, 32
# The share of cells at either end that may go beyond the colours, if they widen the range by this factor.
_OUTLYING, _FAR = 0.02, 6.0


@dataclass
class HeatMap:
    label: str
    # By each member's label.
    series: Mapping[str, Pieces]
    inches: float = 1.0

    def panel(self, result: Result) -> Panel:
        labels, every = list(self.series), math.ceil(len(self.series) / _MOST_LABELS)
        start, end = result.problem.start.value, result.final_time
        end = end if end > start else result.problem.end.value
        times = start + (np.arange(_COLUMNS) + 0.5) * (end - start) / _COLUMNS
        grid = np.array([_at(times, pieces) for pieces in self.series.values()])
        finite = grid[np.isfinite(grid)]
        least, most = canvas.extent(grid)
        low, high = (
            (float(x) for x in np.quantile(finite, [_OUTLYING, 1 - _OUTLYING])) if finite.size else (0.0, 0.0)
        )
        # A few cells that are far beyond the rest, as costates are at first, must not wash the others out.
        low, high = (least, most) if most - least < _FAR * (high - low) or high == low else (low, high)
        beyond = ("neither", "min", "max", "both")[(least < min(low, 0)) + 2 * (most > max(high, 0))]
        is_signed = low < -0.05 * high and high > -0.05 * low
        low, high = (-max(-low, high), max(-low, high)) if is_signed else (min(low, 0.0), max(high, 0.0))

        def draw(axes: Axes) -> None:
            image = axes.imshow(
                grid,
                "RdBu_r" if is_signed else "YlGnBu" if high > -low else "YlOrBr_r",
                aspect="auto",
                interpolation="nearest",
                vmin=low,
                vmax=high if high > low else low + 1,
                extent=(start, end, len(labels) - 0.5, -0.5),
            )
            axes.set_yticks(
                range(0, len(labels), every),
                told_apart(labels[::every], lambda text: words(text, 18)),
                size=6,
            )
            axes.set_ylabel(self.label)
            for time in set(result.switching_times):
                axes.axvline(time, color=canvas.GREY, linewidth=0.7)
            bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0.04, 0.02, 0.92)), extend=beyond)
            bar.outline.set_linewidth(0.4)
            canvas.number_ticks(bar.ax.yaxis, 4)

        return Panel(max(self.inches, _ROW * math.ceil(len(labels) / every)), draw)


def _at(times: Array, pieces: Pieces) -> Array:
    row = np.full(len(times), np.nan)
    for t, values in pieces:
        within = (t[0] <= times) & (times <= t[-1])
        row[within] = np.interp(times[within], t, values)
    return row
