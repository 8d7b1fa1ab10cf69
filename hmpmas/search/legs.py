"""Legs for starts: with constant controls, or with those of an earlier run."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from hmpmas.model.compiled import Model
from hmpmas.model.system import Phase, Until
from hmpmas.result.types import Array, Ending, PhaseResult, Result
from hmpmas.solver.engine import Engine
from hmpmas.solver.integration.simulation import first_steps
from hmpmas.solver.outcome import ENDINGS
from hmpmas.solver.plan import Leg, Plan

TIMELESS = (Ending.GUARD_ON_ENTRY, Ending.FIXED_PASSED)
# A result is stored with this many steps between the knots that it was solved on.
_STORED_STRIDE = 4


def level(phase: Phase, place: float | None, value: float) -> Array:
    """Each control after the first is set a little apart, or a symmetric problem would never leave its saddle."""
    lower, upper = phase.lower, phase.upper
    apart, bounded = 0.1 * (np.arange(len(lower)) * 0.618 % 1), np.isfinite(upper - lower)
    resting = np.clip(0.0, lower, upper)
    ranged = resting if place is None else lower + abs(place - apart) * np.where(bounded, upper - lower, 0.0)
    return np.where(bounded, ranged, np.clip(resting + value * (1 - 20 * apart), lower, upper))


@functools.lru_cache(maxsize=4)
def usable_levels(model: Model, recipes: tuple[tuple[float | None, float], ...]) -> list[Array]:
    """The controls of all phases for each recipe, without repeats."""
    levels = [np.concatenate([level(phase, *recipe) for phase in model.phases]) for recipe in recipes]
    return list({each.tobytes(): each for each in levels}.values())


def mean_levels(model: Model, legs: Sequence[Leg]) -> list[Array]:
    """Constant controls that stand for a run's, and middling ones for the phases that it does not reach."""
    levels = [level(phase, 0.5, 0.0) for phase in model.phases]
    for index, leg in enumerate(legs):
        if ENDINGS[leg.ending] not in TIMELESS:
            levels[index] = np.clip(
                np.trapezoid(leg.controls, leg.knots, axis=0), leg.phase.lower, leg.phase.upper
            )
    return levels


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


def constant_leg(
    engine: Engine, index: int, ending: Ending, start: float, end: float, controls: Array
) -> Leg:
    knots = even_knots(engine, ending, end - start)
    return new_leg(engine, index, ending, end, knots, np.tile(controls, (len(knots), 1)))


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
    controls = np.tile(level(phase, 0.5, 0.0), (len(knots), 1))
    for column, name in enumerate(engine.problem.phases[index].controls):
        if name in old.controls:
            controls[:, column] = np.interp(old.start + knots * duration, old.t, old.controls[name])
    return new_leg(engine, index, old.ending, old.end - engine.model.origin, knots, controls)
