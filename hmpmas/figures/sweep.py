"""The figure of a sweep: curves for one key, maps for a grid of two, and scatter plots otherwise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from hmpmas.errors import InputError
from hmpmas.figures import canvas
from hmpmas.figures.canvas import ALARM, GREY, INK, WIDTH
from hmpmas.figures.labels import key_symbol, time_label
from hmpmas.figures.sweep_data import COURSE, Key, SweepData

if TYPE_CHECKING:
    from hmpmas.batch.sweep_file import Sweep

Entries = list[tuple[Artist, str]]

_ABSENT = "#E6E6E6"
_MARKERS = "os^Dv<>Pph*X"
# Beyond this many points, a PDF or SVG holds them as a picture.
_MANY = 2000
_MOST_MARKED = 50
_MOST_COLUMNS = 4


@canvas.styled()
def sweep_figure(sweep: Sweep, panels: Sequence[str] = (), title: str | None = None) -> Figure:
    """`panels` are columns of the table. The default is the cost, the switching times and the course."""
    data = SweepData(sweep, panels)
    if not data.keys:
        raise InputError("this sweep varies no key, so there is nothing to draw against")
    heading = (
        f"{sweep.problem.name}: {data.count:,} point{'s' * (data.count != 1)}" if title is None else title
    )
    layout = _curves if len(data.keys) == 1 else _maps if data.is_full_grid_of_two else _scatter
    figure, entries = layout(data, heading)
    entries += [(Line2D([], [], **style), label) for _, style, label in _unsolved(data)]
    if entries:
        canvas.bottom_legend(figure, entries)
    canvas.settle(figure)
    return figure


def _unsolved(data: SweepData, size: float = 4.5) -> list[tuple[Any, dict[str, Any], str]]:
    """The rows without an answer, how they are marked, and the legend's words."""
    cross: dict[str, Any] = {"marker": "x", "color": ALARM, "markeredgewidth": size / 4.5}
    cross["path_effects"] = [withStroke(linewidth=size / 2, foreground="white")]
    ring = {"marker": "o", "color": GREY, "markerfacecolor": "none"}
    return [
        (rows, {"linestyle": "none", "markersize": size, **style}, f"{words} ({rows.sum():,})")
        for rows, style, words in ((data.failed, cross, "failed"), (data.pending, ring, "not solved yet"))
        if rows.any()
    ]


def _page(data: SweepData, heights: Sequence[float], heading: str) -> tuple[Figure, list[Any]]:
    notes = [(f"Failed: {data.causes}. Their values are left out.", ALARM)] if data.failed.any() else []
    return canvas.page(heights, heading, notes)


def _mark_unsolved_above(axes: Axes, data: SweepData, key: Key) -> None:
    """Along the top edge, as they have no height."""
    for rows, style, _ in _unsolved(data):
        x = np.unique(key.positions[rows])
        axes.plot(x, np.ones(len(x)), transform=axes.get_xaxis_transform(), clip_on=False, **style)


def _course_patches(data: SweepData) -> Entries:
    return [(Patch(color=colour), label) for label, colour in data.courses]


def _curves(data: SweepData, heading: str) -> tuple[Figure, Entries]:
    (key,) = data.keys
    times = [name for name in data.columns if name in data.times]
    groups = [[name] for name in data.columns if name not in times and name != COURSE]
    if times:
        groups.insert(min(data.columns.index(times[0]), len(groups)), times)
    has_strip = COURSE in data.columns and bool(data.courses)
    heights = [max(1.7, canvas.legend_inches([key_symbol(name) for name in group])) for group in groups]
    figure, slots = _page(data, [0.16] * has_strip + heights or [0.5], heading)
    all_axes = [figure.add_subplot(slot) for slot in slots]
    for axes in all_axes:
        key.set_up(axes.xaxis, most=8)
        axes.set_xlim(key.edges[0], key.edges[-1])
        axes.tick_params(labelbottom=axes is all_axes[-1])
    all_axes[-1].set_xlabel(key.label)
    if has_strip:
        strip = np.full((1, len(key.levels)), np.nan)
        strip[0, key.ranks] = data.course_index
        _fill_courses(all_axes[0], data, key.edges, [0, 1], strip)
        all_axes[0].set_yticks([0.5], ["course"], size=8)
        all_axes[0].spines[:].set_visible(False)
        all_axes[0].tick_params(which="both", length=0)
    for axes, group in zip(all_axes[has_strip:], groups, strict=False):
        _draw_curves(axes, data, key, group)
    for axes in all_axes[has_strip:] or all_axes:
        _mark_unsolved_above(axes, data, key)
    return figure, _course_patches(data) if has_strip else []


