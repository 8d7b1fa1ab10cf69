"""A root is steep at 0, so the least distance from a bound would show in the cost."""

import math

import pytest

import hmpmas
from hmpmas.problem.loader import load_text

# Acting costs more than it can save, so x stays at 1 and the cost is 10.
IDLE = {
    "lower bound": ("[0, 1]", "u", "u^0.1"),
    "upper bound": ("[0, 1]", "(1 - u)", "sqrt(1 - u)"),
    "steep upper bound": ("[0, 1]", "(1 - u)", "(1 - u)^0.25"),
    "steep lower bound": ("[1, 2]", "(u - 1)", "(u - 1)^0.1"),
    "pinned": ("[0, 0]", "u", "u^0.1"),
    "parameter": ("[0, 1]", "u", "u^p"),
    "nested": ("[0, 1]", "u", "sqrt(sqrt(sqrt(u)))"),
    "held": ("{bounds: [0, 1], every: 5}", "u", "u^0.1"),
    "state": ("[0, 1]", "u", "u + y^(p / 10)"),
}


def solved(text):
    result = hmpmas.solve(load_text(f"time: {{end: 10}}\nsolver: {{search: false}}\n{text}", "roots"))
    assert result.status == "converged"
    return result


@pytest.mark.parametrize(("bounds", "effort", "price"), IDLE.values(), ids=IDLE)
def test_a_root_of_zero_costs_nothing(bounds, effort, price):
    result = solved(
        f"parameters: {{p: 0.1}}\ninitial: {{x: 1, y: 0}}\ncontrols: {{u: {bounds}}}\n"
        f"dynamics: {{x: -0.01 * {effort} * x, y: 0}}\ncost: x + 10 * ({price})"
    )
    assert result.cost == pytest.approx(10, rel=1e-9)


def test_only_the_control_in_a_logarithm_is_kept_from_its_bound():
    """v log v is least at 1 / e, and is not a number at 0."""
    result = solved(
        "groups: {g: 2}\ninitial: {x: 1}\ncontrols: {'u[g]': [0, 1], v: [0, 1]}\ndynamics: {x: 0}\n"
        "cost: x + sum(u[g]^(g / 10)) + v * log(v)"
    )
    assert result.cost == pytest.approx(10 * (1 - 1 / math.e), rel=1e-7)
