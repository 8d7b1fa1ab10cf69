"""The fine run's controls, bent so that a constraint that was held in the mean holds at every time.

Each second node is moved until the constraint has no bulge left. Along a constraint that binds, H is level in such a
move, so it costs next to nothing.
"""

from __future__ import annotations

import math

from hmpmas.jit.language import Vector, compiled, fill
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.local.crossover import constraint_binds
from hmpmas.solver.local.forward import place_row, take_step, watch
from hmpmas.solver.local.means import TILT
from hmpmas.solver.local.run import Run, Track, by_knot, by_node, holds_a_jump
from hmpmas.solver.local.workspace import Workspace

# What is left of the bulges may cost this share of the error allowed.
_OF_AIM = 0.2
# Each move also changes the state, but by far less, so few are needed.
_MOVES = 3
# A miss below this share of the tolerance, on the constraint's scale, is left.
_NEGLIGIBLE = 0.01
# A control on its bound moves as if it were this far inside, as a share of its reach: only if no other can.
_RELUCTANCE = 1e-5


@compiled
def split_for_bulges(work: Workspace, aim: float) -> float:
    """The bulge of a piece of an interval falls with the square of its length."""
    cost = 0.0
    for track in work.run.tracks:
        prices = by_node(track, work.run.prices)
        for interval in range((len(track.controls) - 1) * track.has_means):
            for place, steered in enumerate(track.model.steered):
                price = steered * (prices[2 * interval + 1, place] + prices[2 * interval + 2, place])
                cost += abs(price * _bulge(work.run, track, interval, place))
    return math.sqrt(cost / (_OF_AIM * aim * work.scale))


@compiled
def _bulge(run: Run, coarse: Track, interval: int, place: int) -> float:
    if not 0 <= interval < len(coarse.controls) - 1 or holds_a_jump(run, coarse, interval):
        return 0.0
    watched, middle = coarse.watched, 2 * interval + 1
    return watched[middle, place] - (watched[middle - 1, place] + watched[middle + 1, place]) / 2


@compiled
def bend_first_node(work: Workspace, coarse: Track, run: Run, track: Track) -> None:
    for _ in range(_MOVES):
        if _move(work, coarse, run, track, 0, 0):
            watch(run, track, 0)


@compiled
def advance_bent(work: Workspace, coarse: Track, run: Run, track: Track, interval: int) -> bool:
    """From one knot to the next. False if a step cannot be believed."""
    n, m, duration = track.model.states, track.model.controls, track.end - track.start
    for pair in range(track.stride // 2):
        node = interval * track.stride + 2 * pair + 2
        place_row(track, interval, 2 * pair + 1)
        place_row(track, interval, 2 * pair + 2)
        for move in range(_MOVES + 1):
            for j in range(n, n + m):
                track.rows[node - 1, j] = (track.rows[node - 2, j] + track.rows[node, j]) / 2
            for step in range(node - 2, node):
                if not take_step(run, track, step, duration * (track.nodes[step + 1] - track.nodes[step])):
                    return False
            if move == _MOVES or not _move(work, coarse, run, track, interval, node):
                break
    return True


@compiled
def _move(work: Workspace, coarse: Track, run: Run, track: Track, interval: int, node: int) -> bool:
    """A step of Newton's for each constraint in turn. False if none needs one."""
    has_moved, stepper, row = False, run.stepper, track.rows[node]
    for place, steered in enumerate(track.model.steered):
        if steered == 0:
            continue
        miss = _miss(work, coarse, track, interval, node, place)
        scale = work.constraints.scales[coarse.first_value + place]
        if abs(miss) > _NEGLIGIBLE * work.context.tolerance * scale:
            fill(stepper.seed[: len(track.model.steered)], 0.0)
            stepper.seed[place] = 1.0
            track.model.watch.adjoint(row, stepper.constants, stepper.seed, stepper.answer)
            _shift(track, row, stepper.answer, by_knot(coarse, work.reach)[interval], miss)
            watch(run, track, node)
            has_moved = True
    return has_moved


@compiled
def _miss(work: Workspace, coarse: Track, track: Track, interval: int, node: int, place: int) -> float:
    """Against a line with the interval's mean, kept below the bound by what will bulge between the nodes."""
    count, part = len(track.model.steered), node - interval * track.stride
    if holds_a_jump(work.run, coarse, interval):
        interval, part = (interval + 1, 0) if 2 * part > track.stride else (interval, -1)
    if part < 0 or interval + 1 == len(coarse.controls):
        return 0.0
    bulge, left = (
        _bulge(work.run, coarse, interval, place),
        coarse.first_value + (2 * interval + 1) * count + place,
    )
    if part == track.stride:
        bulge = max(bulge, _bulge(work.run, coarse, interval + 1, place))
    ceiling, value = -max(bulge, 0.0) * 4 / track.stride**2, track.watched[node, place]
    if part > 0:
        # The least depth at this end that keeps the parabola through the last three nodes below the bound.
        before, between = track.watched[node - 2, place], track.watched[node - 1, place]
        depth = 2 * math.sqrt(max(between - (before + value) / 2, 0.0)) - math.sqrt(max(-before, 0.0))
        ceiling = min(ceiling, -(max(depth, 0.0) ** 2))
    if not (constraint_binds(work, left) or constraint_binds(work, left + count)):
        return max(value - ceiling, 0.0)
    first, second = work.run.values[left], work.run.values[left + count]
    mean = min((first + second) / 2, 0.0)
    rise = clipped((second - first) / (2 * TILT), 2 * mean, -2 * mean)
    return value - min(mean + (part / track.stride - 0.5) * rise, ceiling)


@compiled
def _shift(track: Track, row: Vector, slopes: Vector, reaches: Vector, miss: float) -> None:
    """The least move that takes out the miss, where each control counts by its distance from its bounds."""
    n, phase, give = track.model.states, track.leg.phase, 0.0
    for j, reach in enumerate(reaches):
        give += slopes[n + j] ** 2 * _ease(track, row[n + j], j, reach, miss * slopes[n + j])
    for j, reach in enumerate(reaches if 0 < give < math.inf else reaches[:0]):
        push = miss * slopes[n + j]
        moved = row[n + j] - push * _ease(track, row[n + j], j, reach, push) / give
        row[n + j] = clipped(moved, phase.lower[j], phase.upper[j])


@compiled
def _ease(track: Track, control: float, j: int, reach: float, downward: float) -> float:
    below, above = control - track.leg.phase.lower[j], track.leg.phase.upper[j] - control
    ahead, behind = (below, above) if downward > 0 else (above, below)
    room = min(ahead, behind + _RELUCTANCE * reach, reach)
    return room * room
