"""Knots at the breaks in the data.

A kink has one pin. A jump has one just before and one just after, so that no step but the *sliver* between them meets
both of its sides, and the controls can jump with it.
"""

from __future__ import annotations

import math

from hmpmas.jit.language import Arena, Vector, compiled, vector
from hmpmas.model.system import System
from hmpmas.solver.plan import Leg, regridded

# A knot gives way to a pin that is nearer than this share of its intervals.
_CROWDED = 0.2


@compiled
def pins_before(system: System, time: float) -> int:
    low, high = 0, len(system.pins)
    while low < high:
        middle = (low + high) // 2
        if system.pins[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def pins_within(system: System, start: float, end: float) -> tuple[int, int]:
    """The first, and the one after the last. A leg that starts on a jump is past it, and one that ends there is not."""
    return pins_before(system, start + 0.75 * system.sliver), pins_before(system, end - 0.25 * system.sliver)


@compiled
def is_sliver(system: System, duration: float) -> bool:
    return len(system.pins) > 0 and duration < 1.25 * system.sliver


@compiled
def period_at(system: System, leg: Leg, start: float, knot: int, period: float) -> float:
    """Its number. A leg that starts on a border is after it, and one that ends there is before it."""
    side = -1.0 if knot + 1 == len(leg.knots) and leg.end > start + system.sliver else 1.0
    return float(
        -math.ceil(-(start + leg.knots[knot] * (leg.end - start) + side * system.sliver / 8) / period)
    )


@compiled
def pinned(arena: Arena, system: System, leg: Leg, start: float) -> Leg:
    """With a knot on each pin, and none where an earlier start or end has left them crowded."""
    duration = leg.end - start
    if len(system.pins) == 0 or not duration > system.sliver:
        return leg
    pin, stop = pins_within(system, start, leg.end)
    knots, count = vector(arena, len(leg.knots) + max(stop - pin, 0)), 1
    sliver, is_pinned = system.sliver / duration, True
    for k in range(1, len(leg.knots)):
        knot, is_last = leg.knots[k], k + 1 == len(leg.knots)
        while pin < stop and system.pins[pin] - start < (knot + sliver / 8) * duration:
            place = (system.pins[pin] - start) / duration
            knots[count] = knot if abs(place - knot) < sliver / 8 else place
            count, pin, is_pinned = count + 1, pin + 1, True
        room = 1.5 * sliver if is_last else max(_CROWDED * _shorter_interval(leg.knots, k), 1.5 * sliver)
        following = (system.pins[pin] - start) / duration if pin < stop else 1.0
        behind = room if is_pinned else 1.5 * sliver
        if is_last or (knot - knots[count - 1] > behind and following - knot > room):
            knots[count], count, is_pinned = knot, count + 1, False
    return regridded(arena, leg, knots[:count], leg.stride)


@compiled
def _shorter_interval(knots: Vector, k: int) -> float:
    return min(knots[k] - knots[k - 1], knots[k + 1] - knots[k])
