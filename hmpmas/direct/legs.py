"""A run on a collocation mesh: one leg for each phase reached."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hmpmas.direct.model import Points, interpolate
from hmpmas.direct.radau import DEGREE, interpolate_states, point_positions
from hmpmas.direct.simulate import Plan, Run, Stretch
from hmpmas.result.types import Array, Ending

_MOST_FIRST_INTERVALS = 40


@dataclass(frozen=True, eq=False)
class Leg:
    """`mesh` runs from 0 to 1 over the phase, or is just 0 if the phase takes no time.

    `u` has a row for each node of the mesh, and `x` one for each node and collocation point.
    """

    ending: Ending
    start: float
    end: float
    mesh: Array
    x: Array
    u: Array

    @property
    def is_instant(self) -> bool:
        return len(self.mesh) == 1

    def times(self, positions: Array) -> Array:
        return np.where(positions == 1, self.end, self.start + positions * (self.end - self.start))

    def nodes(self) -> Points:
        return Points(self.times(self.mesh), self.x[::DEGREE], self.u)

    def points(self) -> Points:
        positions = point_positions(self.mesh)
        return Points(self.times(positions), self.x, interpolate(positions, self.mesh, self.u))

    def plan(self) -> Plan:
        return Plan(self.times(self.mesh), self.u, self.end)

    def on(self, mesh: Array) -> Leg:
        positions = point_positions(mesh)
        if self.is_instant:
            x = np.tile(self.x, (len(positions), 1))
        else:
            x = interpolate_states(self.mesh, self.x, positions)
        return replace(self, mesh=mesh, x=x, u=interpolate(mesh, self.mesh, self.u))

    def split(self, parts: Sequence[int]) -> Leg:
        """With interval i cut into `parts[i]` equal ones."""
        if self.is_instant:
            return self
        counts = np.append(0, np.cumsum(parts))
        return self.on(np.interp(np.arange(counts[-1] + 1), counts, self.mesh))


def legs_of(run: Run, intervals: int) -> list[Leg]:
    return [_leg(stretch, intervals) for stretch in run.stretches]


def _leg(stretch: Stretch, intervals: int) -> Leg:
    """The mesh is half uniform, and half follows the steps that the integrator needed."""
    start, end = stretch.start, stretch.end
    mesh = np.zeros(1)
    if end > start or stretch.ending is Ending.GUARD:
        steps = np.array([0, *((t - start) / (end - start) for t in stretch.steps if t < end), 1])
        count = max(intervals, min(len(steps) - 1, _MOST_FIRST_INTERVALS))
        blend = (steps + np.linspace(0, 1, len(steps))) / 2
        mesh = np.interp(np.linspace(0, 1, count + 1), blend, steps)
    points = stretch.points(start + point_positions(mesh) * (end - start))
    return Leg(stretch.ending, start, end, mesh, points.x, points.u[::DEGREE])
