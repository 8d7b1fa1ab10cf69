"""From the result of a route to the user's: legs joined into visits, without the extra states, in the user's sign."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hmpmas.problem.decisions import moved_keys
from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Problem, exits_of, expressions_in
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import Control, State, walk
from hmpmas.problem.indexing.members import split_member
from hmpmas.problem.labels import SHORTEST
from hmpmas.problem.mistakes import listing
from hmpmas.result.no_run import result_without_run
from hmpmas.result.types import (
    Array,
    Ending,
    Iteration,
    LocalOptimum,
    PhaseResult,
    Result,
    Switch,
    course_label,
)
from hmpmas.unrolled.legs import Catalogue

# A terminal cost may differ by this many tolerances from that with the true peaks.
_OFF_PEAK = 100
_OF_REWARDS = {"dearer": "less rewarding", "as cheap": "as good"}


def folded(catalogue: Catalogue, problem: Problem, route: Sequence[int], plain: Result) -> Result:
    """`problem` is the catalogue's but for its settings. The alternatives must be folded already."""
    runs, sign = list(plain.phases.values()), -1.0 if problem.maximises else 1.0
    route, extras = route[: len(runs)], catalogue.extras
    visits = catalogue.visits(route)
    phases = {name: _visit(catalogue, route, plain, name, places) for name, places in visits}
    last = [places[-1] for _, places in visits[:-1]]
    chosen = {name: float(runs[-1].states[name][0]) for name in extras.decisions}
    ours = {label for leg in catalogue.legs for label in leg.plain.path_constraints}
    ours -= {label for phase in problem.phases for label in phase.path_constraints}
    result = replace(
        plain,
        problem=problem,
        cost=sign * plain.cost,
        terminal_cost=sign * plain.terminal_cost + 0.0,
        phases=phases,
        decisions={name: chosen.get(name, bounds.lower) for name, bounds in problem.decisions.items()},
        switches=tuple(_signed(plain.switches[place], sign) for place in last),
        sensitivities=_sensitivities(catalogue, plain.sensitivities, sign),
        constraints={label: found for label, found in plain.constraints.items() if label not in ours},
        history=tuple(_iteration(catalogue, route, row, sign) for row in plain.history),
        warnings=(*_edges(catalogue, route, plain), *_idle(catalogue, route, plain), *plain.warnings),
    )
    if result.converged and _overstates_a_peak(catalogue, route, plain):
        message = (
            "The cost is lower for a higher peak, which cannot be sought. Make it rise with each peak()."
        )
        return replace(result, status="stalled", message=message, sensitivities={})
    return result


def folded_in_order(catalogue: Catalogue, problem: Problem, plain: Result) -> Result:
    """For a problem without `exits`."""
    if math.isnan(plain.cost):
        return result_without_run(problem, plain.status, plain.message, plain.effort)
    route = range(len(catalogue.legs))
    others = tuple(folded_optimum(catalogue, route, other) for other in plain.alternatives)
    return folded(catalogue, problem, route, replace(plain, alternatives=others))


def _visit(
    catalogue: Catalogue, route: Sequence[int], plain: Result, name: str, places: list[int]
) -> PhaseResult:
    """Where two legs meet, the time stands twice."""
    runs, leg = [list(plain.phases.values())[place] for place in places], catalogue.legs[route[places[-1]]]
    phase, sign = catalogue.problem.phases[leg.phase], -1.0 if catalogue.problem.maximises else 1.0
    controls = [catalogue.extras.in_effect(leg.phase, run.t, run.states, run.controls) for run in runs]

    def joined(
        parts: Sequence[Mapping[str, Array]], names: Sequence[str], factor: float = 1.0
    ) -> dict[str, Array]:
        pairs = list(zip(parts, runs, strict=True))
        return {
            x: factor * np.concatenate([part.get(x, 0 * run.t) for part, run in pairs]) + 0.0 for x in names
        }

    masses = [dict(run.path_multipliers) for run in runs]
    # The switch that ends a shortest duration has a multiplier if that is a decision.
    if len(runs) > 1 and (multiplier := plain.switches[places[0]].multiplier):
        masses[0][SHORTEST] = np.append(0 * runs[0].t[1:], multiplier)
    guards = runs[-1].guard_multipliers
    return PhaseResult(
        name=name,
        ending=_ending(catalogue, route[places[-1]], runs),
        t=np.concatenate([run.t for run in runs]),
        states=joined([run.states for run in runs], phase.states),
        controls=joined(controls, list(phase.controls)),
        costates=joined([run.costates for run in runs], phase.states, sign),
        hamiltonian=sign * np.concatenate([run.hamiltonian for run in runs]),
        cost=sign * np.concatenate([run.cost for run in runs]) + 0.0,
        path_multipliers=joined(masses, list(dict.fromkeys(label for own in masses for label in own))),
        guard_multipliers=None
        if guards is None
        else np.concatenate([*(0 * run.t for run in runs[:-1]), guards]),
    )


