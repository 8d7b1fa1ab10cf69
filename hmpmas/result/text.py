"""Users' text and our numbers, made fit for a terminal or for JSON."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from hmpmas.problem.mistakes import plain

__all__ = ["TIE", "WIDTH", "counted", "number", "plain", "strict", "wrapped"]

# Columns of running text.
WIDTH = 100
# Stands for a space at which `wrapped` must not break a line. No `plain` text holds one.
TIE = "\0"


def strict(data: Any) -> Any:
    """`data` in the types of JSON, which has no NaN or infinity: those become None."""
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {key: strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [strict(value) for value in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None
    return data


def number(value: float, digits: int = 4) -> str:
    """To `digits` significant digits, but head counts in full and not as 1.9e+04."""
    if 10**digits - 0.5 <= abs(value) < 1e10:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def counted(amount: int, noun: str) -> str:
    return f"{amount} {noun}" + "s" * (amount != 1)


def wrapped(text: str, indent: str = "", hanging: str = "") -> str:
    """In lines that break only at spaces."""
    lines = textwrap.wrap(
        text,
        WIDTH,
        initial_indent=indent,
        subsequent_indent=hanging,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines).replace(TIE, " ")
