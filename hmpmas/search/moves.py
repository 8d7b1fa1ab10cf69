"""Policies like that of a good run, but changed by more than a local solve would change it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hmpmas.result.types import Array
from hmpmas.search.interface import Indices, Outcome, Policies
from hmpmas.search.scatter import places, windows
from hmpmas.search.schedules import blocks_of
from hmpmas.search.space import Space

if TYPE_CHECKING:
    from numpy.random import RandomState

# A shift is a share of the horizon between these powers of ten.
_LEAST_SHIFT, _MOST_SHIFT = -2.0, -0.3
# The share of the moves in time that edit a schedule. The rest shift switches.
_EDITS = 0.65
# The share of the shifted controls that are squeezed or stretched, to end as they did.
_SQUEEZED = 0.3
# A control without a bound is tried up to this many times the most that the run uses.
_REACH = 2.0
# A decision moves by a share of its range between these powers of ten.
_LEAST_NUDGE, _MOST_NUDGE = -3.0, -0.3


class Moves:
    def __init__(self, space: Space, outcome: Outcome, policy: Policies) -> None:
        self._space, self._policy = space, policy
        self._blocks = blocks_of(space, outcome, policy)

    def insertions(self) -> Iterator[Policies]:
        """Each gains little until the other switches make way, so no simulation would single it out."""
        for block in self._blocks:
            for wishes in block.insertions(self._policy.choices[:, 0]):
                yield self._policy._replace(choices=np.column_stack([wishes, self._policy.choices[:, 1]]))

    def draw(self, random: RandomState, count: int) -> Policies:
        """A third change the times, a third the controls, and a third both, as far as there are any."""
        space, policy = self._space, self._policy
        choices, levels = (np.tile(each, (count, 1, 1)) for each in policy)
        kinds = np.arange(count) % 3
        if space.free:
            self._move_times(
                choices[:, :, 0], np.flatnonzero((kinds != 0) | (not space.has_controls)), random
            )
        if space.has_controls:
            rows = np.flatnonzero((kinds != 1) | (not space.free))
            levels[rows] = moved_controls(space, policy.levels, random, len(rows))
        if space.has_decisions:
            every = 2 if space.free or space.has_controls else 1
            levels[::every] = moved_decisions(space, levels[::every], random)
        return Policies(choices, levels)

    def _move_times(self, wishes: Array, rows: Indices, random: RandomState) -> None:
        """A shift takes one switch, two, or all from there on."""
        space, edited = self._space, random.rand(len(rows)) < _EDITS * bool(self._blocks)
        for row in rows[edited]:
            self._blocks[random.randint(len(self._blocks))].edit(wishes[row], random)
        rows, phases = rows[~edited], np.arange(len(space.phases))
        first = random.choice(space.free, (len(rows), 1))
        moved = (first <= phases) & (phases < first + random.choice([1, 2, len(phases)], (len(rows), 1)))
        wishes[rows] += moved * space.horizon * _shifts(random, len(rows))[:, None]


def _shifts(random: RandomState, count: int) -> Array:
    """As shares of the horizon."""
    return random.choice([-1.0, 1.0], count) * 10 ** random.uniform(_LEAST_SHIFT, _MOST_SHIFT, count)


def moved_decisions(space: Space, levels: Array, random: RandomState) -> Array:
    """For each of a batch: all of them, or about half."""
    count, moved, own = len(levels), levels.copy(), slice(space.decided)
    old, lower, upper = levels[:, 0, own], space.lower[own], space.upper[own]
    spans = np.where(np.isfinite(upper - lower), upper - lower, _REACH * abs(old))
    sizes = 10 ** random.uniform(_LEAST_NUDGE, _MOST_NUDGE, (count, 1)) * (
        random.rand(*old.shape) < 2 * random.rand(count, 1) + 0.3
    )
    moved[:, :, own] = (old + spans * sizes * random.randn(*old.shape)).clip(lower, upper)[:, None]
    return moved


def moved_controls(space: Space, old: Array, random: RandomState, count: int) -> Array:
    """Half put off, bring forward or squeeze all that follows some time, and half set a new level for a while."""
    used = abs(old).max(axis=0)
    lowest, span = space.ranges(np.where(used > 0, _REACH * used, 1.0))
    level, last = lowest + span * places(space, random, count), len(old) - 1
    knots, hinge = np.arange(len(old)), last * random.uniform(-0.3, 1.0, (count, 1)).clip(0.0)
    sources = np.where(knots < hinge, knots, knots - last * _shifts(random, count)[:, None])
    # What is put off repeats what came before it, and if it is also squeezed, a train gains or loses a pulse.
    squeezed = random.rand(count, 1) < _SQUEEZED
    lag = last * _shifts(random, count)[:, None]
    stretched = knots * (1 + lag / last)
    sources = np.where(squeezed, np.where(stretched < hinge, stretched, stretched - lag), sources)
    left = sources.clip(0, last - 1).astype(int)
    gap = (hinge <= knots) & (sources < hinge) & (random.rand(count, 1) < 1 / 2) & ~squeezed
    moved = old + windows(space, random, count) * (level - old)
    rows = random.rand(count) < 1 / 2
    shares, rises = (sources - left)[rows, :, None].clip(0.0, 1.0), old[1:] - old[:-1]
    shifted = old.take(left[rows], axis=0) + shares * rises.take(left[rows], axis=0)
    moved[rows] = np.where(gap[rows, :, None], level[rows], shifted)
    moved[:, :, : space.decided] = old[:, : space.decided]
    return moved
