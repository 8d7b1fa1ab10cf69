"""How large a run's quantities are, so that scaling and every tolerance are free of units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hmpmas.direct.model import Model, PhaseModel, Points
from hmpmas.problem.definition import OUT_OF_FORCE
from hmpmas.result.types import Array

# The cost is measured by no less than what it would change were states and controls off by this share of their
# movement. A cost of zero has no other measure.
_OFFSET = 1e-3
# What hardly moves counts as moving by this share of its size.
_STILL = 1e-3
# A state that moves another by this share of the other's size holds more than rounding errors.
_FELT = 1e-2
# A limit binds within this share of its bound.
_BINDS = 1e-3
# In no units is a state this small: it is what rounding has left of zero.
_NOTHING = 1e-30


@dataclass(frozen=True, eq=False)
class Sizes:
    """The lists have an entry for each phase reached."""

    states: list[Array]
    controls: list[Array]
    limits: list[Array]
    run_constraints: Array
    cost: float
    # The measure of a costate times its state, and of the Hamiltonian times the horizon.
    hamiltonian: float
    # How far each state moves over the run, and each control over its phase.
    state_movements: list[Array]
    control_movements: list[Array]


def measure(model: Model, run: Sequence[Points]) -> Sizes:
    phases = model.phases[: len(run)]
    states = _state_sizes(phases, run, model.horizon)
    controls = [_control_sizes(phase, points) for phase, points in zip(phases, run, strict=True)]
    limits = [_limit_sizes(model, *each) for each in zip(phases, run, states, controls, strict=True)]
    totals = _run_constraint_sizes(model, run, states, controls)
    moved = _state_movements(phases, run, states)
    steered = [np.fmax(np.ptp(p.u, axis=0), _STILL * size) for p, size in zip(run, controls, strict=True)]
    paid = sum(_gross(points, *_payments(phases, k, points)) for k, points in enumerate(run))
    # A run that pays nothing at all is a first guess, whose stillness says nothing of the optimum.
    floor = _cost_floor(phases, run, *((moved, steered) if paid else (states, controls)))
    cost = max(paid, floor) or 1.0
    # Slopes of a cost at its floor go as the floor over the offset, though the run's own costates vanish.
    slopes = cost / float(np.clip(np.sqrt(paid / floor), _OFFSET, 1)) if floor else cost
    return Sizes(states, controls, limits, totals, cost, slopes, moved, steered)


def _largest(values: Array) -> Array:
    return np.abs(np.where(np.isfinite(values), values, 0)).max(axis=0)


def _first_positive(*choices: Array | float) -> Array:
    size = np.asarray(1.0)
    for choice in reversed(choices):
        size = np.where(np.asarray(choice) > 0, choice, size)
    return size


def _state_sizes(phases: Sequence[PhaseModel], run: Sequence[Points], horizon: float) -> list[Array]:
    peaks: dict[str, float] = {}
    firsts: dict[str, float] = {}
    for phase, points in zip(phases, run, strict=True):
        # A state that lives only in a brief phase is measured by what it would reach in a longer one.
        reached, rates = _largest(points.x), _largest(phase.at(points, "rates"))
        brief = points.t[-1] - points.t[0] < 1e-3 * horizon
        reached = np.maximum(reached, np.minimum(1e-3 * horizon * rates, 1e3 * reached) * brief)
        for name, first, peak in zip(phase.definition.states, points.x[0], reached, strict=True):
            firsts.setdefault(name, abs(first))
            peaks[name] = max(peaks.get(name, 0.0), peak)
    largest = max(peaks.values()) if max(peaks.values()) > _NOTHING else 1.0
    # A state that starts empty and stays so holds only rounding errors, which are no measure of it.
    unused = {
        name for name, peak in peaks.items() if firsts[name] <= _NOTHING * largest and peak < 1e-7 * largest
    }
    for phase, points in zip(phases, run, strict=True):
        unused -= _felt(phase, points, peaks, unused)
    return [
        np.array([1e-3 * largest if name in unused else peaks[name] for name in phase.definition.states])
        for phase in phases
    ]


def _felt(phase: PhaseModel, points: Points, peaks: dict[str, float], doubtful: set[str]) -> set[str]:
    """Those of the `doubtful` states that drive one of the others, as a few exposed people in a nation do."""
    names = phase.definition.states
    sure = np.array([name not in doubtful for name in names])
    if sure.all():
        return set()
    few, sizes = _few(points), np.array([peaks[name] for name in names])
    slopes = _largest(phase.at(few, "rates", "x")).reshape(len(names), -1)
    moves = slopes * sizes * (points.t[-1] - points.t[0])
    return {name for name, by in zip(names, moves.T, strict=True) if (by > _FELT * sizes)[sure].any()}


def _few(points: Points) -> Points:
    return points[np.unique(np.linspace(0, len(points.t) - 1, 9).astype(int))]


def _state_movements(
    phases: Sequence[PhaseModel], run: Sequence[Points], sizes: Sequence[Array]
) -> list[Array]:
    extremes: dict[str, list[float]] = {}
    for phase, points in zip(phases, run, strict=True):
        for name, series in zip(phase.definition.states, points.x.T, strict=True):
            extremes.setdefault(name, []).extend([series.min(), series.max()])
    return [
        np.fmax([np.ptp(extremes[name]) for name in phase.definition.states], _STILL * size)
        for phase, size in zip(phases, sizes, strict=True)
    ]


def _control_sizes(phase: PhaseModel, points: Points) -> Array:
    used = _largest(points.u)
    return _first_positive(np.minimum(phase.upper - phase.lower, np.maximum(used, 1)), used)


def _threshold_size(constant: Array, reach: Array) -> Array:
    """The size of a comparison: its constant side, or if that is zero, how far the other side could move."""
    constant = np.abs(np.nan_to_num(constant, posinf=0, neginf=0))
    return _first_positive(np.where(constant > 1e-12 * reach, np.maximum(constant, 1e-4 * reach), reach))


def _limit_sizes(model: Model, phase: PhaseModel, points: Points, states: Array, controls: Array) -> Array:
    """Each is measured where it is in force: by its largest bound that binds, or else where the run comes closest."""
    if not phase.limits.numel():
        return np.zeros(0)
    values, varying, moved, by_time = phase.limit_terms(points, np.append(states, controls))
    in_force, reach = values > OUT_OF_FORCE, moved + np.abs(by_time) * model.horizon
    now = values - varying
    at_start = np.abs(now - by_time * (points.t[:, None] - model.start))
    # A bound that changes fast would be far larger at the start, were its slope followed back that far.
    constants = np.where(moved > 0, np.minimum(at_start, np.abs(now)), at_start)
    # A product such as u S leaves a remainder where the bound is zero.
    constants[~in_force | (phase.at(Points(points.t, np.zeros(())), "limits") == 0)] = 0
    binding = np.where(values >= -_BINDS * constants, constants, 0)
    closest = np.argmin(np.where(in_force, np.abs(values), np.inf), axis=0)
    chosen = np.where(binding.any(axis=0), binding.argmax(axis=0), closest), np.arange(values.shape[1])
    usual = np.ma.median(np.ma.array(reach, mask=~in_force), axis=0).filled(0)
    return _threshold_size(constants[chosen], np.maximum(reach[chosen], usual))


def _gross_integral(points: Points, values: Array) -> Array:
    return np.trapezoid(np.abs(np.where(np.isfinite(values), values, 0)), points.t, axis=0)


def _run_constraint_sizes(
    model: Model, run: Sequence[Points], states: Sequence[Array], controls: Sequence[Array]
) -> Array:
    integrals = np.zeros(model.integrals)
    for phase, points, size in zip(model.phases, run, controls, strict=False):
        nearby = replace(points, u=points.u + 0.1 * size)
        integrals += np.maximum(*(_gross_integral(p, phase.at(p, "integrands")) for p in (points, nearby)))
    slopes = _largest(model.phases[len(run) - 1].at(run[-1][-1:], "finals", "x"))
    reach = np.append(integrals, slopes.reshape(-1, len(states[-1])) @ states[-1])
    return _threshold_size(np.array([limit.bound for limit in model.run_constraints.values()]), reach)


def _payments(phases: Sequence[PhaseModel], k: int, points: Points) -> tuple[Array, Array]:
    """Phase k's running cost at each point, and what is paid on leaving it."""
    on_leaving = "terminal_cost" if k == len(phases) - 1 else "next_entry_cost"
    return phases[k].at(points, "cost"), phases[k].at(points[-1:], on_leaving)


