"""Coarse policies as points of the unit box, and how each compares with a result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmpmas.direct.ensemble import Ensemble, Runs
from hmpmas.direct.model import interpolate
from hmpmas.direct.replay import Replay
from hmpmas.direct.simulate import Plan
from hmpmas.problem.definition import Controlled
from hmpmas.result.types import Array

# An infinite bound is taken to be this many times as far as the result's control goes, or as 1.
_REACH = 4
# The price of a squared breach. A stiffer one would hold a descent up, and a softer one would hide a basin.
_PENALTY = 30
# A call of the ensemble costs about as much as this many runs, however few it makes.
_OVERHEAD = 40


class Survey(NamedTuple):
    """For each point: its height, the penalty in that, and its phases' ends as shares of the horizon."""

    heights: Array
    penalties: Array
    ends: Array


class Landscape:
    """A *point* holds each controlled phase's share of its room, and then the free controls at each knot.

    Its *height* is its cost above the result's, as a share of that cost's size while small, plus a penalty.
    """

    def __init__(self, ensemble: Ensemble, again: Replay, prices: Mapping[str, float]) -> None:
        """`prices` are the result's shadow prices, without their signs."""
        self.ensemble, self._again = ensemble, again
        phases = ensemble.model.problem.phases
        self.timed = np.flatnonzero([isinstance(phase.until, Controlled) for phase in phases])
        self.free = np.flatnonzero(ensemble.lower < ensemble.upper)
        self._owners = np.repeat(np.arange(len(phases)), [len(phase.controls) for phase in phases])[self.free]
        self.smooth = not ensemble.labels and not any(track.corners for track in again.tracks)
        # A breach then gains about as little where the cost is very sensitive to a bound as where it is not.
        worths = (
            np.array([prices.get(label, 0) for label in ensemble.labels]) * ensemble.bounds / again.sizes.cost
        )
        self._penalties = _PENALTY * np.maximum(worths, 1) ** 2
        rest = np.clip(0, ensemble.lower, ensemble.upper)
        reach = np.ones(len(rest))
        for track, columns in zip(again.tracks, ensemble.columns, strict=False):
            reach[columns] = np.maximum(np.abs(track.nodes.u).max(axis=0), 1)
        self._low = np.where(np.isfinite(ensemble.lower), ensemble.lower, rest - _REACH * reach)
        high = np.where(np.isfinite(ensemble.upper), ensemble.upper, rest + _REACH * reach)
        self._span = (high - self._low)[self.free]
        # Where in the box each free control does nothing.
        self.rest = (rest - self._low)[self.free] / self._span
        # The arithmetic done so far, and the cheapest policy seen that breaks no constraint.
        self.work = 0.0
        self.cheapest: list[Plan] | None = None
        self.least = np.inf

    def profiles(self, points: Array) -> Array:
        """By point, knot and free control."""
        levels = points[:, len(self.timed) :]
        return levels.reshape(len(points), levels.shape[1] // max(len(self.free), 1) or 1, len(self.free))

    def points(self, shares: Array, profiles: Array, wishes: Array | None = None) -> Array:
        """`wishes` are times as shares of the horizon. Where they are not NaN, they replace `shares`."""
        points = np.hstack([shares, profiles.reshape(len(shares), -1)]).clip(0, 1)
        if wishes is not None and len(self.timed):
            points[:, : len(self.timed)] = self._runs(points, wishes).shares[:, self.timed]
        return points

    def on(self, knots: int, points: Array) -> Array:
        profiles = self.profiles(points)
        old, new = np.linspace(0, 1, profiles.shape[1]), np.linspace(0, 1, knots)
        return self.points(points[:, : len(self.timed)], interpolate(new, old, np.eye(len(old))) @ profiles)

    def home(self, knots: int) -> Array:
        """The result's own policy, as nearly as these knots allow."""
        model = self.ensemble.model
        levels, ends = np.tile(self._low, (knots, 1)), np.ones(len(model.phases))
        for k, track in enumerate(self._again.tracks):
            t = np.linspace(model.start, model.end, knots)
            levels[:, self.ensemble.columns[k]] = interpolate(t, track.nodes.t, track.nodes.u)
            ends[k] = (track.nodes.t[-1] - model.start) / model.horizon
        wishes = ends[None, self.timed]
        return self.points(wishes, (levels - self._low)[None, :, self.free] / self._span, wishes)

    def plans(self, point: Array) -> list[Plan]:
        choices, levels = self._policies(point[None])
        return self.ensemble.plans(choices[0], levels[0])

    def survey(self, points: Array) -> Survey:
        runs = self._runs(points)
        above = np.arcsinh((runs.costs - self._again.run.cost) / self._again.sizes.cost)
        penalties = np.log1p(runs.breaches) ** 2 @ self._penalties
        heights = np.where(np.isfinite(above + penalties), above + penalties, np.inf)
        feasible = np.where(penalties == 0, heights, np.inf)
        if feasible.min() < self.least:
            self.least, self.cheapest = feasible.min(), self.plans(points[feasible.argmin()])
        return Survey(heights, penalties, runs.ends / self.ensemble.model.horizon)

    def live(self, points: Array, ends: Array) -> NDArray[np.bool_]:
        """Which coordinates have a say: a control has none at a knot away from its phase."""
        knots = np.linspace(0, 1, self.profiles(points).shape[1])[:, None]
        starts, gap = np.c_[np.zeros(len(ends)), ends], 1 / max(len(knots) - 1, 0.5)
        near = (starts[:, None, self._owners] < knots + gap) & (ends[:, None, self._owners] > knots - gap)
        return np.hstack([~np.isnan(ends[:, self.timed]), near.reshape(len(points), -1)])

    def _policies(self, points: Array) -> tuple[Array, Array]:
        choices = np.tile([np.nan, 0.5], (len(points), len(self.ensemble.columns), 1))
        choices[:, self.timed, 1] = points[:, : len(self.timed)]
        profiles = self.profiles(points)
        levels = np.tile(self._low, (*profiles.shape[:2], 1))
        levels[..., self.free] += profiles * self._span
        return choices, levels

    def _runs(self, points: Array, wishes: Array | None = None) -> Runs:
        choices, levels = self._policies(points)
        if wishes is not None:
            choices[:, self.timed, 0] = wishes * self.ensemble.model.horizon
        self.work += (len(points) + _OVERHEAD) * self.ensemble.operations
        return self.ensemble.run(choices, levels)
