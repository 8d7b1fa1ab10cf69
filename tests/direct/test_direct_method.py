"""Collocation against closed forms and the reference costs."""

import json
import math
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp
from scipy.special import expit

import hmpmas
from hmpmas.direct.local import Collocation
from hmpmas.verification import verify

pytestmark = pytest.mark.usefixtures("only_nearby")

ROOT = Path(__file__).parents[2]
REFERENCES = {
    row["file"]: row
    for row in json.loads((ROOT / "tests/cases/expected.json").read_text())
    if "set" not in row
}
STEER = "time: {end: 2}, initial: {x: 0}, controls: {u: [-inf, inf]}, dynamics: {x: u}, cost: u^2"


def solve(text, **settings):
    return hmpmas.solve(hmpmas.load(yaml.safe_load("{" + text + "}")), method="direct", **settings)


def solve_config(name, overrides=None, **settings):
    return hmpmas.solve(hmpmas.load(ROOT / "configs" / name, overrides), method="direct", **settings)


@pytest.mark.parametrize("name", sorted(set(REFERENCES) - {"workplace.yaml", "switched_nonlinear.yaml"}))
def test_a_local_solve_reaches_the_reference(name):
    result = solve_config(name, search=False)
    assert result.converged
    assert result.cost == pytest.approx(REFERENCES[name]["cost"], rel=1e-6)
    assert result.switching_times == pytest.approx(REFERENCES[name]["switching_times"], abs=1e-3)
    assert max(result.residuals.values()) <= 1e-6


def test_the_workplace_optimum_has_the_known_multipliers_and_sensitivities(capfd):
    result = solve_config("workplace.yaml", search=False, guess={"t_s2": 18})
    assert result.cost == pytest.approx(REFERENCES["workplace.yaml"]["cost"], rel=1e-7)
    assert [switch.multiplier for switch in result.switches] == pytest.approx([-327.9, 0, 670.8], rel=2e-3)
    known = {"I_high": 327.85, "I_low": -670.79, "beta_s": 6031.8, "u_j_max": -15027, "time.end": 36.396}
    assert {key: result.sensitivities[key] for key in known} == pytest.approx(known, rel=2e-3)
    for phase in result.phases.values():
        assert phase.hamiltonian == pytest.approx(36.396, rel=1e-3)
    assert capfd.readouterr() == ("", "")


def test_the_search_finds_the_cheaper_minimum_and_lists_the_other():
    result = solve_config("switched_nonlinear.yaml", guess={"t_s1": 0.24, "t_s2": 3})
    assert result.cost == pytest.approx(REFERENCES["switched_nonlinear.yaml"]["cost"], rel=1e-6)
    assert any(other.cost == pytest.approx(6.2183, rel=1e-3) for other in result.alternatives)


def test_a_start_keeps_a_local_solve_in_its_basin():
    other = solve_config("switched_nonlinear.yaml", search=False, guess={"t_s1": 0.24, "t_s2": 3})
    again = solve_config("switched_nonlinear.yaml", search=False, start=other)
    assert again.cost == pytest.approx(6.2183, rel=1e-4)
    assert again.course == "first > second > third (no time)"


