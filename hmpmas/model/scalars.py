"""The `Algebra` of CasADi's scalar graphs. Its code has no loops, and is the fastest for a model with no groups."""

from __future__ import annotations

import operator as python
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from hmpmas.problem.expression import Positions

if TYPE_CHECKING:
    from hmpmas.model.instructions import Body

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(ca, name)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh")
    },
    **{"neg": python.neg, "+": python.add, "*": python.mul, "/": python.truediv, "^": python.pow},
    **{"abs": ca.fabs, "min": ca.fmin, "max": ca.fmax},
    "choice": lambda test, at_least_zero, otherwise: ca.if_else(test >= 0, at_least_zero, otherwise),
    "is_zero": lambda value: value == 0,
}


class Scalars:
    def symbol(self, size: int) -> ca.SX:
        # Symbols get our name, never the user's, so that no user text can reach compiled code.
        return ca.SX.sym("x", size)

    def constant(self, values: Any) -> ca.SX:
        return ca.SX(ca.DM(np.reshape(values, (-1, 1)))) if np.ndim(values) else ca.SX(values)

    def size(self, column: ca.SX) -> int:
        return column.numel()

    def stack(self, parts: Iterable[ca.SX]) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *parts)

    def take(self, column: ca.SX, positions: Positions | Sequence[int]) -> ca.SX:
        return column[np.asarray(positions).tolist(), 0] if len(positions) else ca.SX(0, 1)

    def total(self, column: ca.SX, positions: Positions, size: int) -> ca.SX:
        adding = ca.Sparsity(size, len(positions), list(range(len(positions) + 1)), positions.tolist())
        return ca.densify(ca.mtimes(ca.DM(adding, 1.0), column))

    def lookup(self, time: ca.SX, times: Any, rows: Any) -> ca.SX:
        reached = self.stack([ca.SX(1), time >= self.constant(times), ca.SX(0)])
        return ca.densify(ca.mtimes(ca.sparsify(ca.DM(rows.T)), reached[:-1] - reached[1:]))

    def apply(self, operator: str, *operands: Any) -> ca.SX:
        return _FUNCTIONS[operator](*operands)

    def gradient(self, outputs: ca.SX, weights: ca.SX, symbols: ca.SX) -> ca.SX:
        return ca.gradient(ca.dot(weights, outputs), symbols)

    def along(self, output: ca.SX, symbols: ca.SX, direction: ca.SX) -> ca.SX:
        return ca.jtimes(output, symbols, direction)

    def jacobian(self, outputs: ca.SX, symbols: ca.SX) -> tuple[list[int], list[int], ca.SX]:
        return self._by_columns(ca.jacobian(outputs, symbols).T)

    def hessian(self, outputs: ca.SX, weights: ca.SX, symbols: ca.SX) -> tuple[list[int], list[int], ca.SX]:
        return self._by_columns(ca.hessian(ca.dot(weights, outputs), symbols)[0])

    def _by_columns(self, matrix: ca.SX) -> tuple[list[int], list[int], ca.SX]:
        starts, rows = matrix.sparsity().get_ccs()
        return starts, rows, self.stack(matrix.nonzeros())

    def curvature(self, outputs: ca.SX, weights: ca.SX, symbols: ca.SX) -> tuple[ca.SX, list[bool]]:
        diagonal = (
            ca.diag(ca.hessian(ca.dot(weights, outputs), symbols)[0]) if symbols.numel() else ca.SX(0, 1)
        )
        return diagonal, [row.is_zero() for row in ca.vertsplit(diagonal)]

    def dependent(self, outputs: ca.SX, symbols: ca.SX) -> list[bool]:
        return [self.depends(row, symbols) for row in ca.vertsplit(outputs)]

    def depends(self, outputs: ca.SX, symbols: ca.SX) -> bool:
        return bool(ca.depends_on(outputs, symbols))

    def reached(self, outputs: ca.SX, symbols: ca.SX) -> list[bool]:
        return [self.depends(outputs, symbol) for symbol in ca.vertsplit(symbols)]

    def is_quadratic(self, outputs: ca.SX, symbols: ca.SX) -> bool:
        return all(ca.is_quadratic(row, symbols) for row in ca.vertsplit(outputs))

    def operations(self, outputs: ca.SX) -> int:
        return ca.n_nodes(outputs)

    def body(self, inputs: Sequence[ca.SX], answer: ca.SX) -> Body:
        from hmpmas.model.lowering import body_of

        return body_of(ca.Function("kernel", list(inputs), [ca.cse(ca.densify(answer))]))
