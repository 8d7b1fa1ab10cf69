"""Problems of every awkward kind whose optimum is known in closed form or from the literature."""

import math

import numpy as np
import pytest
import yaml
from scipy.integrate import quad, solve_ivp
from scipy.optimize import minimize_scalar

import hmpmas
from hmpmas.verification import verify

pytestmark = pytest.mark.usefixtures("only_nearby")


def riccati_cost(a, b, q, x0, horizon):
    """The least integral of x'qx + u'u for dx/dt = ax + bu."""
    a, b, q, x0 = (np.array(each, dtype=float) for each in (a, b, q, x0))

    def rate(_, flat):
        p = flat.reshape(a.shape)
        return (a.T @ p + p @ a - p @ b @ b.T @ p + q).ravel()

    end = solve_ivp(rate, (0, horizon), np.zeros(a.size), method="LSODA", rtol=1e-11, atol=1e-14).y[:, -1]
    return x0 @ end.reshape(a.shape) @ x0


def least_exponential_hamiltonian(time_left):
    u = min(max(math.log(2 * time_left), -1), 1)
    return math.exp(u) - 2 * time_left * u


def timed_switch_cost(time):
    """x rises at rate 1, is multiplied by t at the switch, and should end near 2."""
    return (time * time - 2) ** 2 + math.sin(time) + time


