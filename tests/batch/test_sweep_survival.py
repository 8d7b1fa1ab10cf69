"""Points that misbehave, and sweeps that are killed, interrupted or run out of disk."""

import os
import resource
import signal

import h5py
import numpy as np
import pytest
import sweep_stand_in as stand_in
from click.testing import CliRunner
from sweep_bench import has_ended, wait_until

from hmpmas.batch.sweep_file import read_sweep
from hmpmas.cli import main
from hmpmas.result.hdf5 import read_group

GRID = ("--vary", "k=1:12:12", "--jobs", "2")


def start_and_hold(bench):
    """Five points are stored, and both workers are in the middle of another."""
    bench.close_gate(above=5)
    process = bench.start(*GRID)
    wait_until(lambda: bench.converged() == 5 and len(bench.calls()) == 7)
    return process


def assert_resumes_without_repeating(bench, kept):
    before = len(bench.calls())
    assert bench.run(*GRID, "--resume").returncode == 0
    assert sorted(k for k, *_ in bench.calls()[before:]) == sorted(set(range(1, 13)) - set(kept))
    expected = stand_in.best_cost(np.arange(1.0, 13))
    with h5py.File(bench.output) as file:
        assert file["table/cost"][()].tolist() == expected.tolist()
        assert [read_group(file[f"points/{n}"]).cost for n in range(12)] == expected.tolist()
        assert file["points/0/timeline/states/x"].dims[0][0].name == "/points/0/timeline/t"
    assert bench.leftovers() == []


def test_each_kind_of_failure_is_a_row_and_the_sweep_goes_on(bench):
    run = bench.run("--vary", "mood=0:6:7", "--vary", "time.end=2,-1", "--timeout", "3", "--jobs", "2")
    table = read_sweep(bench.output).table
    statuses = ["converged", "error", "timeout", "crashed", "stalled", "converged", "converged"]
    assert run.returncode == 3
    assert table["status"][::2].tolist() == statuses
    assert set(table["status"][1::2]) == {"invalid"}
    causes = {1: "time.end", 2: "out of luck", 4: "3 s", 6: "signal 9", 8: "Remedy."}
    assert all(cause in table["message"][row] for row, cause in causes.items())
    assert np.isnan(table["cost"][::2]).tolist() == [False, True, True, True, False, False, False]
    assert table["residual.blas_threads"][0] == 1
    assert "chatter" not in run.stdout
    assert all(has_ended(pid) for _, pid, _ in bench.calls())


def test_resuming_tries_a_timeout_again_and_no_other_failure(bench):
    bench.close_gate(above=1)
    points = ("--vary", "k=1,2", "--vary", f"mood={stand_in.RAISES}", "--jobs", "1")
    bench.run(*points, "--timeout", "2")
    assert read_sweep(bench.output).table["status"].tolist() == ["error", "timeout"]
    bench.open_gate()
    bench.run(*points, "--resume")
    assert read_sweep(bench.output).table["status"].tolist() == ["error", "error"]
    assert [k for k, *_ in bench.calls()] == [1, 2, 2]


def test_kill_9_loses_no_finished_point(bench):
    process = start_and_hold(bench)
    second = bench.run(*GRID, "--resume")
    assert second.returncode == 1 and "another run is writing" in second.stderr
    process.kill()
    wait_until(lambda: all(has_ended(pid) for _, pid, _ in bench.calls()))

    shown = CliRunner().invoke(main, ["show", str(bench.output)]).output
    assert "5 converged, 7 pending" in shown and "--resume" in shown
    with (bench.folder / "out.h5.journal").open("ab") as journal:
        journal.write(b"\x10\0\0\0\0\0\0\0a record torn by a power cut")
    refused = bench.run(*GRID)
    assert refused.returncode == 2 and "unfinished sweep" in refused.stderr
    bench.open_gate()
    assert_resumes_without_repeating(bench, kept=range(1, 6))


def test_a_worker_stuck_in_compiled_code_ends_with_its_parent(bench):
    process = bench.start("--vary", f"mood={stand_in.HANGS}")
    wait_until(bench.calls)
    process.kill()
    wait_until(lambda: has_ended(bench.calls()[0][1]), seconds=20)


def test_ctrl_c_leaves_a_whole_file_that_resumes(bench):
    process = start_and_hold(bench)
    os.killpg(process.pid, signal.SIGINT)
    run = bench.finish(process)
    assert run.returncode == 130 and "5 of 12 points are kept" in run.stderr
    assert all(has_ended(pid) for _, pid, _ in bench.calls())
    assert bench.leftovers() == []
    with h5py.File(bench.output) as file:
        assert file.attrs["status"] == "unfinished"
        assert file["table/status"].asstr()[()].tolist() == ["converged"] * 5 + ["pending"] * 7
    bench.open_gate()
    assert_resumes_without_repeating(bench, kept=range(1, 6))


def test_a_full_disk_is_a_clear_failure_that_resumes(bench):
    def fill_up():
        resource.setrlimit(resource.RLIMIT_FSIZE, (250_000, 250_000))

    run = bench.run(*GRID, preexec_fn=fill_up)
    assert run.returncode == 1 and "cannot write out.h5" in run.stderr and "--resume" in run.stderr
    table = read_sweep(bench.output).table
    kept = table["k"][table["status"] == "converged"]
    assert 0 < len(kept) < 12
    assert bench.leftovers() == ["out.h5.journal"]
    assert_resumes_without_repeating(bench, kept)


def test_many_points_travel_in_batches_and_a_compact_file_resumes(bench):
    points = ("--vary", "k=1:400:400", "--compact", "--jobs", "2")
    bench.close_gate(above=300)
    process = bench.start(*points)
    wait_until(lambda: bench.converged() > 250)
    os.killpg(process.pid, signal.SIGINT)
    assert bench.finish(process).returncode == 130
    bench.open_gate()
    assert bench.run(*points, "--resume").returncode == 0
    runs, expected = read_sweep(bench.output), stand_in.best_cost(np.arange(1.0, 401)).tolist()
    assert runs.table["cost"].tolist() == expected
    assert [runs[k].phases["main"].controls["u"][-1] for k in range(0, 400, 19)] == pytest.approx(
        [-3 * k / (1 + 2 * k) for k in range(1, 401, 19)]
    )
