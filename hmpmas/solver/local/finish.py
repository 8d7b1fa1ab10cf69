"""The end of an interior point solve: exact multipliers, and decisions on their bounds."""

from __future__ import annotations

import math

from hmpmas.jit.language import compiled, copy, duplicate, flat, new, shaped, vector
from hmpmas.solver.linear_algebra import total
from hmpmas.solver.local.barrier import move_multipliers, sum_bound_forces
from hmpmas.solver.local.constraints import priced_excess, worst_violation
from hmpmas.solver.local.loops import Descent, propose, stages_of, take_step
from hmpmas.solver.local.rollout import roll_out
from hmpmas.solver.local.run import run_length
from hmpmas.solver.local.schedule import Rule, Window
from hmpmas.solver.local.stability import is_unstable
from hmpmas.solver.local.viscosity import add_viscous_forces
from hmpmas.solver.local.workspace import (
    Role,
    Workspace,
    hamiltonian_curvatures,
    has_corners,
    has_ends,
    sweep_back,
)
from hmpmas.solver.status import Status

# The first-order gain left in the decisions, in errors allowed. It far overstates the true gain where H is level.
_STATIONARY = 10.0
_MOST_FURTHER_STEPS, _MOST_ON_THE_LAST_GRID = 20, 100
# Where the costates rest on feedback, steps go on until they promise this share of the barrier, or the second
# share once they no longer fall by the third factor.
_POLISHED, _NEARLY_POLISHED, _FAST = 1e-9, 1e-5, 0.5
# How far a decision is moved onto its bound: at first as a share of the square root of the error allowed, and at
# least as a share of that error.
_FARTHEST_SNAP, _NEAREST_SNAP = 0.1, 1e-6
# What that may add to the violation and to the cost, as shares of the error allowed.
_SNAP_VIOLATION, _SNAP_COST = 0.1, 0.01
# What a wary move may change a state by, at the price of its costate, as a share of the error allowed.
_SNAP_STATE = 0.01


@compiled
def finish(work: Workspace, descent: Descent, aim: float, last: bool) -> int:
    """Further steps gain no cost, but sharpen the multipliers. Feedback stays in the costates only if they need it."""
    outer, gain = has_ends(work, Role.CONTROLLED_TIME), math.inf
    needs_feedback = has_corners(work) or is_unstable(work)
    work.first_order_gains, prices = vector(work.arena, len(work.step)), vector(work.arena, len(work.changes))
    most = _MOST_ON_THE_LAST_GRID if last else _MOST_FURTHER_STEPS
    for attempt in range(most + 1):
        earlier, gain = gain, -work.slope / 2
        copy(prices, work.run.prices)
        closed_loop, work.run.closed_loop = work.run.closed_loop, work.run.closed_loop and needs_feedback
        stationary = _best_multipliers(work) <= _STATIONARY * aim * work.scale
        settled = gain <= (_POLISHED if gain < _FAST * earlier else _NEARLY_POLISHED) * work.barrier
        polished = settled or not (last and needs_feedback)
        if (stationary and polished) or attempt == most or not gain > 0:
            break
        copy(work.run.prices, prices)
        work.run.closed_loop = closed_loop
        status = take_step(work, descent, outer)
        if status != Status.RUNNING:
            sweep_back(work, work.run)
            return Status.CONVERGED if status == Status.STALLED else status
        propose(work, descent, outer)
    if last:
        _put_on_bounds(work, descent, aim)
    return Status.CONVERGED


@compiled
def _best_multipliers(work: Workspace) -> float:
    """Those of the next Newton step, or those of the merit if that step is no guide. Returns the gain left."""
    lower, upper = duplicate(work.arena, work.lower_prices), duplicate(work.arena, work.upper_prices)
    # Where nothing can move the slope is 0, and no step has ever updated them.
    if work.slope <= 0:
        move_multipliers(work, 1.0)
    sum_bound_forces(work)
    copy(work.lower_prices, lower)
    copy(work.upper_prices, upper)
    stepped, by_step = _first_order_gain(work), duplicate(work.arena, work.run.prices)
    if stepped <= work.barrier * _STATIONARY or len(work.run.prices) == 0:
        return stepped
    copy(work.run.prices, work.pulls)
    of_merit = _first_order_gain(work)
    if of_merit < stepped:
        return of_merit
    copy(work.run.prices, by_step)
    return _first_order_gain(work)


