"""A table's rows without its title and notes, and the columns and numbers in them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hmpmas.errors import InputError
from hmpmas.problem.encodings import NotWestern
from hmpmas.problem.mistakes import Mistake, listing, quote, suggestion
from hmpmas.problem.syntax import plain_signs
from hmpmas.problem.tables import cells
from hmpmas.problem.tables.cells import TITLE_ROWS, Row
from hmpmas.problem.tables.numerals import decimal_mark, has_two_readings, is_number, number, shown_mark
from hmpmas.problem.tables.source import Source
from hmpmas.problem.text import decoded

# What stands for a missing value, and so is no label.
_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", "..", "?"}
# A cell of more words than this is a sentence, and no label.
_LABEL_WORDS = 6
_NOTE_OPENINGS = ("source:", "sources:", "note:", "notes:")


def is_text(cell: str) -> bool:
    return cell.casefold() not in _MISSING and not is_number(cell)


class Sheet:
    def __init__(self, source: Source, data: bytes) -> None:
        self.source = source
        self.name = quote(source.file) + (f", sheet {quote(source.sheet)}" if source.sheet else "")
        try:
            rows, self.delimiter = _rows(data, source.sheet, source.encoding)
        except Mistake as mistake:
            raise self.mistake(0, *mistake.args) from None
        if not rows:
            raise self.mistake(0, "nothing", "a table")
        self.rows = rows
        # With those that `where` leaves out, which still show how the file is written.
        self.unfiltered = rows
        self.header: Row | None = None

    def mistake(self, line: int, found: str, expected: str, fix: str = "") -> Mistake:
        return Mistake(f"{found} in {self.name}" + (f", row {line}" if line else ""), expected, fix)

    def take_header(self, index: int) -> None:
        """What is above it is a title. A header that comes again, as in joined files, is left out."""
        header, below = self.rows[index], self.rows[index + 1 :]
        if not below:
            raise self.mistake(header.line, "nothing below the header", "rows of values")
        # R leaves out the corner above its row names.
        if len(header.cells) + 1 == len(below[0].cells) and below[0].cells[-1]:
            self._refuse_divided_numbers(header, below)
            header = Row(header.line, ["", *header.cells])
        is_words = any(map(is_text, header.cells[1:]))
        self.header, self.rows = (
            header,
            [row for row in below if not (is_words and row.cells == header.cells)],
        )

    def _refuse_divided_numbers(self, header: Row, below: Sequence[Row]) -> None:
        """An unquoted 1,500 in each row also makes the header one cell short."""
        is_square = set(header.cells) == {row.cells[0] for row in below}
        if self.delimiter not in ", " or is_square:
            return
        longer = (row for row in below if len(row.cells) > len(header.cells))
        if all(_divided_number(row, self.delimiter) for row in longer):
            found = f"{quote(_divided_number(below[0], self.delimiter))}, which may be one number or two,"
            expected = f"{len(header.cells)} cells, like the header"
            fix = "put quotes round each such number; if they are two, give the first column a name in the header"
            raise self.mistake(below[0].line, found, expected, fix)

    def find_header(self, wanted: Sequence[str]) -> bool:
        """The row that has the names among the columns `wanted`. False if they are all numbers."""
        names = {name.casefold() for name in wanted if not name.isdecimal()}
        if not names:
            return False
        top = self.rows[:TITLE_ROWS]
        counts = [
            (len(names & {cell.casefold() for cell in row.cells}), sum(map(bool, row.cells))) for row in top
        ]
        self.take_header(counts.index(max(counts)))
        return True

    def guess_header(self) -> None:
        """The row above the first one with numbers where the last rows have theirs, if it has a cell for each."""
        columns = self.numeric_columns()
        top = self.rows[: TITLE_ROWS + 1] if columns else []
        for index, row in enumerate(top):
            is_data = _has_numbers(row, columns) or (index > 0 and _is_spoilt(row, top[index - 1], columns))
            if is_data and not any(_is_words(each, columns) for each in top[index + 1 : index + 2]):
                start = self._start_of_data(index, columns)
                above = _over(self.rows[start - 1], self.rows[start], columns) if start else [""]
                if all(above):
                    self.take_header(start - 1)
                else:
                    self.rows = self.rows[start:]
                return

    def _start_of_data(self, index: int, columns: Sequence[int]) -> int:
        """Rows with holes, above the first with numbers, must not pass for a header or title and be lost."""
        rows, start = self.rows, index
        while start and not any(map(is_text, _values(rows[start - 1], columns))):
            start -= 1
        if 0 < start < index and all(map(is_text, _over(rows[start - 1], rows[start], columns))):
            return start
        for row in reversed(rows[start:index]):
            if len(row.cells) < len(rows[index].cells):
                break
            if not _has_value(row, columns):
                is_close = rows[index].line == row.line + 1
                if len(columns) == 1 and is_close and not _is_remark(row):
                    raise self._doubt(row, "title", "below")
                break
            index -= 1
        return index

    def _doubt(self, row: Row, kind: str, side: str) -> Mistake:
        found = f"{quote(_opening(row))}, which may be a {kind} or a row of the table,"
        fix = f"fill its empty cells; if it is a {kind}, begin it with `# ` or leave an empty row {side} it"
        return self.mistake(row.line, found, "one or the other", fix)

    def numeric_columns(self) -> list[int]:
        """Those in which numbers are no rarer than words, in the later rows, which no title is among."""
        later = self.rows[len(self.rows) // 2 :][-TITLE_ROWS:]
        columns = ([row.at(k) for row in later] for k in range(max(len(row.cells) for row in later)))
        counts = [(sum(map(is_number, column)), sum(map(is_text, column))) for column in columns]
        return [k for k, (numbers, words) in enumerate(counts) if numbers >= max(words, 1)]

    def drop_notes(self) -> None:
        """Remarks below a table of numbers. A row that could as well be data is never dropped."""
        rows, count = self.rows, len(self.rows)
        while count > 1 and _is_note(rows[count - 1]):
            count -= 1
        numeric = [k for k, cell in enumerate(rows[count - 1].cells) if is_number(cell)]
        if not numeric:
            return
        spacing = rows[count - 1].line - rows[count - 2].line if count > 1 else 1
        for index in range(count, len(rows)):
            row, above = rows[index], rows[index - 1]
            is_apart = row.line - above.line > spacing
            if any(_has_value(each, numeric) for each in rows[index:]):
                if _opening(row).casefold().startswith(_NOTE_OPENINGS):
                    found = f"the note {quote(_opening(row))} among numbers of the table"
                    raise self.mistake(row.line, found, "a row of values", "begin the note with `# `")
            elif is_apart or (_is_remark(row) and not _is_remark(above)):
                self.rows = rows[:index]
                return
            elif len(above.cells) > 1:
                raise self._doubt(row, "note", "above")

    def column(self, name: str) -> int:
        names = self.header.cells if self.header else []
        places = [k for k, cell in enumerate(names) if cell == name]
        places = places or [k for k, cell in enumerate(names) if cell.casefold() == name.casefold()]
        line, width = self.header.line if self.header else 0, max(len(names), len(self.rows[0].cells))
        if len(places) > 1:
            raise self.mistake(line, f"{len(places)} columns {quote(name)}", "one", "give its number, from 1")
        if name.isdecimal() and 1 <= int(name[:9]) <= width:
            if places and places[0] != int(name) - 1:
                found = f"{quote(name)} both as the name of column {places[0] + 1} and as a column's number"
                raise self.mistake(line, found, "one meaning", "rename the column")
            return int(name) - 1
        if not places:
            expected = f"one of {listing(filter(None, names))}" if names else f"a number from 1 to {width}"
            raise self.mistake(line, f"no column {quote(name)}", expected, suggestion(name, names))
        return places[0]

    def open_columns(self, wanted: Sequence[str]) -> list[int]:
        """Settle the header, keep the rows of `where`, and give the places of the columns `wanted`."""
        self.drop_notes()
        if not self.find_header([*wanted, *(name for name, _ in self.source.where)]):
            self.guess_header()
        places = [self.column(name) for name in wanted]
        self._check_widths()
        self.unfiltered = self.rows
        for name, values in self.source.where:
            column, allowed = self.column(name), {label_key(value) for value in values}
            present = dict.fromkeys(row.at(column) for row in self.rows)
            kept = {cell for cell in present if label_key(cell) in allowed}
            for value in values:
                if label_key(value) not in map(label_key, kept):
                    found = f"no row whose {quote(name)} is {quote(value)}"
                    raise self.mistake(0, found, f"one of {listing(present, 8)}", suggestion(value, present))
            self.rows = [row for row in self.rows if row.at(column) in kept]
        return places

    def _check_widths(self) -> None:
        """A row that is too long has had a cell divided, and its later cells are in the wrong columns."""
        width = len((self.header or self.rows[0]).cells)
        for row in self.rows:
            if len(row.cells) > width and any(row.cells[width:]):
                fix = "put quotes round a cell that holds the separator, such as a decimal comma"
                raise self.mistake(row.line, f"{len(row.cells)} cells", f"{width}, like the first row", fix)

    def labels(self, column: int) -> list[str]:
        found = [row.at(column) for row in self.rows]
        if "" in found:
            line = self.rows[found.index("")].line
            raise self.mistake(line, f"no label in column {column + 1}", "one in every row", "fill the cell")
        return found

    def numbers(self, columns: Sequence[int]) -> NDArray[np.float64]:
        written = [row.at(column) for row in self.rows for column in columns]
        distinct = dict.fromkeys(written)
        mark = self.source.decimal or self._decimal_mark(list(distinct))
        values = {}
        for cell in distinct:
            try:
                value = number(cell, mark)
                if value is None:
                    fix = "fill the cell, with 0 if that is meant"
                    raise Mistake(quote(cell) if cell else "an empty cell", "a number", fix)
            except Mistake as mistake:
                row, column = divmod(written.index(cell), len(columns))
                found, expected, fix = mistake.args
                fix = (
                    'add `decimal: "."` or `decimal: ","` to the table'
                    if is_number(cell) and mark is None
                    else fix
                )
                place = f"{found}{',' * is_number(cell)} in column {columns[column] + 1}"
                raise self.mistake(self.rows[row].line, place, expected, fix) from None
            values[cell] = value
        return np.array([values[cell] for cell in written]).reshape(len(self.rows), len(columns))

    def _decimal_mark(self, written: list[str]) -> str | None:
        """Where the wanted cells leave it open, the others may show it."""
        if not any(map(has_two_readings, written)):
            return decimal_mark(written, self.delimiter)
        others = (cell for row in self.unfiltered for cell in row.cells if is_number(cell))
        return shown_mark(written) or decimal_mark(others, self.delimiter)


def label_key(label: str) -> str:
    """Labels that differ only in typography are one: 5.0 is 5, and a dash is a hyphen."""
    whole, point, zeros = label.partition(".")
    return whole if point and whole.isdecimal() and not zeros.strip("0") else plain_signs(label)


def _is_note(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    is_lone = len(filled) == 1 and is_text(filled[0]) and " " in filled[0]
    return is_lone or (len(filled[0]) > 1 and filled[0].split(" ")[0].endswith(":"))


def _opening(row: Row) -> str:
    return next(cell for cell in row.cells if cell)


def _is_remark(row: Row) -> bool:
    """Worded as labels are not: a sentence, a footnote, or after a word with a colon."""
    words = _opening(row).split(" ")
    return len(words) > _LABEL_WORDS or words[0].startswith("*") or words[0].endswith(":")


def _has_value(row: Row, columns: Sequence[int]) -> bool:
    """A number, or a sign for a missing one."""
    return any(row.at(k) and not is_text(row.at(k)) for k in columns)


def _values(row: Row, columns: Sequence[int]) -> list[str]:
    """The first column may be one of labels, of which only some are numbers."""
    return [row.at(k) for k in columns if k or len(columns) == 1]


def _over(above: Row, row: Row, columns: Sequence[int]) -> list[str]:
    """The cells that would name the `columns`, even with no corner."""
    shift = len(above.cells) + 1 == len(row.cells) and is_text(row.cells[0])
    return [Row(0, [""] * shift + above.cells).at(k) for k in columns[len(columns) > 1 :]]


def _divided_number(row: Row, delimiter: str) -> str:
    """The last two neighbours that make one number with the delimiter between them, if any do."""
    joined = [delimiter.join(pair) for pair in itertools.pairwise(row.cells) if all(pair)]
    return next(filter(is_number, reversed(joined)), "")


def _has_numbers(row: Row, columns: Sequence[int]) -> bool:
    cells = _values(row, columns)
    return 2 * sum(map(is_number, cells)) >= len(cells) and not any(map(is_text, cells))


def _is_spoilt(row: Row, above: Row, columns: Sequence[int]) -> bool:
    """A row of data with one bad cell, which must not pass for the header and be lost."""
    bad = [row.at(k) for k in columns if is_text(row.at(k))]
    is_headed = all(is_text(above.at(k)) for k in columns[len(columns) > 1 :]) and len(above.cells) > 1
    return is_headed and len(bad) == 1 and (len(columns) > 2 or any(sign in "#0123456789" for sign in bad[0]))


def _is_words(row: Row, columns: Sequence[int]) -> bool:
    """Labels beside a hole are not a header's words."""
    is_worded = sum(map(is_text, row.cells)) > 1 and all(is_text(cell) for cell in row.cells if cell)
    return is_worded and any(row.at(k) for k in columns)


@functools.lru_cache(maxsize=4)
def _rows(data: bytes, sheet: str | None, encoding: str | None) -> tuple[list[Row], str]:
    if cells.is_workbook(data):
        return cells.workbook_rows(data, sheet), ";"
    if sheet:
        raise Mistake("plain text", "a workbook, since a `sheet` is named", "remove `sheet`")
    try:
        text = decoded(data, "", encoding)
    except NotWestern as doubt:
        raise Mistake(str(doubt), "UTF-8", "save it as UTF-8, or name its `encoding`") from None
    except InputError:
        raise Mistake("bytes that are not text", "CSV, plain text or xlsx", "name its `encoding`") from None
    delimiter = cells.delimiter_of(text)
    cells.check_cells(text.count("\n") + (0 if delimiter == " " else text.count(delimiter)))
    rows = [row for row in cells.text_rows(text, delimiter) if not row.cells[0].startswith("sep=")]
    cells.check_cells(sum(len(row.cells) for row in rows))
    return rows, delimiter
