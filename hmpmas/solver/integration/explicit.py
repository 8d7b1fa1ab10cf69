"""The classical Runge-Kutta step, and its adjoint."""

from __future__ import annotations

from hmpmas.jit.language import Matrix, Vector, compiled
from hmpmas.model.system import PhaseModel
from hmpmas.solver.integration.stepper import Stepper


@compiled
def explicit_step(
    stepper: Stepper,
    model: PhaseModel,
    h: float,
    before: Vector,
    after: Vector,
    stages: Matrix,
    rates: Matrix,
) -> None:
    """Fill in the states of `stages` and of `after`, and the rates."""
    n, constants, flow = model.states, stepper.constants, model.flow.value
    point, k1, k2, k3, k4 = stages[0], rates[0], rates[1], rates[2], rates[3]
    for j in range(n):
        point[j] = before[j]
    flow(point, constants, constants, k1)
    for i in range(1, 4):
        point, previous, reach = stages[i], rates[i - 1], h if i == 3 else h / 2
        for j in range(n):
            point[j] = before[j] + reach * previous[j]
        flow(point, constants, constants, rates[i])
    sixth = h / 6
    for j in range(n):
        after[j] = before[j] + sixth * (k1[j] + k4[j] + 2 * (k2[j] + k3[j]))
    after[-1] = before[-1] + sixth * (k1[n] + k4[n] + 2 * (k2[n] + k3[n]))


@compiled
def explicit_bend(rates: Matrix, h: float, state: int) -> float:
    """A third difference. It passes a state's own size just as the step turns unstable in that state."""
    return h * abs(rates[0, state] - rates[1, state] - rates[2, state] + rates[3, state]) / 4


@compiled
def explicit_adjoint(
    stepper: Stepper, model: PhaseModel, h: float, stages: Matrix, costate: Vector, cost_weight: float
) -> None:
    """Fill in the stepper's weights and gradients, from the costate after the step."""
    n, b = model.states, stepper.context.explicit.b
    for i in reversed(range(4)):
        weights, share = stepper.weights[i], b[i]
        if i == 3:
            for j in range(n):
                weights[j] = share * costate[j]
        else:
            later, reach = stepper.gradients[i + 1], h if i == 2 else h / 2
            for j in range(n):
                weights[j] = share * costate[j] + reach * later[j]
        weights[n] = share * cost_weight
        model.flow.adjoint(stages[i], stepper.constants, weights, stepper.gradients[i])
