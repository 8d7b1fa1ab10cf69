"""A plan: a course, with a grid, controls and an end time for each of its legs.

The cost is smooth while every phase keeps its way of ending, so a local solve works on one course.
"""

from __future__ import annotations

from enum import IntEnum

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    add_scaled,
    compiled,
    matrix,
    new,
    struct,
    vector,
)
from hmpmas.model.system import Phase, System, Until


class End(IntEnum):
    """How a leg ends, in the order of the result's `Ending`."""

    GUARD = 0
    GUARD_ON_ENTRY = 1
    OPTIMAL = 2
    FIXED = 3
    FIXED_PASSED = 4
    HORIZON = 5


@struct
class Leg(Struct):
    """One visit to a phase. The controls are linear between the knots, which run from 0 to 1."""

    phase: Phase
    ending: int
    end: float
    knots: Vector
    controls: Matrix
    # The equal steps between two knots. Their ends are the nodes.
    stride: int
    implicit: bool
    # Margins from the guard that nothing can provide: on entry, inside, at the exit, and from the latest end.
    waives_entry: bool
    waives_inside: bool
    waives_exit: bool
    waives_latest: bool
    # What an earlier solve of this course left, or else empty: the states at the nodes, the path multipliers there
    # as masses and as densities, and the exit's multipliers.
    states: Matrix
    masses: Matrix
    densities: Matrix
    exit_prices: Vector


@struct
class Plan(Struct):
    legs: list[Leg]
    # Of a simulated plan. It is NaN if the run is not finite.
    cost: float
    # The most by which that run breaks a path or final constraint, as a multiple of its bound.
    violation: float
    # Its running cost without the sign, shared out between the nearest of some even times.
    spending: Vector
    # Of a solved plan: its largest residual.
    error: float
    # Whether its grid was laid for a like run under a barrier, and so needs no rough solve to shape it.
    is_resolved: bool
    # Whether a barrier above the first might merge its pulses, so that no later grid may have one.
    is_delicate: bool
    # Whether it meets its constraints, and may not stray far from them, since the runs that do may be few.
    is_leashed: bool
    # Whether a leg was made to end as it does, whatever its guard says.
    is_forced: bool


@compiled
def is_timeless(leg: Leg) -> bool:
    return leg.ending == End.GUARD_ON_ENTRY or leg.ending == End.FIXED_PASSED


@compiled
def step_count(leg: Leg) -> int:
    return (len(leg.knots) - 1) * leg.stride


@compiled
def steps_in(legs: list[Leg]) -> int:
    count = 0
    for leg in legs:
        count += step_count(leg)
    return count


@compiled
def is_tame(system: System, legs: list[Leg]) -> bool:
    """Whether H is a parabola in every control, and only the course itself constrains them. They are then smooth."""
    tame = len(system.final_bounds) == 0 and len(system.pins) == 0
    for leg in legs:
        phase, model = leg.phase, leg.phase.model
        tame = tame and model.quadratic and model.corner_count == 0 and not phase.decides
        tame = tame and model.watch.outputs == int(phase.until == Until.GUARD)
        for j, linear in enumerate(model.linear):
            tame = tame and (linear == 0 or phase.lower[j] == phase.upper[j])
    return tame


@compiled
def even_knots(arena: Arena, intervals: int) -> Vector:
    knots = vector(arena, intervals + 1)
    for k in range(intervals + 1):
        knots[k] = k / intervals
    return knots


@compiled
def nodes_of(arena: Arena, knots: Vector, stride: int) -> Vector:
    nodes = vector(arena, (len(knots) - 1) * stride + 1)
    for k in range(len(knots) - 1):
        for j in range(stride):
            nodes[k * stride + j] = knots[k] + (knots[k + 1] - knots[k]) * j / stride
    nodes[-1] = 1.0
    return nodes


@compiled
def interpolated(arena: Arena, rows: Matrix, places: Vector, wanted: Vector) -> Matrix:
    if len(rows) == 0:
        return rows
    found, k = matrix(arena, len(wanted), rows.shape[1]), 0
    for i, place in enumerate(wanted):
        while k + 2 < len(places) and places[k + 1] <= place:
            k += 1
        share = (place - places[k]) / (places[k + 1] - places[k]) if places[k + 1] > places[k] else 1.0
        for j in range(rows.shape[1]):
            found[i, j] = rows[k + 1, j] if share >= 1 else rows[k, j] + share * (rows[k + 1, j] - rows[k, j])
    return found


@compiled
def _in_place(arena: Arena, masses: Matrix, places: Vector, wanted: Vector) -> Matrix:
    """Each at the nearest of the new places."""
    found, k = matrix(arena, len(wanted) if len(masses) > 0 else 0, masses.shape[1]), 0
    for i, mass in enumerate(masses):
        while k + 1 < len(wanted) and wanted[k] + wanted[k + 1] < 2 * places[i]:
            k += 1
        add_scaled(found[k], 1.0, mass)
    return found


@compiled
def regridded(arena: Arena, leg: Leg, knots: Vector, stride: int) -> Leg:
    """The same policy, if `knots` holds the old ones."""
    other = new(arena, Leg)
    other.phase, other.ending, other.end, other.implicit = leg.phase, leg.ending, leg.end, leg.implicit
    other.waives_entry, other.waives_inside = leg.waives_entry, leg.waives_inside
    other.waives_exit, other.waives_latest = leg.waives_exit, leg.waives_latest
    other.knots, other.stride, other.exit_prices = knots, stride, leg.exit_prices
    other.controls = interpolated(arena, leg.controls, leg.knots, knots)
    if len(leg.states) > 0:
        before, after = nodes_of(arena, leg.knots, leg.stride), nodes_of(arena, knots, stride)
        other.states = interpolated(arena, leg.states, before, after)
        other.densities = interpolated(arena, leg.densities, before, after)
        other.masses = _in_place(arena, leg.masses, before, after)
    return other


@compiled
def has_prices(leg: Leg) -> bool:
    return len(leg.exit_prices) > 0


@compiled
def forget_prices(leg: Leg) -> None:
    leg.masses, leg.densities, leg.exit_prices = leg.masses[:0], leg.densities[:0], leg.exit_prices[:0]


@compiled
def forget_solution(leg: Leg) -> None:
    leg.states = leg.states[:0]
    forget_prices(leg)
