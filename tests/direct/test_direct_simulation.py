"""The second integrator and its event detection, against closed forms."""

import math

import numpy as np
import pytest
import yaml

import hmpmas
from hmpmas.direct.model import Model
from hmpmas.direct.simulate import Plan, Simulator
from hmpmas.result.types import Ending


def simulate(text, plan=None):
    model = Model(hmpmas.load(yaml.safe_load("{" + text + "}")))
    return Simulator(model, 1e-11).run([plan or Plan(np.zeros(1), np.zeros((1, 0)))] * len(model.phases))


def throw(height):
    """x = t - t^2/2 peaks at 1/2, and one step integrates it exactly."""
    phases = f"[{{name: up, until: x >= {height}}}, {{name: on}}]"
    return simulate(
        f"time: {{end: 7.3}}, initial: {{x: 0}}, dynamics: {{x: 1 - t}}, cost: 1, phases: {phases}"
    )


@pytest.mark.parametrize("overshoot", [1e-2, 1e-6, 1e-10])
def test_a_guard_crossed_and_left_within_a_step_is_found(overshoot):
    assert throw(0.5 - overshoot).stretches[0].end == pytest.approx(1 - math.sqrt(2 * overshoot), abs=1e-8)


def test_a_guard_just_missed_is_not_met():
    assert [stretch.ending for stretch in throw(0.5 + 1e-10).stretches] == [Ending.HORIZON]


def test_a_guard_met_only_in_a_stiff_transient_is_found():
    """y = exp(-k t) - exp(-2 k t) first reaches 3/16 where exp(-k t) = 3/4."""
    run = simulate(
        "time: {end: 100}, parameters: {k: 1e5}, initial: {x: 1, y: 0}, dynamics: {x: -k*x, y: k*x - 2*k*y},"
        "cost: x, phases: [{name: a, until: y >= 3/16}, {name: b}]"
    )
    assert run.stretches[0].end == pytest.approx(math.log(4 / 3) / 1e5, rel=1e-8)
    assert len(run.stretches[1].steps) < 2000


def test_a_narrow_pulse_in_a_control_is_not_stepped_over():
    pulse = Plan(np.array([0, 5, 5.001, 5.002, 10]), np.array([[0], [0], [1.0], [0], [0]]))
    run = simulate(
        "time: {end: 10}, initial: {x: 0}, controls: {u: [0, 1]}, dynamics: {x: u}, cost: x", pulse
    )
    assert run.cost == pytest.approx(0.001 * (10 - 5.001), rel=1e-9)
