"""From the user's result back to that of its route, with the constants chosen. The extra states' costates are 0."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Phase
from hmpmas.problem.evaluate import along, evaluate
from hmpmas.problem.labels import SHORTEST
from hmpmas.result.types import Array, Ending, PhaseResult, Result, Switch
from hmpmas.result.visits import as_run, exit_taken, phase_indices
from hmpmas.unrolled.legs import Catalogue, Role, catalogue_of


def unfolded(result: Result) -> tuple[Catalogue, Result]:
    catalogue, chosen = catalogue_of(result.problem, carries=False), chosen_constants(result)
    route, runs, switches = [], [], []
    for position, visit in enumerate(result.phases.values()):
        parts = list(_legs(catalogue, result, position, visit))
        route += [number for number, _ in parts]
        runs += [run for _, run in parts]
        if len(parts) > 1:
            (_, first), (_, second) = parts
            multiplier = float(np.sum(visit.path_multipliers.get(SHORTEST, 0.0)))
            switches.append(Switch(first.end, first.hamiltonian[-1], second.hamiltonian[0], multiplier))
        switches += [_signed(switch, result) for switch in result.switches[position : position + 1]]
    if not result.problem.has_exits:
        route = list(range(route[0], len(catalogue.legs)))
    problem = replace(catalogue.along(route, chosen), settings=result.problem.settings)
    extra = {name: problem.initial[name].value for name in catalogue.extras.states}
    phases: dict[str, PhaseResult] = {}
    for phase, run in zip(problem.phases, runs, strict=False):
        extra = _on_entering(phase, phases, extra)
        states = {**run.states, **{name: np.full(len(run.t), value) for name, value in extra.items()}}
        costates = {**run.costates, **dict.fromkeys(extra, 0 * run.t)}
        phases[phase.name] = replace(run, name=phase.name, states=states, costates=costates)
    sign = _sign(result)
    return catalogue, replace(
        result,
        problem=problem,
        phases=phases,
        switches=tuple(switches),
        decisions={},
        cost=sign * result.cost,
        terminal_cost=sign * result.terminal_cost,
    )


def as_start(catalogue: Catalogue, result: Result) -> Result:
    """An earlier result by the legs of this catalogue, as far as a start needs."""
    if result.problem.has_exits or not np.isfinite(result.cost):
        return result
    phases, first = dict(unfolded(result)[1].phases), catalogue.legs[0].plain
    if first.decides:
        chosen, start = chosen_constants(result), np.full(2, result.problem.start.value)
        controls = {name: np.full(2, chosen[name]) for name in first.controls if name in chosen}
        phases = {
            first.name: PhaseResult(first.name, Ending.FIXED_PASSED, start, {}, controls, {}, start, start),
            **phases,
        }
    return replace(result, phases=phases)


def chosen_constants(result: Result) -> dict[str, float]:
    """The decisions, and the peaks as the stored points have them."""
    extras, peaks = catalogue_of(result.problem, carries=False).extras, dict[str, float]()
    for index, run in zip(
        phase_indices(result) if extras.peaks else (), result.phases.values(), strict=False
    ):
        limits = {
            x: limit.left
            for x, limit in extras.phases[index].path_constraints.items()
            if limit.purpose == "peak"
        }
        rows = along(limits.values(), run.t, {**run.states, **result.decisions}, run.controls)
        peaks = {
            name: max(float(row.max()), peaks.get(name, -np.inf))
            for name, row in zip(limits, rows, strict=True)
        }
    return {**result.decisions, **peaks}


def _on_entering(
    phase: Phase, before: Mapping[str, PhaseResult], extra: Mapping[str, float]
) -> dict[str, float]:
    if not before or not extra:
        return dict(extra)
    last = list(before.values())[-1]
    values = evaluate(
        [phase.jump[name] for name in extra], last.end, {x: own[-1] for x, own in last.states.items()}
    )
    return dict(zip(extra, map(float, values), strict=True))


def _sign(result: Result) -> float:
    return -1.0 if result.problem.maximises else 1.0


def _signed(switch: Switch, result: Result) -> Switch:
    sign = _sign(result)
    return Switch(
        switch.time,
        sign * switch.hamiltonian_before,
        sign * switch.hamiltonian_after,
        sign * switch.multiplier,
    )


def _legs(
    catalogue: Catalogue, result: Result, position: int, visit: PhaseResult
) -> Iterator[tuple[int, PhaseResult]]:
    index, taken, first = phase_indices(result)[position], exit_taken(result, position), 0
    if (dwell := catalogue.places.get(("dwells", index, None))) is not None:
        phase = as_run(result).phases[position]
        allowed = phase.duration or (phase.until.duration if isinstance(phase.until, Controlled) else None)
        twice = np.flatnonzero(np.diff(visit.t)[1:] == 0) + 2
        first = (
            int(twice[np.argmin(abs(visit.t[twice] - visit.start - allowed.lower))])
            if len(twice) and allowed
            else 0
        )
        until = catalogue.legs[dwell].plain.until
        run = _part(result, visit, slice(first or None))
        ending = Ending.OPTIMAL if isinstance(until, Controlled) else _ending(until, run)
        yield dwell, replace(run, ending=ending if first else Ending.HORIZON, guard_multipliers=None)
        if not first:
            return
    run = _part(result, visit, slice(first, None))
    is_at_once = ("leaves at once", index, taken) in catalogue.places and run.end == run.start
    role: Role = "stays" if taken is None else "leaves at once" if is_at_once else "leaves"
    number = catalogue.places.get((role, index, taken), catalogue.places.get(("leaves", index, 0)))
    assert number is not None
    ending = (
        Ending.HORIZON if visit.ending is Ending.HORIZON else _ending(catalogue.legs[number].plain.until, run)
    )
    yield number, replace(run, ending=ending)


def _ending(until: object, run: PhaseResult) -> Ending:
    if isinstance(until, Autonomous):
        return Ending.GUARD if run.end > run.start else Ending.GUARD_ON_ENTRY
    if isinstance(until, Fixed):
        return Ending.FIXED if until.time.value >= run.start else Ending.FIXED_PASSED
    return Ending.OPTIMAL


def _part(result: Result, visit: PhaseResult, points: slice) -> PhaseResult:
    def cut(series: Mapping[str, Array], factor: float = 1.0) -> dict[str, Array]:
        return {name: factor * values[points] for name, values in series.items()}

    sign, masses = _sign(result), cut(visit.path_multipliers)
    return replace(
        visit,
        t=visit.t[points],
        states=cut(visit.states),
        controls=cut(visit.controls),
        costates=cut(visit.costates, sign),
        hamiltonian=sign * visit.hamiltonian[points],
        cost=sign * visit.cost[points],
        path_multipliers={label: own for label, own in masses.items() if own.any() and label != SHORTEST},
        guard_multipliers=None if visit.guard_multipliers is None else visit.guard_multipliers[points],
    )
