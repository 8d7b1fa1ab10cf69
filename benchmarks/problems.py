"""Seeded problems for the benchmarks, as plain mappings. `python benchmarks/problems.py NAME` prints one.

A name is `FAMILY-NUMBER`, such as `workplace-17`, `staged-3`, `ages-16` or `ring-34`.
"""

from __future__ import annotations

import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

Document = dict[str, Any]

WORKPLACE = Path(__file__).parent.parent / "configs" / "workplace.yaml"


class Draw:
    def __init__(self, name: str) -> None:
        self._generator = np.random.default_rng(zlib.crc32(name.encode()))

    def __call__(self, low: float, high: float) -> float:
        return float(f"{self._generator.uniform(low, high):.4g}")

    def count(self, low: int, high: int) -> int:
        return int(self._generator.integers(low, high + 1))

    def chance(self, probability: float) -> bool:
        return bool(self._generator.random() < probability)

    def choice(self, *options: Any) -> Any:
        return options[self.count(0, len(options) - 1)]


def workplace(draw: Draw) -> Document:
    """The paper's problem with each of its 13 shared parameters moved by up to a quarter."""
    document = yaml.safe_load(WORKPLACE.read_text(encoding="utf-8"))
    values = document["parameters"]
    document["parameters"] = {name: draw(0.75 * value, 1.25 * value) for name, value in values.items()}
    return document


def age_groups(count: int) -> Document:
    """A three-phase SEIR model with 4 x `count` states, and a vaccination rate for each age group."""
    groups = range(count)
    initial, forces, flows = {}, {}, {}
    for g in groups:
        initial |= {
            f"S{g}": f"0.99/{count}",
            f"E{g}": f"0.005/{count}",
            f"I{g}": f"0.005/{count}",
            f"R{g}": 0,
        }
        neighbours = " + ".join(f"I{min(max(h, 0), count - 1)}" for h in (g - 1, g, g + 1))
        forces[f"force{g}"] = f"beta*(0.6*prevalence + 0.4*{count}*({neighbours})/3)"
        flows |= {
            f"S{g} -> E{g}": f"force{g}*S{g}",
            f"E{g} -> I{g}": f"kappa*E{g}",
            f"I{g} -> R{g}": f"gamma*I{g}",
        }
    totals = {
        "prevalence": " + ".join(f"I{g}" for g in groups),
        "burden": " + ".join(f"{200 + 800 * (g + 0.5) / count:.6g}*I{g}" for g in groups),
    }
    campaign = {
        "name": "campaign",
        "controls": {f"u{g}": [0, 0.05] for g in groups},
        "flows": {f"S{g} -> R{g}": f"u{g}*S{g}" for g in groups},
        "cost": f"burden + 2 + 4000*({' + '.join(f'u{g}^2' for g in groups)})/{count}",
        "until": "optimal",
    }
    return {
        "time": {"end": 120, "unit": "days"},
        "parameters": {"beta": 0.3, "kappa": 0.25, "gamma": 0.15},
        "initial": initial,
        "definitions": totals | forces,
        "flows": flows,
        "cost": "burden",
        "phases": [{"name": "unaware", "until": "prevalence >= 0.02"}, campaign, {"name": "after"}],
    }


def ring_of_regions(count: int) -> Document:
    """5 x `count` states: equal regions that infect their neighbours, each distancing, and share their beds."""
    regions = range(count)
    initial, flows = {}, {}
    for r in regions:
        seed = float(f"{10 ** (-3 - 2 * r / max(count - 1, 1)):.4g}")
        initial |= {f"S{r}": f"1 - {seed}", f"E{r}": 0, f"I{r}": seed, f"H{r}": 0, f"R{r}": 0}
        contacts = f"(1 - travel)*I{r} + travel*(I{(r - 1) % count} + I{(r + 1) % count})/2"
        flows |= {
            f"S{r} -> E{r}": f"beta*(1 - u{r})*({contacts})*S{r}",
            f"E{r} -> I{r}": f"sigma*E{r}",
            f"I{r} -> H{r}": f"severe*gamma*I{r}",
            f"I{r} -> R{r}": f"(1 - severe)*gamma*I{r}",
            f"H{r} -> R{r}": f"discharge*H{r}",
        }
    rates = {"beta": 0.5, "sigma": 0.25, "gamma": 0.2, "discharge": 0.1}
    return {
        "time": {"end": 240, "unit": "days"},
        "parameters": rates | {"travel": 0.05, "severe": 0.03, "beds": 0.0015},
        "initial": initial,
        "controls": {f"u{r}": [0, 0.8] for r in regions},
        "flows": flows,
        "cost": f"({' + '.join(f'u{r}^2' for r in regions)})/{count}",
        "constraints": {"hospitals": f"({' + '.join(f'H{r}' for r in regions)})/{count} <= beds"},
    }


