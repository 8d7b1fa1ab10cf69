"""Real epidemics and other hard problems, against costs that were found without the solver."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import yaml

import hmpmas
from hmpmas.solver import engine
from hmpmas.verification import verify

CASES = Path(__file__).parents[1] / "cases" / "hard"
ROWS = json.loads((CASES / "expected.json").read_text())


def load(row):
    return hmpmas.load(CASES / row["file"], row.get("set"))


def expected_cost(row):
    return pytest.approx(row["cost"], rel=row["tolerance"], abs=row.get("absolute_tolerance", 0))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["file"])
def test_reaches_the_best_known_cost(row, only_nearby):
    result = hmpmas.solve(load(row))
    assert result.status == "converged"
    assert result.cost == expected_cost(row)
    assert max(result.residuals.values()) <= 1e-6
    for phase, written in zip(result.phases.values(), result.problem.phases, strict=False):
        compartments = {flow.source for flow in written.flows} - {None}
        assert all(phase.states[name].min() >= 0 for name in compartments)
    # The reference cost is already a second opinion.
    assert not verify(result, collocation=False).failures


@pytest.mark.parametrize(
    "values", [{"R0": 2.76, "severe": 0.0323, "beds": 0.00195, "illness": 1.86}, {"R0": 2.3, "beds": 0.00178}]
)
def test_costates_obey_their_equation_while_the_run_rests_on_a_corner(values):
    result = hmpmas.solve(hmpmas.load(CASES / "bed_overflow.yaml", values))
    assert result.status == "converged"
    assert not verify(result, collocation=False).failures


def test_groups_that_share_a_dose_limit_on_a_singular_arc_do_not_chatter():
    problem = hmpmas.load(CASES / "age_vaccination.yaml", {"q": 0.0312, "supply": 0.00442, "dose": 0.216})
    result = hmpmas.solve(problem, search=False)
    assert result.status == "converged"
    assert not verify(result, collocation=False).failures
    # Each group's rate rises and falls a few times at most.
    assert all(np.abs(np.diff(rates)).sum() < 6 * 0.05 for rates in result.phases["main"].controls.values())


@pytest.mark.parametrize("name", ["ward_cap", "cap_with_alarm", "antiviral_stock", "spared_and_over"])
def test_matrix_free_steps_reach_the_same_cost(name, monkeypatch):
    begin = engine.Engine.__init__

    def begin_matrix_free(self, *arguments):
        begin(self, *arguments)
        self.context.matrix_free = True

    monkeypatch.setattr(engine.Engine, "__init__", begin_matrix_free)
    (row,), lines = [row for row in ROWS if row["file"] == f"{name}.yaml"], []
    result = hmpmas.solve(load(row), search=False, trace=lines.append)
    assert (result.status, result.cost) == ("converged", expected_cost(row))
    assert any("matrix-free" in line for line in lines)
    assert not any("riccati" in line for line in lines)


def test_a_large_model_under_a_cap_costs_what_one_of_its_like_regions_does():
    """Like regions that share a cap are one region. These are too many for a Riccati pass."""
    count, lines = 65, []
    regions = range(count)
    document = {
        "time": {"end": 100},
        "initial": {f"{name}{k}": size for k in regions for name, size in (("S", 0.99), ("I", 0.01))},
        "controls": {f"v{k}": [0, 0.6] for k in regions},
        "flows": {f"S{k} -> I{k}": f"0.5 * (1 - v{k}) * S{k} * mean" for k in regions}
        | {f"I{k} ->": f"0.25 * I{k}" for k in regions},
        "definitions": {"mean": f"({' + '.join(f'I{k}' for k in regions)}) / {count}"},
        "cost": f"({' + '.join(f'v{k}^2' for k in regions)}) / {count}",
        "constraints": {"beds": "mean <= 0.08"},
    }
    result = hmpmas.solve(hmpmas.load(document), search=False, trace=lines.append)
    assert any("matrix-free" in line for line in lines)
    # That of configs/hospital_cap.yaml, by collocation.
    assert (result.status, result.cost) == ("converged", pytest.approx(0.9637638, rel=1e-5))


def test_the_trace_shows_the_inner_loop_at_fixed_times_and_the_outer_loop_moving_them():
    lines = []
    text = """{time: {end: 2}, initial: {x: 1}, controls: {u: [-1, 1]}, cost: x^2, constraints: {floor: x >= 0.3},
    phases: [{name: a, dynamics: {x: u}, until: optimal}, {name: b, dynamics: {x: u - x}, cost: x^2 + 0.3}]}"""
    result = hmpmas.solve(hmpmas.load(yaml.safe_load(text)), search=False, trace=lines.append)
    steps = [line.split() for line in lines if " inner " in line or " outer " in line]
    assert len(steps) == result.effort["iterations"]
    assert {step[1] for step in steps} == {"inner", "outer"}
    pairs = [pair for pair in pairwise(steps) if pair[0][3] == pair[1][3]]
    assert all(
        before[-2] == after[-2] for before, after in pairs if after[1] == "inner" and before[2] == after[2]
    )
    assert any(before[-2] != after[-2] for before, after in pairs if after[1] == "outer")
