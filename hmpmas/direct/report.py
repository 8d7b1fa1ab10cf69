"""From a solved course to a `Result`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hmpmas.direct.local import Collocation
from hmpmas.direct.model import excess_of
from hmpmas.direct.optimum import Optimum
from hmpmas.direct.refine import Refinement
from hmpmas.problem.definition import Autonomous
from hmpmas.result.types import (
    Array,
    ConstraintResult,
    Ending,
    Iteration,
    PhaseResult,
    Result,
    Switch,
)


def build_result(
    collocation: Collocation,
    found: Refinement,
    status: str,
    message: str,
) -> Result:
    optimum = found.optimum
    costs, terminal_cost = optimum.accumulated_costs()
    phases = [_phase(optimum, k, cost) for k, cost in enumerate(costs)]
    usable = optimum.solved and not optimum.transcription.elastic
    return Result(
        problem=optimum.model.stated,
        method="direct",
        status=status,
        message=message,
        cost=float(costs[-1][-1] + terminal_cost),
        terminal_cost=terminal_cost,
        phases={phase.name: phase for phase in phases},
        switches=tuple(
            Switch(
                before.end,
                float(before.hamiltonian[-1]),
                float(after.hamiltonian[0]),
                _multiplier(optimum, k),
            )
            for k, (before, after) in enumerate(pairwise(phases))
        ),
        residuals=dict(found.residuals),
        sensitivities=optimum.sensitivities() if usable else {},
        constraints=_constraints(found, usable),
        alternatives=(),
        history=tuple(map(_iteration, found.rounds or [optimum])),
        warnings=tuple(_warnings(found)),
        effort=effort(collocation),
    )


def effort(collocation: Collocation) -> dict[str, float]:
    return {
        "sweeps": 0,
        "local_solves": collocation.solves,
        "iterations": collocation.iterations,
        "seconds": collocation.seconds,
        "native": 0,
    }


def _switching_times(optimum: Optimum) -> tuple[float, ...]:
    return tuple((optimum.model.origin + optimum.times[1:-1]).tolist())


def _hamiltonian(optimum: Optimum, k: int) -> Array:
    track = optimum.tracks[k]
    return track.phase.at(track.nodes, "hamiltonian")[:, 0]


def _phase(optimum: Optimum, k: int, cost: Array) -> PhaseResult:
    phase, nodes = optimum.model.phases[k], optimum.tracks[k].nodes
    definition = phase.definition

    def named(names: Sequence[str], values: Array) -> dict[str, Array]:
        return {name: column.copy() for name, column in zip(names, values.T, strict=False)}

    paths = named(list(definition.path_constraints), nodes.masses)
    return PhaseResult(
        name=definition.name,
        ending=optimum.endings[k],
        t=optimum.model.origin + nodes.t,
        states=named(definition.states, nodes.x),
        controls=named(list(definition.controls), nodes.u),
        costates=named(definition.states, nodes.costate),
        hamiltonian=_hamiltonian(optimum, k),
        cost=cost,
        path_multipliers={label: masses for label, masses in paths.items() if masses.any()},
        guard_multipliers=nodes.masses[:, -1].copy()
        if phase.has_guard and nodes.masses[:, -1].any()
        else None,
    )


def _multiplier(optimum: Optimum, k: int) -> float:
    """For the guard's left side minus its right side."""
    until = optimum.model.problem.phases[k].until
    flipped = isinstance(until, Autonomous) and until.guard.relation == "<="
    return 0.0 + optimum.guard_multiplier(k) * (-1 if flipped else 1)


def _iteration(optimum: Optimum) -> Iteration:
    reached = len(optimum.endings) - 1
    missing = (math.nan,) * (len(optimum.model.phases) - 1 - reached)
    jumps = (float(_hamiltonian(optimum, k)[-1] - _hamiltonian(optimum, k + 1)[0]) for k in range(reached))
    return Iteration((*_switching_times(optimum), *missing), optimum.cost, (*jumps, *missing), 0)


def _constraints(found: Refinement, priced: bool) -> dict[str, ConstraintResult]:
    optimum, model = found.optimum, found.optimum.model
    slacks = _slacks_on_mesh(optimum)
    if found.replay is not None:
        slacks |= {label: slack for label, (slack, _) in found.replay.slacks.items()}
    prices = {label: 0.0 for phase in model.problem.phases for label in phase.path_constraints}
    for track in optimum.tracks:
        for label, masses in zip(track.phase.definition.path_constraints, track.nodes.masses.T, strict=False):
            prices[label] += float(masses.sum())
    kinds = dict.fromkeys(prices, "path")
    for (label, limit), price in zip(model.run_constraints.items(), optimum.prices.tolist(), strict=True):
        kinds[label], prices[label] = limit.kind, -price if limit.relation == ">=" else price
    return {
        label: ConstraintResult(kind, slacks.get(label, math.inf), prices[label] if priced else math.nan)
        for label, kind in kinds.items()
    }


def _slacks_on_mesh(optimum: Optimum) -> dict[str, float]:
    slacks: dict[str, float] = {}
    for phase, leg in zip(optimum.model.phases, optimum.legs, strict=False):
        excess = phase.at(leg.points(), "path").max(axis=0)
        for label, worst in zip(phase.definition.path_constraints, excess.tolist(), strict=True):
            slacks[label] = min(slacks.get(label, math.inf), -worst)
    totals = np.zeros(len(optimum.solution.multipliers))
    for block in optimum.transcription.program.blocks:
        np.add.at(totals, block.rows, optimum.solution.outputs(block)[1])
    for (label, limit), row in zip(
        optimum.model.run_constraints.items(), optimum.transcription.totals, strict=True
    ):
        slacks[label] = 0.0 - float(excess_of(limit, totals[row]))
    return slacks


def _warnings(found: Refinement) -> list[str]:
    warnings = [
        f"In {track.phase.definition.name} the policy holds the state just short of the guard. The cost is an "
        "infimum, and a small error in the policy would set off the switch."
        for track, ending in zip(found.optimum.tracks, found.optimum.endings, strict=True)
        if track.phase.has_guard and track.nodes.masses[:, -1].any() and ending is not Ending.GUARD_ON_ENTRY
    ]
    if found.replay is not None and found.replay.restarts:
        warnings.append(
            "The dynamics are so unstable that these controls reproduce the run only with feedback."
        )
    return warnings
