"""A grid on which a leg's policy can be integrated, and the cheaper method for it. Steps are halved until smooth."""

from __future__ import annotations

import math

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    compiled,
    copy,
    duplicate,
    matrix,
    new,
    struct,
    vector,
)
from hmpmas.model.system import Exit, Purpose, Until
from hmpmas.solver.integration.step import advance, begin_leg
from hmpmas.solver.integration.stepper import MOST_STAGES, Stepper
from hmpmas.solver.plan import Leg
from hmpmas.solver.status import Status

# The roughness at which a growing state gains about a factor of two in a step.
SMOOTH = 0.03
# A run that needs an interval cut into more pieces than this is escaping to infinity.
_MOST_PIECES = 2**40
# A state below this share of the largest is a trace. It may change by this factor in a step, and by more only in one
# that is shorter than this share of the horizon.
_TRACE, _TRACE_FACTOR, SHORTEST_FOR_TRACES = 1e-3, 2.0, 5e-3
# An implicit step costs about as much as this many explicit ones, plus one for each ten entries of the Jacobian.
_IMPLICIT_COST = 8
# The implicit method is tried once the explicit one has added the cost of this many of its steps.
_IMPLICIT_STEPS_TO_WAIT = 40
# Spending is told at this many even times: enough to tell an early wave from a late one, and no more than steps do.
PERIODS = 13
# Where the guard is looked at in each step, and how often the place of a crossing is then halved.
_GUARD_SAMPLES, _GUARD_HALVINGS = 8, 40


@struct
class Fit(Struct):
    """A leg as far as it has been integrated."""

    leg: Leg
    start: float
    duration: float
    implicit: bool
    shortest_for_traces: float
    knots: Vector
    count: int
    # The row reached, the row being tried, and the one between two of its steps.
    row: Vector
    trial: Vector
    inner: Vector
    stages: Matrix
    rates: Matrix
    # With `stops_at_guard`: the guard and its rate at `row`, and the time at which it was met, or NaN.
    stops_at_guard: bool
    guard: float
    guard_rate: float
    crossing: float
    complete: bool
    # As in a `Plan`.
    violation: float
    spending: Vector
    # For each peak, the most by which its state is too low.
    above_peaks: Vector


@compiled
def fit_leg(arena: Arena, stepper: Stepper, leg: Leg, row: Vector, end: float, stops_at_guard: bool) -> Fit:
    """From `row` to `end`. The knots found include the leg's own."""
    n, most = leg.phase.model.states, stepper.context.max_steps
    ratio = _IMPLICIT_COST + n * n // 10
    if leg.implicit:
        return _fit(arena, stepper, leg, row, end, stops_at_guard, True, len(leg.knots) + most)
    patience = min(_IMPLICIT_STEPS_TO_WAIT * ratio, most)
    explicit = _fit(arena, stepper, leg, row, end, stops_at_guard, False, len(leg.knots) + patience)
    if explicit.complete or explicit.count < len(leg.knots) + patience:
        return explicit
    implicit = _fit(arena, stepper, leg, row, end, stops_at_guard, True, len(leg.knots) + most)
    worthwhile = min(implicit.count * ratio, most) if implicit.complete else most
    explicit = _fit(arena, stepper, leg, row, end, stops_at_guard, False, worthwhile)
    return explicit if explicit.complete else implicit


@compiled
def _fit(
    arena: Arena,
    stepper: Stepper,
    leg: Leg,
    row: Vector,
    end: float,
    stops_at_guard: bool,
    implicit: bool,
    most_knots: int,
) -> Fit:
    model, fit = leg.phase.model, new(arena, Fit)
    fit.leg, fit.start, fit.duration, fit.implicit = leg, row[-2], end - row[-2], implicit
    fit.knots, fit.count = vector(arena, 2 * len(leg.knots)), 1
    fit.row, fit.trial, fit.inner = duplicate(arena, row), vector(arena, len(row)), vector(arena, len(row))
    fit.stages, fit.rates = matrix(arena, MOST_STAGES, len(row)), matrix(arena, MOST_STAGES, model.states + 1)
    fit.stops_at_guard, fit.crossing, fit.spending = stops_at_guard, math.nan, vector(arena, PERIODS)
    fit.shortest_for_traces = SHORTEST_FOR_TRACES * stepper.context.system.horizon
    copy(fit.row[model.states :], leg.controls[0])
    begin_leg(stepper, model, row)
    fit.above_peaks = vector(arena, 0 if leg.phase.decides else stepper.context.system.peaks)
    if len(fit.above_peaks) > 0:
        model.watch.value(fit.row, stepper.constants, stepper.constants, stepper.answer)
        copy(fit.above_peaks, stepper.answer[: len(fit.above_peaks)])
    if stops_at_guard:
        fit.guard, fit.guard_rate = guard_at(stepper, leg, fit.row)
    for interval in range(len(leg.knots) - 1):
        done, pieces = 0, 1
        while done < pieces:
            if pieces > _MOST_PIECES or fit.count >= most_knots or stepper.context.stop == Status.INTERRUPTED:
                return fit
            if not _try_piece(stepper, fit, interval, done, pieces) or (
                _loses_a_trace(fit, interval, pieces)
            ):
                done, pieces = 2 * done, 2 * pieces
                continue
            done += 1
            _accept_piece(arena, stepper, fit, _place(leg, interval, done / pieces))
            if math.isfinite(fit.crossing):
                fit.complete = True
                return fit
            if done % 2 == 0:
                done, pieces = done // 2, pieces // 2
    fit.knots, fit.complete = fit.knots[: fit.count], True
    return fit


