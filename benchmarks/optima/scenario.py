"""The pieces that the families are built from.

A scenario is a problem file in which one parameter, `weight`, is left open: the price of illness, against a price
of 1 per head and day for a full intervention.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Document = dict[str, Any]


class Draw(random.Random):
    def __call__(self, low: float, high: float) -> float:
        return float(f"{self.uniform(low, high):.3g}")

    def scale(self, low: float, high: float) -> float:
        return float(f"{low * (high / low) ** self.random():.3g}")

    def one_of(self, *options: Any) -> Any:
        return options[math.floor(self.random() * len(options))]


@dataclass(frozen=True)
class Axis:
    """A state's range on the grid of dynamic programming: of itself, or of its ratio to I, which is log-spaced."""

    low: float
    high: float
    points: int
    ratio: bool = True


@dataclass
class Scenario:
    document: Document
    # Where to look for a tie.
    weights: tuple[float, float]
    # Every grid has S and I, and R is whoever is left.
    axes: dict[str, Axis] = field(default_factory=dict)
    # Take the tie between doing nothing and the first lockdown that pays.
    at_onset: bool = False


Family = Callable[[Draw], Scenario]

EXPOSED = Axis(0.1, 4, 5)


def extend(document: Document, **sections: Document) -> None:
    for key, entries in sections.items():
        document.setdefault(key, {}).update(entries)


def sir(draw: Draw, contact: str, horizons: tuple[int, ...] = (180, 270, 365, 540, 730)) -> Document:
    """In fractions or in head counts. `contact` scales transmission."""
    return {
        "time": {"end": draw.one_of(*horizons), "unit": "days"},
        "parameters": {
            "N": draw.one_of(1, draw.scale(5e4, 8e7)),
            "R0": draw(1.8, 3.4),
            "gamma": draw(0.1, 0.2),
            "seed": draw.scale(5e-5, 3e-3),
        },
        "initial": {"S": "(1 - seed) * N", "I": "seed * N", "R": 0},
        "definitions": {"force": f"R0 * gamma * {contact} * I / N"},
        "flows": {"S -> I": "force * S", "I -> R": "gamma * I"},
    }


def add_latency(draw: Draw, document: Document) -> None:
    flows = {"S -> E": document["flows"].pop("S -> I"), "E -> I": "sigma * E"}
    extend(document, parameters={"sigma": draw(0.2, 0.4)}, initial={"E": "seed * N"}, flows=flows)
    document["initial"]["S"] = "(1 - 2 * seed) * N"


def add_hospital(draw: Draw, document: Document) -> None:
    """`beds` is a fraction of what an unchecked epidemic would fill."""
    severe, discharge = draw(0.02, 0.06), draw(0.08, 0.14)
    extend(
        document,
        parameters={"severe": severe, "discharge": discharge, "beds": f"{severe * draw(0.04, 0.09):.3g} * N"},
        initial={"H": 0},
        flows={
            "I -> R": "(1 - severe) * gamma * I",
            "I -> H": "severe * gamma * I",
            "H -> R": "discharge * H",
        },
    )


def add_waning(draw: Draw, document: Document) -> None:
    extend(document, parameters={"immunity": draw(120, 400)}, flows={"R -> S": "R / immunity"})


def add_imports(draw: Draw, document: Document) -> None:
    extend(document, parameters={"imports": draw.scale(1e-7, 1e-5)})
    document["definitions"]["force"] += " + imports"


def add_seasons(draw: Draw, document: Document) -> None:
    extend(document, parameters={"swing": draw(0.15, 0.4), "winter": draw(0, 365)})
    definitions = document["definitions"]
    definitions["force"] = f"(1 + swing * cos(2 * pi * (t - winter) / 365)) * {definitions['force']}"


def add_tracing(draw: Draw, document: Document) -> None:
    """Tracing isolates cases quickly while they are few, and is swamped by more than `tracers`."""
    values = {"tracing": draw(0.08, 0.2), "tracers": draw.scale(5e-4, 4e-3), "seed": draw.scale(1e-3, 1e-2)}
    extend(document, parameters=values | {"R0": draw(1.8, 2.8)})
    document["flows"]["I -> R"] += " + tracing * I / (1 + I / (tracers * N))"


def host_and_vector(draw: Draw, bites: str, killing: str) -> Document:
    """Dengue, with V infectious mosquitoes of `density` per head. `killing` adds to their death rate."""
    document = sir(draw, "1", (270, 365, 540))
    document["definitions"]["force"] = f"R0 * gamma * mortality / (uptake * density) * {bites} * V / N"
    values = {"mortality": draw(0.07, 0.14), "uptake": draw(0.1, 0.25), "density": draw(1.5, 4)}
    extend(
        document,
        parameters=values | {"R0": draw(2, 4.5)},
        initial={"V": "density * seed * N"},
        flows={
            "-> V": f"uptake * {bites} * (density * N - V) * I / N",
            "V ->": f"(mortality + {killing}) * V",
        },
    )
    return document


def harm(draw: Draw, document: Document) -> str:
    """Illness, which in two cases of three is dearer when many are ill at once."""
    extend(document, parameters={"strain": draw.one_of(0, draw(3, 15), draw(15, 50))})
    return "weight * (I + strain * I^2 / N)"


def add_control(draw: Draw, document: Document, illness: str, linear: bool = False) -> None:
    document["controls"] = {"u": [0, draw(0.65, 0.85)]}
    document["cost"] = f"{illness} + N * {'u' if linear else 'u^2'}"


def add_windows(document: Document, illness: str, count: int, label: str = "lockdown", **keys: Any) -> None:
    """`count` spells with `active: 1`, whose starts and ends are all free. `keys` go into each of them."""
    extend(document, parameters={"active": 0})
    document["cost"] = f"{illness} + N * active"
    document["phases"] = []
    for k in range(1, count + 1):
        window = {"name": f"{label}{k}", "parameters": {"active": 1}, "until": "optimal"}
        document["phases"] += [{"name": f"open{k}", "until": "optimal"}, window | keys]
    document["phases"].append({"name": "after"})


def locked_sir(draw: Draw, horizons: tuple[int, ...] = (180, 270, 365, 540, 730)) -> Document:
    document = sir(draw, "(1 - cut * active)", horizons)
    extend(document, parameters={"cut": draw(0.45, 0.8)})
    return document
