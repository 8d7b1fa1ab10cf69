"""Speed against CasADi with IPOPT, and YAPSS, in one run and at equal accuracy.

    python benchmarks/speed.py                 every row
    python benchmarks/speed.py local ages      some of them

The cost must be right to 1e-6, or to 1e-4 under constraints. The peers are told the course and get a good guess:
a run with the optimum's mean controls. They use the fastest settings that are accurate enough, and their set-up
is timed apart. Everyone starts from controlled times 5% late. YAPSS is left out unless it is installed. Peak
memory is read as on Linux.
"""

from __future__ import annotations

import os

# Before NumPy loads: one thread for everyone.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import argparse
import importlib.metadata
import importlib.util
import json
import math
import platform
import sys
import tempfile
import time
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
from contest import CONSTRAINED, LARGE, SMOOTH, Contest, Peer, Tuner, casadi_peer, yapss_peer
from measure import Process, median_seconds, milliseconds, report, report_ratio, run_process, timed
from peers import CasadiPeer, Settings
from problems import WORKPLACE, age_groups, as_yaml, ring_of_regions, write_network

import hmpmas
from hmpmas.api import by_its_method
from hmpmas.batch.packing import pack
from hmpmas.batch.plan import Request, Varied, make_plan
from hmpmas.batch.point import Outcome
from hmpmas.batch.store import Store
from hmpmas.batch.table import result_row
from hmpmas.batch.values import Keys
from hmpmas.direct.model import Model
from hmpmas.problem.definition import Problem
from hmpmas.problem.loader import problem_text
from hmpmas.result.types import Ending, Result

HARD = Path(__file__).parents[1] / "tests" / "cases" / "hard"
GROUPED = [WORKPLACE.with_name(name) for name in ("vaccination_by_age.yaml", "regions_network.yaml")]
HMPMAS = (sys.executable, "-m", "hmpmas")
LIBRARIES = (
    "import casadi, click, h5py, llvmlite.binding, numpy, rich.console, rich.progress, rich.table, yaml"
)
SWEPT = {"beta_s": (0.27, 0.36), "I_high": (0.038, 0.048)}
SWEEP_ACCURACY, MOST_MORE_INTERVALS = 1e-5, 4
# More than a compressed chunk holds, so that no point gains from a copy of itself.
DIFFERENT_RESULTS = 50
# The workplace problem's courses, as the endings to force on its phases.
COURSES = ({}, {2: Ending.GUARD_ON_ENTRY}, {2: Ending.HORIZON}, {0: Ending.HORIZON})


def smooth_contest(problem: Problem) -> Contest:
    """Its best cost comes from a far tighter tolerance."""
    optimum = hmpmas.solve(problem, tolerance=1e-8, time_limit=3600)
    if not optimum.converged:
        raise RuntimeError(f"no reference cost: {optimum.message}")
    return Contest.around(optimum, problem, SMOOTH, optimum.cost)


def warm_solve(problem: Problem, budget: float, **settings: Any) -> tuple[Result, float]:
    """A whole local solve, and its seconds once a first one has run."""

    def solve() -> Result:
        return hmpmas.solve(problem, search=False, **settings)

    result, first = timed(solve)
    return result, median_seconds(lambda: timed(solve)[1], budget) if result.converged else first


def compare(
    contest: Contest, ours: dict[str, dict[str, float]], peers: dict[str, Peer], options: argparse.Namespace
) -> None:
    """`ours` has a label for each set of solver settings. One that misses the accuracy gets no ratio."""
    seconds = {}
    for label, settings in ours.items():
        result, spent = warm_solve(contest.problem, options.seconds, guess=contest.times, **settings)
        error = contest.error(result.cost)
        if result.converged and error <= contest.rules.accuracy:
            seconds[label] = spent
            report(
                label, milliseconds(spent), f"error {error:.0e}, {result.effort['iterations']:.0f} iterations"
            )
        else:
            report(label, "-", f"error {error:.0e}, {result.status} after {milliseconds(spent)}")
    for name, peer in peers.items():
        entry = Tuner(contest, peer).best(options.degrees, options.seconds)
        if entry is None:
            report(name, "-", "no mesh reached the accuracy")
            continue
        note = f"error {entry.error:.0e}, {entry.settings}; set-up {milliseconds(entry.set_up)} more"
        report(name, milliseconds(entry.seconds), note)
        for label, spent in seconds.items():
            report_ratio(f"  over {label}", entry.seconds / spent)


