"""Speed against CasADi with IPOPT, and YAPSS, in one run and at equal accuracy (the cost to 1e-6).

    python benchmarks/speed.py                 every row
    python benchmarks/speed.py local ages      some of them

The peers are told the course and get a good guess: a run with the optimum's mean controls. They use the fastest
mesh and tolerance that are accurate enough, and their set-up is timed apart. Everyone starts from controlled
times 5% late. YAPSS is left out unless it is installed. Peak memory is read as on Linux.
"""

from __future__ import annotations

import os

# Before NumPy loads: one thread for everyone.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import argparse
import importlib.metadata
import importlib.util
import math
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from peers import CasadiPeer, Mesh, YapssPeer
from problems import WORKPLACE, age_groups, as_yaml

import hmpmas
from hmpmas.direct.model import Model
from hmpmas.direct.simulate import Plan, Simulator, Stretch
from hmpmas.problem.definition import Problem
from hmpmas.result.types import Ending, Result

ACCURACY = 1e-6
INTERVALS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40)
HMPMAS = (sys.executable, "-m", "hmpmas")
LIBRARIES = "import casadi, click, h5py, numpy, rich.console, rich.progress, rich.table, yaml"
SWEPT = {"beta_s": (0.27, 0.36), "I_high": (0.038, 0.048)}
# The workplace problem's courses, as the endings to force on its phases.
COURSES = ({}, {2: Ending.GUARD_ON_ENTRY}, {2: Ending.HORIZON}, {0: Ending.HORIZON})


def report(what: str, figure: str, note: str = "") -> None:
    print(f"  {what:<44}{figure:>12}  {note}".rstrip(), flush=True)


def report_ratio(what: str, ratio: float, least: float = 0, most: float = math.inf) -> None:
    goal = f"at least {least:g}" if least else f"at most {most:g}"
    verdict = "met" if least <= ratio <= most else "MISSED"
    report(what, f"{ratio:.2f} x", f"goal {goal}: {verdict}" if least or most < math.inf else "")


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def median_seconds(measure: Callable[[], float], budget: float) -> float:
    """Of three runs or more, for about `budget` seconds."""
    found = [measure() for _ in range(3)]
    while sum(found) < budget:
        found.append(measure())
    return statistics.median(found)


@dataclass(frozen=True)
class Process:
    seconds: float
    # Of its largest process, workers included.
    megabytes: float
    output: str


def run_process(*command: object) -> Process:
    """Through a small parent, since a child's peak memory starts at that of the process that spawns it."""
    parent = (
        "import resource, subprocess, sys, time; began = time.perf_counter(); "
        "code = subprocess.call(sys.argv[1:]); "
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
    )
    done = subprocess.run([sys.executable, "-c", parent, *map(str, command)], capture_output=True, text=True)
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stderr)
    *output, seconds, kilobytes = done.stdout.split()
    return Process(float(seconds), float(kilobytes) / 1024, " ".join(output))


@dataclass(frozen=True)
class Contest:
    """A problem, its optimum to a far tighter tolerance, and the start that everyone gets."""

    problem: Problem
    optimum: Result

    @classmethod
    def of(cls, problem: Problem) -> Contest:
        optimum = hmpmas.solve(problem, tolerance=1e-8, time_limit=3600)
        if not optimum.converged:
            raise RuntimeError(f"no reference cost: {optimum.message}")
        return cls(problem, optimum)

    @property
    def times(self) -> dict[str, float]:
        phases = enumerate(self.optimum.phases.values(), start=1)
        return {f"t_s{k}": 1.05 * phase.end for k, phase in phases if phase.ending is Ending.OPTIMAL}

    def guess(self, model: Model, forced: dict[int, Ending]) -> list[Stretch]:
        plans = []
        for k, phase in enumerate(self.optimum.phases.values()):
            means = [np.trapezoid(u, phase.t) / (phase.end - phase.start) for u in phase.controls.values()]
            end = self.times.get(f"t_s{k + 1}")
            plans.append(Plan(np.zeros(1), np.array([means]), end, forced=forced.get(k)))
        return Simulator(model).run(plans).stretches

    def error(self, cost: float) -> float:
        return abs(cost / self.optimum.cost - 1)


