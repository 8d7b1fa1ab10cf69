"""One step by either method, and whether it can be believed."""

from __future__ import annotations

import math

from hmpmas.jit.language import Matrix, Vector, compiled, copy
from hmpmas.model.system import PhaseModel
from hmpmas.solver.context import count_operations
from hmpmas.solver.integration.explicit import explicit_adjoint, explicit_bend, explicit_step
from hmpmas.solver.integration.implicit import implicit_adjoint, implicit_bend, implicit_step
from hmpmas.solver.integration.stepper import MOST_STAGES, Stepper, tableau_of

# A state near zero is measured against these shares of its own peak and of the largest state.
_OF_PEAK, _OF_LARGEST = 1e-3, 1e-6
# Below this share of its peak, a negative value is rounding.
_ROUNDING = 1e-14
# A step this short, as a share of the horizon, may bend as it likes: a state that starts as t^5 always does.
_SHORTEST = 1e-9


@compiled
def begin_leg(stepper: Stepper, model: PhaseModel, row: Vector) -> None:
    for j in range(model.states):
        stepper.peaks[j], stepper.trend[j] = abs(row[j]), 0.0


@compiled
def advance(
    stepper: Stepper,
    model: PhaseModel,
    implicit: bool,
    h: float,
    before: Vector,
    after: Vector,
    stages: Matrix,
    rates: Matrix,
) -> float:
    """Fill in the states and cost of `after`, whose controls and time are given. Returns the step's roughness.

    At 1 and above the step is worthless: it is unstable or not finite, or has driven a compartment below zero.
    """
    n = model.states
    count_operations(stepper.context, MOST_STAGES * (model.operations + len(before)))
    for i, share in enumerate(tableau_of(stepper, implicit).c):
        point = stages[i]
        for j in range(n, len(before) - 1):
            point[j] = after[j] if share == 1 else before[j] + share * (after[j] - before[j])
    if not implicit:
        explicit_step(stepper, model, h, before, after, stages, rates)
    elif not implicit_step(stepper, model, h, before, after, stages, rates):
        return math.inf
    peaks, top, everything, crossed = stepper.peaks, 0.0, after[-1], False
    for j in range(n):
        everything += after[j]
        top = max(top, abs(after[j]))
        crossed = crossed or after[j] < 0 <= before[j]
    if not math.isfinite(everything) or (crossed and _falls_through_zero(stepper, model, before, after)):
        return math.inf
    worst, its_size = 0.0, 1.0
    for j in range(n):
        bend = implicit_bend(stepper, before, stages, j) if implicit else explicit_bend(rates, h, j)
        size = abs(before[j]) + abs(after[j]) + _OF_PEAK * peaks[j] + _OF_LARGEST * top
        if bend * its_size > worst * size:
            worst, its_size = bend, size
        peaks[j] = max(peaks[j], abs(after[j]))
    return worst / its_size if h > _SHORTEST * stepper.context.system.horizon else 0.0


@compiled
def _falls_through_zero(stepper: Stepper, model: PhaseModel, before: Vector, after: Vector) -> bool:
    """Whether the step made states negative, although at zero none of them would be falling."""
    n, point, rates, suspect = model.states, stepper.point, stepper.answer, False
    for end in range(2):
        copy(point, before if end == 0 else after)
        for j in range(n):
            if after[j] < 0 <= before[j]:
                point[j] = 0.0
        model.flow.value(point, stepper.constants, stepper.constants, rates)
        for j in range(n):
            if after[j] < 0 <= before[j] and not rates[j] >= 0:
                return False
    for j in range(n):
        if after[j] < 0 <= before[j]:
            if after[j] < -_ROUNDING * stepper.peaks[j]:
                suspect = True
            else:
                after[j] = 0.0
    return suspect


@compiled
def retreat(
    stepper: Stepper,
    model: PhaseModel,
    implicit: bool,
    h: float,
    stages: Matrix,
    costate: Vector,
    cost_weight: float,
) -> None:
    """The exact adjoint of `advance`, as the stepper's weights and gradients at each stage."""
    count_operations(stepper.context, 2 * MOST_STAGES * (model.operations + model.states))
    if implicit:
        implicit_adjoint(stepper, model, h, stages, costate, cost_weight)
    else:
        explicit_adjoint(stepper, model, h, stages, costate, cost_weight)
