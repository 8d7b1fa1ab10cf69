"""What each part of a file can see, and what phases inherit."""

import math
import pickle

import pytest
from problem_samples import CONFIGS, load, meaning, refusal

import hmpmas
from hmpmas.problem.evaluate import evaluate

COST = "cost: I + u^2"
DURING = "  - name: during\n"
LAST = "  - name: after\n"
POINT = {"S": 0.5, "I": 0.2, "R": 0.3, "H": 0.1}
# The middle phase alone has the state H and the control v.
WITH_HOME = (
    DURING,
    DURING
    + "    states: [S, I, R, H]\n    jump: {H: 0}\n    controls: {v: [0, 1]}\n    flows: {S -> H: v * S}\n",
    LAST,
    LAST + "    states: [S, I, R]\n    jump: {S: S + H}\n",
)


def value(expression, t=0.0):
    return evaluate([expression], t, POINT, {"u": 0.2, "v": 0.4})[0]


def in_each_phase(problem, part):
    return pytest.approx([value(part(phase)) for phase in problem.phases])


def test_the_papers_protocol_phase():
    phase = hmpmas.load(CONFIGS / "workplace.yaml").phases[2]
    Hs, V, S, E, I, J, R = x = 0.11, 0.13, 0.4, 0.05, 0.04, 0.07, 0.2  # noqa: E741
    uj, uv, us = u = 0.03, 0.02, 0.07
    expected = [
        us * S - uv * Hs,
        uv * Hs - 0.18 * V * I,
        0.02 * R - 0.3 * S * I - us * S,
        0.18 * V * I + 0.3 * S * I - 0.2 * E,
        0.2 * E - (0.13 + uj) * I,
        uj * I - 0.18 * J,
        0.13 * I + 0.18 * J - 0.02 * R,
        1100 * I + 140 * J + 80 * Hs + 2.5 + 100 * uj**2 + 160 * uv**2 + 120 * us**2,
    ]
    point = dict(zip(phase.states, x, strict=True)), dict(zip(phase.controls, u, strict=True))
    assert evaluate([*phase.rates.values(), phase.cost], 0, *point) == pytest.approx(expected)


def test_dynamics_add_to_flows_and_a_phase_replaces_single_entries():
    problem = load(COST, COST + "\ndynamics: {R: 1}", LAST, LAST + "    flows: {I->R: 0, -> S: 2}\n")
    assert in_each_phase(problem, lambda phase: phase.rates["R"]) == [1.05, 1.05, 1]
    assert in_each_phase(problem, lambda phase: phase.rates["S"]) == [-0.04, -0.04, 1.96]


def test_a_derived_parameter_follows_a_phases_value():
    problem = load("beta: 0.5", "beta: 2 * gamma", DURING, DURING + "    parameters: {gamma: 1}\n")
    assert in_each_phase(problem, lambda phase: phase.rates["S"]) == [-0.04, -0.16, -0.04]
    assert problem.parameters == {"beta": 0.5, "gamma": 0.25, "cap": 0.04, "during.gamma": 1}


def test_a_phase_can_scale_what_it_replaces():
    own = "    parameters: {gamma: gamma / 2}\n    definitions: {f: 10 * f}\n"
    problem = load(COST, "cost: f\ndefinitions: {f: gamma}", DURING, DURING + own)
    assert in_each_phase(problem, lambda phase: phase.cost) == [0.25, 1.25, 0.25]


def test_a_jump_sees_the_old_states_and_the_new_parameters_first():
    before = "    parameters: {a: 2, b: 3}\n    definitions: {N: S + I + R + H}\n"
    after = "    parameters: {a: 5}\n    definitions: {half: H / 2}\n    entry_cost: a * b + N + half + t\n"
    problem = load(
        *WITH_HOME, DURING, DURING + before, LAST, LAST + after, COST, "definitions: {N: S + I + R}"
    )
    phase = problem.phases[2]
    assert value(phase.entry_cost, t=100) == pytest.approx(15 + 1.1 + 0.05 + 100)
    assert [value(node) for node in phase.jump.values()] == [0.6, 0.2, 0.3]


def test_what_a_phase_lacks_counts_as_zero_over_the_run():
    top = "\nconstraints: {a: 3 >= integral(v + H + I), b: final(H + S) == cap}\nterminal_cost: 1 + H"
    problem = load(*WITH_HOME, COST, COST + top)
    assert in_each_phase(problem, lambda phase: phase.run_terms["a"]) == [0.2, 0.7, 0.2]
    assert in_each_phase(problem, lambda phase: phase.run_terms["b"]) == [0.5, 0.6, 0.5]
    assert in_each_phase(problem, lambda phase: phase.terminal_cost) == [1, 1.1, 1]
    found = [(x.kind, x.relation, x.bound) for x in problem.run_constraints.values()]
    assert found == [("integral", "<=", 3), ("final", "==", 0.04)]
    assert problem.warnings == ()


def test_a_terminal_cost_may_divide_by_a_state_that_only_comes_later():
    problem = load(*WITH_HOME[:2], COST, COST + "\nterminal_cost: I / H")
    assert in_each_phase(problem, lambda phase: phase.terminal_cost) == [math.inf, 2, 2]


def test_top_level_entries_for_a_state_hold_where_it_exists():
    problem = load(*WITH_HOME, COST, COST + "\ndynamics: {H: 1}\nconstraints: {homes: H <= 0.3, beds: 1 > I}")
    assert [list(phase.path_constraints) for phase in problem.phases] == [
        ["beds"],
        ["homes", "beds"],
        ["beds"],
    ]
    assert [phase.has_raw_dynamics for phase in problem.phases] == [False, True, False]
    assert problem.phases[0].path_constraints["beds"].relation == "<="


