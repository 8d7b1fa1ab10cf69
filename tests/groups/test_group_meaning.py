"""What indices mean in a problem file, what overrides do to members, and the mistakes that people make with them."""

import datetime
import math
import pickle

import pytest
import yaml
from grouped_samples import everything

import hmpmas
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.loader import load_text, problem_text

BASE = """
time: {end: 10}
groups:
  age: [young, adult, old]
indices: {a: age, b: age}
parameters:
  N[a]: [1, 2, 3]
initial:
  I[a]: N[a]
controls:
  u[a]: [0, 1]
flows:
  I[a] ->: u[a] * I[a]
cost: sum(I) + sum(u[a]^2)
"""


def changed(old, new, overrides=None):
    assert old in BASE
    return load_text(BASE.replace(old, new), "p", overrides)


def test_members_are_listed_in_order_with_their_own_values():
    problem = everything()
    (phase,) = problem.phases
    assert problem.groups == {"age": ("young", "adult", "old"), "place": ("1", "2", "3", "4")}
    assert phase.states[3:5] == ("S[young,4]", "S[adult,1]")
    assert problem.initial["S[old,1]"].value == pytest.approx(3 * 0.25 - 0.2)
    assert problem.initial["S[adult,2]"].value == pytest.approx(2 * 0.9 - 0.02)
    assert {name: r.upper for name, r in phase.controls.items()} == {
        "u[1]": 1,
        "u[2]": 1,
        "u[3]": 1,
        "u[4]": 0.5,
        "v": 2,
    }
    assert list(phase.path_constraints) == ["beds[1]", "beds[2]", "beds[3]", "beds[4]", "effort"]
    assert [limit.bound for limit in problem.run_constraints.values()] == [1, 2, 3, 4]
    assert (problem.parameters["M[2,2]"], problem.parameters["M[1,3]"]) == (0, pytest.approx(1 / 3 + 0.1))


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"N[old]": 7}, [1, 2, 7]),
        ({"N[2]": "7"}, [1, 7, 3]),
        ({"N": 5}, [5, 5, 5]),
        ({"N[old]": 7, "N": "10 * a"}, [10, 20, 7]),
        ({"N": {"old": 1, "adult": 2, "young": 3}}, [3, 2, 1]),
        ({"initial.I[young]": 9}, [9, 2, 3]),
        ({"initial.I": 4}, [4, 4, 4]),
    ],
)
def test_overrides_reach_members_and_survive_storing(overrides, expected):
    problem = load_text(BASE, "p", overrides)
    for each in (problem, load_text(problem_text(problem), "again"), pickle.loads(pickle.dumps(problem))):
        assert [x.value for x in each.initial.values()] == expected


def test_a_pin_holds_one_member_or_all_in_every_phase():
    text = BASE + "phases:\n  - {name: x, until: 3}\n  - name: y\n    controls:\n      u[a]: [0, 2]\n"
    for overrides, lowest in (({"u[old]": 0.5}, [0, 0, 0.5]), ({"u": 0.5}, [0.5] * 3)):
        for phase in load_text(text, "p", overrides).phases:
            assert [bounds.lower for bounds in phase.controls.values()] == lowest


def test_a_phase_changes_some_members_and_keeps_the_others():
    problem = changed(
        "cost: sum(I) + sum(u[a]^2)",
        "definitions:\n  k[a]: 100 * a\ncost: sum(N[a] * k[a] * I[a])\nphases:\n  - {name: x, until: 3}\n  - name: y\n"
        "    parameters:\n      N[old]: 2 * N[old]\n    definitions:\n      k[young]: 0\n"
        "    flows:\n      I[adult] ->: 0\n    jump:\n      I[young]: 0",
    )
    phase, ones = problem.phases[1], dict.fromkeys(problem.initial, 1.0)
    controls = dict.fromkeys(phase.controls, 0.5)
    assert evaluate([phase.cost, *phase.rates.values()], 0, ones, controls) == [
        2 * 200 + 6 * 300,
        -0.5,
        0,
        -0.5,
    ]
    assert evaluate(phase.jump.values(), 0, ones) == [0, 1, 1]


