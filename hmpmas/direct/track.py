"""A phase's states, controls and costates at its nodes, read between them too, and the minimum of H there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from hmpmas.direct.corners import Corners, Flags
from hmpmas.direct.model import PhaseModel, Points
from hmpmas.result.types import Array

_roots, _weights = np.polynomial.legendre.leggauss(4)
GAUSS_POINTS, GAUSS_WEIGHTS = (_roots + 1) / 2, _weights / 2
# Averages are taken over windows of this many stored steps, which hold a whole number of any solver's own.
_WINDOW = 4
# Beyond this many, Newton's step takes each control by itself, and neighbouring points share out the scan.
_MANY_CONTROLS = 32


@dataclass(frozen=True, eq=False)
class Track:
    """As in a result: costates are left limits but for the first, and limits' multipliers are point masses."""

    phase: PhaseModel
    nodes: Points
    # Without these, each derivative is taken on the side of a corner where its point lies.
    corners: Corners | None = None

    @cached_property
    def steps(self) -> Array:
        return np.diff(self.nodes.t)

    @cached_property
    def _pressed(self) -> Flags:
        return np.count_nonzero(self.nodes.masses, axis=1) > 0

    def pressure(self, by: str) -> Array:
        """At each node, the masses times the derivatives of their limits."""
        return np.where(self._pressed[:, None], self.phase.at(self.nodes, "pressure", by), 0)

    def slopes(self, points: Points, quantity: str, by: str, on: Flags | None = None) -> tuple[Array, Array]:
        """The middle and half the width of the range of a scalar quantity's derivatives at each point.

        `on` says which corners may take either side there. By default, those that the point is on.
        """
        slopes = self.phase.at(points, quantity, by)
        if self.corners is None:
            return slopes, np.zeros(slopes.shape)
        on = self.corners.near(points) if on is None else on
        shift, width = self.corners.leeway(points, quantity, by, on)
        return slopes + shift, width

    def pressure_slopes(self, by: str) -> tuple[Array, Array]:
        """`pressure` as a range."""
        middle, width = self.slopes(self.nodes, "pressure", by)
        return np.where(self._pressed[:, None], middle, 0), width

    def hamiltonian_slopes(self, by: str) -> tuple[Array, Array]:
        """H's derivatives as a range, at each point of `inside`."""
        on = np.repeat(self._cornered, len(GAUSS_POINTS), axis=0)
        return self.slopes(self.inside, "hamiltonian", by, on)

    @cached_property
    def _resting(self) -> Flags:
        """For each step and corner, whether the run is on the corner at a node of the step's window."""
        if self.corners is None:
            return np.zeros((len(self.steps), 0), dtype=bool)
        near = self.corners.near(self.nodes)
        windows = np.logical_or.reduceat(near[:-1] | near[1:], self._borders[:-1])
        return np.repeat(windows, np.diff(self._borders), axis=0)

    @cached_property
    def _cornered(self) -> Flags:
        """The same, with the steps that cross a corner, in which quadrature cannot place the change of slope."""
        if self.corners is None:
            return self._resting
        above = self.corners.gaps(self.nodes) > 0
        return self._resting | (above[:-1] != above[1:])

    @cached_property
    def _unsure_costates(self) -> Flags:
        """The steps at whose ends a corner leaves the costates' rates open."""
        on = self._cornered
        if not on.any():
            return np.zeros(len(on), dtype=bool)
        widths = [self.slopes(end, "hamiltonian", "x", on)[1] for end in (self.leaving, self.nodes[1:])]
        return np.count_nonzero(np.hstack(widths), axis=1) > 0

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
        straight = np.repeat(self._unsure_costates, len(GAUSS_POINTS))[:, None]
        costate = np.where(straight, _between(left.costate, right.costate), costate)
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

    def costate_sizes(self, state_sizes: Array, cost_size: float) -> Array:
        """A costate times its state is a cost, so all of a phase's costates share one measure."""
        return max(cost_size, (np.abs(self.nodes.costate) * state_sizes).max()) / state_sizes

    def costate_defects(self) -> tuple[Array, Array]:
        """For each step and state, by how much the costate fails -d costate / dt = dH/dx, as a range."""
        drift, width = map(self.integrate, self.hamiltonian_slopes("x"))
        defects = self.leaving.costate - self.nodes.costate[1:] - drift
        if self.corners is not None:
            middle, open_jump = self.pressure_slopes("x")
            defects[1:] -= (middle - self.pressure("x"))[1:-1]
            width[1:] += open_jump[1:-1]
        # A fast mode forgets a defect within its own time, so only such a share of the phase feels it.
        lifetimes = self.stiffness * (self.steps.sum() / np.where(self.steps > 0, self.steps, 1))[:, None]
        fading = (1 + self.stiffness) * (1 + lifetimes / 30)
        return defects / fading, width / fading

    @cached_property
    def on_arc(self) -> Flags:
        """Which steps lie where a limit binds, or next to it, in whole windows."""
        windows = np.logical_or.reduceat(self._pressed[:-1] | self._pressed[1:], self._borders[:-1])
        return np.repeat(np.convolve(windows, [1, 1, 1])[1:-1] > 0, np.diff(self._borders))

    @cached_property
    def _borders(self) -> NDArray[np.intp]:
        """The nodes that part the steps into windows. The step across a jump in the data is one by itself."""
        slivers = np.flatnonzero(self.slivers)
        edges = np.unique(np.concatenate([[0], slivers, slivers + 1, [len(self.steps)]]))
        # A solver may store many steps for each of its own, whose ends alone have masses.
        gaps = np.diff(np.flatnonzero(self._pressed))
        usual = int(np.bincount(gaps).argmax()) if len(gaps) > _WINDOW and self.phase.limits_controls else 1
        window = 2 * usual if usual % 2 == 0 else _WINDOW
        return np.concatenate(
            [*(np.arange(first, stop, window) for first, stop in pairwise(edges)), edges[-1:]]
        )

    @cached_property
    def slivers(self) -> Flags:
        return self.phase.breaks.slivers(self.nodes.t)

    def hamiltonian_gaps(self, control_sizes: Array, limit_sizes: Array) -> Array:
        """For each step, the integral of H(u) - min H."""
        if not len(self.phase.lower) or not self.steps.any():
            return np.zeros(len(self.steps))
        free, at_points = np.repeat(~self.on_arc, len(GAUSS_POINTS)), np.zeros(len(self.inside.t))
        if free.any():
            at_points[free] = _descend(self.phase, self.inside[free], control_sizes, limit_sizes)[1]
        gaps = self.integrate(at_points[:, None])[:, 0]
        resting = self._resting.any(axis=1) & self._unsure_costates
        if not self.on_arc.any() and not resting.any():
            return gaps
        at_borders = self._averaged_gaps(control_sizes, limit_sizes)
        averaged = self.steps * np.repeat((at_borders[:-1] + at_borders[1:]) / 2, np.diff(self._borders))
        # Where a corner leaves the costates' rates open, they too may be right only on average.
        return np.where(self.on_arc, averaged, np.where(resting, np.minimum(gaps, averaged), gaps))

    def _averaged_gaps(self, control_sizes: Array, limit_sizes: Array) -> Array:
        """H(u) - min H at each border, for controls that move as a hat function over the two windows there.

        Where a limit binds, point masses make the costates saw-toothed, and only averages mean anything. So H is
        tilted to have the slope that it has on average under the hat, the masses' share included.
        """
        phase, nodes, borders = self.phase, self.nodes, self._borders
        # The middles of the slopes' ranges, beside their widths.
        slopes, at_nodes = np.hstack(self.hamiltonian_slopes("u")), np.hstack(self.pressure_slopes("u"))
        at_nodes[:-1] += self.integrate(slopes, 1 - GAUSS_POINTS)
        at_nodes[1:] += self.integrate(slopes, GAUSS_POINTS)
        centres = nodes[borders]
        means = np.empty((len(borders), at_nodes.shape[1]))
        lower, upper = np.empty(centres.u.shape), np.empty(centres.u.shape)
        for row, border in enumerate(borders):
            first, last = borders[max(row - 1, 0)], borders[min(row + 1, len(borders) - 1)]
            t, u = nodes.t[first : last + 1], nodes.u[first : last + 1]
            hat = np.interp(t, nodes.t[[first, border, last]], [border == first, 1, border == last])
            means[row] = hat @ at_nodes[first : last + 1] / ((t[-1] - t[0]) / 2 or np.inf)
            under = hat > 0
            lower[row] = ((phase.lower - u[under]) / hat[under, None]).max(axis=0, initial=-np.inf)
            upper[row] = ((phase.upper - u[under]) / hat[under, None]).min(axis=0, initial=np.inf)
        mean = _nearest_zero(*np.hsplit(means, 2))
        own, width = self.slopes(centres, "hamiltonian", "u")
        # On a corner, the slope to match is the one met on going downhill.
        tilt = mean - np.where(mean == 0, _nearest_zero(own, width), own - np.sign(mean) * width)
        return _descend(
            phase, centres, control_sizes, limit_sizes, tilt, (centres.u + lower, centres.u + upper)
        )[1]


