"""The simulator of many policies, against closed forms and SciPy."""

import numpy as np
import pytest
import yaml

import hmpmas
from hmpmas.direct.ensemble import Ensemble
from hmpmas.direct.model import Model
from hmpmas.direct.simulate import Simulator
from hmpmas.result.types import Ending

EVERY_ENDING = """
time: {start: 10, end: 130}
parameters: {beta: 0.3}
initial: {S: 0.999, I: 1e-3}
flows: {S -> I: beta * S * I, "I ->": I / 7}
cost: 10 * I
terminal_cost: 50 * I
phases:
  - {controls: {u: [0, 0.7]}, flows: {S -> I: beta * (1 - u) * S * I}, until: I >= 0.02}
  - {until: I >= 0.02}
  - {states: [S, I, V], jump: {S: 0.9 * S, V: 0.1 * S}, entry_cost: 3 * I + t / 50, until: 62}
  - {controls: {v: [0, 0.02]}, flows: {S -> V: v * S}, cost: I + V + 99 * v^2, until: optimal, duration: [45, 60]}
  - {states: [S, I], until: optimal, duration: [5, 20]}
"""


def ensemble_of(text):
    return Ensemble(Model(hmpmas.load(yaml.safe_load(text))))


def constant(ensemble, *levels):
    choices = np.full((len(levels), len(ensemble.model.phases), 2), 0.5)
    return ensemble.run(choices, np.array(levels, dtype=float)[:, None, None])


@pytest.mark.parametrize("knots", [1, 4, 50])
def test_runs_agree_with_scipy_on_every_kind_of_ending(knots):
    ensemble, random = ensemble_of(EVERY_ENDING), np.random.default_rng(3)
    choices = random.random((8, 5, 2)) * [150, 1]
    choices[::2, :, 0] = np.nan
    levels = random.uniform(0.8, 1, (8, knots, 2)) * [0.7, 0.02] * np.linspace(0, 1, 8)[:, None, None]
    runs = ensemble.run(choices, levels)
    assert set(runs.endings.ravel()) == set(range(-1, len(Ending)))
    for b in range(8):
        run = Simulator(ensemble.model, 1e-8).run(ensemble.plans(choices[b], levels[b]))
        unreached = 5 - len(run.stretches)
        assert runs.costs[b] == pytest.approx(run.cost, rel=1e-3)
        ends = [stretch.end - 10 for stretch in run.stretches] + [np.nan] * unreached
        assert runs.ends[b] == pytest.approx(ends, abs=0.05, nan_ok=True)
        endings = [list(Ending).index(stretch.ending) for stretch in run.stretches] + [-1] * unreached
        assert runs.endings[b].tolist() == endings
    by_share = np.stack([np.full((8, 5), np.nan), runs.shares], axis=2)
    assert ensemble.run(by_share, levels).costs == pytest.approx(runs.costs, rel=1e-12)


def test_one_case_in_sixty_million_grows_at_its_true_rate():
    ensemble = ensemble_of(
        "{time: {end: 730}, initial: {I: 1}, dynamics: {I: 0.15 * I}, phases: [until: I >= 6e7]}"
    )
    assert ensemble.run(np.zeros((1, 1, 2)), np.zeros((1, 1, 0))).ends[0, 0] == pytest.approx(
        np.log(6e7) / 0.15, abs=0.5
    )


def test_a_guard_that_holds_only_between_two_steps_is_met():
    ensemble = ensemble_of(
        "{time: {end: 64}, initial: {x: 0, v: 1}, controls: {u: [0, 1]}, dynamics: {x: v, v: -u},"
        "phases: [until: x >= 1.49]}"
    )
    runs = constant(ensemble, 1 / 3, 0.34)
    assert ensemble.steps == 32
    assert runs.ends[:, 0] == pytest.approx([3 - np.sqrt(0.06), 64])


def test_breaches_are_shares_of_their_bounds():
    ensemble = ensemble_of(
        "{time: {end: 2}, initial: {x: 0}, controls: {u: [0, 9]}, dynamics: {x: u * (0.99 - t)}, constraints:"
        "{top: x <= 2, spent: integral(u) >= 4, back: final(x) == -0.1}}"
    )
    runs = constant(ensemble, 1, 5)
    assert runs.breaches == pytest.approx(np.array([[0, 0.5, 0.8], [5 * 0.99**2 / 4 - 1, 0, 0]]))
    assert runs.violations == pytest.approx([0.8, 5 * 0.99**2 / 4 - 1])


def test_runs_that_are_not_finite_or_too_fast_for_the_grid_have_no_cost():
    ensemble = ensemble_of(
        "{time: {end: 1}, initial: {x: 1}, controls: {u: [-inf, inf]}, dynamics: {x: -u * x}, cost: sqrt(u + 2) * x}"
    )
    assert constant(ensemble, 2, -3, 100).costs == pytest.approx(
        [1 - np.exp(-2), np.nan, np.nan], nan_ok=True
    )


def test_faster_rates_take_more_work_until_the_model_is_too_stiff():
    slow, fast, stiff = (
        ensemble_of(
            f"{{time: {{end: 1}}, initial: {{x: 1, y: 0}}, dynamics: {{x: -x, y: {rate} * (x - y)}}, cost: y}}"
        )
        for rate in (2, 1000, 1e6)
    )
    assert [each.too_stiff for each in (slow, fast, stiff)] == [False, False, True]
    assert fast.operations > 10 * slow.operations
