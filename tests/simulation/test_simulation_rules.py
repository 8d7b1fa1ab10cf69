"""Where a simulation takes its controls and switches from. Every answer is by hand."""

import json
import math

import h5py
import pytest
import yaml
from click.testing import CliRunner

import hmpmas
from hmpmas.cli import main

# The optimum has u = 1/2 throughout, and costs 1/2.
BRAKE = """
name: brake
time: {end: 1}
parameters: {drag: 0, most: 2}
initial: {x: 1}
controls: {u: [-2, most]}
definitions: {speed: drag + u}
dynamics: {x: -speed}
cost: u^2
terminal_cost: x^2
"""
# The optimum leaves `wait` at 2.
WAIT = """
time: {end: 10}
parameters: {level: 5}
initial: {x: 0}
dynamics: {x: 1}
phases:
  - {name: wait, until: optimal}
  - {name: act, entry_cost: (t - 2)^2, cost: 1, until: optimal, duration: [3, 3]}
  - {name: watch, until: x >= level}
  - {name: rest}
"""
RAMP = {"time": {"end": 10}, "initial": {"x": 0}, "controls": {"u": [0, 1]}, "dynamics": {"x": "u"}}


def load(text, **overrides):
    return hmpmas.load(yaml.safe_load(text), overrides)


@pytest.mark.parametrize(
    ("overrides", "cost"),
    [
        ({}, 1),
        ({"most": -1}, 1 + 4),
        ({"u": 3}, 9 + 4),
        ({"u": "t"}, 1 / 3 + 1 / 4),
        ({"u": "x"}, (1 - math.exp(-2)) / 2 + math.exp(-2)),
        ({"u": "if(t < 0.3, 0, 1)"}, 0.7 + 0.09),
        ({"u": "max(0, 10 * (t - 0.9))"}, 0.1 / 3 + 0.95**2),
    ],
)
def test_a_control_is_as_set_or_else_nearest_to_zero(overrides, cost):
    assert hmpmas.simulate(load(BRAKE, **overrides)).cost == pytest.approx(cost, rel=1e-8)


def test_a_policy_yields_to_what_is_set_and_to_the_bounds():
    best = hmpmas.solve(load(BRAKE))
    costs = [
        hmpmas.simulate(load(BRAKE, **x), best).cost for x in ({}, {"drag": 0.25}, {"u": 1}, {"most": 0.25})
    ]
    assert costs == pytest.approx([0.5, 0.25 + 0.0625, 1, 0.0625 + 0.5625], rel=1e-5)
    longer = hmpmas.simulate(load(BRAKE, **{"time.end": 2}), best)
    assert longer.cost == pytest.approx(0.5, rel=1e-5) and "ends at t = 1" in longer.warnings[0]


def test_a_switch_is_as_set_or_as_in_the_policy_or_put_off():
    best = hmpmas.solve(load(WAIT))
    assert hmpmas.simulate(load(WAIT)).switching_times == pytest.approx([7, 10, 10])
    assert hmpmas.simulate(load(WAIT, t_s1=1), best).switching_times == pytest.approx([1, 4, 5])
    assert hmpmas.simulate(load(WAIT, level=8), best).switching_times == pytest.approx([2, 5, 8], abs=1e-4)


def test_members_have_rules_and_values_of_their_own():
    text = """
    time: {end: 1}
    groups: {g: [a, b, c]}
    initial: {"x[g]": 1}
    controls: {"u[g]": [0, 9]}
    dynamics: {"x[g]": "-u[g]"}
    terminal_cost: sum(x) + sum(peak(u[g]))
    """
    result = hmpmas.simulate(load(text, **{"u": "g * x[g]", "u[b]": 0.5}))
    assert result.phases["main"].end_state["x"] == pytest.approx(
        {"a": math.exp(-1), "b": 0.5, "c": math.exp(-3)}
    )
    assert result.cost == pytest.approx(math.exp(-1) + 0.5 + math.exp(-3) + 1 + 0.5 + 3)


