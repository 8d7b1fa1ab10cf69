"""What the local solves of one search have found, and how their outcomes compare."""

from __future__ import annotations

import math

from hmpmas.result.types import Ending
from hmpmas.solver.outcome import Course, Outcome

# An optimum within this part of the best cost earns more starts in its course and across its borders.
_COMPETITIVE = 0.05
# Optima of one course whose times agree to this part of the horizon are the same.
_SAME_TIMES = 0.01
# A run that did not converge must be cheaper by this many times its errors to be the answer.
_CLEARLY = 10.0
# Costs within this share of the tolerance are equal.
_TIE = 0.02


class Optima:
    def __init__(self, horizon: float, tolerance: float) -> None:
        self._horizon, self._tolerance = horizon, tolerance
        self.all: list[Outcome] = []
        # Rough optima that have been solved again precisely, and runs that are no optima after all.
        self._replaced: set[Outcome] = set()
        self.unlisted: set[Outcome] = set()

    def add(self, outcome: Outcome) -> Outcome:
        """Keep an outcome, or return the one that it repeats."""
        for other in self.all if outcome.feasible else ():
            as_good = other.feasible and other.final >= outcome.final and other.converged >= outcome.converged
            if (
                as_good
                and self._alike(outcome, other)
                and other.cost <= outcome.cost + other.uncertainty * (not other.final)
            ):
                return other
        self.all.append(outcome)
        return outcome

    def retire(self, rough: Outcome) -> None:
        self._replaced |= {each for each in self.all if not each.final and self._alike(each, rough)}

    def standing(self) -> list[Outcome]:
        """Cheapest first."""
        feasible = (each for each in self.all if each.feasible and each not in self._replaced)
        return sorted(feasible, key=lambda each: each.cost)

    def cheapest(self, course: Course | None = None) -> Outcome | None:
        return next((each for each in self.standing() if course in (None, each.course)), None)

    def competitive(self, outcome: Outcome | None) -> bool:
        best = self.cheapest()
        if best is None or outcome is None:
            return best is None
        return outcome.feasible and outcome.cost - outcome.uncertainty < best.cost + _COMPETITIVE * best.scale

    def promising(self) -> Outcome | None:
        """The cheapest rough optimum that could still beat every precise one."""
        proven = min((each.cost for each in self.all if each.final and each.converged), default=math.inf)
        return next(
            (each for each in self.standing() if not each.final and each.cost - each.uncertainty < proven),
            None,
        )

    def best(self) -> Outcome | None:
        """The cheapest run. One that did not converge wins if it is clearly cheaper, since that is the truth."""
        if standing := self.standing():
            return self._cheapest_of(standing) if len(standing) > 1 else standing[0]
        # A run that breaks only the user's constraints is a real run, and says more than one that breaks a guard.
        rest = (each for each in self.all if each not in self._replaced)
        return min(rest, key=lambda each: (each.culprit is None, each.violation), default=None)

    def _cheapest_of(self, outcomes: list[Outcome]) -> Outcome:
        """Between mirror images, which only rounding would tell apart, the later switches win."""
        costs = {outcome: self._handicapped(outcome) for outcome in outcomes}
        best = min(outcomes, key=costs.__getitem__)
        tied = costs[best] + _TIE * self._tolerance * best.scale
        mirrors = [
            each for each in outcomes if costs[each] <= tied and each.converged and each.course == best.course
        ]
        return max(mirrors, key=lambda each: each.ends) if best.converged else best

    def _handicapped(self, outcome: Outcome) -> float:
        if not outcome.final:
            return outcome.cost + outcome.uncertainty
        if not outcome.converged:
            return outcome.cost + _CLEARLY * (self._tolerance + outcome.violation) * outcome.scale
        # Margins must not decide between courses, and a tie goes to the one that only just meets no guard.
        touches = sum(
            ending is Ending.GUARD and (end == start or outcome.guard_record(index).rate_price > 0)
            for index, (ending, start, end) in enumerate(
                zip(outcome.course, outcome.starts, outcome.ends, strict=True)
            )
        )
        return outcome.cost - outcome.solution.cost_of_margins + 2 * touches * self._tolerance * outcome.scale

    def others(self, best: Outcome) -> list[Outcome]:
        """The other local optima, cheapest first."""
        found = [best]
        for outcome in self.standing():
            listed = outcome is not best and outcome.converged and outcome not in self.unlisted
            if listed and not any(self._alike(outcome, other) for other in found):
                found.append(outcome)
        return found[1:]

    def _alike(self, first: Outcome, second: Outcome) -> bool:
        """The same policy: equal costs and equal times. A precise run may lie just across a border."""
        return (
            abs(first.cost - second.cost) <= first.uncertainty + second.uncertainty
            and len(first.ends) == len(second.ends)
            and (first.course == second.course or first.final != second.final)
            and all(
                abs(a - b) < _SAME_TIMES * self._horizon for a, b in zip(first.ends, second.ends, strict=True)
            )
        )
