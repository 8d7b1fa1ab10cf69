"""A solve on one grid by the interior point method: both loops, again and again under a falling barrier."""

from __future__ import annotations

import math

from hmpmas.jit.language import Struct, Vector, compiled, copy, duplicate, new, struct, vector
from hmpmas.solver.context import Direction
from hmpmas.solver.integration.stepper import prepare_derivatives
from hmpmas.solver.local.backward import slopes_in_constants
from hmpmas.solver.local.barrier import centre_prices, expand_merit, move_multipliers, sum_bound_forces
from hmpmas.solver.local.constraints import Kind, is_imposed, measure_constraints, new_constraints, priced_excess, worst_violation
from hmpmas.solver.local.schedule import Rule
from hmpmas.solver.local.directions.matrix_free import new_matrix_free
from hmpmas.solver.local.directions.riccati import new_riccati, riccati_step
from hmpmas.solver.local.directions.stages import stage_width
from hmpmas.solver.local.first_order import FIRST_OUTER_GAIN
from hmpmas.solver.local.interior_start import allocate_multipliers, first_pass, inherit_prices, push_inside
from hmpmas.solver.local.loops import Descent, outer_loop, polish, refresh
from hmpmas.solver.local.margins import waive_margins
from hmpmas.solver.local.rollout import roll_out
from hmpmas.solver.local.scaling import corner_sizes, cost_scales, extent
from hmpmas.solver.linear_algebra import largest
from hmpmas.solver.local.workspace import Role, Workspace, has_controlled_times, measure_decisions, remember_constants, sweep_back
from hmpmas.solver.status import Status

# The barrier is relative to the cost: at first, and at last as a share of the error allowed.
FIRST_BARRIER, _LAST_BARRIER = 1e-2, 1e-3
_BARRIER_FALL = 0.15
# Under each barrier, the loops leave this share of it ungained.
_CENTRED = 0.3
# The penalty's give and the corners' rounding, as multiples of the barrier. Too little give would drown the Hessian.
_SOFTNESS, _LEAST_SOFTNESS = 0.1, 1e-10
_ROUNDING, _MOST_ROUNDING = 30.0, 0.1
# What the rounding may add to the cost, as a share of the error allowed.
_SHARP = 0.1
# The violation that is left, as a share of the error allowed.
_FEASIBLE = 0.1
# A violation is stuck if it falls by less than this. The penalty is then stiffened, and the barrier stays.
_STUCK, _STIFFENING = 0.7, 30.0
# A violation that stays so for three rounds at this price, both on their own scales, cannot be removed from here.
_ABSURD_PRICE, _MOST_STUCK_ROUNDS = 1e6, 3
_MOST_ROUNDS = 200
_LEAST_STATE = 0.1
# The farthest that a decision is moved onto its bound, as a share of the square root of the error allowed.
_FARTHEST_SNAP = 0.1
# A Riccati pass is cubic in this, which is the states plus twice the controls plus two.
WIDEST_RICCATI = 100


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
def suits_riccati(work: Workspace) -> bool:
    widest = 0
    for track in work.run.tracks:
        widest = max(widest, stage_width(track))
    return widest <= WIDEST_RICCATI and not work.context.matrix_free


@compiled
def solve_interior(work: Workspace, descent: Descent, share: float, aim: float, last: bool) -> int:
    """From a barrier of `share` of the cost. On the `last` grid, what is near its bound is put there."""
    status = _begin(work, descent, share)
    rounds = new(work.arena, Rounds)
    rounds.aim, rounds.violation, rounds.stiffening = aim, math.inf, 1.0
    rounds.share, rounds.sharpening = share, 1.0
    rounds.earlier = vector(work.arena, len(work.run.values))
    for _ in range(_MOST_ROUNDS):
        if status != Status.RUNNING:
            return status
        status = outer_loop(work, descent, work.context.tune[7 if last and work.barrier <= 2 * work.context.tune[6] * aim * work.scale else 0] * work.barrier)
        if status == Status.CONVERGED:
            work.scale, work.effort_scale = cost_scales(work.arena, work.run)
            status = _next_round(work, descent, rounds, last)
    return Status.STALLED


