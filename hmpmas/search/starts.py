"""The starts that are not drawn at random: the guess, an earlier result, and the course as it is written."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hmpmas.errors import InputError
from hmpmas.problem.definition import Autonomous, Controlled, Fixed
from hmpmas.result.types import Ending, Result
from hmpmas.search.interface import ENDINGS, TIMELESS, LocalSolver, Policies, Start
from hmpmas.search.scatter import ordered_shares
from hmpmas.search.space import Space

# The arguments of `Space.constants`. The second lot is for when the first has no finite run.
_LEVELS = (((0.5, 0.0), (None, 1.0), (1.0, -1.0)), ((0.0, 10.0), (0.25, -10.0), (0.75, 1e3), (0.01, -1e3)))
# Where in its room a time that has no guess is tried.
_SHARES = (0.5, 0.15, 0.3, 0.75)
_LASTING = {float(place) for place, ending in enumerate(ENDINGS) if ending not in TIMELESS}


class Starts:
    def __init__(self, solver: LocalSolver, space: Space, result: Result | None) -> None:
        self._solver, self._space, self._result = solver, space, result
        self.has_result, guess = result is not None, solver.problem.settings.guess
        self._guess = {int(key[3:]) - 1: time - space.origin for key, time in guess.items()}
        if result:
            names = [phase.name for phase in space.phases]
            if not any(name in result.phases for name in names):
                raise InputError(
                    f"the result to start from has the phases {', '.join(result.phases)}, but this problem has "
                    f"{', '.join(names)}. Start from a result of this problem, or give no start."
                )
            ends = {
                index: result.phases[name].end for index, name in enumerate(names) if name in result.phases
            }
            self._guess |= {index: end - space.origin for index, end in ends.items()}

    def given(self) -> Iterator[Start]:
        """The earlier result if its course is still possible, and then constant controls at the guessed times."""
        guessed = self._guessed()
        first = next(guessed, None)
        resumed = self._solver.resume(self._result) if self._result else None
        # Whether the first guard holds on entry is settled by the initial state alone.
        if (
            resumed
            and len({each.course[0] is Ending.GUARD_ON_ENTRY for each in (resumed, first or resumed)}) == 1
        ):
            yield resumed
        if first:
            yield first
            yield from guessed

    def _guessed(self) -> Iterator[Start]:
        """The best first: the most phases that take time, the least violation, the least cost."""
        space = self._space
        shares = _SHARES[: None if any(index not in self._guess for index in space.free) else 1]
        choices = np.empty((len(shares), len(space.phases), 2))
        choices[:, :, 0] = [self._guess.get(index, math.nan) for index in range(len(space.phases))]
        choices[:, :, 1] = ordered_shares(space, np.array(shares)[:, None])
        for recipes in _LEVELS:
            levels = space.constants(recipes)
            if space.decided and recipes is _LEVELS[0]:
                starts = {
                    **self._solver.problem.parameters,
                    **(self._result.decisions if self._result else {}),
                }
                decisions = [starts.get(name, 0.0) for name in space.phases[0].controls]
                levels = [np.append(decisions, each[space.decided :]) for each in levels]
            policies = Policies(choices.repeat(len(levels), axis=0), np.array(levels * len(shares))[:, None])
            runs = self._solver.simulate(policies, math.inf)
            facts = zip(runs.endings.tolist(), runs.violations.tolist(), runs.costs.tolist(), strict=True)
            ranks = [
                (-sum([ending in _LASTING for ending in endings]), violation, cost, row)
                for row, (endings, violation, cost) in enumerate(facts)
                if math.isfinite(cost)
            ]
            if ranks:
                yield from filter(
                    None, (self._solver.start(policies.take(rank[-1])) for rank in sorted(ranks))
                )
                return

    def through_every_guard(self, policy: Policies, met_on_entry: bool) -> Start | None:
        """At even times. This course may pay only when followed to its end, where no simulation takes it."""
        space, start = self._space, 0.0
        forced: list[tuple[Ending, float]] = []
        for index, phase in enumerate(space.phases):
            until, ending, end = phase.until, Ending.HORIZON, space.horizon
            if phase.decides:
                ending, end = Ending.FIXED_PASSED, start
            elif isinstance(until, Fixed) and until.time.value - space.origin <= space.horizon:
                ending, end = Ending.FIXED, until.time.value - space.origin
            elif index == 0 and met_on_entry:
                ending, end = Ending.GUARD_ON_ENTRY, start
            elif isinstance(until, Controlled | Autonomous):
                ending = Ending.OPTIMAL if isinstance(until, Controlled) else Ending.GUARD
                end = min(start + space.horizon / len(space.phases), space.horizon)
            forced.append((ending, start := end))
            if ending is Ending.HORIZON:
                break
        return self._solver.start(policy, forced)
