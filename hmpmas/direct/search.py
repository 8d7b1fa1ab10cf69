"""Starts for collocation, all of them simulated runs, and the search over courses and controlled times."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hmpmas.direct.course import possible_endings
from hmpmas.direct.legs import Leg, legs_of
from hmpmas.direct.local import Collocation
from hmpmas.direct.model import Model, PhaseModel
from hmpmas.direct.optimum import Optimum
from hmpmas.direct.simulate import Plan, SimulationError, Simulator
from hmpmas.direct.track import best_controls
from hmpmas.problem.definition import Controlled, Fixed
from hmpmas.result.types import Array, Ending, Result

# The search stops at this share of the time limit, to leave time for refinement.
SEARCH_SHARE = 0.6
# Constant controls to start from: halfway, as near zero as may be, highest and lowest.
_LEVELS = (0.5, None, 1.0, 0.0)
_MOST_SOLVES = 90
_CEILINGS = (1e12, 10.0)


def _constant_controls(phase: PhaseModel, level: float | None) -> Array:
    rest = np.clip(0, phase.lower, phase.upper)
    if level is None:
        return rest
    lower = np.where(np.isfinite(phase.lower), phase.lower, rest - 1)
    upper = np.where(np.isfinite(phase.upper), phase.upper, rest + 1)
    return lower + level * (upper - lower)


def _plans(model: Model, level: float | None, draws: Sequence[float] | None = None) -> list[Plan]:
    """`draws`, uniform on (0, 1), spread the controlled times uniformly. Without them they are evenly spaced."""
    free = [
        isinstance(phase.until, Controlled) and phase.until.duration.upper >= model.horizon
        for phase in model.problem.phases
    ]
    plans = []
    for k, phase in enumerate(model.phases):
        left = sum(free[k:]) if free[k] else 1
        share = 1 / (left + 1) if draws is None else 1 - (1 - draws[k]) ** (1 / left)
        plans.append(Plan(np.zeros(1), _constant_controls(phase, level)[None], share=share))
    return plans


def guessed_plans(model: Model, level: float | None, start: Result | None) -> list[Plan]:
    """What `start` did in the phases and controls that it shares with this problem, and the guessed times."""
    plans = _plans(model, level)
    for k, phase in enumerate(model.phases):
        old = start.phases.get(phase.definition.name) if start else None
        if old is not None:
            u = np.tile(plans[k].u, (len(old.t), 1))
            for column, name in enumerate(phase.definition.controls):
                u[:, column] = np.nan_to_num(old.controls.get(name, u[:, column]))
            plans[k] = Plan(old.t - model.origin, u.clip(phase.lower, phase.upper), old.end - model.origin)
        else:
            guess = model.problem.settings.guess.get(f"t_s{k + 1}")
            plans[k] = replace(plans[k], end=None if guess is None else guess - model.origin)
    return plans


class Search:
    def __init__(self, collocation: Collocation, say: Callable[[str], None]) -> None:
        self.collocation, self.model, self.say = collocation, collocation.model, say
        self.controlled = sum(isinstance(phase.until, Controlled) for phase in self.model.problem.phases)
        # The distinct local optima, the best first.
        self.optima: list[Optimum] = []
        self.failures: list[Optimum] = []
        self.simulation_error: SimulationError | None = None
        self.cut_short = False
        self._tried: dict[tuple, int] = {}
        self._ceiling = _CEILINGS[0]

    def run(self, start: Result | None, everywhere: bool) -> None:
        for self._ceiling in _CEILINGS:
            self._tried.clear()
            guessed = start is not None or bool(self.model.problem.settings.guess)
            if guessed or not everywhere:
                self._solve_from_guess(start)
            if everywhere:
                for legs in self._spread_starts():
                    self._attempt(legs)
            self._explore(everywhere)
            if self.optima or self.cut_short:
                return

    def _solve_from_guess(self, start: Result | None) -> None:
        for level in _LEVELS:
            found = self._simulate(guessed_plans(self.model, level, start))
            if found is not None and not self.optima:
                self._attempt(found[1], repeats=len(_LEVELS))

    def _simulate(
        self, plans: Sequence[Plan], kept: Sequence[Leg] = (), first: Leg | None = None
    ) -> tuple[float, list[Leg]] | None:
        """The legs `kept`, and a run from the entry of the leg `first` that follows them."""
        try:
            entry = first.nodes()[:1] if first else None
            run = Simulator(self.model, ceiling=self._ceiling).run(plans, len(kept), entry)
        except SimulationError as error:
            self.simulation_error = error
            return None
        return run.cost, [*kept, *legs_of(run, self.collocation.settings.steps)]

    def _spread_starts(self) -> list[list[Leg]]:
        """From runs with constant controls and scattered times: each course's cheapest, then their seconds..."""
        model, generator = self.model, np.random.default_rng(0)
        count = min(1 + 5 * self.controlled, 16)
        draws = np.array([generator.permutation(count) + 0.5 for _ in model.phases]).T / count
        policies = {
            tuple(np.concatenate([plan.u[0] for plan in _plans(model, level)])): level for level in _LEVELS
        }
        runs: list[tuple[float, list[Leg]]] = []
        for level in policies.values():
            for row in draws:
                if not (runs and self._spent()) and (found := self._simulate(_plans(model, level, row))):
                    runs.append(found)
        ranked, by_course, by_place = [], Counter[tuple](), Counter[tuple]()
        for _, legs in sorted(runs, key=lambda found: found[0]):
            course, place = tuple(leg.ending for leg in legs), self._place(legs)
            by_place[place] += 1
            if by_place[place] <= self._repeats and by_course[course] < max(3, 4 * self.controlled - 1):
                by_course[course] += 1
                ranked.append((by_course[course], legs))
        ranked.sort(key=lambda entry: entry[0])
        return [legs for *_, legs in ranked[: min(8 + 4 * self.controlled, 24)]]

    @property
    def _repeats(self) -> int:
        """How many starts may share a course and times. With no controlled time, only their controls differ."""
        return 1 if self.controlled else 3

    def _place(self, legs: Sequence[Leg]) -> tuple:
        """A run's course, and roughly its controlled times."""
        cell = self.model.horizon / 8
        return tuple(
            (
                leg.ending,
                leg.is_instant,
                round((leg.end - self.model.start) / cell) if leg.ending is Ending.OPTIMAL else 0,
            )
            for leg in legs
        )

    def _spent(self) -> bool:
        self.cut_short = self.cut_short or self.collocation.out_of_time(SEARCH_SHARE)
        return self.cut_short or sum(self._tried.values()) >= _MOST_SOLVES

    def _attempt(self, legs: list[Leg], repeats: int | None = None, label: str = "") -> None:
        place = (label, self._place(legs))
        if self._tried.get(place, 0) >= (repeats or self._repeats):
            return
        if (self.optima or self.failures) and self._spent():
            return
        self._tried[place] = self._tried.get(place, 0) + 1
        found = self.collocation.solve(legs)
        if not found.solved:
            self.failures.append(found)
            return
        twins = [known for known in self.optima if same_optimum(known, found)]
        if not twins or found.objective < twins[0].objective - 1e-3 * self._unit(found):
            self.optima = sorted(
                [*(o for o in self.optima if o not in twins), found], key=lambda o: o.objective
            )
        self.say(f"start {sum(self._tried.values())}, best cost {self.optima[0].cost:.7g}")

    def _unit(self, optimum: Optimum) -> float:
        return 1.0 if self.collocation.elastic else optimum.sizes.cost

    def _explore(self, everywhere: bool) -> None:
        """Start again next to each optimum, the best first. A local solve only crosses edges that bind."""
        explored: set[Optimum] = set()
        while True:
            pool = self.optima if everywhere else self.optima[:1]
            # With no optimum yet, another course may be reached from where a solve failed.
            optimum = next((o for o in pool or self.failures[:4] if o not in explored), None)
            if optimum is None or self._spent():
                return
            explored.add(optimum)
            for legs in self._other_courses(optimum, everywhere or not optimum.solved):
                self._attempt(legs, repeats=1, label="turned")
            if self.optima and optimum is self.optima[0]:
                if reseeded := self._other_controls(optimum):
                    self._attempt(reseeded, repeats=2, label="controls")
                for legs in self._other_times(optimum) if everywhere else ():
                    self._attempt(legs, repeats=1, label="moved")

    def _changed(self, optimum: Optimum, k: int, **changes: object) -> Iterator[list[Leg]]:
        """The optimum's policy from phase k on, with that phase's plan changed."""
        legs = optimum.legs
        plans = [leg.plan() for leg in legs] + _plans(self.model, _LEVELS[0])[len(legs) :]
        plans[k] = replace(plans[k], **changes)  # type: ignore[arg-type]
        if not self._spent() and (found := self._simulate(plans, legs[:k], legs[k])):
            yield found[1]

    def _other_courses(self, optimum: Optimum, everywhere: bool) -> Iterator[list[Leg]]:
        for k, ending in enumerate(optimum.endings):
            if not (everywhere or _on_edge(optimum, k)):
                continue
            for other in possible_endings(self.model.problem, k):
                # Nothing that is chosen can change how the first phase begins.
                settled = k == 0 and {ending, other} != {Ending.GUARD, Ending.HORIZON}
                if other is not ending and not settled:
                    yield from self._changed(optimum, k, forced=other)

    def _other_times(self, optimum: Optimum) -> Iterator[list[Leg]]:
        """Each controlled time at its earliest, and moved towards the next time that is later, and onto it."""
        for k, leg in enumerate(optimum.legs):
            if leg.ending is Ending.OPTIMAL:
                later = next((t for t in optimum.times[k + 1 :] if t > leg.end), leg.end)
                for end in dict.fromkeys(
                    (leg.start, later, (leg.start + leg.end) / 2, (leg.end + later) / 2)
                ):
                    if end != leg.end:
                        yield from self._changed(optimum, k, end=end)

    def _other_controls(self, optimum: Optimum) -> list[Leg] | None:
        """Where H has several minima in the controls, IPOPT may have stopped at a higher one."""
        legs, sizes, gap = [], optimum.sizes, 0.0
        for leg, track, *scales in zip(
            optimum.legs, optimum.tracks, sizes.controls, sizes.limits, strict=True
        ):
            if not leg.is_instant and not track.on_arc.any():
                gap += track.hamiltonian_gaps(*scales).sum()
                leg = replace(leg, u=best_controls(track.phase, track.nodes, *scales))
            legs.append(leg)
        return legs if gap > 1e-3 * sizes.cost and not self.collocation.elastic else None


def _on_edge(optimum: Optimum, k: int) -> bool:
    """Whether what keeps phase k to its ending binds."""
    leg, phase = optimum.legs[k], optimum.model.phases[k]
    near = 10 * optimum.transcription.margin * optimum.model.horizon
    if phase.has_guard:
        if leg.ending is Ending.GUARD_ON_ENTRY:
            return optimum.guard_multiplier(k) != 0
        at_horizon = leg.ending is Ending.GUARD and optimum.model.end - leg.end < near
        return at_horizon or bool(optimum.masses(k)[:, -1].any())
    until = phase.definition.until
    if isinstance(until, Controlled):
        return abs(optimum.model.end - leg.start - until.duration.lower) < near
    return isinstance(until, Fixed) and abs(leg.start - until.time.value) < near


def same_optimum(a: Optimum, b: Optimum) -> bool:
    if a.endings != b.endings:
        return False
    apart = np.abs(a.times - b.times).max() / a.model.horizon
    difference = abs(a.cost - b.cost) / a.sizes.cost
    return bool((apart < 0.02 and difference < 3e-3) or difference < 1e-8)
