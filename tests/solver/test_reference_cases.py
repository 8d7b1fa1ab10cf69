"""The shipped examples, and variations of the workplace problem, against collocation's values."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml

import hmpmas
from hmpmas.verification import verify

ROOT = Path(__file__).parents[2]
WORKPLACE = ROOT / "configs" / "workplace.yaml"
TIMES, COST = [13.414141, 16.909797, 25.871489], 1816.201966
ROWS = json.loads((ROOT / "tests/cases/expected.json").read_text()) + [
    {"file": "workplace.yaml", **row}
    for row in json.loads((ROOT / "tests/cases/variations.json").read_text())
]


def solve(overrides=None, **settings):
    return hmpmas.solve(hmpmas.load(WORKPLACE, overrides), **settings)


@pytest.fixture(scope="module")
def workplace():
    return solve(native=False)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['file']} {row.get('set', '')}")
def test_reaches_the_listed_cost_or_a_verified_lower_one(row, only_nearby):
    result = hmpmas.solve(hmpmas.load(ROOT / "configs" / row["file"], row.get("set")))
    assert result.status == "converged"
    assert not verify(result).failures
    assert result.cost <= row["cost"] * (1 + 1e-5)
    if result.cost >= row["cost"] * (1 - 1e-5):
        assert result.switching_times == pytest.approx(row.get("switching_times", []), abs=1e-3)
        assert result.final_time == pytest.approx(row.get("final_time", result.problem.end.value), abs=1e-3)


def test_workplace_optimum(workplace):
    assert not verify(workplace).failures
    assert workplace.cost == pytest.approx(COST, rel=1e-6)
    assert workplace.switching_times == pytest.approx(TIMES, abs=1e-3)
    assert [switch.multiplier for switch in workplace.switches] == pytest.approx([-327.9, 0, 670.8], abs=0.3)
    for phase in workplace.phases.values():
        np.testing.assert_allclose(phase.hamiltonian, 36.396, atol=5e-3)


def test_workplace_sensitivities(workplace):
    listed = {"I_high": 327.85, "I_low": -670.79, "beta_s": 6031.8, "u_j_max": -15027}
    assert {key: workplace.sensitivities[key] for key in listed} == pytest.approx(listed, rel=1e-3)


def test_other_optima_are_listed(workplace):
    other = workplace.alternatives[0]
    assert other.cost == pytest.approx(1833.20, abs=0.05)
    assert other.course == "office > wfh > protocol (no time) > return"


def test_the_search_is_deterministic(workplace):
    again = solve(native=False)
    assert (again.cost, again.switching_times) == (workplace.cost, workplace.switching_times)


@pytest.mark.parametrize(("time", "jump"), [(16.39, -3.581), (20, 3.528)])
def test_the_hamiltonian_jump_is_the_slope_of_the_optimal_cost(time, jump):
    early, result, late = (solve({"t_s2": time + shift}, search=False) for shift in (-0.02, 0, 0.02))
    switch = result.switches[1]
    assert switch.hamiltonian_before - switch.hamiltonian_after == pytest.approx(jump, abs=5e-3)
    assert (late.cost - early.cost) / 0.04 == pytest.approx(jump, abs=5e-3)
    assert result.sensitivities["t_s2"] == pytest.approx(jump, abs=5e-3)


def test_without_search_the_guess_decides():
    assert solve(search=False, guess={"t_s2": 18}).cost == pytest.approx(COST, rel=1e-6)
    assert solve(search=False, guess={"t_s2": 28}).cost == pytest.approx(1833.20273, rel=1e-6)


def test_an_old_result_is_a_start():
    second = solve(search=False, guess={"t_s2": 28})
    assert solve(search=False, start=second).cost == pytest.approx(1833.20273, rel=1e-6)
    assert solve(start=second).cost == pytest.approx(COST, rel=1e-6)
    with pytest.raises(hmpmas.InputError, match="phases"):
        hmpmas.solve(hmpmas.load(ROOT / "configs/tuberculosis.yaml"), start=second)


def rescaled(people, days):
    """The workplace problem with `people` for the whole population and `days` for the unit of time."""
    document = yaml.safe_load(WORKPLACE.read_text())
    values = document["parameters"]
    for name in ("beta_v", "beta_s", "kappa", "gamma", "delta", "omega", "u_j_max", "u_v_max"):
        values[name] *= days
    for name in ("beta_v", "beta_s", "k_E", "k_I", "k_J"):
        values[name] /= people
    for name in ("I_high", "I_low"):
        values[name] *= people
    document["initial"] = {name: value * people for name, value in document["initial"].items()}
    document["time"]["end"] /= days
    for phase in document["phases"]:
        factors = {"a": days / people, "b": 1 / days, "c": days}
        phase["parameters"] = {name: value * factors[name[0]] for name, value in phase["parameters"].items()}
        for bounds in phase.get("controls", {}).values():
            bounds[1] = bounds[1] if isinstance(bounds[1], str) else bounds[1] * days
    return hmpmas.load(document)


@pytest.mark.parametrize(("people", "days"), [(1e7, 1), (1, 7)])
def test_units_do_not_change_the_policy(workplace, people, days):
    result = hmpmas.solve(rescaled(people, days))
    assert result.status == "converged"
    assert result.cost == pytest.approx(COST, rel=1e-6)
    assert [time * days for time in result.switching_times] == pytest.approx(TIMES, abs=1e-3)
    theirs, ours = result.phases["wfh"], workplace.phases["wfh"]
    same_times = np.interp(ours.t, theirs.t * days, theirs.controls["u_sigma_s"] / days)
    np.testing.assert_allclose(same_times, ours.controls["u_sigma_s"], atol=1e-3)


def test_equal_thresholds_end_the_protocol_on_entry():
    result = solve({"I_low": 0.043, "t_s2": 0})
    assert result.course == "office > wfh (no time) > protocol (no time) > return"
    assert not verify(result).failures
