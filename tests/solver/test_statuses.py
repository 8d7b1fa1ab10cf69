"""What cannot be solved says so, and keeps its best iterate."""

import math
from pathlib import Path

import pytest
import yaml

import hmpmas

CONFIGS = Path(__file__).parents[2] / "configs"


def solve(text, **settings):
    return hmpmas.solve(hmpmas.load(yaml.safe_load(text)), **settings)


@pytest.mark.parametrize(
    ("settings", "status", "remedy"),
    [
        ({"max_sweeps": 3}, "sweep_limit", "max_sweeps"),
        ({"max_iterations": 1}, "iteration_limit", "max_iterations"),
        ({"time_limit": 1e-9}, "time_limit", "time_limit"),
        ({"max_steps": 55, "tolerance": 1e-9}, "grid_limit", "max_steps"),
    ],
)
def test_a_limit_is_named_and_the_best_iterate_kept(settings, status, remedy, tmp_path):
    result = hmpmas.solve(hmpmas.load(CONFIGS / "workplace.yaml"), **settings)
    assert result.status == status
    assert remedy in result.message
    name, largest = max(result.residuals.items(), key=lambda entry: entry[1])
    assert name in result.message
    assert f"{largest:.2g}" in result.message
    assert 1816 < result.cost < 3000
    assert not result.sensitivities
    result.save(tmp_path / "best.h5")
    assert hmpmas.read(tmp_path / "best.h5").status == status


@pytest.mark.parametrize(
    "constraint", ["x <= 0.5", "final(x) <= 0.5", "final(x) == 9", "integral(x) <= 0.1", "integral(u) >= 5"]
)
def test_an_infeasible_problem_names_the_constraint(constraint):
    result = solve(
        f"""{{time: {{end: 1}}, initial: {{x: 0}}, controls: {{u: [0, 1]}}, dynamics: {{x: 2 - u}}, cost: u^2,
        constraints: {{easy: x >= -1, hard: {constraint}}}}}"""
    )
    assert result.status == "infeasible"
    assert "'hard'" in result.message
    assert result.constraints["hard"].slack < -0.1


def test_an_epidemic_that_no_distancing_contains_is_infeasible():
    result = hmpmas.solve(hmpmas.load(CONFIGS / "hospital_cap.yaml", {"beta": 1.5}))
    assert result.status == "infeasible"
    assert "'beds'" in result.message


def test_a_state_that_always_escapes_is_not_finite(tmp_path):
    result = solve(
        "{time: {end: 3}, initial: {x: 1}, controls: {u: [0, 1]}, dynamics: {x: x^2 + u}, cost: x}"
    )
    assert result.status == "not_finite"
    assert math.isnan(result.cost)
    result.save(tmp_path / "none.h5")
    assert hmpmas.read(tmp_path / "none.h5").status == "not_finite"


def test_a_cost_with_no_floor_is_unbounded():
    result = solve(
        "{time: {end: 3}, initial: {x: 1}, controls: {u: [-inf, inf]}, dynamics: {x: u}, cost: u^2 - 5*x^2}"
    )
    assert result.status == "unbounded"


def test_an_optimum_that_only_chattering_approaches_is_not_converged():
    result = solve(
        "{time: {end: 1}, initial: {x: 0}, controls: {u: [-1, 1]}, dynamics: {x: u}, cost: 2 + x^2 - u^2}",
        max_steps=600,
    )
    assert result.status != "converged"
    assert result.cost >= 1


def test_a_compartment_that_goes_negative_is_reported():
    result = solve("{time: {end: 3}, initial: {S: 1, R: 0}, flows: {S -> R: 0.5}, cost: S}")
    assert result.status == "converged"
    assert any("S goes negative" in warning for warning in result.warnings)


def test_an_optimum_on_a_corner_costs_what_the_same_limit_as_a_constraint_does():
    text = """{time: {end: 60}, initial: {S: 0.99, I: 0.01}, controls: {u: [0, 0.1]}, cost: 100*I + 200*u^2,
        dynamics: {S: '-0.4*S*I - %s', I: 0.4*S*I - 0.2*I}, constraints: {%s}}"""
    result = solve(text % ("min(u*S, 0.01)", ""), search=False)
    reference = solve(text % ("u*S", "supply: u*S <= 0.01"), method="direct", search=False, tolerance=1e-5)
    assert (result.status, result.cost) == ("converged", pytest.approx(reference.cost, rel=2e-5))


@pytest.mark.parametrize(
    "text",
    [
        "{time: {end: 2}, initial: {x: 1}, controls: {u: [0, inf]}, dynamics: {x: -u}, cost: x^2 + 0.1*u}",
        """{time: {end: 100}, initial: {S: 0.99, I: 0.01}, controls: {u: [0, inf]}, cost: I,
        flows: {S -> I: 0.4*S*I, 'I ->': 0.2*I, 'S ->': u*S}, constraints: {stock: integral(u*S) <= 0.3}}""",
    ],
)
def test_an_optimum_that_needs_an_impulse_says_so(text):
    result = solve(text, search=False)
    assert result.status == "impulse"
    assert "'u'" in result.message


def test_a_tall_peak_at_a_quadratic_cost_is_no_impulse():
    result = solve(
        "{time: {end: 2}, initial: {x: 1}, controls: {u: [-inf, inf]}, dynamics: {x: u}, cost: x^2 + 1e-7*u^2}"
    )
    assert (result.status, result.cost) == ("converged", pytest.approx(1e-7**0.5, rel=1e-5))


def test_a_constraint_that_leaves_no_room_is_not_called_infeasible():
    result = solve(
        """{time: {end: 1}, initial: {x: 1}, controls: {u: [-1, 1]}, dynamics: {x: u}, cost: x^2,
        constraints: {none: integral(u^2) <= 0}}"""
    )
    assert result.status != "infeasible"
    assert result.cost == pytest.approx(1, abs=1e-4)


def test_a_single_solve_looks_for_a_feasible_run_before_it_gives_up():
    """From the guess the constraint's gradient is 0, and only a far later switch meets it."""
    result = solve(
        """{time: {end: 10}, initial: {x: 0}, dynamics: {x: 0}, cost: 0, constraints: {high: final(x) >= 1},
        phases: [{name: a, cost: 1, until: optimal}, {name: b, jump: {x: 2*exp(-(t - 8)^2)}}]}""",
        search=False,
        guess={"t_s1": 0.5},
    )
    assert (result.status, result.cost) == ("converged", pytest.approx(8 - math.log(2) ** 0.5, rel=1e-5))


def test_a_search_that_runs_out_of_time_is_not_converged(monkeypatch):
    monkeypatch.setattr("hmpmas.search.search._EXPLORING_SHARE", 0.0)
    assert hmpmas.solve(hmpmas.load(CONFIGS / "workplace.yaml")).status == "search_incomplete"


def test_a_path_in_place_of_a_problem_or_result_is_explained():
    with pytest.raises(hmpmas.InputError, match="load"):
        hmpmas.solve("workplace.yaml")
    with pytest.raises(hmpmas.InputError, match="read"):
        hmpmas.solve(hmpmas.load(CONFIGS / "workplace.yaml"), start="old.h5")
