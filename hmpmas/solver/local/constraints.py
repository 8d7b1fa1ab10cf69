"""The constraints of a course: the user's, those that keep each guard on its side, and those on durations."""

from __future__ import annotations

import math
from enum import IntEnum

from hmpmas.jit.language import Arena, Struct, Vector, compiled, fill, new, new_list, struct, vector
from hmpmas.model.system import Exit, Map, Purpose, Until
from hmpmas.problem.definition import OUT_OF_FORCE
from hmpmas.solver.integration.simulation import GUARD_TIE
from hmpmas.solver.local.run import Row, Run, Track, cell, holds_a_jump, run_length
from hmpmas.solver.local.scaling import constraint_scale, possible_moves, typical_moves, with_chosen_bound
from hmpmas.solver.local.schedule import MARGIN, Rule
from hmpmas.solver.plan import End

# Near a graze, a small error in the guard is a large error in the time.
_GRAZE_STRICTNESS = 30.0
# The fine run's bending removes a small excess of a mean. What that costs is checked apart.
_BENT_AWAY = 30.0
# A leg that takes no time still weighs as if it took this share of the run.
_LEAST_SHARE = 1e-3
# The barrier on a time or a single value, against that on a whole control. It is light, so as to keep a start's basin.
POINT_WEIGHT = 0.1
# A scale is at least this share of its span. Or else a state that must stay at 0 would never be near enough to it.
_OF_SPAN = 1e-7


class Kind(IntEnum):
    ABSENT = 0
    # No decision can move it, so it is only checked.
    CHECKED = 1
    INEQUALITY = 2
    EQUALITY = 3
    # An inequality that no trial may break, since a run with a negative duration means nothing.
    STRICT = 4


@struct
class Constraints(Struct):
    """An entry for each of a run's values. The *excess*, value + offset, must be at most 0, or be 0."""

    kinds: list[int]
    offsets: Vector
    # The part of an offset that only keeps a guard's side beyond doubt.
    margins: Vector
    scales: Vector
    # The scale, or how far the controls could move a value that the run holds still. It tells what binds.
    spans: Vector
    # A violation is the excess over this.
    yardsticks: Vector
    weights: Vector


@compiled
def new_constraints(arena: Arena, run: Run) -> Constraints:
    constraints, count = new(arena, Constraints), len(run.values)
    constraints.kinds, constraints.weights = new_list(arena, int, count), vector(arena, count)
    constraints.offsets, constraints.margins = vector(arena, count), vector(arena, count)
    constraints.scales, constraints.yardsticks = vector(arena, count), vector(arena, count)
    constraints.spans = vector(arena, count)
    measure_constraints(arena, run, constraints)
    return constraints


@compiled
def measure_constraints(arena: Arena, run: Run, constraints: Constraints) -> None:
    """From the run as it stands after a forward pass."""
    system = run.stepper.context.system
    fill(constraints.weights, POINT_WEIGHT)
    for track in run.tracks:
        watch, window, exit_row = track.model.watch, track.window, track.first_exit
        possible = possible_moves(arena, run, track) if watch.outputs > 0 else run.values[:0]
        for place in range(watch.outputs):
            excess = 0.0
            for watched in track.watched:
                excess = max(excess, abs(watched[place]) if watched[place] > OUT_OF_FORCE else 0.0)
            bound = track.leg.phase.thresholds[place]
            moves = typical_moves(arena, run, track) if not 0 < bound <= excess else run.values
            scale = constraint_scale(run, track.rows, moves, watch, place, bound, excess)
            if bound == 0:
                scale = with_chosen_bound(run, track, place, scale)
            span = _span(run, track, possible, watch, place, bound, scale)
            scale = max(scale, _OF_SPAN * span)
            _along_leg(run, track, constraints, place, scale, span)
            if track.leg.phase.until == Until.GUARD and place == watch.outputs - 1:
                _of_guard(run, track, constraints, scale)
        # Where the start cannot move, the end's own bounds say it all.
        bounded = window.rule == Rule.FREE and track.first_decision > 0
        _set(
            constraints,
            exit_row + Row.SHORTEST,
            Kind.STRICT if bounded else Kind.ABSENT,
            window.shortest,
            system.horizon,
        )
        bounded = bounded and window.longest < system.horizon
        _set(
            constraints,
            exit_row + Row.LONGEST,
            Kind.STRICT if bounded else Kind.ABSENT,
            -window.longest,
            system.horizon,
        )
    last = run.tracks[-1]
    possible = possible_moves(arena, run, last) if len(system.final_bounds) > 0 else run.values[:0]
    for place, bound in enumerate(system.final_bounds):
        moves = typical_moves(arena, run, last)
        scale = constraint_scale(run, last.rows, moves, last.exit, Exit.REST + place, abs(bound), 0.0)
        kind = Kind.EQUALITY if system.final_equalities[place] == 1 else Kind.INEQUALITY
        span = _span(run, last, possible, last.exit, Exit.REST + place, abs(bound), scale)
        _set(constraints, last.first_exit + Row.FINALS + place, kind, -bound, max(scale, _OF_SPAN * span))
        constraints.spans[last.first_exit + Row.FINALS + place] = span


@compiled
def _span(
    run: Run, track: Track, possible: Vector, function: Map, output: int, bound: float, scale: float
) -> float:
    if len(possible) == 0 or scale == bound:
        return scale
    return max(scale, constraint_scale(run, track.rows, possible, function, output, bound, 0.0))


