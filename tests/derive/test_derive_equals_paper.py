"""The equations of Halterman and Pakniyat, typed from their paper, against ours and against the solver's."""

from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np
import principle
import pytest
from derived_text import sections

import hmpmas
from hmpmas.model.symbolic import input_parameters, symbolic_phases

BETA_V, BETA_S, KAPPA, GAMMA, DELTA, OMEGA = 0.18, 0.30, 0.20, 0.13, 0.18, 0.02
# The paper's table of weights, by phase.
A_I, A_J, A_E, B_J = (400, 1200, 1100, 950), (120, 150, 140, 100), (0, 0, 0, 100), (100, 100, 100, 60)


def costate_equations(k, x, c):
    """`x` has the states and controls, and `c` the costates."""
    rates = {
        "V": BETA_V * x.I * (c.V - c.E),
        "S": BETA_S * x.I * (c.S - c.E),
        "E": -A_E[k] + KAPPA * (c.E - c.I),
        "I": -A_I[k]
        + BETA_V * x.V * (c.V - c.E)
        + BETA_S * x.S * (c.S - c.E)
        + (GAMMA + x.u_j) * c.I
        - x.u_j * c.J
        - GAMMA * c.R,
        "J": -A_J[k] + DELTA * (c.J - c.R),
        "R": OMEGA * (c.R - c.S),
    }
    if k in (1, 2):
        rates["S"] += x.u_sigma_s * (c.S - c.H_s)
    if k == 1:
        rates["V"] += x.u_sigma_v * (c.V - c.H_v)
        return {"H_v": -40, "H_s": -60, **rates}
    return {"H_s": -80 + x.u_v * (c.H_s - c.V), **rates} if k == 2 else rates


def control_laws(k, x, c):
    """Each control's unclipped value and upper bound."""
    laws = {"u_j": ((c.I - c.J) * x.I / (2 * B_J[k]), 0.04)}
    if k == 1:
        laws["u_sigma_v"] = ((c.V - c.H_v) * x.V / (2 * 200), 0.25)
        laws["u_sigma_s"] = ((c.S - c.H_s) * x.S / (2 * 180), 0.25)
    if k == 2:
        laws["u_v"] = ((c.H_s - c.V) * x.H_s / (2 * 160), 0.05)
        laws["u_sigma_s"] = ((c.S - c.H_s) * x.S / (2 * 120), 0.1)
    return laws


def state_jump(k, x):
    return [
        [0, 0, x.V, x.S, x.E, x.I, x.J, x.R],
        [x.H_s, x.V + x.H_v, x.S, x.E, x.I, x.J, x.R],
        [x.V, x.S + x.H_s, x.E, x.I, x.J, x.R],
    ][k]


def costate_jump(k, c, p):
    return [
        [c.V, c.S, c.E, c.I + p, c.J, c.R],
        [c.V, c.H_s, c.V, c.S, c.E, c.I, c.J, c.R],
        [c.S, c.V, c.S, c.E, c.I + p, c.J, c.R],
    ][k]


@pytest.fixture(scope="module")
def workplace():
    problem = hmpmas.load(Path(__file__).parents[2] / "configs" / "workplace.yaml")
    return problem, symbolic_phases(problem), *sections(problem)


def draw(seed):
    rng = np.random.default_rng(seed)
    states = ["H_v", "H_s", "V", "S", "E", "I", "J", "R"]
    x = {name: rng.uniform() for name in [*states, "u_j", "u_v", "u_sigma_v", "u_sigma_s"]}
    c = {name: rng.normal(0, 60) for name in states}
    named = x | {f"λ_{name}{side}": value for name, value in c.items() for side in ("", "⁺")}
    return SimpleNamespace(**x), SimpleNamespace(**c), named


def solver_value(problem, k, graph, expression, x):
    phase = problem.phases[k]
    numbers = [[vars(x)[name] for name in names] for names in (phase.states, phase.controls)]
    function = ca.Function("f", [graph.x, graph.u, graph.p], [expression])
    return function(*numbers, [parameter.value for parameter in input_parameters(problem)]).full().ravel()


@pytest.mark.parametrize("k", range(4))
def test_costate_equations_and_control_laws(workplace, k):
    problem, graphs, phases, _ = workplace
    phase, graph, regimes = problem.phases[k], graphs[k], set()
    for seed in range(25):
        x, c, named = draw(seed)
        hamiltonian = principle.hamiltonian(
            graph.cost, ca.DM([vars(c)[name] for name in phase.states]), graph.rates
        )
        expected = costate_equations(k, x, c)
        assert phases[k].values(named, "Costate") == pytest.approx(
            {f"dλ_{n}/dt": v for n, v in expected.items()}
        )
        assert solver_value(problem, k, graph, -ca.gradient(hamiltonian, graph.x), x) == pytest.approx(
            list(expected.values())
        )

        laws = control_laws(k, x, c)
        clipped = {f"{name}*": min(max(0, value), upper) for name, (value, upper) in laws.items()}
        assert phases[k].values(named, "Control laws") == pytest.approx(clipped)
        stationary = SimpleNamespace(**vars(x) | {name: value for name, (value, _) in laws.items()})
        assert solver_value(
            problem, k, graph, ca.gradient(hamiltonian, graph.u), stationary
        ) == pytest.approx(0, abs=1e-10)
        regimes |= {
            (value > 0) + (value > upper) for value, upper in ((float(v), u) for v, u in laws.values())
        }
    assert regimes == {0, 1, 2}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("k", range(3))
def test_jumps(workplace, k, seed):
    problem, graphs, _, switches = workplace
    (x, c, named), graph, p = draw(seed), graphs[k], 3.7
    named |= {f"p_{k + 1}": p, "H⁺": 1.5}
    assert list(switches[k].values(named, "Jump").values()) == pytest.approx(state_jump(k, x))
    assert list(switches[k].values(named, "Costate jump").values()) == pytest.approx(costate_jump(k, c, p))
    assert switches[k].values(named, "Hamiltonian") == {"H⁻": 1.5}

    after = ca.DM([vars(c)[name] for name in problem.phases[k + 1].states])
    manifold = -graph.guard if k == 2 else graph.guard
    before = principle.costate_jump(graph.next_entry_cost, graph.next_state, after, p, manifold, graph.x)
    assert solver_value(problem, k, graph, graph.next_state, x) == pytest.approx(state_jump(k, x))
    assert solver_value(problem, k, graph, before, x) == pytest.approx(costate_jump(k, c, p))


def test_terminal_condition(workplace):
    expected = {"λ_V": 0, "λ_S": 0, "λ_E": 1500, "λ_I": 2000, "λ_J": 800, "λ_R": 0}
    assert workplace[2][3].values({}, "Terminal") == expected
