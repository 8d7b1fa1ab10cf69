"""The next grid: each interval cut into as few pieces as will bring its errors down."""

from __future__ import annotations

import math

from hmpmas.jit.language import Arena, Vector, compiled, duplicate, fill, new_list, vector
from hmpmas.solver.linear_algebra import largest, total
from hmpmas.solver.mesh.audit import Audit, Fault
from hmpmas.solver.plan import Leg, is_timeless, nodes_of, regridded

# Each kind of error aims at this share of what is allowed, since the estimates are rough.
_AIM = 0.4
# More at once would trust an estimate from a grid that cannot yet see what it must resolve.
_MOST_PIECES = 8
# An interval is cut in two if it asks for this many pieces, and likewise for more.
_ROUNDED_UP_FROM = 1.15
# A junction moves a little on the next grid. So beside an interval that is cut finely, pieces are at most this many
# times as long, and grow by this share of the distance from it, give or take the last share of a piece.
_GRADING, _GROWTH, _LEEWAY = 2.0, 0.3, 0.2
# A junction that keeps leaving its fine intervals is on its way somewhere, so they then reach this much farther.
_WIDENING = 3.0


@compiled
def refined(arena: Arena, audit: Audit, allowed: float, of_controls: float, misses: int) -> list[Leg]:
    """`misses` counts the grids that were to be the last. After one, the grid gets finer whatever its faults."""
    pieces, faults = vector(arena, audit.fine.intervals), audit.faults
    fill(pieces, 1.0)
    _share_out(pieces, faults[Fault.COST], allowed, 4.0)
    _share_out(pieces, faults[Fault.STATE], allowed, 4.0)
    _share_out(pieces, faults[Fault.COSTATE], allowed, 3.0)
    control = total(faults[Fault.SMOOTH_CONTROL]) + total(faults[Fault.SHARP_CONTROL])
    _share_out(
        pieces, faults[Fault.SMOOTH_CONTROL], of_controls / 2 if control > of_controls else of_controls, 3.5
    )
    _share_out(
        pieces, faults[Fault.SHARP_CONTROL], of_controls / 2 if control > of_controls else of_controls, 2.0
    )
    _each_alone(pieces, faults[Fault.EXCURSION], allowed, 2.5)
    _each_alone(pieces, faults[Fault.LOCAL_STATE], allowed, 5.0)
    for leg in audit.fine.legs:
        for k, failed in enumerate(leg.failed):
            pieces[leg.first_interval + k] = max(pieces[leg.first_interval + k], 1 + 3 * failed)
    most = largest(pieces)
    for k, wanted in enumerate(pieces):
        whole = math.ceil(min(wanted, _MOST_PIECES) + 1 - _ROUNDED_UP_FROM)
        pieces[k] = 2 if misses > 0 and most < _ROUNDED_UP_FROM and wanted >= most else whole
    legs = new_list(arena, Leg, len(audit.fine.legs))
    for index, leg in enumerate(audit.fine.legs):
        own = pieces[leg.first_interval : leg.first_interval + len(leg.failed)]
        legs[index] = _cut(arena, leg.coarse.leg, own, _GROWTH / _WIDENING if misses > 1 else _GROWTH)
    return legs


@compiled
def _share_out(pieces: Vector, errors: Vector, allowed: float, order: float) -> None:
    """The fewest pieces in all for which the errors, each falling with this power, add up to the aim."""
    if not total(errors) > allowed:
        return
    roots = 0.0
    for error in errors:
        roots += max(error, 0.0) ** (1 / (order + 1))
    factor = (roots / (_AIM * allowed)) ** (1 / order)
    for k, error in enumerate(errors):
        pieces[k] = max(pieces[k], factor * max(error, 0.0) ** (1 / (order + 1)))


@compiled
def _each_alone(pieces: Vector, errors: Vector, allowed: float, order: float) -> None:
    if largest(errors) > allowed / 2:
        for k, error in enumerate(errors):
            pieces[k] = max(pieces[k], (max(error, 0.0) / (_AIM * allowed)) ** (1 / order))


@compiled
def _cut(arena: Arena, leg: Leg, pieces: Vector, growth: float) -> Leg:
    old = leg.knots
    if is_timeless(leg):
        return leg
    counts = duplicate(arena, pieces)
    for backward in range(2):
        longest = math.inf
        for place in range(len(pieces)):
            k = len(pieces) - 1 - place if backward == 1 else place
            width = old[k + 1] - old[k]
            counts[k] = max(counts[k], min(math.ceil(width / longest - _LEEWAY), _MOST_PIECES))
            longest = min(
                longest + growth * width, _GRADING * width / pieces[k] if pieces[k] > 2 else math.inf
            )
    knots, count = vector(arena, int(total(counts)) + 1), 0
    for k, own in enumerate(counts):
        for piece in range(int(own)):
            knots[count] = old[k] + (old[k + 1] - old[k]) * piece / own
            count += 1
    knots[-1] = 1.0
    return regridded(arena, leg, knots, leg.stride)


@compiled
def halved(arena: Arena, legs: list[Leg]) -> list[Leg]:
    finer = new_list(arena, Leg, len(legs))
    for index, leg in enumerate(legs):
        finer[index] = regridded(
            arena, leg, nodes_of(arena, leg.knots, 1 if is_timeless(leg) else 2), leg.stride
        )
    return finer
