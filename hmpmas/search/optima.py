"""What the local solves of one search have found, and how their outcomes compare."""

from __future__ import annotations

import math
from collections import Counter
from typing import Generic

from hmpmas.result.types import Array, Ending
from hmpmas.search.interface import Course, Outcome, Policies, Solved
from hmpmas.search.space import Space, Span

# An optimum within this part of the best cost earns more starts around it and across its borders.
_COMPETITIVE = 0.05
# Two policies are one if their switches are within this part of the horizon, and their controls differ by less than
# the second share of their size, or the third of their range.
_SAME_TIMES, _SAME_CONTROLS, _NO_CONTROL = 0.015, 0.25, 1e-3
# A run that did not converge must be cheaper by this many times its errors to be the answer.
_CLEARLY = 10.0
# Rough costs of one optimum seldom differ by more than this share of their uncertainties.
_LIKELY = 0.15
# Costs within this share of the tolerance are equal.
_TIE = 0.02
# Costs within this share are nearer than most models are to the truth. A cost below the second share of its scale is
# no measure of another.
_NEAR_TIE, _NEAR_ZERO = 0.01, 0.1


def measure_of(best: Outcome) -> float:
    return abs(best.cost) if abs(best.cost) > _NEAR_ZERO * best.scale else best.scale


def is_near_tie(best: Outcome, other: Outcome) -> bool:
    return other.cost - best.cost <= _NEAR_TIE * measure_of(best)


def is_gain(new: Outcome, old: Outcome) -> bool:
    return new.cost < old.cost - _LIKELY * (new.uncertainty + old.uncertainty)


def _cost_alike(first: Outcome, second: Outcome) -> bool:
    """And in one course, except that a precise run may lie just across a border."""
    near = abs(first.cost - second.cost) <= first.uncertainty + second.uncertainty
    return near and (first.course == second.course or first.final != second.final)


