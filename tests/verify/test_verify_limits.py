"""A constraint is measured by its own bound, wherever and however briefly that applies."""

import numpy as np
import pytest
from written_results import failed, leg, load, written

import hmpmas
from hmpmas.direct.model import Model, Points
from hmpmas.direct.sizes import measure
from hmpmas.result.types import Ending
from hmpmas.verification import verify

pytestmark = pytest.mark.usefixtures("only_nearby")

# Each has x <= cap at t = 4, and nothing tighter before.
BRIEF_LIMITS = {
    "a window": "constraints: {beds: {holds: x <= cap, during: [3.9, 4]}}",
    "a step": "constraints: {beds: 'x <= if(3.9 <= t < 4, cap, 1e6*cap)'}",
    "a ramp": "series: {rise: {at: {0: 1, 4: 1, 4.0001: 9}, between: linear}}, constraints: {beds: x <= cap*rise}",
}


def rising(limit, unit, cap):
    """Left alone, x is t in these units."""
    return (
        f"time: {{end: 10}}, parameters: {{cap: {cap * unit}}}, initial: {{x: 0}}, controls: {{u: [0, 1]}},"
        f"dynamics: {{x: {unit}*(1 - u)}}, cost: u^2, {BRIEF_LIMITS[limit]}"
    )


@pytest.mark.parametrize("limit", BRIEF_LIMITS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_brief_limit_is_measured_by_its_bound(limit, unit):
    t = np.union1d(np.linspace(0, 10, 101), [4 - 1e-9, 4])
    idle = written(load(rising(limit, unit, cap=3.95)), leg(t, {"x": unit * t}, {"x": 0}, 0, {"u": 0}))
    (failure,) = verify(idle).failures
    assert (failure.name, failure.error) == ("constraints", pytest.approx(0.05 / 3.95, rel=1e-3))


@pytest.mark.parametrize(("method", "unit"), [("direct", 1e-9), ("hmp", 1e7)])
def test_a_window_is_kept_in_any_units(method, unit):
    """u is 3/4 until t = 4."""
    result = hmpmas.solve(load(rising("a window", unit, cap=1)), method=method, search=False)
    assert (result.status, result.cost) == ("converged", pytest.approx(4 * 0.75**2, rel=1e-6))
    assert failed(result) == set()


def two_phases(constraint, first="", second=""):
    """x = 0.1 - t + t^2 dips to -0.15 in the first phase."""
    problem = load(
        f"time: {{end: 2}}, initial: {{x: 0.1}}, dynamics: {{x: 2*t - 1}}, cost: 1, constraints: {{c: {constraint}}},"
        f"phases: [{{name: a, until: 1.5, {first}}}, {{name: b, {second}}}]"
    )
    a, b = np.linspace(0, 1.5, 16), np.linspace(1.5, 2, 6)
    return written(
        problem,
        leg(a, {"x": 0.1 - a + a**2}, {"x": 0}, a, ending=Ending.FIXED),
        leg(b, {"x": 0.1 - b + b**2}, {"x": 0}, b),
    )


def test_a_constraint_that_is_undefined_in_an_early_phase_fails():
    assert failed(two_phases("sqrt(x + 0.2) <= 5")) == set()
    assert failed(two_phases("sqrt(x) <= 5")) == {"constraints"}


def test_a_slight_breach_of_a_large_bound_hides_no_other():
    """The first phase ends 0.05 above its bound, and the second 1 above its two million."""
    first, second = "definitions: {e: x - 0.8}", "definitions: {e: 1e6*x - 2099999}"
    (failure,) = verify(two_phases("e <= 0", first, second)).failures
    assert (failure.name, failure.error) == ("constraints", pytest.approx(0.05 / 0.8))


@pytest.mark.parametrize("dust", [0, 1e-10, 1e-7])
def test_a_supply_that_is_zero_at_times_is_measured_by_its_deliveries(dust):
    problem = load(
        "time: {end: 2}, initial: {S: 1}, controls: {u: [0, 1]}, dynamics: {S: -u*S}, cost: S,"
        "constraints: {supply: 'u*S <= if(t < 1, 0, 0.02)'}"
    )
    t = np.linspace(0, 2, 21)
    s = 1 - 0.02 * np.maximum(t - 1, 0)
    run = Points(t, s[:, None], np.where(t < 1, dust, 0.02 / s)[:, None])
    assert 0.02 <= measure(Model(problem), [run]).limits[0][0] < 0.05
