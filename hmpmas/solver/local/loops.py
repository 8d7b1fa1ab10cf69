"""The two loops of the method: forward-backward sweeps at fixed controlled times, inside a loop that moves them."""

from __future__ import annotations

import math

from hmpmas.jit.language import Struct, compiled, struct
from hmpmas.solver.context import Direction, Loop
from hmpmas.solver.linear_algebra import largest
from hmpmas.solver.local.barrier import expand_merit, move_multipliers
from hmpmas.solver.local.constraints import priced_excess, worst_violation
from hmpmas.solver.local.directions.matrix_free import MatrixFree, adjust_radius, matrix_free_step
from hmpmas.solver.local.directions.preconditioner import Preconditioner
from hmpmas.solver.local.directions.quasi_newton import QuasiNewton, learn, quasi_newton_step, take_curvatures
from hmpmas.solver.local.directions.riccati import Riccati, riccati_step
from hmpmas.solver.local.directions.stages import Stage
from hmpmas.solver.local.landmarks import Landmark, landmark_reached
from hmpmas.solver.local.line_search import ROUNDING, line_search
from hmpmas.solver.local.rollout import roll_out
from hmpmas.solver.local.run import follow_nodes
from hmpmas.solver.local.scaling import gross_cost
from hmpmas.solver.local.steep_bounds import hold_on_steep_bounds
from hmpmas.solver.local.stretching import has_outgrown_grid, has_passed_pins
from hmpmas.solver.local.workspace import (
    Role,
    Workspace,
    has_ends,
    has_outgrown_reach,
    remember_constants,
    sweep_back,
)
from hmpmas.solver.status import Status
from hmpmas.solver.trace import History, add_to_history, trace

# The inner loop goes on until it has this share left to gain of what the last outer step promised.
_INNER_SHARE = 0.1
# A step shorter than this has run into something. After so many in a row, that is dealt with.
_SHORT_STEP, _MOST_SHORT_STEPS = 0.1, 3
# First-order steps this short are held up by a phase that has shrunk to nothing, or by a sharp bend.
_CREEPING = 1e-3
# When the cost has fallen by this factor, it is measured anew.
_RESCALING = 100.0
# A cost has no floor if it falls to this many times its first size below zero while a control grows by the second.
_BOTTOMLESS, _RUNAWAY = 1e15, 1e6
# By how much a step may understate the gain, if it is damped or cut short.
_DAMPED, _CUT_SHORT = 3.0, 1000.0
# The share of the tension that is not worth gaining.
_OF_TENSION = 0.05
# A step that gains less than this share of the cost leaves the Hessians much as they were.
_SMALL_GAIN = 1e-2
# The damping that a step gets after one that failed, and the most.
_FIRST_DAMPING, _MOST_DAMPING, _DAMPING_UP, _DAMPING_DOWN = 1e-4, 1e8, 100.0, 10.0


@struct
class Descent(Struct):
    """The state of the loops. Of the three directions, only the one in use is set."""

    direction: int
    quasi_newton: QuasiNewton
    riccati: Riccati
    matrix_free: MatrixFree
    # The matrix-free direction's, or else an empty one.
    corrector: Preconditioner
    history: History
    sweep_limit: int
    # The count of the context's iterations at which first-order steps have proved too slow.
    patience: int
    outer_iterations: int
    # The sizes of the cost and of the decisions before the first step.
    first_scale: float
    first_size: float
    outer_gain: float
    last_length: float
    short_steps: int
    least_damping: float
    # Set where the loops have returned before their end because the cost's scale or a control's reach has changed.
    rescales: bool
    # The loops also return once a constraint is broken by more than this, since its penalty is then too soft.
    most_violation: float
    is_leashed: bool
    # How much firmer than usual the penalty begins.
    first_stiffening: float
    landmarks: list[Landmark]
    # The place of the one that has been reached.
    landmark: int


