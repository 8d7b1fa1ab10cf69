"""d cost / d value for every override key, read off the costates with no further solve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from hmpmas.model.symbolic import by_input
from hmpmas.problem.definition import Controlled, Fixed, Problem
from hmpmas.problem.expression import Expression
from hmpmas.result.types import Ending
from hmpmas.solver.engine import Engine
from hmpmas.solver.local.schedule import MARGIN
from hmpmas.solver.outcome import Outcome
from hmpmas.solver.report import Report
from hmpmas.solver.tables import Fact

Slopes = list[tuple[Expression, Any]]


def sensitivities(engine: Engine, outcome: Outcome, report: Report) -> dict[str, float]:
    problem, model, tables = engine.problem, engine.model, report.tables
    slopes: Slopes = [
        *by_input(model.parameters, tables.by_constants.tolist()),
        *zip(problem.initial.values(), tables.by_initial.tolist(), strict=False),
        *_through_times(
            engine, outcome, [tables.by_start, *[facts[Fact.HAMILTONIAN_JUMP] for facts in report.facts]]
        ),
    ]
    for label, (_, price) in zip(
        model.run_labels, tables.finals.tolist() if model.run_labels else [], strict=True
    ):
        limit = problem.run_constraints[label]
        slopes.append((limit.bound_expression, price if limit.relation == ">=" else -price))
    pinned = dict.fromkeys(model.pinned_controls, 0.0)
    controls = [entry for phase in problem.phases for entry in phase.controls.items()]
    for (name, bounds), (at_lower, at_upper) in zip(controls, tables.by_bounds.tolist(), strict=False):
        # Where a control presses on a bound, it would follow that bound.
        slopes += [(bounds.lower_expression, at_lower), (bounds.upper_expression, at_upper)]
        if name in pinned:
            pinned[name] += at_lower + at_upper
    return model.chain_rule.by_override_key(slopes) | pinned


def _through_times(
    engine: Engine, outcome: Outcome, jumps: Sequence[float]
) -> Iterator[tuple[Expression, float]]:
    """Times that durations at their bounds tie together move as one, with the constant that holds them if any does.

    Time 0 is the start and time k the end of leg k - 1. `jumps` has the slope of the cost in each alone.
    """
    problem, ends = engine.problem, [0.0, *outcome.ends]
    near = 2 * MARGIN * engine.settings.tolerance * engine.horizon
    first = 0
    for last in range(len(ends)):
        if last + 1 < len(ends) and _tie(problem, last, ends[last + 1] - ends[last], near) is not False:
            continue
        anchors = [
            (k, constant) for k in range(first, last + 1) if (constant := _anchor(engine, outcome, k, near))
        ]
        held = anchors[-1][0] if anchors else first
        if anchors:
            yield anchors[-1][1], sum(jumps[first : last + 1])
        for k in range(first, last):
            if isinstance(bound := _tie(problem, k, ends[k + 1] - ends[k], near), Expression):
                yield bound, sum(jumps[k + 1 : last + 1]) if k >= held else -sum(jumps[first : k + 1])
        first = last + 1


def _tie(problem: Problem, leg: int, duration: float, near: float) -> Expression | bool | None:
    """The bound that a leg's duration rests on. None if it is 0 and no constant's doing, and False if it is free."""
    until = problem.phases[leg].until
    if isinstance(until, Controlled):
        if abs(duration - until.duration.lower) <= near:
            return until.duration.lower_expression
        if duration >= until.duration.upper - near:
            return until.duration.upper_expression
    if (allowed := problem.phases[leg].duration) and duration >= allowed.upper - near:
        return allowed.upper_expression
    return None if duration <= near else False


def _anchor(engine: Engine, outcome: Outcome, time: int, near: float) -> Expression | None:
    problem = engine.problem
    if time == 0:
        return problem.start
    until = problem.phases[time - 1].until
    if isinstance(until, Fixed) and outcome.course[time - 1] is not Ending.HORIZON:
        return (
            until.time
            if abs(engine.model.origin + outcome.ends[time - 1] - until.time.value) <= near
            else None
        )
    return problem.end if time == len(outcome.ends) and outcome.ends[-1] >= engine.horizon - near else None
