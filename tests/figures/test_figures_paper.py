"""The paper's numbers and figures, from one run of docs/redraw_paper.py, and the `compare` command."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from figure_checks import panel, tidy_words
from scipy.integrate import solve_ivp

import hmpmas
from hmpmas.cli import main
from hmpmas.figures.comparison import comparison_figure

ROOT = Path(__file__).parents[2]

PRINTED_TIMES = [13.02, 16.39, 25.44]
PRINTED_STATES = [
    *(0.093, 0.677, 0.042, 0.043, 0.012, 0.133),
    *(0.005, 0.382, 0.086, 0.285, 0.037, 0.045, 0.011, 0.150),
    *(0.345, 0.254, 0.157, 0.020, 0.033, 0.009, 0.183),
    *(0.234, 0.490, 0.030, 0.033, 0.007, 0.206),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    subprocess.run(
        [sys.executable, ROOT / "docs" / "redraw_paper.py", folder], check=True, capture_output=True
    )
    return folder


def compare(folder, names, *options, **runner):
    files = [str(folder / f"{name}.h5") for name in names]
    return CliRunner().invoke(main, ["compare", *files, *map(str, options)], **runner)


def quantities(folder, *names):
    return json.loads(compare(folder, names, "--json").stdout)


def test_the_script_draws_every_figure(folder):
    assert {path.stem for path in folder.glob("*.png")} == {"workplace", "hamiltonian", "cost", "policies"}
    assert (folder / "diagrams.md").read_text(encoding="utf-8").count("```mermaid") == 5


def test_the_lower_threshold_gives_the_printed_times_and_states(folder):
    result = hmpmas.read(folder / "printed.h5")
    assert result.switching_times == pytest.approx(PRINTED_TIMES, abs=0.07)
    states = [value for phase in result.phases.values() for value in phase.end_state.values()]
    assert states == pytest.approx(PRINTED_STATES, abs=0.0015)


def test_a_day_early_or_late_costs_more(folder):
    costs = [run["cost"] for run in quantities(folder, "early", "workplace", "late").values()]
    assert costs == pytest.approx([1819.77128, 1816.20197, 1817.86774], rel=1e-6)


def test_both_policies_cost_less_than_either_but_wfh_alone_infects_fewer(folder):
    both, wfh, protocol = quantities(folder, "workplace", "wfh_only", "protocol_only").values()
    assert [run["cost"] for run in (both, wfh, protocol)] == pytest.approx(
        [1816.20197, 1833.20273, 1878.4259], rel=1e-6
    )
    assert wfh["inflow"]["E"] < both["inflow"]["E"] < protocol["inflow"]["E"]
    for run in (both, wfh, protocol):
        # Whoever entered E is still there or has left at the rate kappa.
        assert run["inflow"]["E"] == pytest.approx(
            run["final"]["E"] - 0.05 + 0.2 * run["integral"]["E"], rel=1e-5
        )
        assert run["integral"]["u_j"] == pytest.approx(0.04 * 40)


def test_no_intervention_equals_a_plain_integration(folder):
    def rates(t, x):
        v, s, e, i, j, r, _, _ = x
        new = 0.18 * v * i + 0.3 * s * i
        flows = [-0.18 * v * i, 0.02 * r - 0.3 * s * i, new - 0.2 * e, 0.2 * e - 0.13 * i, -0.18 * j]
        return [*flows, 0.13 * i + 0.18 * j - 0.02 * r, new, 400 * i + 120 * j]

    x = solve_ivp(rates, (0, 40), [0.1, 0.74, 0.05, 0.01, 0.05, 0.05, 0, 0], rtol=1e-10, atol=1e-12).y
    (run,) = quantities(folder, "no_intervention").values()
    assert run["cost"] == pytest.approx(x[7, -1] + x[2:5, -1] @ [1500, 2000, 800], rel=1e-5)
    assert (run["peak"]["I"], run["inflow"]["E"]) == pytest.approx((x[3].max(), x[6, -1]), rel=1e-5)


def test_the_comparison_shows_jumps_in_the_hamiltonian_and_starred_totals(folder):
    results = {name: hmpmas.read(folder / f"{name}.h5") for name in ("early", "workplace", "late")}
    figure = comparison_figure(results, ["hamiltonian", "cost"])
    assert {"1819.771", "1816.202", "1817.868", "protocol"} <= set(tidy_words(figure))
    jumps = [
        line.get_xydata()[:2] for line in panel(figure, "Hamiltonian").lines if len(line.get_xdata()) == 3
    ]
    # The cost falls with t_s2 where H jumps up, and rises where it jumps down.
    assert [(round(a[0], 2), np.sign(b[1] - a[1])) for a, b in jumps] == [(15.91, 1), (17.91, -1)]
    stars = [line.get_ydata()[0] for line in panel(figure, "incurred cost").lines if line.get_marker() == "*"]
    assert stars == [result.cost for result in results.values()]


def test_problems_with_different_phases_compare_tidily(folder):
    names = ("workplace", "wfh_only", "protocol_only", "no_intervention")
    words = tidy_words(comparison_figure({name: hmpmas.read(folder / f"{name}.h5") for name in names}))
    assert {"$I$", "$u_{v}$", *names} <= set(words)


def test_a_narrow_terminal_cuts_no_number_and_labels_stay_text(folder):
    labels = ["--label", "[red]early", "--label", "\x1b[2Jbest", "--label", "late"]
    run = compare(folder, ["early", "workplace", "late"], *labels, env={"COLUMNS": "45"})
    assert all(
        text in run.stdout for text in ("1819.771", "1816.202", "1817.868", "[red]early", "total into E")
    )
    assert "\x1b" not in run.stdout


def test_the_same_name_twice_is_numbered(folder):
    assert list(quantities(folder, "late", "late")) == ["1: late", "2: late"]


@pytest.mark.parametrize(
    "options", [["--label", "one"], ["--panels", "cost"], ["--series", "Q"], ["-o", "a.gif"]]
)
def test_bad_options_are_refused(folder, options):
    run = compare(folder, ["early", "late"], *options)
    assert (run.exit_code, run.stdout) == (2, "")
