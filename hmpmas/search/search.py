"""Many cheap simulations, rough local solves from the most telling, and precise solves of what may be best."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import islice
from typing import Generic

import numpy as np

from hmpmas.problem.definition import Autonomous
from hmpmas.result.types import Ending, Result
from hmpmas.search.budget import Budget, Stop
from hmpmas.search.courses import Courses
from hmpmas.search.interface import LocalSolver, Policies, Runs, Solved, Start
from hmpmas.search.moves import Moves
from hmpmas.search.optima import Optima, is_gain
from hmpmas.search.pulses import Pulses
from hmpmas.search.refining import refine
from hmpmas.search.scatter import scattered
from hmpmas.search.selection import Selection
from hmpmas.search.space import space_of
from hmpmas.search.starts import Starts

# The part of the time limit that exploring may take.
_EXPLORING_SHARE = 0.5
# The starts that are taken from one batch of moves. Every so many batches move another run than the best.
_PICKS_PER_BATCH, _TURNS_OF_RIVALS = 3, 3
# After the first starts, every so many is drawn afresh and not moved from an optimum.
_TURNS_OF_FRESH = 4
# The numbers of pulses in the trains to try. The rest are tried only if one of the first few pays.
_TRAINS, _TRAINS_IN_VAIN = (2, 5, 3, 4, 6, 7, 8, 10), 2
# The edits of a run's pulses that are solved, and the most runs that are edited.
_EDITS, _MOST_EDITED = 8, 8
# Bounds on a batch: the simulations, whose distances are all compared, and the numbers in their policies.
_MOST_SIMULATIONS, _MOST_NUMBERS = 1500, 4_000_000
# Narrow basins take this many times the simulations.
_IF_RUGGED = 3


class Search(Generic[Solved]):
    """With `search: false` this is one start, followed across the borders that it presses against."""

    def __init__(self, solver: LocalSolver[Solved]) -> None:
        self._solver, self._settings = solver, solver.problem.settings
        self.space = space_of(solver.problem)
        self.optima: Optima[Solved] = Optima(self.space, self._settings.tolerance)
        self.budget = Budget(solver, self.space)
        # With no circle of references, the runs' memory is freed when the search is dropped.
        self._courses = Courses(solver, self.space, self.optima, partial(Search._solve, weakref.proxy(self)))
        self._selection = Selection(self.space)
        self._exploring = False
        self._edited: list[Solved] = []

    @cached_property
    def _random(self) -> np.random.RandomState:
        """NumPy's older generator, whose stream is promised to stay the same from version to version."""
        return np.random.RandomState(0)

    def run(self, result: Result | None) -> None:
        starts = Starts(self._solver, self.space, result)
        if not self._settings.search and self._follow(starts.given()):
            return
        # Without a feasible run, even a single solve goes on to look for one.
        self._exploring, self.budget.share_of_time = True, _EXPLORING_SHARE
        self._explore(starts)
        self.budget.share_of_time = 1.0
        refine(self._solver, self.optima, self._courses, self.budget)

    def _follow(self, starts: Iterator[Start]) -> bool:
        """True unless it has only found runs that it cannot make feasible."""
        tried = False
        for start in starts:
            tried, outcome = True, self._solve(start)
            self._courses.expand(self.budget, widely=False)
            if self.optima.standing() or (outcome and outcome.status.endswith("_limit")):
                return True
        return not tried

    def _explore(self, starts: Starts) -> None:
        space, budget = self.space, self.budget
        for start in islice(starts.given(), 1 + starts.has_result):
            self._solve(start)
        fresh, moved = self._fresh_policies(), self._moved_policies()
        for policy in islice(fresh, budget.first_starts):
            if self.optima.all and budget.is_spent():
                break
            self._solve(self._solver.start(policy))
        self._courses.expand(budget, widely=True)
        if (best := self.optima.best()) and any(
            isinstance(phase.until, Autonomous) for phase in space.phases
        ):
            written = starts.through_every_guard(
                self.optima.policy(best), best.course[0] is Ending.GUARD_ON_ENTRY
            )
            if written and self._courses.is_untried(written.course):
                self._solve(written)
                self._courses.expand(budget, widely=True)
        self._try_pulses()
        turn = 0
        while not budget.stops():
            turn += 1
            chosen = next(fresh if turn % _TURNS_OF_FRESH == 0 else moved, None) or next(fresh, None)
            if chosen is None:
                budget.stop = Stop.REPEATS
                return
            self._solve(self._solver.start(chosen), keen=budget.next_is_keen(self.optima.cheapest()))
            self._courses.expand(budget, widely=True)
            self._edit_pulses()

    def _try_pulses(self) -> None:
        """Trains in place of the best controls, and then edits of the best for as long as they pay."""
        best, pays = self.optima.cheapest(), False
        if best is None or not best.may_pulse or not self.budget.affords_keen():
            return
        pulses = Pulses(self.space, best)
        for tried, count in enumerate(_TRAINS):
            if tried < _TRAINS_IN_VAIN or pays:
                found = self._solve_keenly(pulses.train(count))
                is_rival = found is not None and found.converged and self.optima.competitive(found)
                pays = pays or bool(found and is_rival and not self.optima.is_no_news(found, best))
        self._edit_pulses()

    def _edit_pulses(self) -> None:
        while len(self._edited) < _MOST_EDITED and (best := self.optima.cheapest()) and best.may_pulse:
            if not self.budget.affords_keen() or (self._edited and not is_gain(best, self._edited[-1])):
                return
            self._edited.append(best)
            pulses = Pulses(self.space, best)
            for policy in pulses.recounts():
                self._solve_keenly(policy)
            if not is_gain(self.optima.cheapest() or best, best):
                for policy in islice(pulses.edits(self._simulate), _EDITS):
                    self._solve_keenly(policy)

    def _solve_keenly(self, policy: Policies) -> Solved | None:
        if not self.budget.affords_keen() or self.budget.is_spent():
            return None
        if self.space.decided and (best := self.optima.cheapest()):
            policy.levels[:, : self.space.decided] = self.optima.policy(best).levels[0, : self.space.decided]
        return self._solve(self._solver.start(policy), keen=True)

    def _simulate(self, policies: Policies) -> Runs:
        self.budget.simulations += len(policies.choices)
        return self._solver.simulate(policies, self.budget.work_for_a_batch)

    def _screened(self, policies: Policies) -> Iterator[Policies]:
        runs, best = self._simulate(policies), self.optima.cheapest()
        return self._selection.picks(policies, runs, best.cost - best.uncertainty if best else math.inf)

    def _batch(self, starts: int) -> int:
        numbers = len(self.space.knots) * len(self.space.lower) + 1
        wanted = starts * self._solver.simulations_per_solve * (_IF_RUGGED if self.budget.is_rugged else 1)
        return max(min(wanted, _MOST_SIMULATIONS, _MOST_NUMBERS // numbers), 1)

    def _fresh_policies(self) -> Iterator[Policies]:
        """It ends if there is nothing to choose, or a whole batch has no finite run."""
        count, found = self.budget.first_starts, self.space.has_choices
        while found:
            found = False
            for policy in islice(
                self._screened(scattered(self.space, self._random, self._batch(count))), 2 * count
            ):
                found = True
                yield policy

    def _moved_policies(self) -> Iterator[Policies]:
        moves: dict[Solved, Moves] = {}
        turn, found = 0, self.space.has_choices
        while found and (best := self.optima.cheapest() or self.optima.best()):
            turn, found = turn + 1, False
            rivals = self.optima.standing()[1:] if turn % _TURNS_OF_RIVALS == 0 else []
            base = rivals[int(len(rivals) * self._random.rand() ** 3)] if rivals else best
            if base not in moves:
                moves[base] = Moves(self.space, base, self.optima.policy(base))
                yield from moves[base].insertions()
            picks = self._screened(moves[base].draw(self._random, self._batch(_PICKS_PER_BATCH)))
            for policy in islice(picks, _PICKS_PER_BATCH):
                found = True
                yield policy
                if self.optima.cheapest() not in (best, None):
                    break

    def _solve(self, start: Start | None, keen: bool = False) -> Solved | None:
        """The optimum that a start leads to, which may be one that is known."""
        if self.budget.out_of_time() and self.optima.all:
            self.budget.stop = Stop.TIME_LIMIT
            return None
        self.budget.starts += 1
        known = self.optima.standing() if self._exploring else []
        if start is None or (outcome := self._solver.solve(start, self._exploring, keen, known)) is None:
            return None
        self._courses.note(outcome)
        if self._exploring:
            self.budget.note(outcome, self.optima)
        kept = self.optima.add(outcome)
        if self._exploring and kept is outcome and outcome not in known:
            self._selection.avoid(self.optima.portrait(outcome), outcome.spending())
        return kept
