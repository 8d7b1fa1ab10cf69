"""A model's compiled kernels against CasADi's own evaluation."""

import ctypes
import itertools
import math

import casadi as ca
import numpy as np
import pytest

from hmpmas.model import instructions, lowering

VALUES = [
    -math.inf,
    -1e308,
    -800,
    -2.5,
    -1,
    -1e-9,
    -0.0,
    0,
    5e-324,
    0.5,
    1,
    2,
    3,
    800,
    1e308,
    math.inf,
    math.nan,
]
NAMES = {getattr(ca, name): name for name in dir(ca) if name.startswith("OP_")}
x, y, z = ca.SX.sym("x"), ca.SX.sym("y"), ca.SX.sym("z")


def evaluator(*functions):
    code, addresses = instructions.compile_kernels(map(lowering.body_of, functions))

    def evaluate(index, *inputs):
        arrays = [*(np.array(each, float, ndmin=1) for each in inputs), np.empty(functions[index].nnz_out(0))]
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(addresses[index])(
            *(each.ctypes.data for each in arrays)
        )
        return arrays[-1]

    evaluate.code = code
    return evaluate


def operations(function):
    return {function.instruction_id(index) for index in range(function.n_instructions())}


@pytest.mark.parametrize("operation", lowering._OPERATORS, ids=NAMES.get)
def test_each_operation_at_ordinary_and_extreme_values(operation):
    binary = "{b}" in instructions.TEMPLATES[lowering._OPERATORS[operation]] and operation not in (
        ca.OP_TWICE,
        ca.OP_SQ,
    )
    second = ca.SX(2.5) if operation == ca.OP_CONSTPOW else y
    answer = ca.SX.binary(operation, x, second) if binary else ca.SX.unary(operation, x)
    function = ca.Function("f", [x, y, z], [answer])
    assert operation in operations(function) or operation == ca.OP_ASSIGN
    evaluate = evaluator(function)
    for a, b in itertools.product(VALUES, VALUES if binary else [0]):
        expected = float(function(a, b, 0))
        if operation in (ca.OP_FMIN, ca.OP_FMAX) and (math.isnan(a) or math.isnan(b)):
            # CasADi drops a NaN here, which would hide a run that has failed.
            expected = math.nan
        np.testing.assert_allclose(evaluate(0, a, b, 0), expected, rtol=1e-15, err_msg=f"at {a}, {b}")


def test_constants_keep_every_bit():
    constants = [0.1, -1 / 3, 5e-324, 1e308, math.inf, -math.inf, math.nan]
    evaluate = evaluator(ca.Function("f", [x, y, z], [ca.SX(ca.DM(constants))]))
    np.testing.assert_array_equal(evaluate(0, 0, 0, 0), constants)


def test_all_that_a_problem_can_write_has_two_derivatives():
    terms = [f(x * y) for f in (ca.exp, ca.log, ca.sqrt, ca.sin, ca.cos, ca.tanh, ca.fabs)]
    terms += [
        x**y,
        x**2,
        x**-3,
        x**0.5,
        x**2.5,
        x**200,
        2**x,
        1 / x,
        -x / y,
        2 * x,
        ca.fmin(x, y),
        ca.fmax(x, y),
    ]
    terms += [ca.if_else(x >= y, x * x, y), ca.log(1 + x), ca.exp(x) - 1, ca.sqrt(x**2 + y**2)]
    point, total = ca.vertcat(x, y), ca.sum1(ca.vertcat(*terms) ** 2)
    answer = ca.vertcat(*terms, *(ca.vec(each) for each in ca.hessian(total, point)))
    function = ca.Function("f", [x, y, z], [ca.densify(answer)])
    evaluate = evaluator(function)
    for a, b in np.random.default_rng(0).uniform(0.5, 1.2, (20, 2)):
        np.testing.assert_allclose(evaluate(0, a, b, 0), function(a, b, 0).full().ravel(), rtol=1e-13)


def test_long_repeated_and_empty_kernels_each_get_their_own_answer():
    inputs = [ca.SX.sym(name, 3) for name in "abc"]

    def chain(links):
        value = inputs[0]
        for _ in range(links):
            value = ca.sin(value) * inputs[1] + inputs[2]
        return ca.Function("f", inputs, [value])

    # A link is nine instructions, so these fill a batch and pass the limit of careful code.
    lengths = [0, 1, instructions._BATCH // 9, 1, instructions._LONGEST_CAREFUL // 9 + 1, 2]
    functions = [*map(chain, lengths), ca.Function("f", inputs, [ca.SX(0, 1)])]
    evaluate, point = evaluator(*functions), np.random.default_rng(0).uniform(size=(3, 3))
    for index, function in enumerate(functions):
        np.testing.assert_allclose(evaluate(index, *point), function(*point).full().ravel(), rtol=1e-14)
