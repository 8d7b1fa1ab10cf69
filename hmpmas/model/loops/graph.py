"""A graph of operations on whole vectors. Besides those on each entry there are only two, each the other's adjoint:

take(x, index)[k] = x[index[k]]          total(x, index)[j] = the sum of x[k] over index[k] = j
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from hmpmas.problem.expression import Positions


@dataclass(frozen=True, eq=False)
class Index:
    """Equal ones are one object."""

    positions: Positions

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def stride(self) -> int | None:
        """The step between its positions, if they are evenly spaced."""
        steps = np.diff(self.positions)
        return 1 if not len(steps) else int(steps[0]) if (steps == steps[0]).all() else None

    def is_whole(self, size: int) -> bool:
        return len(self) == size and self.stride == 1 and (not size or self.positions[0] == 0)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A vector. In an operation on each entry, an operand of size 1 stands for all entries."""

    graph: Graph
    operator: str
    operands: tuple[Node, ...]
    size: int
    # The value of a "number", the array of "values", the index of "take", or for "total" one for each operand.
    data: Any = None

    def is_number(self, value: float) -> bool:
        return self.operator == "number" and self.data == value

    def __add__(self, other: Node | float) -> Node:
        return self.graph.apply("+", self, other)

    def __sub__(self, other: Node | float) -> Node:
        return self + -other

    def __mul__(self, other: Node | float) -> Node:
        return self.graph.apply("*", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        return self.graph.apply("/", self, other)

    def __pow__(self, other: Node | float) -> Node:
        return self.graph.apply("^", self, other)

    def __neg__(self) -> Node:
        return self.graph.apply("neg", self)

    __radd__, __rmul__ = __add__, __mul__


class Graph:
    """Makes each distinct node once."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self._indices: dict[bytes, Index] = {}

    def _node(self, operator: str, operands: tuple[Node, ...], size: int, data: Any = None) -> Node:
        key = operator, operands, size, data.tobytes() if isinstance(data, np.ndarray) else data
        if key not in self._nodes:
            self._nodes[key] = Node(self, operator, operands, size, data)
        return self._nodes[key]

    def index(self, positions: Any) -> Index:
        if isinstance(positions, Index):
            return positions
        key = np.asarray(positions, dtype=np.int64).tobytes()
        if key not in self._indices:
            self._indices[key] = Index(np.frombuffer(key, dtype=np.int64))
        return self._indices[key]

    def symbol(self, size: int) -> Node:
        return Node(self, "symbol", (), size)

    def constant(self, value: Any) -> Node:
        values = np.array(value, dtype=float).ravel()
        if len(values) == 1:
            return self._node("number", (), 1, float(values[0]))
        return self._node("values", (), len(values), values)

    def apply(self, operator: str, *written: Node | float) -> Node:
        operands = tuple(each if isinstance(each, Node) else self.constant(each) for each in written)
        first, last = operands[0], operands[-1]
        if any(operand.size == 0 for operand in operands):
            return self.total([], 0)
        if operator == "neg" and first.operator in ("neg", "number"):
            return first.operands[0] if first.operands else self.constant(-first.data)
        if operator in ("*", "/", "^") and last.is_number(1):
            return first
        if operator == "*" and first.is_number(1):
            return last
        if operator == "*" and (first.is_number(-1) or last.is_number(-1)):
            return -last if first.is_number(-1) else -first
        if operator == "+" and (first.is_number(0) or last.is_number(0)):
            return last if first.is_number(0) else first
        if operator == "+" and first.operator == last.operator == "number":
            return self.constant(first.data + last.data)
        if operator == "^" and last.is_number(2):
            return first * first
        return self._node(operator, operands, max(operand.size for operand in operands))

    def lookup(self, time: Node, times: Any, rows: Any) -> Node:
        """A "piece" is how many of the times have been reached, and a "row" is that row of a table."""
        return self._node("row", (self._node("piece", (time,), 1, times),), rows.shape[1], rows)

    def take(self, source: Node, positions: Any) -> Node:
        index = self.index(positions)
        if index.is_whole(source.size):
            return source
        if not len(index):
            return self.total([], 0)
        if source.operator == "take":
            return self.take(source.operands[0], source.data.positions[index.positions])
        if source.operator == "values":
            return self.constant(source.data[index.positions])
        return self._node("take", (source,), len(index), index)

    def total(self, pieces: Iterable[tuple[Node, Any]], size: int) -> Node:
        """Each piece is a vector, or one value for all, and the places that its entries are added to."""
        joined: dict[Index, Node] = {}
        for node, positions in pieces:
            if len(index := self.index(positions)):
                joined[index] = joined[index] + node if index in joined else node
        if len(joined) == 1:
            ((index, node),) = joined.items()
            if index.is_whole(size) and node.size == size:
                return node
        return self._node("total", tuple(joined.values()), size, tuple(joined))

    def stack(self, parts: Iterable[Node]) -> Node:
        """Neighbours that are taken from one vector are taken at once."""
        pieces, size = [], 0
        for source, run in groupby((part for part in parts if part.size), key=_source):
            node = self.take(source, np.concatenate([_positions(part) for part in run]))
            pieces.append((node, np.arange(size, size + node.size)))
            size += node.size
        return self.total(pieces, size)


def _source(node: Node) -> Node:
    return node.operands[0] if node.operator == "take" else node


def _positions(node: Node) -> Positions:
    return node.data.positions if node.operator == "take" else np.arange(node.size)


def in_order(roots: Sequence[Node], enters: Callable[[Node], bool] = lambda _: True) -> Iterator[Node]:
    """Each node once, after its operands. Those of a node are passed over unless it `enters`."""
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, is_expanded = stack.pop()
        if is_expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((operand, False) for operand in reversed(node.operands) if enters(node))


def offsets(symbols: Node) -> dict[Node, int]:
    """Where each symbol begins in a stack of them."""
    if symbols.operator == "symbol":
        return {symbols: 0}
    return {node: int(index.positions[0]) for node, index in zip(symbols.operands, symbols.data, strict=True)}
