"""The simulated runs of a problem with `exits`: which of them to breed from, and which deserve a local solve."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from hmpmas.result.types import Array
from hmpmas.search.itineraries import Trial
from hmpmas.search.selection import most_isolated, points_of
from hmpmas.search.space import KNOTS, Space

# Runs of one route are of one kind if their switches are this near, as a share of the horizon, and their levels as a
# share of their ranges.
_NEAR_TIMES, _NEAR_LEVELS = 0.05, 0.15
# A simulated run that breaks a constraint by less than this ranks as feasible.
_NEARLY_FEASIBLE = 0.01
# Only so many of the best kinds are compared with each other, which takes the square of their number.
_MOST_COMPARED = 700


def rank(trial: Trial) -> tuple[float, float]:
    return max(trial.violation, _NEARLY_FEASIBLE), trial.cost


class Pool:
    """It keeps the best run of each kind, and those at which local solves have begun or ended."""

    def __init__(self, space: Space) -> None:
        self._space, self._kinds = space, dict[Hashable, Trial]()
        self.tried: list[Trial] = []
        self._visited: list[Array] = []
        self.least_broken: Trial | None = None

    def add(self, trial: Trial) -> None:
        kind = trial.route, (trial.ends // (2 * _NEAR_TIMES * self._space.horizon)).tobytes()
        if kind not in self._kinds or rank(trial) < rank(self._kinds[kind]):
            self._kinds[kind] = trial
        if not self.least_broken or (trial.violation, trial.cost) < (
            self.least_broken.violation,
            self.least_broken.cost,
        ):
            self.least_broken = trial

    def avoid(self, trial: Trial) -> None:
        self.tried.append(trial)
        self._visited.append(self._points([trial])[0])

    def ranked(self) -> list[Trial]:
        return sorted(self._kinds.values(), key=rank)

    def leaders(self) -> list[Trial]:
        """The best of each route, best first."""
        return sorted({trial.route: trial for trial in reversed(self.ranked())}.values(), key=rank)

    def is_new(self, trial: Trial) -> bool:
        return not any(self._is_near(trial, tried) for tried in self.tried)

    def isolated(self) -> Iterator[Trial]:
        """Of the runs so far, those that are far from every better one."""
        if trials := self.ranked()[:_MOST_COMPARED]:
            for row in most_isolated(self._points(trials), np.zeros(len(trials), int), self._visited, []):
                yield trials[row]

    def _shares(self, levels: Array) -> Array:
        spans = self._space.ranges()[1]
        return (levels / np.where(spans > 0, spans, 1.0))[..., ~self._space.is_peak]

    def _is_near(self, first: Trial, second: Trial) -> bool:
        if (
            first.route != second.route
            or abs(first.ends - second.ends).max() > _NEAR_TIMES * self._space.horizon
        ):
            return False
        apart = abs(self._shares(first.itinerary.levels - second.itinerary.levels)).mean(axis=0)
        return bool(apart.max(initial=0.0) < _NEAR_LEVELS)

    def _points(self, trials: Sequence[Trial]) -> Array:
        """Without the decisions, which matter only by what they do to the run."""
        edges, phases = (
            np.linspace(0, self._space.horizon, KNOTS + 1)[:, None],
            np.eye(len(self._space.phases)),
        )
        shares = [
            np.diff(((each.ends - edges[:-1]) / edges[1]).clip(0, 1), prepend=0.0) @ phases[list(each.phases)]
            for each in trials
        ]
        levels = self._shares(np.array([each.itinerary.levels for each in trials]))
        controls = levels[..., np.count_nonzero(~self._space.is_peak[: self._space.decided]) :]
        controls = np.broadcast_to(controls, (len(trials), KNOTS, controls.shape[2]))
        return points_of(np.array(shares).mT, controls.mT, np.array([each.spending for each in trials]))