class Optima(Generic[Solved]):
    def __init__(self, space: Space, tolerance: float) -> None:
        self._space, self._tolerance = space, tolerance
        self.all: list[Solved] = []
        # How many starts have led to each.
        self.hits: Counter[Solved] = Counter()
        # What each rough optimum became when it was solved again, and runs that are no optima after all.
        self._replaced: dict[Solved, Solved] = {}
        self.unlisted: set[Solved] = set()
        self._policies: dict[Outcome, Policies] = {}
        self._portraits: dict[Outcome, tuple[Array, Array]] = {}
        self._spells: dict[Outcome, list[Span]] = {}

    def add(self, outcome: Solved, hits: int = 1) -> Solved:
        """Keep an outcome, or return the one that it repeats."""
        twins = (other for other in self.all if outcome.feasible and self._repeats(outcome, other))
        if outcome in self.all:
            kept = outcome
        elif (kept := next(twins, outcome)) is outcome:
            self.all.append(outcome)
        else:
            self._policies.pop(outcome), self._portraits.pop(outcome), self._spells.pop(outcome)
        while kept in self._replaced:
            kept = self._replaced[kept]
        self.hits[kept] += hits
        return kept

    def _repeats(self, outcome: Solved, other: Solved) -> bool:
        as_good = other.feasible and other.final >= outcome.final and other.converged >= outcome.converged
        # Pulses that differ too little for a portrait can still differ in cost.
        share = _LIKELY if outcome.may_pulse and self._space.has_controls else 1.0
        doubt = 0.0 if other.final else share * min(outcome.uncertainty, other.uncertainty)
        return as_good and other.cost <= outcome.cost + doubt and self._alike(outcome, other)

    def is_no_news(self, outcome: Solved, other: Solved) -> bool:
        """Unlike controls may be told apart by costs that are nearer than their uncertainties, which are cautious."""
        apart = abs(outcome.cost - other.cost)
        doubt = outcome.uncertainty + other.uncertainty * other.converged
        if self._space.has_controls and outcome.converged and other.converged and apart > _LIKELY * doubt:
            return apart <= doubt and self._alike(outcome, other)
        return apart <= doubt

    def replace(self, rough: Solved, precise: Solved) -> None:
        """And its twins, except one that is clearly cheaper than what it became."""
        twins = [each for each in self.standing() if not each.final and self._alike(each, rough)]
        twins = [each for each in twins if each is rough or not is_gain(each, precise)]
        if precise.final:
            precise = self.add(precise, 0)
        elif known := [each for each in self._proven() if precise.converged and self._alike(each, precise)]:
            precise = known[0]
        else:
            self.all.append(precise)
        self._replaced |= dict.fromkeys(twins, precise)
        self.hits[precise] += sum(self.hits.pop(twin, 0) for twin in twins)

    def policy(self, outcome: Outcome) -> Policies:
        if outcome not in self._policies:
            self._policies[outcome] = self._space.policy_of(outcome)
        return self._policies[outcome]

    def portrait(self, outcome: Outcome) -> tuple[Array, Array]:
        if outcome not in self._portraits:
            choices, levels = self.policy(outcome)
            self._portraits[outcome] = self._space.portraits(choices[None, :, 0], levels[None])
        return self._portraits[outcome]

    def _spells_of(self, outcome: Outcome) -> list[Span]:
        if outcome not in self._spells:
            self._spells[outcome] = self._space.spells(outcome)
        return self._spells[outcome]

    def standing(self) -> list[Solved]:
        """Cheapest first."""
        feasible = (each for each in self.all if each.feasible and each not in self._replaced)
        return sorted(feasible, key=lambda each: each.cost)

    def cheapest(self, course: Course | None = None) -> Solved | None:
        return next((each for each in self.standing() if course in (None, each.course)), None)

    def competitive(self, outcome: Solved | None) -> bool:
        best = self.cheapest()
        if best is None or outcome is None:
            return best is None
        return outcome.feasible and outcome.cost - outcome.uncertainty < best.cost + _COMPETITIVE * best.scale

    def _proven(self) -> list[Solved]:
        return [each for each in self.all if each.final and each.converged]

    def proven_cost(self) -> float:
        return min((each.cost for each in self._proven()), default=math.inf)

    def contenders(self) -> list[Solved]:
        """The cheapest optimum, and those that may be as cheap."""
        solved = [each for each in self.standing() if each.converged]
        return [
            each for each in solved if each.cost - each.uncertainty < solved[0].cost + solved[0].uncertainty
        ]

    def near_ties(self) -> list[Solved]:
        """The rough ones in the best run's course, which may only have stopped short on its slope."""
        if (best := self.best()) is None or not best.converged:
            return []
        rough = (each for each in self.standing() if not each.final and each.converged)
        return [each for each in rough if each.course == best.course and is_near_tie(best, each)]

    def promising(self) -> Solved | None:
        """The cheapest rough optimum that could still beat every precise one."""
        proven = self.proven_cost()
        return next(
            (each for each in self.standing() if not each.final and each.cost - each.uncertainty < proven),
            None,
        )

    def best(self) -> Solved | None:
        """The cheapest run. One that did not converge wins if it is clearly cheaper, since that is the truth."""
        if standing := self.standing():
            return self._cheapest_of(standing) if len(standing) > 1 else standing[0]
        # A run that breaks only the user's constraints is a real run, and says more than one that breaks a guard.
        rest = (each for each in self.all if each not in self._replaced)
        return min(rest, key=lambda each: (each.breaks_guard, each.violation), default=None)

    def _cheapest_of(self, outcomes: list[Solved]) -> Solved:
        """Between mirror images, which only rounding would tell apart, the later switches win."""
        costs = {outcome: self._handicapped(outcome) for outcome in outcomes}
        best = min(outcomes, key=costs.__getitem__)
        tied = costs[best] + _TIE * self._tolerance * best.scale
        mirrors = [
            each for each in outcomes if costs[each] <= tied and each.converged and each.course == best.course
        ]
        return max(mirrors, key=lambda each: each.ends) if best.converged else best

    def _handicapped(self, outcome: Solved) -> float:
        if not outcome.final:
            return outcome.cost + outcome.uncertainty
        if not outcome.converged:
            return outcome.cost + _CLEARLY * (self._tolerance + outcome.violation) * outcome.scale
        # Margins must not decide between courses, and a tie goes to the one that only just meets no guard.
        touches = sum(
            ending is Ending.GUARD and (end == start or outcome.guard_record(index).is_grazed)
            for index, (ending, start, end) in enumerate(
                zip(outcome.course, outcome.starts, outcome.ends, strict=True)
            )
        )
        return outcome.cost - outcome.cost_of_margins + 2 * touches * self._tolerance * outcome.scale

    def distinct(self, best: Solved) -> dict[Solved, int]:
        """The best run and then the other local optima, cheapest first, with the starts that led to each."""
        found = {best: self.hits[best]}
        for outcome in self.standing():
            if outcome is best:
                continue
            twins = (other for other in found if self._alike(outcome, other))
            # A level valley is listed once.
            level = (other for other in list(found)[1:] if _cost_alike(outcome, other))
            if twin := next(twins, None) or next(level, None):
                found[twin] += self.hits[outcome]
            elif outcome.converged and outcome not in self.unlisted:
                found[outcome] = self.hits[outcome]
        return found

    def _alike(self, first: Solved, second: Solved) -> bool:
        """The same policy at the same cost."""
        if not _cost_alike(first, second):
            return False
        spells, others = self._spells_of(first), self._spells_of(second)
        near = _SAME_TIMES * self._space.horizon
        if len(spells) != len(others) or any(
            a.kind != b.kind or abs(a.end - b.end) > near for a, b in zip(spells, others, strict=True)
        ):
            return False
        controls, other_controls = self.portrait(first)[1], self.portrait(second)[1]
        allowed = _SAME_CONTROLS * (abs(controls) + abs(other_controls)) / 2 + _NO_CONTROL
        return bool(abs(controls - other_controls).sum() <= allowed.sum())
