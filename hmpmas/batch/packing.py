"""A result as bytes, for the way from a worker to the journal and the sweep file.

Not pickle: a journal may come from someone else's disk, and reading one must run no code.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from hmpmas.problem.definition import Problem
from hmpmas.result import types
from hmpmas.result.outputs import KINDS

_RECORDS = {
    record.__name__: record
    for record in (
        types.Result,
        types.PhaseResult,
        types.Switch,
        types.ConstraintResult,
        types.LocalOptimum,
        types.Iteration,
        types.Evidence,
    )
}
_FLOAT = np.dtype("<f8")


def pack(result: types.Result, problem_text: str) -> bytes:
    """A line of JSON, then the arrays' numbers. Of the problem, only its text and its groups' labels are kept."""
    numbers = bytearray()

    def packed(value: Any) -> Any:
        match value:
            case np.ndarray():
                offset = len(numbers)
                numbers.extend(value.astype(_FLOAT, copy=False).tobytes())
                return ["array", [value.size, offset]]
            case np.generic():
                return value.item()
            case types.Ending():
                return ["ending", value.value]
            case Problem():
                return ["problem", None]
            case Mapping():
                return ["mapping", {key: packed(item) for key, item in value.items()}]
            case tuple() | list():
                return ["tuple", [packed(item) for item in value]]
            case str() | int() | float() | None:
                return value
        return [
            type(value).__name__,
            {f.name: packed(getattr(value, f.name)) for f in fields(value) if f.name not in KINDS},
        ]

    return (
        json.dumps(
            [packed(result), problem_text, dict(result.problem.groups)], separators=(",", ":")
        ).encode()
        + b"\n"
        + numbers
    )


def unpack(content: bytes, problem: Problem) -> tuple[types.Result, str]:
    """The result, with `problem` standing in for its own, and the text of its own."""
    line, _, numbers = content.partition(b"\n")

    def unpacked(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        match value:
            case ["array", [size, offset]]:
                return np.frombuffer(numbers, _FLOAT, size, offset)
            case ["ending", name]:
                return types.Ending(name)
            case ["problem", _]:
                return problem
            case ["tuple", items]:
                return tuple(map(unpacked, items))
        tag, members = value
        members = {key: unpacked(item) for key, item in members.items()}
        return members if tag == "mapping" else _RECORDS[tag](**members)

    result, problem_text, *groups = json.loads(line)
    # A point may have other members than the sweep's problem. The first release had no groups.
    if groups and (labels := {name: tuple(own) for name, own in groups[0].items()}) != problem.groups:
        problem = replace(problem, indexing=replace(problem.indexing, labels=labels))
    return unpacked(result), problem_text
