"""Where local solves begin: simulated runs that are cheap or unlike each other, a guess, or an old result."""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hmpmas.errors import InputError
from hmpmas.model.buffers import Array
from hmpmas.result.types import PhaseResult, Result
from hmpmas.solver.context import Context, PhaseNumbers
from hmpmas.solver.plan import ENDINGS, TIMELESS, Course, Leg, Mode, Plan, level_leg
from hmpmas.solver.schedule import Schedule
from hmpmas.solver.simulation import Chooser, Run, Simulator

# Constant controls to try: a place in a bounded range (None is as near 0 as it allows), and a value otherwise.
_LEVELS: tuple[tuple[float | None, float], ...] = ((0.5, 0.0), (None, 1.0), (1.0, -1.0))
_LEVELS_OF_LAST_RESORT = ((0.0, 10.0), (0.25, -10.0), (0.75, 1e3), (0.01, -1e3))
# Starts nearer each other than this part of the horizon are taken to lead to the same optimum.
_APART = 0.15
_SCAN_POINTS = 160


def level(phase: PhaseNumbers, place: float | None, value: float) -> Array:
    """Each control after the first is set a little apart, or a symmetric problem would never leave its saddle."""
    apart = 0.1 * (np.arange(len(phase.lower)) * 0.618 % 1)
    resting = np.clip(0.0, phase.lower, phase.upper)
    spans = np.where(phase.bounded, phase.span, 0.0)
    ranged = resting if place is None else phase.lower + abs(place - apart) * spans
    return np.where(
        phase.bounded, ranged, np.clip(resting + value * (1 - 20 * apart), phase.lower, phase.upper)
    )