@compiled
def _place(leg: Leg, interval: int, share: float) -> float:
    left, right = leg.knots[interval], leg.knots[interval + 1]
    return right if share == 1 else left + share * (right - left)


@compiled
def _try_piece(stepper: Stepper, fit: Fit, interval: int, done: int, pieces: int) -> bool:
    leg, model = fit.leg, fit.leg.phase.model
    h = fit.duration * (leg.knots[interval + 1] - leg.knots[interval]) / (pieces * leg.stride)
    copy(fit.trial, fit.row)
    for step in range(leg.stride):
        copy(fit.inner, fit.trial)
        share = (done + (step + 1) / leg.stride) / pieces
        for j, left in enumerate(leg.controls[interval]):
            fit.trial[model.states + j] = left + share * (leg.controls[interval + 1, j] - left)
        fit.trial[-2] = fit.start + fit.duration * _place(leg, interval, share)
        if (
            not advance(stepper, model, fit.implicit, h, fit.inner, fit.trial, fit.stages, fit.rates)
            <= stepper.smoothness
        ):
            return False
    return True


@compiled
def _loses_a_trace(fit: Fit, interval: int, pieces: int) -> bool:
    """Whether a state that is too small to make the step rough has changed too much. It may grow back and matter."""
    n, leg, top, lost = fit.leg.phase.model.states, fit.leg, 0.0, False
    for state in fit.row[:n]:
        top = max(top, abs(state))
    for j, state in enumerate(fit.inner[:n]):
        lost = lost or (
            0 < state < _TRACE * top and not state / _TRACE_FACTOR < fit.trial[j] < state * _TRACE_FACTOR
        )
    width = fit.duration * (leg.knots[interval + 1] - leg.knots[interval]) / pieces
    return lost and not fit.implicit and width > fit.shortest_for_traces


@compiled
def _accept_piece(arena: Arena, stepper: Stepper, fit: Fit, knot: float) -> None:
    if fit.count == len(fit.knots):
        more = vector(arena, 2 * fit.count)
        copy(more, fit.knots)
        fit.knots = more
    fit.knots[fit.count] = knot
    fit.count += 1
    place = (PERIODS - 1) * (fit.row[-2] + fit.trial[-2]) / (2 * stepper.context.system.horizon)
    period, spent = min(int(place), PERIODS - 2), abs(fit.trial[-1] - fit.row[-1])
    fit.spending[period] += (period + 1 - place) * spent
    fit.spending[period + 1] += (place - period) * spent
    phase = fit.leg.phase
    phase.model.watch.value(fit.trial, stepper.constants, stepper.constants, stepper.answer)
    for k in range(len(phase.thresholds) - (phase.until == Until.GUARD)):
        if phase.purposes[k] == Purpose.LIMIT:
            fit.violation = max(fit.violation, relative_excess(stepper.answer[k], phase.thresholds[k]))
        elif phase.purposes[k] == Purpose.PEAK:
            fit.above_peaks[k] = max(fit.above_peaks[k], stepper.answer[k])
    if fit.stops_at_guard:
        guard, rate = guard_at(stepper, fit.leg, fit.trial)
        h = fit.trial[-2] - fit.row[-2]
        fit.crossing = fit.row[-2] + h * _first_zero(fit.guard, h * fit.guard_rate, guard, h * rate)
        fit.guard, fit.guard_rate = guard, rate
    fit.row, fit.trial = fit.trial, fit.row


@compiled
def relative_excess(excess: float, bound: float) -> float:
    """A bound of 0 gives no measure, so breaking it counts as between 1 and 2."""
    if bound != 0:
        return excess / abs(bound)
    return 1 + excess / (1 + excess) if excess > 0 else 0.0


@compiled
def guard_at(stepper: Stepper, leg: Leg, row: Vector) -> tuple[float, float]:
    """Its value and its rate."""
    leg.phase.model.finish.value(row, stepper.constants, stepper.constants, stepper.answer)
    return -stepper.answer[Exit.SHORT_OF_GUARD], -stepper.answer[Exit.FALL_OF_GUARD]


@compiled
def _first_zero(left: float, left_slope: float, right: float, right_slope: float) -> float:
    """Of the cubic through a step's ends, which can rise above zero and fall again between them. NaN if none."""
    for sample in range(_GUARD_SAMPLES):
        low, high = sample / _GUARD_SAMPLES, (sample + 1) / _GUARD_SAMPLES
        if _cubic(left, left_slope, right, right_slope, high) >= 0:
            for _ in range(_GUARD_HALVINGS):
                middle = (low + high) / 2
                if _cubic(left, left_slope, right, right_slope, middle) >= 0:
                    high = middle
                else:
                    low = middle
            return high
    return math.nan


@compiled
def _cubic(left: float, left_slope: float, right: float, right_slope: float, share: float) -> float:
    rise = right - left
    bulge = share * (1 - share) * ((1 - share) * (left_slope - rise) - share * (right_slope - rise))
    return (1 - share) * left + share * right + (bulge if math.isfinite(bulge) else 0.0)
