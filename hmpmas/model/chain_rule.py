"""From d cost / d (a constant expression) to d cost / d (the value of each override key)."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from hmpmas.model.symbolic import apply_operation
from hmpmas.problem.definition import Problem, keyed_values
from hmpmas.problem.evaluate import value_of
from hmpmas.problem.expression import (
    Constant,
    Element,
    Expression,
    IndexedParameter,
    Number,
    Operation,
    Parameter,
    Radius,
    Stack,
    Take,
    Total,
    Values,
    children,
    walk,
)
from hmpmas.problem.indexing.members import split_member
from hmpmas.problem.vectors import radius_slopes

# Between scalars, a derivative. Else what adds the slope in an expression to the slope in its part, and returns that.
_Link = float | Callable[[Any, Any], Any]


class ChainRule:
    """Pushes slopes down from `constants` through the parameters that they are made of.

    A parameter defined by others has a slope of its own, for an override would cut it loose from them.
    """

    def __init__(self, problem: Problem, constants: Iterable[Expression]) -> None:
        nodes = list(walk([*constants, *problem.indexed.values()], into_parameters=True))
        self._problem, self._places = problem, {node: place for place, node in enumerate(nodes)}
        # (expression, part, link), with every expression before its parts.
        self._links: list[tuple[int, int, _Link]] = []
        values: dict[Expression, Any] = {}
        for place, node in enumerate(nodes):
            parts = children(node, into_parameters=True)
            operands = [values[each] for each in parts]
            values[node] = np.asarray(node.value) if isinstance(node, Constant) else value_of(node, operands)
            pairs = zip(parts, _links(node, operands), strict=True)
            self._links += [
                (place, self._places[x], link) for x, link in pairs if not isinstance(x, Number | Values)
            ]
        self._links.reverse()
        self._vectors = {place: len(value) for place, value in enumerate(values.values()) if value.ndim}
        keyed = [
            (node, place) for place, node in enumerate(nodes) if isinstance(node, Parameter) and node.key
        ]
        self._keyed = [(node.key, place) for node, place in keyed]
        self._indexed = [
            (node, place) for place, node in enumerate(nodes) if isinstance(node, IndexedParameter)
        ]
        keys = [*problem.parameters, *(parameter.key for parameter in problem.initial.values())]
        self._zeros = dict.fromkeys([*keys, *(key for key, _ in reversed(self._keyed))], 0.0)

    def by_override_key(self, slopes: Iterable[tuple[Expression, Any]]) -> dict[str, float]:
        places, totals = self._places, self._zeros.copy()
        adjoint: list[Any] = [0.0] * len(places)
        for place, length in self._vectors.items():
            adjoint[place] = np.zeros(length)
        for expression, slope in slopes:
            adjoint[places[expression]] += slope
        for whole, part, link in self._links:
            if callable(link):
                adjoint[part] = link(adjoint[whole], adjoint[part])
            elif adjoint[whole]:
                adjoint[part] += adjoint[whole] * link
        for key, place in self._keyed:
            totals[key] += float(adjoint[place])
        # A vector of initial states has its members' own slopes in it. A phase may hold a second form of a parameter.
        entries: dict[str, float] = {}
        for node, place in self._indexed:
            own = keyed_values(self._problem.indexing, [(node, adjoint[place])])
            entries |= own | {key: entries[key] + own[key] for key in own.keys() & entries.keys()}
        totals |= entries
        if left_out := self._problem.without_slopes:
            return {key: slope for key, slope in totals.items() if split_member(key)[0] not in left_out}
        return totals


def _links(node: Expression, operands: Sequence[Any]) -> Iterator[_Link]:
    if isinstance(node, Operation):
        partials = _partials(node.operator, len(operands))(np.stack(np.broadcast_arrays(*operands))).full()
        has_vectors = any(operand.ndim for operand in operands)
        yield from (_scaling(row) if has_vectors else float(row[0]) for row in partials)
    elif isinstance(node, Stack):
        edges = np.cumsum([0, *(operand.size for operand in operands)])
        yield from (_gathering(np.arange(first, stop)) for first, stop in itertools.pairwise(edges))
    elif isinstance(node, Total):
        yield _gathering(node.positions)
    elif isinstance(node, Take | Element):
        yield _scattering(node.positions if isinstance(node, Take) else node.position)
    elif isinstance(node, Radius):
        yield _scaling(radius_slopes(node, operands[0]))
    else:
        yield from (_scaling(1.0) if operand.ndim else 1.0 for operand in operands)


def _added(total: Any, share: Any) -> Any:
    return total + (share if np.ndim(total) else np.sum(share))


def _scaling(partials: Any) -> _Link:
    # What has no effect passes none on, though its own derivative be infinite.
    return lambda slope, total: _added(total, slope * np.where(np.equal(slope, 0), 0.0, partials))


def _gathering(positions: Any) -> _Link:
    return lambda slope, total: _added(total, slope[positions])


def _scattering(positions: Any) -> _Link:
    def link(slope: Any, total: Any) -> Any:
        np.add.at(total, positions, slope)
        return total

    return link


def by_override_key(problem: Problem, slopes: Sequence[tuple[Expression, Any]]) -> dict[str, float]:
    return ChainRule(problem, (expression for expression, _ in slopes)).by_override_key(slopes)


@functools.lru_cache(maxsize=64)
def _partials(operator: str, count: int) -> ca.Function:
    """It takes a column for each entry."""
    operands = ca.SX.sym("operands", count)
    value = apply_operation(Operation(operator, ()), ca.vertsplit(operands))
    return ca.Function("operation", [operands], [ca.gradient(value, operands)])
