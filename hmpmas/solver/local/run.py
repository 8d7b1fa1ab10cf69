"""A run: a plan laid out in flat arrays, with all that the passes compute along it.

The *decisions* are, for each leg, its end time and then its controls knot by knot. The constraints' *values* are,
for each leg, what it watches node by node, then the `Row`s of its exit, and after the last leg the final ones.
"""

from __future__ import annotations

from enum import IntEnum

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    compiled,
    copy,
    flat,
    matrix,
    new,
    new_list,
    shaped,
    struct,
    vector,
)
from hmpmas.model.system import Map, PhaseModel
from hmpmas.solver.integration.stepper import MOST_STAGES, Stepper
from hmpmas.solver.local.anchoring import Anchoring, new_anchoring
from hmpmas.solver.local.schedule import Rule, Window
from hmpmas.solver.pins import is_sliver
from hmpmas.solver.plan import Leg, nodes_of

_LEAST_LENGTH = 1e-6


class Row(IntEnum):
    """The constraints at a leg's exit."""

    MET = 0
    RISING = 1
    SHORTEST = 2
    LONGEST = 3
    FINALS = 4


@struct
class Adjoint(Struct):
    """What a backward pass gives in one leg."""

    # At the nodes. Where a multiplier has a mass they are left limits, but for the first: that one is `entering`.
    costates: Matrix
    entering: Vector
    by_controls: Matrix
    by_start: float
    by_end: float


@struct
class Track(Struct):
    """One leg of a run."""

    leg: Leg
    model: PhaseModel
    window: Window
    exit: Map
    stride: int
    # How many of its start and end are variables of a Riccati pass: both, or none if no time of the run is free.
    times: int
    nodes: Vector
    anchoring: Anchoring
    first_decision: int
    first_value: int
    first_exit: int
    stop_value: int
    start: float
    end: float
    # Views of the run's arrays.
    controls: Matrix
    watched: Matrix
    masses: Matrix
    # If so, those two are no views, and the values of constraints on the controls are means of what is watched.
    has_means: bool
    # For each knot and control: 1 if it is that of the knot before. Empty if no control has periods.
    ties: Matrix
    # For each control without a range: the least that its reach may be. Twins and the fine run share them.
    least_reaches: Vector
    # A row for each node, and the stages and their rates for each step.
    rows: Matrix
    stages: Matrix
    rates: Matrix
    exit_outputs: Vector
    # The rows that the workspace's snapped decisions lead to, if it has any.
    snapped_rows: Matrix
    adjoint: Adjoint
    # H(t-) - H(t+) at the end, with the explicit derivatives of what happens there: the slope in that time alone.
    hamiltonian_jump: float
    # Where the end is located by its guard: the derivatives of how far that is from being met.
    shortfall: Adjoint
    # The feedback of the last Riccati pass, for each knot but the first. Empty if there was none.
    gains: Matrix
    # What that feedback added to the costates at each knot but the last.
    corrections: Matrix
    # Added to the costates at the nodes, to find what a state there depends on. Usually empty.
    probes: Matrix


@struct
class Run(Struct):
    stepper: Stepper
    tracks: list[Track]
    decisions: Vector
    gradient: Vector
    values: Vector
    cost: float
    # The multiplier of each value, and the net push of each decision's bounds. Twins share them.
    prices: Vector
    bound_forces: Vector
    # Whether a leg's end is located by its guard, or is a decision that a constraint holds there.
    locates: bool
    # Whether backward passes follow the feedback of the last Riccati pass.
    closed_loop: bool
    # If this is not empty, backward passes add the gradient in the constants to it.
    by_constants: Vector


