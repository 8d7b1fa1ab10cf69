"""Series, `if` and `during`: jumps in the data, against closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import hmpmas
from hmpmas.problem.loader import load_text
from hmpmas.verification import verify

PRICES = [3, 2.5, 2.2, 1.9, 1.4, 1.2, 0.7, 0.9, 0.3, 0.2]
DAILY = [round(2 - day / 37, 6) for day in range(100)]


def paid_until(time):
    return np.interp(time, range(101), np.cumsum([0, *DAILY]))


def best_of(function, low, high):
    found = minimize_scalar(function, bounds=(low, high), method="bounded", options={"xatol": 1e-9})
    return found.fun, [found.x]


def priced(prices):
    """A clock, and a price for each day."""
    series = f"{{p: {{at: {dict(enumerate(prices))}, between: step}}}}"
    return f"time: {{end: {len(prices)}}}, initial: {{x: 0}}, dynamics: {{x: 1}}, series: {series}"


def two_phases(rest, first="", second=""):
    return f"{{{rest}, phases: [{{name: a, {first}}}, {{name: b, {second}}}]}}"


CASES = {
    "a control that jumps with its price": (
        # u = 1 / (2 price)
        "{time: {end: 3}, initial: {x: 0}, controls: {u: [0, 9]}, dynamics: {x: u}, terminal_cost: -x,"
        " cost: 'if(t < 1.234, 1, 4) * u^2'}",
        -(1.234 / 4 + (3 - 1.234) / 16),
        [],
    ),
    "a late start": (
        "{time: {start: 1e6, end: 1000003}, initial: {x: 0}, controls: {u: [0, 9]}, dynamics: {x: u},"
        " terminal_cost: -x, cost: 'if(1000001 <= t < 1000002.5, 1, 4) * u^2'}",
        -(1.5 / 4 + 1.5 / 16),
        [],
    ),
    "growth at a rate with steps": (
        "{time: {end: 10}, series: {r: {at: {0: 0.3, 2.7: -0.1, 6.1: 0.5}, between: step}}, initial: {x: 1},"
        " dynamics: {x: r * x}, terminal_cost: x}",
        math.exp(0.3 * 2.7 - 0.1 * 3.4 + 0.5 * 3.9),
        [],
    ),
    "a linear series with parameters": (
        "{time: {end: 10}, parameters: {top: 4, turn: 3}, initial: {x: 0}, dynamics: {x: r}, terminal_cost: x,"
        " series: {r: {at: {1: 2, turn: top, 8: 0}, between: linear}}}",
        2 + 6 + 10,
        [],
    ),
    "amounts that overlap": (
        "{time: {end: 4}, initial: {x: 0}, dynamics: {x: r}, cost: x,"
        " series: {r: {at: {0.5: 2, 1: 3, 3.5: 8}, between: amounts}}}",
        2 * 3 + 3 * 2.5 + 8 * 0.125,
        [],
    ),
    "a supply that limits the control": (
        "{time: {end: 4}, initial: {x: 0}, controls: {u: [0, 9]}, dynamics: {x: u}, terminal_cost: -x,"
        " series: {s: {at: {0: 3, 1.1: 0.5, 2.9: 2}, between: step}}, constraints: {supply: u <= s}}",
        -(3.3 + 0.9 + 2.2),
        [],
    ),
    "a cap for a while": (
        # Up to 1 by t = 2, level until 3, and then u = 1.
        "{time: {end: 5}, initial: {x: 0}, controls: {u: [0, 9]}, dynamics: {x: u}, cost: u^2, terminal_cost: -2*x,"
        " constraints: {cap: {holds: x <= 1, during: [2, 3]}}}",
        1 / 3 + 2 - 6,
        [],
    ),
    "a floor that must be reached in time": (
        "{time: {end: 5}, initial: {x: 0}, controls: {u: [-9, 9]}, dynamics: {x: u}, cost: u^2,"
        " constraints: {floor: {holds: x >= 3, during: [2, inf]}}}",
        4.5,
        [],
    ),
    "a budget for a while": (
        "{time: {end: 5}, initial: {x: 0}, controls: {u: [0, 9]}, dynamics: {x: u}, cost: u^2, terminal_cost: -2*x,"
        " constraints: {budget: {holds: integral(u) <= 1, during: [1, 3]}}}",
        -3 + 0.5 - 2,
        [],
    ),
    "a fixed switch on a break": (
        two_phases(
            "time: {end: 4}, initial: {x: 0}, controls: {u: [0, 9]}, dynamics: {x: u}, terminal_cost: -x,"
            " cost: 'if(t < 1, 1, 4) * u^2'",
            "until: 1",
            "entry_cost: 'if(t <= 1, 2, 50)'",
        ),
        2 - (1 / 4 + 3 / 16),
        [1],
    ),
    "a switch that is best on a break": (
        two_phases(
            priced(PRICES),
            "until: optimal, cost: 1",
            "cost: p",
        ),
        6 + sum(PRICES[6:]),
        [6],
    ),
    "a switch that is best between daily breaks": (
        two_phases(
            priced(DAILY),
            "until: optimal, cost: 0.05 * x",
            "cost: p",
        ),
        *best_of(lambda s: 0.025 * s**2 + paid_until(100) - paid_until(s), 20, 30),
    ),
    "a spell of set length that is best on two breaks": (
        "{" + priced([1, 2, 5, 6, 4, 1, 1, 1, 1, 1]) + ", cost: p, phases: [{name: a, until: optimal},"
        " {name: b, until: optimal, duration: [3, 3], cost: 0}, {name: c}]}",
        8,
        [2, 5],
    ),
    "a guard after a jump in the rate": (
        two_phases(
            "time: {end: 10}, initial: {x: 1}, dynamics: {x: 'if(t < 2, 0.1, 0.6) * x'}",
            "until: x >= 5",
            "cost: 1",
        ),
        8 - (math.log(5) - 0.2) / 0.6,
        [2 + (math.log(5) - 0.2) / 0.6],
    ),
    "a guard that is best met on a break": (
        # x = 1 at time T costs 1 / T, and waiting costs 0.1 until t = 2 and 1 after it.
        two_phases(
            "time: {end: 6}, initial: {x: 0}, controls: {u: [0, 5]}, dynamics: {x: u}",
            "until: x >= 1, cost: 'u^2 + if(t < 2, 0.1, 1)'",
            "cost: u^2",
        ),
        0.7,
        [2],
    ),
    "a fine for switching late": (
        two_phases(
            "time: {end: 10}, initial: {x: 0}, dynamics: {x: 1}",
            "until: optimal",
            "cost: 1, entry_cost: 'if(t <= 7, 0, 5)'",
        ),
        3,
        [7],
    ),
    "a date for each member": (
        "time: {end: 10}\ngroups: {g: 3}\nparameters:\n  opens[g]: [1, 4.5, 20]\ninitial:\n  x[g]: 0\n"
        "dynamics:\n  x[g]: if(t < opens[g], 0, g)\nterminal_cost: sum(x)",
        9 + 11,
        [],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_reaches_the_closed_form(name, only_nearby):
    text, cost, times = CASES[name]
    result = hmpmas.solve(load_text(text, "case"))
    assert result.status == "converged"
    assert result.cost == pytest.approx(cost, rel=3e-6)
    assert result.switching_times == pytest.approx(times, abs=2e-3)
    assert not verify(result).failures


@pytest.mark.parametrize(
    "name",
    [
        "a control that jumps with its price",
        "a supply that limits the control",
        "a cap for a while",
        "a switch that is best on a break",
        "a spell of set length that is best on two breaks",
    ],
)
def test_the_direct_method_reaches_it_too(name, only_nearby):
    text, cost, _ = CASES[name]
    result = hmpmas.solve(load_text(text, "case"), method="direct")
    assert (result.status, result.cost) == ("converged", pytest.approx(cost, rel=3e-6))
    assert not verify(result, collocation=False).failures


@pytest.mark.parametrize("guess", [0.3, 5.5, 6, 9.5])
def test_one_start_travels_across_the_breaks(guess):
    text, cost, _ = CASES["a switch that is best on a break"]
    result = hmpmas.solve(load_text(text, "case"), search=False, guess={"t_s1": guess})
    assert (result.status, result.cost) == ("converged", pytest.approx(cost, rel=1e-6))


def test_a_time_that_is_put_on_a_break_still_tries_the_other_side(only_nearby):
    """Past day 49 the cost falls too slowly for a rough solve to tell."""
    weights = dict(
        zip(range(0, 70, 7), [0.7, 0.88, 1.45, 1.18, 1.64, 0.82, 1.07, 1.13, 1.49, 0.5], strict=True)
    )
    text = f"""
        time: {{end: 70}}
        series: {{w: {{at: {weights}, between: step}}}}
        initial: {{S: 0.99, I: 0.01}}
        controls: {{u: {{bounds: [0, 0.6], every: 7}}}}
        parameters: {{cut: 0}}
        flows: {{S -> I: 0.411942 * (1 - u) * (1 - cut) * S * I, 'I ->': I / 5}}
        cost: 60 * I^2 + 2 * I + u^2 + 0.358262 * cut * w
        constraints: {{cap: I <= 0.05}}
        phases:
          - {{name: a, until: optimal}}
          - {{name: b, parameters: {{cut: 0.4}}, until: optimal, duration: [3, 40]}}
          - {{name: c}}
    """
    result = hmpmas.solve(load_text(text, "case"), search=False)
    assert result.converged and result.switching_times[1] > 49.5
    assert not verify(result).failures


def test_a_jump_is_stored_as_two_points_and_the_control_jumps_with_it():
    run = hmpmas.solve(load_text(CASES["a control that jumps with its price"][0], "case")).phases["main"]
    after = int(np.flatnonzero(run.t == 1.234)[0])
    assert run.t[after - 1] == pytest.approx(1.234, rel=1e-14)
    np.testing.assert_allclose(
        run.controls["u"], np.where(np.arange(len(run.t)) < after, 1 / 2, 1 / 8), rtol=1e-4
    )


def test_a_value_of_a_series_has_its_sensitivity_and_a_time_has_none():
    sensitivities = hmpmas.solve(load_text(CASES["a linear series with parameters"][0], "case")).sensitivities
    assert sensitivities["top"] == pytest.approx(1 + 2.5)
    assert "turn" not in sensitivities


def test_slack_and_price_are_those_within_the_window():
    text = CASES["a cap for a while"][0]
    # The cost is c^2 / 3 - 2 c - 2 for a cap of c.
    assert hmpmas.solve(load_text(text, "case")).constraints["cap"].shadow_price == pytest.approx(
        4 / 3, rel=1e-3
    )
    assert hmpmas.solve(load_text(text.replace("<= 1", "<= 4"), "case")).constraints[
        "cap"
    ].slack == pytest.approx(1, rel=1e-3)
