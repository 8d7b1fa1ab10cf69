"""The courses next to a solved one: the same up to some phase, which then ends in another way."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmpmas.solver.local import Outcome
from hmpmas.solver.plan import TIMELESS, Key, Leg, Mode, Plan
from hmpmas.solver.schedule import Schedule
from hmpmas.solver.simulation import Simulator
from hmpmas.solver.starts import mean_levels
from hmpmas.solver.sweep import Stage

_MOST_PEAKS = 3


class Border(Enum):
    """How a solved run stands to a neighbouring course."""

    APART = "apart"
    # It presses against a border across which the cost is continuous, and so may go on falling.
    PRESSED = "pressed"
    # It is held off a guard, or only just meets one. The cost jumps across that border.
    GRAZED = "grazed"


class Change(NamedTuple):
    mode: Mode
    end: float
    border: Border


@dataclass(frozen=True)
class Neighbour:
    plan: Plan
    border: Border


def neighbours(outcome: Outcome, simulator: Simulator, widely: bool) -> Iterator[Neighbour]:
    """Those whose border the run touches, and if `widely` the others too."""
    for stage in outcome.descent.sweep.stages:
        changes = _of_guard(outcome, stage) if stage.layout.has_guard else _of_schedule(outcome, stage)
        for change in changes:
            if (widely or change.border is not Border.APART) and (
                plan := _changed(outcome, stage, change, simulator)
            ):
                yield Neighbour(plan, change.border)


def _border(pressed: bool, grazed: bool = False) -> Border:
    return Border.PRESSED if pressed else Border.GRAZED if grazed else Border.APART


def _of_guard(outcome: Outcome, stage: Stage) -> Iterator[Change]:
    context, multipliers = outcome.descent.sweep.context, outcome.plan.multipliers
    room = context.end - stage.start
    if stage.mode is Mode.INSTANT:
        if stage.index:
            binds = Key("met", stage.index) in multipliers
            # If the guard is on its way to being met, missing it on entry only makes the phase short.
            soon = bool(outcome.descent.sweep.excess[stage.first_exit + 1] < 0) and room > 0
            if room > 0:
                yield Change(
                    Mode.TOUCHED,
                    stage.start + (0.01 if binds and soon else 0.3) * room,
                    _border(binds and soon, binds),
                )
            yield Change(Mode.HORIZON, context.end, _border(False, binds and not soon))
        return
    held = np.flatnonzero(multipliers.get(Key("clear", stage.index), np.zeros(1)))
    if stage.index:
        yield Change(Mode.INSTANT, stage.start, _border(stage.duration == 0 and held.size > 0, 0 in held))
    if stage.mode is not Mode.HORIZON:
        strained = stage.mode is Mode.TOUCHED and (
            stage.finish == stage.window.latest or not outcome.feasible
        )
        yield Change(
            Mode.HORIZON, context.end, _border(False, strained or Key("rate", stage.index) in multipliers)
        )
    if stage.duration > 0:
        yield from _earlier_crossings(outcome, stage, held[held > 0])


def _earlier_crossings(outcome: Outcome, stage: Stage, held: NDArray[np.intp]) -> Iterator[Change]:
    guard, never = stage.watched[:, -1], stage.mode is Mode.HORIZON
    times = stage.start + stage.duration * outcome.plan.legs[stage.index].points()
    broken = np.flatnonzero(guard[1 : None if never else -1] > 0) + 1
    if broken.size and not outcome.feasible:
        yield Change(Mode.CROSSED, float(times[broken[0]]), Border.GRAZED)
    elif held.size:
        # Where the run is held off the guard, it might as well give in: at the last touch or the first.
        first, last = times[held[0]], times[held[-1]]
        for time in (last, first) if last - first > 0.1 * stage.duration else (first,):
            if never or time < stage.finish - 0.02 * stage.duration:
                yield Change(Mode.TOUCHED, float(time), Border.GRAZED)
    else:
        padded = np.append(guard, -np.inf if never else np.inf)
        peaks = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])) + 1
        for place in sorted(peaks, key=lambda place: -guard[place])[:_MOST_PEAKS]:
            yield Change(Mode.TOUCHED, float(0.9 * times[place] + 0.1 * stage.start), Border.APART)
        if never and not peaks.size:
            yield Change(Mode.TOUCHED, stage.start + stage.duration / 2, Border.APART)


def _of_schedule(outcome: Outcome, stage: Stage) -> Iterator[Change]:
    context, phase = outcome.descent.sweep.context, stage.phase
    near = 1e-6 * context.horizon
    if phase.fixed_time is not None and stage.mode is not Mode.HORIZON:
        pressed = abs(stage.start - phase.fixed_time) <= near
        if stage.mode is Mode.FIXED:
            yield Change(Mode.PASSED, phase.fixed_time, _border(pressed))
        else:
            yield Change(Mode.FIXED, phase.fixed_time, _border(pressed))
    elif phase.controlled and phase.shortest > 0:
        pressed = abs(stage.start + phase.shortest - context.end) <= near
        yield Change(
            Mode.HORIZON if stage.mode is Mode.CHOSEN else Mode.CHOSEN, context.end, _border(pressed)
        )


def _changed(outcome: Outcome, stage: Stage, change: Change, simulator: Simulator) -> Plan | None:
    """The old legs up to the change, and after it whatever a simulation comes to."""
    context, old, index = outcome.descent.sweep.context, outcome.plan, stage.index
    duration = max(change.end - stage.start, 0.0)
    steps = 1 if change.mode in TIMELESS else simulator.steps(index, duration)
    nodes, old_times = np.arange(steps + 1) / steps, stage.duration * stage.nodes
    controls = np.empty((steps + 1, stage.layout.n_controls))
    for column in range(stage.layout.n_controls):
        controls[:, column] = np.interp(duration * nodes, old_times, stage.controls[:, column])
    legs = (*old.legs[:index], Leg(change.mode, nodes, controls, change.end))

    if change.mode is not Mode.HORIZON:

        def choose(later: int, earliest: float, latest: float) -> float:
            if later < len(old.legs):
                return max(old.legs[later].end, earliest + old.legs[later].end - old.legs[later - 1].end)
            return earliest + (latest - earliest) / (len(context.phases) - later + 1)

        row = stage.rows[1 + min(int(np.searchsorted(old_times, duration)), len(old_times) - 1)].copy()
        row[stage.layout.time] = change.end
        rest = simulator.after(index, row, change.end, mean_levels(context, old), choose)
        if rest is None:
            return None
        legs += rest.legs
    if not Schedule(context, [leg.mode for leg in legs]).possible:
        return None
    return Plan(legs, history=old.history)
