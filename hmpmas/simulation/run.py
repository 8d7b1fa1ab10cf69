"""A simulation as a `Result`."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from hmpmas.direct.model import instant
from hmpmas.direct.simulate import SimulationError, Simulator, Stretch
from hmpmas.problem.definition import OUT_OF_FORCE, Problem
from hmpmas.problem.evaluate import along, evaluate
from hmpmas.problem.expression import Expression, Number, rewritten
from hmpmas.problem.loader import with_overrides
from hmpmas.problem.mistakes import listing
from hmpmas.problem.peaks import peaks_of
from hmpmas.result.no_run import chatter_message, result_without_run
from hmpmas.result.types import SIMULATED, SIMULATION, Array, ConstraintResult, PhaseResult, Result, Switch
from hmpmas.result.visits import visit_name
from hmpmas.simulation.doubts import NAMED, departures, unset_decisions
from hmpmas.simulation.policy import Policy
from hmpmas.simulation.walk import Visit, Walker

# Of the rough walk, which finds the size of the cost, and of the one that counts.
_ROUGH, _TOLERANCE = 1e-5, 1e-11
# A sum that is all rounding has a size that no tolerance can follow. A walk that fails is tried with these.
_SIZE_FLOORS = (1e-12, 1.0)
# Each step is stored in up to so many pieces, while that leaves a visit with fewer points than the second.
_PIECES, _ENOUGH_POINTS = 4, 1000
# A constraint counts as broken beyond this share of its size, as in `verify`.
_BROKEN = 1e-4


def simulate(problem: Problem, policy: Policy) -> Result:
    began, notes = time.monotonic(), list(unset_decisions(problem, policy))
    problem, policy = with_overrides(problem, _decided(problem, policy)), policy.in_times_of(problem)
    walker, most = (
        Walker(problem, policy),
        problem.settings.max_switches if problem.has_exits else len(problem.phases),
    )

    def failure(status: str, message: str) -> Result:
        return replace(result_without_run(problem, status, message, {}), method=SIMULATION)

    try:
        visits = _visits(walker, most)
    except SimulationError as error:
        return failure("not_finite", f"The run is not finite: {error}. Check the dynamics and the policy.")
    if (way := visits[-1].way) and way.target is not None:
        indices = [visit.index for visit in visits]
        return failure("chatters", chatter_message(problem, indices, walker.model.origin + visits[-1].end))
    with np.errstate(all="ignore"):
        result = _result(problem, walker, visits)
    if not math.isfinite(result.cost):
        return failure("not_finite", "The run's cost is not finite. Check the costs and the policy.")
    return replace(
        result,
        warnings=(*notes, *departures(result, policy), *result.warnings),
        effort={"seconds": time.monotonic() - began},
    )


def _decided(problem: Problem, policy: Policy) -> dict[str, float]:
    """A value within the present bounds for each decision that is not pinned."""
    return {
        name: min(max(policy.decisions.get(name, problem.parameters[name]), bounds.lower), bounds.upper)
        for name, bounds in problem.decisions.items()
        if bounds.lower < bounds.upper
    }


def _visits(walker: Walker, most: int) -> list[Visit]:
    """At most one more than `most`. Raises `SimulationError`."""
    model, sizes = walker.model, np.zeros(1 + walker.model.integrals)
    with suppress(SimulationError):
        for visit in islice(walker.visits(Simulator(model, _ROUGH), is_rough=True), most):
            sizes += abs(visit.sums())
    sizes = np.where(sizes > 0, sizes, 1.0)

    def walk(least_size: float) -> list[Visit]:
        simulator = Simulator(model, _TOLERANCE, sum_sizes=np.maximum(sizes, least_size))
        return list(islice(walker.visits(simulator, is_rough=False), most + 1))

    *tighter, loosest = [0.0, *(floor for floor in _SIZE_FLOORS if floor > sizes.min())]
    for least_size in tighter:
        with suppress(SimulationError):
            return walk(least_size)
    return walk(loosest)


def _result(problem: Problem, walker: Walker, visits: Sequence[Visit]) -> Result:
    phases, counts, paid = {}, Counter[int](), 0.0
    for visit in visits:
        counts[visit.index] += 1
        name = visit_name(problem.phases[visit.index].name, counts[visit.index])
        phases[name] = _phase(problem, walker, visit, name, paid + visit.entry_cost)
        paid = float(phases[name].cost[-1])
    tops, sizes = _tops(visits)
    terminal_cost = _terminal_cost(problem, visits[-1].index, list(phases.values())[-1], tops)
    stated = {label for phase in problem.phases for label in phase.path_constraints}
    constraints = {x: ConstraintResult("path", -top, math.nan) for x, top in tops.items() if x in stated}
    last = visits[-1].stretches[-1]
    finals = last.phase.at(instant(last.end, visits[-1].last_states()), "finals")[0]
    totals = [*np.sum([visit.sums()[1:] for visit in visits], axis=0), *finals]
    for (label, limit), total in zip(walker.model.run_constraints.items(), totals, strict=True):
        room = float(limit.bound - total)
        slack = {"<=": room, ">=": -room, "==": -abs(room)}[limit.relation]
        constraints[label], sizes[label] = (
            ConstraintResult(limit.kind, slack, math.nan),
            abs(limit.bound) or 1.0,
        )
    broken = [label for label, found in constraints.items() if found.slack < -_BROKEN * sizes[label]]
    return Result(
        problem=problem,
        method=SIMULATION,
        status=SIMULATED,
        message="The policy was run as given. Nothing was optimised, and constraints were not imposed.",
        cost=paid + terminal_cost,
        terminal_cost=terminal_cost,
        phases=phases,
        switches=tuple(Switch(run.end, math.nan, math.nan, math.nan) for run in list(phases.values())[:-1]),
        residuals={},
        sensitivities={},
        constraints=constraints,
        alternatives=(),
        history=(),
        warnings=(f"This run breaks {listing(broken, NAMED)}.",) * bool(broken),
        decisions={name: bounds.lower for name, bounds in problem.decisions.items()},
    )


def _times(stretch: Stretch) -> Array:
    """Each jump of the data or of a control has a point on either side."""
    breaks, plan = stretch.phase.breaks, stretch.plan
    edges = np.array([stretch.start, *(step for step in stretch.steps if step < stretch.end), stretch.end])
    pieces = min(max(_ENOUGH_POINTS // len(edges), 1), _PIECES)
    within = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(pieces) / pieces
    jumps = plan.t[1:][(np.diff(plan.t) == 0) & np.diff(plan.u, axis=0).any(axis=1)]
    sides = np.concatenate([breaks.stops, jumps - 2 * breaks.rounding])
    inside = np.union1d(within, sides)
    return np.r_[stretch.start, inside[(stretch.start < inside) & (inside < stretch.end)], stretch.end]


def _phase(problem: Problem, walker: Walker, visit: Visit, name: str, paid: float) -> PhaseResult:
    phase, parts = problem.phases[visit.index], []
    for stretch in [each for each in visit.stretches if each.end > each.start] or visit.stretches[-1:]:
        times = _times(stretch)
        path, u = stretch.path(times), stretch.points(times).u.reshape(len(times), -1)
        # At its very end, the policy may have jumped already.
        u[-1] = stretch.points(np.nextafter(times[-1:], -math.inf)).u if times[-1] > times[0] else u[0]
        parts.append(np.c_[times, paid + path[:, len(phase.states)], path[:, : len(phase.states)], u])
        paid = parts[-1][-1, 1]
    t, cost, *columns = np.vstack([parts[0], *(part[1:] for part in parts[1:])]).T.copy()
    t, states = t + walker.model.origin, dict(zip(phase.states, columns, strict=False))
    controls = dict(zip(phase.controls, columns[len(states) :], strict=True))
    controls |= zip(phase.rules, along(phase.rules.values(), t, states, {}), strict=True)
    return PhaseResult(name, visit.ending, t, states, controls, {}, np.full(len(t), math.nan), cost)


def _tops(visits: Sequence[Visit]) -> tuple[dict[str, float], dict[str, float]]:
    """The largest excess of each path constraint and peak, and its size."""
    best: dict[str, tuple[float, Stretch, Array, int, int]] = {}
    sizes: dict[str, float] = {}
    for stretch in (stretch for visit in visits for stretch in visit.stretches):
        if limits := stretch.phase.definition.path_constraints:
            t = _times(stretch)
            columns = stretch.phase.at(stretch.points(t), "limits").T
            for column, ((label, limit), values) in enumerate(zip(limits.items(), columns, strict=False)):
                if values[place := int(np.argmax(values))] > best.get(label, [OUT_OF_FORCE])[0]:
                    best[label] = values[place], stretch, t, place, column
                    bound = abs(getattr(limit.right, "value", 0.0))
                    sizes[label] = bound or float(np.ptp(values[values > OUT_OF_FORCE]))
    return {
        label: float(max(value, stretch.peak(t, place, column)[1]))
        for label, (value, stretch, t, place, column) in best.items()
    }, sizes


def _terminal_cost(problem: Problem, index: int, run: PhaseResult, tops: dict[str, float]) -> float:
    cost, peaks = problem.phases[index].terminal_cost, peaks_of(problem.phases[index])
    states, controls = ({name: x[-1] for name, x in own.items()} for own in (run.states, run.controls))
    reached: dict[Expression, Expression] = {
        peak.node: peak.made_of(lambda label: Number(tops.get(label, math.nan))) for peak in peaks
    }
    return float(evaluate([rewritten([cost], reached.get)[cost]], run.end, states, controls)[0])
