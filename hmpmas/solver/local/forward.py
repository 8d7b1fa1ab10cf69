"""The forward pass: the states and the cost that a run's decisions lead to."""

from __future__ import annotations

import math

from hmpmas.jit.language import compiled, copy, dot, flat
from hmpmas.model.system import Exit
from hmpmas.solver.integration.step import advance, begin_leg
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.local.anchoring import place_nodes
from hmpmas.solver.local.means import take_means
from hmpmas.solver.local.run import Row, Run, Track, of_step
from hmpmas.solver.local.schedule import Rule, room_after
from hmpmas.solver.local.ties import follow
from hmpmas.solver.plan import End
from hmpmas.solver.status import Status

# A crossing is located to this share of its leg. The guard's multiplier then accounts for the rest.
_LOCATED = 1e-6
_MOST_LOCATION_STEPS = 8


@compiled
def forward_pass(run: Run, nearby: Run) -> int:
    """RUNNING, or what stands in the way. `nearby` has had a backward pass, or is `run`: it predicts crossings."""
    for index, track in enumerate(run.tracks):
        enter_leg(run, index)
        if is_located(run, track):
            status = _locate(run, track, nearby.tracks[index])
            if status != Status.RUNNING:
                return status
        elif not integrate_leg(run, track):
            return Status.NEEDS_FINER_STEPS
    return Status.RUNNING


@compiled
def is_located(run: Run, track: Track) -> bool:
    return run.locates and track.leg.ending == End.GUARD and track.window.rule == Rule.FREE


@compiled
def enter_leg(run: Run, index: int) -> None:
    """The state after the jump, and the leg's two times."""
    track, n = run.tracks[index], run.tracks[index].model.states
    if index == 0:
        copy(track.rows[0], run.stepper.context.system.initial)
    else:
        before = run.tracks[index - 1]
        copy(track.rows[0], before.exit_outputs[Exit.REST : Exit.REST + n])
        track.start, track.rows[0, -1] = before.end, before.rows[-1, -1] + before.exit_outputs[Exit.COST]
    set_end(run, track, run.decisions[track.first_decision])


@compiled
def set_end(run: Run, track: Track, wish: float) -> None:
    first, last = room_after(track.window, track.start)
    track.end = run.decisions[track.first_decision] = clipped(wish, first, last)


@compiled
def integrate_leg(run: Run, track: Track) -> bool:
    open_leg(run, track)
    for interval in range(len(track.controls) - 1):
        if not advance_interval(run, track, interval):
            return False
    return leave_leg(run, track)


@compiled
def open_leg(run: Run, track: Track) -> None:
    place_nodes(track.anchoring, track.nodes, track.start, track.end)
    row = track.rows[0]
    copy(row[track.model.states :], track.controls[0])
    row[-2] = track.start
    begin_leg(run.stepper, track.model, row)
    watch(run, track, 0)


@compiled
def advance_interval(run: Run, track: Track, interval: int) -> bool:
    """From one knot to the next. False if a step cannot be believed."""
    duration = track.end - track.start
    follow(track, interval + 1)
    for part in range(track.stride):
        step = interval * track.stride + part
        place_row(track, interval, part + 1)
        if not take_step(run, track, step, duration * (track.nodes[step + 1] - track.nodes[step])):
            return False
    return run.stepper.context.stop != Status.INTERRUPTED


@compiled
def place_row(track: Track, interval: int, part: int) -> None:
    """The controls and the time of a node."""
    left, right, n = track.controls[interval], track.controls[interval + 1], track.model.states
    node, share = interval * track.stride + part, part / track.stride
    row = track.rows[node]
    for j in range(track.model.controls):
        row[n + j] = right[j] if share == 1 else left[j] + share * (right[j] - left[j])
    is_last = node + 1 == len(track.nodes)
    row[-2] = track.end if is_last else track.start + (track.end - track.start) * track.nodes[node]


@compiled
def take_step(run: Run, track: Track, step: int, h: float) -> bool:
    before, after = track.rows[step], track.rows[step + 1]
    stages, rates = of_step(track.stages, step), of_step(track.rates, step)
    roughness = advance(run.stepper, track.model, track.leg.implicit, h, before, after, stages, rates)
    watch(run, track, step + 1)
    return roughness < 1


@compiled
def watch(run: Run, track: Track, node: int) -> None:
    if track.model.watch.outputs > 0:
        constants = run.stepper.constants
        track.model.watch.value(track.rows[node], constants, constants, track.watched[node])


@compiled
def leave_leg(run: Run, track: Track) -> bool:
    if track.has_means:
        take_means(run, track)
    outputs, values, constants = track.exit_outputs, run.values[track.first_exit :], run.stepper.constants
    track.exit.value(track.rows[-1], constants, constants, outputs)
    values[Row.MET], values[Row.RISING] = outputs[Exit.SHORT_OF_GUARD], outputs[Exit.FALL_OF_GUARD]
    values[Row.SHORTEST], values[Row.LONGEST] = track.start - track.end, track.end - track.start
    if track.first_decision == run.tracks[-1].first_decision:
        copy(values[Row.FINALS :], outputs[Exit.REST :])
    run.cost = track.rows[-1, -1] + outputs[Exit.COST]
    return math.isfinite(run.cost)


@compiled
def _locate(run: Run, track: Track, nearby: Track) -> int:
    """Newton's method on the leg's end, and then the secant's, until the guard is met there."""
    slope = nearby.shortfall.by_end
    if slope < 0:
        set_end(run, track, nearby.end - _predicted_shortfall(track, nearby) / slope)
    earlier_end, earlier_shortfall = math.nan, math.nan
    for attempt in range(_MOST_LOCATION_STEPS):
        if not integrate_leg(run, track):
            return Status.NEEDS_FINER_STEPS
        shortfall = track.exit_outputs[Exit.SHORT_OF_GUARD]
        if attempt > 0:
            slope = (shortfall - earlier_shortfall) / (track.end - earlier_end)
        elif not slope < 0:
            slope = track.exit_outputs[Exit.FALL_OF_GUARD]
        if not slope < 0:
            break
        if abs(shortfall) <= -_LOCATED * slope * (track.end - track.start):
            return Status.RUNNING
        earlier_end, earlier_shortfall = track.end, shortfall
        set_end(run, track, track.end - shortfall / slope)
    return Status.NEEDS_SECOND_ORDER


@compiled
def _predicted_shortfall(track: Track, nearby: Track) -> float:
    slopes, by_controls = nearby.shortfall, flat(nearby.shortfall.by_controls)
    found = nearby.exit_outputs[Exit.SHORT_OF_GUARD] + slopes.by_start * (track.start - nearby.start)
    found += dot(slopes.entering, track.rows[0]) - dot(slopes.entering, nearby.rows[0])
    return found + dot(by_controls, flat(track.controls)) - dot(by_controls, flat(nearby.controls))
