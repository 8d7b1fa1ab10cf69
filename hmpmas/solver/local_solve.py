"""A local solve of one course: solve on a grid, audit, refine the grid, and again until the audit passes."""

from __future__ import annotations

import math

from hmpmas.jit.language import (
    Arena,
    Struct,
    Vector,
    compiled,
    duplicate,
    new,
    new_list,
    release,
    struct,
    vector,
)
from hmpmas.solver.context import Context, Loop
from hmpmas.solver.integration.stepper import new_stepper
from hmpmas.solver.linear_algebra import clipped, largest, total
from hmpmas.solver.local.crossover import a_mean_binds
from hmpmas.solver.local.directions.preconditioner import Preconditioner
from hmpmas.solver.local.directions.stages import widest_stage
from hmpmas.solver.local.first_order import solve_first_order
from hmpmas.solver.local.interior import FIRST_BARRIER, solve_interior
from hmpmas.solver.local.loops import Descent
from hmpmas.solver.local.schedule import room_after, windows_of
from hmpmas.solver.local.stretching import has_passed_pins
from hmpmas.solver.local.workspace import Workspace, new_workspace
from hmpmas.solver.mesh.audit import Fault, Residual, audit_solution
from hmpmas.solver.mesh.impulses import find_impulse
from hmpmas.solver.mesh.leaps import leap
from hmpmas.solver.mesh.refinement import halved, refined
from hmpmas.solver.mesh.refitting import refit, refit_stretched
from hmpmas.solver.pins import pinned
from hmpmas.solver.plan import End, Leg, forget_prices, has_prices, is_tame, is_timeless, regridded, steps_in
from hmpmas.solver.solution import Job, Solution, keep_in_legs, note_what_binds
from hmpmas.solver.status import Status
from hmpmas.solver.trace import History, add_to_history, trace
from hmpmas.solver.walls import (
    Walls,
    go_back,
    is_at_a_break,
    new_walls,
    note_crossings,
    put_up,
    take_down,
    try_other_side,
)

_MOST_GRIDS = 100
# The residuals of a solve that only ranks its optimum.
ROUGH = 1e-3
# Under a barrier, the first grid is solved to this error, and each later one to this share of the last one's error.
# The aim falls by at least the third, since some errors, as of rounded corners, fall only with it.
_FIRST_AIM, _AIM_FALL, _LEAST_AIM_FALL = 3e-3, 1 / 40, 0.25
# An aim within this factor of the last one is not worth a grid of its own.
_NEARLY_THERE = 2.5
# On a new grid the barrier starts again at this share of the last one's error.
_RESTART = 0.3
# Quasi-Newton steps give way to second-order ones after this many, or more where those are dear.
_PATIENCE, _MOST_PATIENCE, _PATIENCE_PER_ENTRY = 60, 400, 0.01
# A grid that starts from the last one's solution, and still takes this many iterations, is taken to have ripples.
# Controls that hand over to each other along a constraint are slow too, and damping would only blur that.
_RIPPLING = 25
# A Riccati pass in more variables than this begins on half the knots, unless there are few, and so keeps its steps.
_DEAR_STAGE, _FEW_KNOTS = 100, 24
# Where only guards constrain, the penalty begins this much firmer, or a crossing would be put off at little charge.
_FOR_GUARDS = 10.0
# A solve that stalls or seems infeasible is tried on this many finer grids, since a coarse one can be the cause.
_MOST_STALLS = 2
# After each so many refittings of the grid to rough steps, it is given room.
_REFITS = 4
# A violation this large, and this many times what the grid's errors explain, will not go away on a finer grid.
_HOPELESS, _BEYOND_DOUBT = 1e-2, 10.0
# The cost is flat in the switching times, so they need finer controls than it does. A grid of up to this many steps
# is refined for controls this much more exact, this often at most.
_CHEAP_GRID, _FOR_TIMES, _MOST_FOR_TIMES = 500, 64.0, 2
# Where the cost bends sharply in a time, a large jump of H promises little. If such a jump is the worst residual,
# quasi-Newton steps go on until they promise this share as much. That is done so many times at most.
_KEENER, _MOST_STEEP_ENDS = 0.01, 2
# A cost may turn out lower by this many residuals, and at least by this share.
_RESIDUALS_OF_DOUBT, _LEAST_DOUBT = 5.0, 1e-5
# A solve that only ranks its optimum gets at most this many times the steps of its first grid and a cheap one.
_ROUGH_GROWTH = 4