@compiled
def _set(constraints: Constraints, row: int, kind: int, offset: float, scale: float) -> None:
    constraints.kinds[row], constraints.offsets[row], constraints.margins[row] = kind, offset, 0.0
    constraints.scales[row] = constraints.spans[row] = constraints.yardsticks[row] = scale


@compiled
def share_of_run(run: Run, track: Track) -> float:
    return max((track.end - track.start) / run_length(run), _LEAST_SHARE)


@compiled
def _along_leg(
    run: Run, track: Track, constraints: Constraints, place: int, scale: float, span: float
) -> None:
    share = share_of_run(run, track)
    for node in range(len(track.nodes)):
        row = track.first_value + node * track.model.watch.outputs + place
        given = node == 0 and track.first_decision == 0 and track.model.steered[place] == 0
        _set(constraints, row, Kind.CHECKED if given else Kind.INEQUALITY, 0.0, scale)
        constraints.weights[row], constraints.spans[row] = share * cell(track.nodes, node), span
        if track.has_means and track.model.steered[place] == 1:
            constraints.yardsticks[row] *= _BENT_AWAY
        if track.leg.phase.purposes[place] == Purpose.RIVAL_EXIT and not given:
            constraints.offsets[row] = constraints.margins[row] = (
                MARGIN * run.stepper.context.tolerance * scale
            )
        # Within a sliver, the controls are between those of the jump's two sides.
        if run.values[row] <= OUT_OF_FORCE or (
            node % track.stride > 0 and holds_a_jump(run, track, node // track.stride)
        ):
            constraints.kinds[row] = Kind.ABSENT


@compiled
def _of_guard(run: Run, track: Track, constraints: Constraints, scale: float) -> None:
    leg, count, tolerance = track.leg, track.model.watch.outputs, run.stepper.context.tolerance
    margin, tie = MARGIN * tolerance * scale, GUARD_TIE * scale
    least_rate = math.sqrt(tolerance) * scale / run_length(run)
    met, rising = track.first_exit + Row.MET, track.first_exit + Row.RISING
    for node, place in enumerate(track.nodes):
        row, fading = track.first_value + (node + 1) * count - 1, 1.0
        if leg.ending == End.GUARD:
            # The margin fades as the crossing nears, at half the least rate.
            fading = min(1.0, (1 - place) * (track.end - track.start) * least_rate / (2 * margin))
        if leg.ending == End.GUARD_ON_ENTRY or (leg.ending == End.GUARD and place == 1):
            constraints.kinds[row] = Kind.ABSENT
        elif node == 0 and (leg.waives_entry or track.first_decision == 0):
            _set(constraints, row, Kind.CHECKED, tie if track.first_decision > 0 else 0.0, tie)
        elif leg.waives_inside:
            # A guard that is only ever approached is not met, but one that would be in the next instant is.
            rise = (
                abs(run.values[row] - run.values[row - count]) / (place - track.nodes[node - 1])
                if node > 0
                else 0.0
            )
            _set(constraints, row, Kind.CHECKED, GUARD_TIE * rise + 1e-300, GUARD_TIE * rise + 1e-300)
        else:
            constraints.offsets[row] = constraints.margins[row] = fading * margin
            constraints.yardsticks[row] = scale * max(fading, 1 / _GRAZE_STRICTNESS)
    if leg.ending == End.GUARD_ON_ENTRY:
        if track.first_decision == 0:
            constraints.kinds[met] = Kind.ABSENT
        elif leg.waives_exit:
            _set(constraints, met, Kind.CHECKED, -tie, tie)
        else:
            _set(constraints, met, Kind.INEQUALITY, margin, scale)
            constraints.margins[met] = margin
    elif leg.ending == End.GUARD:
        _set(constraints, met, Kind.EQUALITY, 0.0, scale)
        constraints.yardsticks[met] = scale / _GRAZE_STRICTNESS
        kind, least = (Kind.CHECKED, 0.0) if leg.waives_exit else (Kind.INEQUALITY, least_rate)
        _set(constraints, rising, kind, least, scale / run_length(run))
        constraints.margins[rising], constraints.yardsticks[rising] = least, least_rate / (2 * tolerance)


@compiled
def is_imposed(constraints: Constraints, row: int) -> bool:
    return constraints.kinds[row] >= Kind.INEQUALITY


@compiled
def violation(constraints: Constraints, row: int, value: float) -> float:
    """Negative where there is slack."""
    excess = (value + constraints.offsets[row]) / constraints.yardsticks[row]
    if not math.isfinite(excess):
        return -math.inf if excess < 0 else math.inf
    return abs(excess) if constraints.kinds[row] == Kind.EQUALITY else excess


@compiled
def worst_violation(constraints: Constraints, run: Run) -> tuple[float, int]:
    """Of those that are imposed, and its row. A located guard is met by construction."""
    worst, culprit = 0.0, -1
    for row, value in enumerate(run.values):
        located = run.locates and constraints.kinds[row] == Kind.EQUALITY
        if is_imposed(constraints, row) and not located and violation(constraints, row, value) > worst:
            worst, culprit = violation(constraints, row, value), row
    return worst, culprit


@compiled
def priced_excess(constraints: Constraints, run: Run) -> float:
    """What meeting each constraint that has a price exactly would add to the cost."""
    found = 0.0
    for row, price in enumerate(run.prices):
        if price != 0:
            found += price * (run.values[row] + constraints.offsets[row])
    return found
