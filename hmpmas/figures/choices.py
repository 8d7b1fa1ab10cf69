"""Checks on what a user asks of a figure."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Sequence
from os import PathLike
from pathlib import Path

from hmpmas.errors import InputError

_FORMATS = ("png", "pdf", "svg")
_MOST_LISTED = 24


def figure_format(path: str | PathLike[str]) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise InputError(f"{path}: expected the figure's name to end in .png, .pdf or .svg")
    return suffix


def checked(what: str, asked: Sequence[str], known: Collection[str]) -> list[str]:
    """`asked` without repeats. Raises for the first that is not `known`."""
    for name in asked:
        if name not in known:
            nearest = difflib.get_close_matches(name, list(known), n=1)
            listed = ", ".join(list(known)[:_MOST_LISTED]) + (", ..." if len(known) > _MOST_LISTED else "")
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise InputError(f"found the {what} {name!r}, expected one of: {listed}.{hint}")
    return list(dict.fromkeys(asked))
