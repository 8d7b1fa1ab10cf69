"""hmpmas's own compiler against numba, on the solver's linear algebra: `python benchmarks/compilers.py`.

Both compile the same source, in new processes. numba comes with the `benchmark` extra.
"""

from __future__ import annotations

import json
import os
import re
import statistics
import sys
import tempfile
from pathlib import Path

from measure import Process, report, run_process

import hmpmas

PACKAGE = Path(hmpmas.__file__).parent
SOURCE = PACKAGE / "solver" / "linear_algebra.py"
REPEATS = 5

# Calls every function of SOURCE, so that both compile all of them. The time of the LU includes copying its matrix.
WORK = """
@compiled
def work(original: Matrix, table: Matrix, pivots: list[int], right: Vector, rounds: int) -> float:
    for _ in range(rounds):
        for i in range(len(table)):
            for j in range(len(table)):
                table[i, j] = original[i, j]
        factorise_lu(table, pivots)
    solve_lu(table, pivots, right)
    solve_lu_transposed(table, pivots, right)
    add_outer(table, 1.0, right, right)
    return clipped(total(right), -largest(right), 1e300)
"""

OURS = """
from pathlib import Path
from hmpmas.jit.language import Struct, struct
from hmpmas.jit.library import Library

@struct
class Task(Struct):
    original: Matrix
    table: Matrix
    pivots: list[int]
    right: Vector

@compiled
def entry(task: Task, rounds: int) -> float:
    return work(task.original, task.table, task.pivots, task.right, rounds)

def build():
    library = Library([entry], [Path(__file__).parent])

    def run(original, table, pivots, right, rounds):
        task = Task()
        task.original, task.table, task.pivots, task.right = original, table, pivots, right
        return library[entry](task, rounds)

    return run
"""

# With the freedom that ours has to fuse and reorder arithmetic, and no checks for a divisor of 0.
NUMBA = """
import numba

compiled = numba.njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc"})

@compiled
def add_scaled(target, factor, source):
    for i in range(len(source)):
        target[i] += factor * source[i]

@compiled
def dot(first, second):
    found = 0.0
    for i in range(len(first)):
        found += first[i] * second[i]
    return found

def build():
    return work
"""

# Both import hmpmas, as a solve does. With no arguments it only starts, and gives one answer.
MAIN = """
if __name__ == "__main__":
    import json, sys, time
    import numpy as np
    import hmpmas

    rng = np.random.default_rng(0)
    original, right = rng.normal(size=(30, 30)), rng.normal(size=30)
    began = time.perf_counter()
    run = build()

    def timed(rounds):
        began = time.perf_counter()
        answer = run(original, np.empty((30, 30)), np.zeros(30, np.int64), right.copy(), rounds)
        return answer, (time.perf_counter() - began) / rounds

    answer, _ = timed(1)
    ready = time.perf_counter() - began
    x = np.linalg.solve(original.T, np.linalg.solve(original, right))
    assert np.isclose(answer, max(x.sum(), -abs(x).max()), rtol=1e-8)
    print(json.dumps({"ready": ready, "lu": min(timed(2000)[1] for _ in range(20)) if sys.argv[1:] else 0}))
"""


def programs() -> dict[str, str]:
    source = SOURCE.read_text()
    (imports,) = (line for line in source.splitlines() if line.startswith("from hmpmas"))
    # numba has no `reversed`.
    theirs = re.sub(r"reversed\(range\((.*)\)\):", r"range(\1 - 1, -1, -1):", source.replace(imports, NUMBA))
    return {"hmpmas": source + WORK + OURS + MAIN, "numba": theirs + WORK + MAIN}


def start(text: str, folder: Path, *arguments: str) -> Process:
    program = folder / "program.py"
    if not program.exists():
        folder.mkdir()
        program.write_text(text)
    os.environ["HMPMAS_CACHE_DIR"] = os.environ["NUMBA_CACHE_DIR"] = str(folder / "cache")
    return run_process(sys.executable, program, *arguments)


def lines(*paths: Path) -> int:
    return sum(len(path.read_text().splitlines()) for path in paths)


def main() -> None:
    print("Source lines")
    report(f"{SOURCE.name}, which both compile", str(lines(SOURCE)))
    files = [path for path in (PACKAGE / "solver").rglob("*.py") if "@compiled" in path.read_text()]
    report("the solver's files with compiled code", str(lines(*files)))
    report("hmpmas's compiler", str(lines(*(PACKAGE / "jit").glob("*.py"))))
    for name, text in programs().items():
        with tempfile.TemporaryDirectory() as scratch:
            folders = [Path(scratch, str(number)) for number in range(REPEATS)]
            cold = [json.loads(start(text, folder).output)["ready"] for folder in folders]
            warm = [start(text, folder) for folder in folders]
            lu = json.loads(start(text, folders[0], "time").output)["lu"]
        print(f"{name}, medians of {REPEATS} processes")
        report("compile, from an empty cache", f"{statistics.median(cold):.2f} s")
        report(
            "a whole process that loads from the cache", f"{statistics.median(p.seconds for p in warm):.2f} s"
        )
        report("its peak memory", f"{statistics.median(p.megabytes for p in warm):.0f} MB")
        report("LU of 30 x 30", f"{1e6 * lu:.2f} us", "best of 20 batches")


if __name__ == "__main__":
    main()
