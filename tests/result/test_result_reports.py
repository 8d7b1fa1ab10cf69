import csv
import io
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from closed_form_run import closed_form_result
from rich.console import Console

import hmpmas
from hmpmas.problem.definition import Range
from hmpmas.problem.expression import Number
from hmpmas.result.record import result_record
from hmpmas.result.spreadsheet import csv_bytes, result_columns
from hmpmas.result.summary import print_summary
from hmpmas.result.text import strict
from hmpmas.result.types import Ending, PhaseResult
from hmpmas.result.words import Calendar, what_control_did

T = np.linspace(0, 10, 1001)


def summary(result):
    console = Console(file=io.StringIO(), width=80, color_system=None)
    print_summary(result, console)
    return console.file.getvalue()


def in_words(u, lower=0, upper=1):
    return what_control_did(T, u, Range(Number(lower), Number(upper), lower, upper), Calendar("days", 10))


@pytest.mark.parametrize(
    ("u", "expected"),
    [
        (1 + 0 * T, "at its upper bound 1 throughout"),
        (1e-10 * T, "at its lower bound 0 throughout"),
        (0.25 + 0 * T, "at 0.25 throughout"),
        (np.minimum(1, 1.4 - T / 8), "at its upper bound 1 until day 3.2, falls to 0.15"),
        (0.7 - abs(T - 4) / 10, "starts at 0.3, rises to 0.7 by day 4, falls to 0.1"),
        (np.maximum(0, 0.8 - T / 5), "starts at 0.8, falls to 0 by day 4, stays at its lower bound 0"),
        (
            1.0 * ((T > 2) & (T <= 7)),
            "at its lower bound 0 until day 2, at its upper bound 1 until day 7, then at its lower bound 0",
        ),
        (0.5 + 0.25 * np.sin(2 * np.pi * T), "varies between 0.25 and 0.75, mean 0.5"),
        (
            1.0 * (T % 2 > 1),
            "varies between 0 and 1, mean 0.495, at its upper bound 1 for 49% of the time, at its lower bound 0 for "
            "50% of the time; 5 pulses, from day 1, 3, 5, 7, 9",
        ),
        (np.nan * T, "not finite"),
    ],
)
def test_a_control_in_words(u, expected):
    assert in_words(u) == expected


def test_a_brief_pause_parts_two_pulses():
    pulses = sum((start < T) & (stop > T) for start, stop in [(1, 1.2), (1.25, 1.4), (1.45, 1.6), (3, 4)])
    assert in_words(1.0 * pulses).endswith("4 pulses, from day 1, 1.25, 1.45, 3")


@pytest.mark.parametrize("upper", [1e6, math.inf])
def test_a_distant_bound_does_not_hide_a_small_control(upper):
    assert in_words(0.1 + T / 100, 0, upper) == "starts at 0.1, rises to 0.2"


def test_the_summary_tells_the_policy():
    text = summary(closed_form_result())
    lines = [" ".join(line.split()) for line in text.splitlines()]
    expected = [
        "tank: converged, cost 20",
        "1. fill: day 0 to 1, cost 1 (5.0%)",
        "Ended when x >= level (1).",
        "u at its upper bound 1 throughout",
        "2. drain: day 1 to 4, cost 5 (25.0%)",
        "Ended at the time that costs least.",
        "3. pause: no time, at day 4, cost 0 (0.0%)",
        "Skipped: x <= level (1) already held on entry.",
        "Ran to the end of the horizon: y >= 2 was never met.",
        "5. never: not reached, since rest never met y >= 2",
        "Terminal cost: 8 (40.0%)",
        "stock integral(x) <= 5 3.55 0.25",
        "21.5 - fill > drain > pause (no time); switches at 1, 10",
        "~30.25 - fill",
        "fee 8 1 +0.4",
        "integration 2e-08",
    ]
    assert [line for line in lines if line in expected] == expected
    assert all(len(line) <= 80 and line == line.rstrip() for line in text.splitlines())


def test_an_unconverged_run_is_never_called_the_best():
    failed = {
        "status": "time_limit",
        "message": "Raise solver.time_limit.",
        "residuals": {"integration": 0.1},
    }
    text = summary(replace(closed_form_result(), **failed))
    assert "not converged (time_limit)" in text
    assert "Raise solver.time_limit." in text
    assert "above the tolerance" in text
    assert "costs least" not in text
    assert [line.split()[-2:] for line in text.splitlines() if "stock" in line] == [["3.55", "-"]]


def test_many_controls_take_a_line_each():
    names = [f"u{k}" for k in range(16)]
    total = "+".join(names)
    problem = hmpmas.load(
        {
            "time": {"end": 10},
            "initial": {"x": 0},
            "controls": {name: [0, 1] for name in names},
            "dynamics": {"x": total},
            "cost": "x",
        }
    )
    controls = dict.fromkeys(names, np.maximum(1 - T / 5, 0))
    run = PhaseResult("main", Ending.HORIZON, T, {"x": T}, controls, {"x": T}, T, T)
    text = summary(replace(closed_form_result(), problem=problem, phases={"main": run}, constraints={}))
    assert ["u15", "1", "0.25", "1", "0", "50%", "0%"] in [line.split() for line in text.splitlines()]


def test_names_are_neither_markup_nor_terminal_commands():
    result = closed_form_result(names=("[bold]a[/red]", ":smile:", "c", "d", "e"), label="[/x]")
    text = summary(replace(result, status="odd", message="\x1b[2J\x07"))
    assert all(name in text for name in ("[bold]a[/red]", ":smile:", "[/x]", r"\x1b[2J\x07"))
    assert "\x1b" not in text


def test_the_record_is_strict_json():
    result = replace(closed_form_result(), residuals={"a": math.inf, "b": np.float64("nan")})
    record = json.loads(json.dumps(strict(result_record(result)), allow_nan=False))
    assert record["residuals"] == {"a": None, "b": None}
    assert (record["cost"], record["switching_times"], record["final_time"]) == (20, [1, 4, 4], 10)
    assert record["not_reached"] == ["never"]
    assert record["phases"][0] == {
        "name": "fill",
        "start": 0,
        "end": 1,
        "ending": "guard",
        "cost": 1,
        "end_state": {"x": 1},
    }


def test_csv_has_every_digit_and_no_formula():
    result = closed_form_result(names=("=1+1", "a,b", "-c", "@d", "e"), x="cost")
    rows = list(csv.DictReader(io.StringIO(csv_bytes(result_columns(result)).decode())))
    assert ",".join(rows[0]) == "phase,t,state.cost,y,u,costate.cost,costate.y,hamiltonian,cost"
    assert {row["phase"] for row in rows} == {"'=1+1", "a,b", "'-c", "'@d"}
    assert rows[0]["y"] == ""
    assert float(rows[-1]["costate.y"]) == math.sin(3) / 3 - 10
