"""From d cost / d (a constant expression) to d cost / d (the value of each override key)."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable

import casadi as ca
import numpy as np

from hmpmas.model.symbolic import apply_operation
from hmpmas.problem.definition import Problem
from hmpmas.problem.expression import Expression, Number, Operation, Parameter, children, walk


def by_override_key(problem: Problem, slopes: Iterable[tuple[Expression, float]]) -> dict[str, float]:
    """Push each slope down through the parameters that its expression is made of.

    A parameter defined by others has a slope of its own, for an override would cut it loose from them.
    """
    adjoint: defaultdict[Expression, float] = defaultdict(float)
    for expression, slope in slopes:
        adjoint[expression] += slope
    nodes = list(walk(list(adjoint), into_parameters=True))
    values: dict[Expression, float] = {}
    partials: dict[Expression, list[float]] = {}
    for node in nodes:
        if isinstance(node, Operation):
            function = _value_and_partials(node.operator, len(node.operands))
            value, gradient = function([values[operand] for operand in node.operands])
            values[node], partials[node] = float(value), np.ravel(gradient.full()).tolist()
        elif isinstance(node, Number | Parameter):
            values[node] = node.value
        else:
            values[node] = values[children(node)[0]]

    keys = [*problem.parameters, *(parameter.key for parameter in problem.initial.values())]
    totals = dict.fromkeys(keys, 0.0)
    for node in reversed(nodes):
        slope = adjoint[node]
        if isinstance(node, Parameter):
            totals[node.key] = totals.get(node.key, 0.0) + slope
        if slope:
            for index, child in enumerate(children(node, into_parameters=True)):
                adjoint[child] += slope * (partials[node][index] if node in partials else 1.0)
    return totals


@functools.lru_cache(maxsize=64)
def _value_and_partials(operator: str, count: int) -> ca.Function:
    operands = ca.SX.sym("operands", count)
    value = apply_operation(Operation(operator, ()), ca.vertsplit(operands))
    return ca.Function("operation", [operands], [value, ca.gradient(value, operands)])