@struct
class Progress(Struct):
    """How the next grid is to be solved."""

    arena: Arena
    context: Context
    job: Job
    solution: Solution
    descent: Descent
    walls: Walls
    max_steps: int
    second_order: bool
    aim: float
    barrier: float
    time_curvature: float
    last_error: float
    stalls: int
    changes_of_walls: int
    misses: int
    steep_ends: int
    refits: int
    refinements_for_times: int
    ripples: bool


@compiled
def solve_locally(arena: Arena, context: Context, job: Job) -> Solution:
    progress = _begin(arena, context, job)
    solution = progress.solution
    grids = 0
    while grids < _MOST_GRIDS:
        iterations, status = context.iterations, _solve_on_grid(progress)
        # A time may have many breaks to pass, and the limit on sweeps bounds that.
        grids += status != Status.PASSED_PINS or context.iterations == iterations
        if context.stop == Status.INTERRUPTED:
            solution.status, solution.has_run = Status.INTERRUPTED, False
            return solution
        if status == Status.AT_A_KNOWN_OPTIMUM:
            solution.status, solution.landmark = status, progress.descent.landmark
            return solution
        if _moves_among_breaks(progress, status):
            continue
        status = _mend(progress, status) if status < Status.INTERRUPTED else _judge(progress, status)
        if status != Status.RUNNING:
            solution.status = status
            break
    if solution.work.has_run:
        _conclude(progress)
    return solution


@compiled
def _begin(arena: Arena, context: Context, job: Job) -> Progress:
    progress, solution, descent = new(arena, Progress), new(arena, Solution), new(arena, Descent)
    progress.arena, progress.context, progress.job = arena, context, job
    progress.solution, progress.descent = solution, descent
    solution.status, solution.legs = Status.GRID_LIMIT, new_list(arena, Leg, len(job.plan.legs))
    for index, leg in enumerate(job.plan.legs):
        solution.legs[index] = regridded(arena, leg, duplicate(arena, leg.knots), leg.stride)
    for _ in range(job.halvings):
        solution.legs = halved(arena, solution.legs)
    progress.walls = new_walls(arena, context.system, solution.legs)
    descent.history = solution.history = new(arena, History)
    solution.history.arena, solution.history.sweeps = arena, context.sweeps
    descent.sweep_limit, descent.is_leashed = context.sweeps + job.max_sweeps, job.plan.is_leashed
    descent.landmarks = job.landmarks
    progress.barrier, progress.aim, progress.max_steps = job.barrier, job.aim, context.max_steps
    if has_prices(job.plan.legs[0]):
        progress.second_order, progress.aim = True, max(job.aim, _AIM_FALL * job.plan.error)
        progress.barrier = max(job.plan.error, job.aim)
    progress.second_order = progress.second_order or job.plan.is_resolved
    if _only_ranks(progress):
        progress.max_steps = min(context.max_steps, _ROUGH_GROWTH * (steps_in(solution.legs) + _CHEAP_GRID))
    return progress


@compiled
def _only_ranks(progress: Progress) -> bool:
    return progress.job.aim > progress.context.tolerance


@compiled
def _is_quick(progress: Progress) -> bool:
    """Smooth controls are ranked well enough on few knots."""
    is_rough = progress.job.aim >= ROUGH and _only_ranks(progress) and progress.job.halvings == 0
    return is_rough and is_tame(progress.context.system, progress.solution.legs)


