"""What a local solve is given, and what it leaves."""

from __future__ import annotations

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    compiled,
    copy,
    dot,
    duplicate,
    flat,
    matrix,
    shaped,
    struct,
    vector,
)
from hmpmas.model.system import Until
from hmpmas.solver.local.anchoring import place_nodes
from hmpmas.solver.local.crossover import constraint_binds
from hmpmas.solver.local.landmarks import Landmark
from hmpmas.solver.local.run import Row, Track, by_knot, by_node, follow_nodes
from hmpmas.solver.local.schedule import Rule
from hmpmas.solver.local.workspace import Workspace, final_decisions, is_convex
from hmpmas.solver.mesh.audit import Audit
from hmpmas.solver.plan import Leg, Plan, forget_prices, is_tame
from hmpmas.solver.trace import History


@struct
class Job(Struct):
    plan: Plan
    # The residuals to reach. If that is above the tolerance, the run is only good for ranking.
    aim: float
    # The solve ends early, as converged but not to its aim, once it cannot come below this cost.
    to_beat: float
    # The share of the cost that a barrier starts at, unless the plan has been solved under one.
    barrier: float
    max_sweeps: int
    # How often the plan's intervals are halved for the first grid.
    halvings: int
    # For all that belongs to one grid. It is released for each new one.
    grid: Arena
    landmarks: list[Landmark]


@struct
class Solution(Struct):
    status: int
    legs: list[Leg]
    history: History
    is_beaten: bool
    # The one that it has reached, if its status says so.
    landmark: int
    # How much lower the cost may turn out on a finer grid.
    uncertainty: float
    # The rest is set only if this is.
    has_run: bool
    work: Workspace
    audit: Audit
    # The multipliers of the constraints that bind, and what the guards' margins among them add to the cost.
    prices: Vector
    cost_of_margins: float
    # False if the run is sure to touch no border of its course.
    may_press: bool
    # Whether the problem is tame and H is convex along the run, so that no pulse of a control can pay.
    is_smooth: bool
    impulse_leg: int
    impulse_control: int


@compiled
def keep_in_legs(arena: Arena, work: Workspace, with_prices: bool) -> None:
    """So that the next grid, or the next solve, can go on from here."""
    decisions, start = final_decisions(work), 0.0
    for index, track in enumerate(work.run.tracks):
        twin = work.trial.tracks[index]
        place_nodes(twin.anchoring, twin.nodes, start, decisions[track.first_decision])
        follow_nodes(twin)
        start = decisions[track.first_decision]
        leg, n, nodes, watched = track.leg, track.model.states, len(track.nodes), track.model.watch.outputs
        leg.end, leg.states = decisions[track.first_decision], matrix(arena, nodes, n)
        copy(flat(leg.controls), flat(by_knot(track, decisions)))
        for node, row in enumerate(track.snapped_rows if len(track.snapped_rows) > 0 else track.rows):
            copy(leg.states[node], row[:n])
        forget_prices(leg)
        if with_prices:
            leg.exit_prices = duplicate(arena, work.run.prices[track.first_exit : track.stop_value])
            leg.masses = shaped(duplicate(arena, flat(track.masses)), nodes, watched)
            leg.densities = _densities(arena, track, by_node(track, work.constraints.weights))


@compiled
def _densities(arena: Arena, track: Track, weights: Matrix) -> Matrix:
    """A constraint on the controls has its masses at the knots or between them, as the grid has it. That is evened."""
    densities, masses = matrix(arena, len(weights), weights.shape[1]), track.masses
    for node in range(len(weights)):
        for j, steered in enumerate(track.model.steered):
            before, after = max(node - steered, 0), min(node + steered, len(weights) - 1)
            mass = masses[before, j] + 2 * masses[node, j] + masses[after, j]
            densities[node, j] = mass / (weights[before, j] + 2 * weights[node, j] + weights[after, j])
    return densities


@compiled
def note_what_binds(arena: Arena, solution: Solution) -> None:
    work, margins = solution.work, solution.work.constraints.margins
    solution.prices, solution.may_press = vector(arena, len(margins)), work.barrier > 0
    for row, price in enumerate(work.run.prices):
        solution.prices[row] = price if constraint_binds(work, row) else 0.0
    solution.is_smooth = is_tame(work.context.system, solution.legs) and is_convex(
        work, vector(arena, len(work.step))
    )
    solution.cost_of_margins = dot(margins, solution.prices)
    for track in work.run.tracks:
        rising, window = track.first_exit + Row.RISING, track.window
        solution.cost_of_margins -= margins[rising] * solution.prices[rising]
        at_bound = window.rule == Rule.FREE and not window.earliest < track.end < window.latest
        solution.may_press = solution.may_press or at_bound or track.leg.phase.until == Until.TIME
