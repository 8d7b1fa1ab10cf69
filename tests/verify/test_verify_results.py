"""`verify` passes correct results from either method, and fails altered and merely feasible ones."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from click.testing import CliRunner

import hmpmas
from hmpmas.cli import main
from hmpmas.result.types import Ending
from hmpmas.verification import verify, verify_file

pytestmark = pytest.mark.usefixtures("only_nearby")

CONFIGS = Path(__file__).parents[2] / "configs"


def solve(name, overrides=None, **settings):
    return hmpmas.solve(hmpmas.load(CONFIGS / f"{name}.yaml", overrides), native=False, **settings)


def failed(report):
    return {check.name for check in report.failures}


@pytest.fixture(scope="module")
def workplace_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("verify") / "workplace.h5"
    solve("workplace").save(path)
    return path


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("jump_and_fee", {}),
        ("lockdown_timing", {}),
        ("lockdown_budget", {}),
        ("hospital_cap", {}),
        ("seasonal_eradication", {}),
        ("tuberculosis", {}),
        ("workplace", {"u_v_max": 0}),
        ("workplace", {"beta_s": 0.24, "office.b_j": 15000}),
    ],
)
def test_correct_results_pass(name, overrides):
    report = verify(solve(name, overrides))
    assert report.failures == []
    assert report.checks[-2].name == "collocation" and report.checks[-2].error is not None


@pytest.mark.parametrize(
    ("text", "cost"),
    [
        (
            "{time: {end: 100}, initial: {x: 0}, dynamics: {x: exp(-((t - 41.37)/0.05)^2)}, terminal_cost: x}",
            0.05 * np.pi**0.5,
        ),
        (
            "{time: {end: 3}, initial: {h: 1, v: 0}, dynamics: {h: v, v: -3}, cost: 1, phases: ["
            "{name: fall, until: h <= 0}, {name: bounce, jump: {v: -v}, until: h <= 0}]}",
            (2 / 3) ** 0.5,
        ),
    ],
    ids=["a brief pulse", "a guard at zero that holds exactly on entry"],
)
def test_the_second_integration_misses_nothing(text, cost):
    result = hmpmas.solve(hmpmas.load(yaml.safe_load(text)), native=False)
    assert result.cost == pytest.approx(cost, rel=1e-6)
    assert verify(result).failures == []


@pytest.mark.parametrize("method", ["hmp", "direct"])
@pytest.mark.parametrize(("people", "day", "money"), [(1e7, 1 / 365, 1e9), (1e-3, 86400, 1e-8)])
def test_units_do_not_matter(method, people, day, money):
    text = f"""
        time: {{start: {1000 * day}, end: {1060 * day}}}
        parameters: {{N: {people}, d: {day}, m: {money}}}
        initial: {{S: 0.99*N, I: 0.01*N, R: 0}}
        flows: {{S -> I: 0.5/d*S*I/N, I -> R: 0.25/d*I}}
        cost: m/d*20*I/N
        phases:
          - {{name: watch, until: I >= 0.03*N}}
          - name: act
            controls: {{u: [0, 0.1/d]}}
            flows: {{S -> R: u*S}}
            cost: m/d*(20*I/N + 0.1 + 100*(u*d)^2)
            until: optimal
          - name: rest
    """
    result = hmpmas.solve(hmpmas.load(yaml.safe_load(text)), method=method, search=False, native=False)
    assert verify(result).failures == []
    assert "states" in failed(verify(with_series(result, "act", "controls", "u", lambda u: 0.99 * u)))


def with_series(result, phase, group, name, change):
    old = result.phases[phase]
    series = getattr(old, group) | {name: change(getattr(old, group)[name])}
    return replace(result, phases=result.phases | {phase: replace(old, **{group: series})})


def scale(path, factor):
    def alter(file):
        file[path][...] = factor * file[path][()]

    return alter


def shift(path, index, amount):
    def alter(file):
        file[path][index] += amount

    return alter


def move_switch(file):
    """t_s2, wherever the file holds it."""
    old = file["switches/time"][1]
    for path in ("switches/time", "phases/wfh/t", "phases/protocol/t", "timeline/t"):
        t = file[path][()]
        file[path][...] = np.where(t == old, old + 0.01, t)


ALTERATIONS = {
    "a control": (scale("phases/wfh/controls/u_sigma_s", 0.99), "states"),
    "one point of a control": (shift("phases/return/controls/u_j", 20, -1e-4), "bookkeeping"),
    "a control in the timeline": (scale("timeline/controls/u_j", 0.999), "timeline"),
    "a control past its bound": (scale("phases/office/controls/u_j", 1.01), "control bounds"),
    "a control that is NaN": (shift("phases/wfh/controls/u_j", 3, np.nan), "structure"),
    "a guard's time in the list": (shift("switches/time", 0, 1e-4), "bookkeeping"),
    "a controlled time in the list": (shift("switches/time", 1, 1e-4), "bookkeeping"),
    "a controlled time everywhere": (move_switch, "states"),
    "the cost": (lambda file: file.attrs.modify("cost", file.attrs["cost"] * (1 - 1e-7)), "bookkeeping"),
    "a state": (scale("phases/protocol/states/I", 1.001), "states"),
    "a costate": (scale("phases/wfh/costates/I", 1.5), "costate equation"),
    "a multiplier": (scale("switches/multiplier", 1.1), "costate jumps"),
}


@pytest.mark.parametrize("name", ALTERATIONS)
def test_an_altered_file_fails(name, workplace_file, tmp_path):
    alter, check = ALTERATIONS[name]
    path = shutil.copy(workplace_file, tmp_path)
    with h5py.File(path, "r+") as file:
        alter(file)
    assert check in failed(verify_file(path))


def test_a_true_run_with_a_switch_that_is_not_optimal_fails():
    early = solve("jump_and_fee", {"t_s1": 1.5})
    phases = early.phases | {"growth": replace(early.phases["growth"], ending=Ending.OPTIMAL)}
    report = verify(replace(early, problem=hmpmas.load(CONFIGS / "jump_and_fee.yaml"), phases=phases))
    assert failed(report) == {"Hamiltonian continuity", "collocation"}


def test_a_true_run_with_controls_that_are_not_optimal_fails():
    pinned = solve("tuberculosis", {"u1": 0.5})
    report = verify(replace(pinned, problem=hmpmas.load(CONFIGS / "tuberculosis.yaml")))
    assert failed(report) == {"Hamiltonian minimisation", "collocation"}


def test_a_broken_constraint_fails():
    tighter = hmpmas.load(CONFIGS / "hospital_cap.yaml", {"capacity": 0.0799})
    assert "constraints" in failed(verify(replace(solve("hospital_cap"), problem=tighter)))


def test_a_guard_that_the_run_crosses_but_the_result_ignores_fails():
    quiet = solve("workplace", {"beta_s": 0.22})
    peak = float(quiet.phases["office"].states["I"].max())
    lower = hmpmas.load(CONFIGS / "workplace.yaml", {"beta_s": 0.22, "I_high": 0.9999 * peak})
    assert "course" in failed(verify(replace(quiet, problem=lower)))


def test_a_result_that_did_not_converge_is_not_verified():
    assert failed(verify(replace(solve("jump_and_fee"), status="time_limit"))) == {"status"}


def test_the_command_prints_a_table_or_json_and_sets_the_exit_code(workplace_file, tmp_path):
    passed = CliRunner().invoke(main, ["verify", str(workplace_file)])
    assert passed.exit_code == 0
    assert "Hamiltonian continuity" in passed.stdout and "Verified." in passed.stdout

    path = shutil.copy(workplace_file, tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs.modify("cost", np.nan)
    refused = CliRunner().invoke(main, ["verify", str(path), "--json"])
    report = json.loads(refused.stdout)
    assert (refused.exit_code, report["verified"]) == (3, False)
    assert {check["name"] for check in report["checks"] if not check["passed"]} == {"bookkeeping", "cost"}

    assert CliRunner().invoke(main, ["verify", str(tmp_path / "missing.h5")]).exit_code == 2
