"""A table of points, as spreadsheets save it: a header of override keys, then a row for each point."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from hmpmas.batch.values import MAX_POINTS, Keys, mistakes_at
from hmpmas.problem.mistakes import Mistake, quote
from hmpmas.problem.syntax import split_outside_brackets
from hmpmas.problem.tables.cells import DELIMITERS, TITLE_ROWS, Row, is_workbook, text_rows, workbook_rows
from hmpmas.problem.tables.numerals import decimal_mark, number
from hmpmas.problem.text import read_bytes, read_text

MAX_BYTES = 50_000_000

_NUMERIC = re.compile(r"[-+−]?[\d.,]*\d[\d.,eE+-]*")

# The rows, as a delimiter divides them.
Rows = Callable[[str], Iterator[Row]]


def read_points(path: Path, keys: Keys) -> dict[str, list[float | str]]:
    with mistakes_at(str(path)):
        rows = _rows_of(path)
        delimiter, header_line, header = _find_header(rows, keys)
        columns = _columns(header, keys, f"{path}, line {header_line}")

        def body() -> Iterator[Row]:
            # With one column there is nothing to divide, and a comma is the number's own.
            divided = rows(delimiter if len(header) > 1 else ";")
            return (row for row in divided if row.line > header_line and row.cells != header)

        if next(islice(body(), MAX_POINTS, None), None):
            raise Mistake("too many rows", f"at most {MAX_POINTS:,} points", "divide the table")
        mark = decimal_mark((cell for row in body() for cell in row.cells), delimiter)
        points: dict[str, list[float | str]] = {key: [] for key in columns.values()}
        for count, row in enumerate(body(), start=1):
            with mistakes_at(f"{path}, line {row.line}"):
                _check_unnamed(row.cells, columns, count)
                for position, key in columns.items():
                    points[key].append(_read_cell(keys, key, row.at(position), mark))
        if not any(points.values()):
            raise Mistake("no points", f"a row for each below the header in line {header_line}")
    return points


def _rows_of(path: Path) -> Rows:
    if is_workbook(data := read_bytes(path, MAX_BYTES)):
        rows = workbook_rows(data, None)
        return lambda delimiter: iter(rows)
    text = read_text(path, MAX_BYTES)
    return lambda delimiter: text_rows(text, delimiter)


def _find_header(rows: Rows, keys: Keys) -> tuple[str, int, list[str]]:
    """Of the rows above the first numbers, the one most like a header, and the delimiter that makes it so."""
    candidates = []
    for delimiter in DELIMITERS:
        for line, written in islice(rows(delimiter), TITLE_ROWS):
            # A key such as C[1,2] is seldom put in quotes.
            cells = split_outside_brackets(",".join(written), ",") if _is_cut(written) else written
            numbers = sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells)
            if numbers > 1 and numbers == sum(map(bool, cells)):
                break
            known = sum(cell in keys for cell in cells)
            # Spaces divide a title into words too, so they count only if every word is a key.
            if known == len(cells) or (delimiter != " " and not _NUMERIC.match("".join(cells))):
                candidates.append(((known, sum(map(bool, cells)), len(cells), line), delimiter, cells))
    if not candidates:
        raise Mistake("no header", "a row of keys above the values", "name each column as --set would")
    (*_, line), delimiter, cells = max(candidates, key=lambda candidate: candidate[0])
    return delimiter, line, cells


def _is_cut(cells: Sequence[str]) -> bool:
    return any(cell.count("[") > cell.count("]") for cell in cells)


def _columns(header: Sequence[str], keys: Keys, place: str) -> dict[int, str]:
    columns = {position: keys.spelled(cell, place) for position, cell in enumerate(header) if cell}
    key, count = Counter(columns.values()).most_common(1)[0]
    with mistakes_at(place):
        if count > 1:
            raise Mistake(f"{count} columns for {key}", "one", "remove the others")
    return columns


def _check_unnamed(cells: Sequence[str], columns: dict[int, str], count: int) -> None:
    for position, cell in enumerate(cells):
        # R and pandas number the rows in a first column with no name.
        if cell and position not in columns and not (position == 0 and cell in (str(count - 1), str(count))):
            fix = "if the numbers have decimal commas, put semicolons between the columns"
            raise Mistake(f"{quote(cell)} in column {position + 1}", "values only under a key", fix)


def _read_cell(keys: Keys, key: str, cell: str, mark: str | None) -> float | str:
    if not cell:
        raise Mistake(f"no value for {key}", "one in every row", "fill the cell, or remove the row")
    value = number(cell, mark, f" for {key}")
    return keys.value(key, cell) if value is None else value
