"""Switching times among the breaks in the data.

The cost has a kink wherever a switch passes a break, and its least is often on one. Times roam until they swing across
a break or stop on one. Each is then walled in between two breaks, and one that presses on a wall tries the other side.
"""

from __future__ import annotations

import math

from hmpmas.jit.language import Arena, Struct, Vector, compiled, fill, new, struct, vector
from hmpmas.model.system import System
from hmpmas.solver.local.constraints import priced_excess
from hmpmas.solver.local.schedule import Rule, windows_of
from hmpmas.solver.local.workspace import Workspace
from hmpmas.solver.pins import pins_before
from hmpmas.solver.plan import Leg

# From a wall to its break, in slivers: far enough for a second integration to agree on the side.
_CLEARANCE = 100.0
# A time is on a wall within this share of the horizon. Past the break it starts at the second share of its new room.
_ON_A_WALL, _FIRST_STEP = 1e-6, 0.05
# A time that stops within this share of the horizon from a break may have been stopped by it.
_AT_REST = 1e-4
# A try pays if it saves this share of the error allowed.
_A_GAIN = 0.03
# So many swings of any length end the roaming.
_MOST_SWINGS = 8


@struct
class Walls(Struct):
    """The vectors have an entry for each leg's end."""

    are_up: bool
    floors: Vector
    ceilings: Vector
    # While times roam: the pins before each at the last look, and how many it had then passed, with their sign.
    places: Vector
    moves: Vector
    swings: int
    # The wall that each has been across in vain, and the accuracy at which that was tried.
    tried: Vector
    aim: float
    # During a try: the ends and the cost before it.
    is_trying: bool
    ends: Vector
    cost: float


@compiled
def new_walls(arena: Arena, system: System, legs: list[Leg]) -> Walls:
    walls, count = new(arena, Walls), len(legs)
    walls.floors, walls.ceilings, walls.places = (
        vector(arena, count),
        vector(arena, count),
        vector(arena, count),
    )
    walls.moves, walls.tried, walls.ends = vector(arena, count), vector(arena, count), vector(arena, count)
    for index, leg in enumerate(legs):
        walls.places[index] = pins_before(system, leg.end)
    take_down(walls)
    return walls


@compiled
def take_down(walls: Walls) -> None:
    walls.are_up = False
    fill(walls.floors, -math.inf)
    fill(walls.ceilings, math.inf)


@compiled
def note_crossings(walls: Walls, work: Workspace, legs: list[Leg]) -> None:
    is_caught = False
    for index, leg in enumerate(legs):
        move = pins_before(work.context.system, leg.end) - walls.places[index]
        if move * walls.moves[index] < 0:
            walls.swings += 1
            is_caught = is_caught or abs(move) <= 2 or walls.swings >= _MOST_SWINGS
        if move != 0:
            walls.moves[index] = move
            walls.places[index] += move
    if is_caught:
        put_up(walls, work, legs)


@compiled
def is_at_a_break(work: Workspace) -> bool:
    """Whether any end that can move has come to rest there."""
    system, moves, found = work.context.system, False, False
    for index, track in enumerate(work.run.tracks):
        rule = work.windows[index].rule
        moves = rule == Rule.FREE or (moves and rule == Rule.FOLLOWS)
        near = _AT_REST * system.horizon
        found = found or (
            moves and pins_before(system, track.end - near) < pins_before(system, track.end + near)
        )
    return found


@compiled
def put_up(walls: Walls, work: Workspace, legs: list[Leg]) -> bool:
    """Around each end that can move. False if the course allows no times between them."""
    system, moves, way = work.context.system, False, 1
    take_down(walls)
    for index, window in enumerate(windows_of(work.arena, work.context, legs, walls.floors, walls.ceilings)):
        moves = window.rule == Rule.FREE or (moves and window.rule == Rule.FOLLOWS)
        if window.rule == Rule.FREE:
            way = 1 if work.run.gradient[work.run.tracks[index].first_decision] > 0 else -1
        if moves:
            walls.floors[index], walls.ceilings[index] = _room(system, legs[index].end, way)
    walls.are_up = len(windows_of(work.arena, work.context, legs, walls.floors, walls.ceilings)) > 0
    if not walls.are_up:
        take_down(walls)
    return walls.are_up