@dataclass(frozen=True)
class Entry:
    mesh: Mesh
    seconds: float
    set_up: float
    error: float


# A peer on a mesh: a function that solves, and returns the cost, its seconds and the seconds of set-up.
Peer = Callable[[Model, Sequence[Stretch], Mesh], Callable[[], tuple[float, float, float]]]


def casadi_peer(
    model: Model, guess: Sequence[Stretch], mesh: Mesh
) -> Callable[[], tuple[float, float, float]]:
    peer, set_up = timed(lambda: CasadiPeer(model, guess, mesh))
    data = peer.data(model.problem)
    return lambda: (*timed(lambda: peer.solve(data)), set_up)


def yapss_peer(
    model: Model, guess: Sequence[Stretch], mesh: Mesh
) -> Callable[[], tuple[float, float, float]]:
    return YapssPeer(model, guess, mesh).solve


def best_entry(contest: Contest, peer: Peer, options: argparse.Namespace) -> Entry | None:
    """For each degree, the coarsest accurate mesh and then the loosest accurate tolerance; the fastest of those."""
    model = Model(contest.problem)
    guess = contest.guess(model, {})

    def attempt(mesh: Mesh) -> Entry | None:
        solve = peer(model, guess, mesh)
        with warnings.catch_warnings(action="ignore"):
            cost, _, set_up = solve()
            if not contest.error(cost) <= ACCURACY:
                return None
            return Entry(
                mesh, median_seconds(lambda: solve()[1], options.seconds), set_up, contest.error(cost)
            )

    def first_accurate(meshes: Iterator[Mesh]) -> Entry | None:
        return next(filter(None, map(attempt, meshes)), None)

    entries = []
    for degree in options.degrees:
        if found := first_accurate(Mesh(count, degree, 1e-8) for count in INTERVALS):
            looser = first_accurate(replace(found.mesh, tolerance=tol) for tol in (1e-4, 1e-5, 1e-6, 1e-7))
            entries += [found, looser or found]
    if not entries:
        return None
    best = min(entries, key=lambda entry: entry.seconds)
    return min(best, attempt(replace(best.mesh, ordering="AMD")) or best, key=lambda entry: entry.seconds)


def local_solve(problem: Problem, options: argparse.Namespace, goals: dict[bool, float]) -> None:
    contest, ours = Contest.of(problem), {}
    labels = {True: "hmpmas, native", False: "hmpmas, no compiler"}
    for native, label in labels.items():

        def solve(native: bool = native) -> Result:
            return hmpmas.solve(problem, search=False, native=native, guess=contest.times)

        result = solve()
        if not (result.converged and contest.error(result.cost) <= ACCURACY):
            raise RuntimeError(f"{label}: {result.status}, cost off by {contest.error(result.cost):.0e}")
        ours[native] = median_seconds(lambda: timed(solve)[1], options.seconds)
        note = f"error {contest.error(result.cost):.0e}, {result.effort['sweeps']:.0f} sweeps"
        report(label, milliseconds(ours[native]), note)
    peers: dict[str, Peer] = {"CasADi + IPOPT": casadi_peer}
    if importlib.util.find_spec("yapss") and not options.no_yapss:
        peers["YAPSS"] = yapss_peer
    for name, peer in peers.items():
        entry = best_entry(contest, peer, options)
        if entry is None:
            report(name, "-", "no mesh reached the accuracy")
            continue
        note = f"error {entry.error:.0e}, {entry.mesh}; set-up {milliseconds(entry.set_up)} more"
        report(name, milliseconds(entry.seconds), note)
        for native, label in labels.items():
            goal = goals.get(native, 0) if peer is casadi_peer else 0
            report_ratio(f"  over {label}", entry.seconds / ours[native], least=goal)


