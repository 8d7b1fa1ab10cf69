"""Optima that rest on a corner of max, min or abs pass. Runs that need a slope beyond the corner's two fail."""

import numpy as np
import pytest
from written_results import failed, leg, load, trapezoid_weights, written

from hmpmas.result.types import Ending
from hmpmas.verification import verify

pytestmark = pytest.mark.usefixtures("only_nearby")

STEER = "initial: {x: 0}, controls: {u: [-5, 5]}, dynamics: {x: u}"


def in_windows(t, series):
    """Linear over each window of four steps."""
    return np.interp(t, t[::4], series[::4])


def following(height, corner):
    """x = height sin t throughout. The corner has to supply the slope x'', and it has at most 1."""
    t = np.linspace(0, np.pi / 2, 801)
    problem = load(
        f"time: {{end: {t[-1]}}}, {STEER}, definitions: {{e: x - {height}*sin(t)}}, cost: 'u^2/2 + {corner}'"
    )
    u, cost = height * np.cos(t), height**2 * (t + np.sin(2 * t) / 2) / 4
    return written(problem, leg(t, {"x": height * np.sin(t)}, {"x": in_windows(t, -u)}, cost, {"u": u}))


@pytest.mark.parametrize("corner", ["abs(e)", "max(e, -e)", "-min(e, 0)"])
def test_a_state_on_a_corner_of_the_cost(corner):
    assert failed(following(0.9, corner)) == set()
    assert "costate equation" in failed(following(1.1, corner))


def test_a_corner_supplies_no_slope_of_the_wrong_sign():
    assert "costate equation" in failed(following(0.9, "max(e, 0)"))


def arriving(costate_factor=1.0):
    """x = (1 - t)^2 / 2 comes to rest at 0, within a window."""
    t = np.linspace(0, 2.3, 1001)
    left = np.maximum(1 - t, 0)
    problem = load(f"time: {{end: 2.3}}, {STEER}, cost: u^2/2 + abs(x)", **{"initial.x": 0.5})
    costates = {"x": costate_factor * in_windows(t, left)}
    return written(problem, leg(t, {"x": left**2 / 2}, costates, (1 - left**3) / 3, {"u": -left}))


def test_the_costate_equation_still_holds_away_from_the_corner():
    assert failed(arriving()) == set()
    assert "costate equation" in failed(arriving(1.03))


def vaccinating(price):
    """The fastest useful rate, u S = 0.01, is best while the price is below the costate times S."""
    problem = load(
        "time: {end: 50}, initial: {S: 1}, controls: {u: [0, 1]}, dynamics: {S: '-min(u*S, 0.01)'},"
        f"cost: S + {price}*u, terminal_cost: S"
    )
    t = np.linspace(0, 50, 401)
    s = 1 - t / 100
    costate, cost = 51 - t - price * (2 - 1 / s), t - t**2 / 200 - price * np.log(s)
    return written(problem, leg(t, {"S": s}, {"S": in_windows(t, costate)}, cost, {"u": 0.01 / s}))


def test_a_control_on_a_corner_of_the_dynamics():
    assert failed(vaccinating(0.4)) == set()
    assert "Hamiltonian minimisation" in failed(vaccinating(8))


def coasting(stop):
    """The costate is 3 - t, so it pays to push until t = 2."""
    problem = load(
        "time: {end: 3}, initial: {x: 3}, controls: {u: [-1, 1]}, dynamics: {x: u}, cost: abs(u) + x"
    )
    t = np.append(np.linspace(0, stop, 41), np.linspace(stop + 1e-9, 3, 40))
    pushed = np.minimum(t, stop)
    cost = pushed + 3 * t - pushed * t + pushed**2 / 2
    return written(problem, leg(t, {"x": 3 - pushed}, {"x": 3 - t}, cost, {"u": -1.0 * (t <= stop)}))


def test_a_control_on_a_corner_of_the_cost():
    assert failed(coasting(2)) == set()
    assert failed(coasting(1.9)) == {"Hamiltonian minimisation", "collocation"}


def sharing(worth):
    """All of the budget goes to u unless v is worth more."""
    problem = load(
        "time: {end: 1}, initial: {x: 0}, controls: {u: [-2, 2], v: [-2, 2]}, dynamics: {x: u + v},"
        f"cost: -u - {worth}*v, constraints: {{budget: abs(u) + abs(v) <= 1}}"
    )
    t = np.linspace(0, 1, 41)
    return written(
        problem, leg(t, {"x": t}, {"x": 0}, -t, {"u": 1, "v": 0}, masses={"budget": trapezoid_weights(t)})
    )


