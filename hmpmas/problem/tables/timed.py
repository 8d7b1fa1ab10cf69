"""A table with a column of times or dates."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from hmpmas.problem import limits
from hmpmas.problem.dates import Dating, read_dates
from hmpmas.problem.mistakes import Mistake, listing, quote
from hmpmas.problem.tables.axes import OTHER, Axis, along_grid
from hmpmas.problem.tables.layouts import keyed_places, only_column, value_columns
from hmpmas.problem.tables.numerals import is_number
from hmpmas.problem.tables.sheet import Sheet
from hmpmas.problem.tables.source import Source

Array = NDArray[np.float64]
# Whole numbers this far from the run's start are more likely dates, as 20210215 or a spreadsheet's 44242.
_LIKE_A_DATE = 20_000


@functools.lru_cache(maxsize=32)
def read_series(
    source: Source, data: bytes, axes: tuple[Axis, ...], adds: bool, dating: Dating | None, start: float
) -> tuple[Array, Array]:
    """The times in order, and for each a row with an entry for each member. Raises `Mistake`."""
    sheet, width = Sheet(source, data), math.prod(len(axis.labels) for axis in axes)
    if source.keys and len(source.keys) != len(axes):
        raise sheet.mistake(0, f"{len(source.keys)} `keys`", f"{len(axes)}, one for each index on the left")
    time, *places = sheet.open_columns([source.time or "1", *source.keys, *filter(None, [source.value])])
    keys, others = places[: len(source.keys)], value_columns(sheet, [time, *places])
    if len(axes) == 1 and not keys and not source.value:
        names = [sheet.header.at(k) for k in others] if sheet.header else None
        found = along_grid(
            sheet, axes[0], names, [(sheet.header or sheet.rows[0]).line] * len(others), "column"
        )
        columns = [k for k, member in zip(others, found, strict=True) if member != OTHER]
        members = np.array([[member for member in found if member != OTHER]])
    elif axes and not keys:
        raise sheet.mistake(0, "no `keys`", "a column of labels for each index", "add `keys: [region]`")
    else:
        members = keyed_places(sheet, axes, keys)[:, None] if axes else np.zeros((1, 1), dtype=np.int64)
        columns = [places[-1] if source.value else only_column(sheet, others)]
    times, rows = np.unique(_times(sheet, time, dating, start), return_inverse=True)
    if len(times) * width > limits.TABLE_CELLS:
        raise sheet.mistake(
            0, f"{len(times):,} times for {width:,} members", f"at most {limits.TABLE_CELLS:,} values"
        )
    flat = rows[:, None] * width + members
    counts = np.bincount(flat.ravel(), minlength=len(times) * width)
    if counts.max() > 1 and not adds and source.repeats != "add":
        first, again = (sheet.rows[k] for k in np.flatnonzero((flat == counts.argmax()).any(axis=1))[[0, -1]])
        fix = "choose rows with `where`, or add `repeats: add` to add them up"
        raise sheet.mistake(
            again.line,
            f"the time {quote(again.at(time))} again",
            f"each once (it is also in row {first.line})",
            fix,
        )
    if counts.min() == 0 and not adds:
        row, member = divmod(int(counts.argmin()), width)
        labels = (
            axis.labels[k]
            for axis, k in zip(axes, np.unravel_index(member, [len(x.labels) for x in axes]), strict=True)
        )
        found_text = (
            f"no value for {listing(labels)} at {quote(sheet.rows[int(np.argmax(rows == row))].at(time))}"
        )
        raise sheet.mistake(0, found_text, "one for each member at each time", "add the row")
    totals = np.bincount(flat.ravel(), sheet.numbers(columns).ravel(), len(times) * width)
    return times, totals.astype(float).reshape(len(times), width)


def _times(sheet: Sheet, column: int, dating: Dating | None, start: float) -> Array:
    cells = [row.at(column) for row in sheet.rows]
    if is_number(cells[0]):
        times = sheet.numbers([column])[:, 0]
        if dating and (times % 1 == 0).all() and (times - start).min() > _LIKE_A_DATE:
            fix = "format the column as dates, such as 2021-02-15, and save it again"
            raise sheet.mistake(
                sheet.rows[0].line, f"the time {quote(cells[0])}", "a date, or a time of the run", fix
            )
        return times
    try:
        dates = read_dates(cells, sheet.source.dates)
    except Mistake as mistake:
        raise sheet.mistake(0, *mistake.args) from None
    times = np.empty(len(cells))
    for k, (row, cell) in enumerate(zip(sheet.rows, cells, strict=True)):
        if (date := dates[cell]) is None:
            raise sheet.mistake(
                row.line, quote(cell) if cell else "no time", "a date like the others, or a number"
            )
        if dating is None:
            fix = "give the date of the run's start, as in `time: {end: 150, date: 2020-12-27}`"
            raise sheet.mistake(
                row.line, f"the date {quote(cell)}", "a number, since the run has no date", fix
            )
        times[k] = start + dating.elapsed(date)
    return times
