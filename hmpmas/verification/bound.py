"""A cost that can never be negative bounds what any other run could save."""

from __future__ import annotations

import math

import numpy as np

from hmpmas.problem.definition import Problem
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import (
    Control,
    Definition,
    Expression,
    Lookup,
    OfVectors,
    Operation,
    State,
    Time,
    fold,
    walk,
)
from hmpmas.result.types import Result


def most_to_save(result: Result) -> float:
    """Infinite unless the form of every payment shows that it is at least zero."""
    return abs(result.cost) if _never_negative(result.problem) else math.inf


def _never_negative(problem: Problem) -> bool:
    payments = [cost for p in problem.phases for cost in (p.cost, p.entry_cost, p.terminal_cost)]
    nodes = list(walk(payments))
    varies = fold(nodes, lambda node, parts: isinstance(node, Time | State | Control) or any(parts))
    fixed = [node for node, varying in zip(nodes, varies, strict=True) if not varying]
    constants = dict(zip(fixed, evaluate(fixed), strict=True))

    def visit(node: Expression, parts: list[bool]) -> bool:
        if node in constants:
            return bool(np.all(constants[node] >= 0))
        if isinstance(node, Lookup):
            return bool((node.rows >= 0).all())
        if not isinstance(node, Operation):
            return isinstance(node, Definition | OfVectors) and all(parts)
        match node.operator:
            case "abs" | "exp" | "sqrt":
                return True
            case "choice":
                return all(parts[1:])
            case "max":
                return any(parts)
            case "^":
                return parts[0] or bool(np.all(constants.get(node.operands[1], 1) % 2 == 0))
        return node.operator in ("+", "*", "/", "min") and all(parts)

    return all(fold(payments, visit))
