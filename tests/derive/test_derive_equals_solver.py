"""The printed equations against the CasADi graphs that the solver's kernels are made from."""

from pathlib import Path

import casadi as ca
import numpy as np
import principle
import pytest
from derived_text import sections

import hmpmas
from hmpmas.model.symbolic import input_parameters, symbolic_phases
from hmpmas.problem.definition import Autonomous, Controlled

# Formulas with indices are checked in tests/groups, and those with exits in tests/policies.
CONFIGS = [
    path
    for path in sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))
    if not any(key in path.read_text() for key in ("groups:", "exits:"))
]

# Every function, explicit time everywhere, one name with two values at a switch, and all kinds of constraint.
EVERYTHING = {
    "time": {"end": 5},
    "parameters": {"k": 0.7, "twice": "2*k"},
    "initial": {"x": 1, "y": 0.5},
    "controls": {"u": [0, 1], "v": [-1, "twice"]},
    "definitions": {"g": "k*tanh(x*y) + sqrt(1 + y^2)*cos(2*pi*t/7)"},
    "dynamics": {
        "x": "-x^2 + g*u - min(x, y, 0.5)*v",
        "y": "exp(-t*x)*log(2 + y) - abs(x - y) + max(u*x, y)/3",
    },
    "cost": "u^2 + (v - x)^2*0.003 + (2*x)^1.5 + 2^y"
    " + y^twice/(2 + sin(g)) - 1e-7*x + 3e12*y^40/(1e13*x + 1e13)",
    "constraints": {
        "a": "integral(u*x) <= 2",
        "b": "final(x*y*t) >= 0.1",
        "c": "integral(g) >= 1",
        "d": "x*u <= y + t",
    },
    "terminal_cost": "x^2*t + g",
    "phases": [
        {"name": "one", "until": "x*g >= 2 + t*y"},
        {
            "name": "two",
            "parameters": {"k": 0.2},
            "jump": {"x": "k*x*t + g"},
            "entry_cost": "t^2*y",
            "until": "optimal",
        },
        {
            "name": "three",
            "states": ["x", "y", "z"],
            "jump": {"z": "x*y*exp(t)"},
            "dynamics": {"z": "-z*x"},
            "until": 4,
        },
        {"name": "four", "entry_cost": "z*t", "dynamics": {"z": 1}, "until": "z <= t/10"},
    ],
}

# Large enough for parts and derivatives to be given names.
MIXING = {
    "time": {"end": 5},
    "initial": {f"x{i}": 0.1 for i in range(30)},
    "definitions": {"total": " + ".join(f"x{i}" for i in range(30))},
    "dynamics": {f"x{i}": f"-x{i}*total + x{i - 1 if i else 29}^2" for i in range(30)},
    "cost": "*".join(f"(0.5 + x{i})" for i in range(30)),
    "terminal_cost": "sqrt(" + " + ".join(f"x{i}^2" for i in range(30)) + ")",
}


@pytest.fixture(
    scope="module", params=[*CONFIGS, EVERYTHING, MIXING], ids=lambda source: getattr(source, "stem", None)
)
def derived(request):
    problem = hmpmas.load(request.param)
    return problem, symbolic_phases(problem), *sections(problem)


class Point:
    """Random values for one phase, by their printed names and as the solver's vectors."""

    def __init__(self, problem, index, graph, section, rng):
        phase = problem.phases[index]
        self.letter = "ψ" if "ψ_" in section.text else "λ"
        x, u = rng.uniform(0.1, 1, len(phase.states)), rng.uniform(0.1, 1, len(phase.controls))
        t, prices = rng.uniform(0.1, 2), rng.uniform(0.1, 2, len(problem.run_constraints))
        self.named = {"t": t, **dict(zip([*phase.states, *phase.controls], [*x, *u], strict=True))}
        self.named |= {f"ν_{k}": price for k, price in enumerate(prices, 1)}
        signed = [
            (c.kind, -p if c.relation == ">=" else p)
            for c, p in zip(problem.run_constraints.values(), prices, strict=True)
        ]
        self.prices = {kind: ca.DM([p for k, p in signed if k == kind]) for kind in ("integral", "final")}
        self.symbols = [graph.x, graph.u, graph.t, graph.p]
        self.numbers = [x, u, t, [parameter.value for parameter in input_parameters(problem)]]
        self.rng = rng

    def add(self, names):
        values = self.rng.normal(size=len(names))
        self.named |= dict(zip(names, values, strict=True))
        return ca.DM(values)

    def of(self, expression):
        return pytest.approx(
            ca.Function("f", self.symbols, [expression])(*self.numbers).full().ravel(), rel=1e-10, abs=1e-12
        )


def final_cost(graph, point):
    return graph.terminal_cost + ca.dot(point.prices["final"], graph.finals)