def test_constraints_are_reported_and_not_imposed():
    limits = {"floor": "x >= 0.9", "late": {"holds": "x <= 2", "during": [0.5, 1]}}
    limits |= {"budget": "integral(u^2) <= 1", "goal": "final(x) == 0"}
    result = hmpmas.simulate(hmpmas.load(yaml.safe_load(BRAKE) | {"constraints": limits}, {"u": "1 - 3 * t"}))
    # x = 1 - t + 3 t^2 / 2 is least at t = 1/3, between stored points.
    slacks = {"floor": 5 / 6 - 0.9, "late": 0.5, "budget": 0, "goal": -1.5}
    assert {label: found.slack for label, found in result.constraints.items()} == pytest.approx(
        slacks, abs=1e-9
    )
    assert result.status == "simulated" and result.warnings == ("This run breaks `floor`, `goal`.",)


def test_a_decision_has_its_start_or_says_what_it_was_given():
    text = BRAKE + "decisions: {drag: [0, 1], push: [0, 0.5]}"
    result = hmpmas.simulate(load(text.replace("drag + u", "drag + push + u")))
    assert (result.decisions, result.cost) == ({"drag": 0, "push": 0.25}, pytest.approx(0.75**2))
    assert result.warnings == ("No value was given for `push`, so this run has push = 0.25.",)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"dynamics": {"x": "9 * x^2"}}, "not_finite"),
        (
            {"phases": [{"name": "a", "exits": {"b": "x <= 1"}}, {"name": "b", "exits": {"a": "x >= 1"}}]},
            "chatters",
        ),
    ],
)
def test_a_run_that_fails_is_not_called_simulated(change, status, tmp_path):
    result = hmpmas.simulate(hmpmas.load(yaml.safe_load(BRAKE) | change))
    result.save(tmp_path / "failed.h5")
    assert hmpmas.read(tmp_path / "failed.h5").status == status and f"failed ({status})" in repr(result)
    with pytest.raises(hmpmas.InputError, match="has no run"):
        hmpmas.simulate(load(BRAKE), result)


@pytest.mark.parametrize(
    "change",
    [{"cost": "(x - t^2 / 20)^2"}, {"constraints": {"drift": "integral(x - t^2 / 20) <= 1"}}],
    ids=str,
)
def test_a_sum_that_is_zero_but_for_rounding(change):
    result = hmpmas.simulate(hmpmas.load(RAMP | change, {"u": "t / 10"}))
    assert (result.status, result.cost) == ("simulated", pytest.approx(0, abs=1e-20))
    assert result.phases["main"].end_state["x"] == pytest.approx(5)


def test_a_policys_decision_yields_to_the_bounds():
    document = RAMP | {"parameters": {"most": 5}, "decisions": {"d": [0, "most"]}, "cost": "(d - 3)^2"}
    policy = hmpmas.simulate(hmpmas.load(document, {"d": 3}))
    result = hmpmas.simulate(hmpmas.load(document, {"most": 1}), policy)
    assert (result.decisions, result.cost) == ({"d": 1}, pytest.approx(10 * 4))


@pytest.mark.parametrize(
    ("rule", "is_held"),
    [("if(t < 5, 1, 0)", True), ("t / 10", False), ("if(t < 3, 1, 0)", False), ("if(t < 7, 1, 0)", False)],
)
def test_a_policy_that_breaks_every_has_a_warning(rule, is_held):
    document = RAMP | {"phases": [{"name": "a", "until": 7}, {"name": "b"}]}
    held = hmpmas.load(document | {"controls": {"u": {"bounds": [0, 1], "every": 5}}})
    result = hmpmas.simulate(held, hmpmas.simulate(hmpmas.load(document, {"u": rule})))
    assert ["`every`" in warning for warning in result.warnings] == ([] if is_held else [True])


