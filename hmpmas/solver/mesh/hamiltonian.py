"""Hamiltonian minimisation at one instant: the best controls there, and how much they would save."""

from __future__ import annotations

import math

from hmpmas.jit.language import Arena, Struct, Vector, compiled, copy, dot, new, struct, vector
from hmpmas.solver.integration.stepper import Stepper
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.local.run import Track
from hmpmas.solver.local.scaling import control_reach

# Where H is no convex parabola, each control's range is looked at in this many steps.
_SAMPLES = 8
# Newton's step is tried at full length, and then this many times a quarter as long.
_SHORTENINGS = 3


@struct
class Minimiser(Struct):
    stepper: Stepper
    track: Track
    reaches: Vector
    # The point with the best controls so far, and the weights that make H of the flow.
    point: Vector
    weights: Vector
    slopes: Vector
    curvatures: Vector
    # The most that each watched value may be.
    allowed: Vector
    # The part of the last saving that lay beyond a rise of H, where no descent would find it.
    beyond_a_rise: float


@compiled
def new_minimiser(arena: Arena, stepper: Stepper, track: Track) -> Minimiser:
    minimiser, model = new(arena, Minimiser), track.model
    minimiser.stepper, minimiser.track = stepper, track
    minimiser.point, minimiser.slopes = vector(arena, stepper.width), vector(arena, stepper.width)
    minimiser.weights, minimiser.allowed = vector(arena, model.states + 1), vector(arena, model.watch.outputs)
    minimiser.reaches, minimiser.curvatures = vector(arena, model.controls), vector(arena, model.controls)
    for j in range(model.controls):
        minimiser.reaches[j] = control_reach(track, j)
    return minimiser


@compiled
def hamiltonian(stepper: Stepper, track: Track, point: Vector, costate: Vector) -> float:
    n = track.model.states
    track.model.flow.value(point, stepper.constants, stepper.constants, stepper.answer)
    return stepper.answer[n] + dot(costate[:n], stepper.answer)


@compiled
def expand_hamiltonian(minimiser: Minimiser, row: Vector, costate: Vector) -> None:
    """Its slopes and curvatures in the controls."""
    model, constants = minimiser.track.model, minimiser.stepper.constants
    copy(minimiser.point, row)
    copy(minimiser.weights, costate)
    minimiser.weights[-1] = 1.0
    model.flow.adjoint(row, constants, minimiser.weights, minimiser.slopes)
    model.curvature(row, constants, minimiser.weights, minimiser.curvatures)


@compiled
def hamiltonian_minimisation(minimiser: Minimiser, row: Vector, costate: Vector, mindful: bool) -> float:
    """H(u) - min H, in each control without periods. If `mindful`, not even a parabola's step breaks a constraint."""
    model, phase, saving = minimiser.track.model, minimiser.track.leg.phase, 0.0
    expand_hamiltonian(minimiser, row, costate)
    minimiser.beyond_a_rise = 0.0
    for j, reach in enumerate(minimiser.reaches):
        if phase.periods[j] > 0:
            continue
        u, slope, curvature = (
            row[model.states + j],
            minimiser.slopes[model.states + j],
            minimiser.curvatures[j],
        )
        lower = phase.lower[j] if phase.lower[j] > -math.inf else u - reach
        upper = phase.upper[j] if phase.upper[j] < math.inf else u + reach
        best = (
            clipped(u - slope / curvature, lower, upper) if curvature > 0 else lower if slope > 0 else upper
        )
        if model.quadratic and model.corner_count == 0 and curvature >= 0 and not mindful:
            saving -= (best - u) * (slope + curvature * (best - u) / 2)
            minimiser.point[model.states + j] = best
        elif lower < upper:
            saving += _search(minimiser, model.states + j, best, lower, upper)
    return saving


@compiled
def _search(minimiser: Minimiser, place: int, newton: float, lower: float, upper: float) -> float:
    point, stepper = minimiser.point, minimiser.stepper
    minimiser.track.model.watch.value(point, stepper.constants, stepper.constants, minimiser.allowed)
    old = best = point[place]
    first = lowest = _value_at(minimiser, place, old)
    for attempt in range(_SHORTENINGS + _SAMPLES + 2):
        sample = attempt - _SHORTENINGS - 1
        trial = (
            old + (newton - old) / 4.0**attempt if sample < 0 else lower + (upper - lower) * sample / _SAMPLES
        )
        value = _value_at(minimiser, place, trial)
        if value < lowest:
            best, lowest = trial, value
    if best != old and _value_at(minimiser, place, old + (best - old) / 64) > first:
        minimiser.beyond_a_rise += first - lowest
    point[place] = best
    return first - lowest


@compiled
def _value_at(minimiser: Minimiser, place: int, control: float) -> float:
    """H, or infinity where that control would break a path constraint."""
    stepper, model = minimiser.stepper, minimiser.track.model
    minimiser.point[place] = control
    model.watch.value(minimiser.point, stepper.constants, stepper.constants, stepper.answer)
    for k, allowed in enumerate(minimiser.allowed):
        if stepper.answer[k] > max(allowed, 0.0):
            return math.inf
    return hamiltonian(stepper, minimiser.track, minimiser.point, minimiser.weights)