# name: (problem, cost, switching times)
CASES = {
    "minimum time": (
        """{time: {end: 10}, initial: {x: 1, v: 0}, controls: {u: [-1, 1]}, dynamics: {x: v, v: u}, cost: 1,
        constraints: {there: final(x) == 0, still: final(v) == 0}, phases: [{name: go, until: optimal}]}""",
        2,
        [],
    ),
    "Bryson and Denham's second-order state constraint": (
        """{time: {end: 1}, initial: {x: 0, v: 1}, controls: {u: [-inf, inf]}, dynamics: {x: v, v: u},
        cost: u^2/2, constraints: {wall: x <= 1/9, back: final(x) == 0, speed: final(v) == -1}}""",
        4,
        [],
    ),
    "growth by e^12": (
        "{time: {end: 4}, initial: {x: 1}, controls: {u: [-inf, inf]}, dynamics: {x: 3*x + u}, cost: x^2 + u^2}",
        riccati_cost([[3]], [[1]], [[1]], [1], 4),
        [],
    ),
    "growth by e^51": (
        "{time: {end: 17}, initial: {x: 1}, controls: {u: [-inf, inf]}, dynamics: {x: 3*x + u}, cost: x^2 + u^2}",
        3 + math.sqrt(10),
        [],
    ),
    "rates a hundred million times apart": (
        """{time: {end: 5}, initial: {x: 0, y: 1}, controls: {u: [-inf, inf]},
        dynamics: {x: 1e8*(y - x), y: u - y}, cost: x^2 + u^2}""",
        riccati_cost([[-1]], [[1]], [[1]], [1], 5),
        [],
    ),
    "corner of a control": (
        # Full effort until the costate, 4 x (2 - t) at rest, falls to 1: (1 - s)(2 - s) = 1/4.
        "{time: {end: 2}, initial: {x: 1}, controls: {u: [-1, 1]}, dynamics: {x: u}, cost: abs(u) + 2*x^2}",
        (stop := (3 - math.sqrt(2)) / 2) + 2 * (1 - (1 - stop) ** 3) / 3 + 2 * (1 - stop) ** 2 * (2 - stop),
        [],
    ),
    "start at a thousand million": (
        """{time: {start: 1e9, end: 1000000001}, initial: {x: 1}, controls: {u: [-inf, inf]}, dynamics: {x: u},
        cost: x^2 + u^2, phases: [{name: a, until: optimal}, {name: b, cost: x^2 + u^2 + (1e9 - t + 0.7)}]}""",
        math.tanh(1) - 0.045,
        [1e9 + 0.7],
    ),
    "escape in finite time": (
        # With w = x^2 + u this is the integrator's regulator.
        """{time: {end: 3}, initial: {x: 1}, controls: {u: [-inf, inf]}, dynamics: {x: x^2 + u},
        cost: x^2 + (x^2 + u)^2}""",
        math.tanh(3),
        [],
    ),
    "singular arc": (
        "{time: {end: 2}, initial: {x: 1}, controls: {u: [-1, 1]}, dynamics: {x: u}, cost: x^2}",
        1 / 3,
        [],
    ),
    "bang-bang": (
        "{time: {end: 3.3}, initial: {x: 1}, controls: {u: [0, 1]}, dynamics: {x: u*x}, cost: (u - 1)*x}",
        -math.exp(2.3),
        [],
    ),
    "concave cost": (
        "{time: {end: 3.1}, initial: {x: 0}, controls: {u: [0, 1]}, dynamics: {x: u}, cost: sqrt(u) - x}",
        -(2.1**2) / 2,
        [],
    ),
    "exponential cost": (
        "{time: {end: 2}, initial: {x: 0}, controls: {u: [-1, 1]}, dynamics: {x: u}, cost: exp(u) - 2*x}",
        quad(least_exponential_hamiltonian, 0, 2, points=[1 / (2 * math.e), math.e / 2])[0],
        [],
    ),
    "cost with infinite curvature at a bound": (
        # u = (time left / 1.5)^2
        "{time: {end: 1}, initial: {x: 0}, controls: {u: [0, 1]}, dynamics: {x: u}, cost: u^1.5 - x}",
        -1 / 27,
        [],
    ),
    "coupled controls": (
        """{time: {end: 1}, initial: {x: 1}, controls: {a: [-inf, inf], b: [-inf, inf]},
        dynamics: {x: a}, cost: x^2 + a^2 + 100*(a - b)^2}""",
        math.tanh(1),
        [],
    ),
    "rates a thousand times apart": (
        """{time: {end: 5}, initial: {x: 0, y: 1}, controls: {u: [-inf, inf]},
        dynamics: {x: 1000*(y - x), y: u - y}, cost: x^2 + u^2}""",
        riccati_cost([[-1000, 1000], [0, -1]], [[0], [1]], [[1, 0], [0, 0]], [0, 1], 5),
        [],
    ),
    "guard met for an instant": (
        """{time: {end: 10}, initial: {x: 0}, dynamics: {x: cos(t)},
        phases: [{name: wait, cost: 0, until: x >= 0.999999}, {name: pay, cost: 1}]}""",
        10 - math.asin(0.999999),
        [math.asin(0.999999)],
    ),
    "guard met only in a narrow window": (
        """{time: {end: 100}, initial: {x: 0}, dynamics: {x: 1},
        phases: [{name: wait, cost: 0, until: exp(-((x - 41.37)/0.05)^2) >= 0.5}, {name: pay, cost: 1}]}""",
        100 - 41.37 + 0.05 * math.log(2) ** 0.5,
        [41.37 - 0.05 * math.log(2) ** 0.5],
    ),
    "guard met exactly at the horizon": (
        """{time: {end: 4}, initial: {x: 1}, controls: {u: [-inf, inf]}, dynamics: {x: u}, cost: x^2 + u^2,
        phases: [{name: a, until: t >= 4}, {name: b, entry_cost: 1}]}""",
        1 + math.tanh(4),
        [4],
    ),
    "narrow dip in a switching cost": (
        """{time: {end: 20}, initial: {x: 0}, dynamics: {x: 1}, cost: 0, phases: [{name: a, until: optimal},
        {name: b, entry_cost: 3 + 1e-4*(t - 4)^2*(t - 13.3)^2 - 2*exp(-((t - 13.3)/0.3)^2) + 1e-5*(t - 13.3)^2}]}""",
        1,
        [13.3],
    ),
    "soft landing": (
        # Free fall, then full thrust: the fuel is 2 sqrt(17).
        """{time: {end: 10}, initial: {h: 10, v: -2}, controls: {u: [0, 3]}, dynamics: {h: v, v: u - 1.5}, cost: u,
        constraints: {down: final(h) == 0, soft: final(v) == 0}, phases: [{name: land, until: optimal}]}""",
        2 * math.sqrt(17),
        [],
    ),
    "guard just missed": (
        """{time: {end: 10}, initial: {x: 0}, dynamics: {x: cos(t)},
        phases: [{name: wait, cost: 2, until: x >= 1.00001}, {name: rest, cost: 1}]}""",
        20,
        [],
    ),
    "guard met exactly on entry": (
        """{time: {end: 2}, initial: {x: 0}, dynamics: {x: 1},
        phases: [{name: a, cost: 1, until: x >= 1}, {name: b, cost: 0, until: x <= 1}, {name: c, cost: 3}]}""",
        4,
        [1, 1],
    ),
    "guard worth steering for": (
        # Reaching x = 1 at time T with constant u costs T + 1/T.
        """{time: {end: 10}, initial: {x: 0}, controls: {u: [-inf, inf]}, dynamics: {x: u},
        phases: [{name: travel, cost: 1 + u^2, until: x >= 1}, {name: rest, cost: u^2}]}""",
        2,
        [1],
    ),
    "guard worth avoiding": (
        """{time: {end: 2}, initial: {x: 0}, controls: {u: [0, 2]}, dynamics: {x: 1 - u}, cost: u^2,
        phases: [{name: safe, until: x >= 1}, {name: fined, entry_cost: 5}]}""",
        0.5,
        [],
    ),
    "moving guard": (
        # x = u t meets 2 - t at T = 2 / (1 + u); T (1 + u^2) is least at u = sqrt(2) - 1.
        """{time: {end: 5}, initial: {x: 0}, controls: {u: [0, 3]}, dynamics: {x: u},
        phases: [{name: chase, cost: 1 + u^2, until: x >= 2 - t}, {name: rest, cost: u^2}]}""",
        4 * (math.sqrt(2) - 1),
        [math.sqrt(2)],
    ),
    "time in a jump and an entry cost": (
        """{time: {end: 3}, initial: {x: 0}, terminal_cost: (x - 2)^2,
        phases: [{name: rise, dynamics: {x: 1}, until: optimal},
                 {name: hold, dynamics: {x: 0}, jump: {x: x*t}, entry_cost: sin(t) + t}]}""",
        (best := minimize_scalar(timed_switch_cost, bounds=(0.5, 2), options={"xatol": 1e-10})).fun,
        [best.x],
    ),
    "ten switches": (
        # A saw tooth of amplitude 1/21.
        yaml.safe_dump(
            {
                "time": {"end": 1},
                "initial": {"x": 0},
                "cost": "x^2",
                "phases": [
                    {"name": f"p{k}", "dynamics": {"x": (-1) ** k}} | ({"until": "optimal"} if k < 10 else {})
                    for k in range(11)
                ],
            }
        ),
        7 / 21**3,
        [(2 * k + 1) / 21 for k in range(10)],
    ),
    "fixed time that has passed": (
        """{time: {end: 4}, initial: {x: 0}, dynamics: {x: 1},
        phases: [{name: a, cost: (t - 3), until: optimal}, {name: b, cost: 1, until: 2}, {name: c, cost: 0}]}""",
        -4.5,
        [3, 3],
    ),
    "duration bounds": (
        """{time: {end: 10}, initial: {x: 0}, dynamics: {x: 1},
        phases: [{name: a, cost: 0, until: optimal},
                 {name: b, cost: -t, until: optimal, duration: [1, 3]},
                 {name: c, cost: 5, until: optimal, duration: [2, 4]}, {name: d, cost: 1}]}""",
        -19.5 + 10,
        [5, 8, 10],
    ),
    "controlled switch tied to a crossing": (
        # The dear phase lasts its shortest, so travel costs T + 1/T as if it were not there.
        """{time: {end: 30}, initial: {x: 0}, controls: {u: [-inf, inf]}, dynamics: {x: u},
        phases: [{name: travel, cost: 1 + u^2, until: x >= 1},
                 {name: dear, cost: 7 + u^2, until: optimal, duration: [2, 5]}, {name: rest, cost: u^2}]}""",
        2 + 14,
        [1, 3],
    ),
    "integral equality": (
        """{time: {end: 1}, initial: {x: 0}, controls: {u: [-inf, inf]}, dynamics: {x: u}, cost: u^2,
        constraints: {area: integral(x) == 1}}""",
        3,
        [],
    ),
    "constraint on a control and a state": (
        """{time: {end: 1}, initial: {x: 1}, controls: {u: [0, 10]}, dynamics: {x: u}, terminal_cost: -x,
        constraints: {supply: u <= x}}""",
        -math.e,
        [],
    ),
    "state constraint with a linear control": (
        """{time: {end: 3}, initial: {x: 0}, controls: {u: [-1, 1]}, dynamics: {x: u}, cost: -x,
        constraints: {ceiling: x <= 1.1}}""",
        -(3 * 1.1 - 1.1**2 / 2),
        [],
    ),
    "two like groups, of which one should get everything": (
        """{time: {end: 1}, initial: {x: 0, y: 0}, controls: {u: [0, 1], w: [0, 1]}, dynamics: {x: u, y: w},
        cost: 0.1*(u^2 + w^2), terminal_cost: -x^2 - y^2, constraints: {stock: integral(u + w) <= 1}}""",
        -0.9,
        [],
    ),
    "reward behind three guards": (
        # Five units of distance in ten of time, and two fees.
        """{time: {end: 10}, initial: {x: 0}, controls: {u: [-1, 1]}, dynamics: {x: u}, cost: u^2,
        phases: [{name: a, until: x >= 1}, {name: b, entry_cost: 1, until: x <= -1},
                 {name: c, entry_cost: 1, until: x >= 1}, {name: d, entry_cost: -50}]}""",
        2.5 + 2 - 50,
        [2, 6, 10],
    ),
    "cheap course that is only just infeasible": (
        """{time: {end: 2}, initial: {x: 0, y: 0.999}, controls: {u: [0, 1]}, dynamics: {x: u, y: 0}, cost: u^2,
        constraints: {enough: final(y) >= 1},
        phases: [{name: a, until: x >= 1}, {name: b, entry_cost: 5, jump: {y: 2}}]}""",
        5.5,
        [2],
    ),
    "threshold far larger than the movement": (
        """{time: {start: 2020, end: 2021}, initial: {x: 1e6}, controls: {u: [-inf, inf]}, dynamics: {x: u},
        cost: u^2 + 1, constraints: {there: final(x) >= 1000001},
        phases: [{name: a, until: t >= 2020.5}, {name: b, cost: u^2}]}""",
        1.5,
        [2020.5],
    ),
    "constraint that is most broken where the cost is least": (
        """{time: {end: 2}, initial: {x: 0}, dynamics: {x: 1}, cost: 0, constraints: {low: final(x) <= 1},
        phases: [{name: a, until: optimal},
                 {name: b, entry_cost: 2 + cos(pi*t), jump: {x: 1.001 - 0.3*(t - 1)^2}, dynamics: {x: 0}}]}""",
        2 - math.cos(math.pi / 300**0.5),
        [1 + 300**-0.5],
    ),
    "guard that must leave room for the next phase": (
        """{time: {end: 3}, initial: {x: 0, y: 0}, controls: {u: [-inf, inf]}, dynamics: {x: u, y: 0},
        cost: u^2 + 0.01, terminal_cost: 10*(1 - y),
        phases: [{name: a, until: x >= 1}, {name: b, until: optimal, duration: [1, 1]}, {name: c, jump: {y: 1}}]}""",
        0.53,
        [2, 3],
    ),
    "symmetric saddle at rest": (
        # Constant u ends at x^2 = 3/4 on either side.
        """{time: {end: 1}, initial: {x: 0}, controls: {u: [-inf, inf]}, dynamics: {x: u}, cost: u^2/2,
        terminal_cost: (x^2 - 1)^2}""",
        3 / 8 + 1 / 16,
        [],
    ),
}


