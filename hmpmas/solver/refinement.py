"""Which steps to cut, and into how many pieces, for an audit's errors to come within the tolerance."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hmpmas.model.buffers import Array, evaluate
from hmpmas.solver.audit import Audit
from hmpmas.solver.plan import Plan
from hmpmas.solver.scales import state_sizes

# A finer grid can save a little more than the Hamiltonian gap says, so the gap must beat the tolerance.
GAP_SHARE = 0.3
_MOST_PIECES = 8


def refined(audit: Audit, tolerance: float, least_pieces: NDArray[np.int64] | int = 1) -> Plan:
    pieces = np.ones(audit.plan.steps, dtype=np.int64) * least_pieces
    shortfall = max(audit.integration_error, 3 * audit.constraint_difference) / tolerance
    gap_too_large = audit.gap > GAP_SHARE * tolerance
    jump_too_large = audit.jump_error**2 > tolerance
    if (gap_too_large or jump_too_large) and audit.state_difference**2 > 0.01 * tolerance:
        # The finer run has strayed so far that this alone may explain the rest.
        shortfall = max(shortfall, 4)
    if shortfall > 0.7:
        pieces = np.maximum(pieces, _allocate(_local_errors(audit), 3 * shortfall, order=4))
    if gap_too_large:
        pieces = np.maximum(pieces, _allocate(audit.gaps, 3 * audit.gap / (GAP_SHARE * tolerance), order=3))
    if jump_too_large:
        drifts = [np.abs(np.diff(nodes.drift[:: audit.split])) for nodes in audit.nodes]
        pieces = np.maximum(
            pieces, _allocate(np.concatenate(drifts), 2 * audit.jump_error / tolerance**0.5, order=2)
        )
    if audit.excursions.max() > tolerance:
        needed = np.ceil(np.maximum(audit.excursions / (0.5 * tolerance), 1.0) ** (1 / 2.5))
        pieces = np.maximum(pieces, np.minimum(needed, 4).astype(np.int64))
    by_leg = np.split(pieces, np.cumsum([leg.steps for leg in audit.plan.legs])[:-1])
    return audit.plan.split(
        [own if stage.duration > 0 else 1 for own, stage in zip(by_leg, audit.coarse.stages, strict=True)]
    )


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
