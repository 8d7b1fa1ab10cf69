"""From inside the bounds to on them: which bounds and constraints bind, once the barrier is small."""

from __future__ import annotations

from hmpmas.jit.language import compiled
from hmpmas.solver.local.constraints import Kind, is_imposed
from hmpmas.solver.local.workspace import Workspace


@compiled
def _binds(work: Workspace, price: float, slack: float, size: float, weight: float) -> bool:
    """Their product is the barrier, so on their own scales one of price and slack is far the smaller."""
    return price * size / (weight * work.scale) > slack / size


@compiled
def constraint_binds(work: Workspace, row: int) -> bool:
    constraints = work.constraints
    if not is_imposed(constraints, row) or work.barrier == 0 or constraints.kinds[row] == Kind.EQUALITY:
        return work.run.prices[row] != 0
    return _binds(
        work, work.run.prices[row], work.slacks[row], constraints.spans[row], constraints.weights[row]
    )


@compiled
def a_mean_binds(work: Workspace) -> bool:
    for track in work.run.tracks:
        for row in range(track.first_value, track.first_exit if track.has_means else 0):
            place = (row - track.first_value) % len(track.model.steered)
            if track.model.steered[place] == 1 and constraint_binds(work, row):
                return True
    return False


@compiled
def snaps(work: Workspace, i: int, price: float, slack: float) -> bool:
    """Whether a decision is to be put on the bound that has this price and slack."""
    return slack < work.snap * work.reach[i] and _binds(work, price, slack, work.reach[i], work.weights[i])