@compiled
def outer_loop(work: Workspace, descent: Descent, enough: float) -> int:
    """Move the controlled times by the Hamiltonian's discontinuity, until no more than `enough` is to be gained."""
    paid, descent.rescales = gross_cost(work.run), False
    while has_ends(work, Role.CONTROLLED_TIME):
        status = inner_loop(work, descent, max(enough, _INNER_SHARE * descent.outer_gain), paid)
        if status != Status.CONVERGED or _must_return(work, descent, paid):
            return status
        descent.outer_gain = propose(work, descent, outer=True)
        if _is_enough(work, descent, descent.outer_gain, enough):
            return Status.CONVERGED
        if descent.outer_iterations >= work.context.max_iterations:
            return Status.ITERATION_LIMIT
        add_to_history(descent.history, work)
        descent.outer_iterations += 1
        status = take_step(work, descent, outer=True)
        if status != Status.RUNNING:
            return status
        if _must_return(work, descent, paid):
            return Status.CONVERGED
    return inner_loop(work, descent, enough, paid)


@compiled
def inner_loop(work: Workspace, descent: Descent, enough: float, paid: float) -> int:
    """Forward-backward sweeps at fixed controlled times."""
    while not _is_enough(work, descent, propose(work, descent, outer=False), enough):
        status = take_step(work, descent, outer=False)
        if status != Status.RUNNING:
            return status
        if _must_return(work, descent, paid):
            break
    return Status.CONVERGED


@compiled
def _must_return(work: Workspace, descent: Descent, paid: float) -> bool:
    descent.rescales = not paid / _RESCALING <= gross_cost(work.run) <= paid * _RESCALING
    descent.rescales = descent.rescales or has_outgrown_reach(work)
    if descent.rescales or descent.direction == Direction.QUASI_NEWTON:
        return descent.rescales
    violation, _ = worst_violation(work.constraints, work.run)
    return violation > descent.most_violation


@compiled
def _is_enough(work: Workspace, descent: Descent, gain: float, enough: float) -> bool:
    """A damped step promises too little. Under a penalty, moving its anchors may do more than further steps."""
    if descent.direction == Direction.RICCATI and descent.riccati.is_damped:
        gain *= _DAMPED * max(descent.riccati.damping, 1.0)
    if descent.direction == Direction.MATRIX_FREE and descent.matrix_free.is_cut_short:
        gain *= _CUT_SHORT
    return gain <= max(enough, ROUNDING * abs(work.merit), _OF_TENSION * work.tension)


@compiled
def propose(work: Workspace, descent: Descent, outer: bool) -> float:
    """Set the workspace's step, and return the gain that it promises. That is NaN if there is no step."""
    # The barrier's own share keeps a step from wandering where the cost is level.
    found, damping = True, max(descent.least_damping, work.barrier / work.effort_scale)
    if descent.direction == Direction.QUASI_NEWTON:
        quasi_newton_step(work, descent.quasi_newton, outer)
    elif descent.direction == Direction.RICCATI:
        found = riccati_step(work, descent.riccati, outer, damping)
    else:
        found = matrix_free_step(work, descent.matrix_free, outer, damping)
    if not found:
        work.slope = math.nan
    return -work.slope / 2


