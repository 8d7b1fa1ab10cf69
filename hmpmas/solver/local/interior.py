"""A solve on one grid by the interior point method: both loops, again and again under a falling barrier."""

from __future__ import annotations

import math

from hmpmas.jit.language import Struct, Vector, compiled, copy, new, struct, vector
from hmpmas.solver.context import Direction
from hmpmas.solver.integration.stepper import prepare_derivatives
from hmpmas.solver.local.backward import slopes_in_constants
from hmpmas.solver.local.barrier import centre_prices, expand_merit
from hmpmas.solver.local.constraints import (
    Kind,
    is_imposed,
    measure_constraints,
    new_constraints,
    worst_violation,
)
from hmpmas.solver.local.directions.matrix_free import new_matrix_free
from hmpmas.solver.local.directions.riccati import new_riccati, riccati_step
from hmpmas.solver.local.directions.stages import widest_stage
from hmpmas.solver.local.finish import finish
from hmpmas.solver.local.first_order import FIRST_OUTER_GAIN
from hmpmas.solver.local.interior_start import allocate_multipliers, first_pass, inherit_prices, push_inside
from hmpmas.solver.local.loops import Descent, outer_loop, refresh, run_again
from hmpmas.solver.local.margins import waive_margins
from hmpmas.solver.local.means import hold_in_the_mean
from hmpmas.solver.local.scaling import corner_reaches, cost_scales
from hmpmas.solver.local.viscosity import set_viscosities
from hmpmas.solver.local.workspace import (
    Role,
    Workspace,
    has_corners,
    measure_decisions,
    remember_constants,
    sweep_back,
)
from hmpmas.solver.plan import has_prices
from hmpmas.solver.status import Status

# The barrier is relative to the cost: at first, and at last as a share of the error allowed.
FIRST_BARRIER, _LAST_BARRIER = 1e-2, 3e-2
_BARRIER_FALL = 0.15
# Under each barrier, the loops leave this share of it ungained.
_CENTRED = 0.3
# A corner's rounding, as a multiple of the barrier and at most, both relative.
_ROUNDING, _MOST_ROUNDING = 10.0, 0.1
# What the rounding may add to the cost, as a share of the error allowed.
_SHARP = 0.1
# The violation that is left on the last grid, as a share of the error allowed.
_FEASIBLE = 0.3
# If a violation falls to no less than this share in a round, the penalty is made this much firmer.
_SLOW, _FIRMING = 0.3, 3.0
# While a violation is stuck, the barrier is at least this share of its price, or it would be lost beside the penalty.
_OF_OWED = 1e-3
# A violation is stuck if it falls by less than this. The penalty is then stiffened, and the barrier stays.
_STUCK, _STIFFENING = 0.7, 30.0
# A violation that stays so for three rounds at this price, both on their own scales, cannot be removed from here.
_ABSURD_PRICE, _MOST_STUCK_ROUNDS = 1e6, 3
_MOST_ROUNDS = 200
# A warm start is escaping from too soft a penalty if a round multiplies its violation by this, to beyond the second.
_ESCAPE, _LEASH = 3.0, 0.02
# A Riccati pass is cubic in its variables, which are the states and twice the controls. Its matrices may take 1 GB.
_WIDEST_RICCATI, _MOST_RICCATI_ENTRIES = 256, 125_000_000


@struct
class Rounds(Struct):
    aim: float
    share: float
    violation: float
    stuck: int
    stiffening: float
    sharpening: float
    # Each value after the round before.
    earlier: Vector


@compiled
def _suits_riccati(work: Workspace) -> bool:
    width, knots = widest_stage(work.run), 0
    for track in work.run.tracks:
        knots += len(track.controls)
    fits = width <= _WIDEST_RICCATI and 2 * knots * width * width <= _MOST_RICCATI_ENTRIES
    return fits and not work.context.matrix_free


