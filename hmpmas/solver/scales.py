"""The sizes against which tolerances are measured, so that no choice of units changes an answer."""

from __future__ import annotations

import math

import numpy as np

from hmpmas.model.buffers import Array, evaluate
from hmpmas.solver.sweep import Stage, Sweep


def state_sizes(stage: Stage) -> Array:
    """The largest value of each state. One that never leaves 0 has no error to measure."""
    sizes = np.abs(stage.states).max(axis=0)
    return np.maximum(sizes, 1e-7 * sizes.max() + 1e-300)


def run_length(sweep: Sweep) -> float:
    return max(sweep.stages[-1].finish - sweep.context.start, 1e-6 * sweep.context.horizon)


def cost_size(sweep: Sweep) -> float:
    """The sum of the magnitudes of all that is paid, which cancellation does not shrink."""
    paid = np.concatenate([*(stage.rows[:, stage.layout.cost] for stage in sweep.stages), sweep.totals[:1]])
    return float(np.abs(paid[1:] - paid[:-1]).sum())


def cost_scale(sweep: Sweep) -> float:
    """What errors in the cost are relative to. Both passes must be up to date.

    This is the cost's size, with two exceptions. A large constant part, which no policy affects, is mostly
    left out. And a cost that tends to zero is measured against the effect of a small error in the state.
    """
    size = cost_size(sweep)
    if size < 1e-3 * sweep.context.typical_cost:
        size = max(size, _cost_of_small_errors(sweep))
    return max(min(size, _stake(sweep, enough=size) or size), 1e-4 * size) + sweep.penalty + 1e-290


def state_rounding(sweep: Sweep) -> float:
    """Large where a constraint concerns a small change in a large state."""
    return 4e-16 * sweep.steps**0.5 * _stake(sweep, enough=math.inf)


def _stake(sweep: Sweep, enough: float) -> float:
    """The first-order effect on the cost of changing every state, or every control, by its own size."""
    stake = 0.0
    for stage in sweep.stages:
        effects = np.abs(stage.costates[:, stage.layout.states]) @ np.abs(stage.states).max(axis=0)
        effort = stage.duration * float(np.abs(stage.curvature * stage.controls**2).sum(axis=1).mean())
        stake = max(stake, float(effects.max()), effort)
        if stake >= enough:
            break
    return stake


def _cost_of_small_errors(sweep: Sweep) -> float:
    total = 0.0
    for stage in sweep.stages:
        rows, layout = stage.rows[1:], stage.layout
        nudged = rows.copy()
        nudged[:, layout.states] += 1e-3 * state_sizes(stage)
        node, constants = sweep.context.kernel(stage.index, "node"), sweep.context.constants
        before, after = (evaluate(node, points, stage.costates[1:], constants) for points in (rows, nudged))
        total += stage.duration * float(stage.weights @ np.abs(after[1] - before[1])[:, 0])
        if stage is sweep.stages[-1]:
            total += abs(after[2] - before[2])[-1, 0]
    return total if np.isfinite(total) else 0.0


def constraint_sizes(sweep: Sweep, stage: Stage) -> Array:
    """How much each watched value, integrand and final term varies with the states, controls and time."""
    layout, rows, phases = stage.layout, stage.rows[1:], sweep.context.problem.phases
    typical = np.zeros((len(rows), layout.n_costates))
    for column, name in enumerate(phases[stage.index].states):
        having = [other for other in sweep.stages if name in phases[other.index].states]
        values = np.concatenate([other.states[:, phases[other.index].states.index(name)] for other in having])
        typical[:, column] = (
            max(np.ptp(values), 3e-4 * np.abs(values).max()) or stage.phase.state_scales[column]
        )
    typical[:, layout.controls] = stage.phase.reach(stage.controls)
    typical[:, layout.time] = run_length(sweep)
    (varies,) = evaluate(stage.phase.kernels.constraint_sizes, rows, typical, sweep.context.constants)
    return np.where(np.isfinite(varies), varies, 0.0).max(axis=0)
