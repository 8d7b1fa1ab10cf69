"""The values of an indexed parameter that are written out: a table, a nested list, or a mapping by label."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hmpmas.problem.expression import Expression, Number, Stack, Values
from hmpmas.problem.indexing.tensors import Indices, Tensor
from hmpmas.problem.ledger import BROKEN, Ledger
from hmpmas.problem.mistakes import KeyPath, Mistake, describe, listing, quote, suggestion
from hmpmas.problem.tables.axes import Axis
from hmpmas.problem.tables.layouts import read_entries
from hmpmas.problem.tables.sheet import label_key
from hmpmas.problem.tables.source import is_table, source_of


def literal(
    ledger: Ledger, path: KeyPath, value: Any, indices: Indices, resolve: Callable[[str], Expression]
) -> Tensor | None:
    """None if an expression in it has a mistake. Raises `Mistake`."""
    axes = tuple(ledger.groups.axis(ledger.groups.indices[index.partition("#")[0]]) for index in indices)
    if is_table(value):
        source = source_of(value)
        data = ledger.groups.files.read(source.file, (*path, "file") in ledger.report.origin.overrides)
        places, values = read_entries(source, data, axes)
        if not indices:
            return Tensor(Number(float(values[0])))
        return Tensor(ledger.tensors.vector(Values(values), len(values)), indices, places)
    cells = _cells(value, axes, "")
    if not any(isinstance(cell, str) for cell in cells):
        return Tensor(ledger.tensors.vector(Values(np.array(cells, dtype=float)), len(cells)), indices)
    nodes = tuple(resolve(cell) if isinstance(cell, str) else Number(float(cell)) for cell in cells)
    return None if BROKEN in nodes else Tensor(ledger.tensors.vector(Stack(nodes), len(nodes)), indices)


def _cells(value: Any, axes: Sequence[Axis], place: str) -> list[Any]:
    """Row by row."""
    if not axes:
        if isinstance(value, list | Mapping):
            raise Mistake(describe(value) + place, "one value", "add an index on the left for each level")
        return [value]
    axis, expected = (
        axes[0],
        f"a value for each of the {len(axes[0].labels)} members of {quote(axes[0].group)}",
    )
    if isinstance(value, Mapping):
        value = _in_order(value, axis, place)
    if not isinstance(value, list) or len(value) != len(axis.labels):
        fix = "write one list for each member of the first index, as in [[1, 2], [3, 4]]" * (len(axes) > 1)
        raise Mistake(
            describe(value) + place, expected, fix or "write decimals with a point, and leave none out"
        )
    rows = zip(axis.labels, value, strict=True)
    return [cell for label, row in rows for cell in _cells(row, axes[1:], f"{place} for {quote(label)}")]


def _in_order(value: Mapping[str, Any], axis: Axis, place: str) -> list[Any]:
    by_key, keys = {label_key(label): row for label, row in value.items()}, list(map(label_key, axis.labels))
    if unknown := [label for label in value if label_key(label) not in set(keys)][:1]:
        expected = f"a member of {quote(axis.group)}: {listing(axis.labels, 6)}"
        fix = suggestion(unknown[0], [*axis.labels, "file"])
        raise Mistake(f"the unknown label {quote(unknown[0])}{place}", expected, fix)
    if lacking := [label for label, key in zip(axis.labels, keys, strict=True) if key not in by_key]:
        raise Mistake(
            f"no value for {listing(lacking, 6)}{place}", "one for each member", "add what is missing"
        )
    return [by_key[key] for key in keys]