def _epidemic(draw: Draw, contact: str) -> Document:
    """SIR or SEIR, in shares or head counts, with or without seasons and waning. `contact` scales transmission."""
    people, gamma, seed = draw.choice(1, 1, 1e4, 1e7), draw(0.12, 0.25), draw(0.003, 0.02)
    season = f"*(1 + {draw(0.1, 0.3)}*cos(2*pi*t/{draw(60, 365)}))" if draw.chance(0.25) else ""
    infection = f"beta{season}*{contact}*S*I/N"
    document: Document = {
        "time": {"end": draw(70, 140)},
        "parameters": {"N": people, "beta": round(gamma * draw(1.7, 2.8), 4), "gamma": gamma},
        "initial": {"S": f"{1 - seed:.6g}*N", "I": f"{seed}*N", "R": 0},
        "definitions": {"prevalence": "I/N"},
        "flows": {"I -> R": "gamma*I"},
    }
    if draw.chance(0.4):
        document["initial"]["E"] = 0
        document["flows"] |= {"S -> E": infection, "E -> I": f"{draw(0.25, 0.6)}*E"}
    else:
        document["flows"]["S -> I"] = infection
    if draw.chance(0.3):
        document["flows"]["R -> S"] = f"{draw(0.002, 0.015)}*R"
    return document


def _distancing(draw: Draw) -> Document:
    """An epidemic with a distancing control `v`, whose cost is quadratic or some other convex shape."""
    document = _epidemic(draw, "(1 - v)")
    effort = draw.choice("v^2", "v^2", "v^2 + 3*v^4", "(exp(2*v) - 1 - 2*v)/2", "(-2*log(1 - v) - 2*v)")
    document["controls"] = {"v": [0, draw(0.55, 0.8)]}
    document["definitions"]["effort"] = effort
    document["cost"] = f"{draw(5, 40)}*prevalence + {draw(2, 10)}*effort"
    return document


def staged(draw: Draw) -> Document:
    """Two to ten controlled switches between lockdown levels, with durations and entry costs."""
    document = _epidemic(draw, "(1 - level)")
    document["parameters"]["level"] = 0
    document["cost"] = f"{draw(20, 60)}*prevalence + {draw(100, 600)}*prevalence^2 + {draw(5, 15)}*level^2"
    if draw.chance(0.4):
        document["controls"] = {"u": [0, draw(0.004, 0.015)]}
        document["flows"]["S -> R"] = "u*S"
        document["cost"] += f" + {draw(5e3, 3e4)}*u^2"
    phases = []
    for k in range(draw.choice(2, 3, 4, 6, 8, 10) + 1):
        phase: Document = {"name": f"stage{k}", "parameters": {"level": draw(0.3, 0.7) if k % 2 else 0}}
        if k and draw.chance(0.3):
            phase["entry_cost"] = f"{draw(0, 2)} + {draw(0, 30)}*I/N"
        phases.append(phase)
    for phase in phases[:-1]:
        phase["until"] = "optimal"
        if draw.chance(0.3):
            shortest = draw(1, 6)
            phase["duration"] = [shortest, draw.choice(shortest, shortest + draw(5, 20), "inf")]
    return document | {"phases": phases}


def triggered(draw: Draw) -> Document:
    """Phases that end at thresholds, fixed times and chosen times, some with a jump."""
    document = _epidemic(draw, "(1 - v)")
    document["controls"] = {"v": [0, "most"]}
    document["parameters"] |= {"most": 0.1, "fee": 0}
    document["cost"] = f"{draw(20, 60)}*prevalence + {draw(5, 20)}*v^2 + fee"
    document["terminal_cost"] = f"{draw(0, 300)}*prevalence"
    high, phases = draw(0.025, 0.06), []
    for k in range(draw.count(3, 5)):
        strict = k % 2 == 1
        values = {"most": draw(0.6, 0.8), "fee": draw(0.2, 1.5)} if strict else {"most": draw(0.05, 0.35)}
        guard = f"prevalence <= {high * draw(0.3, 0.8):.4g}" if strict else f"I >= {high}*N"
        date = round(document["time"]["end"] * draw(0.12, 0.25) * (k + 1), 1)
        phase = {
            "name": f"phase{k}",
            "parameters": values,
            "until": draw.choice(guard, guard, "optimal", date),
        }
        if k and draw.chance(0.3):
            share = draw(0.02, 0.15)
            phase["jump"] = {"S": f"S - {share}*S", "R": f"R + {share}*S"}
            phase["entry_cost"] = f"{share * draw(30, 150):.4g}*S/N"
        phases.append(phase)
    del phases[-1]["until"]
    return document | {"phases": phases}


