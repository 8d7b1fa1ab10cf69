"""A solution's controls run again by SciPy, and how far that run is from the solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from hmpmas.direct.course import ROUNDING
from hmpmas.direct.model import Model, excess_of, instant, interpolate
from hmpmas.direct.simulate import Plan, Run, SimulationError, Simulator, Stretch
from hmpmas.direct.sizes import Sizes
from hmpmas.direct.track import Track
from hmpmas.problem.definition import Controlled
from hmpmas.result.types import Array

# Where errors have grown by this factor, a replay that has drifted may start afresh from the stored states.
RESTART_GROWTH = 1e3
# A state that will grow by this factor carries its relative error with it, however small it is now.
_REGROWTH = 1e3
# SciPy squares errors over tolerances, which must not overflow.
_LEAST_TOLERANCE = 1e-100
# An integrator's error estimate magnifies the rounding errors in the rates by about this much.
_NOISE_GAIN = 10
# Rounding never excuses a step's error above this share of a size, which is far below every check's limit.
_MOST_NOISE = 1e-7
# The errors of the steps add up to this many times the tolerance of one.
_ACCUMULATION = 100
# The share of a state's size below which the simulator's error is absolute, at most.
_ABSOLUTE_BELOW = 1e-4


@dataclass(frozen=True, eq=False)
class Replay:
    model: Model
    tracks: Sequence[Track]
    sizes: Sizes
    run: Run

    @property
    def pairs(self) -> list[tuple[Track, Stretch]]:
        return list(zip(self.tracks, self.run.stretches, strict=False))

    @property
    def same_phases(self) -> bool:
        return len(self.tracks) == len(self.run.stretches)

    @property
    def restarts(self) -> int:
        return sum(len(stretch.abandoned) for stretch in self.run.stretches)

    def cost_error(self, cost: float) -> float:
        """What each restart skipped counts too, at the price that the costates put on it."""
        skipped = 0.0
        for track, stretch in self.pairs:
            for t, reached in stretch.abandoned:
                node = np.searchsorted(track.nodes.t, t)
                skipped += abs(track.nodes.costate[node] @ (reached - track.nodes.x[node]))
        return (abs(self.run.cost - cost) + skipped) / self.sizes.cost

    @cached_property
    def delays(self) -> Array:
        """For each phase, the most by which the two runs have differed in a switching time so far."""
        apart = [abs(track.nodes.t[-1] - stretch.end) for track, stretch in self.pairs]
        return np.maximum.accumulate(apart) + self.model.resolution

    @cached_property
    def state_errors(self) -> list[Array]:
        """For each phase and state, the largest difference that a switch's small delay does not explain."""
        errors, explained = [], 0.0
        for k, (track, stretch) in enumerate(self.pairs):
            nodes, sizes = track.nodes, self.sizes.states[k]
            found = stretch.points(np.clip(nodes.t, stretch.start, stretch.end)).x
            for t, reached in stretch.abandoned:
                found[np.searchsorted(nodes.t, t)] = reached
            rates = np.nan_to_num(np.abs(track.phase.at(nodes, "rates")), posinf=0) / sizes
            explained = max(explained, 2 * self.delays[k] * rates[[0, -1]].max())
            apart = np.abs(found - nodes.x) / sizes - self.model.resolution * rates
            errors.append(np.maximum(apart.max(axis=0) - explained, 0))
        return errors

    @property
    def state_error(self) -> float:
        return float(np.concatenate(self.state_errors).max())

    @cached_property
    def switch_errors(self) -> list[float]:
        """For each phase, how far its end is from the replay's, as a share of the horizon.

        A guard crossed at a shallow slope fixes its time poorly. There the guard's value between the two times
        counts instead, if that is the smaller.
        """
        errors, inherited = [], 0.0
        for k, (track, stretch) in enumerate(self.pairs):
            nodes, end = track.nodes, track.nodes.t[-1]
            error = max(abs(end - stretch.end) - inherited - self.model.resolution, 0) / self.model.horizon
            if track.phase.has_guard and error > 0:
                t = np.linspace(end, stretch.end, 33)
                between = stretch.points(t)
                if end > stretch.end:
                    between.x[:] = interpolate(t, nodes.t, nodes.x)
                values = np.abs(track.phase.at(between, "guard")).max()
                error = min(error, values / self.sizes.limits[k][-1])
            errors.append(float(error))
            inherited = abs(end - stretch.end)
        return errors

    @cached_property
    def _margins(self) -> list[tuple[str, float, float]]:
        """The label, slack and size of each path constraint of each phase reached, and of each run constraint."""
        found = []
        for stretch, sizes in zip(self.run.stretches, self.sizes.limits, strict=False):
            labels = stretch.phase.definition.path_constraints
            t = stretch.samples() if labels else np.zeros(1)
            excess = stretch.phase.at(stretch.points(t), "path")
            for column, label in enumerate(labels):
                worst = int(np.argmax(excess[:, column]))
                slack = -float(np.max([excess[worst, column], stretch.peak(t, worst, column)[1]]))
                found.append((label, slack, sizes[column]))
        limits = zip(
            self.model.run_constraints.items(), self.run.totals, self.sizes.run_constraints, strict=True
        )
        return found + [
            (label, 0.0 - float(excess_of(limit, total)), size) for (label, limit), total, size in limits
        ]

    @cached_property
    def slacks(self) -> dict[str, tuple[float, float]]:
        """By label: how far the run stays within each constraint that applies to it, and the constraint's size."""
        found: dict[str, tuple[float, float]] = {}
        for label, slack, size in self._margins:
            if label not in found or slack < found[label][0] or np.isnan(slack):
                found[label] = slack, size
        return found

    @property
    def breaches(self) -> dict[str, float]:
        """Each as a share of its size, which may differ from phase to phase. NaN if it is undefined anywhere."""
        found: dict[str, float] = {}
        for label, slack, size in self._margins:
            found[label] = float(np.maximum(-slack / size, found.get(label, 0.0)))
        return found


