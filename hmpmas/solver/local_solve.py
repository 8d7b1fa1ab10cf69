"""A local solve of one course: solve on a grid, audit, refine the grid, and again until the audit passes."""

from __future__ import annotations

import math

from hmpmas.jit.language import (
    Arena,
    Struct,
    compiled,
    copy,
    duplicate,
    flat,
    matrix,
    new,
    new_list,
    release,
    shaped,
    struct,
    vector,
    dot,
    Vector,
)
from hmpmas.solver.context import Context, Loop
from hmpmas.solver.integration.simulation import Recipe, simulate
from hmpmas.solver.integration.stepper import new_stepper
from hmpmas.solver.linear_algebra import clipped, largest, total
from hmpmas.solver.local.first_order import solve_first_order
from hmpmas.solver.local.interior import FIRST_BARRIER, solve_interior, suits_riccati
from hmpmas.solver.local.loops import Descent
from hmpmas.solver.local.run import Row, by_knot, by_node
from hmpmas.solver.local.schedule import Rule, windows_of
from hmpmas.model.system import Until
from hmpmas.solver.local.crossover import constraint_binds
from hmpmas.solver.local.workspace import Workspace, final_decisions, new_workspace
from hmpmas.solver.mesh.audit import Audit, Fault, Residual, audit_solution
from hmpmas.solver.mesh.impulses import find_impulse
from hmpmas.solver.mesh.leaps import leap
from hmpmas.solver.mesh.refinement import refined
from hmpmas.solver.plan import Leg, Plan, forget_prices, regridded, steps_in
from hmpmas.solver.status import Status
from hmpmas.solver.trace import History, add_to_history, trace

_MOST_GRIDS = 100
# Under a barrier, the first grid is solved to this error, and each later one to this share of the last one's.
_FIRST_AIM, _AIM_FALL = 1e-3, 1 / 40
# Quasi-Newton steps give way to second-order ones after this many, or more where those are dear.
_PATIENCE, _PATIENCE_IF_LARGE = 60, 400
# A solve that stalls is tried on this many finer grids, since a coarse one can be the cause.
_MOST_STALLS = 2
_SHORTEST_FITTED = 1e-3
_HOPELESS = 1e-2
_BEYOND_DOUBT = 10.0
_RESTART = 0.3


@struct
class Job(Struct):
    plan: Plan
    # The residuals to reach. If that is above the tolerance, the run is only good for ranking.
    aim: float
    max_sweeps: int
    # For the final grid. The rest is allocated from the arena that `solve_locally` is given.
    grid: Arena


@struct
class Solution(Struct):
    status: int
    # The policy reached. The workspace and audit are set only if `has_run`.
    legs: list[Leg]
    has_run: bool
    work: Workspace
    audit: Audit
    history: History
    # The multipliers of the constraints that bind, and what the guards' margins among them add to the cost.
    prices: Vector
    cost_of_margins: float
    # False if the run is sure to touch no border of its course.
    may_press: bool
    impulse_leg: int
    impulse_control: int

    # How the next grid is to be solved.
    descent: Descent
    second_order: bool
    barrier: float
    aim: float
    time_curvature: float
    stalls: int


@compiled
def solve_locally(arena: Arena, context: Context, job: Job) -> Solution:
    solution = _new_solution(arena, context, job)
    for _ in range(_MOST_GRIDS):
        status = _solve_on_grid(arena, context, job, solution)
        if status == Status.INTERRUPTED or context.stop == Status.INTERRUPTED:
            solution.status, solution.has_run = Status.INTERRUPTED, False
            return solution
        if status < Status.INTERRUPTED:
            status = _mend(arena, context, solution, status)
        else:
            status = _judge(arena, job, solution, status)
        if status != Status.RUNNING:
            solution.status = status
            break
    if solution.work.has_run and not solution.has_run:
        _audit(job, solution, True)
    if solution.has_run:
        _note_what_binds(arena, solution)
    if solution.has_run and solution.status != Status.INFEASIBLE and solution.status != Status.UNBOUNDED:
        solution.impulse_leg, solution.impulse_control = find_impulse(solution.work)
        if solution.impulse_leg >= 0 and job.aim <= context.tolerance:
            solution.status = Status.IMPULSE
    return solution


