"""Each kind of printed control law against a brute-force minimum of the printed Hamiltonian."""

import numpy as np
import pytest
from derived_text import evaluate, sections

import hmpmas


def only_phase(cost, bounds=(0, 1), rate="-x*u", **more):
    document = {
        "time": {"end": 1},
        "initial": {"x": 1},
        "controls": {"u": list(bounds)},
        "dynamics": {"x": rate},
    }
    return sections(hmpmas.load(document | {"cost": cost} | more))[0][0]


def points():
    rng = np.random.default_rng(0)
    return [{"x": rng.uniform(0.2, 2), "λ_x": rng.normal(1, 3), "t": rng.uniform()} for _ in range(12)]


def brute_force(section, point, bounds):
    grid = np.linspace(*np.clip(bounds, -40, 40), 80_001)
    return grid[np.argmin(section.values(point | {"u": grid}, "Hamiltonian")["H"])]


@pytest.mark.parametrize(
    ("cost", "bounds", "more"),
    [
        ("u^2", (0, 1), {}),
        ("(u - x)^2/2", ("-inf", "inf"), {}),
        ("u^2 + u", (0, "inf"), {}),
        ("(u/top)^2", (0, "top"), {"parameters": {"top": 0.7}}),
        ("x*exp(-t)*u^2", (-1, 2), {}),
        ("effort^2", (0, 1), {"definitions": {"level": "2*u", "effort": "level + x"}}),
        ("u^3", (0, 1), {}),
        ("u^1.5", (0, 2), {}),
        ("u^n", (0, 2), {"parameters": {"n": 2.5}}),
        ("u^4", (-2, 1), {}),
        ("exp(2*u)", (-1, 1), {}),
        ("-log(1 - u)", (0, 0.9), {}),
        ("1/(1.1 - u)", (0, 1), {}),
    ],
)
def test_closed_forms(cost, bounds, more):
    section = only_phase(cost, bounds, **more)
    for point in points():
        limits = [evaluate(str(bound), section.parameters) for bound in bounds]
        law = section.values(point, "Control laws")["u*"]
        assert law == pytest.approx(brute_force(section, point, limits), abs=1e-3)


@pytest.mark.parametrize(
    ("cost", "more", "words"),
    [
        ("2*u + x", {}, "bang-bang"),
        ("b*u^2 + u", {"parameters": {"b": 0}}, "bang-bang"),
        ("3*u - u^2", {}, "concave"),
    ],
)
def test_controls_at_a_bound(cost, more, words):
    section = only_phase(cost, (0.2, 1), **more)
    assert words in section.text
    switching, *cases = section.formulas("H is")
    assert cases == ["u* = 0.2   where φ_u > 0", "u* = 1   where φ_u < 0"]
    for point in points():
        is_low = evaluate(switching.removeprefix("φ_u = "), section.at(point)) > 0
        assert brute_force(section, point, (0.2, 1)) == (0.2 if is_low else 1)


@pytest.mark.parametrize(
    "cost", ["abs(u - 0.3)", "u^2 + sin(5*u)", "u^2 + max(u, 0.5)", "sqrt(u + 1)", "(u - 0.5)^3"]
)
def test_no_closed_form_is_claimed_for_other_costs(cost):
    section = only_phase(cost)
    assert not section.formulas("Control laws")
    for point in points():

        def hamiltonian(u, point=point):
            return section.values(point | {"u": u}, "Hamiltonian")["H"]

        slope = section.values(point | {"u": 0.6}, "No closed form")["∂H/∂u"]
        assert slope == pytest.approx((hamiltonian(0.6 + 1e-6) - hamiltonian(0.6 - 1e-6)) / 2e-6, abs=1e-7)


def test_a_curvature_that_may_change_sign_is_a_stated_condition():
    assert only_phase("x*u^2").formulas("Control laws")[0].endswith("where 2*x > 0")


def test_pinned_and_coupled_controls():
    assert only_phase("u^2", (0.3, 0.3)).values({}, "Control laws") == {"u*": 0.3}
    section = only_phase("u^2 + v^2 + u*v", controls={"u": [0, 1], "v": [0, 1]})
    assert "hold together" in section.text
    assert "hold together" not in only_phase("u^2 + v^2", controls={"u": [0, 1], "v": [0, 1]}).text
