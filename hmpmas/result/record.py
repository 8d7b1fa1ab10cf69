"""A result without its trajectories, as plain data: what `--json` prints."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from hmpmas.problem.definition import objective_of
from hmpmas.result import metrics
from hmpmas.result.types import Result
from hmpmas.result.words import Calendar


def result_record(result: Result) -> dict[str, Any]:
    return {
        "name": result.problem.name,
        "status": result.status,
        "message": result.message,
        "method": result.method,
        "cost": result.cost,
        "terminal_cost": result.terminal_cost,
        **_policy(result),
        "switching_times": result.switching_times,
        "final_time": result.final_time,
        "time_unit": result.problem.time_unit,
        **_dates(result),
        "course": result.course,
        "phases": _phases(result),
        "not_reached": metrics.not_reached(result),
        "switches": [asdict(switch) for switch in result.switches],
        "states": {name: asdict(figures) for name, figures in metrics.state_figures(result).items()},
        "constraints": {label: asdict(row) for label, row in result.constraints.items()},
        "search": asdict(result.search) if result.search else None,
        "alternatives": [asdict(row) for row in result.alternatives],
        "sensitivities": result.sensitivities,
        "elasticities": metrics.elasticities(result),
        "residuals": result.residuals,
        "warnings": result.warnings,
        # Without the seconds, the same solve prints the same text.
        "effort": {key: float(value) for key, value in result.effort.items() if key != "seconds"},
    }


def comparison_record(result: Result) -> dict[str, Any]:
    """What `hmpmas compare` sets side by side."""
    figures = metrics.state_figures(result)
    return {
        "status": result.status,
        "cost": result.cost,
        "terminal_cost": result.terminal_cost,
        **_policy(result),
        "course": result.course,
        "switching_times": result.switching_times,
        "final_time": result.final_time,
        "peak": {name: state.peak for name, state in figures.items()},
        "peak_time": {name: state.peak_time for name, state in figures.items()},
        "final": {name: state.final for name, state in figures.items()},
        "integral": {name: state.integral for name, state in figures.items()}
        | metrics.control_totals(result),
        "inflow": metrics.inflows(result),
        "slack": {label: found.slack for label, found in result.constraints.items()},
    }


def _policy(result: Result) -> dict[str, Any]:
    return {"objective": objective_of(result.problem), "decisions": dict(result.decisions)}


def _dates(result: Result) -> dict[str, Any]:
    if result.problem.dating is None:
        return {}
    times = result.problem.start.value, *result.switching_times, result.final_time
    first, *switches, last = (Calendar.of(result).date(time, exactly=True) for time in times)
    return {"start_date": first, "switching_dates": switches, "final_date": last}


def _phases(result: Result) -> list[dict[str, Any]]:
    costs = metrics.phase_costs(result)
    return [
        {
            "name": name,
            "start": run.start,
            "end": run.end,
            "ending": run.ending.value,
            "cost": costs[name],
            "end_state": run.end_state,
        }
        for name, run in result.phases.items()
    ]