def _nearest_zero(middle: Array, width: Array) -> Array:
    return np.clip(0, middle - width, middle + width)


def _between(left: Array, right: Array) -> Array:
    values = left[:, None] + GAUSS_POINTS[:, None] * (right - left)[:, None]
    return values.reshape(len(left) * len(GAUSS_POINTS), left.shape[1])


def best_controls(phase: PhaseModel, points: Points, control_sizes: Array, limit_sizes: Array) -> Array:
    """The controls that minimise the Hamiltonian at each point, within their bounds and path constraints."""
    if phase.is_held.all():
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
        bounds=np.where(phase.is_held, start, [phase.lower / control_sizes, phase.upper / control_sizes]).T,
        constraints={"type": "ineq", "fun": lambda scaled: -at(scaled, "path") / paths},
        tol=1e-11,
    )
    return np.clip(found.x * control_sizes, phase.lower, phase.upper)[None] if found.success else point.u


def _descend(
    phase: PhaseModel,
    points: Points,
    control_sizes: Array,
    limit_sizes: Array,
    tilt: Array | float = 0.0,
    bounds: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """Better controls at each point, and by how much they lower H + tilt . u.

    Newton's method finds the nearest minimum, and a scan of each control's range looks for a lower one.
    """
    u, count = points.u.copy(), len(points.t)
    lower, upper = bounds or (phase.lower, phase.upper)
    lower = np.where(np.isfinite(lower), lower, u - 10 * control_sizes)
    upper = np.where(np.isfinite(upper), upper, u + 10 * control_sizes)
    lower, upper = np.where(phase.is_held, u, lower), np.where(phase.is_held, u, upper)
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

    def newton(sizes: Array) -> None:
        for _ in range(8):
            here = replace(points, u=u.copy())
            slope = (phase.at(here, "hamiltonian", "u") + tilt) * sizes
            blocked = ((u <= lower) & (slope > 0)) | ((u >= upper) & (slope < 0))
            if len(sizes) > _MANY_CONTROLS:
                own = phase.at(here, "own_curvatures") * sizes**2
                step = _newton_step(
                    slope.reshape(-1, 1), own.reshape(-1, 1, 1), blocked.reshape(-1, 1)
                ).reshape(u.shape)
            else:
                curvature = phase.at(here, "hamiltonian", "uu").reshape(count, len(sizes), -1)
                step = _newton_step(slope, curvature * np.outer(sizes, sizes), blocked)
            if not sum(attempt(here.u + length * step * sizes) for length in (1, 0.3, 0.03, 0.003)):
                return

    newton(control_sizes)
    moved, free, rows = False, np.flatnonzero((phase.lower < phase.upper) & ~phase.is_held), np.arange(count)
    turns = 0 if len(free) > _MANY_CONTROLS and _is_convex(phase, points) else min(len(free), _MANY_CONTROLS)
    for turn in range(turns):
        places = rows, free[(turn + turns * rows) % len(free)]
        for share in np.linspace(0, 1, 9):
            trial = u.copy()
            trial[places] = lower[places] + share * (upper[places] - lower[places])
            moved |= attempt(trial)
    if moved:
        newton(control_sizes)
    elif len(free) > turns:
        # An unused control's size says nothing of its range, which no scan has crossed.
        ranges = phase.upper - phase.lower
        newton(np.where(np.isfinite(ranges), np.maximum(ranges, control_sizes), control_sizes))
    return u, np.where(np.isfinite(first), first - lowest, np.nan)


def _is_convex(phase: PhaseModel, points: Points) -> bool:
    """Whether H is a parabola or a line in each control, so that it has no second minimum for a scan to find."""
    curvatures = phase.expression("own_curvatures")
    is_smooth = not phase.limits_controls and not _has_corners(phase)
    return (
        is_smooth
        and not ca.depends_on(curvatures, phase.symbols.u)
        and bool((phase.at(points, "own_curvatures") >= 0).all())
    )


def _has_corners(phase: PhaseModel) -> bool:
    function, corners = phase.function("hamiltonian"), (ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS)
    return any(function.instruction_id(index) in corners for index in range(function.n_instructions()))


def _newton_step(slope: Array, curvature: Array, blocked: Flags) -> Array:
    """Downhill, whatever the sign of the curvature. Where there is none, the step goes far."""
    slope = np.where(blocked | ~np.isfinite(slope), 0, slope)
    usable = ~blocked[:, :, None] & ~blocked[:, None, :] & np.isfinite(curvature)
    values, vectors = np.linalg.eigh(np.where(usable, curvature, 0))
    along = np.einsum("pij,pi->pj", vectors, slope)
    floor = np.maximum(np.abs(along) / 20, 1e-12 * np.abs(slope).max(axis=1, keepdims=True)) + 1e-300
    return -np.einsum("pij,pj->pi", vectors, along / np.maximum(np.abs(values), floor))
