"""What each command makes of decisions, peaks, rewards, held controls and exits."""

import csv
import io
import json
import re
import textwrap
from dataclasses import replace

import h5py
import pytest
from click.testing import CliRunner
from policy_samples import SAMPLES, SAWTOOTH, TANK, load

import hmpmas
from hmpmas.cli import main
from hmpmas.figures.result import result_figure
from hmpmas.verification import verify


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(text, *arguments, code=0):
        (tmp_path / "p.yaml").write_text(textwrap.dedent(SAMPLES[text].text if text in SAMPLES else text))
        found = CliRunner().invoke(main, arguments)
        assert found.exit_code == code, found.output
        return found

    return invoke


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("text", "old", "new", "code", "said"),
    [
        (SAWTOOTH, "{up: x <= 0}", "{upp: x <= 0}", 2, "an exit to `upp`, which is no phase"),
        (SAWTOOTH, "{down: x >= top}", "{up: x >= top}", 0, "no run can reach phase `down`"),
        (SAWTOOTH, "x <= 0", "x <= top", 0, "the loop `up > down > up` can take no time"),
        (
            SAWTOOTH,
            "name: up,",
            "name: up, duration: [0, 1],",
            2,
            "a longest duration, but no `optimal` exit",
        ),
        (SAWTOOTH, "name: up,", "name: up, until: 3,", 2, "`until`"),
        (SAWTOOTH, "cost: x", "cost: peak(x)", 2, "only in `terminal_cost`"),
        (SAWTOOTH, "cost: x", "terminal_cost: -peak(x)", 2, "a peak() that it pays to raise"),
        (SAWTOOTH, "cost: x", "cost: x\nobjective: biggest", 2, "maximise"),
        (SAMPLES["peak of a control"].text, "peak(u)", "peak(x) + u", 2, "`u`, which is a control"),
        (SAMPLES["decision as a cap"].text, "u: [0, 5]", "u: [0, most]", 2, "`most` in a control's bound"),
        (SAWTOOTH, "cost: x", "cost: x\nconstraints: {exit to down: x <= 3}", 2, "another label"),
        (SAMPLES["held"].text, "every: 1", "every: 0", 2, "every"),
    ],
    ids=lambda value: "" if "\n" in str(value) else str(value),
)
def test_check_names_the_cause(run, text, old, new, code, said):
    assert old in text
    assert said in words(run(text.replace(old, new), "check", "p.yaml", code=code).stderr)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sound_policy_is_checked_and_derived_without_a_warning(run, name):
    checked = run(name, "check", "p.yaml")
    assert "no mistakes" in checked.stdout and not checked.stderr
    assert "Costate equations" in run(name, "derive", "p.yaml", "--latex").stdout


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("guard and jump", ["share(kick) = 2*kick + λ_x⁺", "share(level) = -p_1"]),
        ("indexed", ["share(d[g]) = λ_x[g]"]),
        ("reward", ["H = u*λ_x - u^2/2", "u* = min(max(0, λ_x), 5)", "λ_x = price"]),
        ("held", ["∂H/∂u = 2*u + λ_x - 2*t"]),
    ],
)
def test_derive_gives_the_conditions_found_by_hand(run, name, lines):
    assert set(lines) <= set(map(str.strip, run(name, "derive", "p.yaml").stdout.splitlines()))


def test_the_automaton_has_its_cycle(run):
    arrows = re.findall(r"(q\d) -->\|.*\| (q\d)", run(TANK, "derive", "p.yaml", "--mermaid").stdout)
    assert arrows == [("q0", "q1"), ("q1", "q0")]


@pytest.mark.parametrize(
    ("text", "setting"),
    [(SAWTOOTH.replace("x <= 0", "x <= top"), []), (SAWTOOTH, ["--set", "solver.max_switches=6"])],
)
def test_a_run_that_chatters_says_so(run, text, setting):
    said = words(run(text, "solve", "p.yaml", *setting, code=3).stdout)
    assert "(chatters)" in said and "shortest `duration`" in said and "nan" not in said
    assert hmpmas.read("outputs/p.h5").status == "chatters"


