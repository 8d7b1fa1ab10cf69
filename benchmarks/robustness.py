"""Does `hmpmas.solve`, with default settings, find the cheapest policy when another is nearly as cheap?

    python benchmarks/robustness.py development --jobs 2
    python benchmarks/robustness.py waves tracing-3 --set solver.time_limit=10

Each reference is the cost of a feasible policy that references.py found without hmpmas. Work on `development`, and
keep `unseen` for the figure that is reported. The exit code is 1 if any solve is unconverged or dearer.
"""

from __future__ import annotations

import argparse
import math
import statistics
import sys
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context

from optima import catalogue
from optima.catalogue import Entry
from problems import as_yaml
from threadpoolctl import threadpool_limits

import hmpmas

# Relative, and about ten times the error of a reference.
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Outcome:
    entry: Entry
    status: str
    cost: float
    seconds: float

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def excess(self) -> float:
        return self.cost / self.entry.cost - 1

    @property
    def dearer(self) -> bool:
        return self.converged and self.excess > TOLERANCE

    @property
    def cheaper(self) -> bool:
        return self.converged and self.excess < -TOLERANCE

    @property
    def missed(self) -> bool:
        return self.dearer or not self.converged


def solve(entry: Entry, overrides: dict[str, str]) -> Outcome:
    problem = hmpmas.load(catalogue.problem(entry), overrides)
    began = time.perf_counter()
    try:
        with threadpool_limits(1):
            result = hmpmas.solve(problem)
        status, cost = result.status, result.cost
    except Exception as error:  # A crash is a miss like any other.
        status, cost = f"raised {type(error).__name__}: {error}", math.nan
    return Outcome(entry, status, cost, time.perf_counter() - began)


def print_difference(outcome: Outcome) -> None:
    name, costs = outcome.entry.name, f"cost {outcome.cost:.8g}, reference {outcome.entry.cost:.8g}"
    print(f"{name}: {outcome.status}, {costs} ({outcome.excess:+.2%})")
    print(f"  python benchmarks/robustness.py {name} --yaml", flush=True)


def print_table(outcomes: list[Outcome]) -> None:
    groups = defaultdict(list)
    for outcome in outcomes:
        groups[outcome.entry.family].append(outcome)
    verdicts = ("converged", "dearer", "cheaper")
    print(
        f"\n{'':12}" + "".join(f"{title:>11}" for title in ("problems", *verdicts, "median s", "slowest s"))
    )
    for family, group in (groups | {"all": outcomes}).items():
        counts = len(group), *(sum(getattr(outcome, verdict) for outcome in group) for verdict in verdicts)
        seconds = [outcome.seconds for outcome in group]
        times = f"{statistics.median(seconds):11.2f}{max(seconds):11.2f}"
        print(f"{family:12}" + "".join(f"{count:11}" for count in counts) + times)
    print(f"\nDearer and cheaper: converged, and more than {TOLERANCE:.1%} from the reference.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "names", nargs="+", help="development, unseen, families (waves) or problems (waves-3)"
    )
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], metavar="K=V", help="as in `hmpmas solve`")
    parser.add_argument("--yaml", action="store_true", help="print the problems, and do not solve them")
    options = parser.parse_args()
    if options.jobs < 1 or not all("=" in pair for pair in options.set):
        parser.error("--jobs takes a positive number, and --set takes KEY=VALUE")
    entries = list(dict.fromkeys(entry for name in options.names for entry in catalogue.select(name)))
    if options.yaml:
        print("---\n".join(as_yaml(catalogue.problem(entry)) for entry in entries), end="")
        return 0

    work, outcomes = partial(solve, overrides=dict(pair.split("=", 1) for pair in options.set)), []
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for outcome in pool.map(work, entries) if options.jobs > 1 else map(work, entries):
            outcomes.append(outcome)
            if outcome.missed or outcome.cheaper:
                print_difference(outcome)
    print_table(outcomes)
    return int(any(outcome.missed for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
