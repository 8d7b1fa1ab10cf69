"""All that the iterations on one grid change."""

from __future__ import annotations

import math
from enum import IntEnum

from hmpmas.jit.language import Arena, Struct, Vector, compiled, copy, new, new_list, struct, vector
from hmpmas.solver.context import Context
from hmpmas.solver.integration.stepper import Stepper
from hmpmas.solver.local.backward import backward_pass
from hmpmas.solver.local.constraints import POINT_WEIGHT, Constraints, share_of_run
from hmpmas.solver.local.directions.stages import Stage
from hmpmas.solver.local.run import Run, by_knot, cell, new_run, share_multipliers
from hmpmas.solver.local.scaling import control_reach, knot_duration, measure_least_reaches
from hmpmas.solver.local.schedule import Rule, Window
from hmpmas.solver.local.ties import even_out, gather_all, ties_of
from hmpmas.solver.plan import End, Leg, is_timeless

# A control whose own cost, over its whole range, is less than this share of the cost counts as entering linearly.
LEAST_CURVATURE = 1e-7
# A control that has grown to this many times its reach is measured anew, since that damps its steps.
_OUTGROWN = 10.0


class Role(IntEnum):
    """What a decision is."""

    HELD = 0
    CONTROL = 1
    # The end of a leg that its guard ends. It answers the controls, so it belongs to the inner loop.
    CROSSING = 2
    CONTROLLED_TIME = 3


@struct
class Workspace(Struct):
    arena: Arena
    context: Context
    stepper: Stepper
    run: Run
    trial: Run
    constraints: Constraints
    # The cost's scale, and that of a cost that works hard to meet the constraints.
    scale: float
    effort_scale: float
    merit: float
    # Whether `run` has had both passes.
    has_run: bool
    # The decisions of `run`, with those that an interior point only nears put on their bounds. Empty if none are.
    snapped: Vector
    # For each leg, what the course and the walls allow. A track's own window closes once its end is snapped.
    windows: list[Window]
    # For each leg, the duration that its grid is known to suit.
    fitted_durations: Vector
    # After an interior point solve: the part of the Hamiltonian's gap at each decision that is not the grid's fault.
    first_order_gains: Vector

    # For each decision.
    roles: list[int]
    lower: Vector
    upper: Vector
    reach: Vector
    weights: Vector
    # The step that the last direction proposes, what it does to each value to first order, and the merit's slope.
    step: Vector
    changes: Vector
    slope: float
    no_stages: list[Stage]
    # Whether the last step did better without its feedback, as where states are exponential in the decisions.
    steps_straight: bool
    # Whether a trial run ends its legs where their guards are met, and not where the step foresaw that.
    follows_guards: bool

    # The interior point method. Where it is not in use, `barrier` is 0.
    # The sum over all bounds and constraints of slack times multiplier, on the central path, and its part per weight.
    barrier: float
    barrier_density: float
    # The violation that a unit of price buys, both on their own scales.
    softness: float
    # The part of the merit that moving the anchors would release.
    tension: float
    # A trial puts a decision on a bound that binds, if it is within this share of its reach. Until the end it is 0.
    snap: float
    lower_prices: Vector
    upper_prices: Vector
    # For each value: the price about which the penalty is centred, and what the merit function makes of the value.
    anchors: Vector
    slacks: Vector
    pulls: Vector
    stiffnesses: Vector
    # For each decision, the same of its bounds.
    bound_pulls: Vector
    bound_stiffnesses: Vector
    # For each decision, the curvature of the price on its change since the knot before.
    viscosities: Vector
    # For each decision that is held on a steep bound: the sign of a move off it. It is 0 for the others.
    inwards: Vector
    damps_ripples: bool
    # Set once a last grid has failed its audit, for which moving decisions onto their bounds may be to blame.
    snaps_warily: bool
    # The constants as they were at the last step: the Hessian lags behind when corners get sharper.
    earlier_constants: Vector