def _draw_curves(axes: Axes, data: SweepData, key: Key, names: Sequence[str]) -> None:
    order = np.argsort(key.positions, kind="stable")
    order = order[np.isfinite(key.positions[order])]
    are_times = names[0] in data.times
    # Values may leap where the course changes, so only dots join one course to the next.
    breaks = np.flatnonzero(np.diff(data.course_index[order])) + 1
    entries: Entries = []
    for index, name in enumerate(names):
        points = key.positions[order], data.values(name)[order]
        x, y = (np.insert(values, breaks, np.nan) for values in points)
        finite = np.pad(np.isfinite(y), 1)
        alone = ~finite[:-2] & ~finite[2:]
        marked = alone | ((np.arange(len(y)) + index) % math.ceil(len(y) / _MOST_MARKED) == 0)
        # Colour is for courses. Hollow marks of different shapes all show where switches coincide.
        look: dict[str, Any] = {
            "marker": _MARKERS[index % len(_MARKERS)],
            "markersize": 4.2,
            "markerfacecolor": "none",
        }
        style: dict[str, Any] = look if are_times else {"marker": "o"}
        (line,) = axes.plot(x, y, color=INK, linewidth=0.9, markevery=list(marked), **style)
        if key.is_words:
            line.set_linestyle("none")
        else:
            axes.plot(*points, color=GREY, linewidth=0.7, linestyle=":", zorder=1)
        entries.append((line, key_symbol(name)))
    canvas.widen(axes, 0)
    canvas.number_ticks(axes.yaxis)
    axes.grid(axis="y")
    axes.set_ylabel(time_label(data.problem, "switching time") if are_times else data.label(names[0]))
    canvas.side_legend(axes, entries if are_times else [])
    _say_if_empty(axes, np.concatenate([data.values(name) for name in names]))


def _say_if_empty(axes: Axes, values: Any) -> None:
    if not np.isfinite(values).any():
        axes.text(0.5, 0.5, "no value at any point", transform=axes.transAxes, ha="center", color=GREY)
        axes.set_yticks([])


def _fill_courses(axes: Axes, data: SweepData, x_edges: Any, y_edges: Any, cells: Any) -> None:
    colours = ListedColormap([colour for _, colour in data.courses] or ["white"])
    norm = Normalize(-0.5, colours.N - 0.5)
    axes.pcolormesh(x_edges, y_edges, cells, cmap=colours, norm=norm, rasterized=True)


def _maps(data: SweepData, heading: str) -> tuple[Figure, Entries]:
    x, y = data.keys
    names = (
        sorted(data.columns, key=lambda name: name not in ("cost", COURSE))
        if data.is_default
        else data.columns
    )
    columns = 1 if len(names) == 1 else 2 if len(names) <= 6 else 3
    height = {1: 4.5, 2: 2.2, 3: 1.6}[columns]
    figure, slots = _page(data, [height * math.ceil(len(names) / columns)], heading)
    grid = slots[0].subgridspec(math.ceil(len(names) / columns), columns, hspace=0.08)
    cell_points = 72 * 0.75 * min(height / len(y.levels), WIDTH / columns / len(x.levels))
    any_absent = False
    for index, name in enumerate(names):
        axes = figure.add_subplot(grid[index])
        for key, axis in ((x, axes.xaxis), (y, axes.yaxis)):
            key.tick_its_values(axis, most=4 if columns < 3 else 2)
        is_lowest = index + columns >= len(names)
        axes.set(title=data.label(name), xlabel=x.label * is_lowest, ylabel=y.label * (index % columns == 0))
        any_absent |= _draw_map(axes, data, name)
        for rows, style, _ in _unsolved(data, min(4.5, max(3.0, 0.7 * cell_points))):
            axes.plot(x.positions[rows], y.positions[rows], **style, rasterized=data.count > _MANY)
    entries = _course_patches(data) if COURSE in names else []
    return figure, entries + [(Patch(color=_ABSENT), "did not happen")] * any_absent