def test_a_control_on_a_corner_of_a_constraint():
    assert failed(sharing(0.7)) == set()
    assert "collocation" in failed(sharing(1.3))


def reaching(weight, ending):
    """x reaches 1 at t = 2 with a costate of -1/2, which takes a weight of 1/2 on the miss."""
    problem = load(f"time: {{end: 3}}, {STEER}, cost: u^2/2, parameters: {{w: {weight}}}, {ending}")
    t = np.linspace(0, 2, 21)
    legs = [leg(t, {"x": t / 2}, {"x": -0.5}, t / 8, {"u": 0.5}, Ending.FIXED)]
    if len(problem.phases) == 2:
        after = problem.phases[1]
        x, costate = (1, 0) if "entry_cost" in ending else (0, 1)
        legs.append(
            leg(np.linspace(2, 3, 5), {"x": x}, {"x": costate}, 0.25, dict.fromkeys(after.controls, 0))
        )
    return written(problem, *legs)


@pytest.mark.parametrize(
    ("ending", "check"),
    [
        ("terminal_cost: w*abs(x - 1), phases: [{name: a, until: 2}]", "terminal costate"),
        ("phases: [{name: a, until: 2}, {name: b, entry_cost: w*abs(x - 1)}]", "costate jumps"),
        (
            "terminal_cost: x, phases: [{name: a, until: 2}, {name: b, dynamics: {x: 0}, jump: {x: w*abs(x - 1)}}]",
            "costate jumps",
        ),
    ],
)
def test_a_corner_at_the_end_of_a_phase(ending, check):
    assert failed(reaching(0.51, ending)) == set()
    assert check in failed(reaching(0.49, ending))


def stopping(fee):
    """On x = t^2 / 2, H is -1/2 at t = 1, which a fee of 1/2 for each unit of time balances."""
    problem = load(
        f"time: {{end: 2}}, {STEER}, cost: u^2/2 + 3*abs(x - t^2/2), terminal_cost: {fee}*t + 5*(t - 1)^2 - x,"
        "phases: [{name: a, until: optimal}]"
    )
    t = np.linspace(0, 1, 801)
    return written(problem, leg(t, {"x": t**2 / 2}, {"x": -t}, t**3 / 6, {"u": t}, Ending.OPTIMAL))


def test_a_free_time_after_a_corner_that_moves():
    assert failed(stopping(0.5)) == set()
    assert "Hamiltonian continuity" in failed(stopping(0.55))


def finishing(fine):
    """Each unit of time earns 1, until the fine for being late begins."""
    problem = load(
        f"time: {{end: 2}}, initial: {{x: 0}}, dynamics: {{x: 1}}, terminal_cost: '{fine}*max(t - 1, 0) - x',"
        "phases: [{name: a, until: optimal}]"
    )
    t = np.linspace(0, 1, 5)
    return written(problem, leg(t, {"x": t}, {"x": -1}, 0, ending=Ending.OPTIMAL))


def test_a_free_time_on_a_corner_of_time_alone():
    assert failed(finishing(5)) == set()
    assert "Hamiltonian continuity" in failed(finishing(0.9))


def meeting(costates):
    """x and y reach 1 together. The guard's normal is any mixture of theirs, so the costates share a sign."""
    a, b = costates
    problem = load(
        "time: {end: 3}, initial: {x: 0, y: 0}, controls: {u: [0, 3], v: [0, 3]}, dynamics: {x: u, y: v},"
        f"cost: {-a}*u^2/2 + {-b}*v^2/2 + {-(a + b) / 2}, phases: [{{name: a, until: 'min(x, y) >= 1'}}]"
    )
    t = np.linspace(0, 1, 21)
    return written(
        problem, leg(t, {"x": t, "y": t}, {"x": a, "y": b}, -(a + b) * t, {"u": 1, "v": 1}, Ending.GUARD)
    )


def test_a_corner_of_a_guard():
    assert failed(meeting((-1, -3))) == set()
    assert "terminal costate" in failed(meeting((1, -3)))


def test_collocation_still_decides_where_a_corner_is_idle():
    t = np.linspace(0, 2, 21)
    problem = load(f"time: {{end: 2}}, {STEER}, cost: 'u^2/2 + max(x - 7, 0)', terminal_cost: -x")
    report = verify(written(problem, leg(t, {"x": t}, {"x": -1}, t / 2, {"u": 1})))
    assert report.verified and report.checks[-2].error is not None