def local(options: argparse.Namespace) -> None:
    """The workplace problem: one local solve in a warm process"""
    local_solve(hmpmas.load(WORKPLACE), options, {True: 10, False: 2})


def ages(options: argparse.Namespace) -> None:
    """Age groups, with four states each: one local solve in a warm process"""
    report("states", str(4 * options.groups))
    local_solve(hmpmas.load(age_groups(options.groups)), options, {True: 30})


_SWEEP_COST = """
import resource, sys, hmpmas
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
# The tolerance is loose so that the first grid is the only one.
settings = dict(search=False, native=True, tolerance=1e-4, guess={"t_s2": 45})
hmpmas.solve(hmpmas.load(sys.argv[3]), **settings)
before, problem = peak(), hmpmas.load(sys.argv[1])
runs = [hmpmas.solve(problem, steps=int(sys.argv[2]), **settings).effort for _ in range(3)]
print(min(run["seconds"] / run["sweeps"] for run in runs), (peak() - before) / 1024)
"""


def scaling(options: argparse.Namespace) -> None:
    """Time and memory per sweep, native: ten times the states, and ten times the steps"""

    def cost(groups: int, steps: int) -> np.ndarray:
        paths = [options.folder / f"ages{count}.yaml" for count in (groups, 1)]
        for path, count in zip(paths, (groups, 1), strict=True):
            path.write_text(as_yaml(age_groups(count)), encoding="utf-8")
        # The first run compiles.
        runs = [run_process(sys.executable, "-c", _SWEEP_COST, paths[0], steps, paths[1]) for _ in range(2)]
        seconds, megabytes = map(float, runs[-1].output.split())
        note = f"{megabytes:.1f} MB above a tiny solve's; {runs[-1].megabytes:.0f} MB in all"
        report(f"{4 * groups} states, {steps} steps a phase", milliseconds(seconds), note)
        return np.array([seconds, max(megabytes, 1)])

    groups, steps = max(options.groups // 4, 1), 200
    base = cost(groups, steps)
    for what, larger in (("states", cost(10 * groups, steps)), ("steps", cost(groups, 10 * steps))):
        for name, ratio in zip(("time", "memory"), larger / base, strict=True):
            report_ratio(f"{name}, for ten times the {what}", ratio, most=15)


def process(options: argparse.Namespace) -> None:
    """`hmpmas solve configs/workplace.yaml`, search included: the whole process"""
    command = (*HMPMAS, "solve", WORKPLACE, "-o", options.folder / "workplace.h5")
    first = run_process(*command)
    ours = median_seconds(lambda: run_process(*command).seconds, 3 * options.seconds)
    bare = median_seconds(lambda: run_process(sys.executable, "-c", LIBRARIES).seconds, 3 * options.seconds)
    report("hmpmas solve", milliseconds(ours))
    report("importing its libraries", milliseconds(bare), LIBRARIES.removeprefix("import "))
    report_ratio("solve over import", ours / bare, most=4)
    report(
        "peak memory",
        f"{first.megabytes:.0f} MB",
        f"goal under 300: {'met' if first.megabytes < 300 else 'MISSED'}",
    )


def run_sweep(
    options: argparse.Namespace, points: int, jobs: int, *more: str
) -> tuple[Process, dict[str, np.ndarray]]:
    """A grid of about `points`, and its table."""
    inner = max(round(math.sqrt(points / 1.6)), 1)
    counts, output = (round(points / inner), inner), options.folder / "sweep.h5"
    varied = [f"--vary={key}={a}:{b}:{n}" for (key, (a, b)), n in zip(SWEPT.items(), counts, strict=True)]
    done = run_process(
        *HMPMAS, "sweep", WORKPLACE, *varied, *more, "--jobs", jobs, "-o", output, "--overwrite"
    )
    with h5py.File(output) as file:
        table = {key: file["table"][key][()] for key in (*SWEPT, "cost", "status")}
    output.unlink()
    note = f"{done.megabytes:.0f} MB; {(table['status'] != b'converged').sum()} not converged"
    report(f"hmpmas sweep, {len(table['cost'])} points, --jobs {jobs}", milliseconds(done.seconds), note)
    return done, table


def collocation_sweep(options: argparse.Namespace, table: dict[str, np.ndarray]) -> float:
    """Each course is built once, and each solve starts from the solution and multipliers of a neighbour."""
    contest = Contest.of(hmpmas.load(WORKPLACE))
    entry, model = best_entry(contest, casadi_peer, options), Model(contest.problem)
    assert entry is not None
    peers, set_up = timed(
        lambda: [CasadiPeer(model, contest.guess(model, c), entry.mesh, True) for c in COURSES]
    )
    outer, inner = (table[key] for key in SWEPT)
    turn = np.unique(outer, return_inverse=True)[1]
    seconds, costs = np.zeros(len(peers)), np.full((len(turn), len(peers)), np.inf)
    for row in np.lexsort((inner * (-1) ** turn, turn)):
        problem = hmpmas.load(WORKPLACE, {key: float(table[key][row]) for key in SWEPT})
        for column, peer in enumerate(peers):
            data = peer.data(problem)
            costs[row, column], spent = timed(lambda peer=peer, data=data: peer.solve(data))
            seconds[column] += spent
    excess = costs.min(axis=1) / table["cost"] - 1
    report(
        "CasADi + IPOPT, four courses",
        milliseconds(seconds.sum()),
        f"{entry.mesh}; set-up {set_up:.2g} s more",
    )
    report(
        "  its cost within 1e-5 of ours",
        f"{np.mean(np.abs(excess) <= 1e-5):.0%}",
        f"lower on {(excess < -1e-5).sum()}",
    )
    feasible = seconds[np.isfinite(costs).any(axis=0)].sum()
    report("  less the courses that are never feasible", milliseconds(feasible))
    return float(seconds.sum())


def sweep(options: argparse.Namespace) -> None:
    """A sweep of the workplace problem with search, as a whole process"""
    run_sweep(options, 4, 1)
    (one, table), (two, _) = (run_sweep(options, options.points, jobs) for jobs in (1, 2))
    report_ratio("one core over two", one.seconds / two.seconds, least=1.8)
    report_ratio(
        "collocation over hmpmas, on one core", collocation_sweep(options, table) / one.seconds, least=10
    )


def memory(options: argparse.Namespace) -> None:
    """The peak memory of a sweep with ten times the points, with trajectories and no search"""
    sizes = options.points, 10 * options.points
    small, large = (run_sweep(options, points, 2, "--set=solver.search=false")[0] for points in sizes)
    report_ratio("larger over smaller", large.megabytes / small.megabytes, most=1.2)


ROWS = {row.__name__: row for row in (local, ages, scaling, process, sweep, memory)}


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    packages = [
        package for package in ("hmpmas", "casadi", "numpy", "yapss") if importlib.util.find_spec(package)
    ]
    versions = ", ".join(f"{package} {importlib.metadata.version(package)}" for package in packages)
    return (
        f"{name}, {os.cpu_count()} cores; {platform.system()}, Python {platform.python_version()}; {versions}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--points", type=int, default=1000, help="points of a sweep")
    parser.add_argument("--groups", type=int, default=16, help="age groups")
    parser.add_argument("--seconds", type=float, default=1.0, help="how long to repeat each timing")
    parser.add_argument("--degrees", type=int, nargs="+", default=[2, 3, 4, 6, 9], help="those the peers try")
    parser.add_argument(
        "--no-yapss", action="store_true", help="finding its best mesh for `ages` takes minutes"
    )
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"found {', '.join(sorted(unknown))}, expected any of {', '.join(ROWS)}")
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        options.folder = Path(folder)
        for name in options.rows or ROWS:
            print(f"\n{name}: {ROWS[name].__doc__}", flush=True)
            ROWS[name](options)


if __name__ == "__main__":
    main()
