"""A run as a chain of stages, each linear in its dynamics and constraints and quadratic in its cost.

A stage's variables are its state and then its decisions. Each leg has three kinds:

    entry      state: x, start                       decisions: end, the first knot's controls
    interval   state: x, start, end, left controls   decisions: the right knot's controls
    exit       state: x, start, end, last controls   and the next state is the next leg's x and start

If no time of the run is free, the starts and ends are left out.
"""

from __future__ import annotations

from hmpmas.jit.language import Arena, Matrix, Struct, Vector, compiled, matrix, new, new_list, struct, vector
from hmpmas.solver.linear_algebra import padded
from hmpmas.solver.local.run import Run


@struct
class Stage(Struct):
    """Each row has an entry for each variable, and is then padded with zeros."""

    states: int
    # The last so many entries of the next state are this stage's decisions.
    handed_on: int
    first_decision: int
    first_value: int
    # The derivatives of the next state, of the constraints' values, and of the cost.
    dynamics: Matrix
    constraints: Matrix
    gradient: Vector
    # Of the Lagrangian. Only the lower triangle counts.
    hessian: Matrix
    # Each decision's answer to the variables before it, which include the stage's earlier decisions.
    gains: Matrix


@compiled
def new_stages(arena: Arena, run: Run) -> list[Stage]:
    count = 0
    for track in run.tracks:
        count += len(track.controls) + 1
    stages, count = new_list(arena, Stage, count), 0
    for index, track in enumerate(run.tracks):
        n, m, watched = track.model.states, track.model.controls, track.model.watch.outputs
        inside, intervals, timed = n + track.times + m, len(track.controls) - 1, track.times // 2
        track.gains, track.corrections = (
            matrix(arena, intervals * m, padded(inside + m)),
            matrix(arena, intervals, n),
        )
        stages[count] = _stage(arena, n + timed, matrix(arena, timed + m, padded(inside)), inside, watched)
        stages[count].first_decision, stages[count].first_value = (
            track.first_decision + 1 - timed,
            track.first_value,
        )
        for k in range(intervals):
            stage = _stage(arena, inside, track.gains[k * m : (k + 1) * m], inside, track.stride * watched)
            stage.first_decision = track.first_decision + 1 + (k + 1) * m
            stage.first_value = track.first_value + (k * track.stride + 1) * watched
            stages[count + 1 + k], stage.handed_on = stage, m if len(track.ties) == 0 else 0
        count += intervals + 2
        following = run.tracks[index + 1].model.states + timed if index + 1 < len(run.tracks) else 0
        stages[count - 1] = _stage(
            arena, inside, matrix(arena, 0, padded(inside)), following, track.stop_value - track.first_exit
        )
        stages[count - 1].first_value = track.first_exit
    return stages


@compiled
def _stage(arena: Arena, states: int, gains: Matrix, following: int, values: int) -> Stage:
    stage, width = new(arena, Stage), gains.shape[1]
    stage.states, stage.gains = states, gains
    stage.dynamics, stage.constraints = matrix(arena, following, width), matrix(arena, values, width)
    stage.gradient, stage.hessian = vector(arena, width), matrix(arena, states + len(gains), width)
    return stage


@compiled
def widest_stage(run: Run) -> int:
    widest = 0
    for track in run.tracks:
        widest = max(widest, track.model.states + track.times + 2 * track.model.controls)
    return widest