class Starts:
    def __init__(self, context: Context, simulator: Simulator) -> None:
        self._context, self._simulator = context, simulator
        self.free = [
            index
            for index, phase in enumerate(context.phases)
            if phase.controlled and phase.shortest < phase.longest
        ]
        self._guess = {int(key[3:]) - 1: time for key, time in context.settings.guess.items()}
        # Python's generator, whose stream is promised to stay the same from version to version.
        self._random = random.Random(0)
        self._levels = self._usable_levels(_LEVELS)

    def _usable_levels(self, recipes: Sequence[tuple[float | None, float]]) -> list[list[Array]]:
        levels = [[level(phase, *recipe) for phase in self._context.phases] for recipe in recipes]
        return list({np.concatenate(each).tobytes(): each for each in levels}.values())

    def _chooser(self, shares: Sequence[float], guess: dict[int, float]) -> Chooser:
        """Shares that are uniform in [0, 1] give ordered times that are uniform in the horizon."""

        def choose(index: int, earliest: float, latest: float) -> float:
            if index in guess or index not in self.free:
                return guess.get(index, earliest)
            place = self.free.index(index)
            rivals = len(self.free) - place if math.isinf(self._context.phases[index].longest) else 1
            return earliest + (1 - (1 - shares[place]) ** (1 / rivals)) * (latest - earliest)

        return choose

    def _simulate(self, choosers: Sequence[Chooser], every_level: bool) -> list[Run]:
        def runs() -> Iterator[Run | None]:
            for number, choose in enumerate(choosers):
                for levels in self._levels if every_level else [self._levels[number % len(self._levels)]]:
                    if not number or not self._context.out_of_time():
                        yield self._simulator.run(levels, choose)

        found = [run for run in runs() if run]
        if not found and self._context.problem.phases[0].controls:
            self._levels = self._usable_levels(_LEVELS_OF_LAST_RESORT)
            found = [run for run in runs() if run]
        costs = sorted(abs(run.cost) for run in found if run.cost)
        self._context.typical_cost = self._context.typical_cost or (costs[len(costs) // 3] if costs else 0.0)
        return found

    def single(self) -> list[Plan]:
        """Starts at the guess, the best first: those in which the most phases take time, then the cheapest."""
        unguessed = any(index not in self._guess for index in self.free)
        shares = (0.5, 0.15, 0.3, 0.75) if unguessed else (0.5,)
        runs = self._simulate(
            [self._chooser([share] * len(self.free), self._guess) for share in shares], every_level=True
        )
        runs.sort(key=lambda run: (-sum(leg.mode not in TIMELESS for leg in run.legs), run.cost))
        return [Plan(run.legs) for run in runs]

    def through_every_guard(self, simulated: Plan) -> Plan | None:
        """The course as written, at even times, which may pay only when followed to its end."""
        context = self._context
        legs: list[Leg] = []
        levels, share = mean_levels(context, simulated), context.horizon / len(context.phases)
        for index, phase in enumerate(context.phases):
            start = legs[-1].end if legs else context.start
            mode, end = Mode.HORIZON, context.end
            if phase.fixed_time is not None and phase.fixed_time <= context.end:
                mode, end = Mode.FIXED, phase.fixed_time
            elif index == 0 and simulated.legs[0].mode is Mode.INSTANT:
                mode, end = Mode.INSTANT, start
            elif phase.controlled or phase.layout.has_guard:
                mode, end = Mode.CHOSEN if phase.controlled else Mode.TOUCHED, min(start + share, context.end)
            legs.append(
                level_leg(mode, self._simulator.steps(index, max(end - start, share)), levels[index], end)
            )
            if mode is Mode.HORIZON:
                break
        return Plan(tuple(legs)) if Schedule(context, [leg.mode for leg in legs]).possible else None

    def many(self) -> list[Plan]:
        """For each course that simulation finds, its cheapest run and then the runs least like those taken."""
        count = len(self.free)
        if count <= 1:
            shares = [[share] for share in (0.5, 0.0, 0.12, 0.3, 0.75, 1.0)[: 1 + 5 * count]]
        else:
            shares = [[0.5] * count] + [[self._share() for _ in self.free] for _ in range(24 * count)]
        runs = self._simulate([self._chooser(each, {}) for each in shares], every_level=count <= 1)
        by_course: defaultdict[Course, list[Run]] = defaultdict(list)
        for run in sorted(runs, key=lambda run: run.cost):
            by_course[Plan(run.legs).course].append(run)
        wanted = 2 + 2 * count if count <= 1 else 4 + 4 * count
        ranked = [
            (place, run.cost, run)
            for group in by_course.values()
            for place, run in enumerate(self._varied(group, wanted))
        ]
        chosen = [Plan(run.legs) for *_, run in sorted(ranked, key=lambda entry: entry[:2])[: 3 * wanted]]
        problem = self._context.problem
        if count and (problem.run_constraints or any(phase.path_constraints for phase in problem.phases)):
            # Simulated costs ignore the constraints, and the cheap runs may all meet them the dear way.
            dearest = sorted(runs, key=lambda run: -run.cost)[:2]
            chosen += [Plan(run.legs) for run in dearest]
        return [*(self.single()[:1] if self._guess else []), *chosen]

    def _share(self) -> float:
        """Mostly uniform, with some weight on the ends, where phases vanish."""
        return min(max(1.16 * self._random.random() - 0.1, 0.0), 1.0)

    def _varied(self, runs: list[Run], wanted: int) -> list[Run]:
        """`runs` is sorted by cost. With no time to vary, the starts differ in their controls."""
        movable = [
            index for index, leg in enumerate(runs[0].legs) if leg.mode is Mode.CHOSEN and index in self.free
        ]
        if not movable:
            return list(
                {
                    np.concatenate([leg.controls[0] for leg in run.legs]).tobytes(): run for run in runs
                }.values()
            )
        times = np.array([[run.legs[index].end for index in movable] for run in runs]) / self._context.horizon
        taken, distance = [0], np.abs(times - times[0]).max(axis=1)
        while len(taken) < wanted and distance.max() > _APART:
            # By turns the run least like those taken, and the cheapest that is not close to them.
            taken.append(int(distance.argmax() if len(taken) % 2 else (distance > _APART).argmax()))
            distance = np.minimum(distance, np.abs(times - times[taken[-1]]).max(axis=1))
        return [runs[index] for index in taken]

    def hop(self, plan: Plan) -> Plan | None:
        """A start near `plan` with its switches dealt differently: two neighbours, or one, move elsewhere."""
        context, draw = self._context, self._random.random
        reached = [index for index in self.free if index < len(plan.legs)]
        times = [plan.legs[index].end for index in reached]
        if len(times) < 2:
            return None
        gaps = np.diff(times) + 0.2 * context.horizon / len(times) * np.array([draw() for _ in times[1:]])
        place, middle, moved = (
            int(gaps.argmin()),
            context.start + draw() * context.horizon,
            1 + (draw() < 0.7),
        )
        times[place : place + moved] = [middle, middle + 0.5 * draw() * context.horizon / len(times)][:moved]
        guess = dict(zip(reached, sorted(times), strict=True))
        run = self._simulator.run(mean_levels(context, plan), self._chooser([0.5] * len(self.free), guess))
        return Plan(run.legs) if run else None

    def scan(self, plan: Plan) -> list[Plan]:
        """Starts in the dips of the simulated cost, as each free time of `plan` in turn moves over the horizon."""
        context, levels = self._context, mean_levels(self._context, plan)
        reached = [index for index in self.free if index < len(plan.legs)]
        places = np.linspace(
            context.start, context.end, max(_SCAN_POINTS // max(len(reached), 1), 24)
        ).tolist()
        dips: list[Run] = []
        for moving in reached:
            others, runs = [plan.legs[index].end for index in reached if index != moving], []
            for place in places if not context.out_of_time() else ():
                guess = dict(zip(reached, sorted([*others, place]), strict=True))
                runs.append(self._simulator.run(levels, self._chooser([0.5] * len(self.free), guess)))
            costs = [math.inf, *(run.cost if run else math.inf for run in runs), math.inf]
            dips += [run for i, run in enumerate(runs) if run and costs[i] > run.cost <= costs[i + 2]]
        return [Plan(run.legs) for run in sorted(dips, key=lambda run: run.cost)[: 4 + 2 * len(reached)]]

    def from_result(self, result: Result) -> list[Plan]:
        """The old policy as it stands if its course is still possible, and else its times as a guess."""
        context, names = self._context, [phase.name for phase in self._context.problem.phases]
        if not any(name in result.phases for name in names):
            raise InputError(
                f"the result to start from has the phases {', '.join(result.phases)}, "
                f"but this problem has {', '.join(names)}. Start from a result of this problem, or give no start."
            )
        self._guess |= {
            index: result.phases[name].end for index, name in enumerate(names) if name in result.phases
        }
        fallback = self.single()
        old = list(result.phases.values())
        legs = [
            self._old_leg(index, phase)
            for index, phase in enumerate(old)
            if names[index : index + 1] == [phase.name]
        ]
        usable = [leg for leg in legs if leg]
        whole = len(usable) == len(old) and (len(old) == len(names) or usable[-1].mode is Mode.HORIZON)
        # Whether the first guard holds on entry is settled by the initial state alone.
        whole = whole and all(
            (each.legs[0].mode is Mode.INSTANT) == (usable[0].mode is Mode.INSTANT) for each in fallback[:1]
        )
        if whole and Schedule(context, [leg.mode for leg in usable]).possible:
            return [Plan(tuple(usable)), *fallback]
        return fallback

    def _old_leg(self, index: int, old: PhaseResult) -> Leg | None:
        context, phase = self._context, self._context.phases[index]
        fixed = phase.fixed_time is not None and phase.fixed_time <= context.end
        allowed = (
            [Mode.FIXED, Mode.PASSED] if fixed else [Mode.CHOSEN] if phase.controlled else [Mode.HORIZON]
        )
        allowed += [Mode.CROSSED, Mode.INSTANT] * phase.layout.has_guard
        modes = [mode for mode in allowed if ENDINGS[mode] is old.ending]
        if not modes or not all(np.isfinite(series).all() for series in (old.t, *old.controls.values())):
            return None
        duration = old.end - old.start
        # A result is stored on a finer grid than it was solved on.
        times = np.append(old.t[:-1:4], old.end)
        steps = 1 if modes[0] in TIMELESS else self._simulator.steps(index, duration)
        nodes = (
            (times - old.start) / duration
            if duration > 0 and len(times) > steps
            else np.linspace(0, 1, steps + 1)
        )
        controls = np.tile(self._levels[0][index], (len(nodes), 1))
        for column, name in enumerate(context.problem.phases[index].controls):
            if name in old.controls:
                controls[:, column] = np.interp(old.start + nodes * duration, old.t, old.controls[name])
        return Leg(modes[0], nodes, np.clip(controls, phase.lower, phase.upper), old.end)


def mean_levels(context: Context, plan: Plan) -> list[Array]:
    """Constant controls that stand for a plan's, and middling ones for the phases that it does not reach."""
    levels = [level(phase, *_LEVELS[0]) for phase in context.phases]
    for index, leg in enumerate(plan.legs):
        if leg.mode not in TIMELESS:
            levels[index] = np.clip(
                leg.controls.mean(axis=0), context.phases[index].lower, context.phases[index].upper
            )
    return levels