@compiled
def _note_what_binds(arena: Arena, solution: Solution) -> None:
    work, margins = solution.work, solution.work.constraints.margins
    solution.prices, solution.may_press = vector(arena, len(margins)), solution.second_order
    for row, price in enumerate(work.run.prices):
        solution.prices[row] = price if constraint_binds(work, row) else 0.0
    solution.cost_of_margins = dot(margins, solution.prices)
    for track in work.run.tracks:
        solution.cost_of_margins -= margins[track.first_exit + Row.RISING] * solution.prices[track.first_exit + Row.RISING]
        inside = track.window.earliest < track.end < track.window.latest
        solution.may_press = solution.may_press or (track.window.rule == Rule.FREE and not inside)
        solution.may_press = solution.may_press or track.leg.phase.until == Until.TIME


@compiled
def _new_solution(arena: Arena, context: Context, job: Job) -> Solution:
    solution = new(arena, Solution)
    solution.status, solution.barrier, solution.aim = Status.GRID_LIMIT, FIRST_BARRIER, max(job.aim, _FIRST_AIM)
    solution.legs = new_list(arena, Leg, len(job.plan.legs))
    for index, leg in enumerate(job.plan.legs):
        solution.legs[index] = regridded(arena, leg, duplicate(arena, leg.knots), leg.stride)
        solution.second_order = solution.second_order or len(leg.exit_prices) > 0
    if solution.second_order:
        solution.barrier, solution.aim = job.plan.error, max(job.aim, _AIM_FALL * job.plan.error)
    solution.history, solution.descent = new(arena, History), new(arena, Descent)
    solution.history.arena, solution.history.sweeps = arena, context.sweeps
    solution.descent.history, solution.descent.sweep_limit = solution.history, context.sweeps + job.max_sweeps
    solution.work = new(arena, Workspace)
    return solution


@compiled
def _solve_on_grid(arena: Arena, context: Context, job: Job, solution: Solution) -> int:
    release(job.grid)
    solution.has_run, solution.work, descent = False, new(arena, Workspace), solution.descent
    windows = windows_of(job.grid, context, solution.legs)
    if len(windows) == 0:
        return Status.INFEASIBLE
    work = solution.work = new_workspace(job.grid, new_stepper(job.grid, context), solution.legs, windows)
    descent.short_steps, descent.least_damping = 0, 0.0
    if solution.second_order:
        status = solve_interior(work, descent, solution.barrier, solution.aim, solution.aim <= job.aim)
    else:
        solution.aim = job.aim
        descent.patience = context.iterations + (_PATIENCE if suits_riccati(work) else _PATIENCE_IF_LARGE)
        status = solve_first_order(work, descent, job.aim, solution.time_curvature)
        solution.time_curvature = descent.quasi_newton.time_curvature
    if work.has_run:
        _keep_in_legs(arena, work, with_prices=solution.second_order and status != Status.NEEDS_NEW_MARGINS)
    return status


@compiled
def _keep_in_legs(arena: Arena, work: Workspace, with_prices: bool) -> None:
    run = work.run
    for index, track in enumerate(run.tracks):
        leg, n = track.leg, track.model.states
        leg.end, leg.states = final_decisions(work)[track.first_decision], matrix(arena, len(track.nodes), n)
        copy(flat(leg.controls), flat(by_knot(track, final_decisions(work))))
        for node, row in enumerate(track.rows):
            copy(leg.states[node], row[:n])
        forget_prices(leg)
        if with_prices:
            stop = run.tracks[index + 1].first_value if index + 1 < len(run.tracks) else len(run.prices)
            leg.exit_prices = duplicate(arena, run.prices[track.first_exit : stop])
            leg.masses = shaped(duplicate(arena, flat(track.masses)), len(track.nodes), track.model.watch.outputs)
            leg.densities = matrix(arena, len(track.nodes), track.model.watch.outputs)
            for i, weight in enumerate(flat(by_node(track, work.constraints.weights))):
                flat(leg.densities)[i] = flat(track.masses)[i] / weight


@compiled
def _mend(arena: Arena, context: Context, solution: Solution, status: int) -> int:
    """Prepare for another attempt, after one that could not go on as it was."""
    work = solution.work
    if status == Status.NEEDS_FINER_STEPS:
        if solution.second_order and work.has_run:
            solution.barrier = min(work.barrier / work.scale, FIRST_BARRIER)
        if _fit_steps(arena, context, solution):
            return Status.RUNNING if steps_in(solution.legs) <= context.max_steps else Status.GRID_LIMIT
        if solution.second_order:
            return Status.STALLED if work.has_run else Status.NOT_FINITE
    if not solution.second_order:
        solution.second_order, solution.aim = True, max(solution.aim, _FIRST_AIM)
        # With a constraint held at the knots alone, the control would swing to and fro between them.
        for index, leg in enumerate(solution.legs):
            if leg.phase.model.watch.outputs > 0:
                solution.legs[index] = regridded(arena, leg, leg.knots, 2)
    else:
        solution.barrier = FIRST_BARRIER * _AIM_FALL
    return Status.RUNNING


