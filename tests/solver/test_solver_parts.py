"""The solver's building blocks against independent calculations."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import hmpmas
from hmpmas.solver.context import Context
from hmpmas.solver.quadratic_program import constrained_step
from hmpmas.solver.quasi_newton import QuasiNewton
from hmpmas.solver.simulation import Simulator
from hmpmas.solver.starts import Starts
from hmpmas.solver.sweep import Sweep

WORKPLACE = Path(__file__).parents[2] / "configs" / "workplace.yaml"


def test_the_backward_pass_gives_the_exact_gradient_through_located_guards():
    context = Context(hmpmas.load(WORKPLACE, {"solver.guess.t_s2": 17, "solver.native": False}))
    sweep = Sweep(context, Starts(context, Simulator(context)).single()[0])
    sweep.run()
    controls, gradient, jump = sweep.controls.copy(), sweep.gradient.copy(), sweep.jumps[2]
    direction = np.random.default_rng(1).normal(size=len(controls))

    def cost(along, later):
        sweep.controls[:], sweep.stages[1].end = controls + along * direction, 17 + later
        assert sweep.forward() is None
        return sweep.cost

    assert (cost(1e-6, 0) - cost(-1e-6, 0)) / 2e-6 == pytest.approx(gradient @ direction, rel=1e-5)
    assert (cost(0, 1e-4) - cost(0, -1e-4)) / 2e-4 == pytest.approx(jump, rel=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_quadratic_programs_match_slsqp(seed):
    random = np.random.default_rng(seed)
    root, gradient = random.normal(size=(5, 5)), random.normal(size=5)
    hessian = root @ root.T + 0.1 * np.eye(5)
    # Ordered times between two walls, several of them tied, as in the outer loop.
    matrix = np.eye(6, 5) - np.eye(6, 5, -1)
    slack = random.uniform(size=6) * (random.uniform(size=6) < 0.6)

    def cost(step):
        return gradient @ step + step @ hessian @ step / 2

    limits = {"type": "ineq", "fun": lambda step: slack - matrix @ step}
    expected = minimize(cost, np.zeros(5), method="SLSQP", constraints=limits, options={"ftol": 1e-13}).x
    np.testing.assert_allclose(constrained_step(hessian, gradient, matrix, slack), expected, atol=1e-5)


def test_the_quasi_newton_direction_is_that_of_dense_bfgs():
    random = np.random.default_rng(2)
    root, curvature, gradient = random.normal(size=(7, 7)), random.uniform(1, 3, 7), random.normal(size=7)
    steps = random.normal(size=(4, 7))
    changes = steps @ (root @ root.T + np.eye(7))
    memory = QuasiNewton(7)
    inverse = np.diag(1 / curvature) * (steps[-1] @ changes[-1]) / (changes[-1] @ (changes[-1] / curvature))
    for step, change in zip(steps, changes, strict=True):
        memory.learn(step, change)
        turn = np.eye(7) - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(memory.direction(gradient, curvature, np.ones(7, bool)), -inverse @ gradient)
