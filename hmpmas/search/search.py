"""Many rough local solves, and then precise ones of the promising."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

from hmpmas.result.types import Ending, Result
from hmpmas.search.neighbours import Border, Neighbour, neighbours
from hmpmas.search.optima import Optima
from hmpmas.search.starts import Starts
from hmpmas.solver.engine import Engine
from hmpmas.solver.outcome import Course, Outcome, course_of, solve_plan
from hmpmas.solver.plan import Plan
from hmpmas.solver.status import Status

# The part of the time limit that exploring may take.
_EXPLORING_SHARE = 0.5
# The residuals and the sweeps of a solve that only ranks its optimum.
_ROUGH, _ROUGH_SWEEPS = 1e-3, 600
# Every neighbouring course is tried for this many of the best optima; for the rest, those they press against.
_FULLY_EXPANDED = 6
# A course is entered from its neighbours this many times, if its guards are met this part of the horizon apart.
_MOST_ENTRIES, _GUARDS_APART = 4, 0.12
_STARTS_PER_DEAR_COURSE = 2
_HOPS_PER_TIME, _MOST_SCANS, _MOST_REFINED = 5, 3, 8
# One round of trying neighbours makes at most this many local solves, and this many more for each phase.
_NEIGHBOURS, _NEIGHBOURS_PER_PHASE = 10, 8


class Search:
    """With `search: false` this is one start, followed across the borders that it presses against."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._starts = engine, Starts(engine)
        self.optima = Optima(engine.horizon, engine.settings.tolerance)
        # Whether time ran out before every start had its turn.
        self.cut_short = False
        self._widely = False
        self._expanded: set[Outcome] = set()
        # By course, the ends of the legs: where local solves have ended, and where they have begun as a neighbour.
        self._reached: defaultdict[Course, list[list[float]]] = defaultdict(list)
        self._entered: defaultdict[Course, list[list[float]]] = defaultdict(list)

    def run(self, start: Result | None) -> None:
        engine = self._engine
        plans = self._starts.from_result(start) if start else []
        if not engine.settings.search and self._follow(plans or self._starts.single()):
            return
        # Without a feasible run, even a single solve goes on to look for one.
        self._widely, spare = True, (1 - _EXPLORING_SHARE) * engine.settings.time_limit
        engine.clock.deadline -= spare
        self._explore([*plans[:2], *self._starts.many()])
        engine.clock.deadline += spare
        self._refine()

    def _follow(self, plans: Sequence[Plan]) -> bool:
        """True unless it has only found runs that it cannot make feasible."""
        for plan in plans:
            outcome = self._solve(plan)
            self._expand()
            if self.optima.standing() or (outcome and outcome.status.name.endswith("_LIMIT")):
                return True
        return not plans

    def _explore(self, plans: Sequence[Plan]) -> None:
        optima = self.optima
        for plan in plans:
            course = course_of(plan)
            if len(self._reached[course]) < _STARTS_PER_DEAR_COURSE or optima.competitive(
                optima.cheapest(course)
            ):
                self._solve(plan)
        self._expand()
        written = self._starts.through_every_guard(plans[0]) if plans else None
        if written and not self._reached[course_of(written)] and not self._entered[course_of(written)]:
            self._solve(written)
        free = len(self._starts.free)
        for _ in range(_HOPS_PER_TIME * free if free > 2 else 0):
            best = optima.cheapest()
            if best and not self.cut_short and (nearby := self._starts.hop(best.legs)):
                self._solve(nearby)
        if self._may_have_many_dips():
            self._scan()
        self._expand()

    def _may_have_many_dips(self) -> bool:
        by_course, model = Counter(outcome.course for outcome in self.optima.standing()), self._engine.model
        crowded = max(by_course.values(), default=0) > (1 if len(by_course) == 1 else 2)
        uncontrolled = not any((phase.lower < phase.upper).any() for phase in model.phases)
        return crowded or uncontrolled or model.kernels.has_explicit_time

    def _scan(self) -> None:
        """Look closely for dips around the best run, for as long as that finds a better one."""
        scanned = None
        for _ in range(_MOST_SCANS):
            if (best := self.optima.cheapest()) is None or best is scanned:
                return
            scanned = best
            for plan in self._starts.scan(best.legs):
                self._solve(plan)

    def _expand(self) -> None:
        """Try the neighbours of each optimum, the cheapest first."""
        engine, optima = self._engine, self.optima
        budget = engine.local_solves + _NEIGHBOURS + _NEIGHBOURS_PER_PHASE * len(engine.model.phases)
        while waiting := [outcome for outcome in optima.all if outcome not in self._expanded]:
            outcome = min(waiting, key=lambda each: (not each.feasible, each.cost))
            self._expanded.add(outcome)
            if engine.local_solves >= budget or engine.clock.has_run_out():
                optima.unlisted.add(outcome)
                self.cut_short |= engine.clock.has_run_out() and not outcome.final
                continue
            standing = optima.standing()
            widely = self._widely and (outcome in standing[:_FULLY_EXPANDED] or not standing)
            for neighbour in neighbours(engine, outcome, widely):
                self._cross(outcome, neighbour)

    def _cross(self, outcome: Outcome, neighbour: Neighbour) -> None:
        optima, course, ends = (
            self.optima,
            course_of(neighbour.plan),
            [leg.end for leg in neighbour.plan.legs],
        )
        entered = self._entered[course]
        before = [*entered, *(each for each in self._reached[course] if each is not outcome.ends)]
        if len(entered) < _MOST_ENTRIES and not any(
            self._meet_guards_alike(course, ends, each) for each in before
        ):
            worthwhile = True
        elif outcome.feasible:
            worthwhile = neighbour.border is not Border.APART and optima.competitive(outcome)
        else:
            needed = outcome.final or (len(entered) < _MOST_ENTRIES and not optima.standing())
            worthwhile = neighbour.border is not Border.APART and needed
        if worthwhile:
            entered.append(ends)
        across = self._solve(neighbour.plan) if worthwhile else optima.cheapest(course)
        if neighbour.border is Border.PRESSED and across and across.feasible and across.cost < outcome.cost:
            optima.unlisted.add(outcome)

    def _meet_guards_alike(self, course: Course, first: Sequence[float], second: Sequence[float]) -> bool:
        """One course can hold several optima that differ in when the controls bring its guards about."""
        apart = (
            abs(a - b) for a, b, ending in zip(first, second, course, strict=True) if ending is Ending.GUARD
        )
        return max(apart, default=0.0) < _GUARDS_APART * self._engine.horizon

    def _refine(self) -> None:
        """Solve precisely each optimum that could still be the cheapest."""
        engine, optima = self._engine, self.optima
        for _ in range(_MOST_REFINED):
            self._expand()
            if (rough := optima.promising()) is None:
                return
            precise = solve_plan(engine, rough.plan, engine.settings.tolerance, engine.settings.max_sweeps)
            if precise is None or not (precise.feasible or precise.status is Status.INFEASIBLE):
                # The rough run stands, so that nothing dearer is passed off as the answer.
                return
            optima.retire(rough)
            optima.add(precise)
            if precise.feasible and not precise.solution.may_press:
                self._expanded.add(precise)
            if engine.clock.has_run_out():
                return

    def _solve(self, plan: Plan) -> Outcome | None:
        """The optimum that a start leads to, which may be one that is known."""
        engine, settings = self._engine, self._engine.settings
        if self.optima.all and engine.clock.has_run_out():
            self.cut_short = True
            return None
        rough = self._widely and settings.tolerance < _ROUGH
        sweeps = min(settings.max_sweeps, _ROUGH_SWEEPS) if rough else settings.max_sweeps
        outcome = solve_plan(engine, plan, _ROUGH if rough else settings.tolerance, sweeps)
        if outcome is None:
            return None
        self._reached[outcome.course].append(outcome.ends)
        return self.optima.add(outcome)