def linear(draw: Draw) -> Document:
    """Controls that enter the Hamiltonian linearly, so that the optimum is bang-bang or singular."""
    document = _epidemic(draw, "1")
    document["controls"] = {"u": [0, draw(0.01, 0.05)], "w": [0, draw(0.03, 0.15)]}
    document["flows"] |= {"S -> R": "u*S", "I -> R": "(gamma + w)*I"}
    document["cost"] = f"{draw(5, 20)}*prevalence + {draw(10, 60)}*u + {draw(0.5, 4)}*w"
    if draw.chance(0.5):
        alert = {"name": "alert", "until": f"prevalence >= {draw(0.021, 0.03)}", "controls": {"u": [0, 0]}}
        document["phases"] = [alert, {"name": "response"}]
    return document


def eradication(draw: Draw) -> Document:
    """A free final time: the run ends at a threshold, or when the solver chooses."""
    document = _epidemic(draw, "1")
    document["time"]["end"] *= 2
    document["controls"] = {"u": [0, draw(0.05, 0.15)]}
    document["flows"]["S -> R"] = "u*S"
    document["cost"] = f"{draw(0.5, 2)} + {draw(20, 80)}*prevalence + {draw(200, 800)}*u^2"
    until = f"prevalence <= {draw(5e-4, 2e-3)}"
    if draw.chance(0.4):
        until, document["terminal_cost"] = (
            "optimal",
            f"{draw(500, 2000)}*prevalence + {draw(200, 400)}*(S/N)^2",
        )
    return document | {"phases": [{"name": "campaign", "until": until}]}


def stiff(draw: Draw) -> Document:
    """Infection passes through a pool in the environment that turns over up to a thousand times faster."""
    document = _distancing(draw)
    target = "E" if "E" in document["initial"] else "I"
    rate = round(document["parameters"]["gamma"] * draw.choice(100, 300, 1000), 1)
    document["initial"]["W"] = 0
    document["flows"][f"S -> {target}"] = "beta*(1 - v)*S*W/N"
    document["dynamics"] = {"W": f"{rate}*(I - W)"}
    if draw.chance(0.5):
        first = {"name": "watch", "controls": {"v": [0, 0.1]}, "until": f"W >= {draw(0.025, 0.04)}*N"}
        second = {"name": "act", "cost": document["cost"] + f" + {draw(0.05, 0.3)}", "until": "optimal"}
        document["phases"] = [first, second, {"name": "relax", "controls": {"v": [0, 0]}}]
    return document


def capacity(draw: Draw) -> Document:
    """A path constraint on the states, or on a control and a state together."""
    document = _distancing(draw)
    document["controls"]["v"][1] = 0.8
    document["cost"] = f"{draw(0, 3)}*prevalence + {draw(2, 10)}*effort"
    document["constraints"] = {"beds": f"I <= {draw(0.03, 0.06)}*N"}
    if draw.chance(0.4):
        document["controls"]["u"] = [0, 0.05]
        document["flows"]["S -> R"] = "u*S"
        document["cost"] += f" + {draw(100, 600)}*u^2"
        document["constraints"]["doses"] = f"u*S <= {draw(0.002, 0.006)}*N"
    if draw.chance(0.3):
        idle = {"name": "idle", "controls": {"v": [0, 0]}, "until": "optimal"}
        document["phases"] = [idle, {"name": "active", "cost": document["cost"] + f" + {draw(0.02, 0.2)}"}]
    return document


