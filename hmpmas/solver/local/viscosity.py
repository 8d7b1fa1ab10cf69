"""A small price on the squared rate of change of each bounded control that enters linearly.

On a singular arc the cost hardly feels a ripple, so the errors of the grid would shape the control and set it
chattering. And a sharp junction would stick in whichever interval it is in. The price vanishes with the barrier and
the intervals, and is never part of a reported cost.
"""

from __future__ import annotations

import math

from hmpmas.jit.language import Vector, compiled
from hmpmas.solver.local.run import Track, by_knot, holds_a_jump, run_length
from hmpmas.solver.local.workspace import Workspace

# On the scales of cost, control and run, the price is this times the barrier to the power 3/2. A jump is then spread
# over about the barrier's square root, and what that loses is of the order of the barrier.
_VISCOSITY = 5.0
# An interval counts as at least this share of the run, since a leg may take no time.
_SHORTEST = 1e-7
# Where that is not enough, a change by the whole range costs this much more, times the square of its interval, as
# the grid's errors do. That fades out within the second share of the range from a bound, to spare the junctions.
_AGAINST_RIPPLES, _NEAR_A_BOUND = 300.0, 0.05


@compiled
def set_viscosities(work: Workspace) -> None:
    steady = _VISCOSITY * (work.barrier / work.scale) ** 1.5
    for track in work.run.tracks:
        viscosities, phase = by_knot(track, work.viscosities), track.leg.phase
        for j, linear in enumerate(track.model.linear):
            span = phase.upper[j] - phase.lower[j]
            for knot in range(
                1, len(viscosities) if linear == 1 and 0 < span < math.inf and phase.periods[j] == 0 else 0
            ):
                of_rate = steady / (track.model.controls * _share_of_interval(work, track, knot))
                price = (
                    0.0
                    if holds_a_jump(work.run, track, knot - 1)
                    else of_rate + _of_ripples(work, track, knot, j)
                )
                viscosities[knot, j] = work.scale * price / (span * span)


@compiled
def _share_of_interval(work: Workspace, track: Track, knot: int) -> float:
    duration = (track.leg.knots[knot] - track.leg.knots[knot - 1]) * (track.end - track.start)
    return max(duration / run_length(work.run), _SHORTEST)


@compiled
def _of_ripples(work: Workspace, track: Track, knot: int, j: int) -> float:
    lower, upper, share = (
        track.leg.phase.lower[j],
        track.leg.phase.upper[j],
        _share_of_interval(work, track, knot),
    )
    if not (work.damps_ripples and 0 < upper - lower < math.inf and track.model.linear[j] == 1):
        return 0.0
    before, after = track.controls[knot - 1, j], track.controls[knot, j]
    room = min(min(before, after) - lower, upper - max(before, after)) / (upper - lower)
    return _AGAINST_RIPPLES * min(room / _NEAR_A_BOUND, 1.0) * share * share


@compiled
def price_of_ripples(work: Workspace, track: Track, interval: int) -> float:
    """The part of the price that only a finer grid makes small, relative to the cost."""
    price, phase = 0.0, track.leg.phase
    for j in range(track.model.controls):
        if _of_ripples(work, track, interval + 1, j) > 0:
            change = (track.controls[interval + 1, j] - track.controls[interval, j]) / (
                phase.upper[j] - phase.lower[j]
            )
            price += _of_ripples(work, track, interval + 1, j) * change * change / 2
    return price


@compiled
def viscous_price(work: Workspace, decisions: Vector) -> float:
    price = 0.0
    for track in work.run.tracks:
        m, first = track.model.controls, track.first_decision + 1
        for i in range(first + m, first + m * len(track.controls)):
            change = decisions[i] - decisions[i - m]
            price += work.viscosities[i] * change * change / 2
    return price


@compiled
def add_viscous_forces(work: Workspace, decisions: Vector, forces: Vector) -> None:
    """The price's gradient. It is linear, so this is also its Hessian times a direction."""
    for track in work.run.tracks:
        m, first = track.model.controls, track.first_decision + 1
        for i in range(first + m, first + m * len(track.controls)):
            force = work.viscosities[i] * (decisions[i] - decisions[i - m])
            forces[i] += force
            forces[i - m] -= force
