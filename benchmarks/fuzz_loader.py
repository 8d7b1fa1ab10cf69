"""Feed the loader damaged copies of the example files, for as long as asked.

Each input must give a problem that survives storing, or one of the package's own errors. Any other input is
saved, and the exit code is 1.

    python benchmarks/fuzz_loader.py --seconds 120 --seed 1
"""

from __future__ import annotations

import argparse
import pickle
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

from hmpmas.errors import InputError
from hmpmas.model.symbolic import symbolic_phases
from hmpmas.problem.loader import load_problem, load_text, problem_text, with_overrides
from hmpmas.problem.overrides import targets
from hmpmas.problem.schema import PHASE_KEYS, TOP_KEYS

CONFIGS = Path(__file__).parents[1] / "configs"
SLOW_SECONDS = 2.0
SIGNS = [
    *"()[]{},:+-*/^<>=.#&|!?%@`'\"\\\t\n\r\0 ²⁻×·−–→≥½π∞“”\xa0\u2028\ufeff",
    "->",
    ": ",
    "- ",
    "<<: ",
    "---\n",
]
VALUES = [
    *(
        "0",
        "-1",
        "1e308",
        "1e-320",
        "1e999",
        "010",
        "inf",
        "-inf",
        ".nan",
        "null",
        "true",
        "no",
        '""',
        "t",
        "pi",
    ),
    *("[]", "{}", "[0, 1]", "[inf, inf]", "[S, I]", "[[1], {a: 2}]", "{S: 0}", "{x: u}", "{S -> I: 0}", "*a"),
    *(
        "&a 1",
        "&a {x: 1}",
        "!!binary x",
        "optimal",
        "I >= 1",
        "1 <= t",
        "integral(u) <= 1",
        "{a: final(I) == S}",
    ),
    *(
        "{a: I <= 1}",
        "{a: integral(I) >= 0}",
        "{guess: {t_s1: 1}}",
        "log(0)",
        "1/0",
        "0^-1",
        "max(S, 0)",
        "t_s1",
    ),
]


def damaged(text: str, others: list[str], rng: random.Random) -> str:
    """`text` with one change: to a character, a word, a value or a line."""
    lines = text.split("\n")
    row, place = rng.randrange(len(lines)), rng.randint(0, len(text))
    words = list(re.finditer(r"[\w.]+", text))
    match rng.randrange(9):
        case 0:
            return text[:place] + rng.choice(["", *SIGNS]) + text[place + rng.randrange(3) :]
        case 1 | 2 if words:
            word, other = rng.choice(words), rng.choice([rng.choice(words)[0], rng.choice(VALUES)])
            return text[: word.start()] + other + text[word.end() :]
        case 3 if words:
            return re.sub(rf"\b{re.escape(rng.choice(words)[0])}\b", rng.choice(words)[0], text)
        case 4:
            lines[row] = f"{lines[row].partition(':')[0]}: {rng.choice(VALUES)}"
        case 5:
            indent, keys = rng.choice([("", TOP_KEYS), ("    ", PHASE_KEYS)])
            lines.insert(row, f"{indent}{rng.choice(keys)}: {rng.choice(VALUES)}")
        case 6:
            lines.insert(row, rng.choice(rng.choice(others).split("\n")))
        case 7:
            lines[row] = " " * rng.randrange(7) + lines[row].lstrip()
        case _:
            del lines[row]
    return "\n".join(lines)


def exercise(path: Path, rng: random.Random) -> str:
    try:
        problem = load_problem(path)
        if rng.random() < 0.5:
            problem = with_overrides(
                problem, {rng.choice(list(targets(problem.document))): rng.choice(VALUES)}
            )
    except InputError as error:
        assert str(error).replace("\n", "").isprintable(), "a message holds a control character"
        return "refused"
    text = problem_text(pickle.loads(pickle.dumps(problem)))
    assert problem_text(load_text(text, "stored")) == text, "the stored text reads back as another problem"
    symbolic_phases(problem)
    return "loaded"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("error")
    rng = random.Random(arguments.seed)
    samples = [path.read_text(encoding="utf-8") for path in sorted(CONFIGS.glob("*.yaml"))]
    path = Path(tempfile.mkdtemp(prefix="fuzz_loader_")) / "input.yaml"
    outcomes: Counter[str] = Counter()
    deadline = time.monotonic() + arguments.seconds
    while time.monotonic() < deadline and outcomes["failed"] < 20:
        text = rng.choice(samples)
        for _ in range(rng.choice([1, 1, 2, 3, 6])):
            text = damaged(text, samples, rng)
        path.write_bytes(text.encode(rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), errors="replace"))
        started = time.process_time()
        try:
            outcome = exercise(path, rng)
            assert time.process_time() - started < SLOW_SECONDS, "too slow"
        except Exception:
            outcome = "failed"
            print(
                path.rename(path.with_name(f"failure{outcomes[outcome]}.yaml")),
                traceback.format_exc(limit=-2),
            )
        outcomes[outcome] += 1
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))
    return 1 if outcomes["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
