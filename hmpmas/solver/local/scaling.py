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
# A modest use of a control is this share of a large one.
_MODEST = 0.1
# A run holds something still if that moves by less than this share of what such a use would move it by.
_STILL = 0.01
# How many states in a chain that effect is followed through, as from the exposed to those in hospital.
_LINKS = 4
# A constraint's scale is at most this many times as far as its sides move.
_ROOM = 3.0
# A bound that is chosen may tend to 0, so it counts as at least this share of how far the other side moves.
_LEAST_CHOSEN = 0.01
# The nodes at which a size is sampled in each leg.
_SAMPLES = 8
# An irrational step, so that no two nudges cancel.
_GOLDEN = 0.6180339887


@compiled
def _control_size(track: Track, control: int) -> float:
    """Its range, or else its mean magnitude."""
    span = track.leg.phase.upper[control] - track.leg.phase.lower[control]
    if 0 < span < math.inf:
        return span
    size = 0.0
    for knot, controls in enumerate(track.controls):
        size += abs(controls[control]) * cell(track.leg.knots, knot)
    return size if size > 0 else 1.0


@compiled
def control_reach(track: Track, control: int) -> float:
    """How far a control can sensibly move. No tolerance rests on this, since it rests on the cost's scale."""
    span = track.leg.phase.upper[control] - track.leg.phase.lower[control]
    return max(_control_size(track, control), track.least_reaches[control] if span == math.inf else 0.0)


@compiled
def measure_least_reaches(arena: Arena, run: Run, track: Track, scale: float) -> None:
    """A move that the cost would feel. Both passes must be up to date.

    Steps and audits look no farther than a reach, so without this a control that is nearly 0 could never leave.
    """
    phase, is_bounded = track.leg.phase, True
    for j in range(track.model.controls):
        is_bounded = is_bounded and phase.upper[j] - phase.lower[j] < math.inf
    if is_bounded:
        return
    means = _effects_of_decisions(arena, run) if phase.decides else _means_of_hamiltonian(arena, run, track)
    for j in range(track.model.controls):
        effect, pull, curvature = means[0, j], means[1, j], means[2, j]
        # One that has next to no effect gets no more than a control at 0 does, unless H falls for that far.
        fall = pull / curvature if curvature > 0 else math.inf if pull > effect / 2 > 0 else 0.0
        felt = _NUDGE * scale / (effect * run_length(run)) if effect > 0 else math.inf
        track.least_reaches[j] = min(felt, max(fall, 1.0))


@compiled
def _decided_states(run: Run, track: Track) -> tuple[int, int]:
    """The first, and how many of them are the user's decisions. The peaks follow."""
    system = run.stepper.context.system
    count = system.phases[0].model.controls if system.phases[0].decides else 0
    return track.model.states - system.integrals - count, count - system.peaks


@compiled
def _effects_of_decisions(arena: Arena, run: Run) -> Matrix:
    """In the form of the means below. Each is a state, whose costate is its effect on the rest of the run."""
    count = run.tracks[0].model.controls
    means = matrix(arena, 3, count)
    for track in run.tracks[1:]:
        first, _ = _decided_states(run, track)
        for costates in track.adjoint.costates:
            for j in range(count):
                means[0, j] = max(means[0, j], abs(costates[first + j]) / run_length(run))
    return means


