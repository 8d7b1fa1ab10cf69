"""The Newton step of the interior point method, by one backward Riccati pass and one forward pass."""

from __future__ import annotations

import math

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    add_rows,
    add_scaled,
    compiled,
    copy,
    dot,
    fill,
    flat,
    new,
    shaped,
    struct,
    vector,
)
from hmpmas.solver.context import count_dense_operations
from hmpmas.solver.linear_algebra import add_outer, add_product, largest, padded
from hmpmas.solver.local.directions.linearisation import Tangents, linearise, new_tangents
from hmpmas.solver.local.directions.stages import Stage, new_stages
from hmpmas.solver.local.workspace import (
    Workspace,
    damping_curvature,
    hamiltonian_curvatures,
    has_corners,
    moves,
)
from hmpmas.solver.status import Status

# Curvature added to every decision where the Hessian is not positive, on the scales of cost and decision.
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-12, 1e-4, 1e20
_DAMPING_UP, _DAMPING_DOWN = 8.0, 4.0


@struct
class Riccati(Struct):
    stages: list[Stage]
    tangents: Tangents
    is_current: bool
    # After a small step the Hessians have hardly changed, and serve once more.
    may_reuse: bool
    # The last damping that the Hessian needed; that of the last pass, and whether it needed any.
    needed_damping: float
    damping: float
    is_damped: bool
    tries_none: bool
    # Each decision's step, were all before it to stay as they are.
    feedforward: Vector
    # Where H is concave in a control, that is turned over on the spot, so that the rest need no damping.
    curvatures: Vector
    # The cost to go, as Hessian and gradient, in the next state and in the stage's variables.
    value: Vector
    value_gradient: Vector
    hessian: Vector
    gradient: Vector
    product: Vector


@compiled
def new_riccati(arena: Arena, work: Workspace) -> Riccati:
    riccati, width = new(arena, Riccati), padded(2 * work.stepper.width)
    riccati.stages, riccati.tangents = (
        new_stages(arena, work.run),
        new_tangents(arena, work.stepper, work.earlier_constants),
    )
    riccati.tangents.is_smooth = not has_corners(work)
    work.run.closed_loop = work.trial.closed_loop = True
    for index, track in enumerate(work.run.tracks):
        work.trial.tracks[index].gains, work.trial.tracks[index].corrections = track.gains, track.corrections
    riccati.feedforward, riccati.curvatures = vector(arena, len(work.step)), vector(arena, len(work.step))
    riccati.value, riccati.hessian = vector(arena, width * width), vector(arena, width * width)
    riccati.value_gradient, riccati.gradient = vector(arena, width), vector(arena, width)
    riccati.product = vector(arena, width * width)
    return riccati


@compiled
def riccati_step(work: Workspace, riccati: Riccati, outer: bool, least_damping: float) -> bool:
    """With as little damping as makes it a step downhill. False if none does."""
    if not riccati.is_current:
        riccati.tangents.with_hessians = not (
            riccati.may_reuse and riccati.tangents.with_hessians and riccati.tangents.is_smooth
        )
        linearise(work.run, riccati.stages, riccati.tangents)
        hamiltonian_curvatures(work, riccati.curvatures)
        riccati.is_current = True
    # A pass that fails is wasted, so after much damping one with none is tried only every other time.
    riccati.tries_none = not (riccati.is_damped and riccati.tries_none)
    riccati.damping, riccati.is_damped = max(least_damping, _LEAST_DAMPING), not riccati.tries_none
    if riccati.is_damped:
        riccati.damping = max(riccati.damping, riccati.needed_damping / _DAMPING_DOWN)
    while not backward_riccati_pass(work, riccati, outer):
        if riccati.damping > _MOST_DAMPING or work.context.stop != Status.RUNNING:
            return False
        first = riccati.needed_damping / _DAMPING_DOWN if riccati.needed_damping > 0 else _FIRST_DAMPING
        riccati.damping = max(_DAMPING_UP * riccati.damping, first)
        riccati.is_damped = True
    if riccati.is_damped:
        riccati.needed_damping = riccati.damping
    forward_riccati_pass(work, riccati)
    return math.isfinite(work.slope)


