"""Numbers as spreadsheets write them: with either decimal mark, separators of thousands, or a percent sign."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from hmpmas.problem.mistakes import Mistake, quote

# The decimal mark, and what a number written with it looks like.
_STYLES = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([, '’]\d{3})+)(\.\d*)?([eE][-+]?\d+)?", re.ASCII),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([. '’]\d{3})+)(,\d*)?([eE][-+]?\d+)?", re.ASCII),
}
_HAS_MANTISSA = re.compile(r"[^eE]*\d")
_THREE_DIGITS = re.compile(r"[.,]\d{3}(?!\d)")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


class Exact(str):
    """A number that a workbook held as one, so that no decimal mark is in doubt."""


def readings(cell: str) -> dict[str, str]:
    """The cell as a plain number, by each decimal mark that it could have been written with."""
    cell = cell.replace("−", "-").removesuffix("%").rstrip()
    return {
        mark: re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", ".")
        for mark, style in _STYLES.items()
        if style.fullmatch(cell) and _HAS_MANTISSA.match(cell)
    }


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or readings(cell))


def has_two_readings(cell: str) -> bool:
    return bool(_THREE_DIGITS.search(cell)) and len(set(readings(cell).values())) > 1


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """What the file's own numbers show. None leaves it open, which matters only for the likes of 1,500."""
    written = {cell for cell in cells if type(cell) is not Exact}
    if delimiter != ";" and not any("," in cell or cell.count(".") > 1 for cell in written):
        return "."
    return shown_mark(written)


def shown_mark(cells: Iterable[str]) -> str | None:
    """The mark of the numbers that can have only one, if they agree."""
    written = {cell for cell in cells if type(cell) is not Exact}
    shown = {mark for cell in written if len(found := readings(cell)) == 1 for mark in found}
    return shown.pop() if len(shown) == 1 else None


def number(cell: str, mark: str | None, role: str = "") -> float | None:
    """None if the cell holds no finite number. Raises `Mistake` if it could be either of two."""
    if (mark == "." and _PLAIN.fullmatch(cell)) or type(cell) is Exact:
        value = float(cell)
        return value if math.isfinite(value) else None
    found = readings(cell)
    numbers = sorted({found[mark]} if mark in found else set(found.values()))
    if len(numbers) > 1:
        doubt = f"{quote(cell)}{role}, which may mean {numbers[0]} or {numbers[1]}"
        raise Mistake(doubt, "a number with one reading", f"write {numbers[0]}0 or {numbers[1]}")
    if not numbers:
        return None
    value = _percent(numbers[0]) if cell.endswith("%") else float(numbers[0])
    return value if math.isfinite(value) else None


def _percent(digits_and_exponent: str) -> float:
    """By moving the decimal point, since 4.3 / 100 is not the float 0.043."""
    digits, _, exponent = digits_and_exponent.lower().partition("e")
    return float(f"{digits}e{int(exponent[:9] or 0) - 2}")
