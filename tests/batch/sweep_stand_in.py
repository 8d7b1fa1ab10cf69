"""A solver that misbehaves on request, and `hmpmas` run with it: `python sweep_stand_in.py sweep ...`.

The problem is x' = u from x = a, at the cost of u^2 and a final k x^2. The best u is the constant
-k a / (1 + k T), which costs k a^2 / (1 + k T).
"""

import ctypes
import functools
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np

from hmpmas.result.types import Ending, PhaseResult, Result

PROBLEM = """\
name: glide
time: {end: 2}
parameters: {k: 1, a: 3, mood: 0}
initial: {x: a}
controls: {u: [-100, 100]}
dynamics: {x: u}
cost: u^2
terminal_cost: k * x^2 + 0 * mood
"""

WELL, RAISES, HANGS, CRASHES, STALLS, PRINTS, CRASHES_ONCE = range(7)


def best_cost(k, a=3.0, end=2.0):
    return k * a**2 / (1 + k * end)


def solve(problem):
    k, a, mood = (problem.parameters[name] for name in ("k", "a", "mood"))
    _misbehave(k, mood)
    end = problem.end.value
    t = np.linspace(0, end, 200)
    u = np.full_like(t, -k * a / (1 + k * end))
    phase = PhaseResult(
        "main", Ending.HORIZON, t, {"x": a + u * t}, {"u": u}, {"x": -2 * u}, -u * u, u * u * t
    )
    status = "stalled" if mood == STALLS else "converged"
    cost = best_cost(k, a, end)
    fields = {"switches": (), "constraints": {}, "alternatives": (), "history": (), "sensitivities": {}}
    residuals = {"blas_threads": float(os.environ["OPENBLAS_NUM_THREADS"])}
    return Result(
        problem,
        "hmp",
        status,
        "Remedy.",
        cost,
        cost - phase.cost[-1],
        {"main": phase},
        residuals=residuals,
        **fields,
    )


def _misbehave(k, mood):
    """Every call is logged. While the file `gate` exists, points with k above its number wait."""
    folder = Path(os.environ["STAND_IN_FOLDER"])
    with (folder / "calls").open("a") as log:
        log.write(f"{k} {os.getpid()} {os.getppid()}\n")
    while k > _gate(folder):
        time.sleep(0.02)
    if mood == RAISES:
        raise ZeroDivisionError("out of luck")
    if mood == HANGS:
        # With the interpreter's lock held, as in a stuck compiled library.
        ctypes.PyDLL(None).sleep(600)
    if mood == CRASHES or (mood == CRASHES_ONCE and not (folder / "crashed").exists()):
        (folder / "crashed").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    if mood == PRINTS:
        os.write(1, b"chatter\n")


def _gate(folder):
    try:
        return float((folder / "gate").read_text())
    except FileNotFoundError:
        return np.inf


if __name__ == "__main__":
    import sweep_stand_in

    from hmpmas.batch import run
    from hmpmas.cli import main

    # A shell that starts the tests in the background has them ignore Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    run.run_sweep = functools.partial(run.run_sweep, solver=sweep_stand_in.solve)
    main(sys.argv[1:])
