"""Policies for a problem with `exits`: drawn at random, and varied from one that has been run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hmpmas.problem.definition import Controlled, Exit, Problem, duration_of, may_leave_at_once
from hmpmas.result.types import Array
from hmpmas.search.moves import moved_controls, moved_decisions
from hmpmas.search.scatter import scattered
from hmpmas.search.space import Space

if TYPE_CHECKING:
    from numpy.random import RandomState

# The most switches that are drawn at once. Moves add more.
_MOST_WISHES = 12
# A shift or a new visit is a share of the horizon between these powers of ten.
_LEAST_SHIFT, _MOST_SHIFT = -2.7, -0.4
# The share of the drawn schedules that keep to one part of the horizon, as to one wave.
_NARROW = 0.6
# The share that are trains, in which each phase has a length of its own. That changes by a factor of about e to the
# second from one visit to the next. A train has up to the third of switches.
_TRAINS, _DRIFT, _LONGEST_TRAIN = 0.4, 0.25, 30
# A visit that is put into a gap takes this share of it, or its shortest duration.
_OF_A_GAP = 0.25


class Itinerary(NamedTuple):
    # As in `Policies`, with the constants to be chosen first.
    levels: Array
    # A row for each `optimal` exit to take: when, and to which phase.
    wishes: Array


class Trial(NamedTuple):
    """What an itinerary comes to. Its wishes are then the very exits that it took."""

    itinerary: Itinerary
    cost: float
    violation: float
    route: tuple[int, ...]
    ends: Array
    # The phase of each leg.
    phases: tuple[int, ...]
    # As in `Runs`.
    spending: Array


class Itineraries:
    def __init__(self, problem: Problem, space: Space, random: RandomState) -> None:
        self._space, self._random = space, random
        self._chosen = [_chosen_targets(phase.exits) for phase in problem.phases]
        self._forestalling = [
            _chosen_targets(
                way for place, way in enumerate(phase.exits) if may_leave_at_once(phase.exits, place)
            )
            for phase in problem.phases
        ]
        self._shortest = [own.lower if (own := duration_of(phase)) else 0.0 for phase in problem.phases]
        self._targets = sorted({target for own in self._chosen for target in own})
        self._moves: list[Callable[[Trial], Itinerary]] = []
        self._moves += [self._of_decisions] * space.has_decisions + [self._of_controls] * space.has_controls
        self._moves += [self._shifted, self._with_a_visit, self._edited] * bool(self._targets)
        self.has_choices, self.has_wishes = bool(self._moves), bool(self._targets)

    def drawn(self, count: int) -> list[Itinerary]:
        return [
            Itinerary(levels, self._wishes()) for levels in scattered(self._space, self._random, count).levels
        ]

    def varied(self, trial: Trial) -> Itinerary:
        return self._moves[self._random.randint(len(self._moves))](trial)

    def neighbours(self, trial: Trial) -> Iterator[Itinerary]:
        """With a visit more or fewer. Few of them pay until a local solve has moved the other switches."""
        wishes = trial.itinerary.wishes
        times = np.r_[0.0, wishes[:, 0], trial.ends[-1]]

        def with_rows(place: int, gone: int, rows: Array, delay: float = 0.0) -> Itinerary:
            rest = wishes[place + gone :] + np.array([delay, 0.0])
            return trial.itinerary._replace(wishes=np.vstack([wishes[:place], rows.reshape(-1, 2), rest]))

        for place in range(len(wishes)):
            yield with_rows(place, 2, wishes[:0])
            if place + 2 < len(wishes):
                period = wishes[place + 2, 0] - wishes[place, 0]
                yield with_rows(place, 2, wishes[:0], -period)
                yield with_rows(place, 0, wishes[place : place + 2], period)
        for place, (start, end) in enumerate(pairwise(times)):
            at = _phase_at(trial, (start + end) / 2)
            for target in self._chosen[at] if end > start else ():
                length = max(self._shortest[target], _OF_A_GAP * (end - start))
                first = max((start + end - length) / 2, start)
                yield with_rows(place, 0, np.array([first, target, first + length, at]))
        # Where a condition ends a visit at once, a chosen exit may forestall it at that very time.
        for at, (start, end) in zip(trial.phases, pairwise([0.0, *trial.ends]), strict=True):
            for target in self._forestalling[at] if end == start else ():
                yield with_rows(int(wishes[:, 0].searchsorted(start, "right")), 0, np.array([start, target]))

    def _wishes(self) -> Array:
        return self._train() if self._targets and self._random.rand() < _TRAINS else self._scattered()

    def _train(self) -> Array:
        random, horizon, wishes, at = self._random, self._space.horizon, list[tuple[float, int]](), 0
        time, count = horizon * random.rand() ** 3, 1 + int(_LONGEST_TRAIN * random.rand() ** 2)
        lengths = np.array([self._length() for _ in self._shortest])
        drifts = np.exp(_DRIFT * random.randn(len(lengths)))
        while len(wishes) < count and time < horizon and at >= 0:
            wishes.append((time, at := self._next(at)))
            time, lengths[at] = time + self._shortest[at] + lengths[at], lengths[at] * drifts[at]
        return np.array(wishes).reshape(-1, 2)

    def _scattered(self) -> Array:
        random, wishes, at = self._random, [], 0
        span = random.rand() ** 1.5 if random.rand() < _NARROW else 1.0
        first, count = (1 - span) * random.rand() ** 2, int((_MOST_WISHES + 1) * random.rand() ** 2)
        for share in np.sort(random.rand(count if self._targets else 0)):
            at = self._next(at)
            wishes.append((self._space.horizon * (first + span * share), at))
        return np.array(wishes).reshape(-1, 2)

    def _next(self, at: int) -> int:
        """A condition may take the run from a phase that has no such exit to one that has."""
        choices = self._chosen[at] or self._targets
        return choices[self._random.randint(len(choices))]

    def _length(self) -> float:
        return self._space.horizon * 10 ** self._random.uniform(_LEAST_SHIFT, _MOST_SHIFT)

    def _of_decisions(self, trial: Trial) -> Itinerary:
        return trial.itinerary._replace(
            levels=moved_decisions(self._space, trial.itinerary.levels[None], self._random)[0]
        )

    def _of_controls(self, trial: Trial) -> Itinerary:
        return trial.itinerary._replace(
            levels=moved_controls(self._space, trial.itinerary.levels, self._random, 1)[0]
        )

    def _shifted(self, trial: Trial) -> Itinerary:
        """One switch, two, or all from there on."""
        wishes, random = trial.itinerary.wishes.copy(), self._random
        if not len(wishes):
            return self._with_a_visit(trial)
        first = random.randint(len(wishes))
        wishes[first : first + random.choice([1, 2, len(wishes)]), 0] += (
            random.choice([-1, 1]) * self._length()
        )
        return trial.itinerary._replace(wishes=wishes)

    def _with_a_visit(self, trial: Trial) -> Itinerary:
        """To another phase and back, anywhere or soon after a switch. It may leave out the way back."""
        wishes, random, horizon = trial.itinerary.wishes, self._random, self._space.horizon
        time = (
            random.choice(trial.ends) + random.choice([-1, 1]) * self._length()
            if random.rand() < 0.5
            else horizon * random.rand()
        )
        time = time % horizon
        at = _phase_at(trial, time)
        visit = [(time, self._next(at)), (time + self._length(), at)][: 1 + (random.rand() < 0.85)]
        place = int(np.searchsorted(wishes[:, 0], time))
        return trial.itinerary._replace(wishes=np.vstack([wishes[:place], visit, wishes[place:]]))

    def _edited(self, trial: Trial) -> Itinerary:
        """Without a switch or two, with one to another phase, or with a visit taken out and put elsewhere."""
        wishes, random = trial.itinerary.wishes.copy(), self._random
        if not len(wishes):
            return self._with_a_visit(trial)
        first, kind = random.randint(len(wishes)), random.randint(4)
        if kind == 0:
            wishes[first, 1] = self._targets[random.randint(len(self._targets))]
        else:
            wishes = np.delete(wishes, slice(first, first + min(kind, 2)), axis=0)
        fewer = trial.itinerary._replace(wishes=wishes)
        return self._with_a_visit(trial._replace(itinerary=fewer)) if kind == 3 else fewer


def _chosen_targets(exits: Iterable[Exit]) -> list[int]:
    return [-1 if way.target is None else way.target for way in exits if isinstance(way.trigger, Controlled)]


def _phase_at(trial: Trial, time: float) -> int:
    return trial.phases[min(int(np.searchsorted(trial.ends, time, "right")), len(trial.phases) - 1)]