@compiled
def _fit_steps(arena: Arena, context: Context, solution: Solution) -> bool:
    """Make the grid fit the policy that the last step was heading for, or else the present one. False if it does."""
    work, recipe, legs = solution.work, new(arena, Recipe), solution.legs
    recipe.legs, length = new_list(arena, Leg, len(legs)), 1.0 if work.has_run else 0.0
    while True:
        for index, track in enumerate(work.run.tracks):
            leg = recipe.legs[index] = regridded(work.arena, legs[index], legs[index].knots, legs[index].stride)
            leg.end = clipped(leg.end + length * work.step[track.first_decision], 0.0, context.system.horizon)
            for knot, step in enumerate(by_knot(track, work.step)):
                for j, change in enumerate(step):
                    moved = leg.controls[knot, j] + length * change if length > 0 else track.controls[knot, j]
                    leg.controls[knot, j] = clipped(moved, leg.phase.lower[j], leg.phase.upper[j])
        fitted = simulate(arena, context, recipe)
        if math.isfinite(fitted.cost) or length < _SHORTEST_FITTED:
            break
        length /= 4
    changed = False
    for index, other in enumerate(fitted.legs):
        leg = legs[index]
        changed = changed or len(other.knots) > len(leg.knots) or other.implicit != leg.implicit
        legs[index] = regridded(arena, leg, other.knots, leg.stride)
        legs[index].implicit = other.implicit
    return changed


@compiled
def _audit(job: Job, solution: Solution, final: bool) -> None:
    solution.audit, solution.has_run = audit_solution(job.grid, solution.work, job.aim, final), True
    add_to_history(solution.history, solution.work)
    if solution.work.context.tracing:
        solution.work.context.line.residuals = solution.audit.residuals
        solution.work.context.line.faults = solution.audit.faults
        trace(solution.work, Loop.GRID, solution.descent.direction, 0.0, 0.0)


@compiled
def _judge(arena: Arena, job: Job, solution: Solution, status: int) -> int:
    """Audit the run, and either end the solve or lay out the next grid."""
    work = solution.work
    if not work.has_run:
        return status
    context, solved = work.context, status == Status.CONVERGED
    _audit(job, solution, solution.aim <= context.tolerance)
    audit = solution.audit
    error = largest(audit.residuals)
    if not math.isfinite(audit.cost + total(audit.residuals)):
        return Status.NOT_FINITE
    if solved and error <= job.aim and solution.aim <= job.aim:
        return Status.CONVERGED
    if context.stop != Status.RUNNING:
        return context.stop
    if status == Status.INFEASIBLE or (solved and audit.violation > _HOPELESS):
        # A violation that the grid's own errors could explain proves nothing.
        if audit.violation > _BEYOND_DOUBT * (total(audit.faults[Fault.STATE]) + audit.residuals[Residual.INTEGRATION] + largest(audit.faults[Fault.EXCURSION])):
            return Status.INFEASIBLE
    elif not solved and status != Status.STALLED:
        return status
    if not solved:
        solution.stalls += 1
        if solution.stalls > _MOST_STALLS:
            return status
        for leg in solution.legs:
            forget_prices(leg)
    if audit.beyond_a_rise > job.aim / 2 and leap(job.grid, work, job.aim * work.scale / 10):
        solution.barrier = min(solution.barrier, job.aim)
        return Status.RUNNING
    must = solution.aim <= job.aim or not solved
    aim = max(min(_AIM_FALL * error, solution.aim / 4), job.aim) if solution.second_order else job.aim
    legs = refined(arena, audit, aim, must)
    if steps_in(legs) > context.max_steps:
        return Status.GRID_LIMIT
    if solution.second_order:
        solution.barrier = min(context.tune[5] * error, FIRST_BARRIER) if solved else FIRST_BARRIER
    solution.legs, solution.aim = legs, aim
    return Status.RUNNING
