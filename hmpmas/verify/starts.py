"""Random policies to descend from: scattered afresh, or varied from the basins found so far."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from hmpmas.result.types import Array
from hmpmas.verify.landscape import Landscape

# The briefest phase and the weakest control that are drawn, as shares of the horizon and of the range.
_BRIEFEST, _WEAKEST = 3e-3, 1e-3


def scattered(landscape: Landscape, random: Generator, count: int, knots: int) -> Array:
    """Times are even over the horizon, or leave phases of very unlike lengths, or are shares of the room."""
    shape = count, len(landscape.timed)
    lengths = np.where(
        random.random((count, 1)) < 0.3,
        random.exponential(size=(count, shape[1] + 1)),
        _BRIEFEST ** random.random((count, shape[1] + 1)),
    )
    wishes = (lengths.cumsum(axis=1) / lengths.sum(axis=1, keepdims=True))[:, :-1]
    wishes[random.random(shape) < random.choice([0, 0, 0.5, 1], (count, 1))] = np.nan
    # Clipping puts some on the bounds, where a phase is left out or takes all that it can.
    shares = random.uniform(-0.2, 1.2, shape)
    return landscape.points(shares, _profiles(landscape, random, count, knots), wishes)


def varied(landscape: Landscape, random: Generator, parents: Array) -> Array:
    """Each with one or two neighbouring times moved anywhere, or with other controls over a window, or both."""
    count, times = len(parents), len(landscape.timed)
    profiles, wishes = landscape.profiles(parents), landscape.survey(parents)[2][:, landscape.timed]
    fresh, kind = _profiles(landscape, random, count, profiles.shape[1]), random.integers(3, size=count)
    replaced = _windows(random, *profiles.shape) & ((kind > 0) | (times == 0))[:, None, None]
    if times:
        rows = np.flatnonzero((kind < 2) | (len(landscape.free) == 0))
        first = random.integers(times, size=len(rows))
        wishes[rows, first] = random.random(len(rows))
        second = np.minimum(first + (random.random(len(rows)) < 0.8), times - 1)
        wishes[rows, second] = wishes[rows, first] + 0.3 * (_BRIEFEST / 0.3) ** random.random(len(rows))
        wishes.sort(axis=1)
    return landscape.points(parents[:, :times], np.where(replaced, fresh, profiles), wishes)


def _profiles(landscape: Landscape, random: Generator, count: int, knots: int) -> Array:
    """Each control is constant, a ramp, or on for a window. In half the policies all have the same shape."""
    shape, rest = (count, 1, len(landscape.free)), landscape.rest
    first, last = random.uniform(-0.1, 1.1, (2, *shape)).clip(0, 1)
    kind = random.integers(3, size=shape)
    profiles = first + (kind == 1) * (last - first) * np.linspace(0, 1, knots)[:, None]
    profiles = np.where((kind < 2) | _windows(random, count, knots, len(rest)), profiles, rest)
    profiles[::2] = profiles[::2, :, :1]
    strength = np.where(random.random((count, 1, 1)) < 0.25, _WEAKEST ** random.random((count, 1, 1)), 1)
    return rest + strength * (profiles - rest)


def _windows(random: Generator, count: int, knots: int, controls: int) -> Array:
    first, last = np.sort(random.integers(knots, size=(2, count, 1, controls)), axis=0)
    return (first <= np.arange(knots)[:, None]) & (np.arange(knots)[:, None] <= last)