@compiled
def take_step(work: Workspace, descent: Descent, outer: bool) -> int:
    """A forward pass along the proposed step, and the backward pass after it."""
    context, first_order = work.context, descent.direction == Direction.QUASI_NEWTON
    if context.stop != Status.RUNNING:
        return context.stop
    if context.sweeps >= descent.sweep_limit:
        return Status.SWEEP_LIMIT
    if not work.slope < 0 or (first_order and context.iterations > descent.patience):
        return Status.NEEDS_SECOND_ORDER if first_order else Status.STALLED
    descent.landmark = landmark_reached(work, descent.landmarks)
    if descent.landmark >= 0:
        return Status.AT_A_KNOWN_OPTIMUM
    if _has_no_floor(work, descent):
        return Status.UNBOUNDED
    step = descent.riccati.feedforward if descent.direction == Direction.RICCATI else work.step
    length, obstacle = line_search(work, stages_of(work, descent), step, descent.corrector)
    if descent.direction == Direction.MATRIX_FREE:
        adjust_radius(work, descent.matrix_free, length)
    descent.last_length = length
    promised = -work.slope / (2 * work.scale)
    context.iterations += 1
    if length > 0:
        _accept(work, descent, outer, length)
    if not first_order and hold_on_steep_bounds(work):
        if not run_again(work, descent):
            return Status.NEEDS_FINER_STEPS
        refresh(work, descent)
    if context.tracing:
        context.line.damping = (
            descent.riccati.damping if descent.direction == Direction.RICCATI else descent.least_damping
        )
    trace(work, Loop.OUTER if outer else Loop.INNER, descent.direction, promised, length)
    if has_passed_pins(work):
        return Status.PASSED_PINS
    if length > 0:
        for track in work.run.tracks:
            follow_nodes(track)
    if has_outgrown_grid(work):
        return Status.OUTGROWN
    if first_order and outer and not take_curvatures(work, descent.quasi_newton):
        return Status.NEEDS_SECOND_ORDER
    return _judge(descent, length, obstacle) if context.stop == Status.RUNNING else context.stop


@compiled
def stages_of(work: Workspace, descent: Descent) -> list[Stage]:
    """Those that hold the feedback gains, if there are any."""
    return descent.riccati.stages if descent.direction == Direction.RICCATI else work.no_stages


@compiled
def _has_no_floor(work: Workspace, descent: Descent) -> bool:
    if descent.first_scale == 0:
        descent.first_scale, descent.first_size = (
            work.effort_scale,
            max(largest(work.reach), largest(work.run.decisions)),
        )
    if work.run.cost > -_BOTTOMLESS * descent.first_scale:
        return False
    return largest(work.run.decisions) > _RUNAWAY * descent.first_size


@compiled
def _accept(work: Workspace, descent: Descent, outer: bool, length: float) -> None:
    if descent.direction == Direction.QUASI_NEWTON:
        work.run, work.trial = work.trial, work.run
        sweep_back(work, work.run)
        work.merit = work.run.cost + priced_excess(work.constraints, work.run)
        learn(work, descent.quasi_newton, outer)
        return
    if descent.direction == Direction.RICCATI:
        small = -length * work.slope < _SMALL_GAIN * work.scale
        descent.riccati.may_reuse = small and not descent.riccati.is_damped
    move_multipliers(work, length)
    work.run, work.trial = work.trial, work.run
    remember_constants(work)
    refresh(work, descent)


@compiled
def run_again(work: Workspace, descent: Descent) -> bool:
    """The same policy, with feedback where there is any, after its bounds or constants have changed."""
    if not roll_out(work, stages_of(work, descent), work.step, 0.0):
        return False
    work.run, work.trial = work.trial, work.run
    return True


@compiled
def refresh(work: Workspace, descent: Descent) -> None:
    """Bring the interior point method up to date with a new forward pass."""
    expand_merit(work)
    sweep_back(work, work.run)
    if descent.direction == Direction.RICCATI:
        descent.riccati.is_current = False
    else:
        descent.matrix_free.is_current = False


@compiled
def _judge(descent: Descent, length: float, obstacle: int) -> int:
    if descent.direction == Direction.QUASI_NEWTON and obstacle == Status.RUNNING and length < _CREEPING:
        obstacle = Status.NEEDS_SECOND_ORDER
    blocked = length < _SHORT_STEP and obstacle != Status.RUNNING
    descent.short_steps = descent.short_steps + 1 if blocked else 0
    if descent.short_steps >= _MOST_SHORT_STEPS or (blocked and length == 0):
        return obstacle
    if length > 0:
        descent.least_damping /= _DAMPING_DOWN
        return Status.RUNNING
    descent.least_damping = max(_DAMPING_UP * descent.least_damping, _FIRST_DAMPING)
    return Status.RUNNING if descent.least_damping < _MOST_DAMPING else Status.STALLED
