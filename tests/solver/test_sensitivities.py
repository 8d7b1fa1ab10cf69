"""Sensitivities from the costates against finite differences of separate solves."""

import pytest
import yaml

import hmpmas

EVERYTHING = yaml.safe_load(
    """
    time: {start: 0.5, end: 6}
    parameters: {rate: 0.4, twice: 4*fee, trigger: 1.5, most: 0.3, least: 0.7, fee: 0.2, stock: 0.8, date: 5.2}
    initial: {x: 1, y: 0.1}
    controls: {u: [0, most]}
    dynamics: {x: (rate - u)*x, y: x - twice*y}
    cost: x + y^2 + 2*u^2
    constraints: {supply: integral(u) <= stock}
    phases:
      - {name: wait, until: x >= trigger}
      - {name: act, parameters: {rate: -0.1}, entry_cost: fee*x*t, cost: 9 + u^2, until: optimal, duration: [least, 3]}
      - {name: rest, jump: {x: rate*x}, until: date}
      - {name: last, cost: 3*x + u^2}
    terminal_cost: twice*x
    """
)
VALUES = {
    "time.start": 0.5,
    "time.end": 6,
    "initial.x": 1,
    "initial.y": 0.1,
    "twice": 0.8,
    "act.rate": -0.1,
} | {key: value for key, value in EVERYTHING["parameters"].items() if key != "twice"}


@pytest.fixture(scope="module")
def result():
    return hmpmas.solve(hmpmas.load(EVERYTHING))


def test_every_kind_of_bound_is_in_play(result):
    assert result.course == "wait > act > rest > last"
    assert all(abs(result.sensitivities[key]) > 1e-3 for key in VALUES)


@pytest.mark.parametrize("key", VALUES)
def test_sensitivity_matches_a_finite_difference(result, key):
    low, high = (
        hmpmas.solve(hmpmas.load(EVERYTHING, {key: VALUES[key] + shift}), search=False, start=result).cost
        for shift in (-2e-3, 2e-3)
    )
    assert result.sensitivities[key] == pytest.approx((high - low) / 4e-3, rel=2e-3, abs=2e-4)


def test_a_pinned_control_and_an_exponent_have_slopes():
    document = yaml.safe_load(
        """{time: {end: 1}, parameters: {n: 2}, initial: {x: 0}, controls: {u: [0, 2]}, dynamics: {x: u},
        cost: x^n}"""
    )
    # The cost is u^n / (n + 1).
    slopes = hmpmas.solve(hmpmas.load(document, {"u": 1})).sensitivities
    assert (slopes["u"], slopes["n"]) == pytest.approx((2 / 3, -1 / 9), rel=1e-4)


@pytest.mark.parametrize(("before", "after", "cost"), [(1, -1, 1.0), (-1, 1, 3.0)])
def test_a_start_whose_first_guard_changes_sides(before, after, cost):
    document = yaml.safe_load(
        """{time: {end: 5}, parameters: {h: 0}, initial: {x: 0}, controls: {u: [-inf, inf]}, dynamics: {x: u},
        phases: [{name: a, cost: 1 + u^2, until: x >= h}, {name: b, entry_cost: 1, cost: u^2}]}"""
    )
    old = hmpmas.solve(hmpmas.load(document, {"h": before}))
    result = hmpmas.solve(hmpmas.load(document, {"h": after}), start=old)
    assert (result.status, result.cost) == ("converged", pytest.approx(cost))
