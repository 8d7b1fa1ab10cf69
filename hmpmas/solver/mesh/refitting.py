"""A finer grid for a policy whose steps are too rough to be believed, before there is any error to measure."""

from __future__ import annotations

import math

from hmpmas.jit.language import Arena, compiled, new, new_list
from hmpmas.solver.integration.fitting import SMOOTH
from hmpmas.solver.integration.simulation import Recipe, simulate
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.local.run import by_knot
from hmpmas.solver.local.workspace import Workspace
from hmpmas.solver.plan import Leg, Plan, nodes_of, regridded

# The grid is fitted to a step this many times as long as the last that passed, or shorter if that is not finite.
_BEYOND_THE_LAST, _SHORTEST = 4.0, 1e-3
# Well below the roughness at which a step is refused, so that the next few pass too.
_SAFELY_SMOOTH = 0.25


@compiled
def refit(arena: Arena, work: Workspace, legs: list[Leg], last_length: float, again: bool) -> bool:
    """Fit `legs` to the policy that the last step was heading for, or else to their own. False if they fit.

    Explicit steps that need it `again` are at their limit of stability, and are halved to leave room.
    """
    recipe = new(work.arena, Recipe)
    recipe.smoothness = _SAFELY_SMOOTH
    length = clipped(_BEYOND_THE_LAST * last_length, _SHORTEST, 1.0) if work.has_run else 0.0
    while True:
        recipe.legs = _moved(work, legs, length)
        fitted = simulate(work.arena, work.context, recipe)
        if math.isfinite(fitted.cost) or length < _SHORTEST:
            break
        length /= _BEYOND_THE_LAST
    return _adopt(arena, legs, fitted, again)


@compiled
def refit_stretched(arena: Arena, work: Workspace, legs: list[Leg]) -> None:
    recipe = new(work.arena, Recipe)
    recipe.smoothness, recipe.legs = SMOOTH, legs
    _adopt(arena, legs, simulate(work.arena, work.context, recipe), False)


@compiled
def _adopt(arena: Arena, legs: list[Leg], fitted: Plan, again: bool) -> bool:
    changed = False
    for index, other in enumerate(fitted.legs):
        leg = legs[index]
        finer = len(other.knots) > len(leg.knots)
        changed = changed or finer or other.implicit != leg.implicit
        knots = nodes_of(arena, other.knots, 2 if finer and again and not other.implicit else 1)
        legs[index] = regridded(arena, leg, knots, leg.stride)
        legs[index].implicit = other.implicit
    return changed


@compiled
def _moved(work: Workspace, legs: list[Leg], length: float) -> list[Leg]:
    moved = new_list(work.arena, Leg, len(legs))
    for index, track in enumerate(work.run.tracks):
        leg = moved[index] = regridded(work.arena, legs[index], legs[index].knots, legs[index].stride)
        leg.end = clipped(
            leg.end + length * work.step[track.first_decision], 0.0, work.context.system.horizon
        )
        for knot, step in enumerate(by_knot(track, work.step)):
            for j, change in enumerate(step):
                control = track.controls[knot, j] + (length * change if length > 0 else 0.0)
                leg.controls[knot, j] = clipped(control, leg.phase.lower[j], leg.phase.upper[j])
    return moved
