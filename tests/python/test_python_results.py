"""Results as text, frames and figures, and NumPy and pandas objects as values."""

import csv
import io
import pickle
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from click.testing import CliRunner

import hmpmas
from hmpmas.cli import main

# Each member of S decays at its own rate, and one is born into B in each unit of time. At t = 2, S is halved.
DECAY = {
    "time": {"end": 4, "unit": "days", "date": "2030-01-01"},
    "groups": {"age": ["young", "old"]},
    "parameters": {"rate[age]": [1, 0.5]},
    "initial": {"S[age]": 1, "I[age]": 0, "B": 0},
    "definitions": {"left": "sum(S)", "share[age]": "S[age] / left"},
    "flows": {"S[age] -> I[age]": "rate[age] * S[age]", "-> B": 1},
    "cost": "left",
    "phases": [
        {"name": "first", "until": 2},
        {"name": "second", "jump": {"S[age]": "S[age] / 2"}, "definitions": {"late": "t - 2"}},
    ],
}


def susceptible(t):
    return np.exp(-np.outer(t, [1, 0.5])) / np.where(np.asarray(t) >= 2, 2, 1)[:, None]


@pytest.fixture(scope="module", params=[hmpmas.solve, hmpmas.simulate], ids=["solved", "simulated"])
def decay(request):
    return request.param(hmpmas.load(DECAY))


def test_definitions_and_flows_are_in_the_result_and_its_file(decay, tmp_path):
    decay.save(path := tmp_path / "decay.h5")
    for result in (decay, hmpmas.read(path), pickle.loads(pickle.dumps(decay))):
        run = result.phases["second"]
        assert run.definitions["left"] == pytest.approx(susceptible(run.t).sum(axis=1), rel=1e-5)
        assert run.flows["S->I"] == pytest.approx(susceptible(run.t) * [1, 0.5], rel=1e-4)
        assert list(result.phases["first"].definitions) == ["left", "share[young]", "share[old]"]
    with h5py.File(path) as file:
        assert (file["phases/first/flows/->B"][:] == 1).all()
        assert np.isnan(file["timeline/definitions/late"][0]) and file["timeline/definitions/late"][-1] == 2
    for engine in ("h5netcdf", "netcdf4"):
        with xarray.open_datatree(path, engine=engine) as tree:
            assert tree["timeline/flows/S->I"].sel(age="old", t=0) == 0.5


def test_a_row_for_each_day_has_the_values_after_a_switch(decay):
    frame = decay.to_dataframe(every=1)
    assert (
        frame["t"].tolist() == [0, 1, 2, 3, 4] and frame["phase"].tolist() == ["first"] * 2 + ["second"] * 3
    )
    assert frame["date"].tolist() == pd.date_range("2030-01-01", periods=5).tolist()
    assert frame[["S[young]", "S[old]"]].to_numpy() == pytest.approx(susceptible(frame["t"]), rel=2e-5)
    assert frame["S->I[old]"].to_numpy() == pytest.approx(frame["S[old]"].to_numpy() / 2)
    assert frame["cost"][1] == pytest.approx(3 - np.exp(-1) - 2 * np.exp(-0.5), rel=1e-5)
    assert decay.to_dataframe(every=0.1)["t"][3] == 0.3 and len(decay.to_dataframe(every=9)) == 1


@pytest.mark.parametrize("every", [0, -1, float("nan"), "day", 1e-12])
def test_a_senseless_spacing_is_refused(decay, every):
    with pytest.raises(hmpmas.InputError, match="every"):
        decay.to_dataframe(every=every)


def test_a_data_frame_has_the_columns_of_export(decay, tmp_path):
    decay.save(path := tmp_path / "decay.h5")
    header, *rows = csv.reader(
        io.StringIO(CliRunner().invoke(main, ["export", str(path), "--every", "1"]).stdout)
    )
    assert [name.removeprefix("'") for name in header] == list(decay.to_dataframe().columns) and len(
        rows
    ) == 5


def test_a_dataset_has_a_dimension_for_each_group(decay):
    data = decay.to_xarray(every=1)
    assert data["S"].dims == data["share"].dims == data["S->I"].dims == ("t", "age")
    assert data["S"].sel(age="old", t=1) == pytest.approx(np.exp(-0.5), rel=1e-5)


