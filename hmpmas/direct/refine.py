"""Refining a course's mesh until its errors are within the tolerance and SciPy reproduces its run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hmpmas.direct.legs import Leg
from hmpmas.direct.local import Collocation
from hmpmas.direct.optimum import Optimum
from hmpmas.direct.radau import DEGREE, point_positions
from hmpmas.direct.replay import Replay, replay
from hmpmas.direct.simulate import SimulationError
from hmpmas.model.buffers import evaluate
from hmpmas.result.types import CONVERGED, Array

BEATEN = "beaten"
_MOST_ROUNDS = 25
_MOST_TIGHTENINGS = 3
# A result has at least this many steps over the run, so that it can be drawn and read between its points.
_FEWEST_STEPS = 48


@dataclass(frozen=True, eq=False)
class MeshErrors:
    """Relative, for each interval of each leg in turn."""

    integration: Array
    # By how much a path constraint is broken between the collocation points.
    breach: Array
    # The share of its margin that a guard loses there.
    encroachment: Array
    hamiltonian_gap: Array
    costate: Array
    on_arc: Array
    width: Array


@dataclass(eq=False)
class Refinement:
    optimum: Optimum
    status: str = "grid_limit"
    residuals: dict[str, float] = field(default_factory=dict)
    rounds: list[Optimum] = field(default_factory=list)
    replay: Replay | None = None


def mesh_errors(collocation: Collocation, optimum: Optimum) -> MeshErrors:
    parts = [_leg_errors(collocation, optimum, k) for k, leg in enumerate(optimum.legs) if not leg.is_instant]
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)] or [np.zeros(0)] * 7
    return MeshErrors(*(np.nan_to_num(column.astype(float), nan=1.0, posinf=1.0) for column in columns))


def lowest_possible(collocation: Collocation, optimum: Optimum) -> float:
    """A cost that finer meshes are unlikely to go below."""
    return _lowest(mesh_errors(collocation, optimum), [optimum])


def _lowest(errors: MeshErrors, rounds: Sequence[Optimum]) -> float:
    """`rounds` are the optima on ever finer meshes, and `errors` those of the last."""
    optimum, gaps, on_arc = rounds[-1], errors.hamiltonian_gap, errors.on_arc > 0
    on_arcs = 3 * gaps[on_arc].sum() + 1e-2
    if len(rounds) > 2:
        # One small change may be chance, so the change before it counts too.
        before, last = np.abs(np.diff([each.cost for each in rounds[-3:]])) / optimum.sizes.cost
        on_arcs = min(on_arcs, max(gaps[on_arc].sum(), 3 * last, before / 4))
    doubt = 3 * (gaps[~on_arc].sum() + errors.integration.sum()) + on_arcs * on_arc.any()
    return float(optimum.cost - doubt * optimum.sizes.cost)


def _leg_errors(collocation: Collocation, optimum: Optimum, k: int) -> tuple[NDArray, ...]:
    """Each interval against two steps of half its length."""
    leg, track, sizes, part = (
        optimum.legs[k],
        optimum.tracks[k],
        optimum.sizes,
        optimum.transcription.parts[k],
    )
    count, n = len(leg.mesh) - 1, leg.x.shape[1]
    fine = leg.split([2] * count)
    t, parameters = fine.times(fine.mesh), np.tile(optimum.model.parameters, (count, 1))
    guesses = fine.x[1:].reshape(2 * count, DEGREE * n)
    x, limits, integrals = leg.x[:-1:DEGREE], [], np.zeros(())
    for half in (0, 1):
        a, b = slice(half, -1, 2), slice(half + 1, None, 2)
        inputs = guesses[half::2], x, np.hstack([fine.u[a], fine.u[b]]), np.c_[t[a], t[b]], parameters
        states, found, sums = evaluate(collocation.kernels[k].step, *inputs)
        x, integrals = states[:, -n:], integrals + sums
        limits.append(found.reshape(count, DEGREE, track.phase.limits.numel()))

    assert part.intervals is not None
    costs, rows = optimum.solution.outputs(part.intervals)
    totals = optimum.model.integrals
    missed, missed_sums = (
        x - leg.x[DEGREE::DEGREE],
        integrals - np.c_[costs, rows[:, rows.shape[1] - totals :]],
    )
    priced = (track.nodes.costate[1:] * missed).sum(axis=1) + missed_sums[:, 0]
    relative = np.c_[
        missed / sizes.states[k], missed_sums[:, 1:] / sizes.run_constraints[:totals], priced / sizes.cost
    ]

    between, paths = np.concatenate(limits, axis=1), len(track.phase.definition.path_constraints)
    breach = (between / sizes.limits[k])[:, :, :paths].max(axis=(1, 2), initial=0)
    breach[track.slivers] = 0
    encroachment = np.zeros(count)
    if track.phase.has_guard:
        margins = -np.interp(
            point_positions(fine.mesh)[1:], point_positions(leg.mesh)[1:], part.ceilings[1:, -1]
        )
        lost = 1 + between[:, :, -1].ravel() / np.where(margins > 0, margins, np.nan)
        encroachment = np.nan_to_num(lost).reshape(count, -1).max(axis=1)
    gaps = track.hamiltonian_gaps(sizes.controls[k], sizes.limits[k]) / sizes.hamiltonian
    width = track.steps / (optimum.times[-1] - optimum.times[0] or 1)
    defects = track.costate_defects()[0]
    costate = np.abs(defects / track.costate_sizes(sizes.states[k], sizes.hamiltonian)).max(axis=1)
    return np.abs(relative).max(axis=1), breach, encroachment, gaps, costate, track.on_arc, width


def _parts_for_sum(errors: Array, target: float, order: float) -> Array:
    """Into how many parts to cut each interval, so that errors which shrink at this order add up to `target`."""
    if errors.sum() <= target:
        return np.ones(len(errors))
    shares = errors ** (1 / (order + 1))
    return shares * (2 * shares.sum() / target) ** (1 / order)


def refine(
    collocation: Collocation,
    optimum: Optimum,
    say: Callable[[str], None],
    to_beat: float = math.inf,
) -> Refinement:
    """`optimum` is solved. The last mesh on which IPOPT succeeded is kept, whatever the status.

    It stops early, with the status `BEATEN`, once no finer mesh is likely to cost less than `to_beat`.
    """
    tolerance, margin = collocation.settings.tolerance, collocation.margin
    found, tightenings, changes = Refinement(optimum, rounds=[optimum]), 0, [math.inf]
    try:
        for _ in range(_MOST_ROUNDS):
            errors = mesh_errors(collocation, optimum)
            found.optimum, found.replay = optimum, None
            found.residuals = _residuals(errors, changes, tolerance)
            say(f"{len(errors.width)} intervals, cost {optimum.cost:.9g}")
            if _lowest(errors, found.rounds) + optimum.worth_of_ease >= to_beat:
                found.status = BEATEN
                break
            parts = _parts(errors, found.residuals, tolerance, tolerance * 0.1 ** (1 + tightenings))
            if (parts == 1).all():
                found.status = _confirm(found, tolerance)
                if found.status == CONVERGED or tightenings == _MOST_TIGHTENINGS:
                    break
                tightenings += 1
                collocation.margin *= 2
                parts = _parts(errors, found.residuals, tolerance, 0.1 * errors.integration.sum())
            if parts.sum() > collocation.settings.max_steps:
                found.status = "grid_limit"
                break
            finer = collocation.solve(_split(optimum, parts), warm=True)
            if not finer.solved:
                found.status = finer.solution.status
                break
            changes.append(abs(finer.cost - optimum.cost) / finer.sizes.cost)
            found.rounds.append(optimum := finer)
    finally:
        collocation.margin = margin
    return found


def _residuals(errors: MeshErrors, changes: list[float], tolerance: float) -> dict[str, float]:
    """What finer controls would gain is the gap in the Hamiltonian, or failing that, what they last gained."""
    gain = float(errors.hamiltonian_gap.sum())
    if errors.on_arc.any():
        gain = max(gain, changes[-1] / 2)
    if gain < 30 * tolerance:
        # On singular arcs the gap overstates the gain.
        gain = min(gain, 3 * max(changes[-2:]))
    return {
        "hamiltonian_minimisation": gain,
        "integration": float(errors.integration.sum()),
        "constraints": float(errors.breach.max(initial=0)),
    }


def _parts(errors: MeshErrors, residuals: dict[str, float], tolerance: float, accuracy: float) -> Array:
    wanted = [
        _parts_for_sum(errors.integration, accuracy, 5),
        _parts_for_sum(errors.costate, max(1e-4, tolerance), 2),
        errors.width * _FEWEST_STEPS * 0.99,
        np.where(errors.breach > tolerance / 2, (8 * errors.breach / tolerance) ** (1 / 3), 1),
        np.where(errors.encroachment > 0.5, (8 * errors.encroachment.clip(0)) ** (1 / 3), 1),
    ]
    gain = residuals["hamiltonian_minimisation"]
    if gain > tolerance / 2:
        wanted.append(1 + errors.on_arc)
    if gain > tolerance / 30:
        # The multipliers' errors go as the square root of the cost's, so the cost is taken further than asked.
        wanted.append(_parts_for_sum(errors.hamiltonian_gap * (1 - errors.on_arc), tolerance / 30, 3))
    return np.clip(np.ceil(np.max(wanted, axis=0)), 1, 4).astype(int)


def _split(optimum: Optimum, parts: Array) -> list[Leg]:
    ends = np.cumsum([len(leg.mesh) - 1 for leg in optimum.legs])
    return [
        leg.split(own.tolist()) for leg, own in zip(optimum.legs, np.split(parts, ends[:-1]), strict=True)
    ]


def _confirm(found: Refinement, tolerance: float) -> str:
    optimum = found.optimum
    accuracy = min(max(1e-4 * tolerance, 1e-13), 1e-9)
    try:
        again = found.replay = replay(optimum.model, optimum.tracks, optimum.sizes, accuracy, 10 * tolerance)
    except SimulationError:
        return "not_reproduced"
    residuals = found.residuals
    residuals["integration"] = max(
        residuals["integration"], again.cost_error(optimum.cost), again.state_error / 10
    )
    residuals["constraints"] = max([residuals["constraints"], *again.breaches.values()])
    residuals["guards"] = max(again.switch_errors) if again.same_phases else 1.0
    return CONVERGED if all(value <= tolerance for value in residuals.values()) else "not_reproduced"