@compiled
def _solve_on_grid(progress: Progress) -> int:
    grid, solution, descent = progress.job.grid, progress.solution, progress.descent
    release(grid)
    solution.has_run, solution.work = False, new(grid, Workspace)
    windows = windows_of(
        grid, progress.context, solution.legs, progress.walls.floors, progress.walls.ceilings
    )
    if len(windows) == 0:
        return Status.INFEASIBLE
    system, start = progress.context.system, 0.0
    for index, leg in enumerate(solution.legs if len(system.pins) > 0 else solution.legs[:0]):
        first, last = room_after(windows[index], start)
        leg.end = clipped(leg.end, first, last)
        solution.legs[index], start = pinned(progress.arena, system, leg, start), leg.end
    work = solution.work = new_workspace(grid, new_stepper(grid, progress.context), solution.legs, windows)
    descent.short_steps, descent.least_damping, descent.corrector = 0, 0.0, new(grid, Preconditioner)
    status = _by_second_order(progress, work) if progress.second_order else _by_first_order(progress, work)
    if work.has_run:
        keep_in_legs(progress.arena, work, progress.second_order and status != Status.NEEDS_NEW_MARGINS)
    return Status.PASSED_PINS if status == Status.CONVERGED and has_passed_pins(work) else status


@compiled
def _moves_among_breaks(progress: Progress, status: int) -> bool:
    """True if the solve is to go on with its times in other places, or with other walls around them."""
    walls, work, legs = progress.walls, progress.solution.work, progress.solution.legs
    if not work.has_run or len(progress.context.system.pins) == 0:
        return False
    if status == Status.PASSED_PINS:
        note_crossings(walls, work, legs)
    elif _may_rest_on_a_kink(progress, status):
        return put_up(walls, work, legs)
    elif status == Status.CONVERGED:
        goes_back = go_back(walls, work, legs, True, progress.aim)
        if not (goes_back or (walls.are_up and try_other_side(walls, work, legs, progress.aim))):
            return False
    elif walls.is_trying and (status == Status.STALLED or status == Status.INFEASIBLE):
        go_back(walls, work, legs, False, progress.aim)
    elif (
        status == Status.STALLED or status == Status.INFEASIBLE
    ) and progress.changes_of_walls < _MOST_STALLS:
        # A kink may be what stalls a time, and a wall what keeps a guard from being met.
        progress.changes_of_walls += 1
        if walls.are_up:
            take_down(walls)
        elif status == Status.INFEASIBLE or not put_up(walls, work, legs):
            return False
    else:
        return False
    if work.barrier > 0:
        progress.barrier = max(
            work.barrier / work.scale, 0.0 if status == Status.PASSED_PINS else progress.aim
        )
    return True


@compiled
def _may_rest_on_a_kink(progress: Progress, status: int) -> bool:
    is_roaming = not progress.walls.are_up and progress.changes_of_walls == 0
    has_stopped = status == Status.CONVERGED or status == Status.NEEDS_SECOND_ORDER
    return is_roaming and has_stopped and is_at_a_break(progress.solution.work)


@compiled
def _by_first_order(progress: Progress, work: Workspace) -> int:
    patience = clipped(_PATIENCE_PER_ENTRY * widest_stage(work.run) ** 2, _PATIENCE, _MOST_PATIENCE)
    progress.descent.patience = progress.context.iterations + int(patience)
    aim = progress.aim * _KEENER**progress.steep_ends
    status = solve_first_order(work, progress.descent, aim, progress.time_curvature)
    progress.time_curvature = progress.descent.quasi_newton.time_curvature
    return status


@compiled
def _by_second_order(progress: Progress, work: Workspace) -> int:
    before, warm = progress.context.iterations, has_prices(progress.solution.legs[0])
    most = progress.job.barrier if progress.job.plan.is_delicate and progress.stalls == 0 else FIRST_BARRIER
    work.damps_ripples, barrier = progress.ripples, min(progress.barrier, most)
    progress.descent.first_stiffening = _FOR_GUARDS if _is_quick(progress) else 1.0
    work.snaps_warily = progress.misses > 0
    status = solve_interior(work, progress.descent, barrier, progress.aim, progress.aim <= progress.job.aim)
    is_slow = warm and progress.context.iterations > before + _RIPPLING
    progress.ripples = progress.ripples or (is_slow and not (work.has_run and a_mean_binds(work)))
    return status


