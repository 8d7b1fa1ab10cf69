"""Controls that are constant in each period. The first knot of a period decides, and the others are *tied* to it."""

from __future__ import annotations

from hmpmas.jit.language import Arena, Matrix, compiled, matrix
from hmpmas.model.system import System
from hmpmas.solver.linear_algebra import largest
from hmpmas.solver.local.run import Track, cell
from hmpmas.solver.pins import period_at
from hmpmas.solver.plan import Leg


@compiled
def ties_of(arena: Arena, system: System, leg: Leg, start: float) -> Matrix:
    """1 where a knot's control is that of the knot before. Empty if no control has periods."""
    periods = leg.phase.periods
    ties = matrix(arena, len(leg.knots) if largest(periods) > 0 else 0, len(periods))
    for knot in range(1, len(ties)):
        for j, period in enumerate(periods):
            if period > 0:
                before = period_at(system, leg, start, knot - 1, period)
                ties[knot, j] = float(period_at(system, leg, start, knot, period) <= before)
    return ties


@compiled
def gather(track: Track, by_knot: Matrix, knot: int) -> None:
    """Move what stands at a knot's tied controls to the knot before."""
    for j in range(track.model.controls if len(track.ties) > 0 else 0):
        if track.ties[knot, j] > 0:
            by_knot[knot - 1, j] += by_knot[knot, j]
            by_knot[knot, j] = 0.0


@compiled
def gather_all(track: Track, by_knot: Matrix) -> None:
    for knot in reversed(range(1, len(track.ties))):
        gather(track, by_knot, knot)


@compiled
def follow(track: Track, knot: int) -> None:
    for j in range(track.model.controls if len(track.ties) > 0 else 0):
        if track.ties[knot, j] > 0:
            track.controls[knot, j] = track.controls[knot - 1, j]


@compiled
def even_out(track: Track) -> None:
    """Each period gets its mean, since a switch may have moved a border among the knots."""
    for j in range(track.model.controls if len(track.ties) > 0 else 0):
        mean, weight = 0.0, 0.0
        for knot in reversed(range(len(track.ties))):
            share = cell(track.leg.knots, knot)
            weight += share
            mean += (track.controls[knot, j] - mean) * (share / weight)
            if track.ties[knot, j] == 0:
                track.controls[knot, j], mean, weight = mean, 0.0, 0.0
    for knot in range(1, len(track.ties)):
        follow(track, knot)