@pytest.mark.parametrize(
    ("name", "feature"),
    [
        ("sawtooth", "`exits`"),
        ("duration", "`decisions`"),
        ("peak of a control", "peak()"),
        ("held", "`every`"),
    ],
)
def test_the_direct_method_names_what_it_cannot_take(run, name, feature):
    assert feature in run(name, "solve", "p.yaml", "--method", "direct", code=2).stderr


def test_the_direct_method_takes_rewards_and_pinned_decisions():
    reward = hmpmas.solve(load(SAMPLES["reward"].text), method="direct", search=False)
    assert (reward.cost, reward.sensitivities["price"]) == pytest.approx((1, 2), rel=1e-5)
    pinned = hmpmas.solve(load(SAMPLES["fixed time"].text, {"d": 11}), method="direct", search=False)
    assert (pinned.cost, pinned.decisions) == (pytest.approx(2), {"d": 11})


def test_visits_are_stored_exported_and_folded(run):
    summary = run(SAWTOOTH, "solve", "p.yaml", "-o", "r.h5", "--set", "top=0.11").stdout
    assert "69 visits" in summary
    assert len(summary.splitlines()) < 60
    run(SAWTOOTH, "solve", "p.yaml", "-o", "r.h5")
    names = ["up", "down", "up#2", "down#2", "up#3", "down#3", "up#4", "down#4"]
    with h5py.File("r.h5") as file:
        assert file["visits/name"].asstr()[:].tolist() == names
        assert file["visits/start"][:] == pytest.approx(range(8))
    rows = csv.DictReader(io.StringIO(run(SAWTOOTH, "export", "r.h5").stdout))
    assert list(dict.fromkeys(row["phase"] for row in rows)) == names


def test_a_sweep_has_a_column_for_each_decision(run):
    """n equal cycles cost 50 / n + (n - 1) fee."""
    run("threshold", "sweep", "p.yaml", "--vary", "fee=3,10", "-j", "1", "-o", "s.h5")
    with h5py.File("s.h5") as file:
        assert file["table/decision.level"][:] == pytest.approx([2.5, 5], rel=1e-3)
        assert file["table/cost"][:] == pytest.approx([21.5, 35], rel=1e-5)
        assert file["table/t_s6"][0] == pytest.approx(7.5, rel=1e-3)
    run("threshold", "plot", "s.h5")


def test_results_are_compared_with_their_decisions(run):
    run("duration", "solve", "p.yaml", "-o", "best.h5")
    run("duration", "solve", "p.yaml", "-o", "pinned.h5", "--set", "d=1")
    found = json.loads(run("duration", "compare", "best.h5", "pinned.h5", "--json", "-o", "c.png").stdout)
    assert [(each["decisions"]["d"], each["cost"]) for each in found.values()] == [
        pytest.approx((1.5, 1.75), rel=1e-3),
        pytest.approx((1, 2)),
    ]


def test_a_figure_shades_the_visits_by_phase_and_draws_the_thresholds():
    axes = result_figure(hmpmas.solve(load(SAWTOOTH)), ["states"]).axes[1]
    colours = [patch.get_facecolor() for patch in axes.patches]
    assert colours == colours[:2] * 4 and colours[0] != colours[1]
    assert "top = 1" in [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("name", "old", "new", "failure"),
    [
        ("guard and jump", "level: [0.5, 3]", "level: [2, 3]", "decisions"),
        ("held", "[0, 9]", "[0, 3]", "held controls"),
        ("held", "every: 1", "every: 0.5", "periods"),
        ("threshold", "[0.5, 9]", "[5, 9]", "from afar"),
        ("how many times", "name: filling,", "name: filling, duration: [11, inf],", "from afar"),
    ],
)
def test_verify_fails_the_optimum_of_another_problem(name, old, new, failure):
    text = SAMPLES[name].text
    assert old in text
    other = hmpmas.solve(load(text.replace(old, new)))
    failed = [check.name for check in verify(replace(other, problem=load(text))).failures]
    assert failure in failed


def test_verify_fails_a_run_that_passes_an_exit():
    text = SAMPLES["time before a guard"].text
    result = replace(hmpmas.solve(load(text)), problem=load(text.replace("x >= 1,", "x >= 0.25,")))
    assert "exits" in [check.name for check in verify(result).failures]
