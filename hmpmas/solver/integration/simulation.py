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
    fill,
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
from hmpmas.solver.pins import period_at, pinned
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


@struct
class Walk(Struct):
    """A simulation under way."""

    arena: Arena
    stepper: Stepper
    recipe: Recipe
    plan: Plan
    legs: list[Leg]
    count: int
    row: Vector
    above_peaks: Vector


@compiled
def new_walk(arena: Arena, context: Context, recipe: Recipe, most_legs: int) -> Walk:
    walk, system = new(arena, Walk), context.system
    walk.arena, walk.stepper, walk.recipe = arena, new_stepper(arena, context), recipe
    walk.plan, walk.legs = new(arena, Plan), new_list(arena, Leg, most_legs)
    walk.row, walk.above_peaks = (
        first_row(arena, system.phases[0], system.initial, 0.0, 0.0),
        vector(arena, system.peaks),
    )
    walk.plan.cost, walk.plan.spending, walk.stepper.smoothness = (
        math.nan,
        vector(arena, PERIODS),
        recipe.smoothness,
    )
    fill(walk.above_peaks, -math.inf)
    return walk


@compiled
def simulate(arena: Arena, context: Context, recipe: Recipe) -> Plan:
    phases, walk = context.system.phases, new_walk(arena, context, recipe, len(context.system.phases))
    for index, phase in enumerate(phases):
        if index < len(recipe.legs):
            leg = recipe.legs[index]
        else:
            ending, end = _scheduled_end(context.system, recipe, index, walk.row[-2])
            leg = unfold(walk, phase, ending, end)
        if not walk_along(walk, leg):
            break
        if leg.ending == End.HORIZON or index + 1 == len(phases):
            finish_walk(walk)
            break
        walk.row = next_row(arena, walk.stepper, phase, phases[index + 1], walk.row)
    return walk.plan


@compiled
def walk_along(walk: Walk, leg: Leg) -> bool:
    """False if the leg cannot be integrated."""
    fit = fit_leg(walk.arena, walk.stepper, leg, walk.row, max(leg.end, walk.row[-2]), stops_at_guard=False)
    if not fit.complete:
        return False
    fitted = walk.legs[walk.count] = regridded(walk.arena, leg, fit.knots, leg.stride)
    fitted.implicit, walk.row, walk.count = fit.implicit, fit.row, walk.count + 1
    forget_solution(fitted)
    walk.plan.violation = max(walk.plan.violation, fit.violation)
    add_scaled(walk.plan.spending, 1.0, fit.spending)
    for k, excess in enumerate(fit.above_peaks):
        walk.above_peaks[k] = max(walk.above_peaks[k], excess)
    if leg.ending == End.GUARD:
        _land_on_guard(walk.stepper, leg, walk.row, fit.duration)
    return True


@compiled
def finish_walk(walk: Walk) -> None:
    """A peak has no effect but on what is paid at the end, so it can be set now."""
    stepper, plan, model = walk.stepper, walk.plan, walk.legs[walk.count - 1].phase.model
    system = stepper.context.system
    for k, excess in enumerate(walk.above_peaks):
        walk.row[model.states - system.integrals - system.peaks + k] += excess
        for controls in walk.legs[0].controls:
            controls[len(controls) - system.peaks + k] += excess
    model.finish.value(walk.row, stepper.constants, stepper.constants, stepper.answer)
    plan.legs, plan.cost = walk.legs[: walk.count], walk.row[-1] + stepper.answer[Exit.COST]
    for place, bound in enumerate(system.final_bounds):
        excess = stepper.answer[Exit.REST + place] - bound
        excess = abs(excess) if system.final_equalities[place] == 1 else excess
        plan.violation = max(plan.violation, relative_excess(excess, bound))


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
def unfold(walk: Walk, phase: Phase, ending: int, end: float) -> Leg:
    """A leg that ends so and then, unless its guard comes first."""
    if phase.until == Until.GUARD:
        ending, end = end_by_guard(walk, phase, ending, end)
    return laid_leg(walk, phase, ending, end, 0)


@compiled
def end_by_guard(walk: Walk, phase: Phase, ending: int, end: float) -> tuple[int, float]:
    system, row, start = walk.stepper.context.system, walk.row, walk.row[-2]
    leg = laid_leg(walk, phase, End.HORIZON, end, CLOSE_LOOKS if system.may_hide_pulses else 0)
    copy(row[phase.model.states :], leg.controls[0])
    guard, rate = guard_at(walk.stepper, leg, row)
    size = phase.thresholds[-1] if phase.thresholds[-1] > 0 else abs(rate) * system.horizon
    if guard >= 0 or guard >= -GUARD_TIE * size > -math.inf:
        return End.GUARD_ON_ENTRY, start
    crossing = fit_leg(walk.arena, walk.stepper, leg, row, end, stops_at_guard=True).crossing
    if math.isfinite(crossing):
        return End.GUARD, crossing
    return ending, end


@compiled
def laid_leg(walk: Walk, phase: Phase, ending: int, end: float, least_steps: int) -> Leg:
    """`least_steps` are for the whole horizon."""
    context, start = walk.stepper.context, walk.row[-2]
    share = (end - start) / context.system.horizon
    steps = max(
        first_steps(context.steps, share), math.ceil(share * max(least_steps, walk.recipe.least_steps))
    )
    leg = pinned(walk.arena, context.system, _even_leg(walk.arena, phase, ending, end, steps), start)
    _set_controls(context.system, leg, start, walk.recipe.levels)
    return leg


@compiled
def _even_leg(arena: Arena, phase: Phase, ending: int, end: float, steps: int) -> Leg:
    leg = new(arena, Leg)
    leg.phase, leg.ending, leg.end, leg.stride = phase, ending, end, 1
    leg.knots = even_knots(arena, 1 if is_timeless(leg) else steps)
    leg.controls = matrix(arena, len(leg.knots), phase.model.controls)
    return leg


@compiled
def _set_controls(system: System, leg: Leg, start: float, levels: Matrix) -> None:
    """One with periods has its level at the middle of each."""
    last, phase = len(levels) - 1, leg.phase
    for knot, controls in enumerate(leg.controls):
        for j, period in enumerate(phase.periods):
            time = start + leg.knots[knot] * (leg.end - start)
            if 0 < period < math.inf:
                time = (period_at(system, leg, start, knot, period) + 0.5) * period
            place = clipped(time / system.horizon, 0.0, 1.0) * last
            left, right = (
                levels[int(place), phase.first_level + j],
                levels[min(int(place) + 1, last), phase.first_level + j],
            )
            controls[j] = clipped(
                left + (place - int(place)) * (right - left), phase.lower[j], phase.upper[j]
            )


@compiled
def _scheduled_end(system: System, recipe: Recipe, index: int, start: float) -> tuple[int, float]:
    phase, horizon = system.phases[index], system.horizon
    if phase.until == Until.TIME and phase.fixed_time <= horizon:
        return (End.FIXED, phase.fixed_time) if phase.fixed_time >= start else (End.FIXED_PASSED, start)
    earliest, latest = start + phase.shortest, horizon
    if phase.until != Until.CHOICE or earliest > horizon + system.instant:
        return End.HORIZON, horizon
    for later in system.phases[index + 1 :]:
        if later.until != Until.CHOICE or later.is_dwell:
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
