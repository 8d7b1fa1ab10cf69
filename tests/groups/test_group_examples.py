"""The shipped models with groups, against Radau collocation by CasADi and IPOPT that shares no code with hmpmas."""

from pathlib import Path

import numpy as np
import pytest

import hmpmas
from hmpmas.verification import verify

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize(
    ("name", "cost"),
    [("vaccination_by_age", 5370.745), ("regions_network", 5.086132), ("departments", 1865.44156)],
)
def test_reaches_the_known_cost(name, cost, only_nearby):
    result = hmpmas.solve(hmpmas.load(CONFIGS / f"{name}.yaml"))
    assert (result.status, result.cost) == ("converged", pytest.approx(cost, rel=2e-6))
    assert not verify(result, collocation=False).failures


def test_a_dose_limit_holds_between_the_stored_points_too():
    run = hmpmas.solve(hmpmas.load(CONFIGS / "vaccination_by_age.yaml"), search=False, tolerance=1e-4).phases[
        "main"
    ]
    rates, people = run.controls["v"], run.states["S"]
    midway = (rates[1:] + rates[:-1]) * (people[1:] + people[:-1]) / 4
    assert np.append((rates * people).sum(axis=1), midway.sum(axis=1)).max() == pytest.approx(40000, rel=1e-4)


def test_many_controls_are_verified_and_too_many_for_collocation_are_refused():
    """Each member alone costs 1/2: u = -1/2 throughout."""
    document = {
        "time": {"end": 1},
        "groups": {"k": 80},
        "initial": {"x[k]": 1},
        "controls": {"u[k]": [-2, 2]},
        "dynamics": {"x[k]": "u[k]"},
        "cost": "sum(u^2)",
        "terminal_cost": "sum(x^2)",
    }
    result = hmpmas.solve(problem := hmpmas.load(document), search=False)
    assert result.cost == pytest.approx(40, rel=1e-6)
    checks = {check.name: check for check in verify(result).checks}
    assert all(check.passed for check in checks.values())
    assert "too large" in checks["collocation"].detail
    result.phases["main"].controls["u[77]"][:] += 0.3
    assert "Hamiltonian minimisation" in [check.name for check in verify(result, collocation=False).failures]
    with pytest.raises(hmpmas.InputError, match=r"at most 150 states and controls .* has 160"):
        hmpmas.solve(problem, method="direct")