@compiled
def solve_interior(work: Workspace, descent: Descent, share: float, aim: float, last: bool) -> int:
    """From a barrier of `share` of the cost. On the `last` grid, what is near its bound is put there."""
    status, warm = _begin(work, descent, share, aim), has_prices(work.run.tracks[0].leg)
    rounds = new(work.arena, Rounds)
    rounds.aim, rounds.violation, rounds.stiffening = aim, math.inf, descent.first_stiffening
    rounds.share, rounds.sharpening = share, 1.0
    rounds.earlier = vector(work.arena, len(work.run.values))
    for _ in range(_MOST_ROUNDS):
        if status != Status.RUNNING:
            return status
        # Each round takes at least one step if there is anything to gain, so that the multipliers follow.
        work.tension = 0.0
        violation, _ = worst_violation(work.constraints, work.run)
        leashed = (warm or descent.is_leashed) and rounds.stiffening < _STIFFENING * _STIFFENING
        descent.most_violation = max(_ESCAPE * violation, _LEASH) if leashed else math.inf
        status = outer_loop(work, descent, _CENTRED * work.barrier)
        if status == Status.CONVERGED:
            work.scale, work.effort_scale = cost_scales(work.arena, work.run, aim)
            status = _next_round(work, descent, rounds, last)
    return Status.STALLED


@compiled
def _begin(work: Workspace, descent: Descent, share: float, aim: float) -> int:
    descent.direction = Direction.RICCATI if _suits_riccati(work) else Direction.MATRIX_FREE
    allocate_multipliers(work)
    if descent.direction == Direction.RICCATI:
        hold_in_the_mean(work.arena, work.run)
        hold_in_the_mean(work.arena, work.trial)
    push_inside(work, share)
    open_loop = first_pass(work, guided=False)
    guided = (
        not open_loop and descent.direction == Direction.RICCATI and len(work.run.tracks[0].leg.states) > 0
    )
    if not open_loop and not (guided and first_pass(work, guided=True)):
        return Status.NEEDS_FINER_STEPS
    if _round_corners(work, share) and not first_pass(work, guided):
        return Status.NEEDS_FINER_STEPS
    remember_constants(work)
    work.constraints = new_constraints(work.arena, work.run)
    inherit_prices(work)
    if not guided:
        sweep_back(work, work.run)
    work.scale, work.effort_scale = cost_scales(work.arena, work.run, aim)
    measure_decisions(work)
    work.has_run = not guided
    violation, _ = worst_violation(work.constraints, work.run)
    cold = not has_prices(work.run.tracks[0].leg)
    scale = work.effort_scale if cold and violation > share else work.scale
    _set_barrier(work, share * scale, descent.first_stiffening)
    centre_prices(work)
    descent.outer_gain = FIRST_OUTER_GAIN * work.scale * share / FIRST_BARRIER
    if descent.direction == Direction.MATRIX_FREE:
        descent.matrix_free = new_matrix_free(work.arena, work)
        descent.corrector = descent.matrix_free.preconditioner
    elif prepare_derivatives(work.stepper):
        descent.riccati = new_riccati(work.arena, work)
    else:
        return Status.INTERRUPTED
    if guided:
        # Close the gaps at the knots by feedback. Without it the costates are worthless, so they stay 0.
        expand_merit(work)
        if not (riccati_step(work, descent.riccati, False, 0.0) and run_again(work, descent)):
            return Status.NEEDS_FINER_STEPS
    refresh(work, descent)
    work.has_run = True
    return Status.RUNNING


@compiled
def _set_barrier(work: Workspace, barrier: float, stiffening: float) -> None:
    weight = 0.0
    for row, share in enumerate(work.constraints.weights):
        if is_imposed(work.constraints, row) and work.constraints.kinds[row] != Kind.EQUALITY:
            weight += share
    for i, share in enumerate(work.weights):
        if work.roles[i] != Role.HELD:
            weight += share
    work.barrier, work.barrier_density = barrier, barrier / max(weight, 1.0)
    # A penalty as stiff as the barrier would make each step creep along a curved constraint.
    work.softness = math.sqrt(barrier / work.effort_scale) / (work.effort_scale * stiffening)
    set_viscosities(work)


