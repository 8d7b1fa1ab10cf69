"""Calendar dates: `time.date` ties the run's times to them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hmpmas.problem.mistakes import KeyPath, Mistake, Report, describe, listing, quote

ISO_DATE = re.compile(
    r"(?<![\w.])([0-9]{4})-([0-9]{1,2})-([0-9]{1,2})(?:[T ]([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?)?(?![\w.])"
)
# A month and a year are those of the mean Gregorian calendar.
_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.436875, "year": 365.2425}
_SHORT_UNITS = {"": "day", "d": "day", "h": "hour", "wk": "week", "yr": "year"}
# Their text is no expression.
_NOT_DATED = ("name", "unit", "date", "groups", "indices", "states", "sweep")
_CLOCK = r"(?:[T ]([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?(?:\.[0-9]*)?(?:Z|[+-]00:?00)?)?"
_YEAR_FIRST = re.compile(rf"([0-9]{{4}})[-/.]([0-9]{{1,2}})[-/.]([0-9]{{1,2}}){_CLOCK}")
_YEAR_LAST = re.compile(rf"([0-9]{{1,2}})[-/. ]([0-9]{{1,2}})[-/. ]([0-9]{{4}}|[0-9]{{2}}){_CLOCK}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class Dating(NamedTuple):
    """`first` is the date of `time.start`, and `days` the length of a unit of time."""

    first: datetime.datetime
    days: float

    def elapsed(self, moment: datetime.datetime) -> float:
        return (moment - self.first) / datetime.timedelta(days=1) / self.days

    def moment(self, elapsed: float) -> datetime.datetime | None:
        """To the second, or None beyond the calendar."""
        try:
            return self.first + datetime.timedelta(seconds=round(elapsed * self.days * 86400))
        except (OverflowError, ValueError):
            return None


def dating_of(time: Mapping[str, Any]) -> Dating | None:
    """Raises `Mistake`."""
    if time.get("date") is None:
        return None
    if not (match := ISO_DATE.fullmatch(time["date"])):
        raise Mistake(describe(time["date"]), "a date as year-month-day", "write it as in `date: 2020-12-27`")
    unit = (time.get("unit") or "").lower().removesuffix("s")
    if (unit := _SHORT_UNITS.get(unit, unit)) not in _DAYS:
        raise Mistake(
            f"the unit {quote(time['unit'])}", f"with a date, one of {listing(x + 's' for x in _DAYS)}"
        )
    return Dating(_moment(match[0], match.groups()), _DAYS[unit])


def _moment(text: str, parts: Sequence[str | None]) -> datetime.datetime:
    year, month, day, hour, minute, second = (int(part or 0) for part in parts)
    try:
        return datetime.datetime(year, month, day, hour, minute, second)
    except ValueError:
        raise Mistake(f"the date {quote(text)}", "one that is in the calendar") from None


def with_dates_as_times(
    document: Mapping[str, Any], report: Report
) -> tuple[Mapping[str, Any], Dating | None]:
    try:
        dating = dating_of(document.get("time", {}))
    except Mistake as mistake:
        report.stop(("time", "date"), *mistake.args)
    if dating is None:
        return document, None
    start = document["time"].get("start", 0)
    if ISO_DATE.search(str(start)):
        report.stop(
            ("time", "start"), "a date", "a number, since `date` is the date of the start", "remove `start`"
        )

    def as_time(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        elapsed = dating.elapsed(_moment(match[0], match.groups()))
        text = (
            f"{start} + {elapsed!r}" if isinstance(start, str) else repr(start + elapsed).removesuffix(".0")
        )
        return f"({text})" if isinstance(start, str) or text.startswith("-") else text

    def dated(value: Any, path: KeyPath) -> Any:
        if isinstance(value, list):
            return [dated(x, (*path, x["name"]) if path == ("phases",) else path) for x in value]
        if isinstance(value, Mapping):
            is_fixed = len(path) < 2 or (path[0] == "phases" and len(path) == 2)
            keys = [
                dated(key, path) if path[0:1] == ("series",) and path[-1] == "at" else key for key in value
            ]
            if len(set(keys)) < len(keys):
                report.add(path, "one time twice", "each once", "remove one")
            is_kept = [
                ("file" in value and len(path) > 1)
                or (is_fixed and key in _NOT_DATED and path[:1] in ((), ("time",), ("phases",)))
                for key in value
            ]
            return {
                new: x if kept else dated(x, (*path, old))
                for new, (old, x), kept in zip(keys, value.items(), is_kept, strict=True)
            }
        try:
            # A label in a subscript stays as it is.
            return (
                re.sub(rf"{ISO_DATE.pattern}|(?<=\w)\[[^\]]*\]", as_time, value)
                if isinstance(value, str)
                else value
            )
        except Mistake as mistake:
            report.add(path, *mistake.args)
            return 0

    return dated(document, ()), dating


def read_dates(cells: Sequence[str], order: str | None) -> dict[str, datetime.datetime | None]:
    """None for a cell that is no date. Raises `Mistake` if the cells leave it open whether day or month is first."""
    found: dict[str, datetime.datetime | None] = {}
    either = {}
    for cell in dict.fromkeys(cells):
        if match := _YEAR_FIRST.fullmatch(_named_month_as_number(cell)):
            found[cell] = _or_none(match.groups())
        elif match := _YEAR_LAST.fullmatch(cell):
            first, second, year, *clock = match.groups()
            # As strptime reads a year of two digits.
            year = year if len(year) == 4 else str(int(year) + (1900 if int(year) > 68 else 2000))
            either[cell] = {
                "dmy": _or_none([year, second, first, *clock]),
                "mdy": _or_none([year, first, second, *clock]),
            }
        else:
            found[cell] = None
    orders = [order] if order else [x for x in ("dmy", "mdy") if all(each[x] for each in either.values())]
    if len(orders) == 2 and (
        doubtful := [cell for cell, each in either.items() if each["dmy"] != each["mdy"]]
    ):
        found_text = f"dates such as {quote(doubtful[0])}, whose day may come first or second,"
        raise Mistake(found_text, "one reading", "add `dates: dmy` or `dates: mdy` to the series")
    order = (
        orders[0]
        if orders
        else max(("dmy", "mdy"), key=lambda x: sum(bool(each[x]) for each in either.values()))
    )
    return found | {cell: each[order] for cell, each in either.items()}


def _named_month_as_number(cell: str) -> str:
    """`15-Feb-20` and `February 15, 2020` as `2020-2-15`."""
    match = re.fullmatch(
        r"(?:([0-9]{1,2})[-/. ]*)?([A-Za-z]{3})[a-z]*\.?[-/ ]*(?:([0-9]{1,2}),? )?([0-9]{4}|[0-9]{2})", cell
    )
    if not match or match[2].lower() not in _MONTHS or bool(match[1]) == bool(match[3]):
        return cell
    year = int(match[4]) + (0 if len(match[4]) == 4 else 1900 if int(match[4]) > 68 else 2000)
    return f"{year}-{_MONTHS.index(match[2].lower()) + 1}-{match[1] or match[3]}"


def _or_none(parts: Sequence[str | None]) -> datetime.datetime | None:
    try:
        return _moment("", parts)
    except Mistake:
        return None
