"""What the search needs in bulk: simulations of a batch of policies, and any phase's Hamiltonian along a run."""

from __future__ import annotations

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    compiled,
    copy,
    dot,
    new,
    release,
    shaped,
    struct,
    vector,
)
from hmpmas.model.system import Phase
from hmpmas.solver.context import Context
from hmpmas.solver.integration.fitting import SMOOTH
from hmpmas.solver.integration.simulation import Recipe, simulate
from hmpmas.solver.solution import Solution
from hmpmas.solver.status import Status


@struct
class Batch(Struct):
    """A row for each policy."""

    choices: Matrix
    levels: Matrix
    knots: int
    least_steps: int
    most_operations: float
    # Filled in for those that have a run: the cost, the violation, each phase's end, its ending, and the spending.
    runs: Matrix


@struct
class Rival(Struct):
    leg: int
    phase: Phase
    # Empty for the leg's own.
    controls: Vector
    hamiltonians: Vector


@compiled
def simulate_batch(arena: Arena, context: Context, batch: Batch) -> None:
    phases, began, found = len(context.system.phases), context.operations, False
    for row, run in enumerate(batch.runs):
        spent = context.operations - began > batch.most_operations
        if spent or context.stop == Status.INTERRUPTED or (found and context.stop != Status.RUNNING):
            return
        recipe = new(arena, Recipe)
        recipe.smoothness, recipe.choices = SMOOTH, shaped(batch.choices[row], phases, 2)
        recipe.levels = shaped(batch.levels[row], batch.knots, batch.levels.shape[1] // batch.knots)
        recipe.least_steps = batch.least_steps
        plan = simulate(arena, context, recipe)
        run[0], run[1], found = plan.cost, plan.violation, found or len(plan.legs) > 0
        for index, leg in enumerate(plan.legs):
            run[2 + index], run[2 + phases + index] = leg.end, leg.ending
        copy(run[2 + 2 * phases :], plan.spending)
        release(arena)


@compiled
def rival_hamiltonians(arena: Arena, solution: Solution, rival: Rival) -> None:
    """At the nodes of a leg that has the same states as the rival."""
    track, model, constants = (
        solution.work.run.tracks[rival.leg],
        rival.phase.model,
        solution.work.stepper.constants,
    )
    n = model.states
    point, rates = vector(arena, n + model.controls + 1), vector(arena, n + 1)
    for node, row in enumerate(track.rows):
        copy(point, row[:n])
        copy(point[n:], rival.controls if len(rival.controls) > 0 else row[n : n + model.controls])
        point[-1] = row[-2]
        model.flow.value(point, constants, constants, rates)
        rival.hamiltonians[node] = rates[n] + dot(rates[:n], track.adjoint.costates[node])
