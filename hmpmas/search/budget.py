"""When the search stops. It counts starts and arithmetic, so a busy machine gets the same answer as an idle one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import StrEnum

from hmpmas.search.interface import LocalSolver, Outcome
from hmpmas.search.space import Space

# Starts before any move, and starts in a row that may find nothing new: so many, and so many more for each free time.
_FIRST, _FIRST_PER_TIME = 4, 2
_PATIENCE, _PATIENCE_PER_TIME = 4, 4
# Each optimum that has been found makes another more likely, and adds this share to the patience.
_PER_OPTIMUM = 0.25
# The search goes on for at least this much work after its last find, since small problems can afford many starts.
_LEAST_WORK = 0.02
# The most starts, as a multiple of the patience, and the most work.
_MOST_PATIENCES, _MOST_WORK = 12, 8.0
# The share of that work which one batch of simulations may take.
_OF_A_BATCH = 0.1
# A find must be within this share of the best cost to be news.
_NOTABLE = 0.05


class Stop(StrEnum):
    """Why the search ended."""

    OFF = "off"
    REPEATS = "repeats"
    EFFORT = "effort"
    TIME_LIMIT = "time_limit"


class Budget:
    def __init__(self, solver: LocalSolver, space: Space) -> None:
        effort, times = solver.problem.settings.effort, len(space.free)
        self._solver, self._most_work, self._least_work = solver, effort * _MOST_WORK, effort * _LEAST_WORK
        self._patience = effort * (_PATIENCE + _PATIENCE_PER_TIME * times)
        self.first_starts = math.ceil(effort * (_FIRST + _FIRST_PER_TIME * times))
        self.work_for_a_batch = _OF_A_BATCH * self._most_work
        self.starts = self.simulations = self._finds = 0
        self.share_of_time, self.stop = 1.0, Stop.OFF
        self._starts_at_news, self._work_at_news = 0, 0.0

    def note(self, outcome: Outcome, standing: Sequence[Outcome]) -> None:
        """`standing` are the earlier optima, cheapest first. Only a new cost counts: a level valley is one find."""
        if not outcome.feasible or any(
            abs(outcome.cost - other.cost) <= outcome.uncertainty + other.uncertainty * other.converged
            for other in standing
        ):
            return
        self._finds += not standing or any(other.course == outcome.course for other in standing)
        if not standing or outcome.cost < standing[0].cost + _NOTABLE * standing[0].scale:
            self._starts_at_news, self._work_at_news = self.starts, self._solver.work()

    def out_of_time(self) -> bool:
        return self._solver.out_of_time(self.share_of_time)

    def is_spent(self) -> bool:
        return self._solver.work() > self._most_work

    def stops(self) -> bool:
        idle_starts = self.starts - max(self._starts_at_news, self.first_starts)
        idle_work = self._solver.work() - self._work_at_news
        patience = self._patience * (1 + _PER_OPTIMUM * max(self._finds - 1, 0))
        exhausted = self.starts >= _MOST_PATIENCES * self._patience
        if self.stop is Stop.TIME_LIMIT or self.out_of_time():
            self.stop = Stop.TIME_LIMIT
        elif idle_starts >= patience and (idle_work >= self._least_work or exhausted):
            self.stop = Stop.REPEATS
        elif exhausted or self.is_spent():
            self.stop = Stop.EFFORT
        return self.stop is not Stop.OFF
