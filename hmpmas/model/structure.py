"""What tells whether two problems differ only in their values."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmpmas.model.symbolic import all_expressions
from hmpmas.problem.definition import Autonomous, Problem, has_vectors
from hmpmas.problem.expression import (
    Control,
    Definition,
    Element,
    Expression,
    IndexedParameter,
    Lookup,
    Number,
    OfVectors,
    Operation,
    State,
    Values,
    walk,
)


def structure_of(problem: Problem) -> Hashable:
    """All that its graphs and kernels depend on."""
    roots = all_expressions(problem)
    number: dict[Expression, int] = {}
    parts: list[Hashable] = []
    for node in walk(roots):
        number[node] = len(number)
        if type(node) is Operation:
            parts.append((node.operator, *[number[operand] for operand in node.operands]))
        elif type(node) is Number:
            parts.append(float(node.value))
        elif type(node) is Definition:
            parts.append((number[node.body],))
        elif isinstance(node, Lookup):
            parts.append((_digest(node.times), _digest(node.rows)))
        elif isinstance(node, OfVectors):
            layout = (
                node.position
                if isinstance(node, Element)
                else _digest(getattr(node, "positions", np.zeros(0)))
            )
            operands = [number[operand] for operand in node.operands]
            parts.append((type(node).__name__, layout, getattr(node, "size", 0), *operands))
        elif isinstance(node, Values | IndexedParameter):
            parts.append(_digest(node.value) if isinstance(node, Values) else f"{len(node.value)} parameters")
        else:
            parts.append((type(node).__name__, node.name if isinstance(node, State | Control) else ""))
    parts.append(tuple(number[root] for root in roots))
    parts += [
        (
            phase.states,
            tuple(phase.controls),
            isinstance(phase.until, Autonomous),
            len(phase.path_constraints),
        )
        for phase in problem.phases
    ]
    parts += [(limit.kind, limit.relation) for limit in problem.run_constraints.values()]
    return repr(parts), has_vectors(problem)


def _digest(array: NDArray[Any]) -> bytes:
    return hashlib.sha256(array.tobytes()).digest()
