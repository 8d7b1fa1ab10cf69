"""The working memory of a step, and the tableaus of the two methods.

A *row* is a point followed by the cost so far. A step's *stages* are the points at which it evaluates the flow.
"""

from __future__ import annotations

import math

import numpy as np

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    compiled,
    duplicate,
    matrix,
    new,
    new_list,
    struct,
    vector,
)
from hmpmas.solver.context import Context, Tableau, require_second_order

# Of either method.
MOST_STAGES = 4


def _tableau(a: list[list[float]], b: list[float]) -> Tableau:
    tableau = Tableau()
    tableau.a, tableau.b, tableau.c = (
        np.array(a),
        np.array(b),
        np.array([math.fsum(row) for row in a]).round(15),
    )
    return tableau


CLASSICAL = _tableau(
    [[0, 0, 0, 0], [0.5, 0, 0, 0], [0, 0.5, 0, 0], [0, 0, 1, 0]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]
)
_R = math.sqrt(6)
_RADAU_WEIGHTS = [(16 - _R) / 36, (16 + _R) / 36, 1 / 9]
# Radau IIA, of order 5. It damps fast modes without changing their sign, and weighs no cost negatively.
RADAU = _tableau(
    [
        [(88 - 7 * _R) / 360, (296 - 169 * _R) / 1800, (-2 + 3 * _R) / 225],
        [(296 + 169 * _R) / 1800, (88 + 7 * _R) / 360, (-2 - 3 * _R) / 225],
        _RADAU_WEIGHTS,
    ],
    _RADAU_WEIGHTS,
)


@struct
class Stepper(Struct):
    context: Context
    arena: Arena
    constants: Vector
    # The longest row, or answer of a first-order kernel, in any phase.
    width: int
    # Where a grid is being fitted: the roughness up to which a step is left whole.
    smoothness: float
    # The largest value of each state so far in this leg.
    peaks: Vector
    # The mean rate of each state over the last implicit step, from which the next one starts its guess.
    trend: Vector
    # For each stage of the last backward step: the weights of the flow's outputs, and their gradient in the point.
    weights: Matrix
    gradients: Matrix
    # Free for any function that calls no other which uses them.
    point: Vector
    answer: Vector
    seed: Vector
    feedback: Vector
    # These are allocated when first needed: for the entries of a Jacobian or Hessian, and for implicit steps.
    entries: Vector
    newton: Vector
    pivots: list[int]
    residual: Vector


@compiled
def new_stepper(arena: Arena, context: Context) -> Stepper:
    stepper = new(arena, Stepper)
    stepper.context, stepper.arena = context, arena
    stepper.constants = duplicate(arena, context.system.constants)
    width = 0
    for phase in context.system.phases:
        model = phase.model
        width = max(width, model.states + model.controls + 2, model.watch.outputs, model.corner_count)
        width = max(width, model.switch.outputs, model.finish.outputs)
    stepper.width, stepper.peaks, stepper.trend = width, vector(arena, width), vector(arena, width)
    stepper.weights, stepper.gradients = matrix(arena, MOST_STAGES, width), matrix(arena, MOST_STAGES, width)
    stepper.point, stepper.answer, stepper.seed = (
        vector(arena, width),
        vector(arena, width),
        vector(arena, width),
    )
    stepper.feedback = vector(arena, 2 * width)
    return stepper


@compiled
def prepare_derivatives(stepper: Stepper) -> bool:
    """Make ready for Jacobians and Hessians. False if that was interrupted."""
    if len(stepper.entries) > 0:
        return True
    if not require_second_order(stepper.context):
        return False
    count = 1
    for phase in stepper.context.system.phases:
        model = phase.model
        count = max(count, len(model.flow.jacobian_columns), len(model.flow.hessian_columns))
        count = max(count, len(model.watch.jacobian_columns), len(model.watch.hessian_columns))
        count = max(count, len(model.switch.jacobian_columns), len(model.switch.hessian_columns))
        count = max(count, len(model.finish.jacobian_columns), len(model.finish.hessian_columns))
    stepper.entries = vector(stepper.arena, count)
    return True


@compiled
def prepare_newton(stepper: Stepper, unknowns: int) -> bool:
    if len(stepper.residual) < unknowns:
        arena = stepper.arena
        stepper.newton, stepper.residual = vector(arena, unknowns * unknowns), vector(arena, unknowns)
        stepper.pivots = new_list(arena, int, unknowns)
    return prepare_derivatives(stepper)


@compiled
def tableau_of(stepper: Stepper, implicit: bool) -> Tableau:
    return stepper.context.implicit if implicit else stepper.context.explicit
