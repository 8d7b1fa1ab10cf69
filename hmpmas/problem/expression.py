"""Expression trees with every name resolved.

A definition or parameter holds its own body, so a reader needs no scopes. Nodes are shared and compare by
identity: walk them with `fold`, which visits each node once and never recurses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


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
    """`+ * min max` take two or more operands, `/ ^` two, and `neg exp log sqrt sin cos tanh abs` one."""

    operator: str
    operands: tuple[Expression, ...]


Expression = Number | Time | State | Control | Parameter | Definition | Operation


def children(node: Expression, into_parameters: bool = False) -> tuple[Expression, ...]:
    if type(node) is Operation:
        return node.operands
    if type(node) is Definition or (into_parameters and type(node) is Parameter):
        return (node.body,)
    return ()


def walk(roots: Iterable[Expression], into_parameters: bool = False) -> Iterator[Expression]:
    """Each node under `roots` once, children first. Parameters are leaves unless `into_parameters`."""
    seen: set[Expression] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((child, False) for child in reversed(children(node, into_parameters)))


def fold(
    roots: Sequence[Expression], visit: Callable[[Expression, list[T]], T], into_parameters: bool = False
) -> list[T]:
    """Translate `roots` bottom-up: `visit` gets a node and what its children became."""
    done: dict[Expression, T] = {}
    for node in walk(roots, into_parameters):
        done[node] = visit(node, [done[child] for child in children(node, into_parameters)])
    return [done[root] for root in roots]