def _ending(catalogue: Catalogue, number: int, runs: Sequence[PhaseResult]) -> Ending:
    leg = catalogue.legs[number]
    if runs[-1].ending is Ending.HORIZON or leg.exit is None:
        return Ending.HORIZON
    trigger = exits_of(catalogue.problem, leg.phase)[leg.exit].trigger
    is_late = (
        runs[-1].ending in (Ending.GUARD_ON_ENTRY, Ending.FIXED_PASSED) and runs[0].start == runs[-1].end
    )
    if isinstance(trigger, Controlled):
        return Ending.OPTIMAL
    if isinstance(trigger, Fixed):
        return Ending.FIXED_PASSED if is_late else Ending.FIXED
    return Ending.GUARD_ON_ENTRY if is_late else Ending.GUARD


def _signed(switch: Switch, sign: float) -> Switch:
    return Switch(
        switch.time,
        sign * switch.hamiltonian_before,
        sign * switch.hamiltonian_after,
        sign * switch.multiplier + 0.0,
    )


def _sensitivities(catalogue: Catalogue, slopes: Mapping[str, float], sign: float) -> dict[str, float]:
    """What a decision sets has none of its own."""
    moved = {"", *moved_keys(catalogue.problem)}
    return {
        key: sign * slope + 0.0
        for key, slope in slopes.items()
        if moved.isdisjoint((key, split_member(key)[0]))
    }


def _iteration(catalogue: Catalogue, route: Sequence[int], row: Iteration, sign: float) -> Iteration:
    whole = route if catalogue.problem.has_exits else range(len(catalogue.legs))
    last = [places[-1] for _, places in catalogue.visits(whole)[:-1]]
    jumps = tuple(sign * row.hamiltonian_jumps[place] for place in last)
    return Iteration(tuple(row.times[place] for place in last), sign * row.cost, jumps, row.sweeps)


def folded_optimum(catalogue: Catalogue, route: Sequence[int], other: LocalOptimum) -> LocalOptimum:
    problem, difference = catalogue.problem, other.difference
    # Only its course tells whether the last leg took time.
    times = [problem.start.value, *other.switching_times]
    times.append(times[-1] if other.course.endswith("(no time)") else math.inf)
    visits = catalogue.visits(route[: len(times) - 1])
    for old, new in _OF_REWARDS.items() if problem.maximises else ():
        difference = difference.replace(old, new, 1)
    return replace(
        other,
        cost=-other.cost if problem.maximises else other.cost,
        switching_times=tuple(times[places[-1] + 1] for _, places in visits[:-1]),
        course=course_label({name: times[places[-1] + 1] - times[places[0]] for name, places in visits}),
        difference=difference,
    )


def _edges(catalogue: Catalogue, route: Sequence[int], plain: Result) -> Iterator[str]:
    for name, places in catalogue.visits(route) if plain.converged else ():
        leg, run = catalogue.legs[route[places[-1]]], list(plain.phases.values())[places[-1]]
        limits = leg.plain.path_constraints
        causes = [
            f"only just avoids the {label}"
            for label in run.path_multipliers
            if limits[label].purpose == "rival exit"
        ]
        is_held = (
            leg.role == "leaves at once"
            and places[-1] < len(plain.switches)
            and plain.switches[places[-1]].multiplier
        )
        if is_held and isinstance(leg.plain.until, Autonomous):
            causes.append(f"only just meets '{leg.plain.until.guard.text}'")
        for cause in causes:
            yield (
                f"The optimum lies on an edge: {name} {cause}. Beyond it the run takes other exits and the cost may "
                "jump. This is the side that is attained."
            )


def _idle(catalogue: Catalogue, route: Sequence[int], plain: Result) -> Iterator[str]:
    """Decisions that stand nowhere in what happened."""
    extras, parts = catalogue.extras, list[Any]()
    for number, run in zip(route, plain.phases.values(), strict=True):
        leg = catalogue.legs[number].plain
        parts += [leg.path_constraints[label] for label in run.path_multipliers]
        if run.ending is not Ending.HORIZON:
            parts += [leg.until]
        if run.end > run.start:
            parts += [leg.rates, leg.cost]
        if (way := leg.handover) and run.ending is not Ending.HORIZON:
            parts += [way.entry_cost, [value for x, value in way.jump.items() if x not in extras.decisions]]
        parts += [leg.terminal_cost, leg.run_terms]
    used = {node.name for node in walk(expressions_in(parts)) if isinstance(node, State | Control)}
    idle = [
        name for name, bounds in extras.decisions.items() if name not in used and bounds.lower < bounds.upper
    ]
    if idle and plain.converged:
        yield f"No part of this run depends on {listing(idle)}. Values near the one given are as good."


def _overstates_a_peak(catalogue: Catalogue, route: Sequence[int], plain: Result) -> bool:
    members = [name for own in catalogue.extras.peaks for name in own]
    if not members:
        return False
    last = list(plain.phases.values())[-1]
    states = {name: series[-1] for name, series in last.states.items()}
    states |= {name: states[name] - max(plain.constraints[name].slack, 0.0) for name in members}
    true = float(evaluate([catalogue.legs[route[-1]].plain.terminal_cost], last.end, states)[0])
    size = abs(plain.cost - plain.terminal_cost) + abs(plain.terminal_cost) + abs(true)
    return abs(true - plain.terminal_cost) > _OFF_PEAK * plain.problem.settings.tolerance * size
