"""A model with groups through every command, and its results after its tables are gone."""

import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
import xarray
from click.testing import CliRunner
from grouped_samples import EVERYTHING, by_numpy

import hmpmas
from hmpmas.cli import main
from hmpmas.problem.loader import load_text
from hmpmas.verification import verify

CONFIGS = Path(__file__).parents[2] / "configs"
LABELS = ["young", "=old/$x$"]
# Each member is steered to its target at the price u^2, and pays w for the square of its miss.
STEERING = """
time: {end: 2, date: 2021-03-01}
groups:
  age: {file: data/ages.csv, column: age}
indices: {a: age, b: age}
parameters:
  target[a]: {file: data/ages.csv}
  C[a, b]: [[1, 2], [0, 3]]
  w[a]: sum(C[a, b]) / spectral_radius(C[a, b])
initial:
  x[a]: 0
  y[a, b]: a + 10 * b
controls:
  u[a]: [-9, 9]
dynamics:
  x[a]: u[a]
  y[a, b]: 1
cost: sum(u[a]^2)
terminal_cost: sum(w[a] * (x[a] - target[a])^2)
"""


def least_cost(target=(3, 6), C=((1, 2), (0, 3))):
    w = np.sum(C, axis=1) / abs(np.linalg.eigvals(C)).max()
    return (w * np.square(target) / (1 + 2 * w)).sum()


def run(*arguments, code=0):
    done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done.stdout


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model/data").mkdir(parents=True)
    (tmp_path / "model/data/ages.csv").write_text(f"age,target\nyoung,3\n{LABELS[1]},6\n")
    (tmp_path / "model/p.yaml").write_text(STEERING)
    return tmp_path / "model"


@pytest.mark.parametrize("method", ["hmp", "direct"])
def test_each_entry_of_a_table_has_its_sensitivity(folder, method):
    result = hmpmas.solve(hmpmas.load(folder / "p.yaml"), method=method)
    assert result.cost == pytest.approx(least_cost(), rel=1e-6)
    assert result.sensitivities["target[young]"] == pytest.approx(2, rel=1e-5)
    assert result.sensitivities["initial.x[young]"] == pytest.approx(-2, rel=1e-5)
    for row, column in np.ndindex(2, 2):
        nudge = 1e-6 * np.outer(np.eye(2)[row], np.eye(2)[column])
        above, below = (least_cost(C=np.array([[1, 2], [0, 3]]) + sign * nudge) for sign in (1, -1))
        key = f"C[{LABELS[row]},{LABELS[column]}]"
        assert result.sensitivities[key] == pytest.approx((above - below) / 2e-6, rel=1e-4)


def test_a_result_has_one_labelled_array_for_each_name_and_outlives_its_tables(folder, only_nearby):
    record = json.loads(run("solve", folder / "p.yaml", "-o", "r.h5", "--json"))
    (folder / "data/ages.csv").unlink()
    assert record["phases"][0]["end_state"]["x"] == pytest.approx(
        dict(zip(LABELS, [2, 4], strict=True)), rel=1e-5
    )
    assert (record["states"]["x"]["final"], record["final_date"]) == (
        pytest.approx(6, rel=1e-5),
        "2021-03-03T00:00:00",
    )
    with xarray.open_datatree("r.h5", engine="h5netcdf") as tree:
        assert tree["timeline/states/x"].sel(age="young")[-1] == pytest.approx(2, rel=1e-5)
        assert tree["timeline/states/y"].dims == ("t", "age", "age.2")
    result = hmpmas.read("r.h5")
    np.testing.assert_allclose(result.phases["main"].states["y"][0], [[11, 21], [12, 22]])
    assert hmpmas.solve(result.problem).cost == pytest.approx(least_cost(), rel=1e-6)
    changed = hmpmas.load(result.problem, {"target[young]": 1})
    assert hmpmas.solve(changed).cost == pytest.approx(least_cost((1, 6)), rel=1e-6)
    assert "Verified" in run("verify", "r.h5")
    last = list(csv.DictReader(io.StringIO(run("export", "r.h5"))))[-1]
    assert (float(last[f"x[{LABELS[1]}]"]), last["date"]) == (
        pytest.approx(4, rel=1e-5),
        "2021-03-03T00:00:00",
    )
    run("plot", "r.h5", "-o", "r.svg", "--series", "x,u[young],y[young,young]")
    assert re.search(r"final x +6 +6\n", run("compare", "r.h5", "r.h5", "-o", "c.png"))