def test_a_comparison_has_a_row_for_each_label(decay):
    slower = hmpmas.simulate(decay.problem, overrides={"t_s1": 3})
    comparison = hmpmas.compare({"one": decay, "two": slower})
    assert comparison.to_dataframe()["t_s1"].to_dict() == {"one": 2, "two": 3}
    assert "above the cheapest" in repr(comparison)
    labels = [axes.get_ylabel() for axes in comparison.plot(series="S -> I, left").axes]
    assert {"left", "sum(S->I)"} <= set(labels)


MIXING = {
    "time": {"end": 1},
    "groups": {"age": ["young", "old"]},
    "indices": {"a": "age", "b": "age"},
    "parameters": {"C[a, b]": 0, "w[a]": 0},
    "series": {"push[a]": {"at": {0: 0, 1: 0}, "between": "linear"}},
    "initial": {"x[a]": 0},
    "dynamics": {"x[a]": "sum(C[a, b] * w[b]) + push[a]"},
}
BACKWARDS = ["old", "young"]
MATRIX = pd.DataFrame([[4, 3], [2, 1]], BACKWARDS, BACKWARDS)


@pytest.mark.parametrize(
    ("matrix", "weights"),
    [
        (np.array([[1, 2], [3, 4]]), np.array([1.0, 10.0])),
        (MATRIX, pd.Series([10, 1], BACKWARDS)),
        (MATRIX.stack(), pd.Series([1, 10])),
        (MATRIX.loc[::-1], {"old": np.float32(10), "young": np.int64(1)}),
    ],
)
def test_values_are_matched_by_label(matrix, weights):
    in_place = hmpmas.load(MIXING | {"parameters": {"C[a, b]": matrix, "w[a]": weights}})
    for result in (
        hmpmas.simulate(in_place),
        hmpmas.solve(hmpmas.load(MIXING), overrides={"C": matrix, "w": weights}),
    ):
        assert result.phases["main"].end_state["x"] == pytest.approx({"young": 21, "old": 43})


@pytest.mark.parametrize(
    "points",
    [
        pd.DataFrame({"old": [0, 6], "young": [2, 2]}),
        pd.DataFrame({"old": [0, 6], "young": [2, 2]}, pd.date_range("2030-01-01", periods=2)),
        np.array([[1, 2, 6], [0, 2, 0]]),
    ],
)
def test_a_series_takes_its_times_from_the_index_or_the_first_column(points, tmp_path):
    dated = MIXING | {"time": {"end": 1, "unit": "days", "date": "2030-01-01"}}
    in_place = hmpmas.load(dated | {"series": {"push[a]": {"at": points, "between": "linear"}}})
    for problem in (in_place, hmpmas.load(dated, {"push": points})):
        hmpmas.simulate(problem).save(tmp_path / "run.h5")
        again = hmpmas.simulate(hmpmas.read(tmp_path / "run.h5").problem)
        assert again.phases["main"].end_state["x"] == pytest.approx({"young": 2, "old": 3})


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ({"w": pd.Series([1, 2], ["young", "odl"])}, "unknown label `odl`"),
        ({"w": pd.Series([1, 2, 3], ["young", "old", "old"])}, "`old` twice"),
        ({"w": pd.Series([1], ["young"])}, "no value for `old`"),
        ({"w": pd.Series([1, np.nan], BACKWARDS)}, r"not finite for `w\[young\]`"),
        ({"C": np.ones((2, 3))}, "each of the 2 members"),
        ({"push": np.ones(3)}, "a column of times"),
    ],
)
def test_values_that_do_not_fit_are_refused(overrides, said):
    with pytest.raises(hmpmas.InputError, match=said):
        hmpmas.load(MIXING, overrides)


def test_a_sweep_runs_from_a_script_with_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        """
import sys
import hmpmas
assert {"pandas", "xarray", "matplotlib", "scipy", "h5py", "casadi", "rich"}.isdisjoint(sys.modules)
import numpy as np, pandas as pd
print("began")
problem = hmpmas.load({"time": {"end": 1}, "parameters": {"a": 1, "b": 1}, "initial": {"x": "a"}, "cost": "b * x"})
runs = hmpmas.sweep(problem, vary={"a": np.array([2.0, 3.0])}, table=pd.DataFrame({"b": [1, 10]}), jobs=2)
costs = runs.to_dataframe()["cost"].round(6).tolist()
print(costs, [round(run.cost) for run in runs], runs[-1].problem.parameters["a"])
"""
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.stdout == "began\n[2.0, 3.0, 20.0, 30.0] [2, 3, 20, 30] 3.0\n", done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["script.py"]
