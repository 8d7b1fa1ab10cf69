"""Expression trees with every name resolved.

A definition or parameter holds its own body, so a reader needs no scopes. Nodes are shared and compare by
identity: walk them with `fold`, which visits each node once and never recurses.

With groups, a node may be a vector. Operations then act on each entry, and a scalar among the operands stands for all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Positions = NDArray[np.int64]


@dataclass(frozen=True, eq=False, slots=True)
class Number:
    value: float


@dataclass(frozen=True, eq=False, slots=True)
class Time:
    pass


@dataclass(frozen=True, eq=False, slots=True)
class State:
    name: str


@dataclass(frozen=True, eq=False, slots=True)
class Control:
    name: str


@dataclass(frozen=True, eq=False, slots=True)
class Parameter:
    """A constant that the override `key` can replace. `body` holds only numbers and parameters."""

    name: str
    key: str
    body: Expression
    value: float


@dataclass(frozen=True, eq=False, slots=True)
class Definition:
    name: str
    body: Expression


@dataclass(frozen=True, eq=False, slots=True)
class Operation:
    """`+ * min max` take two or more operands, `/ ^` two, and `neg` and the other functions one."""

    operator: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True, eq=False, slots=True)
class Values:
    value: NDArray[np.float64]


@dataclass(frozen=True, eq=False, slots=True)
class IndexedParameter:
    """A vector of parameters over the groups `shape`. If it has `places`, its other entries are 0."""

    name: str
    key: str
    body: Expression
    value: NDArray[np.float64]
    shape: tuple[str, ...]
    places: Positions | None


@dataclass(frozen=True, eq=False, slots=True)
class Stack:
    """Scalars and vectors, end to end."""

    operands: tuple[Expression, ...]


@dataclass(frozen=True, eq=False, slots=True)
class Take:
    """A vector of some entries of another."""

    operands: tuple[Expression]
    positions: Positions


@dataclass(frozen=True, eq=False, slots=True)
class Total:
    """A vector of `size`, in which each entry of another is added at one of the `positions`."""

    operands: tuple[Expression]
    positions: Positions
    size: int


@dataclass(frozen=True, eq=False, slots=True)
class Element:
    """One entry of a vector, as a scalar."""

    operands: tuple[Expression]
    position: int


@dataclass(frozen=True, eq=False, slots=True)
class Radius:
    """The spectral radius of the matrix that has a vector's entries at `positions`. Only a parameter holds one."""

    operands: tuple[Expression]
    positions: Positions
    size: int


@dataclass(frozen=True, eq=False, slots=True)
class Lookup:
    """A vector: the row of `rows` whose number is that of the `times` which the operand has reached."""

    operands: tuple[Expression]
    times: NDArray[np.float64]
    rows: NDArray[np.float64]


Constant = Number | Values | Parameter | IndexedParameter
OfVectors = Stack | Take | Total | Element | Radius | Lookup
Expression = Constant | Time | State | Control | Definition | Operation | OfVectors
_WITH_OPERANDS = frozenset({Operation, Stack, Take, Total, Element, Radius, Lookup})


def children(node: Expression, into_parameters: bool = False) -> tuple[Expression, ...]:
    if type(node) in _WITH_OPERANDS:
        return node.operands  # type: ignore[union-attr]
    if type(node) is Definition or (into_parameters and isinstance(node, Parameter | IndexedParameter)):
        return (node.body,)
    return ()


def walk(roots: Iterable[Expression], into_parameters: bool = False) -> Iterator[Expression]:
    """Each node under `roots` once, children first. Parameters are leaves unless `into_parameters`."""
    seen: set[Expression] = set()
    path: list[Expression] = []
    waiting = [iter(roots)]
    while waiting:
        for node in waiting[-1]:
            if node not in seen:
                seen.add(node)
                if parts := children(node, into_parameters):
                    path.append(node)
                    waiting.append(iter(parts))
                    break
                yield node
        else:
            waiting.pop()
            if path:
                yield path.pop()


def fold(
    roots: Sequence[Expression], visit: Callable[[Expression, list[T]], T], into_parameters: bool = False
) -> list[T]:
    """Translate `roots` bottom-up: `visit` gets a node and what its children became."""
    done: dict[Expression, T] = {}
    for node in walk(roots, into_parameters):
        done[node] = visit(node, [done[child] for child in children(node, into_parameters)])
    return [done[root] for root in roots]


def rewritten(
    roots: Iterable[Expression], replacement: Callable[[Expression], Expression | None]
) -> dict[Expression, Expression]:
    """What each node becomes if some are replaced. A parameter that is made of those becomes a definition."""
    new: dict[Expression, Expression] = {}
    for node in walk(roots, into_parameters=True):
        old = children(node, into_parameters=True)
        parts = tuple(new[child] for child in old)
        if (other := replacement(node)) is not None or parts == old:
            new[node] = other or node
        elif isinstance(node, Definition | Parameter | IndexedParameter):
            new[node] = Definition(node.name, parts[0])
        else:
            new[node] = replace(node, operands=parts)  # type: ignore[arg-type]
    return new
