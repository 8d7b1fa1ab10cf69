"""The check behind `converged`: each residual of the fine run, and the intervals that are at fault."""

from __future__ import annotations

import math
from enum import IntEnum

from hmpmas.jit.language import Arena, Matrix, Struct, Vector, compiled, fill, matrix, new, struct, vector
from hmpmas.model.system import Until
from hmpmas.solver.linear_algebra import largest, total
from hmpmas.solver.local.constraints import Constraints, Kind, new_constraints, priced_excess, violation
from hmpmas.solver.local.run import Row, Track, run_length
from hmpmas.solver.local.workspace import Role, Workspace
from hmpmas.solver.plan import End
from hmpmas.solver.mesh.control_error import control_errors
from hmpmas.solver.mesh.fine_run import FineRun, fine_costates, new_fine_run, run_finer
from hmpmas.solver.mesh.hamiltonian import hamiltonian
from hmpmas.solver.mesh.integration_error import (
    costate_errors,
    deviation,
    is_unstable,
    local_cost_errors,
    local_state_errors,
    share_out_deviation,
)

# An unstable run is stored in pieces that start afresh. The jump between two is at most this share of the tolerance.
_LOCALLY_EXACT = 1e-2
# Costates may be off by this share of the square root of the tolerance, since the cost feels the square.
_COSTATE_SHARE = 0.3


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
    # The worst violation, and the leg and row of the fine run that have it.
    violation: float
    culprit: int
    # The part of the Hamiltonian's gap that only a leap of the controls can close.
    beyond_a_rise: float


@compiled
def audit_solution(arena: Arena, work: Workspace, aim: float, final: bool) -> Audit:
    """Only a `final` audit looks at the costates, and makes a run that is fit to be stored."""
    audit, fine = new(arena, Audit), new_fine_run(arena, work, final)
    audit.fine, audit.residuals, audit.faults = fine, vector(arena, RESIDUALS), matrix(arena, FAULTS, fine.intervals)
    faults, residuals = audit.faults, audit.residuals
    run_finer(work, fine, restarts=False)
    apart, locally = deviation(work, fine), faults[Fault.LOCAL_STATE]
    # Against the fourth power of the split that smooth dynamics gain, these allow for corners.
    state_gain, cost_gain = min(fine.split, 4) ** 3 - 1, min(fine.split, 4) ** 2 - 1
    if not final:
        state_gain, cost_gain = 63.0, 15.0
    if apart > aim * state_gain / 100 and is_unstable(work, fine):
        run_finer(work, fine, restarts=True)
        apart = deviation(work, fine)
        local_state_errors(fine, _LOCALLY_EXACT, locally)
    fine_costates(arena, work, fine)
    audit.constraints = new_constraints(arena, fine.run)
    audit.cost = fine.run.cost + priced_excess(audit.constraints, fine.run)

    local_cost_errors(fine, work.scale * cost_gain, faults[Fault.COST])
    drift = abs(audit.cost - work.run.cost - priced_excess(work.constraints, work.run)) / (work.scale * cost_gain)
    residuals[Residual.INTEGRATION] = max(total(faults[Fault.COST]), drift, apart / state_gain, largest(locally))
    if final:
        allowed = max(_COSTATE_SHARE * math.sqrt(min(aim, 1e-6)), 3 * aim)
        costate_errors(arena, fine, allowed / aim, work.scale, faults[Fault.COSTATE])
        residuals[Residual.INTEGRATION] = max(residuals[Residual.INTEGRATION], total(faults[Fault.COSTATE]))
    audit.beyond_a_rise = control_errors(arena, work, fine, faults[Fault.SMOOTH_CONTROL], faults[Fault.SHARP_CONTROL])
    residuals[Residual.HAMILTONIAN_MINIMISATION] = total(faults[Fault.SMOOTH_CONTROL]) + total(faults[Fault.SHARP_CONTROL])
    _check_constraints(arena, work, audit)
    residuals[Residual.HAMILTONIAN_CONTINUITY] = _unexplained_jump(work, fine) ** 2
    share_out_deviation(arena, work, fine, audit.constraints, apart / state_gain, aim, faults[Fault.STATE])
    for leg in fine.legs:
        if largest(leg.failed) > 0:
            residuals[Residual.INTEGRATION] = max(residuals[Residual.INTEGRATION], 1.0)
    return audit


