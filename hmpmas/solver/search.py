"""The search over courses and local optima: many rough local solves, then precise ones of the promising."""

from __future__ import annotations

from collections import Counter, defaultdict

from hmpmas.result.types import Ending, Result
from hmpmas.solver.context import Context
from hmpmas.solver.descent import Accuracy
from hmpmas.solver.inner import Rival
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
_ROUGHLY_FEASIBLE, _STRICTLY_FEASIBLE = 3e-3, 5e-6
_ROUGH_SWEEPS = 1500
_SWEEPS_TO_CATCH_UP = 60
# Every neighbouring course is tried for this many of the best optima; for the rest, those they press against.
_FULLY_EXPANDED = 6
# A course is entered from its neighbours this many times, if its guards are met this part of the horizon apart.
_MOST_ENTRIES, _GUARDS_APART = 4, 0.12
_STARTS_PER_DEAR_COURSE = 2
_MOST_SCANS = 3
_MOST_REFINED = 8


class Search:
    """With `search: false` this is one start, followed across the borders that it presses against."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._simulator = Simulator(context)
        self._starts = Starts(context, self._simulator)
        # Whether time ran out before every start had its turn.
        self.cut_short = False

    def run(self, start: Result | None) -> None:
        context = self._context
        plans = self._starts.from_result(start) if start else []
        plans = (
            [*plans[:2], *self._starts.many()] if context.settings.search else plans or self._starts.single()
        )
        for accuracy in (Accuracy.for_ranking(_ROUGHLY_FEASIBLE), Accuracy.for_ranking(_STRICTLY_FEASIBLE)):
            self._begin(accuracy)
            if context.settings.search:
                spare = (1 - _EXPLORING_SHARE) * context.settings.time_limit
                context.deadline -= spare
                self._explore(plans)
                context.deadline += spare
            else:
                self._follow(plans)
            # A run that only seemed feasible may have put better ones out of the race.
            if self._refine() or context.out_of_time():
                return

    def _begin(self, accuracy: Accuracy) -> None:
        self._rough, self.optima = accuracy, Optima(self._context)
        self._expanded: set[Outcome] = set()
        # By course: where local solves have ended, and where they have begun as a neighbour.
        self._reached: defaultdict[Course, list[Plan]] = defaultdict(list)
        self._entered: defaultdict[Course, list[Plan]] = defaultdict(list)

    def _follow(self, plans: list[Plan]) -> None:
        for plan in plans:
            self._solve_roughly(plan)
            self._expand()
            if self.optima.standing():
                return

    def _explore(self, plans: list[Plan]) -> None:
        optima = self.optima
        for plan in plans:
            if len(self._reached[plan.course]) < _STARTS_PER_DEAR_COURSE or optima.competitive(
                optima.cheapest(plan.course)
            ):
                self._solve_roughly(plan)
        self._expand()
        written = self._starts.through_every_guard(plans[0]) if plans else None
        if written and not self._reached[written.course] and not self._entered[written.course]:
            self._solve_roughly(written)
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
        plan, optima = neighbour.plan, self.optima
        entered = self._entered[plan.course]
        before = [*entered, *(each for each in self._reached[plan.course] if each is not outcome.plan)]
        if len(entered) < _MOST_ENTRIES and not any(self._meet_guards_alike(plan, each) for each in before):
            worthwhile = True
        elif outcome.feasible:
            worthwhile = neighbour.border is not Border.APART and optima.competitive(outcome)
        else:
            needed = outcome.final or (len(entered) < _MOST_ENTRIES and not optima.standing())
            worthwhile = neighbour.border is not Border.APART and needed
        if worthwhile:
            entered.append(plan)
        across = self._solve_roughly(plan) if worthwhile else optima.cheapest(plan.course)
        if neighbour.border is Border.PRESSED and across and across.feasible and across.cost < outcome.cost:
            optima.unlisted.add(outcome)

    def _meet_guards_alike(self, first: Plan, second: Plan) -> bool:
        """One course can hold several optima that differ in when the controls bring its guards about."""
        pairs = zip(first.legs, second.legs, first.course, strict=True)
        apart = (abs(mine.end - theirs.end) for mine, theirs, ending in pairs if ending is Ending.GUARD)
        return max(apart, default=0.0) < _GUARDS_APART * self._context.horizon

    def _refine(self) -> bool:
        """Solve precisely each optimum that could still be the cheapest. False if one proves infeasible."""
        context, optima = self._context, self.optima
        accuracy = Accuracy.for_answer(context.settings.tolerance)
        for _ in range(_MOST_REFINED):
            self._expand()
            if (rough := optima.promising()) is None:
                break
            context.sweep_limit = context.sweeps + context.settings.max_sweeps
            plan = first_precise_plan(rough, accuracy.tolerance)
            precise = LocalSolve(context, accuracy, Rival(optima.proven_cost())).run(plan)
            if precise is None or precise.status == "not_finite":
                # The rough run stands, so that nothing dearer is passed off as the answer.
                break
            optima.retire(rough)
            optima.add(precise)
            if (
                not precise.feasible
                and rough.violation > _STRICTLY_FEASIBLE
                and self._rough.feasibility > _STRICTLY_FEASIBLE
            ):
                return False
            if precise.feasible and precise.plan.multipliers.keys() <= rough.plan.multipliers.keys():
                self._expanded.add(precise)
            if context.out_of_time():
                break
        return True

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

        accuracy = self._rough
        best = next((each for each in optima.standing() if each.violation <= accuracy.feasibility), None)
        patience = context.sweeps + _SWEEPS_TO_CATCH_UP * (2 + len(self._starts.free))
        rival = Rival(best.cost, best.plan.needs_riccati, patience) if best else Rival()
        context.sweep_limit = context.sweeps + min(context.settings.max_sweeps, _ROUGH_SWEEPS)
        outcome = LocalSolve(context, accuracy, rival, watch).run(plan)
        if outcome is None:
            return None
        self._reached[outcome.plan.course].append(outcome.plan)
        return met or optima.add(outcome)
