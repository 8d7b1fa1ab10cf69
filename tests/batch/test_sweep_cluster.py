"""A real Dask scheduler and workers, on loopback."""

import json
import os
import re
import signal
import socket
import subprocess

import h5py
import numpy as np
import pytest
import sweep_stand_in as stand_in
from sweep_bench import has_ended, wait_until

from hmpmas.batch.sweep_file import read_sweep

pytest.importorskip("distributed")

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def start_cluster(bench, workers):
    """In a folder with no problem file, as on a machine that shares no disk."""
    elsewhere = bench.folder / "elsewhere"
    elsewhere.mkdir()
    bench.environment["DASK_TEMPORARY_DIRECTORY"] = str(elsewhere)
    # Dask would try for 30 s to reach a scheduler that was killed.
    bench.environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"] = "10s"
    card = elsewhere / "scheduler.json"
    dask = ("-m", "dask")
    scheduler = bench.spawn(
        *dask, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", card, cwd=elsewhere, **QUIET
    )
    wait_until(lambda: card.exists() and card.read_text().endswith("}"))
    address = json.loads(card.read_text())["address"]
    for _ in range(workers):
        bench.spawn(
            *dask, "worker", address, *LOOPBACK, "--nthreads", "1", "--no-nanny", cwd=elsewhere, **QUIET
        )
    return scheduler, address


def test_a_sweep_outlives_a_worker_and_resumes_after_its_scheduler(bench):
    scheduler, address = start_cluster(bench, workers=2)
    points = ("--vary", "k=1:12:12")
    bench.close_gate(above=4)
    sweep = bench.start(*points, "--scheduler", address)

    def held_on():
        return {parent: pid for k, pid, parent in bench.calls() if k > 4}

    wait_until(lambda: len(held_on()) == 2)
    dask_worker, its_process = held_on().popitem()
    os.kill(dask_worker, signal.SIGKILL)
    wait_until(lambda: has_ended(its_process))
    bench.open_gate()
    assert bench.finish(sweep).returncode == 0
    assert all(has_ended(pid) for _, pid, _ in bench.calls())
    expected = stand_in.best_cost(np.arange(1.0, 13)).tolist()
    with h5py.File(bench.output) as file:
        assert file["table/cost"][()].tolist() == expected
        assert [file[f"points/{n}"].attrs["cost"] for n in range(12)] == expected

    moods = f"mood={stand_in.HANGS},{stand_in.WELL}"
    assert bench.run("--vary", moods, "--timeout", "2", "--scheduler", address, "--overwrite").returncode == 3
    assert read_sweep(bench.output).table["status"].tolist() == ["timeout", "converged"]

    bench.output.unlink()
    bench.close_gate(above=11)
    sweep = bench.start(*points, "--scheduler", address)
    wait_until(lambda: bench.converged() > 0)
    scheduler.kill()
    lost = bench.finish(sweep)
    assert lost.returncode == 1 and "lost the Dask scheduler" in lost.stderr and "--resume" in lost.stderr
    bench.open_gate()
    assert bench.run(*points, "--resume").returncode == 0
    assert read_sweep(bench.output).table["cost"].tolist() == expected


def test_a_worker_that_cannot_import_the_solver_is_a_clear_failure(bench):
    del bench.environment["PYTHONPATH"]
    _, address = start_cluster(bench, workers=1)
    run = bench.run("--vary", "k=1,2", "--scheduler", address)
    assert run.returncode == 1 and "every worker needs hmpmas" in run.stderr


def test_a_worker_of_another_release_is_named_before_any_work(bench):
    (other := bench.folder / "other").mkdir()
    (other / "hmpmas.py").write_text("__version__ = '0.0.7'")
    ours = bench.environment["PYTHONPATH"]
    bench.environment["PYTHONPATH"] = os.pathsep.join([str(other), ours])
    _, address = start_cluster(bench, workers=1)
    bench.environment["PYTHONPATH"] = ours
    run = bench.run("--vary", "k=1,2", "--scheduler", address)
    assert run.returncode == 1 and re.search(r"tcp://\S+ has hmpmas 0\.0\.7", run.stderr)
    assert not bench.calls() and not bench.output.exists()


def test_an_absent_scheduler_is_a_clear_failure(bench):
    bench.environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"] = "1s"
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        run = bench.run("--vary", "k=1,2", "--scheduler", f"tcp://127.0.0.1:{unanswered.getsockname()[1]}")
    assert run.returncode == 1 and "cannot reach a Dask scheduler" in run.stderr
    assert not bench.output.exists()


def test_a_malformed_address_is_bad_input(bench):
    run = bench.run("--vary", "k=1,2", "--scheduler", "127.0.0.1:port")
    assert run.returncode == 2 and "tcp://HOST:PORT" in run.stderr
