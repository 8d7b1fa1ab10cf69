"""The search over courses and local optima: many rough local solves, then precise ones of the promising."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from hmpmas.result.types import CONVERGED, Result
from hmpmas.solver.context import Context
from hmpmas.solver.descent import Accuracy
from hmpmas.solver.local import LocalSolve, Outcome, first_precise_plan
from hmpmas.solver.neighbours import Border, Neighbour, neighbours
from hmpmas.solver.plan import Course, Mode, Plan
from hmpmas.solver.simulation import Simulator
from hmpmas.solver.starts import Starts
from hmpmas.solver.status import KNOWN, OUTDONE, Stop
from hmpmas.solver.sweep import Sweep

# The part of the time limit that exploring may take.
_EXPLORING_SHARE = 0.5
_ROUGH_SWEEPS = 1500
# Every neighbouring course is tried for this many of the best optima; for the rest, those they press against.
_FULLY_EXPANDED = 3
# An optimum within this part of the best cost earns more starts in its course and across its borders.
_COMPETITIVE = 0.05
_STARTS_PER_DEAR_COURSE = 2
_MOST_SCANS = 3
_MOST_REFINED = 8
# Optima of one course whose times agree to this part of the horizon are the same.
_SAME_TIMES = 0.01


class Search:
    """With `search: false` this is one start, followed across the borders that it presses against."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._simulator = Simulator(context)
        self._starts = Starts(context, self._simulator)
        self._precise = Accuracy.for_answer(context.settings.tolerance)
        self._outcomes: list[Outcome] = []
        self._expanded: set[Outcome] = set()
        # Rough optima that have been solved again precisely, and those that are no optima after all.
        self._replaced: set[Outcome] = set()
        self._unlisted: set[Outcome] = set()
        # By course: the local solves that ended in it, and those begun in it from a neighbour.
        self._reached: Counter[Course] = Counter()
        self._entered: Counter[Course] = Counter()
        self._met: Outcome | None = None
        self.cut_short = False

    def run(self, start: Result | None) -> Outcome | None:
        """The best outcome, or None if no run is finite."""
        context = self._context
        plans = self._starts.from_result(start) if start else []
        if context.settings.search:
            spare = (1 - _EXPLORING_SHARE) * context.settings.time_limit
            context.deadline -= spare
            self._explore([*plans, *self._starts.many()])
            context.deadline += spare
        else:
            for plan in plans or self._starts.single():
                if self._solve(plan, Accuracy.for_ranking()):
                    break
        self._refine()
        return self._best()

    def others(self, best: Outcome) -> list[Outcome]:
        """The other local optima, cheapest first."""
        found = [best]
        for outcome in sorted(self._standing(), key=lambda outcome: outcome.cost):
            settled = outcome.status in (CONVERGED, OUTDONE) and (
                outcome.final or outcome.descent.outer.at_minimum
            )
            listed = settled and outcome not in self._unlisted
            if listed and not any(self._alike(outcome, other) for other in found):
                found.append(outcome)
        return found[1:]

    def _standing(self) -> list[Outcome]:
        return [outcome for outcome in self._outcomes if outcome.feasible and outcome not in self._replaced]

    def _explore(self, plans: list[Plan]) -> None:
        for plan in plans:
            untested = self._reached[plan.course] < _STARTS_PER_DEAR_COURSE
            if untested or self._competitive(self._cheapest(plan.course)):
                self._solve(plan, Accuracy.for_ranking())
        self._expand()
        hops = 5 * len(self._starts.free) if len(self._starts.free) > 2 else 0
        for _ in range(hops):
            best = self._cheapest()
            if best and not self.cut_short and (nearby := self._starts.hop(best.plan)):
                self._solve(nearby, Accuracy.for_ranking())
        self._scan()
        self._expand()

    def _scan(self) -> None:
        """Where the cost may have many dips in the times, look for them closely, while that pays."""
        context = self._context
        optima = Counter(outcome.plan.course for outcome in self._standing())
        uncontrolled = not any(phase.span.any() for phase in context.phases)
        if not (
            context.model.has_explicit_time
            or uncontrolled
            or max(optima.values(), default=0) > 1 + (len(optima) > 1)
        ):
            return
        for _ in range(_MOST_SCANS):
            if (best := self._cheapest()) is None:
                return
            for plan in self._starts.scan(best.plan):
                self._solve(plan, Accuracy.for_ranking())
            if self._cheapest() is best:
                return

    def _cheapest(self, course: Course | None = None) -> Outcome | None:
        known = [each for each in self._standing() if course in (None, each.plan.course)]
        return min(known, key=lambda each: each.cost, default=None)

    def _proven(self) -> float:
        costs = (each.cost for each in self._outcomes if each.final and each.status == CONVERGED)
        return min(costs, default=math.inf)

    def _competitive(self, outcome: Outcome | None) -> bool:
        best = self._cheapest()
        if best is None or outcome is None:
            return best is None
        return outcome.feasible and outcome.cost - outcome.uncertainty < best.cost + _COMPETITIVE * best.scale

    def _expand(self) -> None:
        """Try the neighbours of each optimum, the cheapest first."""
        budget = self._context.local_solves + 10 + 8 * len(self._context.phases)
        while waiting := [outcome for outcome in self._outcomes if outcome not in self._expanded]:
            outcome = min(waiting, key=lambda each: (not each.feasible, each.cost))
            self._expanded.add(outcome)
            if self._context.local_solves >= budget or self._context.out_of_time():
                self._unlisted.add(outcome)
                self.cut_short |= self._context.out_of_time() and not outcome.final
                continue
            rank = sum(other.cost < outcome.cost for other in self._standing())
            leading = (outcome.feasible and rank < _FULLY_EXPANDED) or not self._standing()
            for neighbour in neighbours(
                outcome, self._simulator, widely=leading and self._context.settings.search
            ):
                self._cross(outcome, neighbour)

    def _cross(self, outcome: Outcome, neighbour: Neighbour) -> None:
        course = neighbour.plan.course
        tries = max(self._reached[course] - (course == outcome.plan.course), self._entered[course])
        if neighbour.border is Border.APART:
            worthwhile = tries < 1
        elif outcome.feasible:
            worthwhile = tries < 1 or self._competitive(outcome)
        else:
            worthwhile = tries < 1 or outcome.final or (tries < 4 and not self._standing())
        self._entered[course] += worthwhile
        across = self._solve(neighbour.plan, Accuracy.for_ranking()) if worthwhile else self._cheapest(course)
        if neighbour.border is Border.PRESSED and across and across.feasible and across.cost < outcome.cost:
            self._unlisted.add(outcome)

    def _refine(self) -> None:
        """Solve precisely each optimum that could still turn out the cheapest."""
        for _ in range(_MOST_REFINED):
            self._expand()
            proven = self._proven()
            promising = [
                each for each in self._standing() if not each.final and each.cost - each.uncertainty < proven
            ]
            if not promising:
                return
            rough = min(promising, key=lambda each: each.cost)
            self._replaced |= {each for each in promising if self._alike(each, rough)}
            precise = self._solve(first_precise_plan(rough, self._precise.tolerance), self._precise)
            if (
                precise
                and precise.feasible
                and precise.plan.multipliers.keys() <= rough.plan.multipliers.keys()
            ):
                self._expanded.add(precise)
            if self._context.out_of_time():
                return

    def _solve(self, plan: Plan, accuracy: Accuracy) -> Outcome | None:
        """A local solve, kept unless it runs into an optimum that is known."""
        context = self._context
        if not accuracy.final and self._outcomes and context.out_of_time():
            self.cut_short = True
            return None
        most = context.settings.max_sweeps
        context.sweep_limit = context.sweeps + (most if accuracy.final else min(most, _ROUGH_SWEEPS))
        self._met = None
        if accuracy.final:
            solve = LocalSolve(context, accuracy, self._proven())
        else:
            rival = min((each.cost for each in self._standing() if each.violation < 3e-3), default=math.inf)
            solve = LocalSolve(context, accuracy, rival, self._watch)
        outcome = solve.run(plan)
        if outcome:
            self._reached[outcome.plan.course] += 1
        if outcome is None or outcome.status == KNOWN:
            return self._met
        if not accuracy.final and outcome.feasible:
            for other in self._outcomes:
                if (
                    other.feasible
                    and self._alike(outcome, other)
                    and other.cost <= outcome.cost + other.uncertainty
                ):
                    return other
        self._outcomes.append(outcome)
        return outcome

    def _watch(self, sweep: Sweep) -> None:
        """Stop a descent that has come close to a known optimum from above."""
        course, times = sweep.plan.course, sweep.times[1:]
        for other in self._outcomes:
            if other.status == CONVERGED and other.plan.course == course and sweep.cost >= other.cost:
                apart = max(abs(mine - theirs) for mine, theirs in zip(times, other.plan.ends, strict=True))
                if apart < 2 * _SAME_TIMES * self._context.horizon:
                    self._met = other
                    raise Stop(KNOWN)

    def _alike(self, first: Outcome, second: Outcome) -> bool:
        """The same policy: equal costs, and each phase as long in both. Near a border the courses may differ."""
        if abs(first.cost - second.cost) > first.uncertainty + second.uncertainty + 1e-5 * first.scale:
            return False
        if len(first.plan.legs) != len(second.plan.legs):
            return False
        same_side = first.plan.course == second.plan.course or first.final or second.final
        return (
            same_side
            and np.abs(np.subtract(first.plan.ends, second.plan.ends)).max()
            < _SAME_TIMES * self._context.horizon
        )

    def _best(self) -> Outcome | None:
        """The cheapest run. One that did not converge wins if it is clearly cheaper, since that is the truth."""
        standing = [each for each in self._standing() if each.final] or self._standing()
        if not standing:
            return min(self._outcomes, key=_nearness_to_feasible, default=None)
        tolerance = self._context.settings.tolerance

        def handicapped(outcome: Outcome) -> float:
            if outcome.status != CONVERGED:
                return outcome.cost + 10 * (tolerance + outcome.violation) * outcome.scale
            # Margins must not decide between courses, and a tie goes to the one that touches no guard.
            touches = sum(leg.mode is Mode.TOUCHED for leg in outcome.plan.legs)
            return (
                outcome.cost
                - outcome.descent.constraints.cost_of_margins()
                + touches * tolerance * outcome.scale
            )

        return min(standing, key=handicapped)


def _nearness_to_feasible(outcome: Outcome) -> tuple[bool, float]:
    """A run that breaks only the user's constraints is a real run, and says more than one that breaks a guard."""
    return outcome.culprit is None or outcome.culprit.key.kind not in ("path", "run"), outcome.violation
