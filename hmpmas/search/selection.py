"""Which simulated runs deserve a local solve: those that are far from every better one, and from all that was tried.

Such a run is likely to be the best of its own basin. This is nearest-better clustering.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import cycle

import numpy as np

from hmpmas.result.types import Array
from hmpmas.search.interface import Indices, Policies, Runs
from hmpmas.search.space import KNOTS, Space

# A simulated run that breaks a constraint by less than this ranks as feasible.
_NEARLY_FEASIBLE = 0.02
# By turns, the pick is made among this share of the best runs.
_AMONG = (0.1, 0.4, 1.0)
# Costs that agree to this are taken to be of one policy, written in two ways.
_SAME_COST = 1e-9
# A run this near to a better one, or to one that was tried, has nothing to add.
_SAME_POINT = 0.005
# A control or a cost that has run off is counted as this large, so that squares stay finite.
_LARGEST = 1e100
# Runs that pay at wholly different times are about this far apart, where policies at opposite bounds are 1.
_OF_SPENDING = 0.7


class Selection:
    """It remembers the policies that local solves have begun or ended at."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._visited: list[Array] = []

    def avoid(self, portrait: tuple[Array, Array], spending: Array) -> None:
        self._visited.append(points_of(*portrait, spending[None])[0])

    def picks(self, policies: Policies, runs: Runs, to_beat: float) -> Iterator[Policies]:
        """First any feasible run that is cheaper than `to_beat`."""
        rows = _ranked(runs)
        if not len(rows):
            return
        points = points_of(
            *self._space.portraits(runs.ends[rows], policies.levels[rows]), runs.spending[rows]
        )
        # Each course goes by its first row.
        firsts: dict[bytes, int] = {}
        courses = np.array(
            [firsts.setdefault(each.tobytes(), k) for k, each in enumerate(runs.endings[rows])]
        )
        urgent = [0] * bool(runs.costs[rows[0]] < to_beat and runs.violations[rows[0]] <= _NEARLY_FEASIBLE)
        if to_beat == np.inf:
            urgent = list(firsts.values())
        for pick in most_isolated(points, courses, self._visited, urgent):
            yield policies.take(rows[pick])


def most_isolated(points: Array, kinds: Indices, visited: list[Array], urgent: list[int]) -> Iterator[int]:
    """Rows of the `points`, which are ranked best first. Each joins `visited`, which may also grow otherwise."""
    lengths = np.einsum("ij,ij->i", points, points)
    isolation, left, seen = _to_nearest_better(points, lengths, kinds), np.ones(len(points), dtype=bool), 0
    for share in cycle(_AMONG):
        if len(visited) > seen:
            others, seen = np.array(visited[seen:]), len(visited)
            nearest = ((others * others).sum(axis=1) - points @ (2 * others.T)).min(axis=1) + lengths
            isolation = np.minimum(isolation, nearest)
        candidates = np.flatnonzero(left & (isolation > _SAME_POINT**2 * KNOTS))
        if not len(candidates) and not urgent:
            return
        candidates = candidates[: max(round(share * len(candidates)), 1)]
        pick = urgent.pop(0) if urgent else int(candidates[isolation[candidates].argmax()])
        left[pick] = False
        visited.append(points[pick])
        yield pick


def _to_nearest_better(points: Array, lengths: Array, kinds: Indices) -> Array:
    """The squared distance to an earlier point of the same kind. The best of each kind has none."""
    found = np.full(len(points), np.inf)
    for kind in np.flatnonzero(np.bincount(kinds) > 1):
        rows = np.flatnonzero(kinds == kind)
        own = points[rows]
        gaps = lengths[rows] - 2 * (own @ own.T)
        gaps[rows[:, None] <= rows] = np.inf
        found[rows] = gaps.min(axis=1) + lengths[rows]
    return found


def _ranked(runs: Runs) -> Indices:
    """The rows of the finite runs, the best first: by violation, and among the feasible by cost."""
    rows = np.flatnonzero(np.isfinite(runs.costs))
    rows = rows[np.lexsort((runs.costs[rows], np.fmax(runs.violations[rows], _NEARLY_FEASIBLE)))]
    costs, violations = runs.costs[rows], runs.violations[rows]
    repeats = (abs(np.diff(costs)) <= _SAME_COST * abs(costs[1:])) & (np.diff(violations) == 0)
    return rows[np.append(True, ~repeats)[: len(rows)]]


def points_of(phases: Array, controls: Array, spending: Array) -> Array:
    """From portraits. All the controls together weigh as much as the phases.

    Like policies can have unlike runs, as when one just holds an epidemic down. When the cost is paid shows that.
    """
    (count, width, cells), spending = controls.shape, np.fmin(spending, _LARGEST)
    shares = spending / np.fmax(spending.sum(axis=1, keepdims=True), 1 / _LARGEST)
    parts = [
        phases.reshape(count, -1) * math.sqrt(1 / 2),
        controls.reshape(count, cells * width).clip(-_LARGEST, _LARGEST) * math.sqrt(1 / max(width, 1)),
        _OF_SPENDING * np.sqrt(cells * shares),
    ]
    return np.concatenate(parts, axis=1)
