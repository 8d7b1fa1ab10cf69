"""Results at the edge of floating point: each kind passes when it is right, and fails when it is not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from written_results import failed, leg, load, written

import hmpmas
from hmpmas.direct.model import Model
from hmpmas.direct.simulate import Plan, Simulator
from hmpmas.direct.sizes import measure
from hmpmas.result.types import Ending
from hmpmas.verification import verify
from hmpmas.verification.stored import tracks_of

pytestmark = pytest.mark.usefixtures("only_nearby")


def decaying(level, guard, end):
    problem = load(
        f"time: {{end: {end}}}, initial: {{x: {level + 1}}}, dynamics: {{x: {level} - x}}, cost: 1,"
        f"phases: [{{name: a, until: {guard}}}, {{name: b, cost: 0}}]"
    )
    t = np.linspace(0, end, 25)
    return written(problem, leg(t, {"x": level + np.exp(-t)}, {"x": 0}, t))


@pytest.mark.parametrize(("level", "end"), [(0, 40), (0, 1000), (1, 60)])
def test_a_guard_that_is_only_approached_is_not_met(level, end):
    assert failed(decaying(level, f"x <= {level}", end)) == set()


@pytest.mark.parametrize(("level", "guard"), [(0, "x <= 1e-13"), (1, "x <= 1 + 1e-9")])
def test_a_guard_that_is_barely_met_is_met(level, guard):
    assert "course" in failed(decaying(level, guard, 40))


def late_start(start, forcing, switch=0.7, shortest=0.1):
    """x = s + forcing sin(9 s) in the time s since the start, until 0.3; then a phase that is best left at 0.7."""
    problem = load(
        f"time: {{start: {start}, end: {start + 1}}}, initial: {{x: 0}}, definitions: {{s: t - {start}}},"
        f"dynamics: {{x: {f'1 + {9 * forcing}*cos(9*s)' if forcing else 1}}}, phases: ["
        f"{{name: a, until: x >= {0.3 + forcing * np.sin(2.7)}}},"
        f"{{name: b, dynamics: {{x: 1}}, jump: {{x: {'s' if forcing else 0.3}}}, cost: x - 0.7, until: optimal,"
        f"duration: [{shortest}, 1]}}, {{name: c, dynamics: {{x: 0}}, until: {start + 0.9}}}]"
    )
    a, b, c = np.linspace(0, 0.3, 41), np.linspace(0.3, switch, 21), np.linspace(switch, 0.9, 5)
    cost = ((b - 0.7) ** 2 - 0.16) / 2
    # The cost to go changes with the guard's time through H, and through the jump where that reads the clock.
    entering = switch - 0.3
    multiplier = (entering - 0.4 - entering * bool(forcing)) / (1 + 9 * forcing * np.cos(2.7))
    if entering < shortest + 1e-3:
        # At its shortest the phase moves whole, and costs the same.
        multiplier = 0
    return written(
        problem,
        leg(a, {"x": a + forcing * np.sin(9 * a)}, {"x": multiplier}, 0, ending=Ending.GUARD),
        leg(b, {"x": b}, {"x": switch - b}, cost, ending=Ending.OPTIMAL),
        leg(c, {"x": switch}, {"x": 0}, cost[-1], ending=Ending.FIXED),
        multipliers=[multiplier, 0],
    )


@pytest.mark.parametrize("start", [0, 1e9, -1e9])
@pytest.mark.parametrize("forcing", [0, 0.05])
def test_a_start_far_from_zero(start, forcing):
    assert failed(late_start(start, forcing)) == set()
    assert failed(late_start(start, forcing, switch=0.69)) == {"Hamiltonian continuity", "collocation"}


def test_a_duration_is_kept_to_the_rounding_of_the_times():
    assert failed(late_start(1e9, 0, switch=0.3 + 0.41, shortest=0.41)) == set()
    assert "times and durations" in failed(late_start(1e9, 0, switch=0.3 + 0.41 - 1e-6, shortest=0.41))


def test_a_control_may_jump_between_times_that_round_to_the_same():
    problem = load(
        "time: {start: 1e9, end: 1000000001}, initial: {x: 0}, controls: {u: [0, 1]}, dynamics: {x: u},"
        "cost: 0.3*u - x"
    )
    t = np.append(np.linspace(0, 0.7, 5), np.linspace(0.7 + 1e-10, 1, 4))
    x = np.minimum(t, 0.7)
    result = written(
        problem, leg(t, {"x": x}, {"x": t - 1}, 0.3 * x - x * t + x**2 / 2, {"u": 1.0 * (t <= 0.7)})
    )
    assert failed(result) == set()


def test_the_direct_method_starts_far_from_zero_too():
    result = hmpmas.solve(late_start(1e9, 0.05).problem, method="direct", search=False)
    assert result.converged and result.problem.start.value == 1e9
    assert np.array(result.switching_times) - 1e9 == pytest.approx([0.3, 0.7], abs=1e-5)
    assert result.cost == pytest.approx(-0.08, rel=1e-5)
    assert failed(result) == set()


def tracking(miss):
    """u = sin t + cos t + miss, so x = sin t + miss (1 - exp(-t))."""
    problem = load(
        "time: {end: 2}, initial: {x: 0}, controls: {u: [-2, 2]}, dynamics: {x: u - x}, cost: (x - sin(t))^2"
    )
    t = np.linspace(0, 2, 1001)
    # Chords fall short of a sine by a twelfth of the step squared, on average.
    u = (1 + t[1] ** 2 / 12) * (np.sin(t) + np.cos(t)) + miss
    error = miss * (1 - np.exp(-t))
    costate = miss * (2 - np.exp(-t) - (2 - np.exp(-2)) * np.exp(t - 2))
    cost = cumulative_simpson(error**2, x=t, initial=0)
    return written(problem, leg(t, {"x": np.sin(t) + error}, {"x": costate}, cost, {"u": u}))


@pytest.mark.parametrize("miss", [0, 1e-10, 3e-7, 1e-6])
def test_a_cost_of_zero_but_for_the_tolerance(miss):
    assert failed(tracking(miss)) == set()


def test_a_cost_that_should_be_zero_and_is_not():
    assert {"Hamiltonian minimisation", "collocation"} <= failed(tracking(1e-4))


def test_the_size_of_a_vanishing_cost_is_that_of_an_offset():
    """x moves by 1, so a thousandth of that costs 1e-6 for each of 2 units of time."""
    for miss in (1e-12, 1e-9, 1e-6):
        result = tracking(miss)
        model = Model(result.problem)
        sizes = measure(model, [track.nodes for track in tracks_of(model, result)])
        assert sizes.cost == pytest.approx(2e-6, rel=1e-2)


def two_waves(depth):
    """log x = -depth sin(t)^2 falls and comes back."""
    problem = load(
        f"time: {{end: {np.pi}}}, initial: {{x: 1}}, dynamics: {{x: -{depth}*sin(2*t)*x}}, terminal_cost: x"
    )
    t = np.linspace(0, np.pi, 1201)
    x = np.exp(-depth * np.sin(t) ** 2)
    return written(problem, leg(t, {"x": x}, {"x": 1 / x}, 0))


@pytest.mark.parametrize("depth", [18, 60])
def test_a_state_that_is_tiny_and_grows_again_is_replayed_without_restarts(depth):
    checks = {check.name: check for check in verify(two_waves(depth)).checks}
    assert all(check.passed for check in checks.values())
    assert checks["states"].error < 1e-7 and "restarts" not in checks["cost"].detail


def test_a_result_that_loses_a_tiny_state_fails():
    result = two_waves(60)
    phase = result.phases["main"]
    lost = replace(phase, states={"x": phase.states["x"] * np.where(phase.t > np.pi / 2, 0.99, 1)})
    assert "cost" in failed(replace(result, phases={"main": lost}, cost=0.99, terminal_cost=0.99))


def lagging(rate, points):
    """y follows x at this rate, and x' = u = sin 10 - sin t."""
    problem = load(
        "time: {end: 10}, initial: {x: 0, y: 0}, controls: {u: [-inf, inf]},"
        f"dynamics: {{x: u, y: {rate}*(x - y)}}, cost: u^2/2 - x*cos(t)"
    )
    t, drift = np.linspace(0, 10, points), np.sin(10)
    u, x = drift - np.sin(t), np.cos(t) - 1 + drift * t
    y = drift * (t - 1 / rate) - 1 + (rate**2 * np.cos(t) + rate * np.sin(t)) / (rate**2 + 1)
    y -= y[0] * np.exp(-rate * t)
    cost = cumulative_simpson(u**2 / 2 - x * np.cos(t), x=t, initial=0)
    return written(problem, leg(t, {"x": x, "y": y}, {"x": -u, "y": 0}, cost, {"u": u}))


