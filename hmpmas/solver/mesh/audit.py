"""The check behind `converged`: each residual of the fine run, and the intervals that are at fault."""

from __future__ import annotations

import math
from enum import IntEnum

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    compiled,
    duplicate,
    matrix,
    new,
    struct,
    vector,
)
from hmpmas.model.system import Until
from hmpmas.solver.linear_algebra import clipped, largest, total
from hmpmas.solver.local.constraints import Constraints, Kind, new_constraints, priced_excess, violation
from hmpmas.solver.local.run import Row, Track, run_length
from hmpmas.solver.local.schedule import Rule
from hmpmas.solver.local.stability import is_unstable
from hmpmas.solver.local.workspace import Role, Workspace, has_corners
from hmpmas.solver.mesh.control_error import LEVEL, control_errors
from hmpmas.solver.mesh.fine_run import SPLIT, Comparison, FineRun, fine_costates, new_fine_run, run_finer
from hmpmas.solver.mesh.hamiltonian import hamiltonian
from hmpmas.solver.mesh.integration_error import (
    costate_errors,
    deviation,
    local_cost_errors,
    local_state_errors,
    share_out_deviation,
)
from hmpmas.solver.plan import End

# An unstable run is stored in pieces that start afresh. The jump between two is at most this share of the tolerance.
_LOCALLY_EXACT = 1e-2
# Costates may be off by this share of the square root of the tolerance, since the cost feels the square.
# The share is at most the second number, unless that is below the third times the tolerance.
_COSTATE_SHARE, _COSTATES, _LEAST_COSTATES = 0.3, 3e-4, 3.0
# A waived margin has next to no yardstick, so violations are cut off here.
_MOST_VIOLATION = 1e6
# A bound that can only just be met has a price without limit, which no grid could satisfy.
_MOST_DEARNESS = 100.0


class Residual(IntEnum):
    HAMILTONIAN_MINIMISATION = 0
    HAMILTONIAN_CONTINUITY = 1
    GUARDS = 2
    CONSTRAINTS = 3
    INTEGRATION = 4


class Fault(IntEnum):
    """The kinds of error that an interval can have. Each falls with its own power of the interval's length."""

    COST = 0
    STATE = 1
    COSTATE = 2
    SMOOTH_CONTROL = 3
    SHARP_CONTROL = 4
    # Unlike the others, these do not add up over the intervals.
    EXCURSION = 5
    LOCAL_STATE = 6


RESIDUALS, FAULTS = len(Residual), len(Fault)


@struct
class Audit(Struct):
    fine: FineRun
    constraints: Constraints
    # What the policy would cost with its constraints met exactly.
    cost: float
    residuals: Vector
    # For each `Fault` and interval, in the units of the residuals.
    faults: Matrix
    # For each value of the fine run: the excess at its worst between the nodes.
    peaks: Vector
    # The worst violation, and the row of the fine run that has it.
    violation: float
    culprit: int
    # The most that the finer steps add to a violation, or change in a state.
    shift: float
    # Whether both runs break something that no decision can move.
    beyond_repair: bool
    # The part of the Hamiltonian's gap that only a leap of the controls can close.
    beyond_a_rise: float


@compiled
def audit_solution(arena: Arena, work: Workspace, aim: float, final: bool) -> Audit:
    """Only a `final` audit looks at the costates, and makes a run that is fit to be stored."""
    audit, fine = new(arena, Audit), new_fine_run(arena, work, aim, final)
    audit.fine, audit.residuals = fine, vector(arena, RESIDUALS)
    faults = audit.faults = matrix(arena, FAULTS, fine.intervals)
    # Smooth dynamics gain the fourth power of the split. The lower powers allow for corners.
    split = min(fine.split, SPLIT) if final else SPLIT
    state_gain, cost_gain = split**3 - 1, split**2 - 1
    run_finer(work, fine, restarts=False)
    apart = deviation(fine) / state_gain
    if apart > _LOCALLY_EXACT * aim and is_unstable(work):
        run_finer(work, fine, restarts=True)
        apart = deviation(fine) / state_gain
        local_state_errors(fine, _LOCALLY_EXACT, faults[Fault.LOCAL_STATE])
    fine_costates(arena, work, fine)
    audit.constraints = new_constraints(arena, fine.run)
    audit.cost = fine.run.cost + priced_excess(audit.constraints, fine.run)
    if final:
        allowed = max(min(_COSTATE_SHARE * math.sqrt(aim), _COSTATES), _LEAST_COSTATES * aim)
        costate_errors(arena, fine, allowed / aim, work.scale, faults[Fault.COSTATE])
    audit.residuals[Residual.INTEGRATION] = max(
        apart, _integration_error(work, audit, work.scale * cost_gain)
    )
    audit.residuals[Residual.HAMILTONIAN_MINIMISATION] = _hamiltonian_gap(arena, work, audit)
    audit.residuals[Residual.HAMILTONIAN_CONTINUITY] = _unexplained_jump(work, fine) ** 2
    _check_constraints(arena, work, audit, aim)
    audit.shift = share_out_deviation(arena, work, fine, audit.constraints, apart, aim, faults[Fault.STATE])
    return audit


@compiled
def _integration_error(work: Workspace, audit: Audit, unit: float) -> float:
    faults, coarse_cost = audit.faults, work.run.cost + priced_excess(work.constraints, work.run)
    local_cost_errors(audit.fine, unit, faults[Fault.COST])
    error = max(total(faults[Fault.COST]), abs(audit.cost - coarse_cost) / unit, total(faults[Fault.COSTATE]))
    for leg in audit.fine.legs:
        error = max(error, largest(leg.failed))
    return max(error, largest(faults[Fault.LOCAL_STATE]))


