"""Quasi-Newton descents from many points of a landscape at once, with slopes by differences."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hmpmas.result.types import Array
from hmpmas.verification.landscape import Landscape

# Near the root of the rounding error, as suits a one-sided difference.
_DIFFERENCE = 1e-7
# The first step's length in the box, short enough to stay in a narrow basin.
_FIRST_STEP = 0.02
# A later one may be no longer than this, or it could leap a ridge unseen.
_LONGEST_STEP = 0.05
# Multiples of the step, tried together, since a call costs as much as many runs.
_LENGTHS = np.array([0.05, 0.3, 1, 2, 4])
# A descent is over when this many steps in a row have each gained less than a small part of the check's limit.
_IDLE_STEPS, _SMALL_GAIN = 3, 1e-4
# Or less than this share of its height above both the result and the lowest descent.
_HOPELESS = 0.01


def descend(landscape: Landscape, starts: Array, steps: int, most_work: float) -> Array:
    """The points reached. Each has its own BFGS estimate of the inverse curvature."""
    points, (count, size) = starts.copy(), starts.shape
    heights, _, ends = landscape.survey(points)
    inverses, learnt = np.zeros((count, size, size)), np.zeros(count, dtype=bool)
    moves, slopes = np.zeros((2, count, size))
    reach, idle = np.full(count, _FIRST_STEP), np.where(np.isfinite(heights), 0, _IDLE_STEPS)
    for _ in range(steps):
        going = np.flatnonzero(idle < _IDLE_STEPS)
        if not len(going) or landscape.work > most_work:
            break
        here = points[going]
        found = _slopes(landscape, here, heights[going], ends[going])
        changes, slopes[going] = np.where(moves[going] != 0, found - slopes[going], 0), found
        inverses[going], learnt[going] = _updated(inverses[going], learnt[going], moves[going], changes)
        downhill = np.where(np.where(found > 0, here > 0, here < 1), -found, 0)
        steepest = downhill * (reach[going] / np.abs(downhill).max(axis=1).clip(1e-300))[:, None]
        newton = np.einsum("pij,pj->pi", inverses[going], downhill) * (downhill != 0)
        step = np.where(learnt[going, None], newton, steepest)
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        trials = (here[:, None] + _LENGTHS[:, None] * step[:, None]).clip(0, 1).reshape(-1, size)
        tried, _, tried_ends = landscape.survey(trials)
        best = _first_dips(tried.reshape(len(going), -1)) + len(_LENGTHS) * np.arange(len(going))
        gains = heights[going] - tried[best]
        small = np.maximum(_SMALL_GAIN, _HOPELESS * (heights[going] - max(heights.min(), 0)))
        idle[going] = np.where(gains > small, 0, idle[going] + 1)
        moved, best, stuck = going[gains > 0], best[gains > 0], going[gains <= 0]
        moves[moved] = trials[best] - points[moved]
        points[moved], heights[moved], ends[moved] = trials[best], tried[best], tried_ends[best]
        reach[moved] = np.abs(moves[moved]).max(axis=1)
        moves[stuck], learnt[stuck] = 0, False
        reach[stuck] *= _LENGTHS[0]
    return points


def _first_dips(heights: Array) -> NDArray[np.intp]:
    """In each row. Lower ground beyond a rise belongs to another basin."""
    return np.c_[heights[:, 1:] > heights[:, :-1], np.ones(len(heights), dtype=bool)].argmax(axis=1)


def _slopes(landscape: Landscape, points: Array, heights: Array, ends: Array) -> Array:
    slopes = np.zeros(points.shape)
    rows, columns = np.nonzero(landscape.live(points, ends))
    if len(rows):
        nudged, nudges = points[rows], np.where(points[rows, columns] < 0.5, _DIFFERENCE, -_DIFFERENCE)
        nudged[np.arange(len(rows)), columns] += nudges
        slopes[rows, columns] = (landscape.survey(nudged).heights - heights[rows]) / nudges
    return np.nan_to_num(slopes, posinf=0, neginf=0)


def _updated(inverses: Array, learnt: Array, moves: Array, changes: Array) -> tuple[Array, Array]:
    """BFGS's update, where the last move met an upward curve. The first also sets the scale."""
    curves = (moves * changes).sum(axis=1)
    for p in np.flatnonzero(curves > 1e-8 * np.linalg.norm(moves, axis=1) * np.linalg.norm(changes, axis=1)):
        move, change, curve = moves[p], changes[p], curves[p]
        if not learnt[p]:
            inverses[p], learnt[p] = np.eye(len(move)) * curve / (change @ change), True
        bent = inverses[p] @ change
        half = np.outer((1 + change @ bent / curve) / 2 * move - bent, move) / curve
        inverses[p] += half + half.T
    return inverses, learnt
