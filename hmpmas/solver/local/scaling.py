"""The sizes against which tolerances are measured, so that no choice of units changes an answer."""

from __future__ import annotations

import math

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Vector,
    add_scaled,
    compiled,
    copy,
    duplicate,
    fill,
    matrix,
    vector,
)
from hmpmas.model.system import Exit, Map
from hmpmas.solver.linear_algebra import clipped, largest
from hmpmas.solver.local.run import Run, Track, cell, run_length

# A cost near zero is measured by what it would be, were everything off by this share of its movement.
_NUDGE = 1e-3
# Of a large constant cost, which no policy affects, this share still counts: rounding spares no more.
_OF_A_CONSTANT = 1e-4
# A state that hardly moves is taken to move by this share of its size.
_LEAST_MOVEMENT = 3e-4
# A state that stays below this share of the largest is measured by that share.
_OF_LARGEST = 1e-9
_MODEST = 0.1
# A constraint's scale is at most this many times as far as its sides move.
_ROOM = 3.0
# A bound that is chosen may tend to 0, so it counts as at least this share of how far the other side moves.
_LEAST_CHOSEN = 0.01
# The nodes at which a size is sampled in each leg.
_SAMPLES = 8
# An irrational step, so that no two nudges cancel.
_GOLDEN = 0.6180339887


@compiled
def control_reach(track: Track, control: int) -> float:
    """How far a control can sensibly move: its range, or else its mean size."""
    span = track.leg.phase.upper[control] - track.leg.phase.lower[control]
    if 0 < span < math.inf:
        return span
    size = 0.0
    for knot, controls in enumerate(track.controls):
        size += abs(controls[control]) * cell(track.leg.knots, knot)
    return size if size > 0 else 1.0


@compiled
def extent(arena: Arena, track: Track) -> Matrix:
    """For each entry of a point: its largest magnitude in the leg, and how far it moves."""
    found = matrix(arena, 2, track.rows.shape[1] - 1)
    high, low = found[0], found[1]
    fill(high, -math.inf)
    fill(low, math.inf)
    for row in track.rows:
        for j in range(len(high)):
            high[j], low[j] = max(high[j], row[j]), min(low[j], row[j])
    for j in range(len(high)):
        high[j], low[j] = max(high[j], -low[j]), high[j] - low[j]
    return found


@compiled
def state_sizes(arena: Arena, track: Track) -> Vector:
    sizes = extent(arena, track)[0][: track.model.states]
    floor = _OF_LARGEST * largest(sizes) + 1e-300
    for j, size in enumerate(sizes):
        sizes[j] = max(size, floor)
    return sizes


@compiled
def gross_cost(run: Run) -> float:
    """The sum of the magnitudes of all that is paid, which cancellation does not shrink."""
    paid = 0.0
    for track in run.tracks:
        paid += abs(track.exit_outputs[Exit.COST])
        for step in range(len(track.rows) - 1):
            paid += abs(track.rows[step + 1, -1] - track.rows[step, -1])
    return paid


@compiled
def cost_scales(arena: Arena, run: Run) -> tuple[float, float]:
    """What errors in the cost are relative to, and what using the controls in earnest might cost.

    The first is the gross cost, with two exceptions. A large constant part is mostly left out, and a cost that
    tends to zero is measured by the effect of small errors. Both passes must be up to date.
    """
    paid, stake, nudged, effort = gross_cost(run), 0.0, 0.0, 0.0
    for track in run.tracks:
        n, sizes = track.model.states, extent(arena, track)
        for costates in track.adjoint.costates:
            effect = 0.0
            for j in range(n):
                effect += abs(costates[j]) * sizes[0, j]
            stake = max(stake, effect)
        small, large = vector(arena, sizes.shape[1] - 1), vector(arena, sizes.shape[1] - 1)
        for j in range(len(small)):
            small[j] = _NUDGE * sizes[1, j]
            if j >= n:
                large[j] = _in_earnest(track, j - n, sizes[0, j])
                small[j] = _NUDGE * max(sizes[0, j], _NUDGE * large[j])
            small[j] *= _uneven(j)
        blunt = (
            duplicate(arena, run.stepper.constants) if track.model.corner_count > 0 else run.stepper.constants
        )
        for j, size in enumerate(corner_sizes(arena, run, track)):
            blunt[track.model.first_rounding + j] += _NUDGE * size
        nudged += _cost_of_a_shift(run, track, small, blunt)
        effort += _cost_of_a_shift(run, track, large, blunt)
    stake = max(stake, nudged / _NUDGE)
    scale = max(min(paid, stake) if stake > 0 else paid, _OF_A_CONSTANT * paid, nudged)
    scale = scale if scale > 0 else effort if effort > 0 else 1.0
    return scale, max(scale, effort)


@compiled
def _in_earnest(track: Track, control: int, size: float) -> float:
    """A large use of a control. Its range may be far wider than any run needs."""
    return min(control_reach(track, control), max(size, 1.0))


@compiled
def _uneven(entry: int) -> float:
    return 1 - (entry * _GOLDEN - int(entry * _GOLDEN)) / 2


