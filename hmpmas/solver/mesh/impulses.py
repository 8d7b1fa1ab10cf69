"""Telling an impulse from a tall control: however fine the grid, an instant keeps a fixed share of the control."""

from __future__ import annotations

import math

from hmpmas.jit.language import compiled, vector
from hmpmas.solver.local.crossover import constraint_binds
from hmpmas.solver.local.run import Track, by_knot, cell
from hmpmas.solver.local.workspace import Workspace, hamiltonian_curvatures

# An impulse's knot has this share of the control's integral, and stands this many times above its mean.
_SHARE, _HEIGHT = 0.02, 300.0
# Several knots may have that share between them, if they stand this many times above it.
_SHARED_HEIGHT = 1e4


@compiled
def find_impulse(work: Workspace) -> tuple[int, int]:
    """The leg and the control, or -1."""
    for index, track in enumerate(work.run.tracks):
        for j in range(track.model.controls):
            if _is_impulse(work, track, j):
                return index, j
    return -1, -1


@compiled
def _is_impulse(work: Workspace, track: Track, control: int) -> bool:
    mean, top, phase, count = 0.0, 0, track.leg.phase, track.model.watch.outputs
    for knot, controls in enumerate(track.controls):
        mean += abs(controls[control]) * cell(track.leg.knots, knot)
        if abs(controls[control]) > abs(track.controls[top, control]):
            top = knot
    peak = track.controls[top, control]
    if math.isfinite(phase.upper[control] if peak > 0 else phase.lower[control]):
        return False
    # A control that costs more than in proportion has a finite peak, however tall.
    curvatures = vector(work.arena, len(work.step))
    hamiltonian_curvatures(work, curvatures)
    if by_knot(track, curvatures)[top, control] > 0:
        return False
    for node in range(max(top * track.stride - 1, 0), min(top * track.stride + 2, len(track.nodes))):
        for place, steered in enumerate(track.model.steered):
            if steered == 1 and constraint_binds(work, track.first_value + node * count + place):
                return False
    mass = 0.0
    for knot, controls in enumerate(track.controls):
        if knot == top or abs(controls[control]) > _SHARED_HEIGHT * mean:
            mass += abs(controls[control]) * cell(track.leg.knots, knot)
    return abs(peak) > _HEIGHT * mean and mass > _SHARE * mean
