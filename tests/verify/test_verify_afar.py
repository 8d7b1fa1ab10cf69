"""`verify` fails a local optimum that a distant policy beats, and passes one that no feasible policy does."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from written_results import leg, load, written

import hmpmas
from hmpmas.cli import main
from hmpmas.direct.ensemble import Ensemble
from hmpmas.verification import verify

HARD = Path(__file__).parents[1] / "cases" / "hard"
# The best control is constant, so a run that ends at x costs `well(x)`. The well near -1 is the deeper.
WELLS = (
    "time: {end: 1}, parameters: {wall: -2}, initial: {x: 0}, controls: {u: [-2, 2]},"
    "dynamics: {x: u}, cost: u^2, terminal_cost: 5*(x^2 - 1)^2 + x/2"
)
WALLED = WELLS + ", constraints: {fence: x >= wall}"
well = np.polynomial.Polynomial([5, 0.5, -9, 0, 5])
DEEP, _, SHALLOW = well.deriv().roots()


def ending_at(x, text, **values):
    """The local optimum in the well at `x`. The wall does not bind."""
    t, problem = np.linspace(0, 1, 21), load(text, **values)
    masses = dict.fromkeys(problem.phases[0].path_constraints, 0 * t)
    return written(problem, leg(t, {"x": x * t}, {"x": -2 * x}, x**2 * t, {"u": x}, masses=masses))


def afar(result):
    *others, last = verify(result).checks
    assert last.name == "from afar" and all(check.passed for check in others)
    return last


def rivals_cost(check):
    assert not check.passed
    return float(check.detail.removeprefix("another policy costs ").partition(",")[0])


@pytest.mark.parametrize(
    ("name", "values", "lure", "local", "best"),
    [
        (
            "lockdown_sir",
            {"daily": 3, "R0": 3, "cut": 0.5, "time.end": 730},
            {"daily": 100},
            162.2538,
            146.9398,
        ),
        ("contact_tracing", {"illness": 2.5}, {"illness": 0.05}, 13.61309, 11.611814),
        ("suppress_or_mitigate", {"illness": 28}, {"illness": 1}, 135.3336, 129.51897),
    ],
)
def test_an_epidemics_dearer_optimum_fails(name, values, lure, local, best):
    start = hmpmas.solve(hmpmas.load(HARD / f"{name}.yaml", values | lure), search=False)
    result = hmpmas.solve(hmpmas.load(HARD / f"{name}.yaml", values), start=start, search=False)
    assert result.cost == pytest.approx(local, rel=1e-5)
    assert best * (1 - 1e-5) <= rivals_cost(afar(result)) < 0.99 * local


def test_the_command_names_the_cheaper_policy_and_does_so_alike_each_time(tmp_path):
    ending_at(SHALLOW, WELLS).save(path := tmp_path / "shallow.h5")
    first, second = (CliRunner().invoke(main, ["verify", str(path), "--json"]) for _ in range(2))
    assert (first.exit_code, first.stdout) == (3, second.stdout)
    (failure,) = (check for check in json.loads(first.stdout)["checks"] if not check["passed"])
    assert failure["name"] == "from afar" and "mean u -0.9" in failure["detail"]


def test_the_cheapest_run_passes_and_the_command_says_that_this_is_no_proof(tmp_path):
    ending_at(DEEP, WELLS).save(path := tmp_path / "deep.h5")
    passed = CliRunner().invoke(main, ["verify", str(path)])
    assert passed.exit_code == 0 and "from afar" in passed.stdout and "no proof" in passed.stdout


def test_a_cheaper_run_counts_only_if_it_is_feasible():
    assert well(-0.7) > well(SHALLOW) > well(-0.8)
    assert afar(ending_at(SHALLOW, WALLED, wall=-0.7)).error == 0
    assert well(-0.8) * (1 - 1e-4) <= rivals_cost(afar(ending_at(SHALLOW, WALLED, wall=-0.8))) < well(SHALLOW)


def test_a_saving_that_only_the_rough_integration_sees_does_not_count(monkeypatch):
    run = Ensemble.run

    def too_cheap(*arguments):
        runs = run(*arguments)
        runs.costs[:] -= 1
        return runs

    monkeypatch.setattr(Ensemble, "run", too_cheap)
    assert afar(ending_at(DEEP, WELLS)).error == 0


@pytest.mark.parametrize(
    ("text", "detail"),
    [
        ("dynamics: {x: -x}, cost: x", "nothing to choose"),
        ("controls: {u: [0, 1]}, dynamics: {x: 1e7 * (1 + u - x)}, cost: u^2 - x", "inconclusive"),
    ],
)
def test_it_says_when_it_did_not_search(text, detail):
    check = afar(hmpmas.solve(load("time: {end: 1}, initial: {x: 1.5}, " + text), search=False))
    assert check.error is None and check.detail.startswith(detail)


def test_no_rival_dodges_a_fee_by_leaving_no_room_for_a_phase(monkeypatch):
    """The first phase would pay until 9, but must end 3.3 before the horizon."""
    monkeypatch.setattr("hmpmas.verification.evolution._MOST_GENERATIONS", 2)
    result = hmpmas.solve(
        load(
            "time: {end: 10}, decisions: {D: [3.3, 4]}, initial: {x: 0}, dynamics: {x: 1}, phases: ["
            "{name: open, cost: x - 9, until: optimal}, {name: lock, until: optimal, duration: [D, inf]},"
            "{name: after, cost: 0.1, entry_cost: 5}]"
        )
    )
    assert result.cost == pytest.approx(6.7**2 / 2 - 9 * 6.7 + 5, rel=1e-5)
    assert afar(result).error == 0


def test_it_shares_no_code_with_the_solver_or_the_search():
    # Importing any part of `direct` also loads its entry point, which drives the search.
    code = (
        "import sys, unittest.mock; sys.modules['hmpmas.direct.solve'] = unittest.mock.Mock();"
        "import hmpmas.verification; print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "hmpmas.verification.afar" in modules
    assert "hmpmas.solver" not in modules and "hmpmas.search" not in modules
