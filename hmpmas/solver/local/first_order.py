"""A solve on one grid by quasi-Newton steps. It gives up as soon as anything but a simple bound binds."""

from __future__ import annotations

from hmpmas.jit.language import compiled
from hmpmas.solver.context import Direction
from hmpmas.solver.local.constraints import new_constraints, priced_excess, worst_violation
from hmpmas.solver.local.directions.quasi_newton import new_quasi_newton, take_curvatures
from hmpmas.solver.local.forward import forward_pass, is_located
from hmpmas.solver.local.loops import Descent, outer_loop
from hmpmas.solver.local.scaling import cost_scales
from hmpmas.solver.local.workspace import Workspace, measure_decisions, sweep_back
from hmpmas.solver.plan import End
from hmpmas.solver.status import Status

# What may be left to gain, as a share of the error allowed. The cost is flat at its minimum, so times and
# multipliers are only as good as the square root of this.
_PRECISION = 1e-4
# Before the first outer step, the inner loop leaves this share of the cost ungained.
FIRST_OUTER_GAIN = 1e-2


@compiled
def solve_first_order(work: Workspace, descent: Descent, aim: float, time_curvature: float) -> int:
    run, descent.direction = work.run, Direction.QUASI_NEWTON
    descent.quasi_newton = new_quasi_newton(work.arena, work)
    descent.quasi_newton.time_curvature = time_curvature
    if not _suits(work):
        return Status.NEEDS_SECOND_ORDER
    status = forward_pass(run, run)
    if status != Status.RUNNING:
        return status if len(run.tracks[0].leg.states) == 0 else Status.NEEDS_SECOND_ORDER
    work.constraints = new_constraints(work.arena, run)
    worst, _ = worst_violation(work.constraints, run)
    if worst > 0:
        return Status.NEEDS_SECOND_ORDER
    sweep_back(work, run)
    work.merit, work.has_run = run.cost + priced_excess(work.constraints, run), True
    work.scale, work.effort_scale = cost_scales(work.arena, run, aim)
    descent.outer_gain = 0.0 if time_curvature > 0 else FIRST_OUTER_GAIN * work.scale
    while True:
        measure_decisions(work)
        if not take_curvatures(work, descent.quasi_newton):
            return Status.NEEDS_SECOND_ORDER
        before = work.scale
        status = outer_loop(work, descent, _PRECISION * aim * work.scale)
        work.scale, work.effort_scale = cost_scales(work.arena, work.run, aim)
        if status != Status.CONVERGED or not (descent.rescales or work.scale < before / 10):
            return status


@compiled
def _suits(work: Workspace) -> bool:
    suits = True
    for equality in work.context.system.final_equalities:
        suits = suits and equality == 0
    for track in work.run.tracks:
        suits = suits and track.model.corner_count == 0 and not track.leg.phase.decides
        suits = suits and (track.leg.ending != End.GUARD or is_located(work.run, track))
    return suits
