"""Plain runs, which find out what course a choice of controls and times leads to."""

from __future__ import annotations

import math

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    add_scaled,
    compiled,
    copy,
    matrix,
    new,
    new_list,
    struct,
    vector,
)
from hmpmas.model.system import Exit, Phase, System, Until
from hmpmas.solver.context import Context
from hmpmas.solver.integration.fitting import PERIODS, fit_leg, guard_at, relative_excess
from hmpmas.solver.integration.stepper import Stepper, new_stepper
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.pins import pinned
from hmpmas.solver.plan import End, Leg, Plan, even_knots, forget_solution, is_timeless, regridded

# A guard this near, relative to its size, is met: that is rounding.
GUARD_TIE = 1e-10
# Where something brief could hide between nodes, a run is looked at in this many places.
CLOSE_LOOKS = 1000
# A phase that takes more than one such part of the horizon gets steps in proportion.
_PARTS = 3
# A simulated crossing is moved onto its guard if that takes less than this share of the leg.
_LARGEST_CORRECTION = 0.01


@struct
class Recipe(Struct):
    """The first legs as they are, and for the phases after them a policy as the search writes it."""

    legs: list[Leg]
    # At evenly spaced times, the controls of all phases side by side.
    levels: Matrix
    # A row for each phase: the time wished for, or NaN and then its share of the room.
    choices: Matrix
    # The roughness up to which a step is left whole.
    smoothness: float
    # The fewest steps over the whole horizon.
    least_steps: int


@compiled
def first_steps(steps: int, share_of_horizon: float) -> int:
    return max(steps, math.ceil(_PARTS * steps * share_of_horizon))


@compiled
def simulate(arena: Arena, context: Context, recipe: Recipe) -> Plan:
    system, stepper, plan = context.system, new_stepper(arena, context), new(arena, Plan)
    legs, first_level = new_list(arena, Leg, len(system.phases)), 0
    row = first_row(arena, system.phases[0], system.initial, 0.0, 0.0)
    plan.cost, plan.spending, stepper.smoothness = math.nan, vector(arena, PERIODS), recipe.smoothness
    for index, phase in enumerate(system.phases):
        if index < len(recipe.legs):
            leg = recipe.legs[index]
        else:
            leg = _unfold(arena, stepper, recipe, index, first_level, row)
        first_level += phase.model.controls
        fit = fit_leg(arena, stepper, leg, row, max(leg.end, row[-2]), stops_at_guard=False)
        if not fit.complete:
            return plan
        legs[index] = regridded(arena, leg, fit.knots, leg.stride)
        legs[index].implicit, row = fit.implicit, fit.row
        forget_solution(legs[index])
        plan.violation = max(plan.violation, fit.violation)
        add_scaled(plan.spending, 1.0, fit.spending)
        if leg.ending == End.GUARD:
            _land_on_guard(stepper, leg, row, fit.duration)
        if leg.ending == End.HORIZON or index + 1 == len(system.phases):
            phase.model.finish.value(row, stepper.constants, stepper.constants, stepper.answer)
            plan.legs, plan.cost = legs[: index + 1], row[-1] + stepper.answer[Exit.COST]
            for place, bound in enumerate(system.final_bounds):
                excess = stepper.answer[Exit.REST + place] - bound
                excess = abs(excess) if system.final_equalities[place] == 1 else excess
                plan.violation = max(plan.violation, relative_excess(excess, bound))
            break
        row = next_row(arena, stepper, phase, system.phases[index + 1], row)
    return plan


@compiled
def first_row(arena: Arena, phase: Phase, states: Vector, time: float, cost: float) -> Vector:
    row = vector(arena, phase.model.states + phase.model.controls + 2)
    copy(row, states[: phase.model.states])
    row[-2], row[-1] = time, cost
    return row


@compiled
def next_row(arena: Arena, stepper: Stepper, phase: Phase, following: Phase, row: Vector) -> Vector:
    answer = stepper.answer
    phase.model.switch.value(row, stepper.constants, stepper.constants, answer)
    return first_row(arena, following, answer[Exit.REST :], row[-2], row[-1] + answer[Exit.COST])


