"""When the search stops. It counts starts and arithmetic, so a busy machine gets the same answer as an idle one."""

from __future__ import annotations

import math
from collections import defaultdict
from enum import StrEnum

from hmpmas.search.interface import LocalSolver, Outcome, Solved
from hmpmas.search.optima import Optima
from hmpmas.search.space import Space

# Starts before any move, and starts in a row that may find nothing new: so many, and so many more for each free time.
_FIRST, _FIRST_PER_TIME = 4, 2
_PATIENCE, _PATIENCE_PER_TIME = 4, 4
# So many decisions at most count as free times.
_MOST_AS_TIMES = 3
# Each optimum that has been found makes another more likely. It adds this share to the patience.
_PER_OPTIMUM = 0.25
# The patience is this many times as long while only one start has reached the least cost.
_IF_UNCONFIRMED = 3
# Where a course has several optima, one solve in so many is keen, unless a start takes more work than the second.
_TURNS_OF_KEEN, _DEAR_START = 2, 0.1
# The search goes on for at least this much work after its last find, since small problems can afford many starts.
_LEAST_WORK = 0.02
# Narrow basins are likely where such a find is not its course's first, or where a state moves by this factor, as in
# exponential growth. The least work is then so many times more.
_EXPONENTIAL, _IF_RUGGED = 100.0, 15
# A state that has died out can come out this share of its size below 0.
_ROUNDING = 1e-9
# The most starts: so many, and so many more for each free time. And the most work.
_MOST, _MOST_PER_TIME, _MOST_WORK = 100, 40, 8.0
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
        effort, times = solver.problem.settings.effort, len(space.free) + min(space.decided, _MOST_AS_TIMES)
        self._solver, self._most_work, self._least_work = solver, effort * _MOST_WORK, effort * _LEAST_WORK
        self._patience = effort * (_PATIENCE + _PATIENCE_PER_TIME * times)
        self._most_starts = effort * (_MOST + _MOST_PER_TIME * times)
        # No run is the cheapest once the cost is seen to have no floor.
        self.is_pointless = False
        # Whether some course has several optima, and whether basins are likely to be narrow.
        self._has_rivals = self.is_rugged = False
        self._is_confirmed = False
        self._has_controls, self._effort = space.has_controls, effort
        self.first_starts = math.ceil(effort * (_FIRST + _FIRST_PER_TIME * times))
        self.work_for_a_batch = _OF_A_BATCH * self._most_work
        self.starts = self.simulations = self._finds = 0
        self.share_of_time, self.stop = 1.0, Stop.OFF
        self._starts_at_news, self._work_at_news = 0, 0.0

    def note(self, outcome: Solved, optima: Optima[Solved]) -> None:
        """Before it joins the `optima`. Only a new cost counts: a level valley is one find."""
        self.is_pointless = self.is_pointless or (outcome.feasible and outcome.status == "unbounded")
        standing = optima.standing()
        if not outcome.feasible:
            return
        if standing and optima.is_no_news(outcome, standing[0]):
            self._is_confirmed = True
        elif not standing or outcome.cost < standing[0].cost:
            self._is_confirmed = False
        if any(optima.is_no_news(outcome, other) for other in standing):
            return
        has_company = any(other.course == outcome.course for other in standing)
        self._finds += has_company or not standing
        self._has_rivals = self._has_rivals or (has_company and outcome.converged)
        self.is_rugged = self.is_rugged or self._is_exponential(outcome)
        if not standing or outcome.cost < standing[0].cost + _NOTABLE * standing[0].scale:
            self.is_rugged = self.is_rugged or has_company
            self._starts_at_news, self._work_at_news = self.starts, self._solver.work()

    def _is_exponential(self, outcome: Outcome) -> bool:
        """A state that starts at 0, or passes through it, moves by any factor and so does not count."""
        series = defaultdict[str, list[float]](list)
        for phase, visit in zip(self._solver.problem.phases, outcome.visits(), strict=False):
            rows = (
                visit.states[0].tolist(),
                visit.states.min(axis=0).tolist(),
                visit.states.max(axis=0).tolist(),
            )
            for name, *values in zip(phase.states, *rows, strict=False):
                series[name] += values
        return any(
            own[0] > 0 and -_ROUNDING < min(own) / max(own) < 1 / _EXPONENTIAL for own in series.values()
        )

    def affords_keen(self) -> bool:
        return self._has_controls and self._solver.work() <= self._effort * _DEAR_START * self.starts

    def next_is_keen(self, best: Outcome | None) -> bool:
        may_have_pulses = self._has_rivals and best is not None and best.may_pulse
        return may_have_pulses and self.starts % _TURNS_OF_KEEN == 0 and self.affords_keen()

    def out_of_time(self) -> bool:
        return self._solver.out_of_time(self.share_of_time)

    def is_spent(self) -> bool:
        return self.is_pointless or self._solver.work() > self._most_work

    def stops(self) -> bool:
        idle_starts = self.starts - max(self._starts_at_news, self.first_starts)
        idle_work = self._solver.work() - self._work_at_news
        patience = self._patience * (1 + _PER_OPTIMUM * max(self._finds - 1, 0))
        patience *= 1 if self._is_confirmed else _IF_UNCONFIRMED
        exhausted = self.starts >= self._most_starts
        least_work = self._least_work * (_IF_RUGGED if self.is_rugged else 1)
        if self.stop is Stop.TIME_LIMIT or self.out_of_time():
            self.stop = Stop.TIME_LIMIT
        elif idle_starts >= patience and (idle_work >= least_work or exhausted):
            self.stop = Stop.REPEATS
        elif exhausted or self.is_spent():
            self.stop = Stop.EFFORT
        return self.stop is not Stop.OFF