def test_a_stiff_model():
    result = lagging(1e6, 1001)
    assert failed(result) == set()
    phase = result.phases["main"]
    off = replace(phase, states=phase.states | {"y": 1.001 * phase.states["y"]})
    assert "states" in failed(replace(result, phases={"main": off}))


@pytest.mark.parametrize("rate", [2e4, 1e6])
def test_a_stiff_model_takes_few_steps_for_each_stored_one(rate):
    result = lagging(rate, 2001)
    phase = result.phases["main"]
    (stretch,) = (
        Simulator(Model(result.problem), 1e-10).run([Plan(phase.t, phase.controls["u"][:, None])]).stretches
    )
    assert len(stretch.steps) < 5 * len(phase.t)
    assert stretch.path(phase.t)[:, 1] == pytest.approx(phase.states["y"], abs=1e-5)


def dying_out(factor):
    """One case in 60 million. With a = exp(-t/2) and b = exp(-3t/2), I = (a + b)/2 and E = (a - b)/4."""
    problem = load("time: {end: 8}, initial: {S: 6e7, E: 0, I: 1}, dynamics: {S: -I/4, E: I/4 - E, I: E - I}")
    t = np.linspace(0, 8, 81)
    a, b = np.exp(-t / 2), np.exp(-3 * t / 2)
    states = {"S": 6e7 - (1 - a) / 4 - (1 - b) / 12, "E": factor * (a - b) / 4, "I": (a + b) / 2}
    return written(problem, leg(t, states, dict.fromkeys(states, 0), 0))


def test_a_few_people_beside_millions_are_measured_by_their_own_number():
    assert failed(dying_out(1)) == set()
    assert failed(dying_out(1.01)) == {"states"}