@pytest.mark.parametrize("top", ["cost: H", "constraints: {a: H + I <= 1}", "dynamics: {I: v}"])
def test_other_top_level_entries_may_not_use_what_a_phase_lacks(top):
    assert "which phase `before` lacks" in refusal(*WITH_HOME, COST, top)


def test_a_phase_turns_off_the_flow_to_a_state_that_it_drops():
    problem = load(LAST, LAST + "    states: [S, I]\n    flows: {I -> R: 0}\n")
    assert [(flow.source, flow.target) for flow in problem.phases[2].flows] == [("S", "I")]


def test_top_level_definitions_and_controls_need_only_suit_the_phases_that_use_them():
    own = "    parameters: {most: 3}\n    cost: g * w\n"
    problem = load(
        *WITH_HOME, DURING, DURING + own, "  u:", "  w: [0, most]\n  u:", COST, "definitions: {g: H}"
    )
    assert [list(phase.controls) for phase in problem.phases] == [["u"], ["w", "u", "v"], ["u"]]


@pytest.mark.parametrize(
    "changes",
    [
        ("[0, 0.5]", "[-inf, ∞]"),
        ("[0, 0.5]", "[0, .inf]", "u^2", "abs(u)"),
        ("[0, 0.5]", "[0, inf]", COST, "cost: I\nconstraints: {a: u * S <= 1}"),
        ("[0, 0.5]", "[0, inf]", COST, "cost: I\nconstraints: {a: integral(u^2) <= 1}"),
        ("[0, 0.5]", "[-inf, inf]", "(1 - u)", "cos(u)", COST, "cost: I"),
    ],
)
def test_unbounded_controls_that_something_bounds(changes):
    problem = load(*changes)
    assert problem.phases[0].controls["u"].upper == math.inf
    assert problem.warnings == ()


def test_a_cost_need_not_be_finite_at_the_bounds_of_a_control():
    assert value(load(COST, "cost: -log(u) - log(0.5 - u)").phases[0].cost) == pytest.approx(-math.log(0.06))


def test_long_chains_and_sums_load_and_pickle():
    count = 1500
    problem = hmpmas.load(
        {
            "time": {"end": 1},
            "parameters": {f"p{i}": f"p{i + 1} + 1" for i in range(count)} | {f"p{count}": 0},
            "initial": {"x": 1},
            "definitions": {f"d{i}": f"(d{i + 1} + d{i + 1}) / 2" for i in range(count)} | {f"d{count}": "x"},
            "dynamics": {"x": "p0 * d0"},
            "cost": " + ".join(["x"] * count),
        }
    )
    copy = pickle.loads(pickle.dumps(problem))
    assert evaluate([copy.phases[0].rates["x"], copy.phases[0].cost], 0, {"x": 2}) == [2 * count] * 2
    assert meaning(copy) == meaning(problem)
    assert len(repr(copy)) < 100


WARNINGS = {
    "parameter": (
        ("  cap:", "  extra: 1\n  cap:"),
        "line 5, parameters.extra: the parameter `extra` is unused",
    ),
    "phase's parameter": ((LAST, LAST + "    parameters: {cap: 1}\n"), "unused in phase `after`"),
    "misspelt parameter": ((LAST, LAST + "    parameters: {gama: 1}\n"), "misspelling of `gamma`"),
    "control": (("  u:", "  v: [0, 1]\n  u:"), "the control `v` is unused"),
    "definition": (
        (LAST, LAST + "    definitions: {totall: S}\ndefinitions: {total: S + I}\n"),
        "misspelling of `total`",
    ),
    "state": (("R: 0", "R: 0, D: 0"), "changes `D`"),
    "no cost": ((COST, ""), "every run costs 0"),
    "jump that loses": ((LAST, LAST + "    jump: {S: S / 2}\n"), "loses population"),
    "jump that creates": ((LAST, LAST + "    jump: {R: R + S / 2}\n"), "creates population"),
    "dropped state": ((*WITH_HOME, "    jump: {S: S + H}\n", ""), "loses the population in `H`"),
    "negative start": (("R: 0", "R: -0.1"), "`R` starts negative"),
    "flow from nothing": (("gamma * I", "gamma"), "`I` can go negative"),
    "guard at the start": (("I >= cap", "I <= cap"), "holds at the start"),
    "time past the end": (("optimal", "200"), "never reached"),
    "impulse": (("[0, 0.5]", "[0, inf]", "u^2", "u"), "impulse"),
    "undefined pi": (("gamma * I", "π * gamma * I"), "3.14159"),
    "parameter as zero": (
        (COST, COST + "\nterminal_cost: k * I", LAST, LAST + "    parameters: {k: 1}\n"),
        "counts as 0",
    ),
}


@pytest.mark.parametrize(("changes", "words"), WARNINGS.values(), ids=WARNINGS)
def test_warning(changes, words):
    (warning,) = load(*changes).warnings
    assert words in warning


@pytest.mark.parametrize(
    "changes",
    [
        (LAST, LAST + "    jump: {S: (1 - cap) * S, R: R + cap * S}\n"),
        (LAST, LAST + "    jump: {S: S / 2}\n    dynamics: {R: 1}\n"),
        ("gamma * I", "min(gamma, 1 - exp(-I))"),
        ("gamma * I", "gamma * I * (2 + cos(2 * π * t))"),
    ],
)
def test_no_warning(changes):
    assert load(*changes).warnings == ()
