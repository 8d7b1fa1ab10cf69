"""Results of the HMP solver that are awkward to check."""

from dataclasses import replace
from pathlib import Path

import pytest
from written_results import failed, load

import hmpmas
from hmpmas.verification import verify

pytestmark = pytest.mark.usefixtures("only_nearby")

HARD = Path(__file__).parents[1] / "cases" / "hard"


def collocation(result):
    (check,) = (check for check in verify(result).checks if check.name == "collocation")
    return check


def test_the_searches_for_a_cheaper_run_can_be_left_out():
    result = hmpmas.solve(
        load("time: {end: 1}, initial: {x: 1}, controls: {u: [-1, 1]}, dynamics: {x: u}, cost: x^2 + u^2")
    )
    *others, nearby, distant = verify(result).checks
    assert (nearby.name, distant.name) == ("collocation", "from afar")
    assert list(verify(result, collocation=False).checks) == others


def test_a_control_that_drops_to_the_edge_of_its_domain():
    result = hmpmas.solve(
        load("time: {end: 3.1}, initial: {x: 0}, controls: {u: [0, 1]}, dynamics: {x: u}, cost: sqrt(u) - x")
    )
    assert verify(result, collocation=False).verified


def test_an_unstable_run_passes_unless_its_control_is_off():
    result = hmpmas.solve(hmpmas.load(HARD / "balanced_pole.yaml"))
    assert failed(result) == set()
    phase = result.phases["main"]
    off = replace(phase, controls={"push": phase.controls["push"] * (1 + 1e-5)})
    assert "states" in failed(replace(result, phases={"main": off}))


def test_what_an_eased_constraint_saves_does_not_count():
    problem = load(
        "time: {end: 1}, initial: {x: 1e6}, controls: {u: [-inf, inf]}, dynamics: {x: u}, cost: u^2,"
        "constraints: {there: final(x) >= 1000001}"
    )
    check = collocation(hmpmas.solve(problem))
    assert check.passed and check.error is not None


def test_a_cheaper_run_counts_even_if_its_mesh_cannot_be_refined(monkeypatch):
    text = "time: {end: 1}, initial: {x: 0}, controls: {u: [0, 2]}, dynamics: {x: u}, cost: 1 + (u - 1)^2"
    idle = replace(hmpmas.solve(load(text, u=0)), problem=load(text))
    monkeypatch.setattr("hmpmas.verification.improve._INTERVALS_PER_SECOND", 1)
    assert collocation(idle).error == pytest.approx(0.5, rel=1e-6)


def test_collocation_finds_a_small_saving_along_a_path_constraint():
    text = (
        "time: {end: 1}, parameters: {wall: 0.125}, initial: {x: 0, v: 1}, controls: {u: [-inf, inf]},"
        "dynamics: {x: v, v: u}, cost: u^2/2,"
        "constraints: {low: x <= wall, back: final(x) == 0, speed: final(v) == -1}"
    )
    # The cost is 4 / (9 wall).
    cautious = hmpmas.solve(load(text, wall=0.125 * (1 - 3e-4)))
    assert collocation(cautious).passed
    assert collocation(replace(cautious, problem=load(text))).error == pytest.approx(3e-4, rel=0.1)
