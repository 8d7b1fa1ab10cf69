"""The values of a table, whether it is a grid, a column, a row, or in long form."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmpmas.problem.mistakes import listing, quote
from hmpmas.problem.tables.axes import OTHER, Axis, along_grid, along_keys, is_numbering, known_share
from hmpmas.problem.tables.cells import Row
from hmpmas.problem.tables.numerals import is_number
from hmpmas.problem.tables.sheet import Sheet, is_text, label_key
from hmpmas.problem.tables.source import Source

_HEADINGS = {"name", "code", "id", "label", "group", "age", "region", "district", "country", "from", "to"}


class Entries(NamedTuple):
    """Those at other places are 0. A place counts through all members, with the last index running fastest."""

    places: NDArray[np.int64]
    values: NDArray[np.float64]


# A sweep loads its problem for each point.
@functools.lru_cache(maxsize=32)
def read_entries(source: Source, data: bytes, axes: tuple[Axis, ...]) -> Entries:
    """Raises `Mistake`."""
    sheet = Sheet(source, data)
    if source.keys:
        return _long_form(sheet, axes)
    if len(axes) > 2 or (len(axes) == 2 and source.value):
        fix = "name a column for each index, as in `keys: [From, To]`"
        raise sheet.mistake(
            0, f"no `keys` for {len(axes)} indices", "a grid with no `value`, or long form", fix
        )
    (*chosen,) = sheet.open_columns([source.value] if source.value else [])
    if not axes:
        return _one_cell(sheet, chosen)
    return _grid(sheet, *axes) if len(axes) == 2 else _column(sheet, axes[0], chosen)


@functools.lru_cache(maxsize=32)
def read_labels(source: Source, data: bytes) -> tuple[str, ...]:
    """The distinct values of a column, in order of appearance."""
    sheet = Sheet(source, data)
    (column,) = sheet.open_columns([source.column or "1"])
    _refuse_header_as_member(sheet, column)
    spellings = {label_key(label): label for label in reversed(dict.fromkeys(sheet.labels(column)))}
    return tuple(
        str(spellings[key]) for key in dict.fromkeys(map(label_key, dict.fromkeys(sheet.labels(column))))
    )


def _refuse_header_as_member(sheet: Sheet, column: int) -> None:
    """Among words alone nothing sets a header apart, unless it has a word that only headers have."""
    first = sheet.rows[0]
    if (
        sheet.header is None
        and not sheet.numeric_columns()
        and _HEADINGS & set(map(str.casefold, first.cells))
    ):
        found = f"{quote(first.at(column))}, which may be a header or a member,"
        fix = f"write {quote(f'column: {first.at(column)}')}; if it is a member, add a header and name that"
        raise sheet.mistake(first.line, found, "the column by its name, since the table has no numbers", fix)


def _long_form(sheet: Sheet, axes: Sequence[Axis]) -> Entries:
    source = sheet.source
    if len(source.keys) != len(axes):
        raise sheet.mistake(0, f"{len(source.keys)} `keys`", f"{len(axes)}, one for each index")
    places = sheet.open_columns([*source.keys, *filter(None, [source.value])])
    keys = places[: len(axes)]
    value = places[-1] if source.value else only_column(sheet, value_columns(sheet, keys))
    flat = keyed_places(sheet, axes, keys)
    distinct, firsts, owners = np.unique(flat, return_index=True, return_inverse=True)
    if len(distinct) < len(flat) and source.repeats != "add":
        again = int(np.flatnonzero(firsts[owners] != np.arange(len(flat)))[0])
        row, first = sheet.rows[again], sheet.rows[firsts[owners[again]]]
        fix = "choose rows with `where`, or add `repeats: add` to add them up"
        found = f"the key {listing(row.at(k) for k in keys)} again"
        raise sheet.mistake(row.line, found, f"each once (it is also in row {first.line})", fix)
    return Entries(distinct, np.bincount(owners, sheet.numbers([value])[:, 0]).astype(float))


def keyed_places(sheet: Sheet, axes: Sequence[Axis], keys: Sequence[int]) -> NDArray[np.int64]:
    """Of each row. Those with other labels than the members' are dropped from the sheet."""
    members = np.empty((len(axes), len(sheet.rows)), dtype=np.int64)
    for axis in dict.fromkeys(axes):
        own = [k for k, other in enumerate(axes) if other == axis]
        members[own] = along_keys(sheet, axis, [keys[k] for k in own])
    kept = np.flatnonzero((members != OTHER).all(axis=0))
    if not len(kept):
        raise sheet.mistake(0, "no row whose keys are all members", "at least one", "check `keys`")
    sheet.rows = [sheet.rows[k] for k in kept]
    return np.ravel_multi_index(tuple(members[:, kept]), [len(axis.labels) for axis in axes])


