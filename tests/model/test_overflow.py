"""An `exp` that overflows on the way to a finite value, against SymPy at high precision; and the corner hook."""

import casadi as ca
import numpy as np
import pytest
import sympy

import hmpmas
from hmpmas.model.symbolic import input_parameters, symbolic_phases
from hmpmas.problem.evaluate import evaluate, without_overflow

STEEP = [
    "1/(1 + exp(-z))",
    "exp(z)/(1 + exp(z))",
    "log(1 + exp(z))",
    "(1 + exp(z))^-1",
    "(exp(z) - exp(-z))/(exp(z) + exp(-z))",
    "1 - 2/(exp(2*z) + 1)",
    "exp(z)/(1 + exp(z))^2",
    "exp(z)*(1 + exp(z))^-1",
    "(2 + 3*exp(z))^-0.3",
    "exp(z/2)/sqrt(1 + exp(z))",
    "log(1/(1 + exp(z)))",
    "log(exp(z) + exp(2*z) + exp(-z))",
    "z/((1 + exp(z - 1))*(1 + exp(-z - 1)))",
    "1/(1 + 1/(1 + exp(z)))",
    "(z*exp(z) + 2)/(3 + exp(z)/4)",
]
POINTS = [-5000.0, -720.0, -400.0, -30.0, -1.0, -1e-9, 0.0, 1e-9, 1.0, 30.0, 400.0, 720.0, 5000.0]


def problem_with(cost, **definitions):
    return hmpmas.load(
        {
            "time": {"end": 1},
            "initial": {"x": 1},
            "controls": {"u": [0, 1]},
            "dynamics": {"x": "u"},
            "definitions": definitions,
            "cost": cost,
        }
    )


def derivatives(problem, by):
    """The running cost and two derivatives, as a function of `by` with the other variables at 0."""
    (phase,) = symbolic_phases(problem)
    hessian, slope = ca.hessian(phase.cost, getattr(phase, by))
    function = ca.Function(
        "f", [phase.t, phase.x, phase.u, phase.p], [ca.vertcat(phase.cost, slope, hessian)]
    )
    p = [parameter.value for parameter in input_parameters(problem)]
    return lambda value: function(*(value * (name == by) for name in "txu"), p).full().ravel()


@pytest.mark.parametrize("text", STEEP)
def test_values_and_two_derivatives_are_right(text):
    z = sympy.Symbol("z")
    exact = sympy.sympify(text.replace("^", "**"), rational=True)
    expected = np.array(
        [[float(exact.diff(z, n).evalf(40, subs={z: point})) for n in range(3)] for point in POINTS]
    )
    for by in "txu":
        problem = problem_with(text, z=by)
        found = [derivatives(problem, by)(point) for point in POINTS]
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)
        points = np.array(POINTS)
        (values,) = evaluate([problem.phases[0].cost], points, {"x": points}, {"u": points})
        np.testing.assert_allclose(values, expected[:, 0], rtol=1e-11, atol=1e-13)


def test_definitions_do_not_hide_the_pattern():
    problem = problem_with("odds*share", odds="exp(20*(t - 40))", total="1 + odds", share="1/total")
    assert derivatives(problem, "t")(100) == pytest.approx([1, 0, 0])
    assert derivatives(problem, "t")(40) == pytest.approx([0.5, 5, 0])
    assert evaluate([problem.phases[0].cost], 100.0) == [1]


def test_a_tiny_value_keeps_its_digits():
    assert derivatives(problem_with("1/(1 + exp(x))"), "x")(600) == pytest.approx(
        np.exp(-600) * np.array([1, -1, 1]), rel=1e-13, abs=0
    )


def test_an_infinite_exponent_gives_the_limit():
    hill = problem_with("1/(1 + exp(-2*log(x)))")
    assert evaluate([hill.phases[0].cost], 0, {"x": 0.0}) == [0]
    assert derivatives(hill, "x")(0)[0] == 0


@pytest.mark.parametrize(
    "text",
    ["exp(-t)*x/(1 + x)", "(x - exp(-t))^2", "exp(x)*exp(-u) + 1", "log(1 + x)*exp(u)", "x/(1 + exp(2))"],
)
def test_other_expressions_are_left_alone(text):
    cost = problem_with(text).phases[0].cost
    assert without_overflow([cost])[0] is cost


def test_the_hook_gets_each_corner_that_a_state_or_control_moves_once_and_nothing_else():
    problem = problem_with("abs(u) + min(t, 1, x) + max(t, 2) + exp(z)/(1 + exp(z))", z="max(x, 0)")
    calls = []

    def larger(index, a, b):
        calls.append(index)
        return ca.fmax(a, b)

    (phase,) = symbolic_phases(problem, larger)
    assert calls == [0, 0, 0]
    cost = ca.Function("cost", [phase.t, phase.x, phase.u], [phase.cost])
    assert float(cost(0.5, -3, -2)) == 2 - 3 + 2 + 0.5
