"""A phase's states, controls and costates at its nodes, read between them too, and the minimum of H there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from hmpmas.direct.model import PhaseModel, Points
from hmpmas.result.types import Array

_roots, _weights = np.polynomial.legendre.leggauss(4)
GAUSS_POINTS, GAUSS_WEIGHTS = (_roots + 1) / 2, _weights / 2


@dataclass(frozen=True, eq=False)
class Track:
    """As in a result: costates are left limits but for the first, and limits' multipliers are point masses."""

    phase: PhaseModel
    nodes: Points

    @cached_property
    def steps(self) -> Array:
        return np.diff(self.nodes.t)

    def pressure(self, by: str) -> Array:
        """At each node, the masses times the derivatives of their limits."""
        pressed = self.nodes.masses.any(axis=1)
        return np.where(pressed[:, None], self.phase.at(self.nodes, "pressure", by), 0)

    @cached_property
    def leaving(self) -> Points:
        """The start of each step, with the costate just after it."""
        drop = self.pressure("x")
        drop[0] = 0
        return replace(self.nodes, costate=self.nodes.costate - drop)[:-1]

    @cached_property
    def stiffness(self) -> Array:
        """For each step and state: the step's length times the state's own rate of change."""
        rates = np.abs(np.nan_to_num(self.phase.at(self.nodes, "own_rates"), posinf=0, neginf=0))
        return self.steps[:, None] * np.maximum(rates[:-1], rates[1:])

    @cached_property
    def inside(self) -> Points:
        """The Gauss points of each step in turn, by cubics through the values and rates at its ends."""
        phase, left, right = self.phase, self.leaving, self.nodes[1:]
        x = self._cubic(left.x, right.x, *(phase.at(end, "rates") for end in (left, right)))
        slopes = (-phase.at(end, "hamiltonian", "x") for end in (left, right))
        costate = self._cubic(left.costate, right.costate, *slopes)
        u = np.clip(_between(left.u, right.u), phase.lower, phase.upper)
        return Points(_between(left.t[:, None], right.t[:, None])[:, 0], x, u, costate, prices=left.prices)

    def _cubic(self, left: Array, right: Array, left_rate: Array, right_rate: Array) -> Array:
        # A fast mode's rate is mostly error, so there the cubic gives way to a straight line.
        trust = 1 / (1 + (self.stiffness / 3) ** 4)
        first, last = (
            trust * np.nan_to_num(rate * self.steps[:, None] - (right - left), posinf=0, neginf=0)
            for rate in (left_rate, right_rate)
        )
        bulge = np.tile(GAUSS_POINTS * (1 - GAUSS_POINTS), len(left))[:, None]
        return _between(left, right) + bulge * _between(first, -last)

    def integrate(self, values: Array, weight: Array | float = 1.0) -> Array:
        """Over each step, from a row for each point of `inside`. `weight` has a value for each Gauss point."""
        by_step = values.reshape(len(self.steps), len(GAUSS_POINTS), values.shape[1])
        return self.steps[:, None] * ((GAUSS_WEIGHTS * weight) @ by_step)

    @cached_property
    def on_arc(self) -> Array:
        """Which steps lie where a limit binds."""
        pressed = self.nodes.masses.any(axis=1)
        return pressed[:-1] | pressed[1:]

    def hamiltonian_gaps(self, control_sizes: Array, limit_sizes: Array) -> Array:
        """For each step, the integral of H(u) - min H.

        Where a limit binds, point masses make the costates saw-toothed, and only averages mean anything. There
        H is taken at the nodes, tilted to have the slope that it has on average under the node's hat function.
        """
        phase, nodes = self.phase, self.nodes
        if not len(phase.lower) or not self.steps.any():
            return np.zeros(len(self.steps))
        gaps = self.integrate(_descend(phase, self.inside, control_sizes, limit_sizes)[1][:, None])[:, 0]
        if not self.on_arc.any():
            return gaps
        slopes = phase.at(self.inside, "hamiltonian", "u")
        total, width = self.pressure("u"), np.zeros(len(nodes.t))
        for side, hat in ((slice(None, -1), 1 - GAUSS_POINTS), (slice(1, None), GAUSS_POINTS)):
            total[side] += self.integrate(slopes, hat)
            width[side] += self.steps / 2
        tilt = total / np.where(width > 0, width, 1)[:, None] - phase.at(nodes, "hamiltonian", "u")
        at_nodes = _descend(phase, nodes, control_sizes, limit_sizes, tilt)[1]
        return np.where(self.on_arc, self.steps * (at_nodes[:-1] + at_nodes[1:]) / 2, gaps)