def compare_smooth(problem: Problem, options: argparse.Namespace) -> None:
    peers: dict[str, Peer] = {"CasADi + IPOPT": casadi_peer}
    if importlib.util.find_spec("yapss") and not options.no_yapss:
        peers["YAPSS"] = yapss_peer
    compare(smooth_contest(problem), {"hmpmas": {}}, peers, options)


def local(options: argparse.Namespace) -> None:
    """The workplace problem: one local solve in a warm process"""
    compare_smooth(hmpmas.load(WORKPLACE), options)


def search(options: argparse.Namespace) -> None:
    """The workplace problem with search and no guess, in a warm process, against one solve of its best course"""
    contest = smooth_contest(problem := hmpmas.load(WORKPLACE))
    result, tuner = hmpmas.solve(problem), Tuner(contest, casadi_peer)
    entry = tuner.best(options.degrees, options.seconds)
    assert entry is not None and result.search is not None
    peer = casadi_peer(tuner.model, tuner.guess, entry.settings)
    # By turns, since the machine's speed may drift.
    pairs = np.array(
        [
            (timed(lambda: hmpmas.solve(problem))[1], np.median([peer()[1] for _ in range(5)]))
            for _ in range(25)
        ]
    )
    ours, theirs = np.median(pairs, axis=0)
    report(
        "hmpmas", milliseconds(ours), f"error {contest.error(result.cost):.0e}, {result.search.starts} starts"
    )
    report("CasADi + IPOPT", milliseconds(theirs), f"error {entry.error:.0e}, {entry.settings}")
    report_ratio("the search, in IPOPT solves", np.median(pairs[:, 0] / pairs[:, 1]))


def ages(options: argparse.Namespace) -> None:
    """Age groups, with four states each: one local solve in a warm process"""
    report("states", str(4 * options.groups))
    compare_smooth(hmpmas.load(age_groups(options.groups)), options)


def constrained(options: argparse.Namespace) -> None:
    """A cap on a state, and a daily dose limit, with costs linear in the controls: one local solve, warm"""
    rows = json.loads((HARD / "expected.json").read_text(encoding="utf-8"))
    costs = {row["file"]: row["cost"] for row in rows}
    ours = {"hmpmas, tolerance 1e-4": {"tolerance": 1e-4}, "hmpmas, default tolerance": {}}
    for file in ("seir_cap.yaml", "age_vaccination.yaml"):
        report(file, f"{costs[file]:.8g}", "is the best cost known")
        problem = hmpmas.load(HARD / file)
        contest = Contest.around(hmpmas.solve(problem, search=False), problem, CONSTRAINED, costs[file])
        compare(contest, ours, {"CasADi + IPOPT": casadi_peer}, options)


def tables(options: argparse.Namespace) -> None:
    """Models with groups, from the files given as --files: one local solve, warm"""
    ours = {"hmpmas, tolerance 1e-4": {"tolerance": 1e-4}}
    for file in options.files:
        optimum = hmpmas.solve(problem := hmpmas.load(file), search=False, time_limit=3600)
        report(file.name, f"{optimum.cost:.8g}", f"at the default tolerance, {optimum.status}")
        contest = Contest.around(optimum, problem, LARGE, optimum.cost)
        compare(contest, ours, {"CasADi + IPOPT": casadi_peer}, options)


_NETWORK_COST = """
import resource, sys, time, hmpmas
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
settings = dict(search=False, tolerance=1e-4)
hmpmas.solve(hmpmas.load(sys.argv[2]), **settings)
before, began = peak(), time.perf_counter()
problem = hmpmas.load(sys.argv[1])
first = hmpmas.solve(problem, **settings).effort
ready = time.perf_counter() - began - first["seconds"]
runs = [hmpmas.solve(problem, **settings).effort for _ in range(6)]
print(min(run["seconds"] / run["sweeps"] for run in runs), (peak() - before) / 1024, ready)
"""


