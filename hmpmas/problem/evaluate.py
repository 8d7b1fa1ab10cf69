"""Expressions as numbers. Arrays broadcast, and what is undefined is NaN or infinite, with no warning."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmpmas.problem.expression import (
    Control,
    Definition,
    Expression,
    Number,
    Operation,
    Parameter,
    State,
    Time,
    walk,
)

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "neg": operator.neg,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "min": np.minimum,
    "max": np.maximum,
}


def _apply(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    return function(operands[0]) if len(operands) == 1 else functools.reduce(function, operands)


def calculate(name: str, operands: Sequence[float]) -> float:
    """One operation on plain numbers."""
    with np.errstate(all="ignore"):
        return float(_apply(_FUNCTIONS[name], [np.float64(operand) for operand in operands]))


class Evaluator:
    """Evaluates the same expressions at many points: `Evaluator(expressions)(t, states, controls)`.

    States and controls are given by name, as numbers or arrays. An expression that depends on no array comes
    back as a scalar.
    """

    def __init__(self, expressions: Iterable[Expression]) -> None:
        roots = list(expressions)
        slots: dict[Expression, int] = {}
        self._constants: list[Any] = []
        self._variables: list[tuple[int, Time | State | Control]] = []
        self._steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        for node in walk(roots):
            if isinstance(node, Definition):
                slots[node] = slots[node.body]
                continue
            slot = slots[node] = len(self._constants)
            self._constants.append(np.float64(node.value) if isinstance(node, Number | Parameter) else None)
            if isinstance(node, Operation):
                self._steps.append((slot, _FUNCTIONS[node.operator], [slots[x] for x in node.operands]))
            elif isinstance(node, Time | State | Control):
                self._variables.append((slot, node))
        self._results = [slots[root] for root in roots]

    def __call__(
        self, t: Any = 0.0, states: Mapping[str, Any] | None = None, controls: Mapping[str, Any] | None = None
    ) -> list[Any]:
        values = self._constants.copy()
        for slot, node in self._variables:
            if isinstance(node, Time):
                value = t
            else:
                value = ((states if isinstance(node, State) else controls) or {})[node.name]
            # Python's own numbers raise on 1/0, and turn complex on a negative base.
            values[slot] = np.float64(value) if isinstance(value, int | float) else value
        with np.errstate(all="ignore"):
            for slot, function, operands in self._steps:
                values[slot] = _apply(function, [values[operand] for operand in operands])
        return [values[slot] for slot in self._results]


def evaluate(
    expressions: Iterable[Expression],
    t: Any = 0.0,
    states: Mapping[str, Any] | None = None,
    controls: Mapping[str, Any] | None = None,
) -> list[Any]:
    """The value of each expression at one point, or along arrays of points."""
    return Evaluator(expressions)(t, states, controls)


def along(
    expressions: Iterable[Expression], t: NDArray[Any], states: Mapping[str, Any], controls: Mapping[str, Any]
) -> NDArray[np.float64]:
    """A row for each expression and a column for each time."""
    rows = [np.broadcast_to(row, t.shape) for row in evaluate(expressions, t, states, controls)]
    return np.reshape(rows, (len(rows), len(t)))
