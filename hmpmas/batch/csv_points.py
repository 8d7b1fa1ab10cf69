"""A table of points, as spreadsheets save it: a header of override keys, then a row for each point."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from hmpmas.batch.values import MAX_POINTS, Keys, mistakes_at
from hmpmas.problem.mistakes import Mistake, quote
from hmpmas.problem.text import read_text

MAX_BYTES = 50_000_000

_DELIMITERS = (",", ";", "\t", "|", " ")
_TITLE_ROWS = 50
_NUMERIC = re.compile(r"[-+−]?[\d.,]*\d[\d.,eE+-]*")
# The decimal mark, and what a number written with it looks like.
_STYLES = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([, '’]\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([. '’]\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}

Cells = tuple[int, list[str]]


def read_points(path: Path, keys: Keys) -> dict[str, list[float | str]]:
    text = read_text(path, MAX_BYTES)
    with mistakes_at(str(path)):
        delimiter, header_line, header = _find_header(text, keys)
        columns = _columns(header, keys, f"{path}, line {header_line}")

        def body() -> Iterator[Cells]:
            # With one column there is nothing to divide, and a comma is the number's own.
            rows = _rows(text, delimiter if len(header) > 1 else ";")
            return ((line, cells) for line, cells in rows if line > header_line and cells != header)

        if next(islice(body(), MAX_POINTS, None), None):
            raise Mistake("too many rows", f"at most {MAX_POINTS:,} points", "divide the table")
        mark = _decimal_mark(body(), delimiter)
        points: dict[str, list[float | str]] = {key: [] for key in columns.values()}
        for count, (line, cells) in enumerate(body(), start=1):
            with mistakes_at(f"{path}, line {line}"):
                _check_unnamed(cells, columns, count)
                for position, key in columns.items():
                    cell = cells[position] if position < len(cells) else ""
                    points[key].append(_read_cell(keys, key, cell, mark))
        if not any(points.values()):
            raise Mistake("no points", f"a row for each below the header in line {header_line}")
    return points


def _rows(text: str, delimiter: str) -> Iterator[Cells]:
    """Each row that holds anything, with its line number."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [" ".join(cell.split()) for cell in row]
            # A comment has a space after its sign: #N/A is a cell, and a mistake.
            if any(cells) and not f"{cells[0]} ".startswith("# "):
                yield reader.line_num, cells
    except csv.Error as error:
        fix = "close the quotation mark that is left open"
        raise Mistake(f"in line {reader.line_num}: {error}", "CSV", fix) from None


def _find_header(text: str, keys: Keys) -> tuple[str, int, list[str]]:
    """Of the rows above the first numbers, the one most like a header, and the delimiter that makes it so."""
    candidates = []
    for delimiter in _DELIMITERS:
        for line, cells in islice(_rows(text, delimiter), _TITLE_ROWS):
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


def _columns(header: Sequence[str], keys: Keys, place: str) -> dict[int, str]:
    columns = {position: keys.spelled(cell, place) for position, cell in enumerate(header) if cell}
    key, count = Counter(columns.values()).most_common(1)[0]
    with mistakes_at(place):
        if count > 1:
            raise Mistake(f"{count} columns for {key}", "one", "remove the others")
    return columns


def _readings(cell: str) -> dict[str, str]:
    """The cell as a plain number, by each decimal mark that it could have been written with."""
    cell = cell.replace("−", "-").removesuffix("%").rstrip()
    return {
        mark: re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", ".")
        for mark, style in _STYLES.items()
        if style.fullmatch(cell) and any(map(str.isdigit, cell))
    }


def _decimal_mark(rows: Iterator[Cells], delimiter: str) -> str | None:
    """What the file's own numbers show. None leaves it open, which matters only for the likes of 1,500."""
    shown: set[str] = set()
    any_comma = False
    for _, cells in rows:
        for cell in cells:
            if len(readings := _readings(cell)) == 1:
                shown.update(readings)
            any_comma = any_comma or "," in cell
    if not shown and not any_comma and delimiter != ";":
        return "."
    return shown.pop() if len(shown) == 1 else None


def _check_unnamed(cells: Sequence[str], columns: dict[int, str], count: int) -> None:
    for position, cell in enumerate(cells):
        # R and pandas number the rows in a first column with no name.
        if cell and position not in columns and not (position == 0 and cell in (str(count - 1), str(count))):
            fix = "if the numbers have decimal commas, put semicolons between the columns"
            raise Mistake(f"{quote(cell)} in column {position + 1}", "values only under a key", fix)


def _read_cell(keys: Keys, key: str, cell: str, mark: str | None) -> float | str:
    if not cell:
        raise Mistake(f"no value for {key}", "one in every row", "fill the cell, or remove the row")
    readings = _readings(cell)
    numbers = sorted({readings[mark]} if mark in readings else set(readings.values()))
    if len(numbers) > 1:
        found = f"{quote(cell)} for {key}, which may mean {numbers[0]} or {numbers[1]}"
        raise Mistake(found, "a number with one reading", f"write {numbers[0]}0 or {numbers[1]}")
    if not numbers:
        return keys.value(key, cell)
    return _percent(numbers[0]) if cell.endswith("%") else float(numbers[0])


def _percent(number: str) -> float:
    """By moving the decimal point, since 4.3 / 100 is not the float 0.043."""
    digits, _, exponent = number.lower().partition("e")
    return float(f"{digits}e{int(exponent[:9] or 0) - 2}")