@pytest.mark.parametrize(
    ("time", "switch", "cost", "warning"),
    [
        ({"end": 5, "date": "2030-01-03"}, 2, 1, ""),
        ({"start": 100, "end": 110, "date": "2030-01-01"}, 104, 3, ""),
        ({"end": 10, "date": "2029-12-30"}, 6, 5, "begins at t = 2"),
        ({"end": 240, "date": "2030-01-01", "unit": "hours"}, 96, 72, "another unit"),
        ({"end": 10}, 4, 3, ""),
    ],
    ids=str,
)
def test_a_policy_keeps_its_dates(time, switch, cost, warning):
    document = RAMP | {"cost": "u", "phases": [{"name": "a", "until": "optimal"}, {"name": "b"}]}
    dated = document | {"time": {"end": 10, "date": "2030-01-01"}}
    policy = hmpmas.simulate(hmpmas.load(dated, {"u": "if(t < 3, 1, 0)", "t_s1": 4}))
    result = hmpmas.simulate(hmpmas.load(document | {"time": time}), policy)
    assert [*result.switching_times, result.cost] == pytest.approx([switch, cost])
    assert [warning in each for each in result.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("phases", "warning"),
    [
        ([{"name": "first", "until": "optimal"}, {"name": "b"}], "never visits a phase called `first`"),
        ([{"name": "a", "exits": {"z": "optimal"}}, {"name": "z"}], "from `a` to `b`"),
        ([{"name": "a", "until": "optimal"}, {"name": "z"}], ""),
    ],
)
def test_a_switch_that_is_lost_to_a_name_has_a_warning(phases, warning):
    policy = hmpmas.simulate(hmpmas.load(RAMP | {"phases": [{"name": "a", "until": 4}, {"name": "b"}]}))
    result = hmpmas.simulate(hmpmas.load(RAMP | {"phases": phases}), policy)
    assert [warning in each for each in result.warnings] == [True] * bool(warning)
    assert next(iter(result.phases.values())).end == pytest.approx(10 if warning else 4)


def test_a_stiff_model_far_from_time_zero():
    document = {
        "time": {"start": 1e9, "end": 1e9 + 2},
        "initial": {"x": 1, "y": 0},
        "dynamics": {"x": "-x", "y": "1e6 * (x - y)"},
    }
    assert hmpmas.simulate(hmpmas.load(document)).phases["main"].end_state == pytest.approx(
        {"x": math.exp(-2), "y": math.exp(-2) / (1 - 1e-6)}, rel=1e-7
    )


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "brake.yaml").write_text(BRAKE)

    def invoke(*arguments, code=0):
        found = CliRunner().invoke(main, arguments)
        assert found.exit_code == code, found.output
        return found

    return invoke


def test_the_command_saves_what_the_others_read(run, tmp_path):
    run("solve", "brake.yaml")
    done = run("simulate", "brake.yaml", "--set", "u=if(0 <= t, t, 0)", "--json", "--plot")
    record = json.loads(done.stdout)
    assert (record["status"], record["cost"]) == ("simulated", pytest.approx(7 / 12))
    assert (tmp_path / "outputs/brake-simulated.png").exists()
    saved = "outputs/brake-simulated.h5"
    for command in (["show"], ["export"], ["compare", "outputs/brake.h5", "-o", "both.png"]):
        assert "converge" not in run(*command, saved).stderr
    assert hmpmas.simulate(hmpmas.read(saved).problem).cost == pytest.approx(7 / 12)
    assert "is a simulation" in run("verify", saved, code=2).stderr
    assert "would overwrite" in run("simulate", "brake.yaml", "--policy", saved, code=2).stderr


@pytest.mark.parametrize("command", [["solve"], ["derive"], ["sweep", "--vary", "drag=0,1"]], ids=str)
def test_only_a_simulation_takes_a_rule(run, command):
    assert "use `simulate`" in run(*command, "brake.yaml", "--set", "u=x", code=2).stderr


def test_one_policy_under_many_assumptions(run):
    run("solve", "brake.yaml")
    options = "brake.yaml", "--vary", "drag=0,0.25,0.5", "-j", "1", "-o", "many.h5"
    done = run("sweep", *options, "--policy", "outputs/brake.h5", "--json")
    assert [json.loads(done.stdout)[key] for key in ("simulated", "converged", "failed")] == [3, 0, 0]
    with h5py.File("many.h5") as file:
        assert file["table/cost"][:] == pytest.approx([0.5, 0.3125, 0.25], rel=1e-5)
    assert hmpmas.read("many.h5")[2].status == "simulated"
    assert "another --policy" in run("sweep", *options, "--resume", code=2).stderr
