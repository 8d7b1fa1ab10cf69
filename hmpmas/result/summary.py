"""A result for the terminal: the policy phase by phase, then what it rests on."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from rich.console import Console
from rich.text import Text

from hmpmas.problem.definition import Problem
from hmpmas.problem.indexing.members import by_base_name, split_member
from hmpmas.result import metrics, words
from hmpmas.result.policy_summary import decisions, policy
from hmpmas.result.terminal import (
    EXTREMES,
    MOST_MEMBERS,
    Blocks,
    heading,
    indented,
    print_blocks,
    table,
    text,
)
from hmpmas.result.text import counted, number
from hmpmas.result.types import SIMULATED, SUCCESSES, Result
from hmpmas.result.visits import as_run

_COST_DIGITS = 7
_MOST_ALTERNATIVES, _MOST_TIMES = 5, 4
_MOST_ELASTICITIES, _MOST_STATES = 6, 12
_SMALLEST_ELASTICITY = 1e-6
_WHY_THE_SEARCH_ENDED = {
    "repeats": "Further starts found nothing new. That is evidence, not proof: solver.effort asks for more.",
    "effort": "It used up its work before the optima kept repeating. Raise solver.effort to look further.",
    "time_limit": "The time limit cut it short, so a cheaper run may be missing. Raise solver.time_limit.",
}


def print_summary(result: Result, console: Console) -> None:
    sections = (
        _verdict,
        decisions,
        policy,
        _totals,
        _constraints,
        _search,
        _alternatives,
        _elasticities,
        _residuals,
    )
    shown = sections[:1] if math.isnan(result.cost) else sections
    print_blocks((block for section in shown for block in section(result)), console)


def _verdict(result: Result) -> Blocks:
    method = " by direct collocation" if result.method == "direct" else ""
    has_run, has_failed = not math.isnan(result.cost), result.status not in SUCCESSES
    yield Text.assemble(
        text(f"{result.problem.name}: ", "bold"),
        text(words.verdict(result), "bold red" if has_failed else "bold green"),
        method,
        f", {words.cost_word(result.problem)} " * has_run,
        text(number(result.cost, _COST_DIGITS) * has_run, "bold"),
    )
    if not result.converged:
        yield text(result.message)
        if has_run and has_failed:
            yield text("Below is the best run found so far. Do not take it for the optimum.")
    elif ties := [other for other in result.alternatives if other.near_tie]:
        more = f" So do {len(ties) - 1} more." if len(ties) > 2 else " So does one more." * (len(ties) - 1)
        verb = "earns" if result.problem.maximises else "costs"
        yield text(
            f"Near tie: a different policy {verb} almost the same ({ties[0].difference}).{more}", "bold"
        )


def _totals(result: Result) -> Blocks:
    """What comes of a policy is all that a simulation is for."""
    if not (has_members := bool(result.problem.indexing.shapes)) and result.status != SIMULATED:
        return
    figures, calendar, rows = metrics.state_figures(result), words.Calendar.of(result), list[Sequence[str]]()
    for name, (_, *members) in by_base_name(figures).items():
        if members or (result.status == SIMULATED and len(rows) < _MOST_STATES):
            total, peaks = figures[name], {member: figures[member].peak for member in members}
            extremes = [choose(peaks, key=peaks.__getitem__) for choose in (max, min) if members]
            whose = [f"{number(peaks[x], 3)} in {', '.join(split_member(x)[1])}" for x in extremes]
            rows.append(
                (
                    name,
                    number(total.peak, 4),
                    calendar.when(total.peak_time, 3),
                    "-" if np.isnan(total.final) else number(total.final, 4),
                    *whose,
                )
            )
    if rows:
        yield heading("States", "summed over their members" * has_members)
        headers = ("state", "peak", "at", "final", *("highest peak", "lowest peak") * has_members)
        yield table(headers, "<>>><<"[: len(headers)], rows)


def _constraints(result: Result) -> Blocks:
    if not result.constraints:
        return
    gain = "reward gained" if result.problem.maximises else "cost saved"
    is_simulated = result.status == SIMULATED
    remark = (
        "a negative slack is a breach"
        if is_simulated
        else f"a shadow price is the {gain} per unit of relaxation"
    )
    yield heading("Constraints", remark)
    found, rows = result.constraints, []
    families: dict[str, list[str]] = {}
    for label in found:
        families.setdefault(split_member(label)[0] if result.problem.groups else label, []).append(label)

    def row(title: str, labels: Sequence[str], condition: str) -> tuple[str, ...]:
        # Away from an optimum a multiplier prices nothing, and an infeasible one grows without limit.
        price = number(sum(found[label].shadow_price for label in labels)) if result.converged else "-"
        return title, condition, number(min(found[label].slack for label in labels)), price

    for name, labels in families.items():
        if len(labels) > MOST_MEMBERS:
            binding = sum(found[label].shadow_price > 0 for label in labels)
            title = f"{name}, {len(labels):,} in all" + f", {binding:,} binding" * result.converged
            rows.append(row(title, labels, _constraint_text(as_run(result), labels[0])))
            tightest = sorted(
                labels, key=lambda x: (-found[x].shadow_price if result.converged else 0, found[x].slack)
            )
            rows += [row(f"  {label}", [label], "") for label in tightest[:EXTREMES]]
        else:
            rows += [row(label, [label], _constraint_text(as_run(result), label)) for label in labels]
    shown = slice(-1 if is_simulated else None)
    yield table(
        ("label", "condition", "slack", "shadow price")[shown], "<<>>"[shown], [x[shown] for x in rows]
    )


def _constraint_text(problem: Problem, label: str) -> str:
    if label in problem.run_constraints:
        return problem.run_constraints[label].text
    conditions = [p.path_constraints[label] for p in problem.phases if label in p.path_constraints]
    return "; ".join(dict.fromkeys(map(words.condition_text, conditions)))


def _search(result: Result) -> Blocks:
    found = result.search
    if found and found.stopped_by in _WHY_THE_SEARCH_ENDED:
        starts, simulations = counted(found.starts, "start"), counted(found.simulations, "simulation")
        yield heading("Search", f"{found.hits} of {starts} reached this run, after {simulations}")
        if result.converged or found.stopped_by != "repeats":
            yield indented(text(_WHY_THE_SEARCH_ENDED[found.stopped_by]))


def _alternatives(result: Result) -> Blocks:
    if not result.alternatives:
        return
    shown, calendar = result.alternatives[:_MOST_ALTERNATIVES], words.Calendar.of(result)
    yield heading("Other local optima", "" if all(row.refined for row in shown) else "~ marks an estimate")
    rows, usual = [], ", ".join(calendar.when(time, 4) for time in result.switching_times)
    for row in shown:
        times = ", ".join(calendar.when(time, 4) for time in row.switching_times)
        times *= times != usual
        lines = [row.difference, row.course * (row.course != result.course), times and f"switches at {times}"]
        if result.problem.has_exits and len(row.switching_times) > _MOST_TIMES:
            lines = [row.difference or f"{len(row.switching_times)} switches"]
        cost = number(row.cost, _COST_DIGITS) if row.refined else "~" + number(row.cost, 5)
        rows.append((cost, str(row.starts or "-"), "; ".join(filter(None, lines))))
    yield table((words.cost_word(result.problem), "starts", "how it differs"), ">><", rows)
    if hidden := len(result.alternatives) - len(shown):
        yield indented(text(f"and {hidden} more, which --json lists"))


def _elasticities(result: Result) -> Blocks:
    values = metrics.override_values(result.problem)
    rows = [
        (key, number(values[key], 6), number(result.sensitivities[key], 5), f"{elasticity:+.3g}")
        for key, elasticity in metrics.elasticities(result).items()
        if abs(elasticity) >= _SMALLEST_ELASTICITY
    ]
    if rows:
        cost = words.cost_word(result.problem)
        yield heading("Largest elasticities", f"the % change in {cost} for a 1% change in a value")
        yield table(("key", "value", f"d {cost} / d value", "elasticity"), "<>>>", rows[:_MOST_ELASTICITIES])


def _residuals(result: Result) -> Blocks:
    tolerance = result.problem.settings.tolerance
    rows = [
        (name.replace("_", " "), f"{value:.2g}", "" if value <= tolerance else "above the tolerance")
        for name, value in result.residuals.items()
    ]
    if rows:
        yield heading("Residuals", f"relative, tolerance {tolerance:g}")
        yield table((), "<><", rows)
