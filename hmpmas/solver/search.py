"""The search over courses and local optima: many rough local solves, then precise ones of the promising."""

from __future__ import annotations

import math
from collections import Counter

from hmpmas.result.types import Result
from hmpmas.solver.context import Context
from hmpmas.solver.descent import Accuracy
from hmpmas.solver.local import LocalSolve, Outcome, first_precise_plan
from hmpmas.solver.neighbours import Border, Neighbour, neighbours
from hmpmas.solver.optima import Optima
from hmpmas.solver.plan import Course, Plan
from hmpmas.solver.simulation import Simulator
from hmpmas.solver.starts import Starts
from hmpmas.solver.status import KNOWN, Stop
from hmpmas.solver.sweep import Sweep

# The part of the time limit that exploring may take.
_EXPLORING_SHARE = 0.5
_ROUGH_SWEEPS = 1500
# Every neighbouring course is tried for this many of the best optima; for the rest, those they press against.
_FULLY_EXPANDED = 3
_STARTS_PER_DEAR_COURSE = 2
_MOST_SCANS = 3
_MOST_REFINED = 8


class Search:
    """With `search: false` this is one start, followed across the borders that it presses against."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._simulator = Simulator(context)
        self._starts = Starts(context, self._simulator)
        self.optima = Optima(context)
        self._expanded: set[Outcome] = set()
        # By course: the local solves that ended in it, and those begun in it from a neighbour.
        self._reached: Counter[Course] = Counter()
        self._entered: Counter[Course] = Counter()
        # Whether time ran out before every start had its turn.
        self.cut_short = False

    def run(self, start: Result | None) -> None:
        context = self._context
        plans = self._starts.from_result(start) if start else []
        if context.settings.search:
            spare = (1 - _EXPLORING_SHARE) * context.settings.time_limit
            context.deadline -= spare
            self._explore([*plans, *self._starts.many()])
            context.deadline += spare
        else:
            for plan in plans or self._starts.single():
                if self._solve_roughly(plan):
                    break
        self._refine()

    def _explore(self, plans: list[Plan]) -> None:
        optima = self.optima
        for plan in plans:
            if self._reached[plan.course] < _STARTS_PER_DEAR_COURSE or optima.competitive(
                optima.cheapest(plan.course)
            ):
                self._solve_roughly(plan)
        self._expand()
        free = len(self._starts.free)
        for _ in range(5 * free if free > 2 else 0):
            best = optima.cheapest()
            if best and not self.cut_short and (nearby := self._starts.hop(best.plan)):
                self._solve_roughly(nearby)
        if self._may_have_many_dips():
            self._scan()
        self._expand()

    def _may_have_many_dips(self) -> bool:
        by_course = Counter(outcome.plan.course for outcome in self.optima.standing())
        crowded = max(by_course.values(), default=0) > (1 if len(by_course) == 1 else 2)
        uncontrolled = not any(phase.span.any() for phase in self._context.phases)
        return crowded or uncontrolled or self._context.model.has_explicit_time

    def _scan(self) -> None:
        """Look closely for dips around the best run, for as long as that finds a better one."""
        scanned = None
        for _ in range(_MOST_SCANS):
            if (best := self.optima.cheapest()) is None or best is scanned:
                return
            scanned = best
            for plan in self._starts.scan(best.plan):
                self._solve_roughly(plan)

    def _expand(self) -> None:
        """Try the neighbours of each optimum, the cheapest first."""
        context, optima = self._context, self.optima
        budget = context.local_solves + 10 + 8 * len(context.phases)
        while waiting := [outcome for outcome in optima.all if outcome not in self._expanded]:
            outcome = min(waiting, key=lambda each: (not each.feasible, each.cost))
            self._expanded.add(outcome)
            if context.local_solves >= budget or context.out_of_time():
                optima.unlisted.add(outcome)
                self.cut_short |= context.out_of_time() and not outcome.final
                continue
            standing = optima.standing()
            widely = context.settings.search and (outcome in standing[:_FULLY_EXPANDED] or not standing)
            for neighbour in neighbours(outcome, self._simulator, widely):
                self._cross(outcome, neighbour)

    def _cross(self, outcome: Outcome, neighbour: Neighbour) -> None:
        course, optima = neighbour.plan.course, self.optima
        tries = max(self._reached[course] - (course == outcome.plan.course), self._entered[course])
        if tries == 0 or neighbour.border is Border.APART:
            worthwhile = tries == 0
        elif outcome.feasible:
            worthwhile = optima.competitive(outcome)
        else:
            worthwhile = outcome.final or (tries < 4 and not optima.standing())
        self._entered[course] += worthwhile
        across = self._solve_roughly(neighbour.plan) if worthwhile else optima.cheapest(course)
        if neighbour.border is Border.PRESSED and across and across.feasible and across.cost < outcome.cost:
            optima.unlisted.add(outcome)

    def _refine(self) -> None:
        """Solve precisely each optimum that could still turn out the cheapest."""
        context, optima = self._context, self.optima
        accuracy = Accuracy.for_answer(context.settings.tolerance)
        for _ in range(_MOST_REFINED):
            self._expand()
            if (rough := optima.promising()) is None:
                return
            context.sweep_limit = context.sweeps + context.settings.max_sweeps
            precise = LocalSolve(context, accuracy, optima.proven_cost()).run(
                first_precise_plan(rough, accuracy.tolerance)
            )
            if precise is None or precise.status == "not_finite":
                # The rough run stands, so that nothing dearer is passed off as the answer.
                return
            optima.retire(rough)
            optima.add(precise)
            if precise.feasible and precise.plan.multipliers.keys() <= rough.plan.multipliers.keys():
                self._expanded.add(precise)
            if context.out_of_time():
                return

    def _solve_roughly(self, plan: Plan) -> Outcome | None:
        """The optimum that a start leads to, which may be one that is known."""
        context, optima = self._context, self.optima
        if optima.all and context.out_of_time():
            self.cut_short = True
            return None
        met: Outcome | None = None

        def watch(sweep: Sweep) -> None:
            nonlocal met
            if met := optima.nearby(sweep.plan.course, sweep.times[1:], sweep.cost):
                raise Stop(KNOWN)

        accuracy = Accuracy.for_ranking()
        rival = min(
            (each.cost for each in optima.standing() if each.violation <= accuracy.feasibility),
            default=math.inf,
        )
        context.sweep_limit = context.sweeps + min(context.settings.max_sweeps, _ROUGH_SWEEPS)
        outcome = LocalSolve(context, accuracy, rival, watch).run(plan)
        if outcome is None:
            return None
        self._reached[outcome.plan.course] += 1
        return met or optima.add(outcome)
