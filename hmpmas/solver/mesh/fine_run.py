"""A solution's policy run again with shorter steps. This is the run that is audited, and stored."""

from __future__ import annotations

import math

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    add_scaled,
    compiled,
    copy,
    matrix,
    new,
    new_list,
    struct,
    vector,
)
from hmpmas.model.system import Exit
from hmpmas.solver.integration.simulation import CLOSE_LOOKS
from hmpmas.solver.integration.stepper import new_stepper
from hmpmas.solver.local.anchoring import place_nodes
from hmpmas.solver.local.backward import add_masses, costate_equation, costate_jump, hamiltonian_discontinuity
from hmpmas.solver.local.forward import advance_interval, enter_leg, leave_leg, open_leg, set_end, take_step
from hmpmas.solver.local.run import Run, Track, new_run
from hmpmas.solver.local.scaling import corner_sizes, state_sizes
from hmpmas.solver.local.schedule import Window
from hmpmas.solver.local.workspace import Workspace, final_decisions
from hmpmas.solver.mesh.bending import advance_bent, bend_first_node, split_for_bulges
from hmpmas.solver.plan import End, Leg
from hmpmas.solver.status import Status

# Grids up to this many steps are run again with this many between knots, and larger ones with at least two.
_SMALL_GRID, SPLIT = 500, 4
# Bending the controls may ask for about this many steps. Beyond them, it is the grid that is refined.
_MOST_BENT_STEPS = 6000
# The fine run starts afresh from the coarse one when it is this far away, relative to a state's size.
_STRAYED = 0.05
# A corner's sides are taken as equal within this share of how far they come apart, or this many roundings.
_AT_CORNER, _WIDTHS = 3e-5, 10.0
_LOCATION_STEPS = 3
# As a share of the horizon.
_BRIEF = 1e-3


@struct
class Comparison(Struct):
    """The two runs in one leg. The matrices have a row for each interval between knots."""

    coarse: Track
    fine: Track
    # The coarse rows.
    rows: Matrix
    split: int
    first_interval: int
    sizes: Vector
    # The fine steps' end less the coarse steps', from the same start: the states, and then the cost.
    local_errors: Matrix
    # The fine costate at the interval's start less the coarse one, from the same end.
    costate_errors: Matrix
    # For each interval, 1 if the fine steps cannot be believed, and 1 if it rests on a corner of states.
    failed: Vector
    on_corner: Vector


@struct
class FineRun(Struct):
    run: Run
    legs: list[Comparison]
    intervals: int
    split: int
    strayed: bool


@compiled
def new_fine_run(arena: Arena, work: Workspace, aim: float, final: bool) -> FineRun:
    """Its corners are sharp."""
    fine, count, steps, stride = new(arena, FineRun), len(work.run.tracks), 0, 1
    legs, windows = new_list(arena, Leg, count), new_list(arena, Window, count)
    for index, track in enumerate(work.run.tracks):
        legs[index], windows[index] = track.leg, track.window
        steps, stride = steps + len(track.nodes) - 1, min(track.stride, 2 if index == 0 else stride)
    fine.split = SPLIT if final and stride == 1 and steps <= _SMALL_GRID else 2
    if work.context.system.may_hide_pulses and fine.split * steps < CLOSE_LOOKS:
        fine.split = SPLIT * math.ceil(CLOSE_LOOKS / (SPLIT * steps))
    fine.split = max(
        fine.split, 2 * math.ceil(min(split_for_bulges(work, aim), _MOST_BENT_STEPS / steps) / 2)
    )
    fine.run = new_run(arena, new_stepper(arena, work.context), legs, windows, fine.split)
    fine.legs = new_list(arena, Comparison, count)
    for index, coarse in enumerate(work.run.tracks):
        leg, intervals, n = new(arena, Comparison), len(coarse.controls) - 1, coarse.model.states
        leg.coarse, leg.fine, leg.split, leg.first_interval = (
            coarse,
            fine.run.tracks[index],
            fine.split,
            fine.intervals,
        )
        leg.local_errors, leg.costate_errors = matrix(arena, intervals, n + 1), matrix(arena, intervals, n)
        leg.failed, leg.on_corner = vector(arena, intervals), vector(arena, intervals)
        leg.rows = coarse.snapped_rows if len(coarse.snapped_rows) > 0 else coarse.rows
        leg.sizes, leg.fine.least_reaches = state_sizes(arena, coarse), coarse.least_reaches
        fine.legs[index] = leg
        fine.intervals += intervals
    return fine