def network(options: argparse.Namespace) -> None:
    """Towns on a sparse network, read from a table: time and memory per sweep, and the time to load and compile"""
    costs = []
    for towns in (options.towns, 10 * options.towns):
        paths = [write_network(options.folder, count) for count in (towns, 8)]
        seconds, megabytes, ready = map(
            float, run_process(sys.executable, "-c", _NETWORK_COST, *paths).output.split()
        )
        note = f"{megabytes:.1f} MB above a tiny solve's; loaded and compiled in {milliseconds(ready)}"
        report(f"{towns} towns, {3 * towns} states", milliseconds(seconds), note)
        costs.append(np.array([seconds, max(megabytes, 1)]))
    for name, ratio in zip(("time", "memory"), costs[1] / costs[0], strict=True):
        report_ratio(f"{name}, for ten times the towns", ratio)


def cap(options: argparse.Namespace) -> None:
    """A ring of regions under one cap on their patients: the iterations of one local solve, small and large"""
    iterations = []
    for regions in (2, options.regions):
        result, seconds = warm_solve(hmpmas.load(ring_of_regions(regions)), options.seconds)
        iterations.append(result.effort["iterations"])
        note = f"{milliseconds(seconds)}, {result.status}, cost {result.cost:.7g}"
        report(f"iterations, {regions} regions, {5 * regions} states", f"{iterations[-1]:.0f}", note)
    report_ratio("larger over smaller", iterations[1] / iterations[0])


_SWEEP_COST = """
import resource, sys, hmpmas
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
# The tolerance is loose so that the first grid is the only one.
settings = dict(search=False, tolerance=1e-4, guess={"t_s2": 45})
hmpmas.solve(hmpmas.load(sys.argv[3]), **settings)
before, problem = peak(), hmpmas.load(sys.argv[1])
runs = [hmpmas.solve(problem, steps=int(sys.argv[2]), **settings).effort for _ in range(3)]
print(min(run["seconds"] / run["sweeps"] for run in runs), (peak() - before) / 1024)
"""


def scaling(options: argparse.Namespace) -> None:
    """Time and memory per sweep: ten times the states, and ten times the steps"""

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
            report_ratio(f"{name}, for ten times the {what}", ratio)


def process(options: argparse.Namespace) -> None:
    """`hmpmas solve configs/workplace.yaml`, search included: the whole process"""
    command = (*HMPMAS, "solve", WORKPLACE, "-o", options.folder / "workplace.h5")
    with mock.patch.dict(os.environ, HMPMAS_CACHE_DIR=tempfile.mkdtemp(dir=options.folder)):
        first, second = run_process(*command), run_process(*command)
        ours = median_seconds(lambda: run_process(*command).seconds, 3 * options.seconds)
    bare = median_seconds(lambda: run_process(sys.executable, "-c", LIBRARIES).seconds, 3 * options.seconds)
    report(
        "hmpmas solve, first with an empty cache", milliseconds(first.seconds), f"{first.megabytes:.0f} MB"
    )
    report("hmpmas solve, later", milliseconds(ours), f"{second.megabytes:.0f} MB")
    report("importing its libraries", milliseconds(bare), LIBRARIES.removeprefix("import "))
    report_ratio("later solve over import", ours / bare)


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
    """On the best mesh for one solve, with intervals added until it holds the cost of every point."""
    contest = smooth_contest(hmpmas.load(WORKPLACE))
    entry = Tuner(contest, casadi_peer).best(options.degrees, options.seconds)
    assert entry is not None
    for more in range(MOST_MORE_INTERVALS + 1):
        settings = replace(entry.settings, intervals=entry.settings.intervals + more)
        seconds, costs = collocation_loop(contest, settings, table)
        off = np.flatnonzero(abs(costs.min(axis=1) / table["cost"] - 1) > SWEEP_ACCURACY)
        holds = all(mesh_holds(settings, point(table, row)) for row in off)
        cause = "it is in another basin" if holds else "the mesh does not hold"
        note = f"{settings}; off at {len(off)} of {len(costs)} points" + f", where {cause}" * bool(len(off))
        report("CasADi + IPOPT, four courses", milliseconds(seconds), note)
        if holds:
            return seconds
    return math.nan


def point(table: dict[str, np.ndarray], row: int) -> Problem:
    return hmpmas.load(WORKPLACE, {key: float(table[key][row]) for key in SWEPT})