def value_columns(sheet: Sheet, taken: Sequence[int | None]) -> list[int]:
    """All that hold no words. One that is empty throughout, header and all, only sets others apart."""
    others = {*taken, *(sheet.column(name) for name, _ in sheet.source.where)}
    rows = [*sheet.rows, *filter(None, [sheet.header])]
    numeric = sheet.numeric_columns()
    return [
        k
        for k in range(max(len(row.cells) for row in rows))
        if k not in others
        and any(row.at(k) for row in rows)
        and (k in numeric or not any(is_text(row.at(k)) for row in sheet.rows))
    ]


def only_column(sheet: Sheet, columns: Sequence[int]) -> int:
    if len(columns) == 1:
        return columns[0]
    if not columns:
        raise sheet.mistake(0, "no column of numbers", "one", "check the file, or name the column as `value`")
    names = [(sheet.header.at(k) if sheet.header else "") or str(k + 1) for k in columns]
    fix = f"choose one of {listing(names, 8)}, as in {quote(f'value: {names[-1]}')}"
    if sheet.delimiter == "," and len(columns) == 2 and not sheet.header:
        fix += "; if the commas are decimal marks, put a header above the numbers"
    raise sheet.mistake(0, f"{len(columns)} columns of numbers", "one", fix)


def _one_cell(sheet: Sheet, chosen: Sequence[int]) -> Entries:
    if len(sheet.rows) > 1 and sheet.source.repeats != "add":
        fix = "give the parameter an index, as in `N[age]`, or choose a row with `where`"
        raise sheet.mistake(0, f"{len(sheet.rows):,} rows", "one, for a parameter with no index", fix)
    values = sheet.numbers(chosen or [only_column(sheet, value_columns(sheet, ()))])
    return Entries(np.zeros(1, dtype=np.int64), values.sum(axis=0))


def _label_column(sheet: Sheet, axis: Axis, chosen: Sequence[int], spare: bool) -> int | None:
    """The one with the group's labels, else the first with words. Numbers are labels only in a `spare` column."""
    filtered = {sheet.column(name): len(values) for name, values in sheet.source.where}
    width = max(len(row.cells) for row in sheet.rows)
    # A column that `where` holds to one value tells no rows apart. With several it may hold the labels.
    listed = [k for k, count in filtered.items() if count > 1 and k not in chosen]
    free = [k for k in range(width) if k not in (*chosen, *filtered) and any(row.at(k) for row in sheet.rows)]
    columns = {k: [row.at(k) for row in sheet.rows] for k in (*free, *listed)}
    worded = [k for k, cells in columns.items() if any(map(is_text, cells))]
    first = next(iter(free), None)
    candidates = [k for k in columns if spare or k in worded or k in listed]
    shares = {} if axis.is_counted else {k: known_share(axis, columns[k]) for k in candidates}
    if shares and shares[best := max(shares, key=shares.__getitem__)] > (0 if best in worded else 0.5):
        return best
    numeric = sheet.numeric_columns()
    if labelled := [k for k in worded if k not in numeric or (spare and k == first)]:
        return labelled[0]
    # Numbers that are meant as labels but mostly differ must be refused, and not go by position.
    for k in candidates:
        is_named = sheet.header is not None and sheet.header.at(k).casefold() == axis.group.casefold()
        if is_named or (shares.get(k) and k in (first, *listed)):
            return k
    if first is None or not spare:
        return None
    is_unnamed = sheet.header is not None and not sheet.header.at(first)
    repeats_header = sheet.header is not None and _keys(columns[first]) == _keys(
        sheet.header.cells[first + 1 :]
    )
    in_order = sorted(columns[first], key=lambda label: (len(label), label))
    return first if is_unnamed or repeats_header or is_numbering(in_order) else None


def _keys(labels: Sequence[str]) -> list[str]:
    return sorted(label_key(label) for label in labels if label)


def _column(sheet: Sheet, axis: Axis, chosen: Sequence[int]) -> Entries:
    if not chosen and len(sheet.rows) == 2 and not sheet.header and len(axis.labels) != 2:
        _take_numbers_as_header(sheet, axis)
    if not chosen and len(sheet.rows) == 1 and len(axis.labels) > 1:
        columns = value_columns(sheet, ())
        names = [sheet.header.at(k) for k in columns] if sheet.header else None
        lines = [(sheet.header or sheet.rows[0]).line] * len(columns)
        return _entries(
            sheet, columns, [0], along_grid(sheet, axis, names, lines, "column"), len(axis.labels)
        )
    label = _label_column(sheet, axis, chosen, spare=bool(chosen) or len(value_columns(sheet, ())) > 1)
    columns = list(chosen) or [only_column(sheet, value_columns(sheet, [label]))]
    return _entries(sheet, columns, _row_members(sheet, axis, label), [0], 1)


