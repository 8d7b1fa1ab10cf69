"""From d cost / d (a constant expression) to d cost / d (the value of each override key)."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np

from hmpmas.model.symbolic import apply_operation
from hmpmas.problem.definition import Problem
from hmpmas.problem.expression import Expression, Number, Operation, Parameter, children, walk


class ChainRule:
    """Pushes slopes down from `constants` through the parameters that they are made of.

    A parameter defined by others has a slope of its own, for an override would cut it loose from them.
    """

    def __init__(self, problem: Problem, constants: Iterable[Expression]) -> None:
        nodes = list(walk(constants, into_parameters=True))
        self._places = {node: place for place, node in enumerate(nodes)}
        # (expression, part, derivative), with every expression before its parts.
        self._links: list[tuple[int, int, float]] = []
        values: dict[Expression, float] = {}
        for place, node in enumerate(nodes):
            parts = children(node, into_parameters=True)
            partials = [1.0] * len(parts)
            if isinstance(node, Operation):
                value, gradient = _value_and_partials(node.operator, len(parts))(
                    [values[each] for each in parts]
                )
                values[node], partials = float(value), np.ravel(gradient.full()).tolist()
            else:
                values[node] = node.value if isinstance(node, Number | Parameter) else values[parts[0]]
            pairs = zip(parts, partials, strict=True)
            self._links += [
                (place, self._places[part], slope) for part, slope in pairs if type(part) is not Number
            ]
        self._links.reverse()
        self._keyed = [
            (node.key, place) for node, place in self._places.items() if isinstance(node, Parameter)
        ]
        keys = [*problem.parameters, *(parameter.key for parameter in problem.initial.values())]
        self._zeros = dict.fromkeys([*keys, *(key for key, _ in reversed(self._keyed))], 0.0)

    def by_override_key(self, slopes: Iterable[tuple[Expression, float]]) -> dict[str, float]:
        adjoint, places, totals = [0.0] * len(self._places), self._places, self._zeros.copy()
        for expression, slope in slopes:
            adjoint[places[expression]] += slope
        for whole, part, partial in self._links:
            if adjoint[whole]:
                adjoint[part] += adjoint[whole] * partial
        for key, place in self._keyed:
            totals[key] += adjoint[place]
        return totals


def by_override_key(problem: Problem, slopes: Sequence[tuple[Expression, float]]) -> dict[str, float]:
    return ChainRule(problem, (expression for expression, _ in slopes)).by_override_key(slopes)


@functools.lru_cache(maxsize=64)
def _value_and_partials(operator: str, count: int) -> ca.Function:
    operands = ca.SX.sym("operands", count)
    value = apply_operation(Operation(operator, ()), ca.vertsplit(operands))
    return ca.Function("operation", [operands], [value, ca.gradient(value, operands)])
