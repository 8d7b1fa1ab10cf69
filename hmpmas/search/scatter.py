"""Random policies of a simple shape: controls that change at most twice, and times both even and close together."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from hmpmas.problem.definition import Controlled
from hmpmas.result.types import Array
from hmpmas.search.interface import Policies
from hmpmas.search.space import Space

if TYPE_CHECKING:
    from numpy.random import RandomState

# Draws run this far over each end of a range and are clipped, since optima often lie at an end.
_OVER_TIMES, _OVER_LEVELS, _OVER_WINDOWS = 0.08, 0.15, 0.4
# A short phase, or a low level, is up to this many powers of ten below an even draw.
_DECADES = 1.5
# The shares of the policies that have short phases, low levels, constant controls, and controls that act as one.
_SHORT, _LOW, _CONSTANT, _IN_UNISON = 0.5, 0.2, 0.25, 0.6
# The share of the spans that are drawn by their length, down to one cell. A power of their place makes them early.
_BRIEF, _EARLY = 0.5, 1.5
# A decision with no bound is drawn within this many powers of ten of 1. More than a few may also act as one.
_OPEN_DECADES, _FEW_DECISIONS = 4, 3


def scattered(space: Space, random: RandomState, count: int) -> Policies:
    choices = np.full((count, len(space.phases), 2), np.nan)
    shares = ordered_shares(space, _with_ends(random, (count, len(space.phases)), _OVER_TIMES))
    short = (random.rand(count, 1) < _SHORT) & (random.rand(*shares.shape) < 1 / 2)
    choices[:, :, 1] = shares * 10 ** (-_DECADES * random.rand(*shares.shape) * short)
    lowest, span = space.ranges()
    outside = places(space, random, count)
    inside = np.where(random.rand(count, 1, 1) < _CONSTANT, outside, places(space, random, count))
    levels = windows(space, random, count)
    levels *= span * (inside - outside)
    levels += lowest + span * outside
    if space.decided:
        levels[:, :, : space.decided] = _decisions(space, random, count)[:, None]
    return Policies(choices, levels)


def _decisions(space: Space, random: RandomState, count: int) -> Array:
    """Even in each range, or in its logarithm if it is positive. Without a bound, of any size."""
    lower, upper, shape = space.lower[: space.decided], space.upper[: space.decided], (count, space.decided)
    shares, sizes = (
        _with_ends(random, shape, _OVER_TIMES),
        10 ** random.uniform(-_OPEN_DECADES, _OPEN_DECADES, shape),
    )
    shares = np.where(
        random.rand(count, 1) < _IN_UNISON * (space.decided > _FEW_DECISIONS), shares[:, :1], shares
    )
    with np.errstate(all="ignore"):
        by_logarithm = (lower > 0) & (random.rand(*shape) < 1 / 2)
        bounded = np.where(by_logarithm, lower * (upper / lower) ** shares, lower + shares * (upper - lower))
    open_ended = np.clip(0.0, lower, upper) + sizes * np.where(
        np.isinf(upper) & (np.isfinite(lower) | (shares < 1 / 2)), 1, -1
    )
    return (
        np.where(np.isfinite(upper - lower), bounded, open_ended).clip(lower, upper)
        * ~space.is_peak[: space.decided]
    )


def ordered_shares(space: Space, even: Array) -> Array:
    """From shares that are uniform in [0, 1], those that give ordered times which are uniform in the horizon."""
    rivals = [
        max(sum(later >= index for later in space.free), 1)
        if isinstance(phase.until, Controlled) and math.isinf(phase.until.duration.upper)
        else 1
        for index, phase in enumerate(space.phases)
    ]
    return 1 - (1 - even) ** (1 / np.array(rivals))


def places(space: Space, random: RandomState, count: int) -> Array:
    """For each policy, a constant place for each control in its range."""
    drawn = _by_control(space, random, _with_ends(random, (count, 1, len(space.names)), _OVER_LEVELS))
    low = random.rand(count, 1, 1) < _LOW
    return drawn * (1 - space.apart / 10) * 10 ** (-_DECADES * random.rand(count, 1, 1) * low)


def windows(space: Space, random: RandomState, count: int) -> Array:
    """For each policy and control, 1 in some span of time and 0 outside it."""
    edges = _by_control(space, random, _with_ends(random, (count, 2, len(space.names)), _OVER_WINDOWS))
    edges.sort(axis=1)
    cells = len(space.knots) - 1
    length = max(cells, 1) ** -random.rand(count, 1, 1)
    brief = (edges[:, :1] + random.rand(count, 1, 1) * np.diff(edges, axis=1)) ** _EARLY + length * [
        [-0.5],
        [0.5],
    ]
    edges = np.where(random.rand(count, 1, 1) < _BRIEF, brief.clip(0.0, 1.0), edges)
    knots = np.arange(cells + 1.0)
    first, last = (
        np.where(edges[:, k] == k, (2 * k - 1) * np.inf, cells * edges[:, k])[:, :, None] for k in (0, 1)
    )
    # Time runs along the last axis until the end, since NumPy is slow along a short one.
    inside = knots + (1 / 2 - first)
    np.minimum(inside, (last + 1 / 2) - knots, out=inside)
    return inside.clip(0.0, 1.0, out=inside).mT


def _with_ends(random: RandomState, shape: tuple[int, ...], over: float) -> Array:
    return random.uniform(-over, 1 + over, shape).clip(0.0, 1.0)


def _by_control(space: Space, random: RandomState, draws: Array) -> Array:
    """The same for a control in all its phases, and in some policies the same for all controls."""
    return np.where(random.rand(len(draws), 1, 1) < _IN_UNISON, draws[:, :, :1], draws[:, :, space.names])