def _gross(points: Points, running: Array, on_leaving: Array) -> float:
    return float(_gross_integral(points, running)[0] + _largest(on_leaving)[0])


def _cost_floor(
    phases: Sequence[PhaseModel], run: Sequence[Points], states: Sequence[Array], controls: Sequence[Array]
) -> float:
    """The most that the payments change when each state and control is off by `_OFFSET` of these amounts."""
    floor = 0.0
    for k, (phase, points, x, u) in enumerate(zip(phases, run, states, controls, strict=True)):
        own, changes = _payments(phases, k, points), []
        for signs in _sign_patterns(len(x) + len(u)):
            off = replace(
                points,
                x=_offset(points.x, signs[: len(x)] * x),
                u=_offset(points.u, signs[len(x) :] * u).clip(phase.lower, phase.upper),
            )
            changes.append(
                _gross(points, *(a - b for a, b in zip(_payments(phases, k, off), own, strict=True)))
            )
        floor += max(changes)
    return floor


def _sign_patterns(count: int) -> Iterator[Array]:
    """A few, among which any two entries agree and differ, so that offsets cannot cancel as in (x - y)^2."""
    for bit in range((count - 1).bit_length() + 1):
        signs = 1.0 - 2 * (np.arange(count) >> bit & 1)
        yield from (signs, -signs)


def _offset(values: Array, movements: Array) -> Array:
    """What is positive throughout stays so, for the cost may have a pole at zero."""
    moved = values + _OFFSET * movements
    return np.where((values > 0).all(axis=0), np.maximum(moved, values / 2), moved)


def point_sizes(model: Model, run: Sequence[Points], sizes: Sizes) -> list[Array]:
    """Each state's size at each point: less where it is tiny but will grow, as between two waves of infection."""
    ahead: dict[str, float] = {}
    found = []
    for phase, points, size in reversed(list(zip(model.phases, run, sizes.states, strict=False))):
        names, x = phase.definition.states, points.x
        to_come = np.maximum.accumulate(np.vstack([[ahead.get(name, 0.0) for name in names], x[::-1]]))[:0:-1]
        ahead = dict(zip(names, to_come[0], strict=True))
        # A compartment may start empty.
        grows = (x > 0) & (x[1:] > 0).all(axis=0) & (to_come > 1e3 * x)
        found.append(np.where(grows, np.maximum(1e3 * x / np.where(grows, to_come, 1), 1e-30), 1) * size)
    return found[::-1]
