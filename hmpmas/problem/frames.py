"""pandas objects and NumPy arrays as the mappings and lists that a file would have. Neither library is imported."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hmpmas.problem.mistakes import Mistake, quote


def is_frame(data: Any) -> bool:
    """A data frame, or one column of one."""
    return hasattr(data, "iloc")


def by_label(data: Any, rows_are_times: bool = False) -> Any:
    """A level for each level of its index, and one for a frame's columns. An axis with no labels goes by position."""
    if not is_frame(data):
        return data
    if data.index.nlevels > 1:
        firsts = data.index.unique(0)
        return {label: by_label(data.xs(label, level=0)) for label in firsts}
    rows = [row for _, row in data.iterrows()] if data.ndim == 2 else data.tolist()
    rows = [by_label(row) for row in rows]
    if not rows_are_times and type(data.index).__name__ == "RangeIndex" and data.index.start == 0:
        return rows
    if not data.index.is_unique:
        label = data.index[data.index.duplicated()][0]
        raise Mistake(
            f"the label {quote(label)} twice", "each label once", "add up or drop the repeated rows"
        )
    return dict(zip(data.index, rows, strict=True))


def by_time(data: Any) -> Any:
    """The points of a series. In an array, the first column has the times."""
    if is_frame(data):
        is_one_column = data.ndim == 2 and data.shape[1] == 1
        return by_label(data.iloc[:, 0] if is_one_column else data, rows_are_times=True)
    if isinstance(data, Mapping) or not hasattr(data, "ndim"):
        return data
    if data.ndim != 2 or data.shape[1] < 2:
        fix = "pass np.column_stack([times, values]), or a pandas Series with the times as its index"
        raise Mistake(f"an array of shape {data.shape}", "a column of times and then the values", fix)
    points = {time: values if len(values) > 1 else values[0] for time, *values in data.tolist()}
    if len(points) < len(data):
        raise Mistake("a time twice", "each once", "add up or drop the repeated rows")
    return points
