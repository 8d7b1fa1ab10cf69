"""Legs that no simulation gives: those that are made to end in a certain way, and those of an earlier result."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hmpmas.model.system import Until
from hmpmas.result.types import Array, Ending, PhaseResult, Result
from hmpmas.search.interface import ENDINGS, TIMELESS
from hmpmas.search.space import space_of
from hmpmas.solver.engine import Engine
from hmpmas.solver.integration.simulation import first_steps
from hmpmas.solver.plan import Leg, Plan

# A result is stored with this many steps between the knots that it was solved on.
_STORED_STRIDE = 4


def forced_leg(
    engine: Engine, index: int, ending: Ending, start: float, end: float, t: Array, controls: Array
) -> Leg:
    """The controls are given at the times `t`, and held beyond them."""
    knots = even_knots(engine, ending, max(end - start, 0.0))
    times, own = start + knots * max(end - start, 0.0), np.empty((len(knots), controls.shape[1]))
    for column, values in enumerate(controls.T):
        own[:, column] = np.interp(times, t, values)
    return new_leg(engine, index, ending, end, knots, own)


def plan_of(legs: Sequence[Leg]) -> Plan:
    plan = Plan(cost=math.nan)
    plan.legs = list(legs)
    return plan


def even_knots(engine: Engine, ending: Ending, duration: float) -> Array:
    steps = 1 if ending in TIMELESS else first_steps(engine.settings.steps, duration / engine.horizon)
    return np.arange(steps + 1) / steps


def new_leg(engine: Engine, index: int, ending: Ending, end: float, knots: Array, controls: Array) -> Leg:
    leg, phase = Leg(ending=ENDINGS.index(ending), end=end, stride=1), engine.model.phases[index]
    leg.phase, leg.knots, leg.controls = phase, knots, np.clip(controls, phase.lower, phase.upper)
    return leg


def old_legs(engine: Engine, result: Result) -> list[Leg]:
    """Empty unless the result is a whole run that this problem's phases can take."""
    old, names = list(result.phases.values()), [phase.name for phase in engine.problem.phases]
    whole = len(old) == len(names) or old[-1].ending is Ending.HORIZON
    if not whole or [phase.name for phase in old] != names[: len(old)]:
        return []
    legs = [leg for index, phase in enumerate(old) if (leg := _old_leg(engine, index, phase)) is not None]
    return legs if len(legs) == len(old) else []


def _old_leg(engine: Engine, index: int, old: PhaseResult) -> Leg | None:
    phase = engine.model.phases[index]
    allowed = [Ending.OPTIMAL] if phase.until == Until.CHOICE else [Ending.HORIZON]
    if phase.until == Until.TIME and phase.fixed_time <= engine.horizon:
        allowed = [Ending.FIXED, Ending.FIXED_PASSED]
    elif phase.until == Until.GUARD:
        allowed += [Ending.GUARD, Ending.GUARD_ON_ENTRY]
    if old.ending not in allowed or not all(
        np.isfinite(series).all() for series in (old.t, *old.controls.values())
    ):
        return None
    duration, times = old.end - old.start, np.unique(np.append(old.t[:-1:_STORED_STRIDE], old.end))
    knots = even_knots(engine, old.ending, duration)
    if len(times) > len(knots):
        knots = (times - old.start) / duration
    space = space_of(engine.problem)
    controls = np.tile(space.middling[space.columns[index]], (len(knots), 1))
    for column, name in enumerate(engine.problem.phases[index].controls):
        if name in old.controls:
            controls[:, column] = np.interp(old.start + knots * duration, old.t, old.controls[name])
    return new_leg(engine, index, old.ending, old.end - engine.model.origin, knots, controls)
