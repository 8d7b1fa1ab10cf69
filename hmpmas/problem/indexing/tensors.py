"""Expressions with free indices, and their arithmetic. What is 0 by structure stays out of every loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hmpmas.problem import limits
from hmpmas.problem.expression import (
    Element,
    Expression,
    Operation,
    Positions,
    Stack,
    Take,
    Total,
    children,
)
from hmpmas.problem.indexing.groups import Pattern
from hmpmas.problem.mistakes import Mistake, listing

# Up to this many entries, leaving out the zeros saves nothing.
SMALL = 400
_KEEP_ZERO = ("neg", "sqrt", "abs", "sin", "tan", "atan", "sinh", "tanh")

Indices = tuple[str, ...]
# For each index, its position in each of some entries.
Coordinates = dict[str, Positions]


class Tensor(NamedTuple):
    """`node` is a scalar if there are no indices. Else it has the entries at `places`, in order, or all of them."""

    node: Expression
    indices: Indices = ()
    places: Positions | None = None


class Factor(NamedTuple):
    tensor: Tensor
    divides: bool = False


class Tensors:
    def __init__(self, size_of: Callable[[str], int]) -> None:
        self._size_of = size_of
        # Of the vectors. Any other node is a scalar.
        self.lengths: dict[Expression, int] = {}
        # Those that `take` must not copy, since they are known by their identity.
        self.kept_whole: set[Expression] = set()

    def sizes(self, indices: Sequence[str]) -> tuple[int, ...]:
        return tuple(map(self._size_of, indices))

    def count(self, indices: Sequence[str]) -> int:
        return math.prod(self.sizes(indices))

    def vector(self, node: Expression, length: int) -> Expression:
        self.lengths[node] = length
        return node

    def flat(self, indices: Indices, at: Mapping[str, Positions], count: int) -> Positions:
        places = np.zeros(count, dtype=np.int64)
        for index in indices:
            places = places * self._size_of(index) + at[index]
        return places

    def entries(self, tensor: Tensor, indices: Indices) -> tuple[Coordinates, int]:
        """Those of `tensor` that may not be 0, once for each position of any further `indices`."""
        own = () if tensor.places is None else tensor.indices
        places = np.zeros(1, dtype=np.int64) if tensor.places is None else tensor.places
        more = tuple(index for index in indices if index not in own)
        if (count := len(places) * self.count(more)) > limits.TERMS:
            fix = "sum over one index first, under `definitions`, or use a table with fewer entries"
            expected = f"at most the limit of {limits.TERMS:,}"
            raise Mistake(f"{count:,} terms over {listing(indices)}", expected, fix)
        spread = (places[:, None] * self.count(more) + np.arange(self.count(more))).ravel()
        positions = np.unravel_index(spread, self.sizes((*own, *more))) if indices else ()
        return dict(zip((*own, *more), positions, strict=True)), count

    def take(self, node: Expression, positions: Positions) -> Expression:
        """Entries that are left out are never computed, for they may be many, or not finite."""
        if node not in self.lengths:
            return self.vector(
                Take((Stack((node,)),), np.zeros(len(positions), dtype=np.int64)), len(positions)
            )
        thins, done, stack = len(positions) < self.lengths[node], dict[Expression, Expression](), [node]
        while stack:
            current = stack[-1]
            enters = thins and type(current) is Operation and current not in self.kept_whole
            if waiting := [x for x in children(current) if enters and x in self.lengths and x not in done]:
                stack += waiting
                continue
            stack.pop()
            if isinstance(current, Operation) and enters:
                found: Expression = Operation(
                    current.operator, tuple(done.get(x, x) for x in current.operands)
                )
            elif isinstance(current, Take):
                found = Take(current.operands, current.positions[positions])
            else:
                is_whole = np.array_equal(positions, np.arange(self.lengths[current]))
                found = current if is_whole else Take((current,), positions)
            done[current] = self.vector(found, len(positions))
        return done[node]

    def total(self, node: Expression, targets: Positions, size: int) -> Expression:
        is_whole = np.array_equal(targets, np.arange(size))
        return node if is_whole else self.vector(Total((node,), targets, size), size)

    def _rows(self, tensor: Tensor, at: Coordinates, count: int) -> Positions:
        """Where the node has each of these entries, or -1."""
        wanted = self.flat(tensor.indices, at, count)
        if tensor.places is None:
            return wanted
        rows = np.searchsorted(tensor.places, wanted)
        return np.where(np.append(tensor.places, -1)[rows] == wanted, rows, -1)

    def at(self, tensor: Tensor, at: Coordinates, count: int) -> Expression:
        """Its values in some entries. A scalar stays one."""
        if not tensor.indices:
            return tensor.node
        rows = self._rows(tensor, at, count)
        present = np.flatnonzero(rows >= 0)
        return self.total(self.take(tensor.node, rows[present]), present, count)

    def vector_at(self, tensor: Tensor, at: Coordinates, count: int) -> Expression:
        node = self.at(tensor, at, count)
        return node if tensor.indices else self.take(node, np.arange(count))

    def _in_order(
        self, indices: Indices, at: Coordinates, kept: Positions
    ) -> tuple[Positions, Positions | None]:
        """The entries `kept`, sorted, and their places unless they are all."""
        places = self.flat(indices, {index: at[index][kept] for index in indices}, len(kept))
        order = np.argsort(places, kind="stable")
        return kept[order], None if len(places) == self.count(indices) else places[order]

    def subscripted(self, whole: Tensor, pattern: Pattern) -> Tensor:
        """`whole` has a distinct index for each slot of `pattern`."""
        indices = tuple(dict.fromkeys(slot.name for slot in pattern if slot.name))
        if whole.places is None or not indices:
            at, count = self.entries(Tensor(whole.node), indices)
            positions, is_kept = self.positions(pattern, at, count)
            source = dict(zip(whole.indices, positions, strict=True))
            if not indices:
                return Tensor(Element((self.at(whole, source, 1),), 0))
            kept, places = self._in_order(indices, at, np.flatnonzero(is_kept))
            return Tensor(
                self.take(whole.node, self.flat(whole.indices, source, count)[kept]), indices, places
            )
        source, count = self.entries(whole, whole.indices)
        at, is_kept = self.matches(pattern, [source[index] for index in whole.indices])
        kept, places = self._in_order(indices, at, np.flatnonzero(is_kept))
        return Tensor(self.take(whole.node, kept), indices, places)

    def positions(self, pattern: Pattern, at: Coordinates, count: int) -> tuple[list[Positions], Positions]:
        """The members that `pattern` names in some entries, and whether each is within its groups."""
        found, is_within = [], np.ones(count, dtype=bool)
        for index, offset in pattern:
            found.append(at[index] + offset if index else np.full(count, offset))
            if index and offset:
                is_within &= (found[-1] >= 0) & (found[-1] < self._size_of(index))
        return found, is_within

    def matches(self, pattern: Pattern, positions: Sequence[Positions]) -> tuple[Coordinates, Positions]:
        """The reverse: the indices at which `pattern` names these members, and whether it does at all."""
        at: Coordinates = {}
        is_named = np.ones(len(positions[0]), dtype=bool)
        for (index, offset), own in zip(pattern, positions, strict=True):
            if index:
                is_named &= at.setdefault(index, own - offset) == own - offset
                is_named &= (at[index] >= 0) & (at[index] < self._size_of(index))
            else:
                is_named &= own == offset
        return at, is_named

    def combine(self, operator: str, operands: Sequence[Tensor]) -> Tensor:
        """An operation on each entry."""
        widest = sorted(operands, key=lambda tensor: -len(tensor.indices))
        indices = tuple(dict.fromkeys(index for tensor in widest for index in tensor.indices))
        if not indices:
            return Tensor(Operation(operator, tuple(tensor.node for tensor in operands)))
        at, count, places = self._support(operator, operands, indices)
        node = Operation(operator, tuple(self.at(tensor, at, count) for tensor in operands))
        return Tensor(self.vector(node, count), indices, places)

    def _support(
        self, operator: str, operands: Sequence[Tensor], indices: Indices
    ) -> tuple[Coordinates, int, Positions | None]:
        sparse = [tensor for tensor in operands if tensor.places is not None]
        zeroing = sparse if operator in ("*", *_KEEP_ZERO) else []
        zeroing = [operands[0]] if operator == "/" and operands[0].places is not None else zeroing
        if zeroing:
            at, count = self.entries(max(zeroing, key=lambda tensor: len(tensor.indices)), indices)
            kept = np.flatnonzero(np.all([self._rows(tensor, at, count) >= 0 for tensor in zeroing], axis=0))
            kept, places = self._in_order(indices, at, kept)
            return {index: at[index][kept] for index in indices}, len(kept), places
        places = None
        if operator == "+" and len(sparse) == len(operands):
            places = np.unique(
                np.concatenate([self.flat(indices, *self.entries(x, indices)) for x in operands])
            )
        at, count = self.entries(Tensor(operands[0].node, indices, places), indices)
        return at, count, places

    def product(self, factors: Sequence[Factor], one: Tensor) -> Tensor:
        """Factors with the same indices are multiplied first, in the shortest loop that will do."""
        groups: dict[frozenset[str], list[Factor]] = {}
        for factor in sorted(factors, key=lambda factor: len(factor.tensor.indices)):
            groups.setdefault(frozenset(factor.tensor.indices), []).append(factor)
        parts: list[Tensor] = []
        for indices, group in groups.items():
            above = [tensor for tensor, divides in group if not divides]
            above += [part for part in parts if indices.issuperset(part.indices)]
            parts = [part for part in parts if not indices.issuperset(part.indices)]
            below = [tensor for tensor, divides in group if divides]
            whole = self._multiplied(above or [one])
            parts.append(self.combine("/", [whole, self._multiplied(below)]) if below else whole)
        return self._multiplied(parts)

    def _multiplied(self, tensors: Sequence[Tensor]) -> Tensor:
        return tensors[0] if len(tensors) == 1 else self.combine("*", tensors)

    def summed(self, factors: Sequence[Factor], over: Indices, one: Tensor) -> list[Factor]:
        """One index at a time, with only the factors that have it: a product of matrices, and no larger loop."""
        rest, left = list(factors), list(over)

        def reach(index: str) -> int:
            return self.count(
                list({x for tensor, _ in rest if index in tensor.indices for x in tensor.indices})
            )

        while left:
            index = min(left, key=reach)
            inside = self.product([factor for factor in rest if index in factor.tensor.indices], one)
            rest = [factor for factor in rest if index not in factor.tensor.indices]
            left = [
                x for x in left if any(x in tensor.indices for tensor, _ in rest) or x not in inside.indices
            ]
            rest.append(
                Factor(self._sum(inside, tuple(x for x in inside.indices if x in left or x not in over)))
            )
        return rest

    def _sum(self, tensor: Tensor, kept: Indices) -> Tensor:
        targets, places = self.flat(kept, *self.entries(tensor, tensor.indices)), None
        if not kept:
            return Tensor(Element((self.total(tensor.node, targets, 1),), 0))
        if len(kept) > 1 and self.count(kept) > max(SMALL, len(targets)):
            places, targets = np.unique(targets, return_inverse=True)
        size = self.count(kept) if places is None else len(places)
        return Tensor(self.total(tensor.node, targets, size), kept, places)

    def extreme(self, operator: str, tensor: Tensor, over: Indices) -> Tensor:
        """By a knockout between halves, so that each comparison is an ordinary corner."""
        kept = tuple(index for index in tensor.indices if index not in over)
        node, width = self.at(tensor, *self.entries(Tensor(tensor.node), (*over, *kept))), self.count(kept)
        while half := self.lengths[node] // width // 2 * width:
            length = self.lengths[node]
            sides = (Take((node,), np.arange(half)), Take((node,), np.arange(half, 2 * half)))
            bye = [Take((node,), np.arange(2 * half, length))] * (length > 2 * half)
            node = self.vector(Stack((Operation(operator, sides), *bye)), length - half)
        return Tensor(node, kept) if kept else Tensor(Element((node,), 0))