@compiled
def _cost_of_a_shift(run: Run, track: Track, shift: Vector, constants: Vector) -> float:
    model, last = track.model, len(track.nodes) - 1
    every, change = max(last // _SAMPLES, 1), 0.0
    for sample in range(last // every + 1):
        node = sample * every
        weight = (track.nodes[min(node + every, last)] - track.nodes[max(node - every, 0)]) / 2
        change += weight * _change(run, model.flow, model.states, track.rows[node], shift, constants)
    return change * (track.end - track.start) + _change(
        run, track.exit, Exit.COST, track.rows[-1], shift, constants
    )


@compiled
def _change(run: Run, function: Map, output: int, row: Vector, shift: Vector, constants: Vector) -> float:
    stepper = run.stepper
    function.value(row, stepper.constants, stepper.constants, stepper.answer)
    before = stepper.answer[output]
    copy(stepper.point, row)
    for j, by in enumerate(shift):
        stepper.point[j] += by
    function.value(stepper.point, constants, constants, stepper.answer)
    return abs(stepper.answer[output] - before) if math.isfinite(stepper.answer[output] - before) else 0.0


@compiled
def typical_moves(arena: Arena, run: Run, track: Track) -> Vector:
    """For each entry of a point."""
    n, sizes = track.model.states, extent(arena, track)
    moves, top = sizes[1], largest(sizes[0][:n])
    # A brief leg says little about how far a state can go.
    rates, rest = run.stepper.answer, run_length(run) - (track.end - track.start)
    track.model.flow.value(track.rows[0], run.stepper.constants, run.stepper.constants, rates)
    for j in range(n):
        moves[j] = max(moves[j], min(sizes[0, j], rest * abs(rates[j])), _LEAST_MOVEMENT * sizes[0, j])
        if moves[j] == 0:
            moves[j] = top if top > 0 else 1.0
    for j in range(track.model.controls):
        moves[n + j] = control_reach(track, j)
    moves[-1] = run_length(run)
    # An integral that is held near 0 is measured by what a modest use of the controls would make it.
    shift = vector(arena, n + track.model.controls)
    add_scaled(shift[n:], _MODEST, moves[n:-1])
    for j in range(n - run.stepper.context.system.integrals, n):
        change = _change(run, track.model.flow, j, track.rows[0], shift, run.stepper.constants)
        moves[j] = max(moves[j], _MODEST * moves[-1] * change)
    return moves


@compiled
def constraint_scale(
    run: Run, rows: Matrix, moves: Vector, function: Map, output: int, bound: float, excess: float
) -> float:
    """The size of the bound, unless that is 0 or far larger than the run's movement, as a year is."""
    if 0 < bound <= _ROOM * excess:
        return bound
    stepper, varies = run.stepper, excess if bound > 0 else 0.0
    fill(stepper.seed, 0.0)
    stepper.seed[output] = 1.0
    for sample in range(min(_SAMPLES + 1, len(rows))):
        node = len(rows) - 1 - sample * max((len(rows) - 1) // _SAMPLES, 1)
        function.adjoint(rows[node], stepper.constants, stepper.seed, stepper.answer)
        here = 0.0
        for j, move in enumerate(moves):
            here += abs(stepper.answer[j]) * move
        if math.isfinite(here):
            varies = max(varies, here)
    if not varies > 0:
        return bound if bound > 0 else 1.0
    return min(bound, _ROOM * varies) if bound > 0 else varies


@compiled
def with_chosen_bound(run: Run, track: Track, place: int, scale: float) -> float:
    """A watched value's scale, if decisions stand in it: the size of their part, as if that were its constant side."""
    stepper, system, size = run.stepper, run.stepper.context.system, 0.0
    if not system.phases[0].decides:
        return scale
    fill(stepper.seed, 0.0)
    stepper.seed[place], last = 1.0, track.model.states - system.integrals
    track.model.watch.adjoint(track.rows[-1], stepper.constants, stepper.seed, stepper.answer)
    for j in range(last - system.phases[0].model.controls, last - system.peaks):
        size += abs(stepper.answer[j] * track.rows[-1, j])
    return clipped(size, _LEAST_CHOSEN * scale, scale) if size > 0 else scale


@compiled
def corner_sizes(arena: Arena, run: Run, track: Track) -> Vector:
    """For each corner of max, min or abs: how far apart its sides come, or 0 if they never part."""
    stepper, sizes = run.stepper, vector(arena, track.model.corner_count)
    for row in track.rows[: len(track.rows) if len(sizes) > 0 else 0]:
        track.model.corners(row, stepper.constants, stepper.constants, stepper.answer)
        for j in range(len(sizes)):
            if math.isfinite(stepper.answer[j]):
                sizes[j] = max(sizes[j], abs(stepper.answer[j]))
    return sizes


@compiled
def corner_reaches(arena: Arena, run: Run, track: Track) -> Vector:
    """Their sizes, or what a nudge would part them by: the size of one that a whole leg rests on tends to 0."""
    stepper, n, reaches = run.stepper, track.model.states, corner_sizes(arena, run, track)
    if len(reaches) == 0:
        return reaches
    copy(stepper.point, track.rows[-1])
    for j, size in enumerate(extent(arena, track)[0][:-1]):
        nudge = _LEAST_MOVEMENT * size if j < n else _NUDGE * _in_earnest(track, j - n, size)
        stepper.point[j] += nudge * _uneven(j)
    track.model.corners(stepper.point, stepper.constants, stepper.constants, stepper.answer)
    for j, apart in enumerate(stepper.answer[: len(reaches)]):
        if math.isfinite(apart):
            reaches[j] = max(reaches[j], abs(apart))
    return reaches


@compiled
def knot_duration(track: Track, knot: int) -> float:
    return cell(track.leg.knots, knot) * (track.end - track.start)
