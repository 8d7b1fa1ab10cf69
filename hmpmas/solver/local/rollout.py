"""The forward pass of the interior point method: a trial run that stays inside its bounds.

After a Riccati pass the step is applied as feedback. That keeps unstable modes in check, and holds the run to a
curved constraint where a straight step would leave it.
"""

from __future__ import annotations

import math

from hmpmas.jit.language import Vector, compiled, dot
from hmpmas.model.system import Exit
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.local.barrier import LEAST_LEFT
from hmpmas.solver.local.crossover import snaps
from hmpmas.solver.local.directions.stages import Stage
from hmpmas.solver.local.forward import advance_interval, enter_leg, leave_leg, open_leg, set_end
from hmpmas.solver.local.means import shares_in_mean, tilted_mean
from hmpmas.solver.local.run import Row, Track
from hmpmas.solver.local.schedule import room_after
from hmpmas.solver.local.ties import follow
from hmpmas.solver.local.workspace import Role, Workspace

# Feedback follows a guard, or a constraint on the controls, only to first order. A leg's end or a knot is moved back
# onto it this often, unless what it misses by is worth less than the second share of the barrier.
_CORRECTIONS, _NOTICED = 2, 0.01


@compiled
def roll_out(work: Workspace, stages: list[Stage], step: Vector, length: float) -> bool:
    """Make `work.trial`. With no stages there is no feedback. False if a step cannot be believed."""
    count = 0
    for index, track in enumerate(work.trial.tracks):
        own, delay = stages[min(count, len(stages)) :], 0.0
        for _ in range(_CORRECTIONS + 1):
            if not _roll_out_leg(work, own, step, length, index, delay):
                return False
            later = _until_the_guard(work, track, length)
            if later == 0:
                break
            delay += later
        count += len(track.controls) + 1
    return True


@compiled
def _roll_out_leg(
    work: Workspace, stages: list[Stage], step: Vector, length: float, index: int, delay: float
) -> bool:
    trial, apart, track, old = (
        work.trial,
        work.stepper.feedback,
        work.trial.tracks[index],
        work.run.tracks[index],
    )
    n, m = track.model.states, track.model.controls
    enter_leg(trial, index)
    apart[n], timed, left = track.start - old.start, track.times // 2, n + track.times
    for knot in range(len(track.controls)):
        node, first = max(knot - 1, 0) * track.stride, track.first_decision + 1 + knot * m
        for j in range(n):
            apart[j] = track.rows[node, j] - old.rows[node, j]
        if knot == 0:
            answer = _feedback(stages, 0, 0, apart) if timed == 1 else 0.0
            _choose_end(work, track, old, old.end + length * step[first - 1] + answer + delay)
            apart[n + 1] = track.end - old.end
        own, skipped = left + (m if knot > 0 else 0), timed if knot == 0 else 0
        for j in range(m):
            change = length * step[first + j] + _feedback(stages, knot, j + skipped, apart)
            track.controls[knot, j] = _inside(work, first + j, old.controls[knot, j], change)
            apart[own + j] = track.controls[knot, j] - old.controls[knot, j]
        follow(track, knot)
        for j in range(m):
            apart[left + j] = track.controls[knot, j] - old.controls[knot, j]
        if knot == 0:
            open_leg(trial, track)
        elif not advance_interval(trial, track, knot - 1):
            return False
        for _ in range(_CORRECTIONS if knot > 0 and track.has_means and length > 0 else 0):
            if not _hold_to_constraints(work, stages[knot], track, old, knot, length):
                break
            for j in range(m):
                apart[left + j] = track.controls[knot, j] - old.controls[knot, j]
            if not advance_interval(trial, track, knot - 1):
                return False
    return leave_leg(trial, track)


