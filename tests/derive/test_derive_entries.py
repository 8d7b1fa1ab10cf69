"""Printed formulas where a file's entries replace one another, against slopes that are worked out by hand."""

import re

import pytest
from derived_text import evaluate, sections

from hmpmas.derive.mermaid import diagrams
from hmpmas.problem.loader import load_text

AGES = """
time: {end: 10}
groups: {age: [young, mid, old]}
indices: {a: age}
initial: {"x[a]": a}
"""
POSITIONS = {"young": 1, "mid": 2, "old": 3}


def derived(text):
    return sections(load_text(AGES + text, "entries"))


def for_each_member(section, lead, **members):
    """The right side of the first formula after `lead`. A member beyond either end counts as 0."""
    found = []
    for a in POSITIONS.values():

        def value(match, a=a):
            places = [evaluate(each, {"a": a, **POSITIONS}) for each in match[2].split(",")]
            if match[1] == "same":
                return str(int(places[0] == places[1]))
            own = [1, 1, 1] if match[1] == "exists" else members[match[1]]
            return str(own[int(places[0]) - 1] if 1 <= places[0] <= 3 else 0)

        right = section.formulas(lead)[0].split(" = ")[1]
        found.append(evaluate(re.sub(r"(\w+)\[(.*?)\]", value, right), {}))
    return found


def test_a_phases_general_entry_replaces_the_files_for_one_member():
    (phase,), _ = derived("""
cost: sum(x)
dynamics: {"x[a]": 1, "x[old]": 7}
phases: [{name: only, dynamics: {"x[a+1]": "3 * x[a]"}}]
""")
    assert for_each_member(phase, "State equations", x=[10, 20, 30]) == [1, 30, 60]


def test_a_constraint_acts_only_on_the_members_that_it_stands_for():
    (phase,), _ = derived("""
cost: sum(x)
dynamics: {"x[a]": 1}
constraints:
  cap[a]: x[a] <= 40
  cap[old]: 5 * x[old] <= 900
  end[a]: final(x[a]) <= 40
  end[old]: final(5 * x[old]) <= 900
""")
    assert for_each_member(phase, "Costate equations", μ_cap=[1, 2, 3]) == [-2, -3, -16]
    assert for_each_member(phase, "Terminal condition", ν_1=[0, 0, 3], ν_2=[1, 2, 3]) == [1, 2, 15]


def test_a_decisions_share_has_the_multipliers_of_its_constraints():
    (phase,), _ = derived("""
decisions: {"d[a]": [0, 1]}
cost: sum(x[a] - d[a])
dynamics: {"x[a]": 1}
constraints: {"budget[a]": "integral(3 * d[a]) <= 2"}
""")
    assert for_each_member(phase, "Shares", ν_1=[1, 2, 3]) == [2, 5, 8]


@pytest.mark.parametrize(("relation", "sign"), [("==", 1), ("<=", 1), (">=", -1)])
def test_a_constraint_on_decisions_has_a_constant_multiplier(relation, sign):
    (phase,), _ = derived(f"""
decisions: {{d: [0, 1], e: [0, 1]}}
cost: sum(x)
dynamics: {{"x[a]": d + e}}
constraints: {{split: 2 * d {relation} e}}
""")
    assert "μ" not in phase.text
    assert phase.values({"ν_1": 5}, "Shares of the slopes:") == {"share(d)": 10 * sign, "share(e)": -5 * sign}


def test_a_definition_takes_the_parameters_of_its_side_of_a_switch():
    text = """
time: {end: 10}
decisions: {d: [0, 1]}
parameters: {k: 7, m: k * d}
definitions: {g: k * x}
initial: {x: 1}
dynamics: {x: g}
cost: x
phases: [{name: A, until: g * m >= 2000}, {name: B, parameters: {k: 2}, jump: {x: g + m}}]
"""
    _, (switch,) = sections(load_text(text, "sides"))
    point = {"x": 10, "d": 0.5, "λ_x⁺": 1, "p_1": 100}
    assert switch.values(point, "Jump") == {"x⁺": 2 * 10 + 2 * 0.5}
    assert switch.values(point, "Costate jump") == {"λ_x⁻": 2 + 100 * 7 * 3.5}


def test_a_fixed_exit_waits_for_the_shortest_duration():
    _, (way,) = derived("""
cost: sum(x)
dynamics: {"x[a]": 1}
phases: [{name: A, exits: {B: 2}, duration: [3, inf]}, {name: B}]
""")
    assert "t_s is 2, or 3 after the phase's start if that is later" in way.text


def test_a_diagram_keeps_a_power_that_is_written_with_stars():
    assert "2·t^3" in diagrams(load_text(AGES + 'cost: sum(x)\nflows: {"x[a] ->": 2*t**3}', "stars"))
