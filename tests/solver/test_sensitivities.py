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