@compiled
def _until_the_guard(work: Workspace, track: Track, length: float) -> float:
    """How much later a leg must end for its guard to change as the step foresaw. 0 if it does."""
    row, slope = track.first_exit + Row.MET, track.exit_outputs[Exit.FALL_OF_GUARD]
    if not (
        work.follows_guards and work.roles[track.first_decision] == Role.CROSSING and length > 0 and slope < 0
    ):
        return 0.0
    missed = work.trial.values[row] - work.run.values[row] - length * work.changes[row]
    is_noticed = (
        work.stiffnesses[row] * missed * missed
        > _NOTICED * work.barrier_density * work.constraints.weights[row]
    )
    return -missed / slope if is_noticed and abs(missed) < -slope * (track.end - track.start) else 0.0


@compiled
def _hold_to_constraints(
    work: Workspace, stage: Stage, track: Track, old: Track, knot: int, length: float
) -> bool:
    """Move a knot's controls so that the constraints on them change as the step foresaw. False if they do."""
    m, count, has_moved = track.model.controls, track.model.watch.outputs, False
    of_middle, of_far = shares_in_mean(work.trial, track, knot - 1)
    last = track.watched[2 * knot - 2 :]
    for place, steered in enumerate(track.model.steered):
        row, slopes = stage.first_value + count + place, stage.constraints[count + place][stage.states :]
        if steered == 0 or work.stiffnesses[row] == 0:
            continue
        mean = tilted_mean(last[2, place], last[1, place], last[0, place], of_middle, of_far)
        missed = mean - work.run.values[row] - length * work.changes[row]
        if (
            work.stiffnesses[row] * missed * missed
            < _NOTICED * work.barrier_density * work.constraints.weights[row]
        ):
            continue
        give = 1 / work.stiffnesses[row]
        for j in range(m):
            give += slopes[j] * slopes[j] * _ease(work, stage.first_decision + j, track.controls[knot, j])
        for j in range(m):
            i = stage.first_decision + j
            wish = (
                track.controls[knot, j] - missed * slopes[j] * _ease(work, i, track.controls[knot, j]) / give
            )
            track.controls[knot, j] = _inside(work, i, old.controls[knot, j], wish - old.controls[knot, j])
        has_moved = True
    return has_moved


@compiled
def _ease(work: Workspace, i: int, control: float) -> float:
    """How far a unit of force moves it: little near a bound."""
    room = min(control - work.lower[i], work.upper[i] - control, work.reach[i])
    return room * room / (work.barrier_density * work.weights[i]) if work.roles[i] == Role.CONTROL else 0.0


@compiled
def _feedback(stages: list[Stage], stage: int, decision: int, apart: Vector) -> float:
    if len(stages) == 0:
        return 0.0
    return dot(stages[stage].gains[decision][: stages[stage].states + decision], apart)


@compiled
def _inside(work: Workspace, i: int, old: float, change: float) -> float:
    lower, upper = work.lower[i], work.upper[i]
    if work.roles[i] == Role.HELD:
        return old
    if work.snap > 0 and snaps(work, i, work.lower_prices[i], old - lower):
        return lower
    if work.snap > 0 and snaps(work, i, work.upper_prices[i], upper - old):
        return upper
    least = lower + LEAST_LEFT * (old - lower) if lower > -math.inf else lower
    most = upper - LEAST_LEFT * (upper - old) if upper < math.inf else upper
    moved = clipped(old + change, least, most)
    return moved if lower < moved < upper else old


@compiled
def _choose_end(work: Workspace, track: Track, old: Track, wish: float) -> None:
    end, prices = track.first_decision, work.run.prices[track.first_exit :]
    if work.roles[end] != Role.HELD:
        first, last = room_after(track.window, track.start)
        old_first, old_last = room_after(track.window, old.start)
        below, above = LEAST_LEFT * (old.end - old_first), LEAST_LEFT * (old_last - old.end)
        third = (last - first) / 3
        wish = clipped(wish, first + min(below, third), last - min(above, third))
        if snaps(work, end, work.lower_prices[end] + prices[Row.SHORTEST], old.end - old_first):
            wish = first
        elif snaps(work, end, work.upper_prices[end] + prices[Row.LONGEST], old_last - old.end):
            wish = last
    set_end(work.trial, track, wish)
