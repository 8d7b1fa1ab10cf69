"""Optima that the search knows. A rough solve that has all but reached one need not go on."""

from __future__ import annotations

from hmpmas.jit.language import Struct, compiled, struct
from hmpmas.solver.local.constraints import priced_excess
from hmpmas.solver.local.run import Track, by_knot
from hmpmas.solver.local.workspace import Workspace
from hmpmas.solver.plan import Leg

# A run is at a landmark if its cost is at most this share above it, and is heading for at most the second below.
_DEARER, _CHEAPER = 3e-3, 1e-4
# Its ends must be within this share of the horizon. Its durations must be within the second share of themselves, unless
# they differ by less than the third share of the horizon.
_ENDS, _DURATIONS, _NO_TIME = 0.01, 0.2, 1e-3
# And its controls, in the mean, within this share of their size. One below the second share of its reach is idle.
_CONTROLS, _IDLE = 0.1, 1e-3


@struct
class Landmark(Struct):
    """Of the course that is being solved."""

    legs: list[Leg]
    cost: float


@compiled
def landmark_reached(work: Workspace, landmarks: list[Landmark]) -> int:
    """Its place, or -1. The step that is proposed must not promise to go below it."""
    for place, landmark in enumerate(landmarks):
        excess = (work.run.cost + priced_excess(work.constraints, work.run) - landmark.cost) / work.scale
        is_level = excess <= _DEARER and excess + work.slope / (2 * work.scale) >= -_CHEAPER
        if is_level and _has_policy(work, landmark.legs):
            return place
    return -1


@compiled
def _has_policy(work: Workspace, legs: list[Leg]) -> bool:
    horizon, start, apart, weight = work.context.system.horizon, 0.0, 0.0, 0.0
    for index, track in enumerate(work.run.tracks):
        leg, duration = legs[index], track.end - track.start
        allowed = max(_DURATIONS * duration, _NO_TIME * horizon)
        if abs(track.end - leg.end) > _ENDS * horizon or abs(leg.end - start - duration) > allowed:
            return False
        start = leg.end
        for j in range(track.model.controls):
            apart, weight = apart + duration * _distance(work, track, leg, j), weight + duration
    return apart <= _CONTROLS * weight


@compiled
def _distance(work: Workspace, track: Track, leg: Leg, control: int) -> float:
    """In the mean over the track's knots, as a share of the control's size."""
    apart, size, k, knots = 0.0, 0.0, 0, leg.knots
    for knot, place in enumerate(track.leg.knots):
        while k + 2 < len(knots) and knots[k + 1] <= place:
            k += 1
        left, right = leg.controls[k, control], leg.controls[k + 1, control]
        theirs = left + (right - left) * (place - knots[k]) / (knots[k + 1] - knots[k])
        apart += abs(track.controls[knot, control] - theirs)
        size += max(
            abs(track.controls[knot, control]), abs(theirs), _IDLE * by_knot(track, work.reach)[0, control]
        )
    return apart / size
