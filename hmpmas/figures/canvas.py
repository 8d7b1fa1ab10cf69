"""The look that every figure shares, and writing one to a file."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import Formatter, MaxNLocator
from numpy.typing import ArrayLike

from hmpmas.figures.choices import figure_format
from hmpmas.figures.labels import font_families, inches, words
from hmpmas.result.files import write_whole
from hmpmas.result.types import Array

# Inches: the text width of a two-column journal page, so that lettering prints at its stated size.
WIDTH = 7.2
SMALL = 7.0

# Okabe and Ito's palette without its yellow, which is faint on white, and a wine from Paul Tol's.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9", "#882255")
DASHES: tuple[Any, ...] = ("-", (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1.2, 1.2)))
INK, GREY, FAINT, ALARM = "#222222", "#777777", "#D0D0D0", "#B00020"

_SCREEN_DPI = 120
_LEGEND_ROW = 0.165
_WIDEST_LEGEND = 2.4
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.ymargin": 0.08,
    "axes.axisbelow": True,
    "xtick.labelsize": SMALL,
    "ytick.labelsize": SMALL,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.2,
    "lines.markeredgewidth": 0.7,
    "grid.color": "#ECECEC",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "legend.labelspacing": 0.25,
    "legend.borderpad": 0,
    "legend.handlelength": 1.9,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.0,
    "savefig.dpi": 200,
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.hashsalt": "hmpmas",
}
# Without a date, the same result gives the same bytes.
_METADATA: dict[str, dict[str, None]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


@dataclass(frozen=True)
class Panel:
    """One row of a figure."""

    inches: float
    draw: Callable[[Axes], None]


@contextmanager
def styled() -> Iterator[None]:
    """Our style alone, whatever the user's matplotlibrc says. It does not outlive the block."""
    with matplotlib.style.context(["default", {**_STYLE, "font.family": font_families()}]):
        yield


class Page(Figure):
    """It keeps our style wherever it is saved, and shows itself in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=_SCREEN_DPI)
        return image.getvalue()


def page(
    heights: Sequence[float], title: str, notes: Sequence[tuple[str, str]]
) -> tuple[Figure, list[SubplotSpec]]:
    """A figure with a row for each height, under a title and coloured notes of the user's or our words."""
    lines = [(words(title, 200, wrap=80), INK, 9.0)] if title else []
    lines += [(words(note, 330, wrap=112), colour, SMALL + 0.5) for note, colour in notes]
    spaces = [(text.count("\n") + 1) * size * 1.35 / 72 + 0.02 for text, _, size in lines]
    height = sum(heights) + sum(spaces) + 0.1 * len(heights) + 0.45
    figure = Page(figsize=(WIDTH, height), layout="constrained")
    top = height - 0.06
    for (text, colour, size), space in zip(lines, spaces, strict=True):
        figure.text(0.5, top / height, text, color=colour, size=size, ha="center", va="top")
        top -= space
    figure.set_layout_engine("constrained", rect=(0, 0, 1, top / height), hspace=0, h_pad=0.04, w_pad=0.05)
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    return figure, [grid[row] for row in range(len(heights))]


def settle(figure: Figure) -> None:
    """Fix the layout, so that labels can be fitted to the real sizes of the axes."""
    figure.align_ylabels([axes for axes in figure.axes if axes.get_ylabel()])
    figure.draw_without_rendering()
    figure.set_layout_engine("none")


def save(figure: Figure, path: str | PathLike[str]) -> None:
    suffix = figure_format(path)
    content = io.BytesIO()
    figure.savefig(content, format=suffix, metadata=_METADATA[suffix])
    write_whole(path, content.getvalue())


def nth_style(index: int) -> dict[str, Any]:
    """Colours first, then the same colours with other dashes."""
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": DASHES[index // len(PALETTE) % len(DASHES)]}


def drawable(values: ArrayLike) -> Array:
    """With NaN for what has overflowed or nearly so, which an axis cannot hold."""
    array = np.asarray(values, dtype=float)
    return np.where(np.abs(array) < 1e150, array, np.nan)


def extent(values: ArrayLike) -> tuple[float, float]:
    """The least and greatest drawable value, or zeros."""
    array = drawable(values)
    array = array[np.isfinite(array)]
    return (float(array.min()), float(array.max())) if array.size else (0.0, 0.0)


def widen(axes: Axes, least_span: float) -> None:
    """Keep an axis from magnifying a constant's rounding errors."""
    low, high = axes.get_ylim()
    least_span = max(float(drawable(least_span)), 1e-7 * max(abs(low), abs(high)))
    if high - low < least_span:
        axes.set_ylim((low + high - least_span) / 2, (low + high + least_span) / 2)


def legend_rows(count: int, widest: float) -> int:
    """How many rows `count` entries take in the margin."""
    columns = 2 if count > 8 and 2 * (widest + 0.4) <= _WIDEST_LEGEND else 1
    return math.ceil(count / columns)


def legend_inches(labels: Sequence[str]) -> float:
    return _LEGEND_ROW * legend_rows(len(labels), max(map(inches, labels), default=0))


def side_legend(axes: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    """In the right margin, where it hides no curve."""
    if entries:
        handles, labels = zip(*entries, strict=True)
        columns = math.ceil(len(labels) / legend_rows(len(labels), max(map(inches, labels))))
        axes.legend(handles, labels, loc="center left", bbox_to_anchor=(1.01, 0.5), ncols=columns)


def bottom_legend(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    """Under the panels, in room that is added for it."""
    handles, labels = zip(*entries, strict=True)
    columns = max(1, min(len(labels), int((WIDTH - 0.3) / (max(map(inches, labels)) + 0.45))))
    rows = math.ceil(len(labels) / columns)
    lines = rows * max(label.count("\n") + 1 for label in labels)
    old, added = figure.get_figheight(), lines * _LEGEND_ROW + 0.08
    figure.set_figheight(old + added)
    for text in figure.texts:
        text.set_y(1 - (1 - text.get_position()[1]) * old / (old + added))
    figure.legend(handles, labels, loc="outside lower center", ncols=math.ceil(len(labels) / rows))


def number_ticks(axis: Axis, most: int = 5) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], min_n_ticks=2))
    axis.set_major_formatter(WholeNumbers())


class WholeNumbers(Formatter):
    """Each tick says its whole value: no offset or factor in a corner, where it is missed or overlaps."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        largest = max(map(abs, values), default=0)
        if largest == 0:
            return ["0"] * len(values)
        scale = 0 if 1e-4 <= largest < 1e9 else math.floor(math.log10(largest))
        scaled = np.asarray(values) / 10.0**scale
        step = np.min(np.abs(np.diff(scaled))) if len(values) > 1 else abs(scaled[0])
        places = next((n for n in range(12) if np.all(np.abs(scaled.round(n) - scaled) < 1e-3 * step)), 12)
        thousands = "," if largest >= 1e4 else ""
        digits = [f"{value + 0.0:{thousands}.{places}f}".replace("-", "−") for value in scaled.round(places)]
        if not scale:
            return digits
        return [
            f"{text}×$10^{{{scale}}}$" if value else "0"
            for text, value in zip(digits, scaled.round(places), strict=True)
        ]
