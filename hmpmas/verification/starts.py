"""Random policies to descend from: scattered afresh, or varied from the basins found so far."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from hmpmas.direct.simulate import SimulationError, Simulator
from hmpmas.direct.sizes import measure
from hmpmas.result.types import Array
from hmpmas.verification.landscape import Landscape

# The briefest phase and the weakest control that are drawn, as shares of the horizon and of the range.
_BRIEFEST, _WEAKEST = 3e-3, 1e-3
# How often a moved time takes the next along, as the two ends of a lockdown, and how far apart they land at most.
_PAIRED, _LONGEST = 0.8, 0.5
# The share of a clock that runs evenly, so that quiet times are tried too.
_EVEN = 0.4
# Draws reach this far beyond the box, so that some land on a bound: a phase left out, or a control at its limit.
_BEYOND = 0.2
# The share of policies with weakened controls, since bounds may be far wider than any useful level.
_WEAK = 0.25
# The share of policies whose phases have like lengths. Lockdowns are mostly much briefer than the time between.
_ALIKE = 0.3
# The root of the least and the most that the switches span, in horizons. All may belong to one wave.
_SPANS = 0.05, 2
# The chances, one for each policy, that a time is drawn as a share of its room, which suits a guard before it.
_BY_SHARE = 0, 0, 0.5, 1


def scattered(landscape: Landscape, random: Generator, count: int, knots: int) -> Array:
    """Times are even over the horizon, or leave phases of very unlike lengths, or are shares of the room."""
    shape = count, len(landscape.timed)
    lengths = np.where(
        random.random((count, 1)) < _ALIKE,
        random.exponential(size=(count, shape[1] + 1)),
        _BRIEFEST ** random.random((count, shape[1] + 1)),
    )
    wishes = (lengths.cumsum(axis=1) / lengths.sum(axis=1, keepdims=True))[:, :-1]
    spans = np.minimum(random.uniform(*_SPANS, (count, 1)) ** 2, 1)
    # Half of the narrow spans open at the start, where the first wave is.
    wishes = spans * wishes + (1 - spans) * random.uniform(-1, 1, (count, 1)).clip(0)
    wishes[random.random(shape) < random.choice(_BY_SHARE, (count, 1))] = np.nan
    shares = random.uniform(-_BEYOND, 1 + _BEYOND, shape)
    return landscape.points(shares, _profiles(landscape, random, count, knots), wishes)


def varied(landscape: Landscape, random: Generator, lows: Array, count: int) -> Array:
    """Mostly from the first of `lows`: with one or two times moved anywhere, or other controls over a window."""
    chosen, times = (len(lows) * random.random(count) ** 2).astype(int), len(landscape.timed)
    parents = lows[chosen]
    profiles, wishes = landscape.profiles(parents), landscape.survey(lows).ends[chosen][:, landscape.timed]
    fresh, kind = _profiles(landscape, random, count, profiles.shape[1]), random.integers(3, size=count)
    replaced = _windows(random, *profiles.shape) & ((kind > 0) | (times == 0))[:, None, None]
    if times:
        rows = np.flatnonzero((kind < 2) | (len(landscape.free) == 0))
        first = random.integers(times, size=len(rows))
        second = np.minimum(first + (random.random(len(rows)) < _PAIRED), times - 1)
        opens, lengths = random.random((2, len(rows)))
        window = np.interp(
            [opens, opens + _LONGEST * (_BRIEFEST / _LONGEST) ** lengths], *_clock(landscape, lows[0])
        )
        wishes[rows, second], wishes[rows, first] = window[::-1]
        wishes.sort(axis=1)
    return landscape.points(parents[:, :times], np.where(replaced, fresh, profiles), wishes)


def strongest(landscape: Landscape, points: Array) -> Array:
    """With every control as far from rest as it can be. That is dear, but often above a narrow basin."""
    profiles = np.broadcast_to(np.where(landscape.rest <= 0.5, 1.0, 0.0), landscape.profiles(points).shape)
    return landscape.points(points[:, : len(landscape.timed)], profiles)


def _clock(landscape: Landscape, point: Array) -> tuple[Array, Array]:
    """Readings from 0 to 1, and their times as shares of the horizon. It runs fast while this policy's states move."""
    model = landscape.ensemble.model
    times = np.linspace(0, 1, landscape.ensemble.steps + 1)
    t, speeds = model.start + times * model.horizon, np.zeros(len(times))
    with suppress(SimulationError):
        plans = [replace(plan, stops=t[:0]) for plan in landscape.plans(point)]
        stretches = Simulator(model).run(plans).stretches
        run = [stretch.points(t.clip(stretch.start, stretch.end)) for stretch in stretches]
        for points, sizes in zip(run, measure(model, run).states, strict=True):
            speeds[1:] += np.abs(np.diff(points.x / sizes, axis=0)).sum(axis=1)
    readings = _EVEN * times + (1 - _EVEN) * np.nan_to_num(speeds.cumsum() / speeds.sum())
    return readings / readings[-1], times


def _profiles(landscape: Landscape, random: Generator, count: int, knots: int) -> Array:
    """Each control is constant, a ramp, on for a window, or a burst that fades to a weaker level.

    In half the policies all controls have the same shape.
    """
    shape, rest = (count, 1, len(landscape.free)), landscape.rest
    first, last = random.uniform(-_BEYOND, 1 + _BEYOND, (2, *shape)).clip(0, 1)
    t, tail = np.linspace(0, 1, knots)[:, None], random.random(shape) ** 2
    fading = tail + (1 - tail) * np.exp(-t * knots ** random.random(shape))
    shapes = [
        first,
        first + (last - first) * t,
        np.where(_windows(random, count, knots, len(rest)), first, rest),
        rest + (first - rest) * fading,
    ]
    profiles = np.choose(random.integers(len(shapes), size=shape), shapes)
    profiles[::2] = profiles[::2, :, :1]
    strength = np.where(random.random((count, 1, 1)) < _WEAK, _WEAKEST ** random.random((count, 1, 1)), 1)
    return rest + strength * (profiles - rest)


def _windows(random: Generator, count: int, knots: int, controls: int) -> NDArray[np.bool_]:
    first, last = np.sort(random.integers(knots, size=(2, count, 1, controls)), axis=0)
    return (first <= np.arange(knots)[:, None]) & (np.arange(knots)[:, None] <= last)