def replay(model: Model, tracks: Sequence[Track], sizes: Sizes, accuracy: float, drift: float) -> Replay:
    """Of the times in `tracks`, only the controlled ones are used. Raises `SimulationError`.

    No integrator can follow a strongly unstable mode without feedback. So if the states drift by more than
    `drift`, the replay is done again in windows over which errors grow by `RESTART_GROWTH` at most.
    """
    simulator = Simulator(model, accuracy, sizes)
    plans = _plans(model, tracks, sizes, accuracy)

    def attempt(restarts: Sequence[dict[float, Array]]) -> Replay:
        restarted = [replace(plan, restarts=fresh) for plan, fresh in zip(plans, restarts, strict=False)]
        return Replay(model, tracks, sizes, simulator.run(restarted + plans[len(tracks) :]))

    try:
        whole = attempt([{} for _ in tracks])
        if whole.state_error <= drift:
            return whole
    except SimulationError:
        if not any(restarts := _restarts(tracks, sizes)):
            raise
        return attempt(restarts)
    return attempt(restarts) if any(restarts := _restarts(tracks, sizes)) else whole


def _plans(model: Model, tracks: Sequence[Track], sizes: Sizes, accuracy: float) -> list[Plan]:
    plans = []
    for k, (track, to_come) in enumerate(zip(tracks, _largest_to_come(tracks), strict=True)):
        nodes = track.nodes
        end = float(nodes.t[-1]) if isinstance(track.phase.definition.until, Controlled) else None
        if end == nodes.t[0]:
            # A phase that takes no time must not gain some when the crossing before it is a little early.
            end = model.start
        # Left to itself, the integrator may step over a brief pulse in a rate or a cost.
        stops = nodes.t[4:-1:4]
        if track.phase.depends_on_time:
            stops = np.append(stops, np.linspace(model.start, model.end, 401))
        path_sizes = np.concatenate([sizes.states[k], [sizes.cost], sizes.run_constraints[: model.integrals]])
        tolerances = _tolerances(track, to_come, path_sizes, accuracy)
        allowance = _allowance(model, track, sizes.states[k], accuracy)
        plans.append(Plan(nodes.t, nodes.u, end, stops=stops, tolerances=tolerances, allowance=allowance))
    unreached = model.phases[len(tracks) :]
    return plans + [Plan(np.zeros(1), np.clip(0, phase.lower, phase.upper)[None]) for phase in unreached]


