"""Optima that the search knows. A rough solve that has all but reached one need not go on."""

from __future__ import annotations

from hmpmas.jit.language import Struct, compiled, struct, vector
from hmpmas.solver.local.constraints import priced_excess
from hmpmas.solver.local.run import by_knot
from hmpmas.solver.local.scaling import knot_duration
from hmpmas.solver.local.workspace import Workspace, hamiltonian_curvatures
from hmpmas.solver.plan import Leg, interpolated

# A run is at a landmark if its cost is at most this share above it, and is heading for at most the second below.
_DEARER, _CHEAPER = 3e-3, 1e-4
# Its ends must be within this share of the horizon. Its durations must be within the second share of themselves, unless
# they differ by less than the third share of the horizon.
_ENDS, _DURATIONS, _NO_TIME = 0.01, 0.2, 1e-3
# And its controls, in the mean, within this share of their reach.
_CONTROLS = 0.05
# That says little if bounds are wide or controls many. So the curvature of H must price the gap below this share too.
_WORTH = 3e-3


@struct
class Landmark(Struct):
    """Of the course that is being solved."""

    legs: list[Leg]
    cost: float
    # Of that cost. A solve's own lags behind, and may still be that of a far dearer start.
    scale: float


@compiled
def landmark_reached(work: Workspace, landmarks: list[Landmark]) -> int:
    """Its place, or -1. The step that is proposed must not promise to go below it."""
    for place, landmark in enumerate(landmarks):
        excess = (work.run.cost + priced_excess(work.constraints, work.run) - landmark.cost) / landmark.scale
        is_level = excess <= _DEARER and excess + work.slope / (2 * landmark.scale) >= -_CHEAPER
        if is_level and _has_times(work, landmark.legs) and _has_controls(work, landmark):
            return place
    return -1


@compiled
def _has_times(work: Workspace, legs: list[Leg]) -> bool:
    horizon, start = work.context.system.horizon, 0.0
    for index, track in enumerate(work.run.tracks):
        leg, duration = legs[index], track.end - track.start
        allowed = max(_DURATIONS * duration, _NO_TIME * horizon)
        if abs(track.end - leg.end) > _ENDS * horizon or abs(leg.end - start - duration) > allowed:
            return False
        start = leg.end
    return True


@compiled
def _has_controls(work: Workspace, landmark: Landmark) -> bool:
    curvatures, apart, weight, worth = vector(work.arena, len(work.step)), 0.0, 0.0, 0.0
    hamiltonian_curvatures(work, curvatures)
    for index, track in enumerate(work.run.tracks):
        leg = landmark.legs[index]
        for knot, theirs in enumerate(interpolated(work.arena, leg.controls, leg.knots, track.leg.knots)):
            duration = knot_duration(track, knot)
            for j, control in enumerate(track.controls[knot]):
                gap = abs(control - theirs[j])
                apart, weight = (
                    apart + duration * gap / by_knot(track, work.reach)[knot, j],
                    weight + duration,
                )
                worth += abs(by_knot(track, curvatures)[knot, j]) * gap * gap / 2
    return apart <= _CONTROLS * weight and worth <= _WORTH * landmark.scale
