"""Meshes with a node at each break in the data. A jump has one on either side, with a *sliver* between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hmpmas.result.types import Array

# As shares of the horizon: from a jump to its nodes, and to where a switch may come.
_SIDE, _CLEARANCE = 1e-10, 1e-8
# A node gives way to a pin that is nearer than this share of its intervals.
_CROWDED = 0.2


@dataclass(frozen=True, eq=False)
class Breaks:
    """The data take their later value `rounding` before a jump."""

    jumps: Array
    kinks: Array
    horizon: float
    rounding: float

    def __bool__(self) -> bool:
        return bool(len(self.jumps) or len(self.kinks))

    @cached_property
    def _side(self) -> float:
        return _SIDE * self.horizon + 4 * self.rounding

    @cached_property
    def pins(self) -> Array:
        pins = np.sort(np.concatenate([self.jumps - self._side, self.jumps + self._side, self.kinks]))
        return pins[np.diff(pins, prepend=-np.inf) > self._side]

    @cached_property
    def stops(self) -> Array:
        """For an integrator, which skips from the last instant before a jump to the jump's own."""
        return np.concatenate([self.jumps - 2 * self.rounding, self.jumps, self.kinks])

    def within(self, start: float, end: float) -> Array:
        return self.pins[(self.pins > start + 1.5 * self._side) & (self.pins < end - self._side / 2)]

    def slivers(self, t: Array) -> NDArray[np.bool_]:
        """Which of the steps between these times hold a jump."""
        steps, edges = np.diff(t), self.jumps - self.rounding
        return (np.diff(np.searchsorted(edges, t, side="right")) > 0) & (steps < 3 * self._side)

    def is_near(self, time: float, distance: float) -> bool:
        return bool((abs(self.jumps - time) <= distance).any())

    def closed_up(self, t: Array) -> Array:
        """With each sliver's two ends on the last instant before its jump, and on the jump."""
        t = t.copy()
        for step in np.flatnonzero(self.slivers(t)):
            jump = self.jumps[np.argmin(abs(self.jumps - t[step]))]
            t[step] = jump - 2 * self.rounding if step else t[step]
            t[step + 1] = jump if step + 2 < len(t) else t[step + 1]
        return t

    def pinned(self, mesh: Array, start: float, end: float) -> Array:
        """`mesh` runs from 0 to 1."""
        pins = (self.within(start, end) - start) / (end - start) if end > start else mesh[:0]
        if not self or len(mesh) < 2 or end <= start:
            return mesh
        fixed, widths, least = np.concatenate([[0], pins, [1]]), np.diff(mesh), 3 * self._side / (end - start)
        after = np.searchsorted(fixed, mesh[1:-1]).clip(1, len(fixed) - 1)
        distance = np.minimum(fixed[after] - mesh[1:-1], mesh[1:-1] - fixed[after - 1])
        room = np.maximum(_CROWDED * np.minimum(widths[:-1], widths[1:]), least)
        return np.union1d(fixed, mesh[1:-1][(distance > room) & (widths[:-1] > least)])

    def anchors(self, mesh: Array, start: float, end: float) -> Array:
        """For each node, its time as a row that multiplies the start, the end and 1. Between pins it is fixed."""
        pins = self.within(start, end)
        if not len(pins):
            return np.c_[1 - mesh, mesh, 0 * mesh]
        t = start + mesh * (end - start)
        with_start, with_end = np.interp(t, [start, pins[0]], [1, 0]), np.interp(t, [pins[-1], end], [0, 1])
        with_start[0] = with_end[-1] = 1
        with_start[np.argmin(abs(t - pins[0])) :] = with_end[: np.argmin(abs(t - pins[-1])) + 1] = 0
        return np.c_[with_start, with_end, t - with_start * start - with_end * end]

    def room(self, time: float) -> tuple[float, float]:
        """Where a switch may go without passing a break."""
        times, clearance = (
            np.sort(np.append(self.jumps, self.kinks)),
            _CLEARANCE * self.horizon + 8 * self._side,
        )
        after = int(np.searchsorted(times, time + self._side / 2))
        floor = times[after - 1] + clearance if after else -np.inf
        return min(floor, time), max(times[after] - clearance if after < len(times) else np.inf, time)