def _largest_to_come(tracks: Sequence[Track]) -> list[Array]:
    """For each track, node and state: the largest absolute value from there to the end of the run."""
    ahead: dict[str, float] = {}
    found = []
    for track in reversed(tracks):
        names = track.phase.definition.states
        backwards = np.maximum.accumulate(np.abs(track.nodes.x[::-1]))
        found.append(np.maximum(backwards[::-1], [ahead.get(name, 0.0) for name in names]))
        ahead = dict(zip(names, found[-1][0], strict=True))
    return found[::-1]


def _tolerances(track: Track, to_come: Array, sizes: Array, accuracy: float) -> tuple[Array, Array]:
    """Tight enough for a tiny state that will grow, but never below what rounding adds in a step."""
    nodes, count = track.nodes, track.nodes.x.shape[1]
    most, x = np.tile(sizes, (len(nodes.t), 1)), np.abs(nodes.x)
    most[:, :count] = np.where((x > 0) & (to_come > _REGROWTH * x), accuracy * x, sizes[:count])
    # A fast mode forgets its errors within the step.
    memory = np.tile(track.steps[:, None], len(sizes))
    memory[:, :count] /= 1 + track.stiffness
    memory = np.maximum(np.vstack([memory[:1], memory]), np.vstack([memory, memory[-1:]]))
    noise = _NOISE_GAIN * memory * np.nan_to_num(track.phase.at(nodes, "rounding"), posinf=0)
    return np.maximum(np.minimum(noise, _MOST_NOISE * sizes), _LEAST_TOLERANCE), most


def _allowance(model: Model, track: Track, sizes: Array, accuracy: float) -> float:
    """Where the stored run comes closer to a guard than the replay can resolve, the replay's error there."""
    if not track.phase.has_guard or not track.steps.any():
        return 0.0
    end = track.nodes.t[-1]
    nodes = track.nodes if end == model.end else track.nodes[track.nodes.t < end]
    guard = track.phase.at(nodes, "guard")[:, 0]
    slopes = np.nan_to_num(np.abs(track.phase.at(nodes, "guard", "x")), posinf=0)
    terms = (slopes * np.abs(nodes.x)).sum(axis=1)
    if (guard > ROUNDING * terms).any():
        # The stored states themselves meet the guard.
        return 0.0
    errors = _ACCUMULATION * accuracy * (terms + _ABSOLUTE_BELOW * slopes @ sizes)
    return float(errors[guard > -errors].max(initial=0))


def _restarts(tracks: Sequence[Track], sizes: Sizes) -> list[dict[float, Array]]:
    """Follow small errors in every direction, and start afresh whenever the worst has grown enough."""
    restarts: list[dict[float, Array]] = []
    growth = 1.0
    for track, size in zip(tracks, sizes.states, strict=False):
        restarts.append({})
        nodes = track.nodes
        errors = np.eye(len(size))
        for node, step in enumerate(track.steps):
            t, x = nodes.t[node], nodes.x[node]
            if growth > RESTART_GROWTH and node:
                restarts[-1][float(t)], growth = x, 1.0
            jacobian = track.phase.at(instant(t, x, u=nodes.u[node]), "rates", "x").reshape(len(x), -1)
            moved = expm(np.nan_to_num(step * jacobian * size / size[:, None], posinf=0, neginf=0)) @ errors
            if np.isfinite(moved).all() and (length := float(np.linalg.norm(moved, 2))) > 0:
                errors, growth = moved / length, max(growth * length, 1.0)
    return restarts
