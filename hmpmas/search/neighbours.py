"""The courses next to a solved one: the same up to some phase, which then ends in another way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from hmpmas.model.system import Until
from hmpmas.result.types import Ending
from hmpmas.search.legs import even_knots, mean_levels, new_leg
from hmpmas.solver.engine import Engine
from hmpmas.solver.local.schedule import MARGIN
from hmpmas.solver.outcome import GuardRecord, Outcome
from hmpmas.solver.plan import Plan

_MOST_PEAKS = 3
# Times within this part of the horizon are at the same border.
_AT_BORDER = 1e-6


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


class Neighbour(NamedTuple):
    plan: Plan
    border: Border


def neighbours(engine: Engine, outcome: Outcome, widely: bool) -> Iterator[Neighbour]:
    """Those whose border the run touches, and if `widely` the others too."""
    if not (widely or outcome.solution.may_press):
        return
    for index, phase in enumerate(engine.model.phases[: len(outcome.legs)]):
        for change in (_of_guard if phase.until == Until.GUARD else _of_schedule)(engine, outcome, index):
            if (widely or change.border is not Border.APART) and (
                plan := _changed(engine, outcome, index, change)
            ):
                yield Neighbour(plan, change.border)


def _border(pressed: bool, grazed: bool = False) -> Border:
    return Border.PRESSED if pressed else Border.GRAZED if grazed else Border.APART


def _of_guard(engine: Engine, outcome: Outcome, index: int) -> Iterator[Change]:
    guard, ending, start = outcome.guard_record(index), outcome.course[index], outcome.starts[index]
    room, duration = engine.horizon - start, outcome.ends[index] - start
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
            yield Change(Ending.HORIZON, engine.horizon, _border(False, binds and not soon))
        return
    if index:
        vanished = ending is Ending.GUARD and duration <= _AT_BORDER * engine.horizon
        yield Change(
            Ending.GUARD_ON_ENTRY, start, _border(vanished, guard.masses[0] > 0 or guard.values[0] >= 0)
        )
    if ending is Ending.GUARD:
        latest = outcome.solution.work.run.tracks[index].window.latest
        late = outcome.ends[index] >= latest - MARGIN * engine.settings.tolerance * engine.horizon
        yield Change(
            Ending.HORIZON,
            engine.horizon,
            _border(False, late or guard.rate_price > 0 or not outcome.feasible),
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


def _of_schedule(engine: Engine, outcome: Outcome, index: int) -> Iterator[Change]:
    phase, ending, start = engine.model.phases[index], outcome.course[index], outcome.starts[index]
    near = max(_AT_BORDER, 2 * MARGIN * engine.settings.tolerance) * engine.horizon
    if phase.until == Until.TIME and ending is not Ending.HORIZON:
        other = Ending.FIXED_PASSED if ending is Ending.FIXED else Ending.FIXED
        yield Change(other, phase.fixed_time, _border(abs(start - phase.fixed_time) <= near))
    elif phase.until == Until.CHOICE and phase.shortest > 0:
        other = Ending.HORIZON if ending is Ending.OPTIMAL else Ending.OPTIMAL
        yield Change(other, engine.horizon, _border(abs(start + phase.shortest - engine.horizon) <= near))


def _changed(engine: Engine, outcome: Outcome, index: int, change: Change) -> Plan | None:
    """The old legs up to the change, and after it whatever a simulation comes to."""
    old, starts, ends, count = outcome.legs[index], outcome.starts, outcome.ends, len(engine.model.phases)
    duration = max(change.end - starts[index], 0.0)
    knots, old_times = even_knots(engine, change.ending, duration), (ends[index] - starts[index]) * old.knots
    controls = np.empty((len(knots), old.controls.shape[1]))
    for column, values in enumerate(old.controls.T):
        controls[:, column] = np.interp(duration * knots, old_times, values)
    legs = [*outcome.legs[:index], new_leg(engine, index, change.ending, change.end, knots, controls)]
    choices = [[end, 0.0, end - start] for start, end in zip(starts, ends, strict=True)]
    choices += [[math.nan, 1 / (count - later + 1), 0.0] for later in range(len(ends), count)]
    plan = engine.simulate(legs, np.concatenate(mean_levels(engine.model, outcome.legs)), np.array(choices))
    return plan if math.isfinite(plan.cost) and engine.is_possible(plan) else None