@compiled
def new_run(arena: Arena, stepper: Stepper, legs: list[Leg], windows: list[Window], split: int) -> Run:
    """Each step of the legs is cut into `split`."""
    run, decisions, values, times = new(arena, Run), 0, 0, 0
    for window in windows:
        times = 2 if window.rule == Rule.FREE else times
    run.stepper, run.tracks = stepper, new_list(arena, Track, len(legs))
    for index, leg in enumerate(legs):
        track, model = new(arena, Track), leg.phase.model
        track.leg, track.model, track.window, track.stride = leg, model, windows[index], leg.stride * split
        track.exit = model.switch if index + 1 < len(legs) else model.finish
        track.nodes, track.times = nodes_of(arena, leg.knots, track.stride), times
        start = legs[index - 1].end if index > 0 else 0.0
        track.anchoring = new_anchoring(arena, stepper.context.system, track.nodes, start, leg.end)
        track.first_decision, track.first_value = decisions, values
        track.first_exit = values + len(track.nodes) * model.watch.outputs
        decisions, values = decisions + 1 + len(leg.knots) * model.controls, track.first_exit + Row.FINALS
        values += len(stepper.context.system.final_bounds) if index + 1 == len(legs) else 0
        track.stop_value, run.tracks[index] = values, track
    run.decisions, run.gradient, run.values = (
        vector(arena, decisions),
        vector(arena, decisions),
        vector(arena, values),
    )
    run.prices, run.bound_forces = vector(arena, values), vector(arena, decisions)
    for track in run.tracks:
        _allocate(arena, run, track)
    return run


@compiled
def _allocate(arena: Arena, run: Run, track: Track) -> None:
    model, count = track.model, len(track.nodes)
    width = model.states + model.controls + 2
    track.controls, track.least_reaches = by_knot(track, run.decisions), vector(arena, model.controls)
    track.watched, track.masses = by_node(track, run.values), by_node(track, run.prices)
    track.rows, track.exit_outputs = matrix(arena, count, width), vector(arena, track.exit.outputs)
    track.stages = matrix(arena, MOST_STAGES * (count - 1), width - 1)
    track.rates = matrix(arena, MOST_STAGES * (count - 1), model.states + 1)
    track.adjoint = new_adjoint(arena, track, by_knot(track, run.gradient))
    run.decisions[track.first_decision] = track.leg.end
    copy(flat(track.controls), flat(track.leg.controls))


@compiled
def new_adjoint(arena: Arena, track: Track, by_controls: Matrix) -> Adjoint:
    adjoint = new(arena, Adjoint)
    adjoint.costates = matrix(arena, len(track.nodes), track.model.states)
    adjoint.entering, adjoint.by_controls = vector(arena, track.model.states), by_controls
    return adjoint


@compiled
def share_multipliers(run: Run, twin: Run) -> None:
    twin.prices, twin.bound_forces = run.prices, run.bound_forces
    for track in twin.tracks:
        track.masses = by_node(track, twin.prices)


@compiled
def by_knot(track: Track, like_decisions: Vector) -> Matrix:
    return shaped(like_decisions[track.first_decision + 1 :], len(track.leg.knots), track.model.controls)


@compiled
def by_node(track: Track, like_values: Vector) -> Matrix:
    return shaped(like_values[track.first_value :], len(track.nodes), track.model.watch.outputs)


@compiled
def of_step(by_stage: Matrix, step: int) -> Matrix:
    return by_stage[MOST_STAGES * step : MOST_STAGES * (step + 1)]


@compiled
def cell(places: Vector, index: int) -> float:
    """The weight of a place in the trapezoidal rule."""
    return (places[min(index + 1, len(places) - 1)] - places[max(index - 1, 0)]) / 2


@compiled
def holds_a_jump(run: Run, track: Track, interval: int) -> bool:
    """Whether there is such an interval, and it is a sliver."""
    if track.anchoring.first_node == 0 or not 0 <= interval < len(track.controls) - 1:
        return False
    width = track.nodes[(interval + 1) * track.stride] - track.nodes[interval * track.stride]
    return is_sliver(run.stepper.context.system, width * (track.end - track.start))


@compiled
def follow_nodes(track: Track) -> None:
    """Bring the leg's knots up to date, where pins have kept them from stretching with it."""
    for knot in range(len(track.controls) if track.anchoring.first_node > 0 else 0):
        track.leg.knots[knot] = track.nodes[knot * track.stride]


@compiled
def run_length(run: Run) -> float:
    """Never quite 0, since rates are measured against it."""
    return max(run.tracks[-1].end, _LEAST_LENGTH * run.stepper.context.system.horizon)
