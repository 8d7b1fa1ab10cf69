"""How one member is written, as `S[old]` or `C[1,2]`, and the groups that a problem's names range over."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from hmpmas.problem.expression import Positions

_SUBSCRIPT = re.compile(r"""\s*("[^"]*"|'[^']*'|[^,\[\]"'\s](?:[^,\[\]]*[^,\[\]\s])?)\s*([,\]])""")
_SHIFTED = re.compile(r"(\w+?) ?([+-]) ?([0-9]{1,9})")

Shape = tuple[str, ...]


def subscripts_at(text: str, start: int) -> tuple[tuple[str, ...], int] | None:
    """Those after the `[` at `start`, with their quotes, and where they end. None if they are not well formed."""
    found, end = [], start + 1
    while match := _SUBSCRIPT.match(text, end):
        found.append(match[1])
        end = match.end()
        if match[2] == "]":
            return tuple(found), end
    return None


def split_member(text: str) -> tuple[str, tuple[str, ...]]:
    """The name and the subscripts. Text that does not end in any is all name."""
    start = text.find("[")
    found = subscripts_at(text, start) if start > 0 else None
    return (text[:start], found[0]) if found and found[1] == len(text) else (text, ())


def base_name(member: str) -> str:
    return member.partition("[")[0]


def unquoted(subscript: str) -> str:
    return subscript[1:-1] if subscript[0] in "\"'" else subscript


def shifted(subscript: str) -> tuple[str, int]:
    """`a+1` as ("a", 1)."""
    match = _SHIFTED.fullmatch(subscript)
    return (match[1], int(match[2] + match[3])) if match else (subscript, 0)


def nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """With the members of each name in a mapping by label, one level for each index."""
    tree: dict[str, Any] = {}
    for member, value in values.items():
        name, subscripts = split_member(member)
        *outer, last = name, *map(unquoted, subscripts)
        branch = tree
        for key in outer:
            branch = branch.setdefault(key, {})
        branch[last] = value
    return tree


def by_base_name(members: Iterable[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for member in members:
        found.setdefault(base_name(member), []).append(member)
    return found


@dataclass(frozen=True)
class Indexing:
    """Members are in order with the last index running fastest."""

    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # The group of each index, and the groups of each name that has any.
    indices: Mapping[str, str] = field(default_factory=dict)
    shapes: Mapping[str, Shape] = field(default_factory=dict)

    def sizes(self, shape: Shape) -> tuple[int, ...]:
        return tuple(len(self.labels[group]) for group in shape)

    @cached_property
    def _written(self) -> dict[str, list[str]]:
        return {group: [self._subscript(label) for label in labels] for group, labels in self.labels.items()}

    def _subscript(self, label: str) -> str:
        if re.search(r"""[,\[\]]|^["']""", label) or shifted(label)[0] in self.indices:
            return f"'{label}'" if '"' in label else f'"{label}"'
        return label

    def members(self, name: str, shape: Shape | None = None, places: Positions | None = None) -> list[str]:
        """All of them, or those at `places`. A name with no index is its own only member."""
        shape = self.shapes.get(name, ()) if shape is None else shape
        written = [self._written[group] for group in shape]
        if not shape:
            return [name]
        chosen: Iterable[tuple[str, ...]] = product(*written)
        if places is not None:
            positions = np.unravel_index(places, self.sizes(shape))
            columns = [np.array(own, dtype=object)[at] for own, at in zip(written, positions, strict=True)]
            chosen = zip(*columns, strict=True)
        return [f"{name}[{','.join(labels)}]" for labels in chosen]
