"""The labels of the constraints that stand for peaks, durations and exits. Results store them."""

from __future__ import annotations

import re

SHORTEST, LONGEST, ROOM = "shortest duration", "longest duration", "room for later durations"
_PEAK, _RIVAL = "peak ", "exit to "
_RESERVED = re.compile("|".join([SHORTEST, LONGEST, ROOM, rf"{_PEAK}\d+(\[.*)?", f"{_RIVAL}.*"]))


def peak_label(number: int, member: int | None) -> str:
    """Both count from 1."""
    return f"{_PEAK}{number}" + ("" if member is None else f"[{member}]")


def rival_label(target: str | None) -> str:
    return _RIVAL + ("the end" if target is None else target)


def is_reserved(label: str) -> bool:
    return bool(_RESERVED.fullmatch(label))
