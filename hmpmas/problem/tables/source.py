"""The keys of a table in a problem file."""

from __future__ import annotations

import codecs
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hmpmas.problem.mistakes import Mistake, describe, listing, quote, suggestion

_ANY_TABLE = ("file", "sheet", "where", "encoding")
OF_A_GROUP = (*_ANY_TABLE, "column")
OF_A_PARAMETER = (*_ANY_TABLE, "value", "keys", "repeats", "others", "labels", "decimal")
OF_A_SERIES = (*OF_A_PARAMETER, "time", "dates")
_CHOICES = {
    "repeats": ("add",),
    "others": ("ignore",),
    "labels": ("ignore",),
    "decimal": (".", ","),
    "dates": ("dmy", "mdy"),
}


@dataclass(frozen=True)
class Source:
    """A column is a name, or a number from 1."""

    file: str
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    where: tuple[tuple[str, tuple[str, ...]], ...] = ()
    keys: tuple[str, ...] = ()
    value: str | None = None
    column: str | None = None
    time: str | None = None
    dates: str | None = None
    repeats: str | None = None
    others: str | None = None
    labels: str | None = None


def is_table(value: Any) -> bool:
    return isinstance(value, Mapping) and "file" in value


def check_table(table: Mapping[str, Any], allowed: tuple[str, ...]) -> None:
    """Raises `Mistake`."""
    for key, value in table.items():
        if key not in allowed:
            fix = suggestion(key, allowed, "inside { }, put quotes round a name that has a comma")
            raise Mistake(f"the unknown key {quote(key)} in a table", f"one of {listing(allowed)}", fix)
        if key in _CHOICES and value not in _CHOICES[key]:
            raise Mistake(f"{describe(value)} as {quote(key)}", " or ".join(map(quote, _CHOICES[key])))
    if "file" not in table:
        raise Mistake("a table with no `file`", "one", "write it as in `{file: people.csv, column: region}`")
    try:
        b"".decode(codecs.lookup(source_of(table).encoding or "utf-8").name)
    except (LookupError, ValueError):
        raise Mistake(
            f"the encoding {quote(table['encoding'])}", "one such as `cp1251` or `shift_jis`"
        ) from None


def source_of(table: Mapping[str, Any]) -> Source:
    """Raises `Mistake`."""
    fields: dict[str, Any] = {
        key: _word(key, value) for key, value in table.items() if key not in ("keys", "where")
    }
    where = table.get("where", {})
    if not isinstance(where, Mapping):
        raise Mistake(
            f"{describe(where)} as `where`", "a mapping", "write it as in `where: {setting: urban}`"
        )
    conditions = tuple((name, _words("where", values)) for name, values in where.items())
    return Source(**fields, keys=_words("keys", table.get("keys", [])), where=conditions)


def _words(key: str, values: Any) -> tuple[str, ...]:
    return tuple(_word(key, value) for value in (values if isinstance(values, list) else [values]))


def _word(key: str, value: Any) -> str:
    if value is None or value == "" or isinstance(value, list | Mapping):
        raise Mistake(f"{describe(value)} as {quote(key)}", "a name or a number")
    return str(value) if key in ("file", "sheet") else " ".join(str(value).split())
