"""What a course demands of its times: their order, durations, fixed times and the horizon."""

from __future__ import annotations

import math
from enum import IntEnum

from hmpmas.jit.language import Arena, Struct, Vector, compiled, new, new_list, struct, vector
from hmpmas.model.system import Until
from hmpmas.solver.context import Context
from hmpmas.solver.plan import End, Leg, Plan, is_timeless

# A guard is kept this many tolerances away where it must not be met, and is met as long before its latest time.
# Then a second integration takes the same course.
MARGIN = 2.0
# A phase that the horizon cuts short falls short of its least duration by this many instants.
_CLEARLY_SHORT = 1e3


class Rule(IntEnum):
    """What sets a leg's end."""

    FREE = 0
    # Its start plus `shortest`.
    FOLLOWS = 1
    # `latest`.
    PINNED = 2


@struct
class Window(Struct):
    """Bounds on one leg's duration and on its end, the demands of later legs included."""

    rule: int
    shortest: float
    longest: float
    earliest: float
    latest: float


@compiled
def windows_of(
    arena: Arena, context: Context, legs: list[Leg], floors: Vector, ceilings: Vector
) -> list[Window]:
    """Empty if no times fit the course. The two vectors have further bounds on each end, or are empty."""
    system, windows = context.system, new_list(arena, Window, len(legs))
    earliest, latest, cut_short = -math.inf, system.horizon, False
    for index in reversed(range(len(legs))):
        leg, phase, window = legs[index], legs[index].phase, new(arena, Window)
        window.longest = 0.0 if is_timeless(leg) else phase.longest
        if leg.ending == End.OPTIMAL:
            # Before a phase that the horizon cuts short there is no time to spare.
            window.shortest, window.longest = phase.shortest, phase.shortest if cut_short else phase.longest
        elif phase.takes_room:
            cut_short = cut_short or leg.ending == End.HORIZON
        else:
            cut_short = leg.ending == End.HORIZON and phase.until == Until.CHOICE
            if cut_short:
                window.longest = phase.shortest - _CLEARLY_SHORT * system.instant
            cut_short = cut_short and not phase.is_dwell
        if leg.ending == End.GUARD and not leg.waives_latest:
            latest -= MARGIN * context.tolerance * system.horizon
        if leg.ending == End.HORIZON:
            earliest = system.horizon
        elif phase.until == Until.TIME:
            earliest = max(earliest, phase.fixed_time)
            if leg.ending == End.FIXED:
                latest = min(latest, phase.fixed_time)
        if len(floors) > 0:
            earliest, latest = max(earliest, floors[index]), min(latest, ceilings[index])
        window.earliest, window.latest, windows[index] = earliest, latest, window
        earliest, latest = earliest - window.longest, latest - window.shortest
    first, last = 0.0, 0.0
    for window in windows:
        first, last = max(first + window.shortest, window.earliest), min(last + window.longest, window.latest)
        if first > last + system.instant or window.shortest > window.longest:
            return windows[:0]
        if window.longest - window.shortest <= system.instant:
            window.rule = Rule.FOLLOWS
        elif last - first <= system.instant:
            window.rule, window.latest = Rule.PINNED, last
    return windows


@compiled
def course_is_possible(arena: Arena, context: Context, plan: Plan) -> bool:
    return len(windows_of(arena, context, plan.legs, vector(arena, 0), vector(arena, 0))) > 0


@compiled
def room_after(window: Window, start: float) -> tuple[float, float]:
    """The first and last end of a leg that starts at `start`."""
    if window.rule == Rule.FOLLOWS:
        return start + window.shortest, start + window.shortest
    if window.rule == Rule.PINNED:
        return window.latest, window.latest
    return max(start + window.shortest, window.earliest), min(start + window.longest, window.latest)