@compiled
def _first_order_gain(work: Workspace) -> float:
    """What moving each control alone would gain, as far as its bound or the minimum of H."""
    run, gains, whole = work.run, work.first_order_gains, 0.0
    sweep_back(work, run)
    hamiltonian_curvatures(work, gains)
    slopes = duplicate(work.arena, run.gradient)
    add_viscous_forces(work, run.decisions, slopes)
    for i, slope in enumerate(slopes):
        room = run.decisions[i] - work.lower[i] if slope > 0 else work.upper[i] - run.decisions[i]
        room = min(room, work.reach[i], abs(slope) / (2 * gains[i]) if gains[i] > 0 else math.inf)
        gains[i] = abs(slope) * room if work.roles[i] == Role.CONTROL else 0.0
        whole += gains[i]
    for track in run.tracks:
        if work.roles[track.first_decision] != Role.HELD:
            jump = (run.gradient[track.first_decision] + run.bound_forces[track.first_decision]) * run_length(
                run
            )
            whole += _STATIONARY * _STATIONARY * jump * jump / work.scale
    return whole


@compiled
def _put_on_bounds(work: Workspace, descent: Descent, aim: float) -> None:
    """As many decisions as can go there without harm."""
    before, _ = worst_violation(work.constraints, work.run)
    cost = work.run.cost + priced_excess(work.constraints, work.run)
    gain = total(work.first_order_gains) + aim * work.scale
    work.snap = _FARTHEST_SNAP * math.sqrt(aim)
    while work.snap > _NEAREST_SNAP * aim:
        if roll_out(work, stages_of(work, descent), work.step, 0.0):
            after, _ = worst_violation(work.constraints, work.trial)
            rise = work.trial.cost + priced_excess(work.constraints, work.trial) - cost
            harmless = after <= before + _SNAP_VIOLATION * aim and rise <= _SNAP_COST * aim * work.scale
            harmless = harmless and not (work.snaps_warily and _outruns_costates(work, aim))
            if harmless and (work.run.closed_loop or _stays_stationary(work, gain)):
                _keep_snapped(work)
                return
        work.snap /= 10


@compiled
def _outruns_costates(work: Workspace, aim: float) -> bool:
    """They stay those of the run before the move. If H is level, a tiny state with a huge costate then tilts it."""
    worst = 0.0
    for index, track in enumerate(work.run.tracks):
        for node, moved in enumerate(work.trial.tracks[index].rows):
            for j in range(track.model.states):
                worst = max(worst, abs(track.adjoint.costates[node, j] * (moved[j] - track.rows[node, j])))
    return worst > _SNAP_STATE * aim * work.scale


@compiled
def _stays_stationary(work: Workspace, allowed: float) -> bool:
    """Where a state grows for long, a move that the cost hardly feels can tilt H over the whole run."""
    gains, work.first_order_gains = work.first_order_gains, vector(work.arena, len(work.step))
    closed_loop, work.trial.closed_loop = work.trial.closed_loop, False
    work.run, work.trial = work.trial, work.run
    _first_order_gain(work)
    work.run, work.trial = work.trial, work.run
    work.trial.closed_loop, stays = closed_loop, total(work.first_order_gains) <= allowed
    if not stays:
        work.first_order_gains = gains
    return stays


@compiled
def _keep_snapped(work: Workspace) -> None:
    """The run itself stays, since its costates are exact."""
    work.snapped = duplicate(work.arena, work.trial.decisions)
    for index, track in enumerate(work.trial.tracks):
        window, end, rows = new(work.arena, Window), track.first_decision, track.rows
        window.rule, window.earliest, window.latest = (
            track.window.rule,
            track.window.earliest,
            track.window.latest,
        )
        window.shortest, window.longest = track.window.shortest, track.window.longest
        work.run.tracks[index].window = track.window = window
        work.run.tracks[index].snapped_rows = shaped(
            duplicate(work.arena, flat(rows)), len(rows), rows.shape[1]
        )
        if track.end == track.start + window.shortest or track.end == track.start + window.longest:
            window.shortest = (
                window.shortest if track.end == track.start + window.shortest else window.longest
            )
            window.rule, work.roles[end] = Rule.FOLLOWS, Role.HELD
        elif track.end == window.earliest or track.end == window.latest:
            window.rule, window.latest, work.roles[end] = Rule.PINNED, track.end, Role.HELD
