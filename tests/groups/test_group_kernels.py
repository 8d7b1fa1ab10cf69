"""Loops over members against NumPy, and their derivatives against CasADi's."""

import ctypes

import numpy as np
import pytest
from grouped_samples import by_numpy, everything

from hmpmas.model.kernels import Kernels
from hmpmas.model.loops.algebra import Loops
from hmpmas.model.symbolic import SCALARS, input_parameters, input_values
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.loader import load_text

KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)
RING = """
time: {end: 10}
groups: {place: n}
indices: {r: place, s: place}
parameters:
  n: 30
  M[r, s]: if(abs(r - s) == 1, 1, 0)
series:
  push[r]: {at: {0: r / n, 4: 1, 9: 0}, between: linear}
initial:
  x[r]: r / n
controls:
  u[r]: [0, 1]
dynamics:
  x[r]: sum(M[r, s] * (x[s] - x[r])^3) * u[r] + push[r] * sum(M[r, s] * x[s])^2
cost: sum(abs(x[r] - u[r]))
phases:
  - {name: first, until: sum(x) >= 1e4}
  - name: second
    jump:
      x[r]: x[r] * x[r+1]
"""


def call(address, point, constants, weights, size):
    answer = np.full(size, np.nan)
    KERNEL(address)(*(array.ctypes.data for array in (point, constants, weights, answer)))
    return answer


def dense(function, name, arguments, width):
    starts, columns = (list(getattr(function, f"{name}_{part}")) for part in ("starts", "columns"))
    matrix = np.zeros((len(starts) - 1, width))
    matrix[np.repeat(np.arange(len(matrix)), np.diff(starts)), columns] = call(
        getattr(function, name), *arguments, len(columns)
    )
    return matrix


def test_expressions_mean_what_numpy_makes_of_them():
    (phase,), random = everything().phases, np.random.default_rng(0)
    x, u = random.random(29), random.random(5)
    *rates, cost = evaluate(
        [*phase.rates.values(), phase.cost],
        2.5,
        dict(zip(phase.states, x, strict=True)),
        dict(zip(phase.controls, u, strict=True)),
    )
    expected = by_numpy(2.5, x, u)
    np.testing.assert_allclose(rates, expected[0], rtol=1e-12)
    assert cost == pytest.approx(expected[1], rel=1e-12)


@pytest.mark.parametrize("problem", [everything(), load_text(RING, "ring")], ids=["everything", "ring"])
def test_loops_agree_with_scalar_code_to_the_second_derivative(problem):
    both, random = [Kernels(problem, algebra) for algebra in (Loops(), SCALARS)], np.random.default_rng(1)
    constants, values = random.random(both[0].constant_count) / 10, input_values(input_parameters(problem))
    constants[: len(values)] = values
    for kernels in both:
        kernels.add_second_order()
    for models in zip(*(kernels.phases for kernels in both), strict=True):
        point = random.random(models[0].states + models[0].controls + 1)
        for name in ("flow", "watch", "switch", "finish"):
            functions = [getattr(model, name) for model in models]
            arguments = point, constants, random.normal(size=functions[0].outputs)
            sizes = {"value": functions[0].outputs, "adjoint": len(point), "by_constants": len(constants)}
            found = [
                [call(getattr(f, kernel), *arguments, size) for f in functions]
                for kernel, size in sizes.items()
            ]
            found += [
                [dense(f, kernel, arguments, len(point)) for f in functions]
                for kernel in ("jacobian", "hessian")
            ]
            for ours, theirs in found:
                assert np.isfinite(ours).all()
                np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10)
        weights = random.normal(size=models[0].flow.outputs)
        np.testing.assert_allclose(
            *(call(m.curvature, point, constants, weights, m.controls) for m in models), rtol=1e-9
        )
        for flags in ("linear", "steered", "corner_of_states", "state_in_corners"):
            assert list(getattr(models[0], flags)) == list(getattr(models[1], flags))


def test_work_grows_with_the_links_and_code_does_not_grow():
    class Counting(Loops):
        lines = 0

        def body(self, inputs, answer):
            body = super().body(inputs, answer)
            self.lines += body.text.count("\n")
            return body

    algebras = Counting(), Counting()
    small, large = (
        Kernels(load_text(RING, "ring", {"n": n}), algebra).phases[0]
        for n, algebra in zip((60, 600), algebras, strict=True)
    )
    assert large.operations < 11 * small.operations
    assert algebras[1].lines < 1.05 * algebras[0].lines