def _row_members(sheet: Sheet, axis: Axis, label: int | None) -> list[int]:
    labels = None if label is None else sheet.labels(label)
    return along_grid(sheet, axis, labels, [row.line for row in sheet.rows], "row")


def _take_numbers_as_header(sheet: Sheet, axis: Axis) -> None:
    """A first row of numbers is a header if they are the labels, a numbering, or those down the first column."""
    first = sheet.rows[0]
    start = min(k for row in sheet.rows for k, cell in enumerate(row.cells) if cell)
    corner, names = first.at(start), [cell for cell in first.cells[start + 1 :] if cell]
    down = [row.at(start) for row in sheet.rows[1:]]
    whole = [corner, *names] if is_number(corner) else names
    is_labels = is_numbering(whole) or (not axis.is_counted and known_share(axis, whole) == 1)
    stands_out = all(down) and (not corner or (is_text(corner) and all(map(is_number, down))))
    if down and (is_labels or _keys(down) == _keys(names) or stands_out):
        sheet.take_header(0)


def _grid(sheet: Sheet, down: Axis, across: Axis) -> Entries:
    if all(is_number(cell) for row in sheet.rows[:2] for cell in row.cells):
        _refuse_transposed(sheet, down, across, len(sheet.rows[0].cells))
    if sheet.header is None and (len(sheet.rows) != len(down.labels) or not down.is_counted):
        is_plain = len(sheet.rows) == len(down.labels) and all(
            map(is_number, filter(None, sheet.rows[0].cells))
        )
        if len(sheet.rows) > len(down.labels) or not (is_plain or is_text(sheet.rows[0].at(0))):
            _take_numbers_as_header(sheet, across)
    label = _label_column(sheet, down, (), spare=len(value_columns(sheet, ())) > len(across.labels))
    columns = value_columns(sheet, [label])
    header: Row | None = sheet.header
    names = [header.at(k) for k in columns] if header else None
    _refuse_transposed(sheet, down, across, len(columns))
    rows = _row_members(sheet, down, label)
    others = along_grid(sheet, across, names, [(header or sheet.rows[0]).line] * len(columns), "column")
    if down == across and sheet.source.labels != "ignore":
        _check_one_order(sheet, None if label is None else sheet.labels(label), names, rows, others)
    return _entries(sheet, columns, rows, others, len(across.labels))


def _refuse_transposed(sheet: Sheet, down: Axis, across: Axis, columns: int) -> None:
    sizes = len(down.labels), len(across.labels)
    if sizes[0] != sizes[1] and (columns, len(sheet.rows)) == sizes:
        expected = f"{sizes[0]} rows for {quote(down.group)} and {sizes[1]} columns for {quote(across.group)}"
        fix = "rows are the first index: swap the two indices on the left"
        raise sheet.mistake(0, f"{sizes[1]} rows and {sizes[0]} columns", expected, fix)


def _check_one_order(
    sheet: Sheet, labels: list[str] | None, names: list[str] | None, rows: list[int], columns: list[int]
) -> None:
    """Where position decides on one side of a square table, the other side must be in the same order."""
    if labels and names:
        is_at_odds = _keys(labels) == _keys(names) and dict(
            zip(map(label_key, labels), rows, strict=True)
        ) != dict(zip(map(label_key, names), columns, strict=True))
    else:
        is_at_odds = rows != columns
    if is_at_odds:
        fix = "label both the rows and the columns, and the group; or add `labels: ignore` to go by position"
        raise sheet.mistake(0, "rows and columns that may be in different orders", "one order", fix)


def _entries(sheet: Sheet, columns: Sequence[int], rows: list[int], across: list[int], width: int) -> Entries:
    """`rows` and `across` have the member of each row and of each of the `columns`."""
    sheet.rows = [row for row, member in zip(sheet.rows, rows, strict=True) if member != OTHER]
    values = sheet.numbers([k for k, member in zip(columns, across, strict=True) if member != OTHER])
    down, along = (np.array([member for member in members if member != OTHER]) for members in (rows, across))
    totals = np.bincount((down[:, None] * width + along).ravel(), values.ravel())
    return Entries(np.arange(len(totals)), totals.astype(float))