@compiled
def new_workspace(arena: Arena, stepper: Stepper, legs: list[Leg], windows: list[Window]) -> Workspace:
    work = new(arena, Workspace)
    work.arena, work.context, work.stepper = arena, stepper.context, stepper
    work.run, work.trial = (
        new_run(arena, stepper, legs, windows, 1),
        new_run(arena, stepper, legs, windows, 1),
    )
    work.windows = windows
    share_multipliers(work.run, work.trial)
    count, start = len(work.run.decisions), 0.0
    work.fitted_durations = vector(arena, len(legs))
    for index, leg in enumerate(legs):
        work.run.tracks[index].ties = work.trial.tracks[index].ties = ties_of(
            arena, work.context.system, leg, start
        )
        work.trial.tracks[index].least_reaches = work.run.tracks[index].least_reaches
        even_out(work.run.tracks[index])
        work.fitted_durations[index], start = leg.end - start, leg.end
    work.roles, work.lower, work.upper = (
        new_list(arena, int, count),
        vector(arena, count),
        vector(arena, count),
    )
    work.reach, work.weights, work.step = vector(arena, count), vector(arena, count), vector(arena, count)
    for track in work.run.tracks:
        end, window, phase = track.first_decision, track.window, track.leg.phase
        if window.rule == Rule.FREE:
            work.roles[end] = Role.CROSSING if track.leg.ending == End.GUARD else Role.CONTROLLED_TIME
        work.lower[end], work.upper[end] = window.earliest, window.latest
        if end == 0:
            work.lower[end], work.upper[end] = (
                max(window.earliest, window.shortest),
                min(window.latest, window.longest),
            )
        # In a leg that takes no time, only a constraint has any use for the controls.
        matters = phase.decides or not is_timeless(track.leg)
        for steered in track.model.steered:
            matters = matters or steered == 1
        for knot in range(len(track.controls)):
            for j in range(track.model.controls):
                place = end + 1 + knot * track.model.controls + j
                work.lower[place], work.upper[place] = phase.lower[j], phase.upper[j]
                is_free = phase.lower[j] < phase.upper[j] and not (
                    len(track.ties) > 0 and track.ties[knot, j] > 0
                )
                work.roles[place] = Role.CONTROL if matters and is_free else Role.HELD
                work.run.decisions[place] = min(
                    max(work.run.decisions[place], phase.lower[j]), phase.upper[j]
                )
    return work


@compiled
def measure_decisions(work: Workspace) -> None:
    """The reach and the weight of each, from the run as it stands."""
    for track in work.run.tracks:
        measure_least_reaches(work.arena, work.run, track, work.scale)
        work.reach[track.first_decision] = work.context.system.horizon
        work.weights[track.first_decision] = POINT_WEIGHT
        reaches, weights, share = (
            by_knot(track, work.reach),
            by_knot(track, work.weights),
            POINT_WEIGHT if track.leg.phase.decides else share_of_run(work.run, track),
        )
        for j in range(track.model.controls):
            reach = control_reach(track, j)
            for knot in range(len(reaches)):
                reaches[knot, j], weights[knot, j] = reach, share * cell(track.leg.knots, knot)
        gather_all(track, weights)


@compiled
def has_outgrown_reach(work: Workspace) -> bool:
    """In a leg that takes no time, only the damping keeps a constraint's barrier from driving a control away."""
    for track in work.run.tracks:
        if is_timeless(track.leg) and not track.leg.phase.decides:
            continue
        for j, reach in enumerate(by_knot(track, work.reach)[0]):
            if work.barrier > 0 and control_reach(track, j) > _OUTGROWN * reach:
                return True
    return False


@compiled
def moves(work: Workspace, decision: int, outer: bool) -> bool:
    """The inner loop holds the controlled times."""
    return work.roles[decision] != Role.HELD and (outer or work.roles[decision] != Role.CONTROLLED_TIME)


@compiled
def has_ends(work: Workspace, role: int) -> bool:
    found = False
    for track in work.run.tracks:
        found = found or work.roles[track.first_decision] == role
    return found


@compiled
def has_corners(work: Workspace) -> bool:
    found = False
    for track in work.run.tracks:
        found = found or track.model.corner_count > 0
    return found


@compiled
def sweep_back(work: Workspace, run: Run) -> None:
    """The backward half of a forward-backward sweep."""
    work.context.sweeps += 1
    backward_pass(run, 1.0)


@compiled
def hamiltonian_curvatures(work: Workspace, found: Vector) -> None:
    """For each control at each knot: d2H/du2 times the time that the knot stands for."""
    stepper = work.stepper
    for track in work.run.tracks:
        n, curvatures = track.model.states, by_knot(track, found)
        for knot in range(len(curvatures) if track.model.controls > 0 else 0):
            node, duration = knot * track.stride, knot_duration(track, knot)
            for j in range(n):
                stepper.seed[j] = track.adjoint.costates[node, j]
            stepper.seed[n] = 1.0
            track.model.curvature(track.rows[node], stepper.constants, stepper.seed, curvatures[knot])
            for j, curvature in enumerate(curvatures[knot]):
                curvatures[knot, j] = curvature * duration if math.isfinite(curvature) else 0.0
        gather_all(track, curvatures)


@compiled
def is_convex(work: Workspace, curvatures: Vector) -> bool:
    """Whether H clearly is, in every control that is free. It fills in their `curvatures`."""
    hamiltonian_curvatures(work, curvatures)
    for i, role in enumerate(work.roles):
        least = LEAST_CURVATURE * work.scale * work.weights[i] / (work.reach[i] * work.reach[i])
        if role == Role.CONTROL and not curvatures[i] > least:
            return False
    return True


@compiled
def remember_constants(work: Workspace) -> None:
    copy(work.earlier_constants, work.stepper.constants)


@compiled
def final_decisions(work: Workspace) -> Vector:
    return work.snapped if len(work.snapped) > 0 else work.run.decisions


@compiled
def damping_curvature(work: Workspace, i: int, damping: float) -> float:
    """`damping` is on the scales of the cost and of the decision."""
    return damping * work.effort_scale * work.weights[i] / (work.reach[i] * work.reach[i])