@compiled
def run_finer(work: Workspace, fine: FineRun, restarts: bool) -> None:
    """With `restarts`, each interval starts from the coarse state, as a strongly unstable mode needs."""
    run, fine.strayed = fine.run, False
    copy(run.decisions, final_decisions(work))
    copy(work.trial.decisions, final_decisions(work))
    for index, leg in enumerate(fine.legs):
        track, coarse, probe, n = leg.fine, leg.coarse, work.trial.tracks[index], len(leg.sizes)
        enter_leg(run, index)
        duration = leg.rows[-1, -2] - leg.rows[0, -2]
        if duration < _BRIEF * work.context.system.horizon:
            # It keeps its duration if the crossing before it moves, or all that happens in it would change.
            set_end(run, track, track.start + duration)
        open_leg(run, track)
        if coarse.has_means:
            bend_first_node(work, coarse, run, track)
        probe.start, probe.end = track.start, track.end
        place_nodes(probe.anchoring, probe.nodes, probe.start, probe.end)
        for interval in range(len(leg.failed)):
            before, after = track.rows[interval * track.stride], track.rows[(interval + 1) * track.stride]
            astray = not _is_near(leg, before, leg.rows[interval * coarse.stride])
            fine.strayed = fine.strayed or astray
            if restarts or astray:
                copy(before, leg.rows[interval * coarse.stride][:n])
            copy(probe.rows[interval * coarse.stride], before)
            copy(probe.rows[interval * coarse.stride][n:], probe.controls[interval])
            copy(work.stepper.peaks, leg.sizes)
            advance_interval(work.trial, probe, interval)
            reached = probe.rows[(interval + 1) * coarse.stride]
            if not _advance(work, run, leg, interval):
                leg.failed[interval] = 1.0
                _fill_in(leg, interval)
            for j in range(n + 1):
                error = after[j] - reached[j] if j < n else after[-1] - reached[-1]
                leg.local_errors[interval, j] = error if math.isfinite(error) else 0.0
        leave_leg(run, track)
        if track.leg.ending == End.GUARD:
            _locate_in_last_step(run, track)


@compiled
def _advance(work: Workspace, run: Run, leg: Comparison, interval: int) -> bool:
    if leg.coarse.has_means:
        return advance_bent(work, leg.coarse, run, leg.fine, interval)
    return advance_interval(run, leg.fine, interval)


@compiled
def _is_near(leg: Comparison, row: Vector, other: Vector) -> bool:
    near = True
    for j, size in enumerate(leg.sizes):
        near = near and abs(row[j] - other[j]) <= _STRAYED * size
    return near


@compiled
def _fill_in(leg: Comparison, interval: int) -> None:
    """Straight lines to the coarse state, so that the intervals after a failed one can still be judged."""
    track, coarse = leg.fine, leg.coarse
    before, target = track.rows[interval * track.stride], leg.rows[(interval + 1) * coarse.stride]
    paid = target[-1] - leg.rows[interval * coarse.stride, -1]
    for part in range(1, track.stride + 1):
        row, share = track.rows[interval * track.stride + part], part / track.stride
        for j in range(len(row) - 1):
            row[j] = before[j] + share * (target[j] - before[j])
        row[-1] = before[-1] + share * paid


@compiled
def _locate_in_last_step(run: Run, track: Track) -> None:
    """Stretch the last step to meet the guard, if that takes no more than half of it."""
    step = len(track.nodes) - 2
    left, planned = track.rows[step, -2], track.end
    # Half of the margin from the latest end may be spent.
    context = run.stepper.context
    latest = track.window.latest + (
        0.0 if track.leg.waives_latest else context.tolerance * context.system.horizon
    )
    for _ in range(_LOCATION_STEPS):
        shortfall, slope = track.exit_outputs[Exit.SHORT_OF_GUARD], track.exit_outputs[Exit.FALL_OF_GUARD]
        end = min(track.end - shortfall / slope, latest)
        if not (slope < 0 and abs(end - planned) <= (planned - left) / 2):
            return
        track.end = track.rows[-1, -2] = end
        take_step(run, track, step, end - left)
        leave_leg(run, track)


