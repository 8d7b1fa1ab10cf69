"""The `Algebra` of whole vectors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hmpmas.model.instructions import Body
from hmpmas.model.loops import derivatives
from hmpmas.model.loops.graph import Graph, Node, in_order
from hmpmas.model.loops.lowering import body_of
from hmpmas.problem.expression import Positions


class Loops:
    def __init__(self) -> None:
        self._graph = Graph()

    def symbol(self, size: int) -> Node:
        return self._graph.symbol(size)

    def constant(self, values: Any) -> Node:
        return self._graph.constant(values)

    def size(self, column: Node) -> int:
        return column.size

    def stack(self, parts: Iterable[Node]) -> Node:
        return self._graph.stack(parts)

    def take(self, column: Node, positions: Positions | Sequence[int]) -> Node:
        return self._graph.take(column, positions)

    def total(self, column: Node, positions: Positions, size: int) -> Node:
        return self._graph.total([(column, positions)], size)

    def lookup(self, time: Node, times: Any, rows: Any) -> Node:
        return self._graph.lookup(time, times, rows)

    def apply(self, operator: str, *operands: Node | float) -> Node:
        return self._graph.apply(operator, *operands)

    def gradient(self, outputs: Node, weights: Node, symbols: Node) -> Node:
        return derivatives.gradient(outputs, weights, symbols)

    def along(self, output: Node, symbols: Node, direction: Node) -> Node:
        # Only where it is reached, or a rate that is not finite would spoil it.
        reached = np.flatnonzero(self.reached(output, symbols))
        slopes = self.take(self.gradient(output, self.constant(1.0), symbols), reached)
        return self.total(slopes * self.take(direction, reached), np.zeros_like(reached), 1)

    def jacobian(self, outputs: Node, symbols: Node) -> tuple[list[int], list[int], Node]:
        return derivatives.by_rows(derivatives.jacobian_terms(outputs, symbols), outputs, symbols.size)

    def hessian(self, outputs: Node, weights: Node, symbols: Node) -> tuple[list[int], list[int], Node]:
        return self.jacobian(self.gradient(outputs, weights, symbols), symbols)

    def curvature(self, outputs: Node, weights: Node, symbols: Node) -> tuple[Node, list[bool]]:
        slopes = self.gradient(outputs, weights, symbols)
        return derivatives.diagonal(derivatives.jacobian_terms(slopes, symbols), slopes)

    def dependent(self, outputs: Node, symbols: Node) -> list[bool]:
        return (derivatives.degrees(outputs, symbols) > 0).tolist()

    def depends(self, outputs: Node, symbols: Node) -> bool:
        return any(self.dependent(outputs, symbols))

    def reached(self, outputs: Node, symbols: Node) -> list[bool]:
        return derivatives.reached(outputs, symbols)

    def is_quadratic(self, outputs: Node, symbols: Node) -> bool:
        return bool((derivatives.degrees(outputs, symbols) <= 2).all())

    def operations(self, outputs: Node) -> int:
        nodes = (node for node in in_order([outputs]) if node.operands)
        return sum(sum(map(len, node.data)) if node.operator == "total" else node.size for node in nodes)

    def body(self, inputs: Sequence[Node], answer: Node) -> Body:
        return body_of(inputs, answer)