def _draw_map(axes: Axes, data: SweepData, name: str) -> bool:
    """Returns whether some solved points have no such value, as when a switch did not happen."""
    x, y = data.keys

    def cells(values: Any) -> Any:
        grid = np.full((len(y.levels), len(x.levels)), np.nan)
        grid[y.ranks, x.ranks] = values
        return grid

    if name == COURSE:
        _fill_courses(axes, data, x.edges, y.edges, cells(data.course_index))
        return False
    values = data.values(name)
    absent = data.solved & np.isnan(values)
    axes.pcolormesh(
        x.edges, y.edges, cells(np.where(absent, 1, np.nan)), cmap=ListedColormap([_ABSENT]), rasterized=True
    )
    if np.isfinite(values).any():
        low, high = canvas.extent(values)
        margin = max(0.0, 1e-4 * max(abs(low), abs(high)) - (high - low)) / 2
        mesh = axes.pcolormesh(
            x.edges, y.edges, cells(values), vmin=low - margin, vmax=high + margin, rasterized=True
        )
        bar = axes.figure.colorbar(mesh, ax=axes, pad=0.02, aspect=24)
        bar.ax.spines[:].set_visible(False)
        canvas.number_ticks(bar.ax.yaxis)
    return bool(absent.any())


def _scatter(data: SweepData, heading: str) -> tuple[Figure, Entries]:
    names = [name for name in data.columns if name != COURSE]
    if data.is_default and (len(data.keys) > _MOST_COLUMNS or len(names) > 5):
        names = ["cost"]
    columns = min(_MOST_COLUMNS, len(data.keys))
    bands = [data.keys[start : start + columns] for start in range(0, len(data.keys), columns)]
    has_plane = COURSE in data.columns and (len(data.keys) == 2 or not names)
    height = 2.2 if len(names) * len(bands) == 1 else 1.25 if len(bands) == 1 else 1.55
    figure, slots = _page(data, [height] * (len(names) * len(bands)) + [2.4] * has_plane, heading)
    rows = [(name, band) for name in names for band in bands]
    if rows:
        grid = slots[0].get_gridspec()[: len(rows)].subgridspec(len(rows), columns)
    for row, (name, band) in enumerate(rows):
        for column, key in enumerate(band):
            axes = figure.add_subplot(grid[row, column])
            key.set_up(axes.xaxis, most=6 if columns < 3 else 3)
            _draw_against(axes, data, key, name)
            is_labelled = len(bands) > 1 or row == len(rows) - 1
            axes.set(xlabel=key.label if is_labelled else "", ylabel="" if column else data.label(name))
            axes.tick_params(labelleft=not column, labelbottom=is_labelled)
    if has_plane:
        _draw_plane(figure.add_subplot(slots[-1]), data)
    return figure, [
        (Line2D([], [], linestyle="none", marker=_MARKERS[index], color=colour), label)
        for index, (label, colour) in enumerate(data.courses)
    ]


def _draw_against(axes: Axes, data: SweepData, key: Key, name: str) -> None:
    axes.set_xlim(key.padded_limits)
    _draw_points(axes, data, key.positions, data.values(name))
    _mark_unsolved_above(axes, data, key)
    canvas.widen(axes, 0)
    canvas.number_ticks(axes.yaxis, 4)
    _say_if_empty(axes, data.values(name))


def _draw_plane(axes: Axes, data: SweepData) -> None:
    x, y = data.keys[:2]
    for key, axis in ((x, axes.xaxis), (y, axes.yaxis)):
        key.set_up(axis, most=6)
        axis.set_label_text(key.label)
    _draw_points(axes, data, x.positions, y.positions)
    for rows, style, _ in _unsolved(data):
        axes.plot(x.positions[rows], y.positions[rows], **style)
    axes.set(xlim=x.padded_limits, ylim=y.padded_limits)


def _draw_points(axes: Axes, data: SweepData, x: Any, y: Any) -> None:
    """By course, the commonest first so that it hides no other."""
    size = float(np.clip(28 / math.sqrt(data.count), 1.0, 3.6))
    look: dict[str, Any] = {
        "linestyle": "none",
        "markersize": size,
        "markeredgewidth": 0,
        "rasterized": data.count > _MANY,
    }
    for index, (_, colour) in enumerate(data.courses):
        rows = data.course_index == index
        axes.plot(x[rows], y[rows], marker=_MARKERS[index], color=colour, **look)
