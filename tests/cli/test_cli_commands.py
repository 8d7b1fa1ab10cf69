import csv
import io
import json
import math
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

import hmpmas
from hmpmas.cli import main

# A constant u = -k / (1 + k) is best, and costs k / (2 + 2k).
PROBLEM = """
time: {end: 1}
parameters: {k: 1, spare: 3}
initial: {x: 1}
controls: {u: [-inf, inf]}
dynamics: {x: u}
cost: u^2 / 2
terminal_cost: k * x^2 / 2
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("steer.yaml").write_text(PROBLEM)


def run(*arguments):
    return CliRunner().invoke(main, arguments)


def test_solve_prints_json_warns_apart_and_saves():
    outcome = run("solve", "steer.yaml", "--json", "--set", "k = 3")
    assert outcome.exit_code == 0, outcome.stderr
    record = json.loads(outcome.stdout)
    assert record["status"] == "converged"
    assert record["cost"] == pytest.approx(3 / 8, rel=1e-6)
    assert record["sensitivities"]["k"] == pytest.approx(1 / 32, rel=1e-4)
    assert record["phases"][0]["end_state"]["x"] == pytest.approx(1 / 4, rel=1e-4)
    assert "spare" in outcome.stderr
    assert hmpmas.read("outputs/steer.h5").problem.parameters["k"] == 3


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_show_prints_what_solve_printed(flags):
    solved = run("solve", "steer.yaml", "-o", "a b/é.h5", *flags)
    shown = run("show", "a b/é.h5", *flags)
    assert (solved.exit_code, shown.exit_code) == (0, 0)
    assert shown.stdout == solved.stdout


def test_a_solve_can_start_from_the_file_it_replaces():
    run("solve", "steer.yaml")
    outcome = run("solve", "steer.yaml", "--start", "outputs/steer.h5", "--method", "direct", "--json")
    record = json.loads(outcome.stdout)
    assert (record["method"], record["cost"]) == ("direct", pytest.approx(1 / 4, rel=1e-6))


def test_the_trace_goes_to_standard_error_and_changes_no_answer():
    plain, traced = run("solve", "steer.yaml", "--json"), run("solve", "steer.yaml", "--json", "--trace")
    assert json.loads(traced.stdout)["cost"] == json.loads(plain.stdout)["cost"]
    lines = []
    hmpmas.solve(hmpmas.load("steer.yaml"), trace=lines.append)
    assert any("inner" in line for line in lines)
    assert "\n".join(lines) in traced.stderr and "inner" not in plain.stderr


def test_a_trace_cannot_steer_the_terminal():
    Path("named.yaml").write_text(PROBLEM + 'phases: [{name: "a\\u202eb"}]')
    outcome = run("solve", "named.yaml", "--trace")
    assert outcome.exit_code == 0, outcome.stderr
    assert "a\\u202eb" in outcome.stderr and "\u202e" not in outcome.stderr


def test_the_direct_method_says_that_it_has_no_trace():
    outcome = run("solve", "steer.yaml", "--method", "direct", "--trace")
    assert outcome.exit_code == 0 and "iterations of the HMP method" in outcome.stderr


@pytest.mark.parametrize("value", ["true", "false", "auto"])
def test_native_is_accepted_and_changes_nothing(value):
    costs = [
        json.loads(run("solve", "steer.yaml", "--json", *flags).stdout)["cost"]
        for flags in ((), ("--set", f"solver.native={value}"))
    ]
    assert costs[0] == costs[1] == pytest.approx(1 / 4, rel=1e-6)


def test_plot_goes_beside_the_result():
    assert run("solve", "steer.yaml", "-o", "k=0.5", "--plot").exit_code == 0
    assert Path("k=0.5.png").read_bytes().startswith(b"\x89PNG")


def test_an_unconverged_solve_is_saved_and_exits_with_3(monkeypatch):
    def give_up(problem, **keywords):
        return replace(hmpmas.solve(problem), status="time_limit", message="Wait.", cost=math.inf)

    monkeypatch.setattr("hmpmas.cli.solve.solve", give_up)
    outcome = run("solve", "steer.yaml", "--json")
    assert outcome.exit_code == 3
    assert json.loads(outcome.stdout)["cost"] is None
    assert "Wait." in outcome.stderr
    assert hmpmas.read("outputs/steer.h5").status == "time_limit"


def test_the_answer_is_printed_even_if_saving_fails(monkeypatch):
    def lose_the_folder(problem, **keywords):
        Path("outputs").rmdir()
        Path("outputs").touch()
        return hmpmas.solve(problem)

    monkeypatch.setattr("hmpmas.cli.solve.solve", lose_the_folder)
    outcome = run("solve", "steer.yaml", "--json")
    assert outcome.exit_code == 1
    assert json.loads(outcome.stdout)["status"] == "converged"
    assert "cannot write" in outcome.stderr


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (("-o", "steer.yaml"), 2, "would overwrite the input"),
        (("-o", "steer.yaml/out.h5"), 1, "one of its folders is a file"),
        (("-o", "."), 1, "it is a folder"),
        (("-o", "x" * 300), 1, "cannot write"),
        (("--set", "k"), 2, "expected KEY=VALUE"),
        (("--set", "kk=1"), 2, "kk"),
        (("--start", "steer.yaml"), 2, "found a problem file"),
    ],
)
def test_mistakes_are_found_before_the_solve(monkeypatch, arguments, code, cause):
    monkeypatch.setattr("hmpmas.cli.solve.solve", lambda *a, **k: pytest.fail("solved"))
    outcome = run("solve", "steer.yaml", *arguments)
    assert (outcome.exit_code, outcome.stdout) == (code, "")
    assert cause in outcome.stderr
    assert Path("steer.yaml").read_text() == PROBLEM


def test_export_writes_the_same_to_a_file_and_to_stdout():
    run("solve", "steer.yaml", "-o", "r.h5")
    printed = run("export", "r.h5").stdout
    assert run("export", "r.h5", "-o", "r.csv").exit_code == 0
    assert Path("r.csv").read_text() == printed
    rows = list(csv.DictReader(io.StringIO(printed)))
    assert [float(row["x"]) for row in rows] == pytest.approx([1 - float(row["t"]) / 2 for row in rows])
    assert run("export", "r.h5", "-o", "r.h5").exit_code == 2


def test_export_replaces_no_result():
    run("solve", "steer.yaml", "-o", "r.h5")
    Path("other.h5").write_bytes(Path("r.h5").read_bytes())
    assert run("export", "r.h5", "-o", "other.h5").exit_code == 2
    assert hmpmas.read("other.h5").converged


@pytest.mark.parametrize("command", ["solve", "sweep", "export", "plot", "compare"])
def test_a_new_folder_is_not_taken_for_the_name_of_a_file(command):
    outcome = run(command, "steer.yaml", "-o", "outputs/")
    assert outcome.exit_code == 1
    assert "it is a folder" in outcome.stderr
    assert not Path("outputs").exists()


def test_a_sweep_is_shown_and_exported_but_not_replaced():
    assert run("sweep", "steer.yaml", "--vary", "k=1,3", "--jobs", "1", "-o", "s.h5").exit_code == 0
    assert run("solve", "steer.yaml", "-o", "s.h5").exit_code == 2
    assert "steer" in run("show", "s.h5").stdout
    assert isinstance(json.loads(run("show", "s.h5", "--json").stdout), dict)
    rows = list(csv.DictReader(io.StringIO(run("export", "s.h5").stdout)))
    assert [float(row["cost"]) for row in rows] == pytest.approx([1 / 4, 3 / 8], rel=1e-6)


def test_every_listed_example_is_described_and_loads():
    listed = [line.split(maxsplit=1) for line in run("example").stdout.splitlines() if line[0] != " "]
    assert len(listed) == len(list((Path(__file__).parents[2] / "configs").glob("*.yaml")))
    for name, description in listed:
        assert description
        Path("example.yaml").write_bytes(run("example", name).stdout_bytes)
        assert hmpmas.load("example.yaml").phases


def test_a_misspelt_example_gets_a_suggestion():
    outcome = run("example", "workplase")
    assert outcome.exit_code == 2
    assert "did you mean `workplace`?" in outcome.stderr
