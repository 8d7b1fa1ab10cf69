"""How far to go along a step."""

from __future__ import annotations

import math

from hmpmas.jit.language import Vector, add_scaled, compiled, copy
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.local.barrier import merit
from hmpmas.solver.local.constraints import priced_excess, worst_violation
from hmpmas.solver.local.directions.preconditioner import Preconditioner, second_order_correction
from hmpmas.solver.local.directions.stages import Stage
from hmpmas.solver.local.forward import forward_pass
from hmpmas.solver.local.rollout import roll_out
from hmpmas.solver.local.workspace import Role, Workspace, has_ends
from hmpmas.solver.status import Status

# Armijo's share of the promised gain that a step must deliver.
_SUFFICIENT = 1e-4
_SHORTEST = 1e-9
# With no feedback to hold a trial to its constraints, it is corrected this often, while that halves what it misses by.
_MOST_CORRECTIONS = 4
# A step moves no time by more than this share of the horizon, so that it does not leap over a dip.
_LONGEST_TIME_STEP = 0.1
# A cautious step is at most this large, and delivers this share of its promise, which a leap over a ridge seldom does.
_CAUTIOUS_STEP, _AS_PROMISED = 0.1, 0.2
# The rounding in a cost, relative to its size.
ROUNDING = 1e-14


@compiled
def line_search(
    work: Workspace, stages: list[Stage], step: Vector, corrector: Preconditioner
) -> tuple[float, int]:
    """Leaves the accepted run in `work.trial`. Returns the length, or 0, and why the last longer one failed."""
    length, obstacle = 1.0, int(Status.RUNNING)
    for track in work.run.tracks:
        wanted = abs(work.step[track.first_decision])
        length = min(length, _LONGEST_TIME_STEP * work.context.system.horizon / max(wanted, 1e-300))
    cautious, sufficient = work.context.iterations < work.context.cautious_until, _SUFFICIENT
    if cautious:
        length, sufficient = min(length, _CAUTIOUS_STEP / max(_size_of_step(work), 1e-300)), _AS_PROMISED
    shortest, noise = _SHORTEST * length, ROUNDING * (abs(work.merit) + work.scale)
    while length > shortest and work.context.stop == Status.RUNNING:
        status, reached = _try(work, stages, step, length)
        goal = work.merit + sufficient * length * work.slope + noise
        if goal < reached < math.inf and len(stages) > 0 and has_ends(work, Role.CROSSING):
            work.follows_guards = True
            _, reached = _try(work, stages, step, length)
            work.follows_guards = False
        if not reached <= goal and len(stages) > 0 and not _steers_along_limits(work):
            work.steps_straight = not work.steps_straight
            _, reached = _try(work, stages, step, length)
            work.steps_straight = work.steps_straight == (reached <= goal)
        for _ in range(_MOST_CORRECTIONS if corrector.count > 0 else 0):
            if not goal < reached < math.inf:
                break
            earlier = reached
            status, reached = _try(work, stages, second_order_correction(work, corrector, length), 1.0)
            if not reached - goal < (earlier - goal) / 2:
                break
        if reached <= goal:
            work.merit = reached
            return length, obstacle
        obstacle, shrink = status, 0.5
        if work.barrier == 0 and math.isfinite(reached):
            # To the bottom of the parabola. Under a barrier the merit is nothing like one.
            shrink = clipped(
                -work.slope * length / (2 * (reached - work.merit - work.slope * length)), 0.1, 0.5
            )
        length *= shrink
    return 0.0, obstacle


@compiled
def _size_of_step(work: Workspace) -> float:
    """The root mean square of the bounded controls' moves, as shares of their ranges."""
    moved, weight = 0.0, 1e-300
    for i, step in enumerate(work.step):
        if work.roles[i] == Role.CONTROL and work.upper[i] - work.lower[i] < math.inf:
            moved += work.weights[i] * (step / (work.upper[i] - work.lower[i])) ** 2
            weight += work.weights[i]
    return math.sqrt(moved / weight)


@compiled
def _steers_along_limits(work: Workspace) -> bool:
    """Only feedback holds controls to a curved constraint. Elsewhere a step may do better without it."""
    found = False
    for track in work.run.tracks:
        found = found or track.model.controls * track.model.watch.outputs > 0
    return found


@compiled
def _try(work: Workspace, stages: list[Stage], step: Vector, length: float) -> tuple[int, float]:
    trial = work.trial
    if work.barrier > 0:
        straight = work.steps_straight and len(stages) > 0
        if not roll_out(
            work, work.no_stages if straight else stages, work.step if straight else step, length
        ):
            return Status.NEEDS_FINER_STEPS, math.inf
        return Status.RUNNING, merit(work, trial)
    copy(trial.decisions, work.run.decisions)
    add_scaled(trial.decisions, length, step)
    for i, decision in enumerate(trial.decisions):
        trial.decisions[i] = clipped(decision, work.lower[i], work.upper[i])
    status = forward_pass(trial, work.run)
    if status != Status.RUNNING:
        return status, math.inf
    worst, _ = worst_violation(work.constraints, trial)
    if worst > 0:
        return Status.NEEDS_SECOND_ORDER, math.inf
    return Status.RUNNING, trial.cost + priced_excess(work.constraints, trial)
