"""The columns of a sweep's table: what a result puts in its row, and the rows gathered."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmpmas.errors import InputError
from hmpmas.problem.definition import Problem, state_names
from hmpmas.result.metrics import StateFigures, state_figures, with_totals
from hmpmas.result.types import SUCCESSES, Columns, Result

Row = dict[str, str | float]

PENDING = "pending"
INVALID = "invalid"
ERROR = "error"
TIMEOUT = "timeout"
CRASHED = "crashed"

# A timeout or a crash may be the machine's fault and not the point's, so a resumed sweep tries it again.
_UNSETTLED = (PENDING, TIMEOUT, CRASHED)

SWITCH = re.compile(r"t_s[0-9]+")

_MAX_CELLS = 100_000_000
_TEXT_COLUMNS = ("status", "course", "message", "warnings")
_STATE_FIGURES = [figure.name for figure in fields(StateFigures)]
_OURS = re.compile(
    rf"(point|cost|final_time|{'|'.join(_TEXT_COLUMNS)})$"
    rf"|(residual|slack|shadow_price|sensitivity|actual|varied|{'|'.join(_STATE_FIGURES)})\."
)


def key_column(key: str) -> str:
    """A varied key names its column, unless it is a name of ours, such as a parameter called `cost`."""
    return f"varied.{key}" if _OURS.match(key) else key


def switch_columns(problem: Problem, keys: Iterable[str], count: int = 0) -> dict[str, str]:
    """Where each switch's time stands. A varied `t_s2` is the time asked for, which may not be the actual.

    With `exits`, only the runs tell the `count`.
    """
    varied = set(keys)
    switches = [f"t_s{k + 1}" for k in range(count if problem.has_exits else len(problem.phases) - 1)]
    return {name: f"actual.{name}" if name in varied else name for name in switches}


def succeeded(statuses: NDArray[Any]) -> NDArray[np.bool_]:
    return np.isin(statuses, SUCCESSES)


def failed_row(status: str, message: str) -> Row:
    return {"status": status, "message": message}


def result_row(result: Result, keys: Iterable[str]) -> Row:
    varied = set(map(key_column, keys))
    numbers = {"cost": result.cost, "final_time": result.final_time}
    numbers |= {f"decision.{name}": value for name, value in result.decisions.items()}
    switches = switch_columns(result.problem, keys, len(result.switches))
    numbers.update(zip(switches.values(), result.switching_times, strict=False))
    for state, figures in state_figures(result).items():
        numbers |= {f"{figure}.{state}": value for figure, value in asdict(figures).items()}
    for label, constraint in result.constraints.items():
        numbers |= {f"slack.{label}": constraint.slack, f"shadow_price.{label}": constraint.shadow_price}
    numbers |= {f"residual.{name}": value for name, value in result.residuals.items()}
    numbers |= {f"sensitivity.{k}": result.sensitivities[k] for k in keys if k in result.sensitivities}
    return {
        "status": result.status,
        "course": result.course,
        "message": "" if result.status in SUCCESSES else result.message,
        "warnings": "\n".join(result.warnings),
        **{name: float(value) for name, value in numbers.items() if name not in varied},
    }


class Table:
    """Every row of a sweep, pending until it is set."""

    def __init__(self, problem: Problem, points: Mapping[str, NDArray[Any]]) -> None:
        self._length = len(next(iter(points.values())))
        states = with_totals(state_names(problem))
        outputs = [
            *("status", "cost", *(f"decision.{name}" for name in problem.decisions)),
            *(*switch_columns(problem, points).values(), "final_time", "course"),
            *(f"{figure}.{state}" for figure in _STATE_FIGURES for state in states),
        ]
        if self._length * len(outputs) > _MAX_CELLS:
            raise InputError(
                f"found {self._length:,} points of {len(outputs):,} columns, expected a table of at most "
                f"{_MAX_CELLS:,} values; divide the sweep"
            )
        self._leading: Columns = {"point": np.arange(self._length, dtype=np.int64)}
        self._leading |= {key_column(key): values for key, values in points.items()}
        self._leading |= {name: self._blank(name) for name in outputs if name not in self._leading}
        self._trailing: Columns = {name: self._blank(name) for name in ("message", "warnings")}
        # Such as residuals, whose names only a solve tells.
        self._found: Columns = {}
        self.status = self._leading["status"]
        self.status[:] = PENDING

    @property
    def columns(self) -> Columns:
        """In an order that does not depend on which point finished first."""
        names = sorted(
            self._found, key=lambda name: (len(name) if SWITCH.fullmatch(name) else math.inf, name)
        )
        return self._leading | {name: self._found[name] for name in names} | self._trailing

    def is_settled(self, index: int) -> bool:
        return self.status[index] not in _UNSETTLED

    def settled(self) -> NDArray[Any]:
        """The statuses of the rows that need no more work."""
        return self.status[~np.isin(self.status, _UNSETTLED)]

    def set_row(self, index: int, row: Row) -> None:
        for name, value in row.items():
            self._column(name)[index] = sys.intern(value) if isinstance(value, str) else value

    def set_columns(self, columns: Columns) -> None:
        for name, values in columns.items():
            self._column(name)[:] = values

    def _column(self, name: str) -> NDArray[Any]:
        for columns in (self._leading, self._trailing, self._found):
            if name in columns:
                return columns[name]
        return self._found.setdefault(name, self._blank(name))

    def _blank(self, name: str) -> NDArray[Any]:
        if name in _TEXT_COLUMNS:
            return np.full(self._length, "", dtype=object)
        return np.full(self._length, np.nan)
