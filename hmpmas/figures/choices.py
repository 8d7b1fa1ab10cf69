"""Checks on what a user asks of a figure."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from os import PathLike
from pathlib import Path

from hmpmas.errors import InputError
from hmpmas.problem.mistakes import listing, quote, suggestion

_FORMATS = ("png", "pdf", "svg")


def figure_format(path: str | PathLike[str]) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise InputError(f"{path}: expected the figure's name to end in .png, .pdf or .svg")
    return suffix


def checked(what: str, asked: Sequence[str], known: Collection[str]) -> list[str]:
    """`asked` without repeats. Raises for the first that is not `known`."""
    for name in asked:
        if name not in known:
            message = f"found the {what} {quote(name)}, expected {listing(known)}"
            raise InputError("; ".join(filter(None, [message, suggestion(name, known)])))
    return list(dict.fromkeys(asked))
