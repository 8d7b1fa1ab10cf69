"""Following optima into their neighbouring courses, without entering any course in the same way twice."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Generic

from hmpmas.result.types import Ending
from hmpmas.search.budget import Budget, Stop
from hmpmas.search.interface import Course, LocalSolver, Solved, Start
from hmpmas.search.neighbours import Border, after_change, changes
from hmpmas.search.optima import Optima
from hmpmas.search.space import Space

# Every neighbouring course is tried for this many of the best optima; for the rest, those they press against.
_FULLY_EXPANDED = 6
# A course is entered from its neighbours this many times, if its guards are met this part of the horizon apart.
_MOST_ENTRIES, _GUARDS_APART = 4, 0.12
# One round of trying neighbours makes at most this many local solves, and this many more for each phase.
_NEIGHBOURS, _NEIGHBOURS_PER_PHASE = 10, 8


class Courses(Generic[Solved]):
    def __init__(
        self,
        solver: LocalSolver[Solved],
        space: Space,
        optima: Optima[Solved],
        solve: Callable[[Start], Solved | None],
    ) -> None:
        self._solver, self._space, self._optima, self._solve = solver, space, optima, solve
        self.expanded: set[Solved] = set()
        # By course, the ends of the phases: where local solves have ended, and where they have begun as a neighbour.
        self._reached: defaultdict[Course, list[Sequence[float]]] = defaultdict(list)
        self._entered: defaultdict[Course, list[Sequence[float]]] = defaultdict(list)

    def note(self, outcome: Solved) -> None:
        self._reached[outcome.course].append(outcome.ends)

    def is_untried(self, course: Course) -> bool:
        return not self._reached[course] and not self._entered[course]

    def expand(self, budget: Budget, widely: bool) -> None:
        """Try the neighbours of each optimum, the cheapest first. If not `widely`, only those that it touches."""
        optima, space = self._optima, self._space
        most_starts = budget.starts + _NEIGHBOURS + _NEIGHBOURS_PER_PHASE * len(space.phases)
        while waiting := [outcome for outcome in optima.all if outcome not in self.expanded]:
            outcome = min(waiting, key=lambda each: (not each.feasible, each.cost))
            self.expanded.add(outcome)
            if budget.starts >= most_starts or budget.out_of_time():
                optima.unlisted.add(outcome)
                if budget.out_of_time() and not outcome.final:
                    budget.stop = Stop.TIME_LIMIT
                continue
            standing = optima.standing()
            fully = widely and (outcome in standing[:_FULLY_EXPANDED] or not standing)
            if fully or outcome.may_press:
                self._try_neighbours(outcome, fully)

    def _try_neighbours(self, outcome: Solved, fully: bool) -> None:
        for index, change in changes(self._space, outcome, self._solver.problem.settings.tolerance):
            if fully or change.border is not Border.APART:
                policy = after_change(self._optima.policy(outcome), index, change)
                if start := self._solver.start(policy, [(change.ending, change.end)], (outcome, index)):
                    self._cross(outcome, start, change.border)

    def _cross(self, outcome: Solved, start: Start, border: Border) -> None:
        optima, entered = self._optima, self._entered[start.course]
        before = [*entered, *(each for each in self._reached[start.course] if each is not outcome.ends)]
        if len(entered) < _MOST_ENTRIES and not any(self._meet_guards_alike(start, each) for each in before):
            worthwhile = True
        elif outcome.feasible:
            worthwhile = border is not Border.APART and optima.competitive(outcome)
        else:
            needed = outcome.final or (len(entered) < _MOST_ENTRIES and not optima.standing())
            worthwhile = border is not Border.APART and needed
        if worthwhile:
            entered.append(start.ends)
        across = self._solve(start) if worthwhile else optima.cheapest(start.course)
        if border is Border.PRESSED and across and across.feasible and across.cost < outcome.cost:
            optima.unlisted.add(outcome)

    def _meet_guards_alike(self, start: Start, ends: Sequence[float]) -> bool:
        """One course can hold several optima that differ in when the controls bring its guards about."""
        pairs = zip(start.ends, ends, start.course, strict=True)
        apart = (abs(a - b) for a, b, ending in pairs if ending is Ending.GUARD)
        return max(apart, default=0.0) < _GUARDS_APART * self._space.horizon
