"""Which steps to cut, and into how many pieces, for an audit's errors to come within the tolerance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hmpmas.model.buffers import Array, evaluate
from hmpmas.solver.audit import Audit
from hmpmas.solver.plan import Plan, subdivide
from hmpmas.solver.scales import state_sizes

_MOST_PIECES = 8
# The least steps over the horizon where a pulse in time, or a narrow guard, could fall between nodes.
_WATCHFUL_STEPS = 300


@dataclass(frozen=True)
class Aims:
    """How small a grid's errors must be."""

    tolerance: float
    gap: float
    jump: float
    # How far past its aims a new grid is made, so that one more is seldom needed.
    overshoot: float = 1.0
    final: bool = True

    @property
    def costates(self) -> float:
        return 0.1 * self.tolerance**0.5 if self.final else math.inf

    @classmethod
    def rough(cls, tolerance: float) -> Aims:
        return cls(tolerance, tolerance, math.inf, final=False)

    @classmethod
    def needed(cls, tolerance: float) -> Aims:
        # A finer grid can save a little more than the Hamiltonian gap says, so the gap must beat the tolerance.
        return cls(tolerance, 0.3 * tolerance, tolerance**0.5)

    @classmethod
    def wanted(cls, tolerance: float, audit: Audit) -> Aims:
        """Times and multipliers err as the square root of the cost. Where it is cheap, they get more steps."""
        if audit.box.linear.any() or audit.on_arc.any() or audit.fine.curvature.min(initial=0.0) < 0:
            return cls.needed(tolerance)
        return cls(tolerance, 0.02 * tolerance, 0.03 * tolerance**0.5, overshoot=7.0)

    def met_by(self, audit: Audit) -> bool:
        return (
            _for_brief_events(audit).max() <= 2
            and audit.gap <= self.gap
            and audit.jump_error <= self.jump
            and audit.costate_error <= self.costates
            and max(audit.residuals().values()) <= self.tolerance
        )


def refined(audit: Audit, aims: Aims) -> Plan:
    pieces, tolerance = np.ones(audit.plan.steps, dtype=np.int64), aims.tolerance
    shortfall = max(audit.integration_error * aims.overshoot, 3 * audit.constraint_difference) / tolerance
    if audit.gap > aims.gap:
        gaps = audit.hamiltonian_gaps(_within_steps(audit))
        # The rest is because the finer run has strayed from the coarse one, as unstable modes make it.
        strayed = audit.gap - gaps.sum() - 2 * audit.descent.inner.gap / audit.scale
        if strayed > 0.3 * audit.gap:
            shortfall = max(
                shortfall, strayed / aims.gap if audit.box.linear.any() else (strayed / aims.gap) ** 0.5
            )
        if gaps.sum() > max(0.5 * aims.gap, 0.1 * strayed):
            pieces = _allocate(gaps, 3 * aims.overshoot * gaps.sum() / aims.gap, order=3)
    elif audit.jump_error > aims.jump:
        shortfall = max(shortfall, audit.jump_difference / aims.jump)
        drifts = [np.abs(np.diff(nodes.drift[:: audit.split])) for nodes in audit.nodes]
        pieces = _allocate(np.concatenate(drifts), 2 * audit.jump_error / aims.jump, order=2)
    if shortfall > 0.7:
        pieces = np.maximum(pieces, _allocate(_local_errors(audit), 3 * shortfall, order=4))
    if audit.excursions.max() > 0.6 * tolerance:
        needed = np.ceil(np.maximum(audit.excursions / (0.3 * tolerance), 1.0) ** (1 / 2.5))
        pieces = np.maximum(pieces, np.minimum(needed, 4).astype(np.int64))
    if aims.final:
        pieces = np.maximum(pieces, _for_brief_events(audit))
    if audit.costate_error > aims.costates:
        pieces = np.maximum(
            pieces, _allocate(audit.costate_errors, 3 * audit.costate_error / aims.costates, order=3)
        )
    return cut(audit, pieces)


def _for_brief_events(audit: Audit) -> NDArray[np.int64]:
    horizon = audit.coarse.context.horizon
    lengths = [
        stage.steps[1:] * stage.duration * stage.phase.kernels.hides_events for stage in audit.coarse.stages
    ]
    return np.ceil(np.concatenate(lengths) * _WATCHFUL_STEPS / horizon - 0.2).astype(np.int64)


def cut(audit: Audit, pieces: NDArray[np.int64] | int) -> Plan:
    """The audited plan with each step in so many pieces, or as many as the limit on steps allows."""
    by_step, first = np.broadcast_to(pieces, audit.plan.steps), 0
    room, extra = audit.coarse.context.settings.max_steps - audit.plan.steps, int((by_step - 1).sum())
    if extra > room:
        by_step = 1 + (by_step - 1) * max(room, 0) // max(extra, 1)
    counts: list[NDArray[np.int64] | int] = []
    for stage, leg in zip(audit.coarse.stages, audit.plan.legs, strict=True):
        counts.append(by_step[first : first + leg.steps] if stage.duration > 0 else 1)
        first += leg.steps
    return audit.plan.split(counts)


def _within_steps(audit: Audit) -> Array:
    """The fine gradient less the part that the coarse controls could follow."""
    gradient, hat = audit.fine.gradient.copy(), np.arange(audit.split) / audit.split
    for coarse, fine in zip(audit.coarse.stages, audit.fine.stages, strict=True):
        if not fine.controls.size:
            continue
        by_step = fine.gradient[:-1].reshape(-1, audit.split, fine.layout.n_controls)
        gathered = np.concatenate([(1 - hat) @ by_step, fine.gradient[-1:]])
        gathered[1:] += hat @ by_step
        held = np.where(
            gathered > 0, coarse.controls <= coarse.phase.lower, coarse.controls >= coarse.phase.upper
        )
        density = np.where(held, 0.0, gathered) / coarse.weights[:, None]
        audit.box.part(gradient, fine)[:] -= subdivide(density, audit.split) * fine.weights[:, None]
    return gradient


def _allocate(errors: Array, reduction: float, order: int) -> NDArray[np.int64]:
    """The fewest pieces that divide the sum of `errors` by `reduction`, if each falls as pieces^-order."""
    errors = np.where(np.isfinite(errors), np.maximum(errors, 0.0), 0.0)
    if not errors.any():
        return np.ones(len(errors), dtype=np.int64)
    shares = (errors / errors.sum()) ** (1 / (order + 1))
    pieces = shares * (shares.sum() * reduction) ** (1 / order)
    pieces[errors.argmax()] += 0.5
    return np.clip(np.ceil(pieces - 0.2), 1, _MOST_PIECES).astype(np.int64)


def _local_errors(audit: Audit) -> Array:
    """How far each coarse step, started on the fine run, lands from it: in the states, and in its effect."""
    context, errors = audit.coarse.context, []
    for coarse, fine in zip(audit.coarse.stages, audit.fine.stages, strict=True):
        layout, rows = coarse.layout, fine.rows[1 :: audit.split]
        landed, _ = evaluate(
            context.kernel(coarse.index, "advance"), rows[:-1], *(each[1:] for each in coarse.step_inputs[1:])
        )
        miss = np.abs(landed - rows[1:])
        sizes = (state_sizes(fine) + 9 * np.abs(rows[1:, layout.states])) / 10
        effect = (
            miss[:, layout.integrated] * np.abs(fine.costates[1 :: audit.split][1:, layout.integrated])
        ).sum(axis=1)
        errors.append(
            (miss[:, layout.states] / sizes).max(axis=1) + (effect + miss[:, layout.cost]) / audit.scale
        )
    return np.concatenate(errors)
