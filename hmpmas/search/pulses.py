"""Controls like those of a good run, but in more pulses or fewer.

A local solve moves the edges of a pulse, and seldom makes one. A brief one often loses where a longer one pays, and a
solver's smoothing draws every start to steady controls.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray

from hmpmas.result.types import Array
from hmpmas.search.interface import Indices, Outcome, Policies, Runs
from hmpmas.search.space import KNOTS, Space

# A pulse of a week must show in a horizon of two years.
_KNOTS = 4 * (KNOTS - 1) + 1
# A control is in use from when it has spent this share of its total, until that much is left.
_SLIVER = 0.01
# The share of its period that a pulse takes, unless a bound makes it longer. Beyond the second, the train spreads.
_DUTY, _MOST_DUTY = 0.3, 0.5
# A control within this share of its range from a bound is in a spell on that bound.
_NEAR_BOUND = 0.3
# The knots that an interruption of a spell lasts for.
_LENGTHS = (2, 4, 9)
# A spell is split if the horizon is this many times as long. Its halves move apart by these shares of it.
_LONGEST_SPLIT, _SPLITS = 6, (0.3, 0.8)
# A train is recounted on this many knots. One in so many is kept, while the briefest spell still has the last number.
_FINEST, _STRIDES, _IN_A_SPELL = 8 * (_KNOTS - 1) + 1, (4, 2), 3
# More controls than this are changed all as one.
_MOST_APART = 3
# An edit that costs this share more before it is solved is hopeless, and so is one that breaks a bound by the second.
_HOPELESS, _FAR_OUTSIDE = 0.05, 0.2


class Pulses:
    def __init__(self, space: Space, outcome: Outcome) -> None:
        self._space, self._outcome, self._policy = space, outcome, space.policy_of(outcome, _KNOTS)

    def train(self, count: int) -> Policies:
        """As much of each control in all, but in even pulses while it is in use. That pays if small doses do little."""
        space, knots = self._space, np.arange(_KNOTS)
        resting = np.clip(0.0, space.lower, space.upper)
        levels = np.tile(resting, (_KNOTS, 1))
        for name in np.unique(space.names):
            columns = space.names == name
            doses, column = self._in_force(self._policy.levels - resting, columns), int(columns.argmax())
            if (spent := abs(doses).cumsum())[-1] > 0:
                first, last = spent.searchsorted([_SLIVER * spent[-1], (1 - _SLIVER) * spent[-1]])
                period, dose = (last + 1 - first) / (count - 1 + _DUTY), doses.sum() / count
                room = abs((space.upper if dose > 0 else space.lower)[columns] - resting[column]).max()
                width = max(_DUTY * period, abs(dose) / room if room else 0.0)
                period = max(period, min(width / _MOST_DUTY, (_KNOTS - width) / (count - 1)))
                length = (count - 1) * period + width
                start = max(min((first + last + 1 - length) / 2, _KNOTS - length), 0.0)
                begins = start + period * np.arange(count)[:, None]
                shares = (knots + 1 - begins).clip(0.0, width) - (knots - begins).clip(0.0, width)
                levels[:, columns] += dose / width * shares.sum(axis=0)[:, None]
        return self._policy._replace(levels=levels.clip(space.lower, space.upper))

    def recounts(self) -> Iterator[Policies]:
        """Each train with a period more and one fewer, squeezed or stretched to take the time that it did."""
        finest = self._space.policy_of(self._outcome, _FINEST)
        borders = (np.append(0.0, self._outcome.ends) / self._space.horizon * (_FINEST - 1)).tolist()
        for columns, sides in self._sides(finest.levels):
            edges = np.flatnonzero(np.diff(sides > 0, prepend=False, append=False)).reshape(-1, 2) - 0.5
            for first, stop in sorted({(0.0, borders[-1]), *pairwise(borders)}):
                pulses = edges.clip(first, stop)
                if len(pulses := pulses[pulses[:, 1] > pulses[:, 0] + 1]) > 1:
                    middle = len(pulses) // 2
                    earlier, later = pulses[middle - 1 : middle + 1].mean(axis=1)
                    for cut, resume in [(later, earlier), (earlier, later)][: len(pulses) - 1]:
                        yield self._spliced(finest, columns, pulses.ravel(), cut, resume)

    def _spliced(
        self, finest: Policies, columns: NDArray[np.bool_], edges: Array, cut: float, resume: float
    ) -> Policies:
        """Between the outer edges, the levels up to `cut` and then those from `resume` on."""
        knots, first, stop = np.arange(_FINEST), edges[0], edges[-1]
        pace = 1 + (cut - resume) / (stop - first)
        sources = first + (knots - first) * pace
        sources = np.where(sources < cut, sources, sources + resume - cut)
        sources = np.where((first < knots) & (knots < stop), sources, knots)
        levels = finest.levels.copy()
        levels[:, columns] = np.interp(sources, knots, self._in_force(levels, columns))[:, None]
        briefest = np.diff(edges).min() / pace
        stride = next((each for each in _STRIDES if briefest >= _IN_A_SPELL * each), _STRIDES[-1])
        padded = np.pad(levels, ((stride // 2, stride // 2 - 1), (0, 0)), mode="edge")
        means = padded.reshape(-1, stride, levels.shape[1]).mean(axis=1)
        return finest._replace(levels=means.clip(self._space.lower, self._space.upper))

    def edits(self, simulate: Callable[[Policies], Runs]) -> Iterator[Policies]:
        """Each spell on a bound left out, split, or interrupted where that costs least; by cost for the size."""
        groups = list(self._edits_by_spell())
        if not groups:
            return
        levels = np.array([self._policy.levels, *(each for _, group in groups for each in group)])
        policies = Policies(np.tile(self._policy.choices, (len(levels), 1, 1)), levels)
        runs = simulate(policies)
        excess = (runs.costs - runs.costs[0]) / self._outcome.scale
        breach = np.fmax(runs.violations - runs.violations[0], 0.0)
        excess = np.where((excess < _HOPELESS) & (breach < _FAR_OUTSIDE), excess + _HOPELESS * breach, np.inf)
        first, best = 1, []
        for length, group in groups:
            row = first + int(excess[first : first + len(group)].argmin())
            best.append((excess[row] / length, row))
            first += len(group)
        yield from (policies.take(row) for price, row in sorted(best) if price < np.inf)

    def _edits_by_spell(self) -> Iterator[tuple[int, list[Array]]]:
        """A length, and the levels with the other bound for that long at each of some places."""
        space, old = self._space, self._policy.levels
        for columns, sides in self._sides(old):
            for side, spell in groupby(range(_KNOTS), key=sides.__getitem__):
                knots, other = list(spell), (space.lower if side > 0 else space.upper)[columns]
                for length, starts in _windows(knots[0], knots[-1] + 1) if side else ():
                    group = [old.copy() for _ in starts]
                    for levels, start in zip(group, starts, strict=True):
                        levels[start : start + length, columns] = other
                    yield length, group
                for apart in _SPLITS if side and 1 < len(knots) < _KNOTS / _LONGEST_SPLIT else ():
                    yield 2 * len(knots), [self._split(knots, math.ceil(apart * len(knots)), columns, other)]

    def _sides(self, old: Array) -> Iterator[tuple[NDArray[np.bool_], Indices]]:
        """The columns of each control, and at each knot 1 near its upper bound, -1 near its lower one, or else 0."""
        space, names = self._space, np.unique(self._space.names)
        free = np.isfinite(space.upper - space.lower) & (space.lower < space.upper)
        places = np.divide(old - space.lower, space.upper - space.lower, out=np.zeros(old.shape), where=free)
        for columns in (
            [free & (space.names == name) for name in names] if len(names) <= _MOST_APART else [free]
        ):
            place = self._in_force(places, columns, np.nan)
            yield columns, 1 * (place > 1 - _NEAR_BOUND) - (place < _NEAR_BOUND)

    def _split(self, knots: list[int], push: int, columns: NDArray[np.bool_], other: Array) -> Array:
        """With the halves of a spell pushed apart, each by so many knots if there is room."""
        old, first, stop = self._policy.levels, knots[0], knots[-1] + 1
        levels, middle = old.copy(), (first + stop) // 2
        early, late = min(push, first), min(push, _KNOTS - stop)
        levels[first:stop, columns] = other
        levels[first - early : middle - early, columns] = old[first:middle, columns]
        levels[middle + late : stop + late, columns] = old[middle:stop, columns]
        return levels

    def _in_force(self, levels: Array, columns: NDArray[np.bool_], otherwise: float = 0.0) -> Array:
        """At each knot, the mean of those of the columns that belong to the phase in force."""
        found, ends = np.full(len(levels), otherwise), self._outcome.ends
        phases = np.searchsorted(ends[:-1], np.linspace(0.0, self._space.horizon, len(levels)), side="right")
        for index, own in enumerate(self._space.columns[: len(ends)]):
            if columns[own].any():
                found[phases == index] = levels[phases == index, own][:, columns[own]].mean(axis=1)
        return found


def _windows(first: int, stop: int) -> Iterator[tuple[int, range]]:
    """Within a spell, and clear of its edges, since a local solve can move those. And the whole of it, with them."""
    for length in _LENGTHS:
        gap = max(length // 2, 2)
        if starts := range(first + gap * (first > 0), stop - length - gap * (stop < _KNOTS) + 1, length // 2):
            yield length, starts
    if stop - first < _KNOTS:
        yield stop - first + 2, range(max(first - 1, 0), max(first, 1))
