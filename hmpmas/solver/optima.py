"""What the local solves of one search have found, and how their outcomes compare."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hmpmas.result.types import CONVERGED
from hmpmas.solver.context import Context
from hmpmas.solver.local import Outcome
from hmpmas.solver.plan import Course, Mode
from hmpmas.solver.status import OUTDONE

# An optimum within this part of the best cost earns more starts in its course and across its borders.
_COMPETITIVE = 0.05
# Optima of one course whose times agree to this part of the horizon are the same.
_SAME_TIMES = 0.01


class Optima:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.all: list[Outcome] = []
        # Rough optima that have been solved again precisely, and runs that are no optima after all.
        self._replaced: set[Outcome] = set()
        self.unlisted: set[Outcome] = set()

    def add(self, outcome: Outcome) -> Outcome:
        """Keep an outcome, or return the one that it repeats."""
        if not outcome.final and outcome.feasible:
            for other in self.all:
                if (
                    other.feasible
                    and self._alike(outcome, other)
                    and other.cost <= outcome.cost + other.uncertainty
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
        return next((each for each in self.standing() if course in (None, each.plan.course)), None)

    def competitive(self, outcome: Outcome | None) -> bool:
        best = self.cheapest()
        if best is None or outcome is None:
            return best is None
        return outcome.feasible and outcome.cost - outcome.uncertainty < best.cost + _COMPETITIVE * best.scale

    def proven_cost(self) -> float:
        return min(
            (each.cost for each in self.all if each.final and each.status == CONVERGED), default=math.inf
        )

    def promising(self) -> Outcome | None:
        """The cheapest rough optimum that could still beat every precise one."""
        proven = self.proven_cost()
        return next(
            (each for each in self.standing() if not each.final and each.cost - each.uncertainty < proven),
            None,
        )

    def nearby(self, course: Course, ends: Sequence[float], cost: float) -> Outcome | None:
        """A known optimum that a descent has come close to from above."""
        for other in self.all:
            cheaper = other.status == CONVERGED and other.plan.course == course and other.cost <= cost
            if cheaper and self._apart(ends, other.plan.ends) < 2 * _SAME_TIMES:
                return other
        return None

    def best(self) -> Outcome | None:
        """The cheapest run. One that did not converge wins if it is clearly cheaper, since that is the truth."""
        standing, tolerance = self.standing(), self._context.settings.tolerance
        if not standing:
            return min(
                (each for each in self.all if each not in self._replaced),
                key=_nearness_to_feasible,
                default=None,
            )

        def handicapped(outcome: Outcome) -> float:
            if not outcome.final:
                return outcome.cost + outcome.uncertainty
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

    def others(self, best: Outcome) -> list[Outcome]:
        """The other local optima, cheapest first."""
        found = [best]
        for outcome in self.standing():
            at_minimum = outcome.final or outcome.descent.outer.at_minimum
            listed = outcome.status in (CONVERGED, OUTDONE) and at_minimum and outcome not in self.unlisted
            if listed and not any(self._alike(outcome, other) for other in found):
                found.append(outcome)
        return found[1:]

    def _alike(self, first: Outcome, second: Outcome) -> bool:
        """The same policy: equal costs and equal times. A precise run may lie just across a border."""
        return (
            abs(first.cost - second.cost) <= first.uncertainty + second.uncertainty + 1e-5 * first.scale
            and len(first.plan.legs) == len(second.plan.legs)
            and (first.plan.course == second.plan.course or first.final or second.final)
            and self._apart(first.plan.ends, second.plan.ends) < _SAME_TIMES
        )

    def _apart(self, first: Sequence[float], second: Sequence[float]) -> float:
        return max(abs(a - b) for a, b in zip(first, second, strict=True)) / self._context.horizon


def _nearness_to_feasible(outcome: Outcome) -> tuple[bool, float]:
    """A run that breaks only the user's constraints is a real run, and says more than one that breaks a guard."""
    return outcome.culprit is None or outcome.culprit.key.kind not in ("path", "run"), outcome.violation
