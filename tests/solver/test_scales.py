"""Runs in which something stays put, so that its own movement gives no measure of it."""

import numpy as np
import pytest

import hmpmas
from hmpmas.problem.loader import load_text

CONTROL = "controls: {u: %s}"
DECISION = "decisions: {u: %s}"


def solve(text, k=0, **settings):
    problem = hmpmas.load(load_text(f"{{parameters: {{k: {k}}}, {text}}}", "case"))
    return hmpmas.solve(problem, **{"search": False, **settings})


def steering(rest):
    return f"time: {{end: 2}}, initial: {{x: 0}}, dynamics: {{x: u}}, {rest}"


@pytest.mark.parametrize("bounds", ["[-inf, inf]", "[0, inf]"])
@pytest.mark.parametrize(
    ("kind", "rest", "before", "after", "cost"),
    [
        # u = 1/2
        (CONTROL, "cost: 1 + (u - 1)^2, constraints: {c: final(x) <= k}", 0, 1, 2.5),
        # u = (3/2 - t) / 2 until that is 0
        (CONTROL, "cost: 1 + u^2 + k*abs(u) - x", 3, 0.5, 2 - 1.5**3 / 12),
        # u = 1/4
        (DECISION, "cost: 1 + u^2 + k*abs(u) - x", 3, 0.5, 2 - 1 / 8),
    ],
)
def test_a_start_that_is_nearly_zero_is_left(bounds, kind, rest, before, after, cost):
    text = steering(f"{kind % bounds}, {rest}")
    idle = solve(text, before)
    assert idle.converged and abs(idle.phases["main"].states["x"]).max() < 1e-6
    result = solve(text, after, start=idle)
    assert (result.status, result.cost) == ("converged", pytest.approx(cost, rel=1e-6))


def test_a_control_may_need_to_be_a_thousand_million():
    result = solve(
        "time: {end: 2}, initial: {x: 0, y: 1}, controls: {u: [0, inf]}, dynamics: {x: k*u, y: 0},"
        " cost: (k*u)^2 - x + y",
        1e-9,
    )
    assert (result.status, result.cost) == ("converged", pytest.approx(2 - 2 / 3, rel=1e-6))


def test_a_limit_that_holds_an_epidemic_where_it_began_has_its_price():
    """A constant u = 0.6 - log(k / 0.001) / 100 costs 200 u^2."""
    result = solve(
        "time: {end: 200}, initial: {I: 0.001}, controls: {u: [0, 1]}, dynamics: {I: (0.3 - 0.5*u)*I}, cost: u^2,"
        " constraints: {c: final(I) <= k}",
        0.001,
    )
    assert result.constraints["c"].shadow_price == pytest.approx(2400, rel=1e-3)
    assert result.sensitivities["k"] == pytest.approx(-2400, rel=1e-3)


@pytest.mark.parametrize("bounds", ["[-1, 1]", "[-inf, inf]"])
@pytest.mark.parametrize("limited", ["final(x)", "integral(u)"])
def test_a_limit_that_holds_a_state_at_zero_has_its_price(bounds, limited):
    """A constant u = k / 2 costs 2 (k/2 - 1)^2."""
    result = solve(steering(f"{CONTROL % bounds}, cost: (u - 1)^2, constraints: {{c: {limited} <= k}}"))
    assert result.constraints["c"].shadow_price == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("limited", ["final(x)", "x"])
def test_a_stock_of_zero_is_feasible(limited):
    result = solve(steering(f"controls: {{u: [0, 1]}}, cost: (u - 1)^2, constraints: {{c: {limited} <= k}}"))
    assert (result.status, result.cost) == ("converged", pytest.approx(2, rel=1e-6))


@pytest.mark.parametrize(("bound", "idle", "tilt"), [(1000, 0, 0.01095), (100, 20, -0.01875)])
def test_wide_bounds_do_not_make_every_well_look_like_a_known_one(bound, idle, tilt):
    """A constant u is best, so the cost is a function of where x ends."""
    others = {f"v{k}": [-1, 1] for k in range(idle)}
    document = {
        "time": {"end": 1},
        "initial": {"x": 0},
        "controls": {"u": [-bound, bound], **others},
        "dynamics": {"x": "u"},
        "cost": " + ".join(["u^2/2", *(f"{name}^2" for name in others)]),
        "terminal_cost": f"2 + cos(20*x) + {tilt}*x",
    }
    x = np.linspace(-1, 1, 200_001)
    least = (x**2 / 2 + 2 + np.cos(20 * x) + tilt * x).min()
    assert hmpmas.solve(hmpmas.load(document)).cost == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize(
    ("rest", "cost"),
    [
        # Wait, and then go at full speed.
        ("controls: {u: [0, 1]}, cost: x, terminal_cost: k*(x - 1)^2", 1 / 2),
        # u = t / 2
        ("controls: {u: [0, 3]}, cost: u^2 + x, terminal_cost: 'k*max(1 - x, 0)'", 4 / 3),
    ],
)
def test_a_heavy_penalty_does_not_blunt_the_tolerance(rest, cost):
    result = solve(steering(rest), 1e9, search=True)
    assert (result.status, result.cost) == ("converged", pytest.approx(cost, rel=3e-6))


def test_a_penalty_that_swamps_the_cost_is_warned_of():
    result = solve(steering("controls: {u: [0, 1]}, cost: x, terminal_cost: k*(x - 1)^2"), 1e13, search=True)
    (warning,) = result.warnings
    assert "write that as a constraint" in warning
    assert abs(result.cost - 1 / 2) < float(warning.split("within ")[1].split(",")[0])
