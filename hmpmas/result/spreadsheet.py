"""Tidy CSV: a column per variable and a row per observation."""

from __future__ import annotations

import csv
import io
import math
import re
from typing import Any

import numpy as np

from hmpmas.result.metrics import joined, timeline
from hmpmas.result.sampling import sampled
from hmpmas.result.text import plain
from hmpmas.result.types import Columns, Result
from hmpmas.result.words import Calendar

_FORMULA = re.compile(r"\s*[=+\-@]")
_OUR_COLUMNS = ("phase", "t", "hamiltonian", "cost")


def result_columns(result: Result, every: float | None = None) -> Columns:
    """A row per stored point, or `every` so long. A user's name has no dot, so `costate.X` cannot clash with one."""
    calendar, result = Calendar.of(result), sampled(result, every)
    run = timeline(result)
    names = np.array(list(result.phases), dtype=object)
    columns = {"phase": names.repeat([len(phase.t) for phase in result.phases.values()]), "t": run.t}
    if result.problem.dating:
        columns["date"] = np.array([calendar.date(time, exactly=True) or "" for time in run.t], dtype=object)
    for kind, series in (("state", run.states), ("control", run.controls)):
        for name, values in series.items():
            columns[f"{kind}.{name}" if name in _OUR_COLUMNS or name in columns else name] = values
    columns |= {f"costate.{name}": values for name, values in run.costates.items()}
    columns |= {"hamiltonian": run.hamiltonian, "cost": run.cost}
    for name, values in joined(result, "definitions").items():
        columns[f"definition.{name}" if name in columns else name] = values
    return columns | joined(result, "flows")


def csv_bytes(columns: Columns) -> bytes:
    """UTF-8. Numbers have every digit, and NaN is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(zip(*(map(_cell, column.tolist()) for column in columns.values()), strict=True))
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run it as a formula; the apostrophe says that it is text.
        return plain("'" + value if _FORMULA.match(value) else value)
    return "" if isinstance(value, float) and math.isnan(value) else value
