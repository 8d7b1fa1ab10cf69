"""How large a run's quantities are, so that scaling and every tolerance are free of units."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hmpmas.direct.model import Model, PhaseModel, Points
from hmpmas.result.types import Array


@dataclass(frozen=True, eq=False)
class Sizes:
    """The lists have an entry for each phase reached."""

    states: list[Array]
    controls: list[Array]
    limits: list[Array]
    run_constraints: Array
    cost: float


def measure(model: Model, run: Sequence[Points]) -> Sizes:
    phases = model.phases[: len(run)]
    states = _state_sizes(phases, run, model.horizon)
    controls = [_control_sizes(phase, points) for phase, points in zip(phases, run, strict=True)]
    limits = [_limit_sizes(model, *each) for each in zip(phases, run, states, controls, strict=True)]
    totals = _run_constraint_sizes(model, run, states, controls)
    return Sizes(states, controls, limits, totals, _cost_size(phases, run, controls))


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
    largest = max(peaks.values()) or 1.0
    # A state that starts empty and stays so holds only rounding errors, which are no measure of it.
    unused = {
        name for name, peak in peaks.items() if firsts[name] <= 1e-30 * largest and peak < 1e-7 * largest
    }
    return [
        np.array([1e-3 * largest if name in unused else peaks[name] for name in phase.definition.states])
        for phase in phases
    ]


def _control_sizes(phase: PhaseModel, points: Points) -> Array:
    used = _largest(points.u)
    return _first_positive(np.minimum(phase.upper - phase.lower, np.maximum(used, 1)), used)


def _threshold_size(constant: Array, reach: Array) -> Array:
    """The size of a comparison: its constant side, or if that is zero, how far the other side could move."""
    constant = np.abs(np.nan_to_num(constant, posinf=0, neginf=0))
    return _first_positive(np.where(constant > 1e-12 * reach, np.maximum(constant, 1e-4 * reach), reach))


def _limit_sizes(model: Model, phase: PhaseModel, points: Points, states: Array, controls: Array) -> Array:
    few = points[np.unique(np.linspace(0, len(points.t) - 1, 9).astype(int))]
    values = phase.at(few, "limits")
    by_state, by_control, by_time = (
        np.nan_to_num(phase.at(few, "limits", by), posinf=0, neginf=0).reshape(*values.shape, width)
        for by, width in (("x", len(states)), ("u", len(controls)), ("t", 1))
    )
    reach = (
        np.abs(by_state) @ states + np.abs(by_control) @ controls + np.abs(by_time[..., 0]) * model.horizon
    )
    varying = np.einsum("plx,px->pl", by_state, few.x) + np.einsum("plu,pu->pl", by_control, few.u)
    constants = values - varying - by_time[..., 0] * (few.t[:, None] - model.start)
    closest = np.argmin(np.nan_to_num(np.abs(values), nan=np.inf), axis=0), np.arange(values.shape[1])
    return _threshold_size(constants[closest], np.maximum(reach[closest], np.median(reach, axis=0)))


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


def _cost_terms(phases: Sequence[PhaseModel], run: Iterable[Points]) -> Array:
    terms = []
    for phase, points in zip(phases, run, strict=True):
        terms.append(_gross_integral(points, phase.at(points, "cost")))
        terms.append(
            _largest(phase.at(points[-1:], "terminal_cost" if phase is phases[-1] else "next_entry_cost"))
        )
    return np.concatenate(terms)


def _cost_size(phases: Sequence[PhaseModel], run: Sequence[Points], controls: Sequence[Array]) -> float:
    """The sum of the cost's parts, whatever their signs. A cost of zero is measured by runs nearby."""
    own = _cost_terms(phases, run).sum()
    other_states = _cost_terms(phases, (replace(p, x=1.1 * p.x) for p in run)).sum()
    other_controls = _cost_terms(
        phases, (replace(p, u=p.u + 0.1 * size) for p, size in zip(run, controls, strict=True))
    ).sum()
    nearby = other_states + other_controls
    return float(own if own > 1e-12 * nearby else 1e-4 * nearby) or 1.0


def point_sizes(model: Model, run: Sequence[Points], sizes: Sizes) -> list[Array]:
    """Each state's size at each point: less where it is tiny but will grow, as between two waves of infection."""
    ahead: dict[str, float] = {}
    found = []
    for phase, points, size in reversed(list(zip(model.phases, run, sizes.states, strict=False))):
        names, x = phase.definition.states, points.x
        to_come = np.maximum.accumulate(np.vstack([[ahead.get(name, 0.0) for name in names], x[::-1]]))[:0:-1]
        ahead = dict(zip(names, to_come[0], strict=True))
        grows = (x > 0).all(axis=0) & (to_come > 1e3 * x)
        found.append(np.where(grows, np.maximum(1e3 * x / np.where(grows, to_come, 1), 1e-30), 1) * size)
    return found[::-1]
