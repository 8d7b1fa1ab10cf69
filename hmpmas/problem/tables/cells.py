"""The one reader of tables: text is divided by Python's csv module, and workbooks are opened by calamine."""

from __future__ import annotations

import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from hmpmas.problem import limits
from hmpmas.problem.mistakes import Mistake, listing, quote, suggestion
from hmpmas.problem.tables.numerals import Exact, is_number

DELIMITERS = (",", ";", "\t", "|", " ")
# Titles and notes take up to this many rows above a header.
TITLE_ROWS = 50

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A delimiter is judged on this many rows, and must divide more than this share of them alike.
_SAMPLE, _ALIKE = 200, 0.49
_TWO_NUMBERS = re.compile(r"\d+([eE][-+]?\d+)? [-+]?\d+")
_FARTHEST_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>')


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def text_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each row that holds anything."""
    lines = io.StringIO(text, newline="")
    spaced = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(spaced if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [" ".join(cell.split()) for cell in row]
            # A comment has a space after its sign: #N/A is a cell, and a mistake.
            if any(cells) and not f"{cells[0]} ".startswith("# "):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        fix = "close the quotation mark that is left open"
        raise Mistake(f"in line {reader.line_num}: {error}", "CSV", fix) from None


def delimiter_of(text: str) -> str:
    """For a table of one column it is a semicolon, since a comma is then a number's own."""
    if told := re.match(r'"?sep=([,;|\t])"?\n', text):
        return told[1]
    samples = {delimiter: _sample(text, delimiter) for delimiter in DELIMITERS}
    fitting = [each for each in ("\t", ";", "|", ",", " ") if _divides(samples[each], each)]
    if fitting[:1] == [","] and (_cuts_numbers(samples[","]) or _is_one_column(samples[","])):
        fitting = fitting[1:]
    return fitting[0] if fitting else ";"


def _sample(text: str, delimiter: str) -> list[list[str]]:
    try:
        return [row.cells for row in islice(text_rows(text, delimiter), _SAMPLE)]
    except Mistake:
        return []


def _divides(rows: list[list[str]], delimiter: str) -> bool:
    """Rows with no digit are titles, notes or headers, unless all are so."""
    body = [cells for cells in rows if any(is_number(cell) for cell in cells)]
    if len(body) < _ALIKE * len(rows) and delimiter == " ":
        return False
    with_digits = [cells for cells in rows if re.search(r"\d\W*$", "".join(cells))]
    if delimiter == " ":
        widths = Counter(len(cells) for cells in with_digits if is_number(cells[-1]))
        return any(width > 1 and count > _ALIKE * len(with_digits) for width, count in widths.items())
    judged = with_digits or rows
    return sum(len(cells) > 1 for cells in judged) > _ALIKE * len(judged)


def _cuts_numbers(rows: list[list[str]]) -> bool:
    """As when spaces divide numbers with decimal commas. A header may look so by chance."""
    below = rows[1:] if len(rows) > 2 else rows
    return any(_TWO_NUMBERS.fullmatch(cell) and not is_number(cell) for cells in below for cell in cells[1:])


def _is_one_column(rows: list[list[str]]) -> bool:
    """Numbers with a comma, under a header without one."""
    first = next((k for k, cells in enumerate(rows) if is_number(",".join(cells))), 0)
    is_headed = first > 0 and len(rows[first - 1]) == 1
    return is_headed and all(is_number(",".join(cells)) for cells in rows[first:])


def workbook_rows(data: bytes, sheet: str | None) -> list[Row]:
    """`sheet` is a name, or a number from 1. Without it, only one sheet may hold anything."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if sheet is None:
            filled = list(islice((name for name in names if book.get_sheet_by_name(name).height), 2))
            if len(filled) > 1:
                fix = f"choose one of {listing(names, 8)}, as in {quote(f'sheet: {filled[0]}')}"
                raise Mistake(f"{len(names)} sheets", "one", fix)
            sheet = (filled or names)[0]
        elif sheet not in names and sheet.isdecimal() and 1 <= int(sheet[:9]) <= len(names):
            sheet = names[int(sheet) - 1]
        elif sheet not in names:
            raise Mistake(f"no sheet {quote(sheet)}", f"one of {listing(names, 8)}", suggestion(sheet, names))
        grid = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, IndexError, OSError) as error:
        fix = "save it again as xlsx, with no password, or as CSV"
        raise Mistake(f"a workbook that cannot be read ({quote(error)})", "xlsx, xls or ods", fix) from None
    rows = (Row(line, [_cell(value) for value in values]) for line, values in enumerate(grid, start=1))
    return [row for row in rows if any(row.cells)]


def _check_size(data: bytes) -> None:
    """A small archive can unpack to any size, and a sheet is held whole, out to its farthest cell."""
    if not data.startswith(_ZIP):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
            expected = f"at most the limit of {limits.WORKBOOK_BYTES:,} bytes unpacked"
            raise Mistake("too large a workbook", expected, "save the sheet as CSV")
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            places = _FARTHEST_CELL.findall(archive.read(name))
            letters = max(
                (column for column, _ in places), key=lambda column: (len(column), column), default=b""
            )
            columns = sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))
            check_cells(columns * max((int(row) for _, row in places), default=0))


def check_cells(count: int) -> None:
    if count > limits.TABLE_CELLS:
        fix = (
            "keep only the rows and columns that are needed, or list the entries that are not 0 in long form"
        )
        raise Mistake(f"about {count:,} cells", f"at most the limit of {limits.TABLE_CELLS:,}", fix)


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return " ".join(str(value).split())
