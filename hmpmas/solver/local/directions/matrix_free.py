"""The Newton step of the interior point method by conjugate gradients, for models too large for a Riccati pass.

The Hessian is only ever applied to a vector, as the difference between two forward-backward sweeps.
"""

from __future__ import annotations

import math

from hmpmas.jit.language import (
    Arena,
    Struct,
    Vector,
    add_scaled,
    compiled,
    copy,
    dot,
    fill,
    new,
    struct,
    vector,
)
from hmpmas.solver.local.backward import backward_pass
from hmpmas.solver.local.directions.preconditioner import (
    Preconditioner,
    new_preconditioner,
    precondition,
    prepare_preconditioner,
)
from hmpmas.solver.local.forward import forward_pass
from hmpmas.solver.local.viscosity import add_viscous_forces
from hmpmas.solver.local.workspace import Workspace, damping_curvature, moves, sweep_back
from hmpmas.solver.status import Status

_MOST_PRODUCTS = 80
# The iteration ends when the residual's square has fallen to this share.
_RESIDUAL_LEFT = 1e-4
# The length of a difference, as a share of the decisions' reach. It balances rounding against curvature.
_DIFFERENCE = 1e-7
_LARGEST_RADIUS, _WIDENING, _NARROWING = 0.3, 2.0, 10.0
# If the line search takes less than this share of a step, the preconditioner's normals are made anew.
_STALE = 0.3


@struct
class MatrixFree(Struct):
    preconditioner: Preconditioner
    is_current: bool
    # The gradient of the Lagrangian at the current run, and its multipliers.
    gradient: Vector
    prices: Vector
    merit_gradient: Vector
    # The vectors of the conjugate gradient method, and what the last direction does to the constraints' values.
    residual: Vector
    preconditioned: Vector
    direction: Vector
    product: Vector
    changes: Vector
    # How long a step may be, as the root mean square of its shares of the decisions' reach.
    radius: float
    # Whether the last step ended at that length, and so understates what is left to gain.
    is_cut_short: bool


@compiled
def new_matrix_free(arena: Arena, work: Workspace) -> MatrixFree:
    free, decisions, values = new(arena, MatrixFree), len(work.step), len(work.changes)
    free.radius = _LARGEST_RADIUS
    free.preconditioner = new_preconditioner(arena, work)
    free.gradient, free.merit_gradient = vector(arena, decisions), vector(arena, decisions)
    free.residual, free.preconditioned = vector(arena, decisions), vector(arena, decisions)
    free.direction, free.product = vector(arena, decisions), vector(arena, decisions)
    free.prices, free.changes = vector(arena, values), vector(arena, values)
    return free


@compiled
def matrix_free_step(work: Workspace, free: MatrixFree, outer: bool, damping: float) -> bool:
    """False if there is no step to be had."""
    if not free.is_current:
        copy(free.gradient, work.run.gradient)
        free.is_current = True
    copy(free.prices, work.run.prices)
    copy(work.run.prices, work.pulls)
    sweep_back(work, work.run)
    for i, slope in enumerate(work.run.gradient):
        free.merit_gradient[i] = slope + work.bound_pulls[i] if moves(work, i, outer) else 0.0
    found = prepare_preconditioner(work, free.preconditioner, outer, damping)
    found = found and _conjugate_gradients(work, free, damping)
    copy(work.run.prices, free.prices)
    work.slope = dot(work.step, free.merit_gradient)
    return found and math.isfinite(work.slope)


@compiled
def _conjugate_gradients(work: Workspace, free: MatrixFree, damping: float) -> bool:
    free.is_cut_short = False
    fill(work.step, 0.0)
    fill(work.changes, 0.0)
    fill(free.residual, 0.0)
    add_scaled(free.residual, -1.0, free.merit_gradient)
    precondition(free.preconditioner, free.residual, free.direction)
    first = size = dot(free.residual, free.direction)
    for count in range(_MOST_PRODUCTS):
        if not size > _RESIDUAL_LEFT * first:
            break
        if work.context.stop != Status.RUNNING or not _multiply(work, free, damping):
            return count > 0
        curvature = dot(free.direction, free.product)
        # As in Steihaug's method, a concave direction is followed to the edge of the region that is trusted.
        farthest = _length_to_edge(work, free)
        length = min(size / curvature, farthest) if curvature > 0 else farthest
        add_scaled(work.step, length, free.direction)
        add_scaled(work.changes, length, free.changes)
        if length == farthest:
            free.is_cut_short = True
            break
        add_scaled(free.residual, -length, free.product)
        precondition(free.preconditioner, free.residual, free.preconditioned)
        earlier, size = size, dot(free.residual, free.preconditioned)
        add_scaled(free.preconditioned, size / earlier, free.direction)
        free.direction, free.preconditioned = free.preconditioned, free.direction
    return True


@compiled
def _mean_product(work: Workspace, first: Vector, second: Vector) -> float:
    found, weight = 0.0, 0.0
    for i, reach in enumerate(work.reach):
        found += work.weights[i] * first[i] * second[i] / (reach * reach)
        weight += work.weights[i]
    return found / weight


@compiled
def _length_to_edge(work: Workspace, free: MatrixFree) -> float:
    square, along = (
        _mean_product(work, free.direction, free.direction),
        _mean_product(work, work.step, free.direction),
    )
    room = max(free.radius * free.radius - _mean_product(work, work.step, work.step), 0.0)
    return (math.sqrt(along * along + square * room) - along) / square


@compiled
def adjust_radius(work: Workspace, free: MatrixFree, length: float) -> None:
    """After the line search has taken this share of the step."""
    if length == 1:
        free.radius = min(_WIDENING * free.radius, _LARGEST_RADIUS)
    elif length > 0:
        if length < _STALE:
            free.preconditioner.count = 0
        free.radius = max(
            _WIDENING * length * math.sqrt(_mean_product(work, work.step, work.step)),
            free.radius / _NARROWING,
        )


@compiled
def _multiply(work: Workspace, free: MatrixFree, damping: float) -> bool:
    """The merit's primal-dual Hessian times the direction. False if the run cannot go that way."""
    run, trial, farthest = work.run, work.trial, 0.0
    for i, change in enumerate(free.direction):
        farthest = max(farthest, abs(change) / work.reach[i])
    length = _DIFFERENCE / farthest
    copy(trial.decisions, run.decisions)
    add_scaled(trial.decisions, length, free.direction)
    if forward_pass(trial, trial) != Status.RUNNING:
        return False
    for row, stiffness in enumerate(work.stiffnesses):
        change = trial.values[row] - run.values[row] if stiffness != 0 else 0.0
        free.changes[row], trial.prices[row] = change / length, free.prices[row] + stiffness * change
    work.context.sweeps += 1
    free.preconditioner.products += 1
    backward_pass(trial, 1.0)
    for i, change in enumerate(free.direction):
        own = work.bound_stiffnesses[i] + damping_curvature(work, i, damping)
        free.product[i] = (trial.gradient[i] - free.gradient[i]) / length + own * change
    add_viscous_forces(work, free.direction, free.product)
    return True