@compiled
def _begin(work: Workspace, descent: Descent, share: float) -> int:
    descent.direction = Direction.RICCATI if suits_riccati(work) else Direction.MATRIX_FREE
    allocate_multipliers(work)
    push_inside(work, share)
    open_loop = first_pass(work, guided=False)
    guided = not open_loop and descent.direction == Direction.RICCATI and len(work.run.tracks[0].leg.states) > 0
    if not open_loop and not (guided and first_pass(work, guided=True)):
        return Status.NEEDS_FINER_STEPS
    if _round_corners(work, share) and not first_pass(work, guided):
        return Status.NEEDS_FINER_STEPS
    remember_constants(work)
    work.constraints = new_constraints(work.arena, work.run)
    measure_decisions(work)
    inherit_prices(work)
    if not guided:
        sweep_back(work, work.run)
    work.scale, work.effort_scale = cost_scales(work.arena, work.run)
    work.has_run = not guided
    violation, _ = worst_violation(work.constraints, work.run)
    cold = len(work.run.tracks[0].leg.exit_prices) == 0
    _set_barrier(work, share * (work.effort_scale if cold and violation > share else work.scale), 1.0)
    centre_prices(work)
    descent.outer_gain = FIRST_OUTER_GAIN * work.scale * share / FIRST_BARRIER
    if descent.direction == Direction.MATRIX_FREE:
        descent.matrix_free = new_matrix_free(work.arena, work)
    elif prepare_derivatives(work.stepper):
        descent.riccati = new_riccati(work.arena, work)
    else:
        return Status.INTERRUPTED
    if guided:
        # Close the gaps at the knots by feedback. Without it the costates are worthless, so they stay 0.
        expand_merit(work)
        if not (riccati_step(work, descent.riccati, False, 0.0) and _run_again(work, descent)):
            return Status.NEEDS_FINER_STEPS
    refresh(work, descent)
    work.has_run = True
    return Status.RUNNING


@compiled
def _run_again(work: Workspace, descent: Descent) -> bool:
    """The same policy, with feedback where there is any, after its bounds or constants have changed."""
    stages = descent.riccati.stages if descent.direction == Direction.RICCATI else work.no_stages
    if not roll_out(work, stages, work.step, 0.0):
        return False
    work.run, work.trial = work.trial, work.run
    return True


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
    work.softness = max(work.context.tune[2] * (barrier / work.effort_scale) ** work.context.tune[3], _LEAST_SOFTNESS) / (work.effort_scale * stiffening)


@compiled
def _round_corners(work: Workspace, share: float) -> bool:
    """True if there are any."""
    found = False
    for track in work.run.tracks:
        for j, size in enumerate(corner_sizes(work.arena, work.run, track)):
            width = min(work.context.tune[13] * share, _MOST_ROUNDING) * (size if size > 0 else 1.0)
            work.stepper.constants[track.model.first_rounding + j], found = width, True
    return found


@compiled
def _cost_of_rounding(work: Workspace) -> float:
    """To first order."""
    corners, cost = 0, 0.0
    for track in work.run.tracks:
        corners += track.model.corner_count
    if corners > 0:
        slopes, constants = slopes_in_constants(work.arena, work.run), work.stepper.constants
        for place in range(work.run.tracks[0].model.first_rounding, len(constants)):
            cost += abs(slopes[place] * constants[place])
    return cost