def solve(text, **settings):
    return hmpmas.solve(hmpmas.load(yaml.safe_load(text)), **settings)


@pytest.mark.parametrize("name", CASES)
def test_reaches_the_known_optimum(name):
    text, cost, times = CASES[name]
    result = solve(text)
    assert result.status == "converged"
    assert result.cost == pytest.approx(cost, rel=1e-5)
    assert max(result.residuals.values()) <= 1e-6
    assert not verify(result).failures
    assert result.switching_times == pytest.approx(times, abs=1e-3)


def test_goddard_rocket_reaches_the_altitude_listed_in_cops():
    result = solve(
        """{time: {end: 1}, initial: {h: 1, v: 0, m: 1}, controls: {thrust: [0, 3.5]},
        dynamics: {h: v, v: (thrust - 310*v^2*exp(-500*(h - 1)))/m - 1/h^2, m: -thrust/0.5},
        constraints: {fuel: final(m) >= 0.6}, terminal_cost: -h, phases: [{name: climb, until: optimal}]}"""
    )
    assert result.status == "converged"
    assert result.cost == pytest.approx(-1.01283, abs=1e-5)


def test_a_guard_that_is_only_approached_is_never_met():
    result = solve(
        """{time: {end: 40}, initial: {x: 1}, dynamics: {x: -x}, cost: 1,
        phases: [{name: a, until: x <= 0}, {name: b, cost: 0}]}"""
    )
    assert (result.status, result.course) == ("converged", "a")


