"""Where local solves begin: simulated runs that are cheap or unlike each other, a guess, or an old result."""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from hmpmas.errors import InputError
from hmpmas.model.system import Until
from hmpmas.result.types import Array, Ending, Result
from hmpmas.search.legs import TIMELESS, constant_leg, mean_levels, old_legs, plan_of, usable_levels
from hmpmas.solver.engine import Engine
from hmpmas.solver.outcome import Course, course_of
from hmpmas.solver.plan import Leg, Plan

# Constant controls to try: a place in a bounded range (None is as near 0 as it allows), and a value otherwise.
_LEVELS: tuple[tuple[float | None, float], ...] = ((0.5, 0.0), (None, 1.0), (1.0, -1.0))
_LEVELS_OF_LAST_RESORT = ((0.0, 10.0), (0.25, -10.0), (0.75, 1e3), (0.01, -1e3))
# Where in its room a time is tried: for a single start, and for a search with one free time.
_SHARES_OF_ONE_START, _SHARES_OF_ONE_TIME = (0.5, 0.15, 0.3, 0.75), (0.5, 0.0, 0.12, 0.3, 0.75, 1.0)
_RUNS_PER_TIME = 24
# Starts nearer each other than this part of the horizon are taken to lead to the same optimum.
_APART = 0.15
_SCAN_POINTS, _LEAST_SCAN_POINTS = 160, 24


