"""The numbers that `hmpmas compare` sets side by side."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import Expression
from hmpmas.result.metrics import state_figures
from hmpmas.result.types import Array, Result


def along(
    expressions: Sequence[Expression], t: Array, states: Mapping[str, Array], controls: Mapping[str, Array]
) -> Array:
    """A row for each expression and a column for each time."""
    rows = [np.broadcast_to(row, t.shape) for row in evaluate(expressions, t, states, controls)]
    return np.reshape(rows, (len(rows), len(t)))


def quantities(result: Result) -> dict[str, Any]:
    figures = state_figures(result)
    return {
        "status": result.status,
        "cost": result.cost,
        "terminal_cost": result.terminal_cost,
        "course": result.course,
        "switching_times": result.switching_times,
        "final_time": result.final_time,
        "peak": {name: state.peak for name, state in figures.items()},
        "peak_time": {name: state.peak_time for name, state in figures.items()},
        "final": {name: state.final for name, state in figures.items()},
        "integral": {name: state.integral for name, state in figures.items()} | control_totals(result),
        "inflow": inflows(result),
    }


def control_totals(result: Result) -> dict[str, float]:
    totals: defaultdict[str, float] = defaultdict(float)
    for run in result.phases.values():
        for name, values in run.controls.items():
            with np.errstate(all="ignore"):
                totals[name] += float(np.trapezoid(values, run.t))
    return dict(totals)


def inflows(result: Result) -> dict[str, float]:
    """All that flows brought into each state. For the first infected state, that is the total of infections.

    By Simpson's rule on each step, with the states at its middle from their values and rates at its ends.
    """
    totals: defaultdict[str, float] = defaultdict(float)
    for phase, run in zip(result.problem.phases, result.phases.values(), strict=False):
        targets = [flow.target for flow in phase.flows if flow.target]
        flows = [flow.rate for flow in phase.flows if flow.target]
        step = np.diff(run.t)
        with np.errstate(all="ignore"):
            rates = along([phase.rates[name] for name in phase.states], run.t, run.states, run.controls)
            states = {
                name: _middles(run.states[name]) - step * np.diff(rate) / 8
                for name, rate in zip(phase.states, rates, strict=True)
            }
            controls = {name: _middles(values) for name, values in run.controls.items()}
            at_ends, at_middles = (
                along(flows, run.t, run.states, run.controls),
                along(flows, _middles(run.t), states, controls),
            )
            for target, ends, middles in zip(targets, at_ends, at_middles, strict=True):
                totals[target] += float(step @ (_middles(ends) + 2 * middles) / 3)
    return dict(totals)


def _middles(values: Array) -> Array:
    return (values[:-1] + values[1:]) / 2