def mesh_holds(settings: Settings, problem: Problem) -> bool:
    """When the peer starts from our optimum, and so cannot miss its basin."""
    optimum, model = hmpmas.solve(problem), Model(problem)
    contest = Contest.around(optimum, problem, SMOOTH, optimum.cost)
    contest = replace(
        contest, times={key: optimum.switching_times[int(key[3:]) - 1] for key in contest.times}
    )
    endings = [phase.ending for phase in optimum.phases.values()]
    course = next((each for each in COURSES if each and each.items() <= set(enumerate(endings))), {})
    peer = CasadiPeer(model, contest.guess(model, course), settings)
    return contest.error(peer.solve(peer.data(problem))) <= SWEEP_ACCURACY


def collocation_loop(
    contest: Contest, settings: Settings, table: dict[str, np.ndarray]
) -> tuple[float, np.ndarray]:
    """Each course is built once, and each solve starts from the solution and multipliers of a neighbour."""
    model = Model(contest.problem)
    peers = [CasadiPeer(model, contest.guess(model, course), settings, True) for course in COURSES]
    outer, inner = (table[key] for key in SWEPT)
    turn = np.unique(outer, return_inverse=True)[1]
    seconds, costs = 0.0, np.full((len(turn), len(peers)), np.inf)
    for row in np.lexsort((inner * (-1) ** turn, turn)):
        problem = point(table, row)
        for column, peer in enumerate(peers):
            data = peer.data(problem)
            costs[row, column], spent = timed(lambda peer=peer, data=data: peer.solve(data))
            seconds += spent
    return seconds, costs


def writer(options: argparse.Namespace) -> None:
    """The one process that stores a sweep's points, fed with stored results of the workplace problem"""
    problem, random = hmpmas.load(WORKPLACE), np.random.default_rng(0)
    outcomes = []
    for _ in range(DIFFERENT_RESULTS):
        result = by_its_method(
            hmpmas.load(problem, {key: random.uniform(*ends) for key, ends in SWEPT.items()})
        )
        outcomes.append(Outcome(result_row(result, SWEPT), pack(result, problem_text(result.problem))))
    vary, path = [Varied("beta_s", f"0.27:0.36:{options.points}", "")], options.folder / "written.h5"
    for name, request in {
        "--no-trajectories": Request(vary, trajectories=False),
        "--compact": Request(vary, compact=True),
        "a group for each point": Request(vary),
    }.items():
        plan, began = make_plan(Keys(problem.document, problem), request), time.perf_counter()
        with Store(path, problem, plan, request, "overwrite", None, print) as store:
            for index, outcome in zip(range(plan.count), cycle(outcomes)):
                store.add({index: outcome if request.trajectories else Outcome(outcome.row)})
                store.sync_if_due()
        rate, size = plan.count / (time.perf_counter() - began), path.stat().st_size / plan.count
        report(name, f"{rate:.0f}/s", f"{size / 1000:.1f} kB a point")


def sweep(options: argparse.Namespace) -> None:
    """A sweep of the workplace problem with search, as a whole process"""
    run_sweep(options, 4, 1)
    (one, table), (two, _) = (run_sweep(options, options.points, jobs, "--compact") for jobs in (1, 2))
    report_ratio("one core over two", one.seconds / two.seconds)
    peer = collocation_sweep(options, table)
    report_ratio("collocation over hmpmas, on one core", peer / one.seconds)
    single = run_sweep(options, options.points, 1, "--compact", "--set=solver.search=false")[0]
    report_ratio("the same with no search", peer / single.seconds)


def memory(options: argparse.Namespace) -> None:
    """The peak memory of a sweep with ten times the points, with trajectories and no search"""
    sizes = options.points, 10 * options.points
    small, large = (
        run_sweep(options, points, 2, "--set=solver.search=false", "--compact")[0] for points in sizes
    )
    report_ratio("larger over smaller", large.megabytes / small.megabytes)


ROWS = {
    row.__name__: row
    for row in (
        local,
        search,
        ages,
        constrained,
        tables,
        network,
        cap,
        scaling,
        process,
        sweep,
        writer,
        memory,
    )
}


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    packages = [
        package
        for package in ("hmpmas", "casadi", "llvmlite", "numpy", "yapss")
        if importlib.util.find_spec(package)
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
    parser.add_argument("--regions", type=int, default=34, help="regions of the larger ring")
    parser.add_argument("--towns", type=int, default=340, help="towns of the smaller network")
    parser.add_argument("--files", type=Path, nargs="+", default=GROUPED, help="problems for `tables`")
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
