"""Leaving a compiled solve early, sharing the solver between threads, and giving its memory back."""

import gc
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import hmpmas
from hmpmas.solver import engine

ROOT = Path(__file__).parents[2]
WORKPLACE, CAPPED = ROOT / "configs" / "workplace.yaml", ROOT / "configs" / "hospital_cap.yaml"
# A shell starts its background jobs with Ctrl-C ignored.
COMMAND = (
    "import signal, hmpmas.cli; signal.signal(signal.SIGINT, signal.default_int_handler); hmpmas.cli.main()"
)
# No run meets this tolerance, and the limits leave it minutes of work.
ENDLESS = {"tolerance": 1e-12, "steps": 20_000, "max_steps": 10**6, "max_sweeps": 10**6}

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def steering(k):
    """A constant u = -k / (1 + k) is best, and costs k / (2 + 2k)."""
    model = {"initial": {"x": 1}, "controls": {"u": [-9, 9]}, "dynamics": {"x": "u"}, "cost": "u^2 / 2"}
    return hmpmas.load(model | {"time": {"end": 1}, "parameters": {"k": k}, "terminal_cost": "k * x^2 / 2"})


def start_solving(tmp_path, *options, **environment):
    command = [sys.executable, "-c", COMMAND, "solve", CAPPED, *options]
    return psutil.Popen(
        command, cwd=tmp_path, env=os.environ | environment, stderr=subprocess.PIPE, text=True
    )


def assert_ctrl_c_ends(process):
    process.send_signal(signal.SIGINT)
    try:
        _, errors = process.communicate(timeout=120)
    finally:
        if process.poll() is None:
            process.kill()
    assert process.returncode == 130 and errors.endswith("error: interrupted\n") and "Traceback" not in errors


@posix_only
def test_ctrl_c_ends_the_command(tmp_path):
    process = start_solving(
        tmp_path, "--trace", *(f"--set=solver.{key}={value}" for key, value in ENDLESS.items())
    )
    assert any("inner" in line for line in process.stderr)
    assert_ctrl_c_ends(process)
    assert not list(tmp_path.rglob("*.h5"))


@posix_only
def test_ctrl_c_ends_the_first_compile_and_leaves_nothing_behind(tmp_path):
    process = start_solving(tmp_path, HMPMAS_CACHE_DIR="cache")
    assert "Compiling" in process.stderr.readline()
    # Until LLVM is at work.
    while not any(child.cpu_times().user > 1 for child in process.children()):
        with pytest.raises(psutil.TimeoutExpired):
            process.wait(0.05)
    (compiler,) = process.children()
    assert_ctrl_c_ends(process)
    assert not compiler.is_running() or compiler.status() == psutil.STATUS_ZOMBIE
    assert not list((tmp_path / "cache").iterdir())


def test_compiled_code_calls_back_without_a_trace_so_that_ctrl_c_is_heard(monkeypatch):
    answer = engine.Clock.__call__

    def interrupt(clock):
        if clock._context.call == engine.Call.ROUTINE:
            raise KeyboardInterrupt
        answer(clock)

    monkeypatch.setattr(engine.Clock, "__call__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        hmpmas.solve(hmpmas.load(CAPPED), **ENDLESS)


def test_the_time_limit_ends_a_local_solve():
    result = hmpmas.solve(hmpmas.load(CAPPED), search=False, time_limit=0.2, **ENDLESS)
    assert result.status == "time_limit"


@pytest.mark.parametrize("file", [WORKPLACE, CAPPED], ids=lambda file: file.stem)
def test_an_exception_at_any_line_of_the_trace_reaches_the_caller(file):
    problem, lines = hmpmas.load(file), []
    cost = hmpmas.solve(problem, search=False, trace=lines.append).cost
    for last in range(len(lines)):
        seen = []

        def trace(line, seen=seen, last=last):
            seen.append(line)
            if len(seen) > last:
                raise LookupError(last)

        with pytest.raises(LookupError):
            hmpmas.solve(problem, search=False, trace=trace)
        assert seen == lines[: last + 1]
    assert hmpmas.solve(problem, search=False).cost == cost


def test_threads_get_the_answers_of_single_solves():
    problems = [hmpmas.load(WORKPLACE), hmpmas.load(CAPPED)]
    problems = [each for each in problems for _ in range(3)] + [steering(k) for k in range(1, 9)]

    def cost(problem):
        return hmpmas.solve(problem, search=False).cost

    with ThreadPoolExecutor(4) as threads:
        costs = list(threads.map(cost, problems))
    assert costs == list(map(cost, problems))
    assert costs[6:] == pytest.approx([k / (2 + 2 * k) for k in range(1, 9)], rel=1e-6)


def test_many_solves_do_not_grow_memory():
    problem = hmpmas.load(WORKPLACE)

    def megabytes_after(solves):
        for _ in range(solves):
            hmpmas.solve(problem, search=False)
        gc.collect()
        return psutil.Process().memory_info().rss / 2**20

    # Each solve allocates some hundreds of kilobytes.
    before = megabytes_after(50)
    assert megabytes_after(500) - before < 10
