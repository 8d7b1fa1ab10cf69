"""Draw the problems of robustness.py and find their cheapest costs, without hmpmas. Needs numba.

    python benchmarks/references.py development|unseen [FAMILY...]

Each scenario that has a tie gives two problems, one on each side of it. They are written to optima/PART.csv.
"""

from __future__ import annotations

import argparse
import math
import time
import zlib
from collections.abc import Iterator

import numpy as np
from optima import catalogue
from optima.brute_force import BruteForce
from optima.catalogue import Entry
from optima.cheapest import cheapest_cost
from optima.model import Model
from optima.piecewise_control import PiecewiseControl
from optima.policy import Method, cheapest_unlike
from optima.ties import find_tie, ladder, onset
from threadpoolctl import threadpool_limits

# The numbers of each family's problems. Seeds count up from the first, so the parts share none.
NUMBERS = {"development": range(12), "unseen": range(500, 514)}
# Seeds tried in a family. Most scenarios have a tie, so a family that needs more than this has almost none.
MOST_SEEDS = 40
# The distance from the tie is log-uniform. Nearer than 2%, the wrong policy would often pass as right.
NEAREST, FARTHEST = 0.02, 0.5
# Past its onset a lockdown's gain grows only with the square of the distance, so the draws reach further.
ONSET_STRETCH = 1.5


def around_a_tie(family: str, seed: int) -> Iterator[tuple[float, float, float]]:
    """The tie, a weight and the cheapest cost there, on each side; nothing if the scenario has no tie."""
    scenario = catalogue.scenario(family, seed)
    generator = np.random.default_rng([zlib.crc32(family.encode()), seed])
    offsets = NEAREST * (FARTHEST / NEAREST) ** generator.random(2)
    model = Model(scenario.document)
    method: Method = (
        PiecewiseControl(model, generator, scenario.axes)
        if "controls" in scenario.document
        else BruteForce(model, generator)
    )
    rungs = ladder(method, *scenario.weights)
    if scenario.at_onset:
        found = onset(method, method.polish(np.zeros_like(rungs[0].values), scenario.weights[0]), rungs)
        offsets[1] = ONSET_STRETCH * math.sqrt(offsets[1])
    else:
        found = find_tie(method, rungs, generator)
    if found:
        tie, *rivals = found
        weights = [float(f"{weight:.4g}") for weight in (tie / (1 + offsets[0]), tie * (1 + offsets[1]))]
        for weight, starts in zip(weights, method.starts(weights), strict=True):
            known = [policy.values for policy in rivals + cheapest_unlike(rungs, weight)]
            yield float(f"{tie:.4g}"), weight, cheapest_cost(method, starts + known, weight)


def entries(family: str, numbers: range) -> Iterator[Entry]:
    seeds = range(numbers.start, numbers.start + MOST_SEEDS)
    drawn = ((seed, *row) for seed in seeds for row in around_a_tie(family, seed))
    for number, (seed, tie, weight, cost) in zip(numbers, drawn, strict=False):
        assert math.isfinite(cost), f"{family}-{number} has no feasible policy"
        mark = catalogue.fingerprint(catalogue.document(family, seed, weight))
        yield Entry(f"{family}-{number}", seed, tie, weight, float(f"{cost:.8g}"), mark)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=catalogue.PARTS)
    parser.add_argument("families", nargs="*", help="the default is all")
    options = parser.parse_args()
    known = list(catalogue.families(options.part))
    if unknown := set(options.families) - set(known):
        parser.error(f"no such family in {options.part}: {', '.join(sorted(unknown))}")
    numbers = NUMBERS[options.part]
    for family in options.families or known:
        began = time.process_time()
        with threadpool_limits(1):
            fresh = list(entries(family, numbers))
        kept = [entry for entry in catalogue.read(options.part) if entry.family in set(known) - {family}]
        catalogue.write(options.part, sorted(kept + fresh, key=lambda entry: known.index(entry.family)))
        seconds = time.process_time() - began
        print(f"{family}: {len(fresh)} of {len(numbers)} problems in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
