"""The basins of a landscape, found by rounds of random starts and descents."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from hmpmas.result.types import Array
from hmpmas.verification.descent import descend
from hmpmas.verification.landscape import Landscape
from hmpmas.verification.starts import scattered, strongest, varied

# One round, if the work allows: policies drawn, descents from them, and steps in each.
_DRAWN, _DESCENTS, _STEPS = 800, 10, 25
# Another round is unlikely to find more once there have been this many descents for each basin.
_DESCENTS_PER_BASIN = 6
# Or once this share of them has ended as low as any did. Slow descents can pass for many basins.
_MOSTLY = 1 / 3
# One round can miss a narrow basin. The most are for small models, which would take long to use up the work.
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 12
_SEED = 0
# Basins that are kept, to be varied and to tell new ones by.
_KEPT = 8
# Where a ridge is looked for between two points, and the least height that counts as one.
_BETWEEN, _RIDGE = np.array([0.1, 0.3, 0.5, 0.7, 0.9]), 1e-3
# The power of its rank by which a start's distance from lower ones is divided. At zero, only distance would count.
_GREED = 0.3
# Heights that agree to this many decimals differ only by rounding.
_DECIMALS = 9


def round_work(landscape: Landscape, knots: int) -> float:
    """The most that a full round takes."""
    size = len(landscape.timed) + knots * len(landscape.free)
    return (2 * _DRAWN + _DESCENTS * _STEPS * size) * landscape.ensemble.operations


def basins(landscape: Landscape, knots: int, most_work: float, low_enough: float) -> Array:
    """The lowest point of each, lowest first. The search ends early at a feasible point below `low_enough`."""
    random = np.random.default_rng(_SEED)
    whole = round_work(landscape, knots)
    drawn, descents = (max(int(full * min(most_work / whole, 1)), 2) for full in (_DRAWN, _DESCENTS))
    found, reached = landscape.home(knots)[:0], np.zeros(0)
    for done in range(1, _MOST_ROUNDS + 1):
        if done % 2 or not len(found):
            points = scattered(landscape, random, drawn, knots)
        else:
            points = varied(landscape, random, found, drawn)
        starts = _unlike(landscape, found, points, descents)
        if not len(starts):
            break
        if done == 1 and len(landscape.free):
            starts = np.vstack([starts, strongest(landscape, starts[:1])])
        lows = descend(landscape, starts, _STEPS, most_work)
        reached = np.append(reached, landscape.survey(lows).heights)
        found = _parted(landscape, np.vstack([found, lows]))[:_KEPT]
        explored = done >= _FEWEST_ROUNDS and _repetitive(reached, len(found))
        if explored or landscape.work > most_work or landscape.least < low_enough:
            break
    return found


def _repetitive(reached: Array, distinct: int) -> bool:
    """Whether descents, which ended at these heights, keep finding the same few basins or the lowest of many."""
    few = distinct < _KEPT and len(reached) >= _DESCENTS_PER_BASIN * distinct
    return few or bool((reached <= reached.min() + _RIDGE).mean() >= _MOSTLY)


def _parted(landscape: Landscape, points: Array) -> Array:
    """Lowest first, without those that no ridge parts from a lower one."""
    points, kept = points[np.argsort(landscape.survey(points).heights, kind="stable")], []
    while len(points):
        kept.append(points[0])
        points = points[1:][ridges(landscape, points[0], points[1:])] if len(points) > 1 else points[1:]
    return np.array(kept)


def ridges(landscape: Landscape, origin: Array, points: Array) -> NDArray[np.bool_]:
    """Whether the straight way to each point rises above both its ends."""
    ways = origin + np.r_[0, 1, _BETWEEN][:, None, None] * (points - origin)
    heights = landscape.survey(ways.reshape(-1, len(origin))).heights.reshape(len(ways), -1)
    return heights[2:].max(axis=0) > heights[:2].max(axis=0) + _RIDGE


def _unlike(landscape: Landscape, known: Array, points: Array, count: int) -> Array:
    """Those that are low, and far from any lower point or known basin, as the lowest of a new basin would be."""
    points = np.vstack([known, points])
    heights, _, ends = landscape.survey(points)
    # Policies of just the same cost differ only in what has no say.
    order = np.unique(heights.round(_DECIMALS), return_index=True)[1]
    order = order[np.isfinite(heights[order])][: max(len(points) // 2, count)]
    levels = (landscape.profiles(points) - landscape.rest).reshape(len(points), -1)
    levels = np.where(landscape.live(points, ends)[:, len(landscape.timed) :], levels, 0)[order]
    controls = np.sign(levels) * np.sqrt(np.abs(levels))
    ends = np.nan_to_num(ends[order], nan=1)
    # Roots, since a brief phase is as unlike a missing one as it is unlike a long one. So is a weak control.
    places = np.c_[np.sqrt(np.diff(ends, prepend=0).clip(0)), controls / np.sqrt(max(controls.shape[1], 1))]
    apart = np.where(np.tri(len(order), k=-1, dtype=bool), cdist(places, places), np.inf)
    scores = apart.min(axis=1, initial=np.inf) / np.arange(1, len(order) + 1) ** _GREED
    chosen = order[np.argsort(-scores, kind="stable")]
    return points[chosen[chosen >= len(known)][:count]]
