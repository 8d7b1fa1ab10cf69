"""The stored problems: which scenario and weight each name stands for, and its reference cost."""

from __future__ import annotations

import csv
import hashlib
import json
from dataclasses import astuple, dataclass, fields
from importlib import import_module
from pathlib import Path

from optima.scenario import Document, Draw, Family, Scenario

PARTS = ("development", "unseen")


@dataclass(frozen=True)
class Entry:
    name: str
    seed: int
    # The weight at which two unlike policies of this scenario cost the same.
    tie: float
    weight: float
    cost: float
    fingerprint: str

    @property
    def family(self) -> str:
        return self.name.rpartition("-")[0]


def families(part: str) -> dict[str, Family]:
    """The unseen part has the families of development too, at other seeds."""
    modules = [import_module(f"optima.{name}") for name in PARTS[: PARTS.index(part) + 1]]
    return {family.__name__: family for module in modules for family in module.FAMILIES}


def scenario(family: str, seed: int) -> Scenario:
    build = families("development").get(family) or families("unseen")[family]
    return build(Draw(f"{family} {seed}"))


def document(family: str, seed: int, weight: float) -> Document:
    made = scenario(family, seed).document
    return made | {"parameters": made["parameters"] | {"weight": weight}}


def fingerprint(problem: Document) -> str:
    return hashlib.sha256(json.dumps(problem).encode()).hexdigest()[:8]


def problem(entry: Entry) -> Document:
    made = document(entry.family, entry.seed, entry.weight)
    if fingerprint(made) != entry.fingerprint:
        raise SystemExit(
            f"{entry.name} has changed since its reference was found: run benchmarks/references.py"
        )
    # The round trip parts the lists that phases share, which YAML would print as anchors.
    return json.loads(json.dumps({"name": entry.name} | made))


def table(part: str) -> Path:
    return Path(__file__).with_name(f"{part}.csv")


def read(part: str) -> list[Entry]:
    lines = table(part).read_text(encoding="utf-8").splitlines() if table(part).exists() else []
    return [
        Entry(name, int(seed), float(tie), float(weight), float(cost), mark)
        for name, seed, tie, weight, cost, mark in csv.reader(lines[1:])
    ]


def write(part: str, entries: list[Entry]) -> None:
    rows = [tuple(field.name for field in fields(Entry)), *map(astuple, entries)]
    table(part).write_text("".join(",".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")


def select(word: str) -> list[Entry]:
    """A part, a problem, or a family. A family of both parts means its development problems only."""
    for part in PARTS:
        if chosen := [entry for entry in read(part) if word in (part, entry.family, entry.name)]:
            return chosen
    raise SystemExit(f"{word} is not a part, a family or a problem")