def test_labels_are_text_whatever_they_look_like():
    problem = changed("[young, adult, old]", '[007, "a,b", no]', {'N["a,b"]': 8, "N[007]": 9})
    assert {name: x.value for name, x in problem.initial.items()} == {"I[007]": 9, 'I["a,b"]': 8, "I[no]": 3}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("sum(I) +", "I[a] +", ["loose index `a`", "sum(...)"]),
        ("u[a] * I[a]", "u[a] * I", ["`I` with no index", "`I[a]`"]),
        ("u[a] * I[a]", "sum(u[a] * I[a])", ["no index to run over", "use another"]),
        ("u[a] * I[a]", "u[a] * I[olde]", ["`olde`", "did you mean `old`"]),
        ("u[a] * I[a]", "u[a] * I[c]", ["`c`", "indices: {c: age}"]),
        ("u[a] * I[a]", "u[a] * I[a, b]", ["one subscript for each of `age`"]),
        ("u[a] * I[a]", "u[a] * I[4]", ["`4`"]),
        ("u[a] * I[a]", "if(I[a] > 1, 1, 0)", ["a condition on `I[young]`", "phase"]),
        ("u[a] * I[a]", "if(sin(t) > 0, 1, 0)", ["linear in `t`"]),
        ("sum(I) +", "sum(N[a] * I) +", ["with and without indices"]),
        ("[1, 2, 3]", "[1, 2]", ["a list of 2", "3 members of `age`"]),
        ("[1, 2, 3]", "{young: 1, old: 2}", ["no value for `adult`"]),
        ("[1, 2, 3]", "1 / (a - 2)", ["not finite for `N[adult]`"]),
        ("N[a]: [1, 2, 3]", "N[old]: 3", ["no entry for `N[young]`, `N[adult]`"]),
        ("N[a]: [1, 2, 3]", "N: [1, 2, 3]", ["`N[age]: ...`"]),
        ("b: age", "b: ages", ["unknown group `ages`"]),
        ("b: age", "N: age", ["both an index and a parameter"]),
        ("[young, adult, old]", "[young, old, old]", ["`old` twice"]),
        ("[young, adult, old]", "2.5", ["a whole number"]),
        ("u[a]: [0, 1]", "u[a]: [a, 2]", ["crossed bounds for `u[old]`"]),
        ("{end: 10}", "{end: 2021-02-30, date: 2021-01-01}", ["2021-02-30", "calendar"]),
        ("{end: 10}", "{end: 2021-02-01}", ["the date", "`date`"]),
        ("{end: 10}", "{end: 10}\nseries: {x: {at: {0: 1}}}", ["`step`, `linear` or `amounts`"]),
        ("cost:", "constraints: {c: {holds: sum(I) <= 1, during: [5, 2]}}\ncost:", ["from 5 to 2"]),
    ],
)
def test_a_mistake_names_its_cause(old, new, words):
    with pytest.raises(hmpmas.InputError) as error:
        changed(old, new)
    assert [word for word in words if word not in str(error.value)] == []


@pytest.mark.parametrize(
    ("count", "entry"),
    [("1e9", "N[a]: 1"), ("50000", "N[a]: 1\n  C[a, b]: a + b"), ("40000", "N[a]: sum(a * b + 1)")],
)
def test_too_large_a_model_is_refused_before_it_is_built(count, entry):
    text = BASE.replace("[young, adult, old]", count).replace("N[a]: [1, 2, 3]", entry)
    with pytest.raises(hmpmas.InputError, match="the limit of"):
        load_text(text, "p")


def test_a_released_file_with_these_words_for_its_own_purposes_still_loads():
    problem = load_text(
        "groups: {shared: &p {sum: 2, size: 3, tan: 4}}\nseries: &b [0, 1]\ntime: {end: 1}\nparameters: *p\n"
        "initial: {x: sum * size * tan}\ncontrols: {u: *b}\ndynamics: {x: u}\n"
        "cost: x\nconstraints:\n  cap[ICU]: x <= 99",
        "p",
    )
    assert (problem.initial["x"].value, list(problem.phases[0].path_constraints)) == (24, ["cap[ICU]"])


def test_the_new_functions():
    problem = changed("[1, 2, 3]", "tan(1) + atan(2) + sinh(0.5) + cosh(0.3) + log10(1000) + logistic(a - 1)")
    expected = math.tan(1) + math.atan(2) + math.sinh(0.5) + math.cosh(0.3) + 3.5
    assert problem.parameters["N[young]"] == pytest.approx(expected)


def test_a_date_stands_wherever_a_time_does():
    text = """
    time: {start: 2, end: 2021-03-14, unit: weeks, date: 2021-01-03}
    parameters: {opens: 2021-01-17}
    series: {r: {at: {2021-01-03: 1, 2021-01-10: 2}, between: step}}
    initial: {x: 0}
    dynamics: {x: "if(t < opens, r, 0)"}
    constraints: {c: {holds: x <= 9, during: [2021-01-24, 2021-01-31]}}
    phases: [{name: a, until: 2021-02-07}, {name: b}]
    """
    for problem in (load_text(text, "p"), hmpmas.load(yaml.safe_load(text))):
        assert [problem.end.value, problem.phases[0].until.time.value] == [12, 7]
        assert [each.time for each in problem.breaks] == [3, 4, 5, 6]
    assert load_text(text, "p", {"t_s1": datetime.date(2021, 2, 14)}).phases[0].until.time.value == 8


@pytest.mark.parametrize("limit", ["x[g] <= cap[g]", "cap[g] >= x[g]"])
def test_an_infinite_cap_lifts_a_members_constraint(limit):
    text = f"""
        time: {{end: 2}}
        groups: {{g: 2}}
        parameters: {{'cap[g]': [1, .inf]}}
        initial: {{'x[g]': 0}}
        controls: {{'u[g]': [0, 1]}}
        dynamics: {{'x[g]': 'u[g]'}}
        terminal_cost: -sum(x)
        constraints: {{'room[g]': '{limit}'}}
    """
    problem = load_text(text, "case")
    assert list(problem.phases[0].path_constraints) == ["room[1]"]
    with pytest.raises(hmpmas.InputError, match="not finite"):
        hmpmas.load(problem, {"cap[1]": -math.inf})