@compiled
def _check_constraints(arena: Arena, work: Workspace, audit: Audit) -> None:
    run, constraints, residuals = audit.fine.run, audit.constraints, audit.residuals
    audit.peaks, audit.culprit = vector(arena, len(run.values)), -1
    for index, leg in enumerate(audit.fine.legs):
        track, count = leg.fine, leg.fine.model.watch.outputs
        stop = run.tracks[index + 1].first_value if index + 1 < len(run.tracks) else len(run.values)
        for row in range(track.first_value, stop):
            kind, along = constraints.kinds[row], row < track.first_exit
            node, place = ((row - track.first_value) // count, (row - track.first_value) % count) if along else (0, 0)
            audit.peaks[row] = _peak(track, node, place) if along else run.values[row]
            if kind == Kind.ABSENT or kind == Kind.STRICT:
                continue
            broken = min(violation(constraints, row, audit.peaks[row]), 1e6)
            of_guard = track.leg.phase.until == Until.GUARD and place == count - 1 if along else row < track.first_exit + Row.FINALS
            which = Residual.GUARDS if of_guard else Residual.CONSTRAINTS
            residuals[which] = max(residuals[which], broken)
            if broken > audit.violation:
                audit.violation, audit.culprit = broken, row
            if along and broken > 0:
                # Only what the coarse nodes do not see is the fault of this interval.
                left = track.first_value + node // leg.split * leg.split * count + place
                right = min(left + leg.split * count, track.first_exit - count + place)
                seen = violation(constraints, left, run.values[left])
                if constraints.kinds[right] != Kind.ABSENT:
                    seen = max(seen, violation(constraints, right, run.values[right]))
                k = leg.first_interval + min(node // track.stride, len(leg.failed) - 1)
                audit.faults[Fault.EXCURSION, k] = max(audit.faults[Fault.EXCURSION, k], broken - max(seen, 0.0))
    owed = abs(audit.cost - run.cost) / work.scale
    residuals[Residual.CONSTRAINTS] = max(residuals[Residual.CONSTRAINTS], owed)


@compiled
def _peak(track: Track, node: int, place: int) -> float:
    """A value, raised to the top of the parabola through its neighbours if that lies between them."""
    middle = track.watched[node, place]
    if node % track.stride == 0:
        return middle
    left, right = track.watched[node - 1, place], track.watched[node + 1, place]
    slope, bend = (right - left) / 2, 2 * middle - left - right
    at_the_exit = node + 2 == len(track.nodes) and track.leg.ending == End.GUARD
    return middle + slope * slope / (2 * bend) if abs(slope) < bend and not at_the_exit else middle


@compiled
def _unexplained_jump(work: Workspace, fine: FineRun) -> float:
    """The largest H(t-) - H(t+) that no bound accounts for, relative to H."""
    worst, run = 0.0, fine.run
    for leg in fine.legs:
        track, end = leg.fine, leg.fine.first_decision
        if work.roles[end] != Role.HELD:
            jump = run.gradient[end] if largest(leg.on_corner) == 0 else work.run.gradient[end]
            jump += work.run.bound_forces[end]
            if (track.end <= work.lower[end] and jump > 0) or (track.end >= work.upper[end] and jump < 0):
                continue
            size = abs(hamiltonian(run.stepper, track, track.rows[-1], track.adjoint.costates[-1]))
            worst = max(abs(jump) / max(size, work.scale / run_length(run)), worst)
    return worst