@compiled
def backward_riccati_pass(work: Workspace, riccati: Riccati, outer: bool) -> bool:
    """The gains, the feedforward steps and the merit's slope. False if the Hessian is not positive."""
    work.slope = 0.0
    for stage in reversed(riccati.stages):
        width = len(stage.hessian)
        hessian, gradient = (
            shaped(riccati.hessian, width, len(stage.gradient)),
            riccati.gradient[: len(stage.gradient)],
        )
        _add_up(work, riccati, stage, hessian, gradient)
        for j in reversed(range(stage.states, width)):
            if not _eliminate(work, riccati, stage, j, outer):
                return False
        value = shaped(riccati.value, stage.states, padded(stage.states))
        for i, row in enumerate(value):
            copy(row, hessian[i][: padded(i + 1)])
        add_product(value, hessian[stage.states :], stage.gains, lower=True)
        for i in range(stage.states):
            for j in range(i):
                value[j, i] = value[i, j]
        copy(riccati.value_gradient, gradient[: stage.states])
        count_dense_operations(work.context, width * width * width, width)
        if work.context.stop != Status.RUNNING:
            return False
    return True


@compiled
def _add_up(work: Workspace, riccati: Riccati, stage: Stage, hessian: Matrix, gradient: Vector) -> None:
    """The stage's own cost, its constraints' penalties, and the cost to go."""
    following, width = len(stage.dynamics), len(gradient)
    copy(flat(hessian), flat(stage.hessian))
    copy(gradient, stage.gradient)
    for k, normal in enumerate(stage.constraints):
        if work.stiffnesses[stage.first_value + k] != 0:
            add_outer(hessian, work.stiffnesses[stage.first_value + k], normal, normal)
            add_scaled(gradient, work.pulls[stage.first_value + k], normal)
    for k in range(len(stage.gains)):
        viscosity, right = work.viscosities[stage.first_decision + k], stage.states + k
        if viscosity > 0:
            left = right - len(stage.gains)
            hessian[left, left] += viscosity
            hessian[right, right] += viscosity
            hessian[right, left] -= viscosity
    value, product = (
        shaped(riccati.value, following, padded(following)),
        shaped(riccati.product, following, width),
    )
    fill(flat(product), 0.0)
    first_handed = dense = following - stage.handed_on
    # States on which nothing depends, such as the recovered, mostly come last.
    while dense > 0 and largest(value[dense - 1][:following]) == 0:
        dense -= 1
    add_product(product, value, stage.dynamics[:dense], lower=False)
    for i, row in enumerate(product):
        add_scaled(row[stage.states :], 1.0, value[i][first_handed:following])
    add_product(hessian, stage.dynamics, product[:dense], lower=True)
    for k in range(stage.handed_on):
        add_scaled(hessian[stage.states + k], 1.0, product[first_handed + k])
    add_rows(gradient, stage.dynamics, riccati.value_gradient, 1)


@compiled
def _eliminate(work: Workspace, riccati: Riccati, stage: Stage, j: int, outer: bool) -> bool:
    """Minimise over the stage's last variable that is left. The states' rows of the Hessian are left for later."""
    hessian, gradient = shaped(riccati.hessian, len(stage.hessian), len(stage.gradient)), riccati.gradient
    decision, gains = stage.first_decision + j - stage.states, stage.gains[j - stage.states]
    fill(gains, 0.0)
    riccati.feedforward[decision] = 0.0
    if not moves(work, decision, outer):
        return True
    slope = gradient[j] + work.bound_pulls[decision]
    pivot = hessian[j, j] + work.bound_stiffnesses[decision] + 2 * max(-riccati.curvatures[decision], 0.0)
    pivot += damping_curvature(work, decision, riccati.damping)
    if not pivot > 0:
        return False
    add_scaled(gains, -1 / pivot, hessian[j][:j])
    for i in range(stage.states, j):
        add_scaled(hessian[i], hessian[j, i], gains[: padded(i + 1)])
    add_scaled(gradient, slope, gains[:j])
    riccati.feedforward[decision] = -slope / pivot
    work.slope -= slope * slope / pivot
    return True


@compiled
def forward_riccati_pass(work: Workspace, riccati: Riccati) -> None:
    """The step in every decision and value, along the linearised dynamics."""
    variables, following = riccati.gradient, riccati.value_gradient
    fill(variables, 0.0)
    for stage in riccati.stages:
        for k, gains in enumerate(stage.gains):
            decision, j = stage.first_decision + k, stage.states + k
            variables[j] = work.step[decision] = riccati.feedforward[decision] + dot(gains[:j], variables)
        for k, normal in enumerate(stage.constraints):
            work.changes[stage.first_value + k] = dot(normal, variables)
        for i, slopes in enumerate(stage.dynamics):
            following[i] = dot(slopes, variables)
        copy(variables, following[: len(stage.dynamics)])
