"""The labels of the constraints that stand for peaks, durations and exits. Results store them."""

from __future__ import annotations

import re

from hmpmas.problem.definition import Exit, Problem

SHORTEST, LONGEST, ROOM = "shortest duration", "longest duration", "room for later durations"
_PEAK, _RIVAL = "peak ", "exit to "
_RESERVED = re.compile("|".join([SHORTEST, LONGEST, ROOM, rf"{_PEAK}\d+(\[.*)?", f"{_RIVAL}.*"]))


def peak_label(number: int, member: int | None) -> str:
    """Both count from 1."""
    return f"{_PEAK}{number}" + ("" if member is None else f"[{member}]")


def rival_label(problem: Problem, way: Exit) -> str:
    return _RIVAL + ("the end" if way.target is None else problem.phases[way.target].name)


def is_reserved(label: str) -> bool:
    return bool(_RESERVED.fullmatch(label))