@compiled
def _means_of_hamiltonian(arena: Arena, run: Run, track: Track) -> Matrix:
    """Three rows: each control's gross effect on H, H's slope where no bound lies downhill, and its curvature."""
    stepper, phase, n, m = run.stepper, track.leg.phase, track.model.states, track.model.controls
    means, on_cost, curvatures = matrix(arena, 3, m), vector(arena, stepper.width), vector(arena, m)
    for knot in range(len(track.controls)):
        row, share = track.rows[knot * track.stride], cell(track.leg.knots, knot)
        fill(stepper.seed, 0.0)
        stepper.seed[n] = 1.0
        track.model.flow.adjoint(row, stepper.constants, stepper.seed, on_cost)
        copy(stepper.seed, track.adjoint.costates[knot * track.stride])
        track.model.flow.adjoint(row, stepper.constants, stepper.seed, stepper.answer)
        track.model.curvature(row, stepper.constants, stepper.seed, curvatures)
        for j, slope in enumerate(stepper.answer[n : n + m]):
            if math.isfinite(slope + curvatures[j]):
                # At an optimum its own cost and its effect on the states cancel.
                means[0, j] += share * (abs(on_cost[n + j]) + abs(slope - on_cost[n + j]))
                is_open = not math.isfinite(phase.lower[j] if slope > 0 else phase.upper[j])
                means[1, j] += share * abs(slope) * is_open
                means[2, j] += share * curvatures[j]
    return means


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
def cost_scales(arena: Arena, run: Run, aim: float) -> tuple[float, float]:
    """What errors in the cost are relative to, and what using the controls in earnest might cost.

    The first is the gross cost, with two exceptions. A large constant part is mostly left out, and a cost that
    is zero to the tolerance is measured by the effect of small errors. Both passes must be up to date.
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
                large[j] = min(_control_size(track, j - n), max(sizes[0, j], 1.0))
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
    # A heavy penalty makes that effect far larger than the cost. Only the last grids can tell that cost from zero.
    if aim <= run.stepper.context.tolerance and paid > aim * nudged:
        nudged = min(nudged, paid)
    scale = max(min(paid, stake) if stake > 0 else paid, _OF_A_CONSTANT * paid, nudged)
    scale = scale if scale > 0 else effort if effort > 0 else 1.0
    return scale, max(scale, effort)


@compiled
def _in_earnest(track: Track, control: int, size: float) -> float:
    """A large use of a control. Its range may be far wider than any run needs."""
    return min(track.leg.phase.upper[control] - track.leg.phase.lower[control], max(size, 1.0))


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
        moves[n + j] = _control_size(track, j)
    moves[-1] = run_length(run)
    # An integral that is held near 0 is measured by what a modest use of the controls would make it.
    shift = vector(arena, n + track.model.controls)
    add_scaled(shift[n:], _MODEST, moves[n:-1])
    for j in range(n - run.stepper.context.system.integrals, n):
        change = _change(run, track.model.flow, j, track.rows[0], shift, run.stepper.constants)
        moves[j] = max(moves[j], _MODEST * moves[-1] * change)
    return moves


@compiled
def possible_moves(arena: Arena, run: Run, track: Track) -> Vector:
    """The typical ones, but what the run holds still moves as the controls could move it. Empty if it holds nothing."""
    stepper, phase, n, row = run.stepper, track.leg.phase, track.model.states, track.rows[0]
    moves, possible, rates = (
        typical_moves(arena, run, track),
        vector(arena, len(row) - 1),
        vector(arena, n + 1),
    )
    track.model.flow.value(row, stepper.constants, stepper.constants, rates)
    copy(stepper.point, row)
    for j in range(track.model.controls):
        possible[n + j] = _MODEST * _in_earnest(track, j, abs(row[n + j])) * _uneven(j)
        is_high = row[n + j] + possible[n + j] > phase.upper[j]
        stepper.point[n + j] += -possible[n + j] if is_high else possible[n + j]
    # The rate of a stiff state says nothing of how far it goes.
    for _ in range(0 if track.leg.implicit else _LINKS):
        track.model.flow.value(stepper.point, stepper.constants, stepper.constants, stepper.answer)
        for j in range(n):
            if possible[j] == 0 and math.isfinite(stepper.answer[j] - rates[j]):
                possible[j] = _MODEST * run_length(run) * abs(stepper.answer[j] - rates[j])
                stepper.point[j] += _MODEST * possible[j]
    holds_any = False
    for j, move in enumerate(possible):
        if moves[j] < _STILL * move:
            moves[j], holds_any = move, True
    return moves if holds_any else moves[:0]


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
    stepper, size = run.stepper, 0.0
    first, decided = _decided_states(run, track)
    if decided == 0:
        return scale
    fill(stepper.seed, 0.0)
    stepper.seed[place] = 1.0
    track.model.watch.adjoint(track.rows[-1], stepper.constants, stepper.seed, stepper.answer)
    for j in range(first, first + decided):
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
    first, decided = _decided_states(run, track)
    copy(stepper.point, track.rows[-1])
    for j, size in enumerate(extent(arena, track)[0][:-1]):
        nudge = _LEAST_MOVEMENT * size if j < n else _NUDGE * _in_earnest(track, j - n, size)
        if 0 <= j - first < decided:
            nudge = _NUDGE * _in_earnest(run.tracks[0], j - first, size)
        stepper.point[j] += nudge * _uneven(j)
    track.model.corners(stepper.point, stepper.constants, stepper.constants, stepper.answer)
    for j, apart in enumerate(stepper.answer[: len(reaches)]):
        if math.isfinite(apart):
            reaches[j] = max(reaches[j], abs(apart))
    return reaches


@compiled
def knot_duration(track: Track, knot: int) -> float:
    return cell(track.leg.knots, knot) * (track.end - track.start)
