"""A problem with a known cost, and the search for the settings on which a peer reaches that cost fastest."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from measure import median_seconds, timed
from peers import BARRIERS, ORDERINGS, CasadiPeer, Settings, YapssPeer

from hmpmas.direct.model import Model
from hmpmas.direct.simulate import Plan, Simulator, Stretch
from hmpmas.problem.definition import Problem
from hmpmas.result.types import Ending, Result

INTERVALS = (
    1,
    2,
    3,
    4,
    5,
    6,
    8,
    10,
    12,
    15,
    20,
    25,
    30,
    40,
    50,
    60,
    80,
    100,
    120,
    150,
    200,
    250,
    300,
    400,
    500,
)
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
# A degree is given up at a mesh that takes this many times as long as another degree's accurate one.
HOPELESS = 3


@dataclass(frozen=True)
class Rules:
    """What a peer must reach, and what it may choose besides its mesh and tolerance."""

    accuracy: float
    most_intervals: int
    # How many finer meshes must be accurate too, so that an error that happens to cross zero does not count.
    confirmations: int
    # The values of fields of `Settings`. Meshes are compared at the first of each.
    choices: Mapping[str, Sequence[Any]]
    fewest_intervals: int = 1


SMOOTH = Rules(1e-6, 40, 0, {"ordering": [*ORDERINGS]})
CONSTRAINED = Rules(
    1e-4,
    300,
    2,
    {
        "barrier": [*BARRIERS],
        "nonnegative": [True, False],
        "scaled": [True, False],
        "ordering": ["AMD", "METIS"],
    },
)
# Each solve takes seconds, so there are fewer choices. Counts of people need the scaling.
LARGE = Rules(
    1e-4,
    100,
    1,
    {
        "scaled": [True],
        "ordering": ["METIS", "AMD"],
        "barrier": ["monotone", "adaptive"],
        "nonnegative": [False, True],
    },
    fewest_intervals=8,
)


@dataclass(frozen=True)
class Contest:
    """A problem, its best cost, and the start that everyone gets."""

    problem: Problem
    rules: Rules
    cost: float
    # The optimum's controlled times, 5% late.
    times: dict[str, float]
    # The optimum's mean controls in each phase.
    controls: list[list[float]]

    @classmethod
    def around(cls, optimum: Result, problem: Problem, rules: Rules, cost: float) -> Contest:
        phases = list(optimum.phases.values())
        times = {f"t_s{k}": 1.05 * p.end for k, p in enumerate(phases, start=1) if p.ending is Ending.OPTIMAL}
        controls = [
            [
                np.trapezoid(u, p.t) / (p.end - p.start) if p.end > p.start else u[0]
                for u in p.controls.values()
            ]
            for p in phases
        ]
        return cls(problem, rules, cost, times, controls)

    def guess(self, model: Model, forced: dict[int, Ending]) -> list[Stretch]:
        plans = [
            Plan(np.zeros(1), np.array([means]), self.times.get(f"t_s{k + 1}"), forced=forced.get(k))
            for k, means in enumerate(self.controls)
        ]
        return Simulator(model).run(plans).stretches

    def error(self, cost: float) -> float:
        return abs(cost / self.cost - 1)


@dataclass(frozen=True)
class Entry:
    settings: Settings
    seconds: float
    set_up: float
    error: float


# Solves, and returns the cost, its seconds and the seconds of set-up.
Solve = Callable[[], tuple[float, float, float]]
Peer = Callable[[Model, Sequence[Stretch], Settings], Solve]


def casadi_peer(model: Model, guess: Sequence[Stretch], settings: Settings) -> Solve:
    peer, set_up = timed(lambda: CasadiPeer(model, guess, settings))
    data = peer.data(model.problem)
    return lambda: (*timed(lambda: peer.solve(data)), set_up)


def yapss_peer(model: Model, guess: Sequence[Stretch], settings: Settings) -> Solve:
    return YapssPeer(model, guess, settings).solve


class Tuner:
    def __init__(self, contest: Contest, peer: Peer) -> None:
        self.contest, self.rules, self.peer = contest, contest.rules, peer
        self.model = Model(contest.problem)
        self.guess = contest.guess(self.model, {})
        self._entries: dict[Settings, Entry] = {}

    def best(self, degrees: Sequence[int], budget: float) -> Entry | None:
        """The fastest of each degree's coarsest accurate mesh, with each choice then varied in turn."""
        with warnings.catch_warnings(action="ignore"):
            meshes: list[Entry] = []
            for degree in degrees:
                limit = HOPELESS * min((entry.seconds for entry in meshes), default=math.inf)
                if found := self._coarsest(degree, limit):
                    meshes.append(found)
            if not meshes:
                return None
            best = min(meshes, key=lambda entry: entry.seconds)
            for entry in meshes:
                best = self._faster(best, entry.settings)
            for name, values in self.rules.choices.items():
                for value in values:
                    best = self._faster(best, replace(best.settings, **{name: value}))
            solve = self.peer(self.model, self.guess, best.settings)
            return replace(best, seconds=median_seconds(lambda: solve()[1], budget))

    def _entry(self, settings: Settings, repeats: int = 0) -> Entry:
        """If it is accurate, with the shortest time of `repeats` more solves."""
        if settings not in self._entries:
            solve = self.peer(self.model, self.guess, settings)
            cost, seconds, set_up = solve()
            error = self.contest.error(cost)
            if error <= self.rules.accuracy:
                seconds = min([seconds, *(solve()[1] for _ in range(repeats))])
            self._entries[settings] = Entry(settings, seconds, set_up, error)
        return self._entries[settings]

    def _accurate(self, settings: Settings) -> bool:
        counts = INTERVALS[INTERVALS.index(settings.intervals) :][: 1 + self.rules.confirmations]
        return all(self._entry(replace(settings, intervals=n)).error <= self.rules.accuracy for n in counts)

    def _coarsest(self, degree: int, limit: float) -> Entry | None:
        first = {name: values[0] for name, values in self.rules.choices.items()}
        for count in INTERVALS[
            INTERVALS.index(self.rules.fewest_intervals) : INTERVALS.index(self.rules.most_intervals) + 1
        ]:
            entry = self._entry(Settings(count, degree, TOLERANCES[-1], **first), repeats=2)
            if entry.seconds > limit and math.isfinite(entry.error):
                break
            if self._accurate(entry.settings):
                return entry
        return None

    def _faster(self, best: Entry, settings: Settings) -> Entry:
        """`settings` at their loosest accurate tolerance, if that beats `best`."""
        for tolerance in TOLERANCES:
            entry = self._entry(replace(settings, tolerance=tolerance), repeats=2)
            if entry.seconds > HOPELESS * best.seconds:
                break
            if entry.error <= self.rules.accuracy and entry.seconds >= best.seconds:
                break
            if self._accurate(entry.settings):
                return entry
        return best