@compiled
def fine_costates(arena: Arena, work: Workspace, fine: FineRun) -> None:
    """With the coarse multipliers, and drawn to the coarse costates at each knot."""
    run = fine.run
    for index in reversed(range(len(fine.legs))):
        leg = fine.legs[index]
        track, coarse, adjoint = leg.fine, leg.coarse, leg.fine.adjoint
        for node, masses in enumerate(coarse.masses):
            copy(track.masses[node * leg.split], masses)
        stop = coarse.stop_value
        copy(run.prices[track.first_exit :], work.run.prices[coarse.first_exit : stop])
        _find_corners(arena, work, leg)
        # An exit may rest on a corner, where only the rounded form has the right slope.
        sharp, run.stepper.constants = run.stepper.constants, work.stepper.constants
        costate_jump(run, index, adjoint, 1.0, 1.0)
        add_masses(run, track, adjoint, len(track.nodes) - 1)
        run.stepper.constants = sharp
        if track.model.corner_count > 0:
            copy(adjoint.costates[-1], coarse.adjoint.costates[-1])
        for interval in reversed(range(len(leg.failed))):
            if work.context.stop == Status.INTERRUPTED:
                return
            _retreat_interval(run, leg, interval)
        add_masses(run, track, adjoint, 0)
        hamiltonian_discontinuity(run, index)


@compiled
def _retreat_interval(run: Run, leg: Comparison, interval: int) -> None:
    track, adjoint, error = leg.fine, leg.fine.adjoint, leg.costate_errors[interval]
    first, smooth = interval * track.stride, leg.failed[interval] + leg.on_corner[interval] == 0
    for node in reversed(range(first, first + track.stride)):
        if leg.failed[interval] == 0:
            costate_equation(run, track, adjoint, node, 1.0)
        if not smooth:
            copy(adjoint.costates[node], adjoint.costates[node + 1])
        if node > 0:
            add_masses(run, track, adjoint, node)
    copy(error, adjoint.costates[first])
    add_scaled(error, -1.0, leg.coarse.adjoint.costates[interval * leg.coarse.stride])
    for part in range(1, track.stride):
        add_scaled(adjoint.costates[first + part], part / track.stride - 1, error)
    copy(adjoint.costates[first], leg.coarse.adjoint.costates[interval * leg.coarse.stride])
    if not smooth:
        _errors_on_corner(run, leg, interval)


@compiled
def _errors_on_corner(run: Run, leg: Comparison, interval: int) -> None:
    """A corner leaves open the rates of its own states' costates, which must only need no help from feedback.

    The others must obey their equation. They stray if the coarse run rests on the corner at only some of its stages.
    """
    track, stepper, error = leg.fine, run.stepper, leg.costate_errors[interval]
    n, first = len(error), interval * track.stride
    h = (track.end - track.start) * (track.nodes[first + 1] - track.nodes[first])
    for part in range(track.stride + 1):
        copy(stepper.seed, track.adjoint.costates[first + part])
        stepper.seed[n] = 1.0
        track.model.flow.adjoint(track.rows[first + part], stepper.constants, stepper.seed, stepper.answer)
        add_scaled(error, h / 2 if part % track.stride == 0 else h, stepper.answer[:n])
    for j in range(n):
        if track.model.state_in_corners[j] == 1 or leg.failed[interval] > 0 or not math.isfinite(error[j]):
            error[j] = -leg.coarse.corrections[interval, j] if len(leg.coarse.corrections) > 0 else 0.0


@compiled
def _find_corners(arena: Arena, work: Workspace, leg: Comparison) -> None:
    track, stepper = leg.fine, work.stepper
    for j, size in enumerate(corner_sizes(arena, work.run, leg.coarse)):
        near = max(_AT_CORNER * size, _WIDTHS * stepper.constants[track.model.first_rounding + j])
        for interval in range(len(leg.failed) * track.model.corner_of_states[j]):
            rests = True
            for row in track.rows[interval * track.stride : (interval + 1) * track.stride + 1]:
                track.model.corners(row, stepper.constants, stepper.constants, stepper.answer)
                rests = rests and abs(stepper.answer[j]) <= near
            if rests:
                leg.on_corner[interval] = 1.0
