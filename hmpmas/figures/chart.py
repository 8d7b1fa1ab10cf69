"""One panel over time: its curves, its bounds and thresholds, and its legend."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hmpmas.figures import canvas, curves
from hmpmas.figures.canvas import DASHES, FAINT, GREY, INK, Panel, extent
from hmpmas.figures.curves import Family, Pieces
from hmpmas.figures.labels import told_apart
from hmpmas.figures.phases import shade_visits
from hmpmas.result.types import Result
from hmpmas.result.words import cost_word

STAR: dict[str, Any] = {"marker": "*", "markersize": 9, "markeredgewidth": 0, "linestyle": "none"}

_MOST_OFF_SCALE, _MOST_LEVELS = 3, 6
_LEVEL_DASHES = [*DASHES[1:4], (0, (9, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)), (0, (2, 4))]
# A bound or threshold is left off the axis if it would squeeze the curves by more than this.
_FURTHEST_LEVEL = 25


@dataclass
class Chart:
    """What one panel over time holds."""

    label: str
    inches: float
    members: Sequence[Family]
    series: Mapping[str, Pieces]
    # How a series is named in the legend; None if the axis label says it all.
    spell: Callable[[str], str] | None = None
    # Bounds and thresholds, by label.
    levels: Mapping[str, Pieces] = field(default_factory=dict)
    least_span: float = 0.0
    # The total cost, to be starred.
    star: float | None = None

    def panel(self, result: Result) -> Panel:
        near, far = self._split_levels()
        entries: list[tuple[Artist, str]] = []
        if self.spell:
            names = [name for family in self.members for name in (family.names[0], family.names[-1])]
            names = list(dict.fromkeys(names))
            spelled = dict(zip(names, told_apart(names, self.spell), strict=True))
            entries += [(family.handle(), family.label(spelled.__getitem__)) for family in self.members]
        styles: dict[str, dict[str, Any]] = {
            label: {
                "color": GREY,
                "linewidth": 0.8,
                "linestyle": _LEVEL_DASHES[index % _MOST_LEVELS],
                "zorder": 1.8,
            }
            for index, label in enumerate(near)
        }
        entries += [(Line2D([], [], **styles[label]), label) for label in list(near)[:_MOST_LEVELS]]
        entries += [
            (Line2D([], [], linestyle="none"), f"{label} (off scale)") for label in far[:_MOST_OFF_SCALE]
        ]
        if self.star is not None:
            entries.append((Line2D([], [], **STAR, color=INK), f"total {cost_word(result.problem)}"))

        def draw(axes: Axes) -> None:
            for label, pieces in near.items():
                curves.draw_pieces(axes, pieces, styles[label])
            self._draw_series(axes, result)
            canvas.side_legend(axes, entries)

        return Panel(max(self.inches, canvas.legend_inches([label for _, label in entries])), draw)

    def _split_levels(self) -> tuple[dict[str, Pieces], list[str]]:
        """The levels to draw, and labels for those that would squash the curves."""
        shown = [
            values for family in self.members for name in family.names for _, values in self.series[name]
        ]
        low, high = extent(np.concatenate(shown))
        room = _FURTHEST_LEVEL * max(high - low, 0.2 * abs(high))
        near: dict[str, Pieces] = {}
        far = []
        for label, pieces in self.levels.items():
            for t, values in pieces:
                lowest, highest = extent([low, high, *values])
                is_all_but_zero = room < 1e-6 * min(1.0, highest - lowest)
                if highest - lowest <= room or is_all_but_zero:
                    near.setdefault(label, []).append((t, values))
                else:
                    far.append(f"bound {values[0]:.4g}" if label == "bounds" else label)
        return near, list(dict.fromkeys(far))

    def _draw_series(self, axes: Axes, result: Result) -> None:
        styled = [
            (self.series[name], family.member_style(name)) for family in self.members for name in family.names
        ]
        for pieces, style in styled:
            curves.draw_pieces(axes, pieces, style)
        if self.star is not None:
            star_total(axes, result, INK)
        canvas.widen(axes, self.least_span)
        for pieces, style in styled:
            curves.mark_jumps(axes, pieces, style, (result.problem.start.value, result.final_time))
        shade_visits(axes, result)
        for time in () if result.problem.has_exits else set(result.switching_times):
            axes.axvline(time, color=FAINT, linewidth=0.7, zorder=0.6)
        axes.set_ylabel(self.label)
        canvas.number_ticks(axes.yaxis, 5 if self.inches > 0.8 else 3)


def star_total(axes: Axes, result: Result, colour: str) -> None:
    """The terminal cost as a last jump, up to a star."""
    time, ends = result.final_time, canvas.drawable([result.cost - result.terminal_cost, result.cost])
    axes.plot([time, time], ends, color=colour, linestyle=(0, (1, 1.3)), linewidth=0.9, clip_on=False)
    axes.plot([time], ends[1:], **STAR, color=colour, clip_on=False, zorder=4)