def _between(left: Array, right: Array) -> Array:
    values = left[:, None] + GAUSS_POINTS[:, None] * (right - left)[:, None]
    return values.reshape(len(left) * len(GAUSS_POINTS), left.shape[1])


def best_controls(phase: PhaseModel, points: Points, control_sizes: Array, limit_sizes: Array) -> Array:
    """The controls that minimise the Hamiltonian at each point, within their bounds and path constraints."""
    if not len(phase.lower):
        return points.u
    u = _descend(phase, points, control_sizes, limit_sizes)[0]
    if phase.limits_controls and len(u) == 1:
        return _slide_along_limits(phase, replace(points, u=u), control_sizes, limit_sizes)
    return u


def _slide_along_limits(phase: PhaseModel, point: Points, control_sizes: Array, limit_sizes: Array) -> Array:
    def at(scaled: Array, quantity: str) -> Array:
        return phase.at(replace(point, u=scaled * control_sizes), quantity)[0]

    start = point.u[0] / control_sizes
    size = np.abs(phase.at(point, "hamiltonian", "u")[0]) @ control_sizes or 1.0
    paths = limit_sizes[: len(phase.definition.path_constraints)]
    found = minimize(
        lambda scaled: at(scaled, "hamiltonian")[0] / size,
        start,
        method="SLSQP",
        bounds=np.c_[phase.lower / control_sizes, phase.upper / control_sizes],
        constraints={"type": "ineq", "fun": lambda scaled: -at(scaled, "path") / paths},
        tol=1e-11,
    )
    return np.clip(found.x * control_sizes, phase.lower, phase.upper)[None] if found.success else point.u


def _descend(
    phase: PhaseModel, points: Points, control_sizes: Array, limit_sizes: Array, tilt: Array | float = 0.0
) -> tuple[Array, Array]:
    """Better controls at each point, and by how much they lower H + tilt . u.

    Newton's method finds the nearest minimum, and a scan of each control's range looks for a lower one.
    """
    u, count = points.u.copy(), len(points.t)
    lower = np.where(np.isfinite(phase.lower), phase.lower, u - 10 * control_sizes)
    upper = np.where(np.isfinite(phase.upper), phase.upper, u + 10 * control_sizes)
    allowed = np.maximum(phase.at(points, "path"), 0) + 1e-9 * limit_sizes[: phase.symbols.path.numel()]

    def value(trial: Array) -> Array:
        moved = replace(points, u=trial)
        found = phase.at(moved, "hamiltonian")[:, 0] + (tilt * (trial - points.u)).sum(axis=1)
        if phase.limits_controls:
            found[(phase.at(moved, "path") > allowed).any(axis=1)] = np.inf
        return np.where(np.isfinite(found), found, np.inf)

    first = value(u)
    lowest = first.copy()

    def attempt(trial: Array) -> bool:
        found = value(trial := np.clip(trial, lower, upper))
        better = found < lowest - 1e-14 * np.abs(found)
        u[better], lowest[better] = trial[better], found[better]
        return bool(better.any())

    def newton() -> None:
        for _ in range(8):
            here = replace(points, u=u.copy())
            slope = (phase.at(here, "hamiltonian", "u") + tilt) * control_sizes
            curvature = phase.at(here, "hamiltonian", "uu").reshape(count, len(control_sizes), -1)
            blocked = ((u <= lower) & (slope > 0)) | ((u >= upper) & (slope < 0))
            step = _newton_step(slope, curvature * np.outer(control_sizes, control_sizes), blocked)
            if not sum(attempt(here.u + length * step * control_sizes) for length in (1, 0.3, 0.03, 0.003)):
                return

    newton()
    moved = False
    for column in np.flatnonzero(phase.lower < phase.upper):
        for share in np.linspace(0, 1, 9):
            trial = u.copy()
            trial[:, column] = (lower + share * (upper - lower))[:, column]
            moved |= attempt(trial)
    if moved:
        newton()
    return u, np.where(np.isfinite(first), first - lowest, np.nan)


def _newton_step(slope: Array, curvature: Array, blocked: Array) -> Array:
    """Downhill, whatever the sign of the curvature. Where there is none, the step goes far."""
    slope = np.where(blocked | ~np.isfinite(slope), 0, slope)
    usable = ~blocked[:, :, None] & ~blocked[:, None, :] & np.isfinite(curvature)
    values, vectors = np.linalg.eigh(np.where(usable, curvature, 0))
    along = np.einsum("pij,pi->pj", vectors, slope)
    floor = np.maximum(np.abs(along) / 20, 1e-12 * np.abs(slope).max(axis=1, keepdims=True)) + 1e-300
    return -np.einsum("pij,pj->pi", vectors, along / np.maximum(np.abs(values), floor))
