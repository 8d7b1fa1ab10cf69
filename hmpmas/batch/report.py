"""A sweep in brief: what was varied, how the cost and the course respond, and which points failed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
from rich.console import Console

from hmpmas.batch.plan import Plan
from hmpmas.batch.sweep_file import Sweep
from hmpmas.batch.table import PENDING, succeeded
from hmpmas.problem.definition import objective_of
from hmpmas.result.terminal import Blocks, heading, indented, print_blocks, table, text
from hmpmas.result.text import counted, number
from hmpmas.result.types import CONVERGED, SIMULATED, SUCCESSES, Array
from hmpmas.result.words import cost_word

_MOST_ROWS = 12
_MOST_COURSES = 8
_MOST_LINES = 3
_MOST_DECISIONS = 4
_KINDS = {
    "linear": "evenly spaced",
    "log": "evenly spaced",
    "listed": "listed",
    "table": "from a table",
    "lhs": "Latin hypercube",
    "sobol": "Sobol",
}

Summary = dict[str, Any]


def print_sweep_summary(sweep: Sweep, console: Console) -> None:
    summary = sweep_record(sweep)
    answers = _rows(sweep) if sweep.plan.count <= _MOST_ROWS else _spread(sweep, summary)
    print_blocks([*_verdict(summary), *_varied(summary), *answers, *_failures(summary)], console)


def sweep_record(sweep: Sweep) -> Summary:
    """What `--json` prints. Figures are over the points that did not fail."""
    status, cost = sweep.table["status"], sweep.table["cost"]
    counts = Counter(status)
    converged = np.flatnonzero(succeeded(status))
    by_cost = converged[np.argsort(cost[converged] * (-1 if sweep.problem.maximises else 1), kind="stable")]
    warned = converged[sweep.table["warnings"][converged] != ""]
    return {
        "kind": "sweep",
        "name": sweep.problem.name,
        "status": "unfinished" if counts[PENDING] else "finished",
        "points": sweep.plan.count,
        "converged": counts[CONVERGED],
        **({SIMULATED: counts[SIMULATED]} if sweep.policy else {}),
        "failed": sweep.plan.count - len(converged) - counts[PENDING],
        "pending": counts[PENDING],
        "trajectories": sweep.trajectories,
        "varied": {key: _key(sweep.plan, key) for key in sweep.plan.points},
        "objective": objective_of(sweep.problem),
        "cost": _range(cost[converged]),
        "decisions": {name: _range(values[converged]) for name, values in sweep.decisions.items()},
        "switching_times": {name: _range(times[converged]) for name, times in sweep.switching_times.items()},
        "cheapest": _point(sweep, by_cost[0], "cost") if len(by_cost) else None,
        "dearest": _point(sweep, by_cost[-1], "cost") if len(by_cost) else None,
        "courses": dict(Counter(sweep.table["course"][converged]).most_common()),
        "failures": {
            cause: {"count": count, "first": _point(sweep, np.argmax(status == cause), "message")}
            for cause, count in counts.most_common()
            if cause not in (*SUCCESSES, PENDING)
        },
        "warnings": {"count": len(warned), "first": _point(sweep, warned[0], "warnings")}
        if len(warned)
        else None,
    }


def _key(plan: Plan, key: str) -> Summary:
    values, kind = plan.points[key], plan.kinds[key]
    described = {"kind": kind, "count": plan.shape[plan.axes[key]], "logarithmic": key in plan.logarithmic}
    if kind in ("lhs", "sobol"):
        described["seed"] = plan.seed
    if values.dtype == object:
        return described | {"values": list(dict.fromkeys(values))}
    return described | {"min": np.fmin.reduce(values), "max": np.fmax.reduce(values)}


def _range(values: Array) -> Summary | None:
    values = values[~np.isnan(values)]
    if not len(values):
        return None
    return {"min": values.min(), "median": np.median(values), "max": values.max(), "count": len(values)}


def _point(sweep: Sweep, index: Any, column: str) -> Summary:
    return {"point": int(index), "values": sweep.plan.overrides(index), column: sweep.table[column][index]}


def _verdict(summary: Summary) -> Blocks:
    counts = [
        f"{summary[state]} {state}" for state in (*SUCCESSES, "failed", "pending") if summary.get(state)
    ]
    what = f"{'unfinished ' if summary['pending'] else ''}sweep of {counted(summary['points'], 'point')}"
    yield text(f"{summary['name']}: {what}, {', '.join(counts)}", "bold")
    if summary["pending"]:
        yield text("If it is not still running, repeat its command with --resume.")


def _varied(summary: Summary) -> Blocks:
    rows = []
    for key, about in summary["varied"].items():
        span = ", ".join(about["values"]) if "values" in about else _span(about)
        how = [f"{about['count']} {_KINDS[about['kind']]}"]
        how += ["logarithmic"] * about["logarithmic"] + [f"seed {about.get('seed')}"] * ("seed" in about)
        rows.append((key, span, ", ".join(how)))
    yield heading("Varied")
    yield table((), "<<<", rows)


def _rows(sweep: Sweep) -> Blocks:
    """A small sweep is best shown whole."""
    rows, decisions = [], dict(islice(sweep.decisions.items(), _MOST_DECISIONS))
    # With `exits` the times and the course are too long for a row.
    last = ("switches",) if sweep.problem.has_exits else ("switching times", "course")
    for index, status in enumerate(sweep.table["status"]):
        times = [t[index] for t in sweep.switching_times.values() if not np.isnan(t[index])]
        answer = [number(sweep.table["cost"][index], 7), *(number(x[index]) for x in decisions.values())]
        in_full = [", ".join(map(number, times)) or "none", sweep.table["course"][index]]
        answer += [str(len(times))] if sweep.problem.has_exits else in_full
        rest = answer if status in SUCCESSES else [status, *[""] * (len(answer) - 1)]
        rows.append((*map(_value, sweep.plan.overrides(index).values()), *rest))
    yield heading("Points")
    headers = (*sweep.plan.points, cost_word(sweep.problem), *decisions)
    yield table((*headers, *last), ">" * len(headers) + "<" * len(last), rows)


def _spread(sweep: Sweep, summary: Summary) -> Blocks:
    if not summary["cost"]:
        return
    ranges = [(cost_word(sweep.problem), summary["cost"]), *islice(summary["decisions"].items(), _MOST_ROWS)]
    ranges += islice(summary["switching_times"].items(), _MOST_ROWS)
    rows = [
        (name, *(number(found[figure], 6) for figure in ("min", "median", "max")), str(found["count"]))
        for name, found in ranges
        if found
    ]
    yield heading(f"Over the {SIMULATED if sweep.policy else CONVERGED} points")
    yield table(("", "lowest", "median", "highest", "points"), "<>>>>", rows)
    ends = ("best", "worst") if sweep.problem.maximises else ("cheapest", "dearest")
    yield table(
        (),
        "<<",
        [(f"{ends[0]} at", _where(summary["cheapest"])), (f"{ends[1]} at", _where(summary["dearest"]))],
    )
    courses = [(str(count), course) for course, count in summary["courses"].items()]
    yield heading("Courses")
    yield table((), "><", courses[:_MOST_COURSES])
    if len(courses) > _MOST_COURSES:
        yield indented(text(f"and {len(courses) - _MOST_COURSES} more, which --json lists"))


def _failures(summary: Summary) -> Blocks:
    notes = [(f"Failed, {cause}", found, "message") for cause, found in summary["failures"].items()]
    notes += [("With warnings", summary["warnings"], "warnings")] if summary["warnings"] else []
    for title, found, column in notes:
        first = "the first is " if found["count"] > 1 else ""
        yield heading(title, counted(found["count"], "point"))
        yield indented(text(first + _where(found["first"])))
        for line in found["first"][column].splitlines()[:_MOST_LINES]:
            yield indented(text(line))


def _where(point: Mapping[str, Any]) -> str:
    return f"point {point['point']}: " + ", ".join(f"{k} = {_value(v)}" for k, v in point["values"].items())


def _span(about: Mapping[str, float]) -> str:
    return " to ".join(dict.fromkeys(_value(about[end]) for end in ("min", "max")))


def _value(value: float | str) -> str:
    return value if isinstance(value, str) else number(value, 6)