class Starts:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._phases = engine, engine.model.phases
        self.free = [
            index
            for index, phase in enumerate(self._phases)
            if phase.until == Until.CHOICE and phase.shortest < phase.longest
        ]
        self._guess = {
            int(key[3:]) - 1: time - engine.model.origin for key, time in engine.settings.guess.items()
        }
        self._levels = usable_levels(engine.model, _LEVELS)

    @cached_property
    def _random(self) -> random.Random:
        """Python's generator, whose stream is promised to stay the same from version to version."""
        return random.Random(0)

    def _choices(self, shares: Sequence[float], guess: Mapping[int, float]) -> Array:
        """Shares that are uniform in [0, 1] give ordered times that are uniform in the horizon."""
        choices = [[guess.get(index, math.nan), 0.0, 0.0] for index in range(len(self._phases))]
        for place, (index, share) in enumerate(zip(self.free, shares, strict=True)):
            rivals = len(self.free) - place if math.isinf(self._phases[index].longest) else 1
            choices[index][1] = 1 - (1 - share) ** (1 / rivals)
        return np.array(choices)

    def _at_times(self, levels: Array, times: Mapping[int, float]) -> Plan:
        return self._engine.simulate((), levels, self._choices([0.5] * len(self.free), times))

    def _simulate(self, choices: Sequence[Array], every_level: bool) -> list[Plan]:
        def runs() -> list[Plan]:
            plans = [
                self._engine.simulate((), levels, choice)
                for number, choice in enumerate(choices)
                if not number or not self._engine.clock.has_run_out()
                for levels in (self._levels if every_level else [self._levels[number % len(self._levels)]])
            ]
            return [plan for plan in plans if math.isfinite(plan.cost)]

        if not (found := runs()) and len(self._levels[0]):
            self._levels = usable_levels(self._engine.model, _LEVELS_OF_LAST_RESORT)
            found = runs()
        return found

    def single(self) -> list[Plan]:
        """Starts at the guess, the best first: the most phases that take time, the least violation, the least cost."""
        shares = _SHARES_OF_ONE_START[: None if any(index not in self._guess for index in self.free) else 1]
        plans = self._simulate(
            [self._choices([share] * len(self.free), self._guess) for share in shares], True
        )
        return sorted(
            plans,
            key=lambda plan: (
                -sum([end not in TIMELESS for end in course_of(plan)]),
                plan.violation,
                plan.cost,
            ),
        )

    def through_every_guard(self, simulated: Plan) -> Plan | None:
        """The course as written, at even times, which may pay only when followed to its end."""
        engine, start = self._engine, 0.0
        legs: list[Leg] = []
        levels, share = mean_levels(engine.model, simulated.legs), engine.horizon / len(self._phases)
        for index, phase in enumerate(self._phases):
            ending, end = Ending.HORIZON, engine.horizon
            if phase.until == Until.TIME and phase.fixed_time <= engine.horizon:
                ending, end = Ending.FIXED, phase.fixed_time
            elif index == 0 and course_of(simulated)[0] is Ending.GUARD_ON_ENTRY:
                ending, end = Ending.GUARD_ON_ENTRY, start
            elif phase.until in (Until.CHOICE, Until.GUARD):
                ending = Ending.OPTIMAL if phase.until == Until.CHOICE else Ending.GUARD
                end = min(start + share, engine.horizon)
            legs.append(constant_leg(engine, index, ending, start, end, levels[index]))
            start = end
            if ending is Ending.HORIZON:
                break
        return plan if engine.is_possible(plan := plan_of(legs)) else None

    def many(self) -> list[Plan]:
        """For each course that simulation finds, its cheapest run and then the runs least like those taken."""
        count, problem = len(self.free), self._engine.problem
        if count <= 1:
            shares = [[share] * count for share in _SHARES_OF_ONE_TIME[: None if count else 1]]
        else:
            shares = [[0.5] * count] + [
                [self._share() for _ in self.free] for _ in range(_RUNS_PER_TIME * count)
            ]
        plans = self._simulate([self._choices(each, {}) for each in shares], every_level=count <= 1)
        plans.sort(key=lambda plan: plan.cost)
        by_course: defaultdict[Course, list[Plan]] = defaultdict(list)
        for plan in plans:
            by_course[course_of(plan)].append(plan)
        wanted = 2 + 4 * count if count <= 1 else 4 + 4 * count
        ranked = [entry for group in by_course.values() for entry in enumerate(self._varied(group, wanted))]
        chosen = [
            plan for _, plan in sorted(ranked, key=lambda entry: (entry[0], entry[1].cost))[: 3 * wanted]
        ]
        if count and (problem.run_constraints or any(phase.path_constraints for phase in problem.phases)):
            # Simulated costs ignore the constraints, and the cheap runs may all meet them the dear way.
            chosen += plans[:-3:-1]
        return [*(self.single()[:1] if self._guess else []), *chosen]

    def _share(self) -> float:
        """Mostly uniform, with some weight on the ends, where phases vanish."""
        return min(max(1.16 * self._random.random() - 0.1, 0.0), 1.0)

    def _varied(self, plans: list[Plan], wanted: int) -> list[Plan]:
        """`plans` is sorted by cost. With no time to vary, the starts differ in their controls."""
        course = course_of(plans[0])
        movable = [
            index for index, ending in enumerate(course) if ending is Ending.OPTIMAL and index in self.free
        ]
        if not movable:
            return list(
                {b"".join(leg.controls[0].tobytes() for leg in plan.legs): plan for plan in plans}.values()
            )
        times = (
            np.array([[leg.end for leg in plan.legs] for plan in plans])[:, movable] / self._engine.horizon
        )
        taken, distance = [0], np.abs(times - times[0]).max(axis=1)
        while len(taken) < wanted and distance.max() > _APART:
            # By turns the run least like those taken, and the cheapest that is not close to them.
            taken.append(int(distance.argmax() if len(taken) % 2 else (distance > _APART).argmax()))
            distance = np.minimum(distance, np.abs(times - times[taken[-1]]).max(axis=1))
        return [plans[index] for index in taken]

    def hop(self, legs: Sequence[Leg]) -> Plan | None:
        """A start near a run, with its switches dealt differently: two neighbours, or one, move elsewhere."""
        horizon, draw = self._engine.horizon, self._random.random
        reached = [index for index in self.free if index < len(legs)]
        times = [legs[index].end for index in reached]
        if len(times) < 2:
            return None
        gaps = np.diff(times) + 0.2 * horizon / len(times) * np.array([draw() for _ in times[1:]])
        place, middle, moved = int(gaps.argmin()), draw() * horizon, 1 + (draw() < 0.7)
        times[place : place + moved] = [middle, middle + 0.5 * draw() * horizon / len(times)][:moved]
        levels = np.concatenate(mean_levels(self._engine.model, legs))
        plan = self._at_times(levels, dict(zip(reached, sorted(times), strict=True)))
        return plan if math.isfinite(plan.cost) else None

    def scan(self, legs: Sequence[Leg]) -> list[Plan]:
        """Starts in the dips of the simulated cost, as each free time of a run in turn moves over the horizon."""
        engine, levels = self._engine, np.concatenate(mean_levels(self._engine.model, legs))
        reached = [index for index in self.free if index < len(legs)]
        places = np.linspace(0, engine.horizon, max(_SCAN_POINTS // max(len(reached), 1), _LEAST_SCAN_POINTS))
        dips: list[Plan] = []
        for moving in reached:
            others = [legs[index].end for index in reached if index != moving]
            plans = [
                self._at_times(levels, dict(zip(reached, sorted([*others, place]), strict=True)))
                for place in places.tolist()
                if not engine.clock.has_run_out()
            ]
            costs = [
                math.inf,
                *(plan.cost if math.isfinite(plan.cost) else math.inf for plan in plans),
                math.inf,
            ]
            dips += [plan for i, plan in enumerate(plans) if costs[i] > plan.cost <= costs[i + 2]]
        return sorted(dips, key=lambda plan: plan.cost)[: 4 + 2 * len(reached)]

    def from_result(self, result: Result) -> list[Plan]:
        """The old policy as it stands if its course is still possible, and else its times as a guess."""
        engine, names = self._engine, [phase.name for phase in self._engine.problem.phases]
        if not any(name in result.phases for name in names):
            raise InputError(
                f"the result to start from has the phases {', '.join(result.phases)}, "
                f"but this problem has {', '.join(names)}. Start from a result of this problem, or give no start."
            )
        ends = {index: result.phases[name].end for index, name in enumerate(names) if name in result.phases}
        self._guess |= {index: end - engine.model.origin for index, end in ends.items()}
        fallback, legs = self.single(), old_legs(engine, result)
        if not legs or not engine.is_possible(plan := plan_of(legs)):
            return fallback
        # Whether the first guard holds on entry is settled by the initial state alone.
        on_entry = {course_of(each)[0] is Ending.GUARD_ON_ENTRY for each in (plan, *fallback[:1])}
        return [plan, *fallback] if len(on_entry) == 1 else fallback