def test_a_sweep_varies_members_and_tables_and_carries_them(folder):
    (folder / "data/other.csv").write_text(f"young,1\n{LABELS[1]},2\n")
    varied = "--vary", "C[1,2]=2,4", "--vary", "target.file=data/ages.csv,data/other.csv"
    run("sweep", folder / "p.yaml", *varied, "-o", "s.h5", "--jobs", 2)
    rows = list(csv.DictReader(io.StringIO(run("export", "s.h5"))))
    expected = [least_cost(target, [[1, c], [0, 3]]) for c in (2, 4) for target in ((3, 6), (1, 2))]
    assert [float(row["cost"]) for row in rows] == pytest.approx(expected, rel=1e-6)
    assert {"peak.x", "peak.x[young]", f"sensitivity.C[young,{LABELS[1]}]"} <= rows[0].keys()
    (folder / "data/ages.csv").write_text(f"age,target\nyoung,4\n{LABELS[1]},6\n")
    refusal = CliRunner().invoke(main, ["sweep", str(folder / "p.yaml"), *varied, "-o", "s.h5", "--resume"])
    assert "the table data/ages.csv has changed" in refusal.output


def test_check_shows_a_corner_of_each_table_with_its_labels(folder):
    assert re.search(r"young +=old/\$x\$\n +young +1 +2\n +=old/\$x\$ +0 +3", run("check", folder / "p.yaml"))


@pytest.mark.parametrize("n", [1, 4])
def test_departments_that_mix_evenly_are_the_papers_workplace(n, only_nearby):
    result = hmpmas.solve(hmpmas.load(CONFIGS / "departments.yaml", {"n": n, "spread": 0}))
    assert (result.status, result.cost) == ("converged", pytest.approx(1816.20197, rel=1e-6))
    assert result.switching_times == pytest.approx([13.4141, 16.9098, 25.8715], abs=1e-3)
    assert "n" not in result.sensitivities
    assert not verify(result, collocation=False).failures


def test_derived_costate_equations_are_the_slopes_of_the_hamiltonian(tmp_path):
    """The printed formulas are read back as a problem's dynamics, and compared with differences of NumPy's."""
    model = EVERYTHING.partition("constraints:")[0].replace("max(sum(I[a, r] / N[a]) / w[r] * r)", "0")
    (tmp_path / "p.yaml").write_text(model)
    printed = re.sub(r"\n {8}", " ", run("derive", tmp_path / "p.yaml"))
    equations = dict(re.findall(r"^ +d(λ_\S+(?:, \w\])?)/dt = (.*)$", printed, re.MULTILINE))
    assert list(equations) == ["λ_S[a, r]", "λ_I[a, r]", "λ_E[r]", "λ_D"]
    listed = "".join(f"  {key}: 0\n" for key in equations)
    rates = "".join(f"  {key}: {_in_the_files_words(rate)}\n" for key, rate in equations.items())
    problem = load_text(
        model.replace("initial:\n", f"initial:\n{listed}").replace("dynamics:\n", f"dynamics:\n{rates}"), "p"
    )
    random, (phase,) = np.random.default_rng(2), problem.phases
    costates, x, u = random.normal(size=29), random.random(29), random.random(5)

    def hamiltonian(x):
        rates, cost = by_numpy(2.5, x, u)
        peak = (
            (x[12:24].reshape(3, 4) / [[1], [2], [3]]).sum(axis=0) / [0.25, 0.9, 0.75, 1] * [1, 2, 3, 4]
        ).max()
        return cost - peak + costates @ rates

    point = (
        dict(zip(phase.states, np.append(costates, x), strict=True)),
        dict(zip(phase.controls, u, strict=True)),
    )
    found = hmpmas.problem.evaluate.evaluate(list(phase.rates.values())[:29], 2.5, *point)
    expected = [(hamiltonian(x - step) - hamiltonian(x + step)) / 2e-6 for step in 1e-6 * np.eye(29)]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def _in_the_files_words(formula):
    def position(text):
        return {"young": "1", "adult": "2", "old": "3"}.get(text, text)

    formula = re.sub(r"same\[(\S+), (\S+?)\]", lambda m: f"if({m[1]} == {position(m[2])}, 1, 0)", formula)
    formula = formula.replace("N[a+1]", "max(N[a+1], 1)")
    return re.sub(r"exists\[(\w)(\S+?)\]", r"if(1 <= \1\2 <= size(\1), 1, 0)", formula)
