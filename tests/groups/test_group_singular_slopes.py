"""A slope that is not finite does no harm where it plays no part."""

import re

import numpy as np
import pytest
from test_group_kernels import call, dense

from hmpmas.model.kernels import Kernels
from hmpmas.model.loops.algebra import Loops
from hmpmas.model.symbolic import SCALARS, input_parameters, input_values
from hmpmas.problem.loader import load_text

MODEL = """
time: {{end: 2}}
groups: {{g: 3}}
indices: {{a: g, b: g}}
initial:
  x[a]: a
controls: {{u: [-1, 1]}}
definitions:
  root[a]: sqrt(x[a])
dynamics:
  x[a]: u
cost: {0}
phases:
  - {{name: first, until: "{1} >= 99"}}
  - {{name: second}}
"""
# Each with what it comes to near x = (0, 2, 3), u = 0 and t = 0.25, written out with no `if`.
CASES = {
    "diagonal": (
        "sum(if(a == b, 0, x[a] * x[b] / abs(a - b)))",
        "2 * x[1] * x[2] + x[1] * x[3] + 2 * x[2] * x[3]",
    ),
    "time": ("sum(if(t > 1, x[a]^2 * sqrt(t - 0.5), x[a]^3))", "x[1]^3 + x[2]^3 + x[3]^3"),
    "control": ("sum(if(a > 1, u^2 * sqrt(u + x[a]), 0))", "u^2 * (sqrt(u + x[2]) + sqrt(u + x[3]))"),
    "nested": ("sum(if(a > 1, if(a > 2, log(x[a] - 2), 1 / x[a]), 0))", "1 / x[2] + log(x[3] - 2)"),
    "shared": ("sum(if(a == 2, root[a], 0) + if(a == 3, t * root[a], 0))", "sqrt(x[2]) + t * sqrt(x[3])"),
    "one_for_all": ("sum(if(t > a, x[a] * sqrt(x[1]), x[a]^2))", "x[1]^2 + x[2]^2 + x[3]^2"),
    "sum_in_branch": ("if(t > 1, sum(root[a]), x[2]^2)", "x[2]^2"),
    "taken_in_branch": (
        "sum(if(b > 1, x[a] * root[b], 0))",
        "(x[1] + x[2] + x[3]) * (sqrt(x[2]) + sqrt(x[3]))",
    ),
    "branch_in_root": ("sum(x[2] * sqrt(if(a == 1, 0, x[a])))", "x[2] * (sqrt(x[2]) + sqrt(x[3]))"),
    "unused_entry": ("root[2] * root[3]", "sqrt(x[2] * x[3])"),
    "factor_through_zero": ("sum(if(t < 1, sin(x[a])^2, 0))", "sin(x[1])^2 + sin(x[2])^2 + sin(x[3])^2"),
    "polynomial": ("sum(a * x[1]^(a - 1) + u^(a - 1))", "2 * x[1] + 3 * x[1]^2 + u + u^2"),
}


def derivatives(expression, algebra):
    # A guard may not have a control.
    problem = load_text(MODEL.format(expression, re.sub(r"\bu\b", "x[1]", expression)), "singular")
    kernels = Kernels(problem, algebra)
    kernels.add_second_order()
    constants, values = np.zeros(kernels.constant_count), input_values(input_parameters(problem))
    constants[: len(values)] = values
    model, point, found = kernels.phases[0], np.array([0, 2, 3, 0, 0.25]), []
    # The switch has the guard's rate, so its Hessian is a third derivative.
    for function in (model.flow, model.switch):
        arguments = point, constants, 1.0 + np.arange(function.outputs)
        found.append(call(function.adjoint, *arguments, len(point)))
        found += [dense(function, name, arguments, len(point)) for name in ("jacobian", "hessian")]
    return [*found, call(model.curvature, point, constants, np.ones(model.flow.outputs), 1)]


@pytest.mark.parametrize(("grouped", "written_out"), CASES.values(), ids=CASES)
def test_derivatives_are_those_of_the_written_out_form(grouped, written_out):
    for ours, theirs in zip(derivatives(grouped, Loops()), derivatives(written_out, SCALARS), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12, equal_nan=False)


def test_an_infinite_slope_in_the_branch_taken_is_not_hidden():
    assert derivatives("sum(if(t < 1, root[a], 0))", Loops())[0][0] == np.inf