@compiled
def _round_corners(work: Workspace, share: float) -> bool:
    """True if there are any."""
    found = False
    for track in work.run.tracks:
        for j, size in enumerate(corner_reaches(work.arena, work.run, track)):
            width = min(_ROUNDING * share, _MOST_ROUNDING) * (size if size > 0 else 1.0)
            work.stepper.constants[track.model.first_rounding + j], found = width, True
    return found


@compiled
def _cost_of_rounding(work: Workspace) -> float:
    """To first order."""
    cost = 0.0
    if has_corners(work):
        slopes, constants = slopes_in_constants(work.arena, work.run), work.stepper.constants
        first = len(constants)
        for track in work.run.tracks:
            first = min(first, track.model.first_rounding)
        for place in range(first, len(constants)):
            cost += abs(slopes[place] * constants[place])
    return cost


@compiled
def _next_round(work: Workspace, descent: Descent, rounds: Rounds, last: bool) -> int:
    constraints, run = work.constraints, work.run
    violation, culprit = worst_violation(constraints, run)
    owed, softness = 0.0, work.softness * rounds.stiffening
    for row, price in enumerate(run.prices):
        if is_imposed(constraints, row):
            owed += abs(price * (run.values[row] + constraints.offsets[row] + work.slacks[row]))
    allowed = rounds.aim * (_FEASIBLE if last else 1.0)
    lowest = _LAST_BARRIER * rounds.aim * work.scale
    feasible = violation <= allowed and owed <= allowed * work.scale
    sharp = _cost_of_rounding(work) <= _SHARP * rounds.aim * work.scale
    barrier = min(work.barrier, FIRST_BARRIER * (work.scale + owed))
    if violation > descent.most_violation:
        rounds.stiffening *= _STIFFENING
    elif descent.rescales:
        barrier = max(barrier, lowest, min(rounds.share, FIRST_BARRIER) * work.scale)
    elif feasible and sharp and work.barrier <= 2 * lowest:
        return finish(work, descent, rounds.aim, last)
    else:
        if waive_margins(work, rounds.earlier):
            return Status.NEEDS_NEW_MARGINS
        stuck = violation > max(allowed, _STUCK * rounds.violation)
        rounds.stuck = rounds.stuck + 1 if stuck else 0
        price = abs(work.pulls[culprit]) * constraints.scales[culprit] / work.effort_scale if stuck else 0.0
        if rounds.stuck >= _MOST_STUCK_ROUNDS and price > _ABSURD_PRICE:
            return Status.INFEASIBLE
        if stuck:
            rounds.stiffening *= _STIFFENING
            barrier = max(barrier, _OF_OWED * owed)
        elif barrier <= 2 * lowest:
            rounds.stiffening /= 1.0 if feasible else _BARRIER_FALL
            rounds.sharpening /= 1.0 if sharp else _BARRIER_FALL
        else:
            barrier = _BARRIER_FALL * barrier
            if violation > max(allowed, _SLOW * rounds.violation):
                rounds.stiffening *= _FIRMING
        barrier, rounds.violation = max(barrier, lowest), violation
        copy(rounds.earlier, run.values)
        copy(work.anchors, run.prices)
    rounds.share = barrier / work.scale
    changed = _round_corners(work, barrier / (work.scale * rounds.sharpening))
    if changed and not run_again(work, descent):
        return Status.NEEDS_FINER_STEPS
    measure_decisions(work)
    measure_constraints(work.arena, work.run, constraints)
    _set_barrier(work, barrier, rounds.stiffening)
    if violation > work.context.tolerance:
        # Or else a cost that falls to 0 by breaking a constraint would take the penalty down with it.
        work.softness = min(work.softness, softness / rounds.stiffening)
    if changed:
        refresh(work, descent)
    else:
        expand_merit(work)
    return Status.RUNNING
