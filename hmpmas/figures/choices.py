"""Checks on what a user asks of a figure."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from os import PathLike
from pathlib import Path

from hmpmas.errors import InputError
from hmpmas.problem.definition import control_names, state_names
from hmpmas.problem.indexing.members import base_name
from hmpmas.problem.mistakes import listing, quote, suggestion
from hmpmas.result.types import Result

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


def checked_series(asked: Sequence[str], results: Iterable[Result]) -> list[str]:
    """Each must be a state, a control, a definition or a flow of one of the results."""
    members = []
    for run in results if asked else ():
        members += [*state_names(run.problem), *control_names(run.problem)]
        members += [name for phase in run.phases.values() for name in (*phase.definitions, *phase.flows)]
    asked = [re.sub(r" *-> *", "->", re.sub(r", +(?=[^\"]*$)", ",", name)) for name in asked]
    return checked("series", asked, dict.fromkeys([*map(base_name, members), *members]))