def test_a_cost_that_can_reach_zero_converges():
    result = solve(
        "{time: {end: 1}, initial: {x: 0}, controls: {u: [0, 3]}, dynamics: {x: u}, terminal_cost: (x - 1)^2}"
    )
    assert result.status == "converged"
    assert result.cost == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_the_size_of_the_cost_does_not_change_the_policy(factor, offset):
    result = solve(
        f"""{{time: {{end: 1}}, initial: {{x: 1}}, controls: {{u: [-inf, inf]}}, dynamics: {{x: u}},
        cost: {factor}*(x^2 + u^2) + {offset}}}"""
    )
    phase = result.phases["main"]
    assert result.status == "converged"
    np.testing.assert_allclose(phase.controls["u"], -np.sinh(1 - phase.t) / np.cosh(1), atol=1e-3)


def test_shadow_prices_and_slack():
    result = solve(
        """{time: {end: 1}, parameters: {wall: 0.125}, initial: {x: 0, v: 1}, controls: {u: [-inf, inf]},
        dynamics: {x: v, v: u}, cost: u^2/2,
        constraints: {wall: x <= wall, back: final(x) == 0, speed: final(v) == -1, loose: v <= 3}}"""
    )
    # The cost is 4 / (9 wall).
    assert result.constraints["wall"].shadow_price == pytest.approx(4 / (9 * 0.125**2), rel=1e-3)
    assert result.sensitivities["wall"] == pytest.approx(-4 / (9 * 0.125**2), rel=1e-3)
    assert result.constraints["wall"].slack == pytest.approx(0, abs=1e-6)
    assert (result.constraints["loose"].slack, result.constraints["loose"].shadow_price) == (
        pytest.approx(2),
        0,
    )


