"""The first grid for second-order steps, whose cost grows with the knots and not with the steps."""

from __future__ import annotations

from hmpmas.jit.language import Arena, Vector, compiled, vector
from hmpmas.solver.plan import Leg, is_timeless, regridded

# A Riccati pass in more variables than this begins on half the knots, unless there are few, and so keeps its steps.
_DEAR_STAGE, _FEW_KNOTS = 100, 24


@compiled
def for_second_order(arena: Arena, leg: Leg, is_smooth: bool) -> Leg:
    """Controls that are known to be smooth begin on half the knots too, unless the steps needed them uneven."""
    model = leg.phase.model
    is_dear = model.watch.outputs > 0 and model.states + 2 * model.controls > _DEAR_STAGE
    needs_few = is_smooth and model.controls > 0 and not is_timeless(leg) and _are_even(leg.knots)
    if leg.stride == 1 and (needs_few or (is_dear and len(leg.knots) > _FEW_KNOTS)):
        return regridded(arena, leg, _every_other(arena, leg.knots), 2)
    # With a constraint held at the knots alone, the control would swing to and fro between them.
    return regridded(arena, leg, leg.knots, 2) if model.watch.outputs > 0 else leg


@compiled
def _are_even(knots: Vector) -> bool:
    are_even = True
    for k, knot in enumerate(knots):
        are_even = are_even and knot == k / (len(knots) - 1)
    return are_even


@compiled
def _every_other(arena: Arena, knots: Vector) -> Vector:
    kept = vector(arena, len(knots) // 2 + 1)
    for k in range(len(kept)):
        kept[k] = knots[min(2 * k, len(knots) - 1)]
    return kept
