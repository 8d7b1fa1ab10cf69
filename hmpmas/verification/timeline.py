"""A result file holds each series twice, under /phases and under /timeline. Readers must find the same in both."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from hmpmas.result.datasets import Indexed
from hmpmas.result.layout import series_columns
from hmpmas.result.metrics import timeline
from hmpmas.result.types import Result
from hmpmas.verification.report import Check, fact


def timeline_check(group: h5py.Group, result: Result) -> Check:
    return fact(
        "timeline",
        _differences(group, {"timeline": series_columns(timeline(result), result.problem.indexing)}),
    )


def _differences(group: h5py.Group, expected: dict[str, Any]) -> Iterator[str]:
    for name, column in expected.items():
        found, values = group.get(name), column.values if isinstance(column, Indexed) else column
        if isinstance(values, dict) and isinstance(found, h5py.Group):
            yield from _differences(found, values)
        elif not isinstance(found, h5py.Dataset) or not np.array_equal(found[()], values, equal_nan=True):
            yield f"{group.name.rstrip('/')}/{name} does not repeat what /phases holds"
