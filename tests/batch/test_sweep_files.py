"""What a sweep file holds with the real solver, and when it may be replaced."""

import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from click.testing import CliRunner
from sweep_stand_in import best_cost

import hmpmas
from hmpmas.batch.sweep_file import read_sweep
from hmpmas.cli import main
from hmpmas.result.hdf5 import read_group

# x climbs at the rate 1 and costs x until it reaches `level`. After that, time costs `cost` a unit.
RAMP = """\
name: "[red]ramp"
time: {end: 4}
parameters: {level: 1, cost: 1}
initial: {x: 0}
phases:
  - {name: up/hill, parameters: {rate: 1}, dynamics: {x: rate}, cost: x, until: x >= level}
  - {name: flat, dynamics: {x: 0}, cost: cost}
"""
RAMP_POINTS = ("--vary", "level=0,2,9,nan", "--vary", "cost=1,3", "--vary", "up/hill.rate=1")


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.fixture(scope="module")
def ramp_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ramp")
    (folder / "ramp.yaml").write_text(RAMP)
    run = invoke("sweep", folder / "ramp.yaml", *RAMP_POINTS, "-o", folder / "out.h5", "--jobs", 1)
    assert run.exit_code == 3, run.output
    return folder


@pytest.fixture
def ramp(ramp_folder, tmp_path, monkeypatch):
    shutil.copytree(ramp_folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return Path("out.h5")


def assert_is_the_ramp(path):
    sweep = read_sweep(path)
    table, nan = sweep.table, np.nan
    assert sweep.plan.shape == (4, 2, 1) and set(sweep.plan.kinds.values()) <= {"linear", "log", "listed"}
    assert table["status"].tolist() == ["converged"] * 6 + ["invalid"] * 2
    assert table["course"][:6:2].tolist() == ["up/hill (no time) > flat", "up/hill > flat", "up/hill"]
    assert table["varied.cost"].tolist() == sweep.plan.points["cost"].tolist() == [1, 3] * 4
    expected = {
        "cost": [4, 12, 4, 8, 8, 8, nan, nan],
        "t_s1": [0, 0, 2, 2, nan, nan, nan, nan],
        "peak.x": [0, 0, 2, 2, 4, 4, nan, nan],
        "final.x": [0, 0, 2, 2, 4, 4, nan, nan],
        "integral.x": [0, 0, 6, 6, 8, 8, nan, nan],
        "sensitivity.cost": [4, 4, 2, 2, 0, 0, nan, nan],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values, atol=1e-6, err_msg=name)
    with h5py.File(path) as file:
        assert sorted(file["points"]) == list("012345")
        assert read_group(file["points/3"]).problem.parameters["cost"] == 3


def test_the_table_has_the_closed_form(ramp):
    assert_is_the_ramp(ramp)


def test_a_file_of_format_version_1_still_opens():
    assert_is_the_ramp(Path(__file__).with_name("sweep_format_1.h5"))


def test_xarray_opens_the_table_and_a_point(ramp):
    with xarray.open_dataset(ramp, group="table", engine="h5netcdf") as table:
        assert table["cost"].dims == ("point",)
    with xarray.open_dataset(ramp, group="points/2/timeline", engine="h5netcdf") as timeline:
        assert timeline["cost"].dims == ("t",)


def test_show_summarises(ramp):
    assert "[red]ramp: sweep of 8 points, 6 converged, 2 failed" in invoke("show", ramp).stdout
    summary = json.loads(invoke("show", ramp, "--json").stdout, parse_constant=pytest.fail)
    assert summary["dearest"]["values"] == {"level": 0, "cost": 3, "up/hill.rate": 1}
    assert summary["failures"]["invalid"]["count"] == 2
    assert summary["switching_times"]["t_s1"]["count"] == 4


def test_a_varied_switch_keeps_the_time_asked_for_and_the_actual_one(ramp):
    run = invoke(
        "sweep", "ramp.yaml", "--vary", "t_s1=-1,3,9", "--no-trajectories", "-o", ramp, "--overwrite"
    )
    assert run.exit_code == 0
    table = read_sweep(ramp).table
    assert table["t_s1"].tolist() == [-1, 3, 9]
    np.testing.assert_allclose(table["actual.t_s1"], [0, 3, np.nan])
    with h5py.File(ramp) as file:
        assert "points" not in file


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (RAMP_POINTS, 2, "holds a finished sweep"),
        ((*RAMP_POINTS, "--resume"), 3, "8 of 8 points are already finished"),
        ((*RAMP_POINTS, "--resume", "--set", "time.end=5"), 2, "was: end: 4"),
        ((*RAMP_POINTS, "--resume", "--no-trajectories"), 2, "without --no-trajectories"),
        (("--vary", "level=0,3,9,nan", *RAMP_POINTS[2:], "--resume"), 2, "level at point 2 was 2"),
        ((*RAMP_POINTS[2:], "--resume"), 2, "it varies level"),
        ((*RAMP_POINTS, "--resume", "--overwrite"), 2, "only one"),
        (("--vary", "levle=1,2", "--overwrite"), 2, "level"),
    ],
)
def test_a_sweep_is_not_replaced_by_accident(ramp, arguments, code, message):
    before = ramp.read_bytes()
    run = invoke("sweep", "ramp.yaml", "-o", ramp, *arguments)
    assert run.exit_code == code and message in run.stderr
    assert ramp.read_bytes() == before
    assert sorted(path.name for path in Path().iterdir()) == ["out.h5", "ramp.yaml"]