def stock(draw: Draw) -> Document:
    """An integral constraint: a vaccine stock, or a budget for distancing."""
    document = _distancing(draw)
    document["controls"]["u"] = [0, draw(0.01, 0.04)]
    document["flows"]["S -> R"] = "u*S"
    document["cost"] += draw.choice("", f" + {draw(50, 500)}*u^2", f" + {draw(50, 500)}*u^2")
    document["constraints"] = {"stock": f"integral(u*S) {draw.choice('<=', '<=', '==')} {draw(0.05, 0.2)}*N"}
    if draw.chance(0.5):
        document["constraints"]["budget"] = f"integral(v) <= {draw(3, 15)}"
    return document


def target(draw: Draw) -> Document:
    """A final constraint on how many are still susceptible, or still infected."""
    document = _distancing(draw)
    document["controls"]["v"][1] = 0.8
    goal = draw.choice(f"final(S) >= {draw(0.55, 0.8)}*N", f"final(I) <= {draw(5e-4, 2e-3)}*N")
    document["constraints"] = {"goal": goal}
    if draw.chance(0.5):
        first = {"name": "wait", "controls": {"v": [0, 0]}, "until": draw.choice("optimal", draw(3, 8))}
        document["phases"] = [first, {"name": "act", "cost": document["cost"] + f" + {draw(0.05, 0.3)}"}]
    return document


def unstable(draw: Draw) -> Document:
    """Linear modes, most of them unstable, with an unbounded control and one to four controlled switches."""
    names = [f"x{i}" for i in range(draw.count(2, 3))]

    def mode() -> dict[str, str]:
        return {
            name: " + ".join(f"({draw(-1.5, 1.5) + (name == x):.4g})*{x}" for x in names)
            + f" + ({draw(-2, 2)})*u"
            for name in names
        }

    phases = [{"name": f"mode{k}", "dynamics": mode(), "until": "optimal"} for k in range(draw.count(2, 5))]
    del phases[-1]["until"]
    squares = " + ".join(f"({name} - ({draw(-1, 1)}))^2" for name in names)
    scale = draw.choice(1, 1, 1e-4, 1e6)
    return {
        "time": {"end": draw(1.5, 3)},
        "initial": {name: draw(-2, 2) for name in names},
        "controls": {"u": ["-inf", "inf"]},
        "cost": f"{scale}*({squares} + {draw(0.2, 2)}*u^2)",
        "terminal_cost": f"{scale}*({squares})",
        "phases": phases,
    }


def bouncing(draw: Draw) -> Document:
    """A pushed pendulum that rebounds from a wall, which may move: guards on a state that changes sign."""
    wall = f"{draw(-0.4, 0)}" + draw.choice("", f" + {draw(0.01, 0.05)}*t")
    rebound = {"speed": f"-{draw(0.5, 0.9)}*speed"}
    phases = [
        {"name": "fall", "until": f"angle <= {wall}"},
        {"name": "rise", "jump": rebound, "entry_cost": f"{draw(0, 0.5)}*speed^2", "until": "speed <= 0"},
        {"name": "fall_again", "until": f"angle <= {wall}"},
        {"name": "rest", "jump": rebound, "entry_cost": f"{draw(0, 0.3)} + {draw(0, 0.03)}*t"},
    ]
    most = draw(0.1, 0.6)
    return {
        "time": {"end": draw(5, 8)},
        "initial": {"angle": draw(0.8, 1.5), "speed": 0},
        "controls": {"push": [-most, most]},
        "dynamics": {"angle": "speed", "speed": f"-sin(angle) - {draw(0, 0.2)}*speed + push"},
        "cost": f"{draw(1, 5)}*push^2 + {draw(0.05, 0.4)}*angle^2",
        "terminal_cost": f"(angle - {draw(0, 0.8)})^2 + speed^2",
        "phases": phases[: draw.choice(2, 4)] if draw.chance(0.7) else phases[:3],
    }


SHAPES: dict[str, Callable[[Draw], Document]] = {
    shape.__name__: shape
    for shape in (staged, triggered, linear, eradication, stiff, capacity, stock, target, unstable, bouncing)
}


def generate(name: str) -> Document:
    family, _, number = name.rpartition("-")
    if sized := {"ages": age_groups, "ring": ring_of_regions}.get(family):
        return sized(int(number)) | {"name": name}
    return (SHAPES | {"workplace": workplace})[family](Draw(name)) | {"name": name}


def as_yaml(document: Document) -> str:
    return yaml.safe_dump(document, sort_keys=False, width=10_000)


if __name__ == "__main__":
    print(as_yaml(generate(sys.argv[1])), end="")