@pytest.mark.parametrize("seed", range(2))
def test_state_costate_and_terminal_equations(derived, seed):
    problem, graphs, phases, _ = derived
    for index, (phase, graph, section) in enumerate(zip(problem.phases, graphs, phases, strict=True)):
        point = Point(problem, index, graph, section, np.random.default_rng(seed))
        names = [f"{point.letter}_{name}" for name in phase.states]
        costate = point.add(names)
        cost = graph.cost + ca.dot(point.prices["integral"], graph.integrands)
        cost += ca.dot(point.add([f"μ_{label}" for label in phase.path_constraints]), graph.path)
        hamiltonian = principle.hamiltonian(cost, costate, graph.rates)

        def printed(*leads, section=section, point=point):
            return section.values(point.named, *leads)

        assert list(printed("State equations").values()) == point.of(graph.rates)
        assert list(printed("Hamiltonian").values()) == point.of(hamiltonian)
        assert list(printed("Costate equations").values()) == point.of(-ca.gradient(hamiltonian, graph.x))
        terminal = printed("Terminal condition", "If the run is still")
        if phase.until is None or isinstance(phase.until, Autonomous):
            assert [terminal[name] for name in names] == point.of(
                ca.gradient(final_cost(graph, point), graph.x)
            )


@pytest.mark.parametrize("seed", range(2))
def test_jumps_and_hamiltonian_conditions(derived, seed):
    problem, graphs, phases, ends = derived
    assert len(ends) == sum(phase.until is not None for phase in problem.phases)
    for index, (phase, graph, section) in enumerate(zip(problem.phases, graphs, ends, strict=False)):
        point = Point(problem, index, graph, phases[index], np.random.default_rng(seed))
        following = problem.phases[index + 1 : index + 2]
        after = point.add([f"{point.letter}_{name}⁺" for each in following for name in each.states])
        multiplier, hamiltonian_after = ca.vertsplit(point.add([f"p_{index + 1}", "H⁺"]))
        point.named["H⁻"] = 0
        paid = graph.next_entry_cost if following else final_cost(graph, point)
        # The solver's guard is positive where it holds; the printed one is its left side less its right.
        is_reversed = isinstance(phase.until, Autonomous) and phase.until.guard.relation == "<="
        pieces = (paid, graph.next_state, after, multiplier, -graph.guard if is_reversed else graph.guard)

        costates = section.values(point.named, "Costate jump", "Terminal condition")
        assert list(costates.values()) == point.of(principle.costate_jump(*pieces, graph.x))
        assert list(section.values(point.named, "Jump").values()) == point.of(graph.next_state)
        required = (hamiltonian_after if following else 0) - principle.costate_jump(*pieces, graph.t)
        if isinstance(phase.until, Autonomous | Controlled):
            assert [section.values(point.named, "Hamiltonian condition")["H⁻"]] == point.of(required)
        else:
            assert list(section.values(point.named, "The Hamiltonian is free").values()) == point.of(
                -required
            )


def test_large_expressions_are_given_names():
    (section,), _ = sections(hmpmas.load(MIXING))
    names = [line.split(" = ")[0] for line in section.formulas("Definitions")]
    assert "(∂H/∂total)" in names
    assert any(name.startswith("part") for name in names)


def random_expression(rng, depth):
    """Finite and smooth almost everywhere for positive x and y, whatever its shape."""
    if depth == 0:
        return rng.choice(["x", "y", "k", "t", "2", "0.5", "1/3", "pi", "1.5e-6", "(-3)"])
    a, b = (f"({random_expression(rng, rng.integers(depth))})" for _ in range(2))
    shapes = [f"{a} + {b}", f"{a} - {b}", f"-{a}*{b}", f"{a}/(1 + {b}^2)", f"{a}^2", f"-{a}^3", f"{a}/x/y^2"]
    shapes += [
        f"(x^2)^sin{a}",
        f"(1/y)^-cos{a}",
        f"(x*y)^-2*{a}",
        f"tanh{a}^2",
        f"2^-tanh{a}",
        f"{a}/(x/3)^0.5",
    ]
    shapes += [
        f"max({a}, {b}, x)",
        f"min({a}, y)",
        f"abs{a}",
        f"sqrt(1 + {a}^2)",
        f"log(2 + sin{a})",
        f"1/exp(cos{a})",
    ]
    return rng.choice(shapes)


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_print_with_the_right_precedence(seed):
    rng = np.random.default_rng(seed)
    states = ["x", "y", *(f"z{k}" for k in range(20))]
    rates = {name: str(random_expression(rng, 4)) for name in states}
    document = {
        "time": {"end": 1},
        "parameters": {"k": 0.7},
        "initial": dict.fromkeys(states, 1),
        "dynamics": rates,
    }
    problem = hmpmas.load(document | {"cost": "k*x"})
    (graph,), ((section,), _) = symbolic_phases(problem), sections(problem)
    point = Point(problem, 0, graph, section, rng)
    hamiltonian = principle.hamiltonian(graph.cost, point.add([f"λ_{name}" for name in states]), graph.rates)
    assert list(section.values(point.named, "State").values()) == point.of(graph.rates)
    assert list(section.values(point.named, "Costate").values()) == point.of(
        -ca.gradient(hamiltonian, graph.x)
    )
