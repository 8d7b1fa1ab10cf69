"""Epidemics with policies, against answers that were found without hmpmas.

Those of the examples and the variations come from a simulation by Runge-Kutta steps of 0.02 days: of 300,000 pairs of
thresholds and then ever nearer ones, or of schedules bred by differential evolution for each number of lockdowns.
`workplace_thresholds` is the plain workplace with I_high at its bound and a free return, by the direct method.
"""

from pathlib import Path

import pytest

import hmpmas
from hmpmas.verification import verify

CONFIGS, CASES = Path(__file__).parents[2] / "configs", Path(__file__).parents[1] / "cases" / "policies"


def solved(path, overrides=None, constraint=None):
    document = dict(hmpmas.load(path, overrides).document)
    return hmpmas.solve(hmpmas.load(document | ({"constraints": {"cap": constraint}} if constraint else {})))


@pytest.mark.parametrize(
    ("path", "overrides", "cost", "decisions", "times"),
    [
        (CONFIGS / "alert_levels.yaml", {}, 40.625298, {"amber_at": 0.00063701, "red_at": 0.00213791}, []),
        (CONFIGS / "repeated_lockdowns.yaml", {}, 100.144602, {}, [18.28, 40.68, 49.36, 70.36]),
        (CONFIGS / "workplace_thresholds.yaml", {}, 2866.237, {"I_high": 0.02}, []),
        (CASES / "peak.yaml", {}, 0.150561, {"strength": 0.3856}, [86.50]),
        (CASES / "peak.yaml", {"length": 13.5730337}, 0.1853876, {"strength": 0}, [88.98]),
        (
            CASES / "alert_levels.yaml",
            {"amber_at": 0.001, "red_at": 0.003},
            47.862517,
            {},
            [28.378, 42.378, 67.06],
        ),
        (CASES / "lockdowns.yaml", {}, 79.151216, {}, [23.687, 37.758, 47.85, 61.85]),
    ],
    ids=lambda value: getattr(value, "stem", ""),
)
def test_known_answer(path, overrides, cost, decisions, times):
    result = solved(path, overrides)
    assert (result.status, result.cost) == ("converged", pytest.approx(cost, rel=1e-5))
    assert {name: result.decisions[name] for name in decisions} == pytest.approx(
        decisions, rel=1e-3, abs=1e-7
    )
    assert result.switching_times[: len(times)] == pytest.approx(times, abs=0.02)
    assert not verify(result, collocation=False).failures


def test_an_edge_and_an_idle_threshold_are_named():
    result = solved(CASES / "alert_levels.yaml")
    assert (result.status, result.cost) == ("converged", pytest.approx(27.39577, rel=1e-3))
    assert result.decisions["amber_at"] == pytest.approx(0.0014845, rel=1e-3)
    assert any("lies on an edge" in warning for warning in result.warnings)
    assert any("depends on `red_at`" in warning for warning in result.warnings)
    assert not verify(result, collocation=False).failures


@pytest.mark.parametrize(
    ("name", "overrides", "constraint", "cost"),
    [
        # Mitigation beats the many ways of suppression.
        (
            "lockdowns",
            {
                "R0": 2.6332909679234224,
                "strain": 413.7624167577768,
                "waning": 0.003455353464380982,
                "fee": 1.2210770533853663,
            },
            None,
            161.443570,
        ),
        # Two lockdowns only just keep the cap, where three do so with ease.
        (
            "lockdowns",
            {"R0": 2.2175760634390658, "strain": 0, "waning": 0.004335667443317205, "fee": 1.22656662998078},
            "I <= 0.07432123713158222",
            23.764825,
        ),
        # The cheapest route is so narrow that a solve strays from it.
        (
            "alert_levels",
            {
                "R0": 2.631827188537864,
                "strain": 1000.0,
                "waning": 0.007688780586837307,
                "calm": 0.0002545846163499287,
            },
            "H <= 0.00634526379210985",
            31.976632,
        ),
    ],
)
def test_no_dearer_than_brute_force(name, overrides, constraint, cost):
    result = solved(CASES / f"{name}.yaml", overrides, constraint)
    assert result.converged and result.cost <= cost * (1 + 1e-5)
    assert not verify(result, collocation=False).failures


def test_thresholds_that_cannot_keep_a_cap_are_infeasible():
    """Brute force finds no peak below 0.0066."""
    result = solved(CASES / "alert_levels.yaml", {"R0": 3.3}, "H <= 0.005")
    assert result.status == "infeasible" and "'cap'" in result.message
    assert result.constraints["cap"].slack == pytest.approx(0.005 - 0.0066, rel=0.02)