@compiled
def _room(system: System, time: float, way: int) -> tuple[float, float]:
    """A time on a jump goes that `way`, which should be uphill: it then presses on the jump, and tries both sides."""
    clearance, pins, pin = _CLEARANCE * system.sliver, system.pins, pins_before(system, time)
    while 0 < pin < len(pins) and pins[pin] - pins[pin - 1] < 3 * clearance:
        pin += way
    return (
        pins[pin - 1] + clearance if pin > 0 else -math.inf,
        pins[pin] - clearance if pin < len(pins) else math.inf,
    )


@compiled
def go_back(walls: Walls, work: Workspace, legs: list[Leg], is_solved: bool, aim: float) -> bool:
    """After a try that has not paid. The cost may even jump at a break, as with a fine for being late."""
    if not walls.is_trying:
        return False
    walls.is_trying = False
    if (
        is_solved
        and work.run.cost + priced_excess(work.constraints, work.run)
        < walls.cost - _A_GAIN * aim * work.scale
    ):
        # This may have opened a way down for the others.
        fill(walls.tried, 0.0)
        return False
    _restore(walls, work, legs)
    return True


@compiled
def _restore(walls: Walls, work: Workspace, legs: list[Leg]) -> None:
    for index, leg in enumerate(legs):
        leg.end = walls.ends[index]
    put_up(walls, work, legs)


@compiled
def try_other_side(walls: Walls, work: Workspace, legs: list[Leg], aim: float) -> bool:
    """Take one time that presses on a wall across it."""
    if aim < walls.aim:
        fill(walls.tried, 0.0)
    walls.aim, walls.cost = aim, work.run.cost + priced_excess(work.constraints, work.run)
    horizon = work.context.system.horizon
    for index, track in enumerate(work.run.tracks):
        slope = work.run.gradient[track.first_decision]
        way = 1.0 if slope < 0 else -1.0
        gap = _gap(walls, work, legs, index, way) if work.windows[index].rule == Rule.FREE else math.inf
        # A barrier holds a time off its wall, by more where it presses less.
        presses = gap < _ON_A_WALL * horizon or abs(slope) * gap < aim * work.scale < abs(slope) * horizon
        wall = legs[index].end + way * gap
        if presses and abs(wall - walls.tried[index]) > _ON_A_WALL * horizon:
            walls.tried[index] = wall
            walls.is_trying = _shift(walls, work, legs, index, way * gap, way)
            if walls.is_trying:
                return True
    return False


@compiled
def _gap(walls: Walls, work: Workspace, legs: list[Leg], index: int, way: float) -> float:
    """To the nearest wall that way, of this end and those that follow it."""
    gap = math.inf
    for later in range(index, _stop_of_chain(work, index)):
        end = legs[later].end
        gap = min(gap, walls.ceilings[later] - end if way > 0 else end - walls.floors[later])
    return gap


@compiled
def _stop_of_chain(work: Workspace, index: int) -> int:
    stop = index + 1
    while stop < len(work.run.tracks) and work.windows[stop].rule == Rule.FOLLOWS:
        stop += 1
    return stop


@compiled
def _shift(walls: Walls, work: Workspace, legs: list[Leg], index: int, gap: float, way: float) -> bool:
    """Ends that are in the way go along."""
    system = work.context.system
    step = _FIRST_STEP * system.horizon
    for later in range(index, _stop_of_chain(work, index)):
        floor, ceiling = _room(system, legs[later].end + gap + way * 3 * _CLEARANCE * system.sliver, int(way))
        step = min(step, _FIRST_STEP * min(ceiling - floor, _FIRST_STEP * system.horizon))
    for other, leg in enumerate(legs):
        walls.ends[other] = leg.end
    legs[index].end += gap + way * max(step, 3 * _CLEARANCE * system.sliver)
    for other in reversed(range(index)):
        window = work.windows[other + 1]
        legs[other].end = min(
            max(legs[other].end, legs[other + 1].end - window.longest), legs[other + 1].end - window.shortest
        )
    for other in range(index + 1, len(legs)):
        window = work.windows[other]
        legs[other].end = min(
            max(legs[other].end, legs[other - 1].end + window.shortest), legs[other - 1].end + window.longest
        )
    take_down(walls)
    is_allowed = legs[0].end >= work.windows[0].shortest
    for other, window in enumerate(windows_of(work.arena, work.context, legs, walls.floors, walls.ceilings)):
        is_allowed = (
            is_allowed
            and window.earliest - system.instant <= legs[other].end <= window.latest + system.instant
        )
    if is_allowed and put_up(walls, work, legs):
        return True
    _restore(walls, work, legs)
    return False
