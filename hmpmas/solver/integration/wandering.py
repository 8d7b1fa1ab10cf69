"""Plain runs of a problem with `exits`, which find out what route a policy leads to. The phases are its legs."""

from __future__ import annotations

import math

from hmpmas.jit.language import Arena, Matrix, Struct, Vector, compiled, struct
from hmpmas.model.system import Until
from hmpmas.solver.context import Context
from hmpmas.solver.integration.simulation import (
    Recipe,
    Walk,
    end_by_guard,
    finish_walk,
    laid_leg,
    new_walk,
    next_row,
    unfold,
    walk_along,
)
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.plan import End, Leg, Plan

# In place of a leg that does not exist, or of the target of an exit that ends the run.
NONE = -1


@struct
class Level(Struct):
    """One phase of the file, by the numbers of its legs."""

    dwell: int
    stay: int
    # For each exit.
    leaves: list[int]
    at_once: list[int]
    targets: list[int]


@struct
class Journey(Struct):
    levels: list[Level]
    most_switches: int
    # Its `choices` are wishes, in order: a time, and the phase to go to then by an `optimal` exit.
    recipe: Recipe
    # Filled in: the legs, with room for the most, and their ends.
    route: Vector
    ends: Vector
    count: int
    chatters: bool
    # The wishes that have been used up.
    wishes: int


@compiled
def wander(arena: Arena, context: Context, journey: Journey) -> Plan:
    walk, phases = new_walk(arena, context, journey.recipe, len(journey.route)), context.system.phases
    journey.count, journey.wishes, journey.chatters, at = 0, 0, False, 0
    if phases[0].decides and not _take(
        walk, journey, 0, laid_leg(walk, phases[0], End.FIXED_PASSED, 0.0, 0), 0
    ):
        return walk.plan
    for _ in range(journey.most_switches + 1):
        level = journey.levels[at]
        if level.dwell != NONE and not _take(walk, journey, level.dwell, _dwell(walk, level), at):
            return walk.plan
        way, ending, end, is_at_once = _first_exit(walk, journey, level, at)
        number = level.stay
        if way != NONE:
            number, at = level.at_once[way] if is_at_once else level.leaves[way], level.targets[way]
        if not _take(walk, journey, number, laid_leg(walk, phases[number], ending, end, 0), at):
            return walk.plan
    journey.chatters = True
    return walk.plan


@compiled
def _take(walk: Walk, journey: Journey, number: int, leg: Leg, target: int) -> bool:
    """False once the run is over."""
    if not walk_along(walk, leg):
        return False
    journey.route[journey.count], journey.ends[journey.count], journey.count = (
        number,
        leg.end,
        journey.count + 1,
    )
    if leg.ending == End.HORIZON or target == NONE:
        finish_walk(walk)
        return False
    following = walk.stepper.context.system.phases[journey.levels[target].stay]
    walk.row = next_row(walk.arena, walk.stepper, leg.phase, following, walk.row)
    return True


@compiled
def _dwell(walk: Walk, level: Level) -> Leg:
    system = walk.stepper.context.system
    phase, end = system.phases[level.dwell], walk.row[-2] + system.phases[level.dwell].shortest
    if phase.until == Until.CHOICE and end <= system.horizon + system.instant:
        return unfold(walk, phase, End.OPTIMAL, min(end, system.horizon))
    return unfold(walk, phase, End.HORIZON, system.horizon)


@compiled
def _first_exit(walk: Walk, journey: Journey, level: Level, at: int) -> tuple[int, int, float, bool]:
    """The first listed wins a tie. With whether any holds at once, so that there is no time to wait."""
    system, start = walk.stepper.context.system, walk.row[-2]
    wishes, turn = journey.recipe.choices, _next_wish(journey, level, at)
    wished, wish = _wish(walk, wishes, turn, level)
    first, ending, end, is_at_once = NONE, int(End.HORIZON), system.horizon, False
    for way, number in enumerate(level.leaves):
        phase, own, time = system.phases[number], int(End.HORIZON), math.inf
        if phase.until == Until.GUARD:
            own, time = end_by_guard(walk, phase, End.HORIZON, min(end, wish))
        elif phase.until == Until.TIME:
            own, time = (
                End.FIXED if phase.fixed_time > start else End.FIXED_PASSED,
                max(phase.fixed_time, start),
            )
        elif way == wished:
            own, time = End.OPTIMAL, wish
        is_at_once = is_at_once or own == End.GUARD_ON_ENTRY or own == End.FIXED_PASSED
        if own != End.HORIZON and (time < end or (first == NONE and time == end)):
            first, ending, end = way, own, time
    if first == wished != NONE:
        journey.wishes = turn + 1
    while journey.wishes < turn and wishes[journey.wishes, 0] <= end:
        journey.wishes += 1
    return first, ending, end, is_at_once


@compiled
def _next_wish(journey: Journey, level: Level, at: int) -> int:
    """A wish for the phase that the run is in must wait until a condition has taken it elsewhere."""
    turn, wishes = journey.wishes, journey.recipe.choices
    for target in level.targets:
        if target == at:
            return turn
    while turn < len(wishes) and wishes[turn, 1] == at:
        turn += 1
    return turn


@compiled
def _wish(walk: Walk, wishes: Matrix, turn: int, level: Level) -> tuple[int, float]:
    """The `optimal` exit that the policy would take, and when. If none leads where it wishes, any other does."""
    system, start, way = walk.stepper.context.system, walk.row[-2], NONE
    time, goal = math.inf, float(NONE)
    if turn < len(wishes):
        time, goal = wishes[turn, 0], wishes[turn, 1]
    for place, number in enumerate(level.leaves):
        if system.phases[number].until == Until.CHOICE and (way == NONE or level.targets[place] == goal):
            way = place
    if way == NONE:
        return NONE, math.inf
    phase = system.phases[level.leaves[way]]
    time = clipped(time, start + phase.shortest, start + phase.longest)
    return way, time if time < system.horizon else math.inf