@compiled
def _mend(progress: Progress, status: int) -> int:
    """Prepare for another attempt, after one that could not go on as it was."""
    work, legs, length = progress.solution.work, progress.solution.legs, progress.descent.last_length
    if (
        (status == Status.NEEDS_FINER_STEPS or status == Status.OUTGROWN)
        and work.has_run
        and work.barrier > 0
    ):
        progress.barrier = work.barrier / work.scale
    if status == Status.OUTGROWN:
        refit_stretched(progress.arena, work, legs)
        return Status.RUNNING
    if status == Status.NEEDS_FINER_STEPS:
        progress.refits += 1
        if refit(progress.arena, work, legs, length, progress.refits % _REFITS == 0):
            return Status.RUNNING if steps_in(legs) <= progress.max_steps else Status.GRID_LIMIT
    if not progress.second_order:
        _turn_to_second_order(progress)
    elif status != Status.NEEDS_FINER_STEPS:
        progress.barrier = FIRST_BARRIER * _AIM_FALL
    elif not work.has_run:
        return Status.NOT_FINITE
    elif length == 0:
        return _judge(progress, Status.STALLED)
    return Status.RUNNING


@compiled
def _turn_to_second_order(progress: Progress) -> None:
    legs, is_quick = progress.solution.legs, _is_quick(progress)
    progress.second_order, progress.aim = True, progress.aim if is_quick else max(progress.aim, _FIRST_AIM)
    for index, leg in enumerate(legs):
        model = leg.phase.model
        is_dear = model.watch.outputs > 0 and model.states + 2 * model.controls > _DEAR_STAGE
        if (
            leg.stride == 1
            and not is_timeless(leg)
            and (is_quick or (is_dear and len(leg.knots) > _FEW_KNOTS))
        ):
            legs[index] = regridded(progress.arena, leg, _every_other(progress.arena, leg.knots), 2)
        elif model.watch.outputs > 0:
            # With a constraint held at the knots alone, the control would swing to and fro between them.
            legs[index] = regridded(progress.arena, leg, leg.knots, 2)