# name: (problem, cost, course)
CLOSED_FORMS = {
    "a guard worth steering for": (
        f"{STEER}, phases: [{{name: a, cost: u^2 + 4, until: x >= 1}}, {{name: b}}]",
        4,
        "a > b",
    ),
    "a guard worth avoiding": (
        f"{STEER}, terminal_cost: -2*x, phases: [{{name: a, until: x >= 1}}, {{name: b, entry_cost: 9}}]",
        -1.5,
        "a",
    ),
    "a guard that is best met on entry": (
        f"{STEER}, phases: [{{name: a, until: 1}}, {{name: b, cost: u^2 + 9, until: x >= 1}}, {{name: c}}]",
        1,
        "a > b (no time) > c",
    ),
    "the same threshold twice": (
        f"{STEER}, phases: [{{name: a, cost: u^2 + 4, until: x >= 1}}, {{name: b, until: x >= 1}}, {{name: c}}]",
        4,
        "a > b (no time) > c",
    ),
    "a fixed time that has passed": (
        f"{STEER}, phases: [{{name: a, cost: u^2 - 1, until: optimal, duration: [0, 1.5]}},"
        "{name: b, until: 1, entry_cost: 1}, {name: c}]",
        -0.5,
        "a > b (no time) > c",
    ),
    "a phase that the horizon cuts": (
        f"{STEER}, phases: [{{name: a, until: 1.5}}, {{name: b, cost: u^2 + 1, until: optimal, duration: [1, 2]}},"
        "{name: c, entry_cost: 9}]",
        0.5,
        "a > b",
    ),
    "Bryson and Denham's state constraint": (
        "time: {end: 1}, initial: {x: 0, v: 1}, controls: {u: [-inf, inf]}, dynamics: {x: v, v: u}, cost: u^2/2,"
        "constraints: {wall: x <= 1/9, back: final(x) == 0, speed: final(v) == -1}",
        4,
        "main",
    ),
    "growth by e^40": (
        "time: {end: 10}, initial: {x: 1}, controls: {u: [-inf, inf]}, dynamics: {x: 4*x + u}, cost: x^2 + u^2",
        4 + math.sqrt(17),
        "main",
    ),
    "a singular arc": (
        "time: {end: 2}, initial: {x: 1}, controls: {u: [-1, 1]}, dynamics: {x: u}, cost: x^2",
        1 / 3,
        "main",
    ),
    "a cost of zero": (
        "time: {end: 1}, initial: {x: 0}, controls: {u: [-2, 2]}, dynamics: {x: u}, terminal_cost: (x - 1)^2",
        0,
        "main",
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_are_reached_and_verified(name):
    text, cost, course = CLOSED_FORMS[name]
    result = solve(text)
    assert (result.status, result.course) == ("converged", course)
    assert result.cost == pytest.approx(cost, rel=1e-5, abs=1e-9)
    assert verify(result).failures == []


@pytest.mark.parametrize(
    ("constraint", "price", "slope"),
    [("final(x) >= b", 3, 3), ("integral(u) == b", -3, 3), ("integral(-u) <= -b", 3, 3), ("u >= b/2", 6, 3)],
)
def test_shadow_prices_costates_and_sensitivities(constraint, price, slope):
    """u = b/2 throughout, at a cost of b^2 / 2."""
    result = solve(f"{STEER}, parameters: {{b: 3}}, constraints: {{goal: {constraint}, idle: x <= 10}}")
    assert result.cost == pytest.approx(4.5, rel=1e-7)
    assert result.constraints["goal"].shadow_price == pytest.approx(price, rel=1e-5)
    assert (result.constraints["idle"].slack, result.constraints["idle"].shadow_price) == pytest.approx(
        (7, 0)
    )
    assert result.sensitivities["b"] == pytest.approx(slope, rel=1e-5)
    assert result.phases["main"].costates["x"] == pytest.approx(-3 if "final" in constraint else 0, abs=1e-5)


def test_an_infeasible_problem_names_the_constraint():
    result = solve(
        f"{STEER.replace('-inf, inf', '-1, 1')}, constraints: {{far: final(x) >= 3, fine: x <= 5}}"
    )
    assert result.status == "infeasible"
    assert "'far'" in result.message and "fine" not in result.message
    assert result.constraints["far"].slack == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "settings", "status"),
    [
        (f"{STEER}, terminal_cost: -3*(x + 1)^2", {}, "unbounded"),
        (f"{STEER} + (x - sin(9*t))^2", {"max_steps": 20}, "grid_limit"),
        (f"{STEER} + (x - 1)^4", {"time_limit": 1e-6}, "time_limit"),
        ("time: {end: 2}, initial: {x: 1}, dynamics: {x: -1}, cost: sqrt(x)", {}, "not_finite"),
    ],
)
def test_a_failure_is_named_and_can_be_saved(text, settings, status, tmp_path):
    solve(text, **settings).save(tmp_path / "failed.h5")
    result = hmpmas.read(tmp_path / "failed.h5")
    assert result.status == status
    assert np.isfinite(result.phases["main"].t).all()


def test_a_switch_that_time_leaves_at_a_break_has_not_converged(monkeypatch):
    """The best switch is at 58.5, and a solve takes it no further than the next point of the series."""
    points = {day: 1 + day % 2 for day in range(60)}
    text = (
        f"time: {{end: 60}}, series: {{w: {{at: {points}, between: linear}}}}, initial: {{x: 0}}, dynamics: {{x: 1}},"
        "phases: [{name: a, cost: w*(x - 58.5), until: optimal}, {name: b}]"
    )
    nearby = solve(text, search=False, guess={"t_s1": 56.5})
    assert nearby.converged and nearby.switching_times == pytest.approx([58.5], abs=1e-3)
    monkeypatch.setattr(Collocation, "out_of_time", lambda self, share=1.0: self.solves >= 3)
    assert solve(text, search=False, guess={"t_s1": 30.5}).status == "time_limit"


def test_an_interrupt_ends_the_search():
    script = (
        "import signal, sys, hmpmas; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "hmpmas.solve(hmpmas.load(sys.argv[1]), method='direct', progress=lambda line: print(line, flush=True))"
    )
    command = [sys.executable, "-c", script, ROOT / "configs/workplace.yaml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate()
    assert "KeyboardInterrupt" in errors
    assert "intervals" not in output


def test_the_checks_do_not_import_the_solver():
    script = "import sys, hmpmas.direct, hmpmas.verification; sys.exit('hmpmas.solver' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_an_empty_compartment_is_scaled_through_a_deep_trough():
    """One case in 60 million falls to 1e-12 and comes back. Acting costs far more than it saves."""
    result = solve(
        "time: {end: 365}, initial: {S: 6e7, E: 0, I: 1}, controls: {u: [0, 1]}, cost: I/6e7 + u^2, flows: {"
        "S -> E: (0.05 + 0.6/(1 + exp(200 - t)))*S*I/6e7*(1 - 0.1*u), E -> I: E/4, I ->: I/4}",
        search=False,
    )

    def rates(t, y):
        exposed, infectious, _ = y
        contact = 0.05 + 0.6 * expit(t - 200)
        return [contact * infectious - exposed / 4, (exposed - infectious) / 4, infectious]

    idle = solve_ivp(rates, (0, 365), [0, 1, 0], method="DOP853", rtol=1e-10, atol=1e-30)
    assert result.converged
    assert result.cost == pytest.approx(idle.y[2, -1] / 6e7, rel=1e-5, abs=0)
    assert verify(result).failures == []