def test_other_files_are_not_replaced_either(ramp):
    Path("notes.txt").write_text("mine")
    os.mkfifo("pipe")
    for output in (["notes.txt"], ["notes.txt", "--resume"], ["ramp.yaml", "--overwrite"], ["pipe"]):
        assert invoke("sweep", "ramp.yaml", *RAMP_POINTS, "-o", *output).exit_code == 2
    assert Path("notes.txt").read_text() == "mine" and Path("pipe").is_fifo()


def test_a_sweep_that_cannot_start_leaves_no_file(bench, monkeypatch):
    (bench.folder / "llvmlite.py").write_text("raise OSError('a broken install')")
    monkeypatch.syspath_prepend(bench.folder)
    problem = bench.folder / "glide.yaml"
    run = invoke("sweep", problem, "--vary", "k=1", "-o", bench.output)
    assert run.exit_code == 1 and "a broken install" in run.stderr
    assert not bench.output.exists() and bench.leftovers() == []


def contents(group):
    """Every dataset and attribute under `group`, but for timings and the addresses of dimension scales."""
    found = {}

    def visit(name, item):
        found[name] = {key: item.attrs[key] for key in item.attrs if not key.endswith("_LIST")}
        if isinstance(item, h5py.Dataset) and name != "effort/value":
            found[name]["values"] = item[()]

    visit("/", group)
    group.visititems(visit)
    return found


@pytest.mark.parametrize(("values", "jobs"), [([0.5, 2.0, 8.0], 1), ([8.0, 0.5, 2.0], 2)])
def test_a_point_equals_the_single_solve_whatever_the_order_and_the_jobs(bench, values, jobs):
    problem, single = bench.folder / "glide.yaml", bench.folder / "single.h5"
    run = invoke("sweep", problem, "--vary", f"k={values}", "--jobs", jobs, "-o", bench.output)
    assert run.exit_code == 0
    costs = read_sweep(bench.output).table["cost"]
    np.testing.assert_allclose(costs, best_cost(np.array(values)), rtol=1e-6)
    for index, k in enumerate(values):
        result = hmpmas.solve(hmpmas.load(problem, {"k": k}))
        result.save(single)
        assert costs[index] == result.cost
        with h5py.File(bench.output) as sweep, h5py.File(single) as alone:
            np.testing.assert_equal(contents(sweep[f"points/{index}"]), contents(alone))


def test_a_compact_sweep_gives_the_same_results_and_is_of_format_2(ramp):
    assert invoke("sweep", "ramp.yaml", *RAMP_POINTS, "--compact", "-o", "compact.h5", "-j", 1).exit_code == 3
    usual = hmpmas.read(ramp)
    for path in ("compact.h5", Path(__file__).with_name("sweep_format_2.h5")):
        compact = hmpmas.read(path)
        np.testing.assert_allclose(compact.table["cost"], usual.table["cost"])
        assert compact[3].phases["flat"].end_state == pytest.approx({"x": 2})
        with pytest.raises(hmpmas.InputError, match="invalid"):
            compact[7]
    assert hmpmas.read("compact.h5")[3].to_dataframe().equals(usual[3].to_dataframe())
    for path, version in ((ramp, 1), ("compact.h5", 2)):
        with xarray.open_datatree(path, engine="h5netcdf") as tree:
            assert tree.attrs["format_version"] == version


def test_points_may_differ_in_their_members(tmp_path):
    document = {
        "time": {"end": 1},
        "parameters": {"n": 2},
        "groups": {"g": "n"},
        "initial": {"x[g]": "g"},
        "cost": "sum(x)",
    }
    runs = hmpmas.sweep(hmpmas.load(document), {"n": [1, 3]}, output=tmp_path / "n.h5", jobs=1)
    assert [list(run.phases["main"].end_state["x"].values()) for run in runs] == [[1], [1, 2, 3]]