@compiled
def _every_other(arena: Arena, knots: Vector) -> Vector:
    kept = vector(arena, len(knots) // 2 + 1)
    for k in range(len(kept)):
        kept[k] = knots[min(2 * k, len(knots) - 1)]
    return kept


@compiled
def _audit(progress: Progress, final: bool) -> None:
    solution, job = progress.solution, progress.job
    solution.audit, solution.has_run = audit_solution(job.grid, solution.work, job.aim, final), True
    add_to_history(solution.history, solution.work)
    if progress.context.tracing:
        progress.context.line.residuals = solution.audit.residuals
        trace(solution.work, Loop.GRID, progress.descent.direction, 0.0, 0.0)


@compiled
def _judge(progress: Progress, status: int) -> int:
    """Audit the run, and either end the solve or lay out the next grid."""
    context, aim = progress.context, progress.job.aim
    if not progress.solution.work.has_run:
        return status
    _audit(progress, progress.aim <= context.tolerance)
    audit, solved = progress.solution.audit, status == Status.CONVERGED
    if not math.isfinite(audit.cost + total(audit.residuals)):
        return Status.NOT_FINITE
    if solved and _only_ranks(progress):
        # The jump of H on a finer grid magnifies the integration error, which alone bounds what the times could gain.
        audit.residuals[Residual.HAMILTONIAN_CONTINUITY] = 0.0
    solution, error = progress.solution, largest(audit.residuals)
    solution.uncertainty = (_RESIDUALS_OF_DOUBT * error + _LEAST_DOUBT) * solution.work.scale
    passes = solved and progress.aim <= aim and error <= aim
    if (
        solved
        and not passes
        and error < _FIRST_AIM
        and audit.cost - solution.uncertainty > progress.job.to_beat
    ):
        solution.is_beaten = True
        return Status.CONVERGED
    if passes and audit.residuals[Residual.HAMILTONIAN_MINIMISATION] <= 2 * _aim_of_controls(progress, aim):
        return Status.CONVERGED
    if context.stop != Status.RUNNING:
        return Status.CONVERGED if passes else context.stop
    explained = _BEYOND_DOUBT * (audit.shift + largest(audit.faults[Fault.EXCURSION]))
    doubtful = status == Status.INFEASIBLE or (solved and audit.violation > _HOPELESS)
    if (solved and audit.beyond_repair) or (doubtful and audit.violation > explained):
        return Status.INFEASIBLE
    if solved:
        return _refine(progress, passes)
    return _try_again(progress, status) if status == Status.INFEASIBLE or status == Status.STALLED else status


@compiled
def _aim_of_controls(progress: Progress, aim: float) -> float:
    legs, free = progress.solution.legs, False
    for leg in legs:
        free = free or leg.ending == End.GUARD or leg.ending == End.OPTIMAL
    # A quick solve that has found something new takes back the knots that it needs.
    is_thinned = progress.second_order and _is_quick(progress)
    wanted = (is_thinned or (free and aim <= progress.context.tolerance)) and steps_in(legs) <= _CHEAP_GRID
    return aim / _FOR_TIMES if wanted and progress.refinements_for_times < _MOST_FOR_TIMES else aim


@compiled
def _refine(progress: Progress, passes: bool) -> int:
    job, solution, audit = progress.job, progress.solution, progress.solution.audit
    error = largest(audit.residuals)
    if audit.beyond_a_rise > job.aim / 2 and leap(
        job.grid, solution.work, job.aim * solution.work.scale / 10
    ):
        progress.barrier = min(progress.barrier, job.aim)
        return Status.RUNNING
    jump, gap = (
        audit.residuals[Residual.HAMILTONIAN_CONTINUITY],
        audit.residuals[Residual.HAMILTONIAN_MINIMISATION],
    )
    if not progress.second_order and progress.steep_ends < _MOST_STEEP_ENDS and jump >= error > job.aim:
        progress.steep_ends += 1
    if progress.second_order and progress.misses > 0 and gap >= error > max(progress.last_error, job.aim):
        # A finer grid has made it worse, so the iterate is to blame. It gets one more solve on this grid.
        progress.barrier, progress.last_error = _RESTART * job.aim, math.inf
        return Status.RUNNING
    progress.last_error = error
    aim = max(min(_AIM_FALL * error, _LEAST_AIM_FALL * progress.aim), job.aim)
    aim = job.aim if aim < _NEARLY_THERE * job.aim else aim
    progress.misses += progress.aim <= job.aim
    legs = refined(progress.arena, audit, aim, _aim_of_controls(progress, aim), progress.misses)
    if steps_in(legs) > progress.max_steps:
        return Status.CONVERGED if passes else Status.GRID_LIMIT
    progress.refinements_for_times += _AIM_FALL * error <= job.aim
    if progress.second_order:
        progress.barrier = _RESTART * max(error, job.aim)
    solution.legs, progress.aim = legs, aim
    return Status.RUNNING


@compiled
def _try_again(progress: Progress, status: int) -> int:
    solution = progress.solution
    progress.stalls += 1
    if progress.stalls > _MOST_STALLS or 2 * steps_in(solution.legs) > progress.max_steps:
        return status
    for leg in solution.legs:
        forget_prices(leg)
    solution.legs, progress.barrier = halved(progress.arena, solution.legs), FIRST_BARRIER
    return Status.RUNNING


@compiled
def _conclude(progress: Progress) -> None:
    solution = progress.solution
    if not solution.has_run:
        _audit(progress, final=True)
    note_what_binds(progress.arena, solution)
    if _only_ranks(progress) or solution.is_beaten:
        return
    if (
        solution.status == Status.CONVERGED
        or solution.status == Status.GRID_LIMIT
        or solution.status == Status.STALLED
    ):
        solution.impulse_leg, solution.impulse_control = find_impulse(solution.work)
        if solution.impulse_leg >= 0:
            solution.status = Status.IMPULSE
