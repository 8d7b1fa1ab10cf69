"""The Radau step, for stiff models, and its adjoint."""

from __future__ import annotations

import math

from hmpmas.jit.language import Matrix, Vector, add_scaled, compiled, copy, fill, flat, shaped
from hmpmas.model.system import PhaseModel
from hmpmas.solver.context import count_operations
from hmpmas.solver.integration.stepper import Stepper, prepare_newton
from hmpmas.solver.linear_algebra import factorise_lu, largest, solve_lu, solve_lu_transposed

STAGES = 3
_MOST_NEWTON_STEPS = 25
# Newton's method squares the error, so after a relative change this small only rounding is left.
_SETTLED = 1e-7
# After a change below the first, the Newton matrix serves again. Errors then fall more slowly.
_NEAR, _SETTLED_IF_STALE = 1e-3, 1e-9
# Changes below this share of a state's peak, or of the largest state, are rounding.
_OF_PEAK, _OF_LARGEST = 1e-6, 1e-12
# A positive state falls to no less than this share of itself in one Newton step. Saturating rates have poles just
# below zero, and false solutions beyond them.
_LEAST_SHARE = 0.03


@compiled
def newton_matrix(stepper: Stepper, model: PhaseModel, h: float, stages: Matrix) -> Matrix:
    """The derivative of the stages' equations in their states, factorised. It is empty if it is singular."""
    n, flow, a = model.states, model.flow, stepper.context.implicit.a
    table = shaped(stepper.newton, STAGES * n, STAGES * n)
    fill(flat(table), 0.0)
    for j in range(STAGES):
        flow.jacobian(stages[j], stepper.constants, stepper.constants, stepper.entries)
        for row in range(n):
            for entry in range(flow.jacobian_starts[row], flow.jacobian_starts[row + 1]):
                column, slope = flow.jacobian_columns[entry], stepper.entries[entry]
                for i in range(STAGES if column < n and math.isfinite(slope) else 0):
                    table[i * n + row, j * n + column] = -h * a[i, j] * slope
    for i in range(STAGES * n):
        table[i, i] += 1.0
    count_operations(stepper.context, len(table) * len(table) * n)
    return table if factorise_lu(table, stepper.pivots) else table[:0]


@compiled
def implicit_step(
    stepper: Stepper,
    model: PhaseModel,
    h: float,
    before: Vector,
    after: Vector,
    stages: Matrix,
    rates: Matrix,
) -> bool:
    """Fill in the states of `stages` and of `after`, and the rates. False if Newton's method fails."""
    n = model.states
    if not prepare_newton(stepper, STAGES * n):
        return False
    solved = False
    for attempt in range(2):
        solved = solved or _solve_stages(stepper, model, h, before, stages, rates, keeps_sign=attempt == 0)
    copy(after, stages[STAGES - 1][:n])
    for j in range(n):
        stepper.trend[j] = (after[j] - before[j]) / h if solved and h > 0 else 0.0
    after[-1] = before[-1]
    for i, share in enumerate(stepper.context.implicit.b):
        model.flow.value(stages[i], stepper.constants, stepper.constants, rates[i])
        after[-1] += h * share * rates[i, n]
    return solved


@compiled
def _solve_stages(
    stepper: Stepper,
    model: PhaseModel,
    h: float,
    before: Vector,
    stages: Matrix,
    rates: Matrix,
    keeps_sign: bool,
) -> bool:
    n, a = model.states, stepper.context.implicit.a
    change, floor = shaped(stepper.residual, STAGES, n), _OF_LARGEST * largest(before[:n]) + 1e-300
    for i, share in enumerate(stepper.context.implicit.c):
        for j in range(n):
            # A trend that would change a state by much is not to be trusted.
            guess = share * h * stepper.trend[j]
            stages[i, j] = before[j] + (guess if keeps_sign and abs(guess) < abs(before[j]) / 2 else 0.0)
    table, worst = change[:0], math.inf
    for _ in range(_MOST_NEWTON_STEPS):
        count_operations(stepper.context, STAGES * (2 * model.operations + 4 * STAGES * n * n))
        for i in range(STAGES):
            model.flow.value(stages[i], stepper.constants, stepper.constants, rates[i])
        for i in range(STAGES):
            copy(change[i], before[:n])
            add_scaled(change[i], -1.0, stages[i][:n])
            for j in range(STAGES):
                add_scaled(change[i], h * a[i, j], rates[j][:n])
        is_fresh = worst > _NEAR
        if is_fresh:
            table = newton_matrix(stepper, model, h, stages)
        if len(table) == 0:
            return False
        solve_lu(table, stepper.pivots, flat(change))
        worst = 0.0
        for i in range(STAGES):
            for j in range(n):
                old, moved = stages[i, j], stages[i, j] + change[i, j]
                if not math.isfinite(moved):
                    return False
                size = abs(moved) + _OF_PEAK * stepper.peaks[j] + floor
                worst = max(worst, abs(change[i, j]) / size)
                stages[i, j] = max(moved, _LEAST_SHARE * old) if keeps_sign and before[j] > 0 else moved
        if worst <= (_SETTLED if is_fresh else _SETTLED_IF_STALE):
            return True
    return False


@compiled
def implicit_bend(stepper: Stepper, before: Vector, stages: Matrix, state: int) -> float:
    """How far the middle stage lies from the straight line through the step's ends."""
    straight = before[state] + stepper.context.implicit.c[1] * (stages[2, state] - before[state])
    return abs(stages[1, state] - straight) / 2


@compiled
def implicit_adjoint(
    stepper: Stepper, model: PhaseModel, h: float, stages: Matrix, costate: Vector, cost_weight: float
) -> None:
    """Fill in the stepper's weights and gradients, from the costate after the step. Leaves the Newton matrix."""
    n, tableau = model.states, stepper.context.implicit
    pulls = shaped(stepper.residual, STAGES, n)
    for i in range(STAGES):
        weights = stepper.weights[i]
        fill(weights, 0.0)
        weights[n] = h * tableau.b[i] * cost_weight
        model.flow.adjoint(stages[i], stepper.constants, weights, stepper.gradients[i])
        copy(pulls[i], stepper.gradients[i][:n])
    add_scaled(pulls[STAGES - 1], 1.0, costate[:n])
    solve_lu_transposed(newton_matrix(stepper, model, h, stages), stepper.pivots, flat(pulls))
    for j in range(STAGES):
        weights = stepper.weights[j]
        weights[n] = tableau.b[j] * cost_weight
        for i in range(STAGES):
            add_scaled(weights, tableau.a[i, j], pulls[i])
        model.flow.adjoint(stages[j], stepper.constants, weights, stepper.gradients[j])