@compiled
def _unfold(arena: Arena, stepper: Stepper, recipe: Recipe, index: int, first_level: int, row: Vector) -> Leg:
    context, system, start = stepper.context, stepper.context.system, row[-2]
    phase = system.phases[index]
    ending, end = _scheduled_end(system, recipe, index, start)
    if phase.until == Until.GUARD:
        looks = math.ceil(CLOSE_LOOKS * (end - start) / system.horizon) if system.may_hide_pulses else 0
        leg = _even_leg(
            arena, phase, ending, end, max(first_steps(context.steps, (end - start) / system.horizon), looks)
        )
        leg = pinned(arena, system, leg, start)
        _set_controls(leg, start, system.horizon, recipe.levels, first_level)
        copy(row[phase.model.states :], leg.controls[0])
        guard, rate = guard_at(stepper, leg, row)
        size = phase.thresholds[-1] if phase.thresholds[-1] > 0 else abs(rate) * system.horizon
        if guard >= 0 or guard >= -GUARD_TIE * size > -math.inf:
            ending, end = End.GUARD_ON_ENTRY, start
        else:
            crossing = fit_leg(arena, stepper, leg, row, end, stops_at_guard=True).crossing
            if math.isfinite(crossing):
                ending, end = End.GUARD, crossing
    share = (end - start) / system.horizon
    steps = max(first_steps(context.steps, share), math.ceil(share * recipe.least_steps))
    leg = pinned(arena, system, _even_leg(arena, phase, ending, end, steps), start)
    _set_controls(leg, start, system.horizon, recipe.levels, first_level)
    return leg


@compiled
def _even_leg(arena: Arena, phase: Phase, ending: int, end: float, steps: int) -> Leg:
    leg = new(arena, Leg)
    leg.phase, leg.ending, leg.end, leg.stride = phase, ending, end, 1
    leg.knots = even_knots(arena, 1 if is_timeless(leg) else steps)
    leg.controls = matrix(arena, len(leg.knots), phase.model.controls)
    return leg


@compiled
def _set_controls(leg: Leg, start: float, horizon: float, levels: Matrix, first: int) -> None:
    last = len(levels) - 1
    for knot, controls in enumerate(leg.controls):
        place = clipped((start + leg.knots[knot] * (leg.end - start)) / horizon, 0.0, 1.0) * last
        left, right, share = levels[int(place)], levels[min(int(place) + 1, last)], place - int(place)
        for j in range(len(controls)):
            level = left[first + j] + share * (right[first + j] - left[first + j])
            controls[j] = clipped(level, leg.phase.lower[j], leg.phase.upper[j])


@compiled
def _scheduled_end(system: System, recipe: Recipe, index: int, start: float) -> tuple[int, float]:
    phase, horizon = system.phases[index], system.horizon
    if phase.until == Until.TIME and phase.fixed_time <= horizon:
        return (End.FIXED, phase.fixed_time) if phase.fixed_time >= start else (End.FIXED_PASSED, start)
    earliest, latest = start + phase.shortest, horizon
    if phase.until != Until.CHOICE or earliest > horizon + system.instant:
        return End.HORIZON, horizon
    for later in system.phases[index + 1 :]:
        if later.until != Until.CHOICE:
            break
        latest -= later.shortest
    latest = max(min(latest, start + phase.longest), earliest)
    wish, share = recipe.choices[index, 0], recipe.choices[index, 1]
    if not math.isfinite(wish):
        wish = earliest + share * (latest - earliest)
    return End.OPTIMAL, min(clipped(wish, earliest, latest), horizon)


@compiled
def _land_on_guard(stepper: Stepper, leg: Leg, row: Vector, duration: float) -> None:
    """So that the next phase sees a tie if it has the same threshold."""
    model = leg.phase.model
    guard, rate = guard_at(stepper, leg, row)
    if abs(guard) < _LARGEST_CORRECTION * duration * rate:
        model.flow.value(row, stepper.constants, stepper.constants, stepper.answer)
        add_scaled(row, -guard / rate, stepper.answer[: model.states])
