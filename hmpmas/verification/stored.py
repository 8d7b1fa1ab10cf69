"""Checks on a result as it stands: that its parts agree with each other, and obey the problem's bounds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from hmpmas.direct.course import allowed_end, possible_endings, time_rules
from hmpmas.direct.model import Model, PhaseModel, Points
from hmpmas.direct.sizes import Sizes
from hmpmas.direct.track import Track
from hmpmas.problem.evaluate import evaluate
from hmpmas.result.types import Array, Ending, PhaseResult, Result
from hmpmas.result.visits import exit_taken, phase_indices
from hmpmas.verification.report import EXACT, Check, fact, worst


def structure(result: Result) -> Check:
    """Whether the other checks can read the result at all."""
    return fact("structure", _structural_faults(result))


def policy_faults(result: Result) -> Iterator[str]:
    """What keeps a result with decisions or exits from being read as a plain one."""
    for name, bounds in result.problem.decisions.items():
        if not bounds.lower <= result.decisions.get(name, np.nan) <= bounds.upper:
            yield f"the decision {name} is not within its bounds"
    if not np.isfinite(result.cost):
        yield "the cost is not finite"
    if phase_indices(result)[0]:
        yield "the run does not start in the first phase"
    for position, name in enumerate(list(result.phases)[:-1]):
        if exit_taken(result, position) is None:
            yield f"no exit leads from {name} to what follows it"


def _structural_faults(result: Result) -> Iterator[str]:
    problem, phases = result.problem, list(result.phases.values())
    if not phases or [phase.name for phase in phases] != [
        phase.name for phase in problem.phases[: len(phases)]
    ]:
        yield "the phases are not those of the problem"
    if len(result.switches) != len(phases) - 1:
        yield f"{len(result.switches)} switches for {len(phases)} phases"
    for k, (phase, definition) in enumerate(zip(phases, problem.phases, strict=False)):
        series = [phase.t, phase.hamiltonian, phase.cost, *phase.path_multipliers.values()]
        series += [*phase.states.values(), *phase.controls.values(), *phase.costates.values()]
        if not all(np.isfinite(values).all() for values in series):
            yield f"{phase.name} holds a value that is not finite"
        if (np.diff(phase.t) < 0).any():
            yield f"time runs backwards in {phase.name}"
        if set(phase.path_multipliers) - set(definition.path_constraints):
            yield f"{phase.name} has a multiplier for a constraint that it lacks"
        if phase.ending not in possible_endings(problem, k):
            yield f"{phase.name} cannot end by {phase.ending.value}"
        if k + 1 < len(problem.phases) and (phase.ending is Ending.HORIZON) != (phase is phases[-1]):
            yield f"what follows {phase.name} does not fit its ending, {phase.ending.value}"
    for label in problem.run_constraints:
        if label not in result.constraints or not np.isfinite(result.constraints[label].shadow_price):
            yield f"the constraint {label} has no shadow price"


def tracks_of(model: Model, result: Result) -> list[Track]:
    signs = {label: -1 if limit.relation == ">=" else 1 for label, limit in model.run_constraints.items()}
    prices = np.array([sign * result.constraints[label].shadow_price for label, sign in signs.items()])
    return [
        _track(*pair, prices, model.origin)
        for pair in zip(model.phases, result.phases.values(), strict=False)
    ]


def _track(phase: PhaseModel, stored: PhaseResult, prices: Array, origin: float) -> Track:
    definition, zero = phase.definition, np.zeros(len(stored.t))

    def table(series: Mapping[str, Array], names: Any) -> Array:
        return np.array([series.get(name, zero) for name in names], dtype=float).reshape(-1, len(zero)).T

    masses = table(stored.path_multipliers, definition.path_constraints)
    if phase.has_guard:
        masses = np.c_[masses, zero if stored.guard_multipliers is None else stored.guard_multipliers]
    x, costate = table(stored.states, definition.states), table(stored.costates, definition.states)
    u = table(stored.controls, definition.controls)
    return Track(phase, Points(np.asarray(stored.t, dtype=float) - origin, x, u, costate, masses, prices))


def bookkeeping(model: Model, result: Result, tracks: Sequence[Track], sizes: Sizes) -> Check:
    return worst("bookkeeping", EXACT, _discrepancies(model, result, tracks, sizes))


def _discrepancies(
    model: Model, result: Result, tracks: Sequence[Track], sizes: Sizes
) -> Iterator[tuple[float, str]]:
    phases = list(result.phases.values())
    total = phases[-1].cost[-1] + result.terminal_cost
    yield abs(result.cost - total) / sizes.cost, "the cost is not the accumulated plus the terminal cost"
    scale = max(np.abs(phase.hamiltonian).max() for phase in phases) + sizes.cost / model.horizon
    for k, (switch, (before, after)) in enumerate(
        zip(result.switches, pairwise(phases), strict=True), start=1
    ):
        apart = np.abs(switch.time - np.array([before.end, after.start])).max()
        yield apart / model.horizon, f"t_s{k} is not where {before.name} ends and {after.name} starts"
        ends = (
            switch.hamiltonian_before - before.hamiltonian[-1],
            switch.hamiltonian_after - after.hamiltonian[0],
        )
        yield np.abs(ends).max() / scale, f"the Hamiltonian at t_s{k} is not that of its phases"
    for phase, track in zip(phases, tracks, strict=True):
        terms = _hamiltonian_terms(model, phase, track)
        apart = np.abs(terms.sum(axis=0) - phase.hamiltonian)
        if model.resolution:
            # H may have been found at the time before it was rounded.
            by_time = np.nan_to_num(track.phase.at(track.nodes, "hamiltonian", "t")[:, 0], posinf=0, neginf=0)
            apart = np.maximum(apart - model.resolution * np.abs(by_time), 0)
        error = apart / (np.abs(terms).sum(axis=0) + scale)
        yield error.max(), f"the Hamiltonian of {phase.name} is not that of its states, controls and costates"


def _hamiltonian_terms(model: Model, phase: PhaseResult, track: Track) -> Array:
    """Evaluated without CasADi, so that a fault in translating the problem shows here too."""
    definition, integrals = track.phase.definition, list(model.run_constraints)[: model.integrals]
    expressions = [definition.cost, *definition.rates.values(), *(definition.run_terms[i] for i in integrals)]
    factors = [1.0, *(phase.costates[name] for name in definition.rates), *track.nodes.prices]
    values = evaluate(expressions, phase.t, phase.states, phase.controls)
    return np.array([np.broadcast_to(f * v, phase.t.shape) for f, v in zip(factors, values, strict=False)])


def control_bounds(tracks: Sequence[Track], sizes: Sizes) -> Check:
    errors = [
        (error, f"{name} in {track.phase.definition.name}")
        for track, size in zip(tracks, sizes.controls, strict=True)
        for name, error in zip(
            track.phase.definition.controls,
            np.maximum(track.phase.lower - track.nodes.u, track.nodes.u - track.phase.upper)
            .max(axis=0)
            .clip(0)
            / size,
            strict=True,
        )
    ]
    return worst("control bounds", EXACT, errors)


def durations(model: Model, result: Result) -> Check:
    """The stored times against the horizon, the fixed times and the duration bounds."""
    phases, errors = list(result.phases.values()), []
    times = np.array([phases[0].start, *(phase.end for phase in phases)]) - model.origin

    def relative(excess: float) -> float:
        return max(excess - model.resolution, 0) / model.horizon

    for rule in time_rules(model.problem, [phase.ending for phase in phases]):
        value = times[rule.index] - (times[rule.index - 1] if rule.is_duration else 0)
        what = "duration" if rule.is_duration else "end"
        place = f"the {what} of {phases[rule.index - 1].name}" if rule.index else "the start"
        errors.append((relative(max(rule.lower - value, value - rule.upper)), place))
    for k, phase in enumerate(phases):
        if phase.ending is Ending.OPTIMAL and (allowed := allowed_end(model.problem, k, times[k])):
            errors.append((relative(times[k + 1] - allowed[1]), f"the end of {phase.name}"))
    return worst("times and durations", 1e-7, errors)
