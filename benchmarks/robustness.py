"""The HMP solver with no guess against collocation over all courses, on seeded problems, and `verify` on each.

    python benchmarks/robustness.py --jobs 2 --references references.jsonl

Collocation's answers are added to the references file as they come, so a later run repeats only the HMP side.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from problems import SHAPES, generate
from threadpoolctl import threadpool_limits

import hmpmas
from hmpmas.verify import verify

REFERENCE_SECONDS = 180


@dataclass(frozen=True)
class Answer:
    status: str
    cost: float = float("nan")
    course: str = ""
    seconds: float = 0.0
    # With a constraint or a grazed guard, costs are compared to 1e-4 and not to 1e-5.
    on_edge: bool = False
    failed_checks: tuple[str, ...] = ()

    @property
    def trusted(self) -> bool:
        return self.status == "converged" and not self.failed_checks

    def __str__(self) -> str:
        return f"{self.status} {self.cost:.9g} ({self.course})" + "".join(
            f"; {c}" for c in self.failed_checks
        )


def answer(name: str, checked: bool, **settings: object) -> Answer:
    began = time.process_time()
    try:
        result = hmpmas.solve(hmpmas.load(generate(name)), **settings)
        seconds = time.process_time() - began
        failures = verify(result).failures if checked and result.converged else []
    except Exception as error:  # A crash is a miss like any other.
        return Answer(f"raised {type(error).__name__}: {error}")
    grazed = any(phase.guard_multipliers is not None for phase in result.phases.values())
    checks = tuple(f"{check.name} {check.error:.1e} ({check.detail})" for check in failures)
    return Answer(
        result.status, result.cost, result.course, seconds, grazed or bool(result.constraints), checks
    )


def fingerprint(name: str) -> str:
    return hashlib.sha256(json.dumps(generate(name)).encode()).hexdigest()[:16]


def run_one(task: tuple[str, Answer | None], solve: bool, checked: bool) -> tuple[Answer, Answer | None]:
    name, reference = task
    with threadpool_limits(1):
        reference = reference or answer(name, True, method="direct", time_limit=REFERENCE_SECONDS)
        return reference, answer(name, checked) if solve else None


def judge(ours: Answer, reference: Answer) -> str:
    if ours.status == "converged" and ours.failed_checks:
        return "unverified"
    if ours.status != "converged":
        return "match" if ours.status == reference.status == "infeasible" else "unsolved"
    if not reference.trusted:
        return "beat"
    excess = (ours.cost - reference.cost) / abs(reference.cost)
    allowed = 1e-4 if ours.on_edge or reference.on_edge else 1e-5
    return "dearer" if excess > allowed else "beat" if excess < -allowed else "match"


def read_references(path: Path | None) -> dict[str, Answer]:
    lines = path.read_text(encoding="utf-8").splitlines() if path and path.exists() else []
    return {row["fingerprint"]: Answer(**row["answer"]) for row in map(json.loads, lines)}


def run_all(names: list[str], options: argparse.Namespace) -> Iterator[tuple[str, Answer, Answer | None]]:
    known = read_references(options.references)
    tasks = [(name, known.get(fingerprint(name))) for name in names]
    if options.cached_only:
        tasks = [(name, reference) for name, reference in tasks if reference]
    work = partial(run_one, solve=not options.references_only, checked=not options.no_verify)
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        answers = pool.map(work, tasks) if options.jobs > 1 else map(work, tasks)
        for (name, cached), (reference, ours) in zip(tasks, answers, strict=True):
            if options.references and cached is None:
                row = {"name": name, "fingerprint": fingerprint(name), "answer": asdict(reference)}
                with options.references.open("a", encoding="utf-8") as file:
                    print(json.dumps(row), file=file)
            yield name, reference, ours


VERDICTS = ("match", "beat", "dearer", "unsolved", "unverified")


def print_summary(rows: Iterable[tuple[str, str, Answer, Answer]]) -> None:
    families = defaultdict(list)
    for name, *row in rows:
        families[name.rpartition("-")[0]].append(row)
    families["all"] = [row for group in families.values() for row in group]
    headings = ("problems", *VERDICTS, "median s", "slowest s", "direct s")
    print(f"\n{'':12}" + "".join(f"{heading:>11}" for heading in headings))
    for family, group in families.items():
        verdicts, ours, references = zip(*group, strict=True)
        seconds = [found.seconds for found in ours]
        times = statistics.median(seconds), max(seconds), statistics.median(r.seconds for r in references)
        counts = (len(group), *map(verdicts.count, VERDICTS))
        print(f"{family:12}" + "".join(f"{n:11}" for n in counts) + "".join(f"{s:11.2f}" for s in times))
    good = verdicts.count("match") + verdicts.count("beat")
    print(
        f"\nMatched or beat collocation: {good} of {len(verdicts)} ({good / len(verdicts):.1%}); the goal is 99%."
    )
    print(f"Converged but not verified: {verdicts.count('unverified')}; the goal is none.")
    lacking = sum(not (found.trusted or found.status == "infeasible") for found in references)
    print(
        f"Collocation gave no verified answer on {lacking}; there, any verified answer counts as beating it."
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "names", nargs="*", help="problems (staged-3) or families (staged); the default is all"
    )
    parser.add_argument("--draws", type=int, default=200, help="draws of the workplace parameters")
    parser.add_argument("--models", type=int, default=10, help="generated models of each shape")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--references", type=Path, help="a file that keeps collocation's answers")
    parser.add_argument("--references-only", action="store_true", help="fill that file, and stop")
    parser.add_argument("--cached-only", action="store_true", help="skip the problems that it lacks")
    parser.add_argument("--no-verify", action="store_true", help="compare the costs only")
    options = parser.parse_args()

    counts = {"workplace": options.draws} | dict.fromkeys(SHAPES, options.models)
    names = [
        name
        for chosen in options.names or counts
        for name in ([f"{chosen}-{n}" for n in range(counts[chosen])] if chosen in counts else [chosen])
    ]
    rows = []
    for name, reference, ours in run_all(names, options):
        if ours is None:
            print(f"{name}: {reference}, {reference.seconds:.1f} s", flush=True)
            continue
        rows.append((name, verdict := judge(ours, reference), ours, reference))
        if verdict not in ("match", "beat"):
            print(f"{name}: {verdict}\n  hmp:    {ours}\n  direct: {reference}")
            print(f"  python benchmarks/problems.py {name} > miss.yaml && hmpmas solve miss.yaml", flush=True)
    if rows:
        print_summary(rows)
    return int(any(verdict not in ("match", "beat") for _, verdict, _, _ in rows))


if __name__ == "__main__":
    sys.exit(main())
