"""What the search finds and says where the optima are known in closed form, and how its effort is counted."""

import json
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from click.testing import CliRunner

import hmpmas
from hmpmas.cli import main
from hmpmas.solver import engine, local_solver

TESTS = Path(__file__).parents[1]
# The best control is constant, so a run that ends at x costs x^2 and the terminal cost.
WELLS = """
time: {end: 1}
parameters: {tilt: 0.5}
initial: {x: 0}
controls: {u: [-2, 2]}
dynamics: {x: u}
cost: u^2
terminal_cost: 5*(x^2 - 1)^2 + tilt*x
"""


def wells(**values):
    return hmpmas.load(yaml.safe_load(WELLS), values)


def floors(tilt):
    """The cost of each well, the lower first."""
    cost = np.polynomial.Polynomial([5, tilt, -9, 0, 5])
    return sorted(cost(cost.deriv().roots()[::2]))


def shown(result, folder, *options):
    result.save(folder / "result.h5")
    return CliRunner().invoke(main, ["show", str(folder / "result.h5"), *options]).stdout


@pytest.mark.parametrize("method", ["hmp", "direct"])
@pytest.mark.parametrize("tilt", [0.5, -0.5])
def test_either_method_finds_the_deeper_well_and_lists_the_other(method, tilt):
    result, (best, second) = hmpmas.solve(wells(tilt=tilt), method=method), floors(tilt)
    (other,) = result.alternatives
    assert (result.status, result.cost) == ("converged", pytest.approx(best, rel=1e-6))
    assert other.cost == pytest.approx(second, rel=1e-3) and not other.near_tie
    assert other.difference.startswith(f"{second / best - 1:.0%} dearer, u averages")
    assert result.search.stopped_by == "repeats"
    assert min(result.search.hits, other.starts) > 0
    assert result.search.hits + other.starts <= result.search.starts < result.search.simulations


@pytest.mark.parametrize("tilt", [0.002, -0.002])
def test_a_solve_stops_short_of_a_known_optimum_but_not_of_a_cheaper_one_beside_it(tilt):
    """The wells are a fiftieth of the range apart, and their costs differ by a five-thousandth."""
    document, lines = yaml.safe_load(WELLS), []
    document |= {"controls": {"u": [-50, 50]}, "cost": "u^2 + 20"}
    result = hmpmas.solve(hmpmas.load(document, {"tilt": tilt}), trace=lines.append)
    assert result.cost == pytest.approx(20 + floors(tilt)[0], rel=1e-6)
    assert "at a known optimum" in map(str.strip, lines)


@pytest.mark.parametrize(("tilt", "is_near"), [(0.002, True), (0.02, False)])
def test_the_summary_names_a_near_tie(tilt, is_near, tmp_path):
    result, (best, second) = hmpmas.solve(wells(tilt=tilt)), floors(tilt)
    assert (second < 1.01 * best) == is_near
    assert result.cost == pytest.approx(best, rel=1e-6)
    assert [other.near_tie for other in result.alternatives] == [is_near]
    assert ("Near tie" in shown(result, tmp_path)) == is_near


def test_mitigation_is_told_from_suppression_by_its_peak():
    result = hmpmas.solve(hmpmas.load(TESTS / "cases/hard/suppress_or_mitigate.yaml", {"illness": 28}))
    (other,) = result.alternatives
    assert other.cost == pytest.approx(135.3336, rel=1e-3)
    assert "% dearer" in other.difference and "I peaks" in other.difference and "higher" in other.difference


def test_the_file_the_json_and_the_summary_hold_the_evidence(tmp_path):
    result = hmpmas.solve(wells())
    record, found = json.loads(shown(result, tmp_path, "--json")), result.search
    assert record["search"] == asdict(found)
    assert record["alternatives"][0]["difference"] == result.alternatives[0].difference
    assert f"{found.hits} of {found.starts} starts reached this run" in shown(result, tmp_path)
    again = hmpmas.read(tmp_path / "result.h5")
    assert (again.search, again.alternatives) == (found, result.alternatives)
    with h5py.File(tmp_path / "result.h5") as file:
        assert file["search/starts"][0] == found.starts


def test_a_file_of_the_first_release_claims_no_evidence():
    path = TESTS / "result" / "result_format_1.h5"
    assert hmpmas.read(path).search is None
    assert "reached this run" not in CliRunner().invoke(main, ["show", str(path)]).stdout


def test_a_slow_clock_changes_nothing(monkeypatch):
    problem = hmpmas.load(TESTS.parent / "configs" / "workplace.yaml")
    idle, now = hmpmas.solve(problem, time_limit=1e9), engine.time.monotonic
    with monkeypatch.context() as patch:
        patch.setattr(engine.time, "monotonic", lambda: 1000 * now())
        busy = hmpmas.solve(problem, time_limit=1e9)
    assert (busy.cost, busy.search, busy.alternatives) == (idle.cost, idle.search, idle.alternatives)


def test_more_effort_makes_more_starts():
    less, usual, more = (hmpmas.solve(wells(), effort=effort).search.starts for effort in (0.2, 1, 3))
    assert less < usual < more


def test_without_a_search_there_is_one_start(tmp_path):
    result = hmpmas.solve(wells(), search=False)
    assert (result.search.starts, result.search.stopped_by) == (1, "off")
    assert "reached this run" not in shown(result, tmp_path)


def test_a_search_that_the_time_limit_cuts_short_says_so(monkeypatch, tmp_path):
    def half_is_gone_after_three_solves(self, share):
        return share < 1 and self._engine.context.local_solves >= 3

    monkeypatch.setattr(local_solver.Sweeps, "out_of_time", half_is_gone_after_three_solves)
    result = hmpmas.solve(wells())
    record = json.loads(shown(result, tmp_path, "--json"))
    assert (record["status"], record["search"]["stopped_by"]) == ("search_incomplete", "time_limit")
    assert "The time limit cut it short" in shown(result, tmp_path)


def test_the_search_imports_neither_method():
    code = "import sys, hmpmas.search.search, hmpmas.search.evidence; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "hmpmas.search.moves" in modules
    assert "hmpmas.solver" not in modules and "hmpmas.direct" not in modules
