"""The courses next to a solved one: the same up to some phase, which then ends in another way."""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from hmpmas.problem.definition import Autonomous, Controlled, Fixed
from hmpmas.result.types import Ending
from hmpmas.search.interface import TIMELESS, GuardRecord, Outcome, Policies
from hmpmas.search.space import Space

_MOST_PEAKS = 3
# Times within this part of the horizon are at the same border, and so are those within this many tolerances.
_AT_BORDER, _MARGINS = 1e-6, 4


class Border(Enum):
    """How a solved run stands to a neighbouring course."""

    APART = "apart"
    # It presses against a border across which the cost is continuous, and so may go on falling.
    PRESSED = "pressed"
    # It is held off a guard, or only just meets one. The cost jumps across that border.
    GRAZED = "grazed"


class Change(NamedTuple):
    ending: Ending
    end: float
    border: Border


def changes(space: Space, outcome: Outcome, tolerance: float) -> Iterator[tuple[int, Change]]:
    """Each phase's number, with another way for it to end."""
    for index, phase in enumerate(space.phases[: len(outcome.ends)]):
        if isinstance(phase.until, Autonomous):
            yield from ((index, change) for change in _of_guard(space, outcome, index))
        else:
            yield from ((index, change) for change in _of_schedule(space, outcome, index, tolerance))


def after_change(policy: Policies, index: int, change: Change) -> Policies:
    """The later phases end no sooner than they did, and are put off along with this one."""
    choices = policy.choices.copy()
    choices[index:, 0] += max(change.end - choices[index, 0], 0.0)
    return Policies(choices, policy.levels)


def _border(pressed: bool, grazed: bool = False) -> Border:
    return Border.PRESSED if pressed else Border.GRAZED if grazed else Border.APART


def _of_guard(space: Space, outcome: Outcome, index: int) -> Iterator[Change]:
    guard, ending, start = outcome.guard_record(index), outcome.course[index], outcome.starts[index]
    room, duration = space.horizon - start, outcome.ends[index] - start
    if ending is Ending.GUARD_ON_ENTRY:
        if index:
            binds = guard.met_price != 0 or not outcome.feasible
            # If the guard is on its way to being met, missing it on entry only makes the phase short.
            soon = guard.rate > 0 and room > 0
            if room > 0:
                yield Change(
                    Ending.GUARD,
                    start + (0.01 if binds and soon else 0.3) * room,
                    _border(binds and soon, binds),
                )
            yield Change(Ending.HORIZON, space.horizon, _border(False, binds and not soon))
        return
    if index:
        vanished = ending is Ending.GUARD and duration <= _AT_BORDER * space.horizon
        yield Change(
            Ending.GUARD_ON_ENTRY, start, _border(vanished, guard.masses[0] > 0 or guard.values[0] >= 0)
        )
    if ending is Ending.GUARD:
        yield Change(
            Ending.HORIZON,
            space.horizon,
            _border(False, guard.is_late or guard.is_grazed or not outcome.feasible),
        )
    if duration > 0:
        yield from _earlier_crossings(guard, ending is Ending.HORIZON, outcome.feasible)


def _earlier_crossings(guard: GuardRecord, never: bool, feasible: bool) -> Iterator[Change]:
    times, values = guard.times, guard.values
    start, duration = float(times[0]), float(times[-1] - times[0])
    held, broken = (
        np.flatnonzero(guard.masses[1:]) + 1,
        np.flatnonzero(values[1 : None if never else -1] > 0) + 1,
    )
    if broken.size and not feasible:
        yield Change(Ending.GUARD, float(times[broken[0]]), Border.GRAZED)
    elif held.size:
        # Where the run is held off the guard, it might as well give in: at the last touch or the first.
        first, last = times[held[0]], times[held[-1]]
        for time in (last, first) if last - first > 0.1 * duration else (first,):
            if never or time < times[-1] - 0.02 * duration:
                yield Change(Ending.GUARD, float(time), Border.GRAZED)
    else:
        padded = np.append(values, -np.inf if never else np.inf)
        peaks = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])) + 1
        for place in sorted(peaks, key=lambda place: -values[place])[:_MOST_PEAKS]:
            yield Change(Ending.GUARD, float(0.9 * times[place] + 0.1 * start), _border(False, not feasible))
        if never and not peaks.size:
            yield Change(Ending.GUARD, start + duration / 2, Border.APART)


def _of_schedule(space: Space, outcome: Outcome, index: int, tolerance: float) -> Iterator[Change]:
    until, ending, start = space.phases[index].until, outcome.course[index], outcome.starts[index]
    near = max(_AT_BORDER, _MARGINS * tolerance) * space.horizon
    lasting = [each for each in outcome.course[:index] if each not in TIMELESS]
    start_can_move = bool(lasting) and lasting[-1] is not Ending.FIXED
    if isinstance(until, Fixed) and ending is not Ending.HORIZON and start_can_move:
        other, time = (
            Ending.FIXED_PASSED if ending is Ending.FIXED else Ending.FIXED,
            until.time.value - space.origin,
        )
        yield Change(other, time, _border(abs(start - time) <= near))
    elif isinstance(until, Controlled) and until.duration.lower > 0:
        other = Ending.HORIZON if ending is Ending.OPTIMAL else Ending.OPTIMAL
        yield Change(other, space.horizon, _border(abs(start + until.duration.lower - space.horizon) <= near))