@pytest.mark.parametrize(
    ("rest", "cost"),
    [
        ("controls: {u: [-1, 1]}, dynamics: {x: u}, cost: abs(u) + 0.2*x", 0.4),
        ("controls: {u: {bounds: [-1, 1], every: 0.5}}, dynamics: {x: u}, cost: abs(u) + 0.2*x", 0.4),
        ("controls: {u: [-1, 1]}, dynamics: {x: u}, cost: u^2 + 3*abs(x - 1) + x", 2),
    ],
)
def test_a_run_may_rest_on_a_corner_throughout(rest, cost):
    result = solve(f"{{time: {{end: 2}}, initial: {{x: 1}}, {rest}}}", max_sweeps=1000)
    assert (result.status, result.cost) == ("converged", pytest.approx(cost, rel=1e-6))


def test_a_slack_constraint_has_no_price_where_nothing_can_be_chosen():
    result = solve(
        "{time: {end: 2}, initial: {x: 1}, dynamics: {x: -x}, cost: abs(x - 0.5), constraints: {cap: x <= 2}}"
    )
    assert (result.status, result.cost) == (
        "converged",
        pytest.approx(1 - math.log(2) + math.exp(-2), rel=1e-5),
    )
    assert result.constraints["cap"].shadow_price == 0


def test_a_run_that_is_best_ended_at_once_takes_no_time():
    result = solve(
        """{time: {end: 2}, initial: {x: 1}, controls: {u: [0, 1]}, dynamics: {x: -u}, cost: 1 + x + 0.1*u,
        terminal_cost: 0.1*x, phases: [{name: a, until: optimal}]}"""
    )
    assert (result.status, result.cost, result.final_time) == ("converged", pytest.approx(0.1), 0)