@compiled
def _next_round(work: Workspace, descent: Descent, rounds: Rounds, last: bool) -> int:
    constraints, run = work.constraints, work.run
    violation, culprit = worst_violation(constraints, run)
    owed = 0.0
    for row, price in enumerate(run.prices):
        if is_imposed(constraints, row):
            owed += abs(price * (run.values[row] + constraints.offsets[row] + work.slacks[row]))
    lowest = work.context.tune[6] * rounds.aim * work.scale
    feasible = violation <= _FEASIBLE * rounds.aim and owed <= _FEASIBLE * rounds.aim * work.scale
    sharp = _cost_of_rounding(work) <= _SHARP * rounds.aim * work.scale
    barrier = min(work.barrier, FIRST_BARRIER * (work.scale + owed))
    if descent.rescales:
        barrier = max(barrier, lowest, min(rounds.share, FIRST_BARRIER) * work.scale)
    elif feasible and sharp and work.barrier <= 2 * lowest:
        return _finish(work, descent, rounds.aim, last)
    else:
        if waive_margins(work, rounds.earlier):
            return Status.NEEDS_NEW_MARGINS
        stuck = violation > max(_FEASIBLE * rounds.aim, _STUCK * rounds.violation)
        rounds.stuck = rounds.stuck + 1 if stuck else 0
        price = abs(run.prices[culprit]) * constraints.scales[culprit] / work.effort_scale if stuck else 0.0
        if rounds.stuck >= _MOST_STUCK_ROUNDS and price > _ABSURD_PRICE:
            return Status.INFEASIBLE
        if stuck:
            rounds.stiffening *= _STIFFENING
            barrier = max(barrier, _LAST_BARRIER * owed)
        elif barrier <= 2 * lowest:
            rounds.stiffening /= 1.0 if feasible else _BARRIER_FALL
            rounds.sharpening /= 1.0 if sharp else _BARRIER_FALL
        else:
            barrier = work.context.tune[1] * barrier
            if violation > max(_FEASIBLE * rounds.aim, work.context.tune[18] * rounds.violation):
                rounds.stiffening *= work.context.tune[19]
        barrier, rounds.violation = max(barrier, lowest), violation
        copy(rounds.earlier, run.values)
        copy(work.anchors, run.prices)
    rounds.share = barrier / work.scale
    changed = _round_corners(work, barrier / (work.scale * rounds.sharpening))
    if changed and not _run_again(work, descent):
        return Status.NEEDS_FINER_STEPS
    measure_decisions(work)
    measure_constraints(work.arena, work.run, constraints)
    _set_barrier(work, barrier, rounds.stiffening)
    if changed:
        refresh(work, descent)
    else:
        expand_merit(work)
    return Status.RUNNING


@compiled
def _finish(work: Workspace, descent: Descent, aim: float, last: bool) -> int:
    """The step that was too small to matter to the cost still sharpens the multipliers."""
    if last:
        polish(work, descent)
    if work.slope < 0:
        move_multipliers(work, 1.0)
        sum_bound_forces(work)
    sweep_back(work, work.run)
    if last:
        _put_on_bounds(work, descent, aim)
    return Status.CONVERGED


@compiled
def _put_on_bounds(work: Workspace, descent: Descent, aim: float) -> None:
    """As many decisions as can go there without harm."""
    before, _ = worst_violation(work.constraints, work.run)
    cost = work.run.cost + priced_excess(work.constraints, work.run)
    stages = descent.riccati.stages if descent.direction == Direction.RICCATI else work.no_stages
    work.snap = _FARTHEST_SNAP * math.sqrt(aim)
    while work.snap > _LAST_BARRIER * _LAST_BARRIER * aim:
        if roll_out(work, stages, work.step, 0.0):
            after, _ = worst_violation(work.constraints, work.trial)
            rise = work.trial.cost + priced_excess(work.constraints, work.trial) - cost
            if _stays_near(work, aim) and after <= before + _FEASIBLE * aim and rise <= _FEASIBLE * _FEASIBLE * aim * work.scale:
                _keep_snapped(work)
                return
        work.snap /= 10


@compiled
def _stays_near(work: Workspace, aim: float) -> bool:
    for index, track in enumerate(work.run.tracks):
        sizes, rows = extent(work.arena, track)[0], work.trial.tracks[index].rows
        floor = _LEAST_STATE * largest(sizes[: track.model.states])
        for node, row in enumerate(track.rows):
            for j in range(track.model.states):
                if abs(rows[node, j] - row[j]) > aim * max(sizes[j], floor):
                    return False
    return True


@compiled
def _keep_snapped(work: Workspace) -> None:
    """The run itself stays, since its costates are exact."""
    work.snapped = duplicate(work.arena, work.trial.decisions)
    for track in work.trial.tracks:
        window, end = track.window, track.first_decision
        if track.end == track.start + window.shortest or track.end == track.start + window.longest:
            window.shortest = window.shortest if track.end == track.start + window.shortest else window.longest
            window.rule, work.roles[end] = Rule.FOLLOWS, Role.HELD
        elif track.end == window.earliest or track.end == window.latest:
            window.rule, window.latest, work.roles[end] = Rule.PINNED, track.end, Role.HELD