@compiled
def _hamiltonian_gap(arena: Arena, work: Workspace, audit: Audit) -> float:
    """What the grid loses, or what the last step left, whichever is more."""
    smooth, sharp = audit.faults[Fault.SMOOTH_CONTROL], audit.faults[Fault.SHARP_CONTROL]
    audit.beyond_a_rise = control_errors(arena, work, audit.fine, smooth, sharp)
    return max(total(smooth) + total(sharp), LEVEL * total(work.first_order_gains) / work.scale)


@compiled
def _check_constraints(arena: Arena, work: Workspace, audit: Audit, aim: float) -> None:
    run, residuals, excursions = audit.fine.run, audit.residuals, audit.faults[Fault.EXCURSION]
    audit.peaks, audit.culprit = duplicate(arena, run.values), -1
    for leg in audit.fine.legs:
        track, count = leg.fine, leg.fine.model.watch.outputs
        for place in range(count):
            of_guard = track.leg.phase.until == Until.GUARD and place == count - 1
            dearness = 1.0 if of_guard else _dearness(work, audit, track, place)
            for node in range(len(track.nodes)):
                row = track.first_value + node * count + place
                is_absent = audit.constraints.kinds[row] == Kind.ABSENT and not of_guard
                audit.peaks[row] = -math.inf if is_absent else _peak(leg, node, place)
                broken = _record(audit, row, of_guard)
                if broken > 0:
                    unseen = dearness * _unseen(audit, leg, node, place, broken)
                    k = leg.first_interval + min(node // track.stride, len(leg.failed) - 1)
                    excursions[k] = max(excursions[k], unseen)
                    if not of_guard:
                        residuals[Residual.CONSTRAINTS] = max(residuals[Residual.CONSTRAINTS], unseen)
        for row in range(track.first_exit, track.stop_value):
            _record(audit, row, of_guard=row < track.first_exit + Row.FINALS)
    if audit.violation > aim and audit.constraints.kinds[audit.culprit] == Kind.CHECKED:
        for row, value in enumerate(work.run.values):
            if work.constraints.kinds[row] == Kind.CHECKED and violation(work.constraints, row, value) > aim:
                audit.beyond_repair = True
    residuals[Residual.CONSTRAINTS] = max(
        residuals[Residual.CONSTRAINTS], abs(audit.cost - run.cost) / work.scale
    )


@compiled
def _dearness(work: Workspace, audit: Audit, track: Track, place: int) -> float:
    """How many times a violation along the path counts: the cost's elasticity in the bound, if that is above 1."""
    price = 0.0
    for node in range(len(track.nodes)):
        row = track.first_value + node * track.model.watch.outputs + place
        price += abs(audit.fine.run.prices[row]) * audit.constraints.yardsticks[row]
    return clipped(price / work.scale, 1.0, _MOST_DEARNESS)


@compiled
def _record(audit: Audit, row: int, of_guard: bool) -> float:
    """The row's violation."""
    kind, which = audit.constraints.kinds[row], Residual.GUARDS if of_guard else Residual.CONSTRAINTS
    if kind == Kind.ABSENT or kind == Kind.STRICT:
        return 0.0
    broken = min(violation(audit.constraints, row, audit.peaks[row]), _MOST_VIOLATION)
    audit.residuals[which] = max(audit.residuals[which], broken)
    if broken > audit.violation:
        audit.violation, audit.culprit = broken, row
    return broken


@compiled
def _unseen(audit: Audit, leg: Comparison, node: int, place: int, broken: float) -> float:
    """As much of a violation as the coarse nodes beside it do not see."""
    track, seen, left = leg.fine, 0.0, node // leg.split * leg.split
    for side in range(2):
        row = (
            track.first_value
            + min(left + side * leg.split, len(track.nodes) - 1) * track.model.watch.outputs
            + place
        )
        is_a_mean = leg.coarse.has_means and track.model.steered[place] == 1
        if audit.constraints.kinds[row] != Kind.ABSENT and not is_a_mean:
            seen = max(seen, violation(audit.constraints, row, audit.fine.run.values[row]))
    return broken - seen


@compiled
def _peak(leg: Comparison, node: int, place: int) -> float:
    """A value, raised to the top of the parabola through its neighbours if that lies between them."""
    track, middle = leg.fine, leg.fine.watched[node, place]
    if node % (2 if leg.coarse.has_means else track.stride) == 0:
        return middle
    left, right = track.watched[node - 1, place], track.watched[node + 1, place]
    slope, bend = (right - left) / 2, 2 * middle - left - right
    at_the_exit = node + 2 == len(track.nodes) and track.leg.ending == End.GUARD
    return middle + slope * slope / (2 * bend) if abs(slope) < bend and not at_the_exit else middle


@compiled
def _unexplained_jump(work: Workspace, fine: FineRun) -> float:
    """The largest H(t-) - H(t+) that no bound accounts for, relative to H."""
    worst, run, shift = 0.0, fine.run, 0.0
    for leg in reversed(fine.legs):
        track, end = leg.fine, leg.fine.first_decision
        # What the finer steps add, here and at the ends that move with this one. A corner has no one slope.
        shift += 0.0 if has_corners(work) else track.hamiltonian_jump - leg.coarse.hamiltonian_jump
        jump = work.run.gradient[end] + work.run.bound_forces[end] + shift
        room = track.end - work.lower[end] if jump > 0 else work.upper[end] - track.end
        if work.roles[end] != Role.HELD and room > run.stepper.context.system.instant:
            size = abs(hamiltonian(run.stepper, track, track.rows[-1], track.adjoint.costates[-1]))
            worst = max(abs(jump) / max(size, work.scale / run_length(run)), worst)
        if track.window.rule != Rule.FOLLOWS:
            shift = 0.0
    return worst
