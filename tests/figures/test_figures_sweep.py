"""The figures of sweeps, on a problem whose answers are known: x = exp(-k t) reaches `low` at -log(low)/k."""

import numpy as np
import pytest
from click.testing import CliRunner
from figure_checks import panel, tidy_words

from hmpmas.batch.sweep_file import read_sweep
from hmpmas.cli import main
from hmpmas.figures.sweep import sweep_figure

PROBLEM = """
time: {end: 2, unit: years}
parameters: {k: 1, low: 0.5, top: 1}
initial: {x: 1}
controls: {u: [0, top]}
dynamics: {x: -k*x}
cost: x + u^2
solver: {search: false}
phases: [{name: fall, until: x <= low}, {name: rest}]
"""


def sweep(folder, *options):
    (folder / "p.yaml").write_text(PROBLEM)
    path = folder / "sweep.h5"
    run = CliRunner().invoke(main, ["sweep", str(folder / "p.yaml"), "-j", "1", "-o", str(path), *options])
    assert run.exit_code in (0, 3), run.stderr
    return path


def crosses(axes):
    return [line.get_xydata().tolist() for line in axes.lines if line.get_marker() == "x"]


def test_one_key_gives_sorted_curves(tmp_path):
    path = sweep(tmp_path, "--vary", "k=2,0.1,0.5,1")
    figure = sweep_figure(read_sweep(path))
    assert {"fall", "fall > rest", "$k$", "cost"} <= set(tidy_words(figure))
    points = panel(figure, "switching time (years)").lines[0].get_xydata()
    expected = [[k, np.log(2) / k] for k in (0.5, 1, 2)]
    assert points[np.isfinite(points).all(axis=1)] == pytest.approx(np.array(expected), rel=1e-4)

    assert CliRunner().invoke(main, ["plot", str(path), "--panels", "peak.x,course"]).exit_code == 0
    assert path.with_suffix(".png").exists()
    assert CliRunner().invoke(main, ["plot", str(path), "--panels", "status"]).exit_code == 2
    assert CliRunner().invoke(main, ["plot", str(path), "--series", "x"]).exit_code == 2


def test_two_keys_give_maps_with_failures_crossed(tmp_path):
    figure = sweep_figure(read_sweep(sweep(tmp_path, "--vary", "k=0.1:10:3:log", "--vary", "top=1,-1")))
    assert {"failed (3)", "did not happen", "fall > rest"} <= set(tidy_words(figure))
    axes = panel(figure, "cost")
    cells = axes.collections[-1].get_array()
    assert cells.mask[0].all()
    assert list(cells[1]) == pytest.approx([(1 - np.exp(-2 * k)) / k for k in (0.1, 1, 10)], rel=1e-4)
    assert crosses(axes) == crosses(panel(figure, "course")) == [[[0.1, -1], [1, -1], [10, -1]]]
    assert axes.get_xscale() == "log"


def test_samples_give_scatter_plots_without_unconverged_values(tmp_path):
    loaded = read_sweep(sweep(tmp_path, "--samples", "8", "--vary", "k=0.5:2", "--vary", "low=0.4:0.8"))
    loaded.table["status"][:2] = "sweep_limit", "pending"
    figure = sweep_figure(loaded)
    assert {"failed (1)", "not solved yet (1)"} <= set(tidy_words(figure))
    axes, k = panel(figure, "cost"), loaded.plan.points["k"]
    assert axes.lines[0].get_xydata() == pytest.approx(
        np.column_stack([k, (1 - np.exp(-2 * k)) / k])[2:], rel=1e-4
    )
    assert crosses(axes) == [[[k[0], 1]]]
