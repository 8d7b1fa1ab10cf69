"""The courses next to a solved one: the same up to some phase, which then ends in another way."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hmpmas.solver.local import Outcome
from hmpmas.solver.plan import TIMELESS, Key, Leg, Mode, Plan
from hmpmas.solver.schedule import Schedule
from hmpmas.solver.simulation import Simulator
from hmpmas.solver.starts import mean_levels
from hmpmas.solver.sweep import Stage

_MOST_PEAKS = 3


class Change(NamedTuple):
    mode: Mode
    end: float
    # The solved run presses against the border with this course, so the cost may go on falling across it.
    pressed: bool


@dataclass(frozen=True)
class Neighbour:
    plan: Plan
    pressed: bool


def neighbours(outcome: Outcome, simulator: Simulator, only_pressed: bool) -> Iterator[Neighbour]:
    for stage in outcome.descent.sweep.stages:
        changes = _of_guard(outcome, stage) if stage.layout.has_guard else _of_schedule(outcome, stage)
        for change in changes:
            if (change.pressed or not only_pressed) and (plan := _changed(outcome, stage, change, simulator)):
                yield Neighbour(plan, change.pressed)


def _of_guard(outcome: Outcome, stage: Stage) -> Iterator[Change]:
    context, multipliers = outcome.descent.sweep.context, outcome.plan.multipliers
    room = context.end - stage.start
    if stage.mode is Mode.INSTANT:
        if stage.index:
            pressed = Key("met", stage.index) in multipliers
            rising = outcome.descent.sweep.excess[stage.first_exit + 1] < 0
            if room > 0:
                yield Change(
                    Mode.TOUCHED, stage.start + (0.005 if pressed and rising else 0.3) * room, pressed
                )
            yield Change(Mode.HORIZON, context.end, pressed and not (rising and room > 0))
        return
    guard, leg = stage.watched[:, -1], outcome.plan.legs[stage.index]
    times = stage.start + stage.duration * leg.points()
    held = np.flatnonzero(multipliers.get(Key("clear", stage.index), np.zeros(1)))
    if stage.index:
        yield Change(Mode.INSTANT, stage.start, bool(held.size and held[0] == 0) or stage.duration == 0)
    if stage.mode is not Mode.HORIZON:
        at_limit = stage.mode is Mode.TOUCHED and stage.finish == context.end
        grazes = Key("rate", stage.index) in multipliers or (
            stage.mode is Mode.TOUCHED and not outcome.feasible
        )
        yield Change(Mode.HORIZON, context.end, at_limit or grazes)
    if stage.duration == 0:
        return
    broken = np.flatnonzero(guard[1:-1] > 1e-3 * np.abs(guard).max()) + 1
    if broken.size:
        yield Change(Mode.CROSSED, float(times[broken[0]]), pressed=True)
    elif held.size and held[-1] > 0:
        # Where the run is held off the guard, it might as well give in: at the first touch or the last.
        for place in {held[held > 0][0], held[-1]}:
            if stage.mode is Mode.HORIZON or times[place] < stage.finish - 0.02 * stage.duration:
                yield Change(Mode.TOUCHED, float(times[place]), pressed=True)
    else:
        padded = np.append(guard, -np.inf if stage.mode is Mode.HORIZON else np.inf)
        peaks = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])) + 1
        for place in sorted(peaks, key=lambda place: -guard[place])[:_MOST_PEAKS]:
            yield Change(
                Mode.TOUCHED, float(times[place] - 0.1 * (times[place] - stage.start)), pressed=False
            )
        if stage.mode is Mode.HORIZON and not peaks.size:
            yield Change(Mode.TOUCHED, stage.start + stage.duration / 2, pressed=False)


def _of_schedule(outcome: Outcome, stage: Stage) -> Iterator[Change]:
    context, phase = outcome.descent.sweep.context, stage.phase
    near = 1e-6 * context.horizon
    if phase.fixed_time is not None and stage.mode is not Mode.HORIZON:
        pressed = abs(stage.start - phase.fixed_time) <= near
        if stage.mode is Mode.FIXED:
            yield Change(Mode.PASSED, phase.fixed_time, pressed)
        else:
            yield Change(Mode.FIXED, phase.fixed_time, pressed)
    elif phase.controlled and phase.shortest > 0:
        pressed = abs(stage.start + phase.shortest - context.end) <= near
        yield Change(Mode.HORIZON if stage.mode is Mode.CHOSEN else Mode.CHOSEN, context.end, pressed)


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
    return replace(Plan(legs), needs_riccati=old.needs_riccati, history=old.history)
