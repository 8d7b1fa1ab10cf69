"""A policy in words: its dates, why each phase ended, and what each control did."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray

from hmpmas.problem.dates import Dating
from hmpmas.problem.definition import Autonomous, Condition, Controlled, Fixed, Phase, Problem, Range
from hmpmas.problem.expression import Parameter
from hmpmas.result.text import number
from hmpmas.result.types import SIMULATION, SUCCESSES, Array, Ending, PhaseResult, Result

_UNITS_WITH_DATES = ("hour", "day", "week", "month", "year")
_DAYS_WITH_HOURS, _ROUGH_DIGITS = 10, 3

# Shares of a control's size: this close to a bound is on it, and a smaller turn is not worth a mention.
_ON_BOUND = 1e-3
_NOTABLE_TURN = 0.03
# A decision is printed with six digits.
_DECIDED_ON_BOUND = 1e-5
# A share of the phase: a change over a shorter time is a jump, and a shorter rest on a bound is none.
_INSTANT = 0.01
# Between pulses a shorter rest counts, such as a day in two years.
_BRIEFEST_PAUSE = 0.001
_MOST_PIECES, _MOST_PULSES, _MOST_STEPS = 7, 12, 8
# A share of the run: times this close differ by rounding.
_SAME_TIME = 1e-9


@dataclass(frozen=True)
class Calendar:
    """Times as the user would say them, with decimals to suit the length of the run."""

    unit: str
    length: float
    dating: Dating | None = None
    start: float = 0.0

    @classmethod
    def of(cls, result: Result) -> Calendar:
        problem = result.problem
        length = result.final_time - problem.start.value
        return cls(
            problem.time_unit, length if 0 < length < math.inf else 1.0, problem.dating, problem.start.value
        )

    def number(self, time: float, digits: int = 5) -> str:
        decimals = max(digits - 1 - math.floor(math.log10(self.length / 2)), 0)
        return np.format_float_positional(round(time, decimals) + 0.0, trim="-")

    def date(self, time: float, exactly: bool = False) -> str | None:
        """In ISO's form. A short run has the hour too."""
        moment = self.dating.moment(time - self.start) if self.dating else None
        if self.dating is None or moment is None:
            return None
        is_short = self.length * self.dating.days < _DAYS_WITH_HOURS
        return (
            moment.isoformat()
            if exactly
            else moment.isoformat(" ", "minutes")
            if is_short
            else moment.date().isoformat()
        )

    def when(self, time: float, digits: int) -> str:
        return self.date(time) or self.number(time, digits)

    def at(self, *times: float, digits: int = 5) -> str:
        """`day 3.2`, or with two times `day 3.2 to 7`. With dates, those come first, and for few digits alone."""
        dates = [date for time in times if (date := self.date(time))]
        if len(dates) < len(times):
            return self._numbered(times, digits)
        return " to ".join(dates) + (f" ({self._numbered(times, digits)})" if digits > _ROUGH_DIGITS else "")

    def _numbered(self, times: Sequence[float], digits: int) -> str:
        numbers = " to ".join(self.number(time, digits) for time in times)
        singular = self.unit.lower().removesuffix("s")
        return (
            f"{singular} {numbers}" if singular in _UNITS_WITH_DATES else f"t = {numbers} {self.unit}".strip()
        )


def cost_word(problem: Problem) -> str:
    return "reward" if problem.maximises else "cost"


def verdict(result: Result) -> str:
    failure = "failed" if result.method == SIMULATION else "not converged"
    return result.status if result.status in SUCCESSES else f"{failure} ({result.status})"


def where_in(value: float, bounds: Range) -> str:
    """Of a decision."""
    if bounds.lower == bounds.upper:
        return "pinned"
    side = int(bound_sides(np.array([value]), bounds, _DECIDED_ON_BOUND)[0])
    where = {-1: "at the lower end of", 0: "chosen from", 1: "at the upper end of"}[side]
    return f"{where} [{number(bounds.lower)}, {number(bounds.upper)}]"


def condition_text(condition: Condition) -> str:
    """As the user wrote it, with the value of a named threshold."""
    right = condition.right
    return f"{condition.text} ({number(right.value, 6)})" if type(right) is Parameter else condition.text


def why_it_ended(result: Result, phase: Phase) -> str:
    run, until, calendar = result.phases[phase.name], phase.until, Calendar.of(result)
    match until, run.ending:
        case Autonomous() | Fixed(), Ending.GUARD | Ending.FIXED if _waited(result, phase):
            return f"Ended {what_ended(result, phase)}."
        case Autonomous(guard), Ending.GUARD:
            return f"Ended when {condition_text(guard)}."
        case Autonomous(guard), Ending.GUARD_ON_ENTRY:
            return f"Skipped: {condition_text(guard)} already held on entry."
        case _, Ending.HORIZON if run.end == run.start:
            return "Entered at the end of the horizon."
        case Autonomous(guard), _:
            held_short = run.guard_multipliers is not None and np.any(run.guard_multipliers)
            why = "the policy keeps just short of {}" if held_short else "{} was never met"
            return f"Ran to the end of the horizon: {why.format(condition_text(guard))}."
        case Controlled(duration), Ending.OPTIMAL:
            return _why_chosen(result, run, duration)
        case Controlled(duration), _:
            return f"Cut by the horizon before its shortest duration, {number(duration.lower)}."
        case Fixed(), Ending.FIXED:
            return "Ended at its fixed time."
        case Fixed(time), Ending.FIXED_PASSED:
            return f"Skipped: its fixed end, {calendar.at(time.value)}, had passed on entry."
        case Fixed(time), _:
            return f"Ran to the end of the horizon, before its fixed end, {calendar.at(time.value)}."
    return "Ran to the end of the horizon."


def what_ended(result: Result, phase: Phase) -> str:
    """A few words, for a visit."""
    run, waited = result.phases[phase.name], _waited(result, phase)
    match phase.until:
        case _ if run.ending is Ending.HORIZON:
            return "at the end of the horizon"
        case Autonomous(guard):
            lead = (
                "after its shortest duration, with"
                if waited
                else "at once, with"
                if run.end == run.start
                else "when"
            )
            return f"{lead} {condition_text(guard)}"
        case Fixed():
            return "after its shortest duration" if waited else "at its fixed time"
    return "by choice" + ", after its shortest duration" * waited


def _waited(result: Result, phase: Phase) -> bool:
    """Whether the visit lasted just its shortest duration."""
    run, shortest = result.phases[phase.name], phase.duration.lower if phase.duration else 0.0
    return shortest > 0 and run.end - run.start - shortest <= _SAME_TIME * Calendar.of(result).length


def _why_chosen(result: Result, run: PhaseResult, duration: Range) -> str:
    length, near = run.end - run.start, _SAME_TIME * Calendar.of(result).length
    at_horizon, is_simulated = result.problem.end.value - run.end <= near, result.method == SIMULATION
    if length == 0 and at_horizon:
        return "Skipped: it was entered at the end of the horizon."
    if not (result.converged or is_simulated):
        return "Ended at the solver's last choice of time, which may not be the best."
    if length == 0 and is_simulated:
        return "Skipped, as the policy has it."
    if length == 0:
        return f"Skipped: it is {'best' if result.problem.maximises else 'cheapest'} to leave it at once."
    if duration.lower == duration.upper:
        return f"Ended after its set duration, {number(duration.lower)}."
    if length - duration.lower <= near:
        return f"Ended as early as allowed, after its shortest duration, {number(duration.lower)}."
    if duration.upper - length <= near:
        return f"Ended as late as allowed, after its longest duration, {number(duration.upper)}."
    if at_horizon:
        return "Ended as late as allowed, at the end of the horizon."
    if is_simulated:
        return "Ended at the time that the policy sets."
    return f"Ended at the time that {'earns most' if result.problem.maximises else 'costs least'}."


def why_not_reached(last_reached: Phase) -> str:
    if isinstance(last_reached.until, Autonomous):
        return f"not reached, since {last_reached.name} never met {last_reached.until.guard.text}"
    return f"not reached, since the horizon came before the end of {last_reached.name}"


def bound_sides(u: Array, bounds: Range, share: float = _ON_BOUND) -> NDArray[np.int_]:
    """At each point 1 on the upper bound, -1 on the lower, and 0 between them."""
    width = bounds.upper - bounds.lower
    # Judged by the control's own size, since a bound may be far away; the floor is for one that rests at 0.
    near = share * min(max(np.abs(u).max(), _ON_BOUND * min(width, 1)), width)
    return np.where(u <= bounds.lower + near, -1, np.where(u >= bounds.upper - near, 1, 0))


def share_of_time(t: Array, holds: NDArray[np.bool_]) -> float:
    return float(np.diff(t) @ (holds[:-1] & holds[1:]) / (t[-1] - t[0]))


def mean(t: Array, u: Array) -> float:
    return float(np.trapezoid(u, t) / (t[-1] - t[0]))


def what_control_did(
    t: Array, u: Array, bounds: Range, calendar: Calendar, period: float | None = None
) -> str:
    """Such as `at its upper bound 0.04 until day 3.2, then falls to 0.01`, in a phase that took time."""
    if bounds.lower == bounds.upper:
        return f"held at {number(bounds.lower)}"
    if not (np.isfinite(u).all() and np.isfinite(t).all()):
        return "not finite"
    sides = bound_sides(u, bounds)
    u = np.choose(sides + 1, [bounds.lower, u, bounds.upper])
    if np.ptp(u) <= _ON_BOUND * np.abs(u).max():
        level = _bound_name(sides[0], bounds) if sides.all() else number(mean(t, u), 3)
        return f"at {level} throughout"
    if period:
        return _steps(t, u, calendar) or f"set every {number(period)}; {_overview(t, u, sides, bounds)}"
    rests = _rests(t, sides)
    corners = _corners(u, rests)
    if len(corners) - 1 > _MOST_PIECES:
        return _overview(t, u, sides, bounds) + _pulses(t, u, sides, calendar)
    return _story(t, u, bounds, corners, rests, calendar)


def _steps(t: Array, u: Array, calendar: Calendar) -> str:
    """Each value of a held control, if there are few."""
    lasting = np.flatnonzero(np.diff(t) > _SAME_TIME * calendar.length).tolist()
    steps = [
        (level, next(points))
        for level, points in groupby(lasting, key=lambda point: number(u.item(point), 3))
    ]
    later = [f"{level} from {calendar.at(t[point], digits=3)}" for level, point in steps[1:]]
    return ", ".join([f"starts at {steps[0][0]}", *later]) if 0 < len(steps) <= _MOST_STEPS else ""


def _story(
    t: Array, u: Array, bounds: Range, corners: list[int], rests: list[tuple[int, int]], calendar: Calendar
) -> str:
    clauses = [] if (0, corners[1]) in rests else [f"starts at {number(u[0], 3)}"]
    rest_ends = {point for rest in rests for point in rest}
    arrived = False
    for a, b in pairwise(corners):
        date, is_last = calendar.at(t[b], digits=3), b == len(t) - 1
        is_jump = t[b] - t[a] <= _INSTANT * (t[-1] - t[0])
        if (a, b) in rests:
            lead = "stays " if arrived else "then " if is_last and a else ""
            bound = _bound_name(1 if u[a] == bounds.upper else -1, bounds)
            clauses.append(f"{lead}at {bound}" + ("" if is_last else f" until {date}"))
        elif is_jump and {a, b} <= rest_ends:
            # Bang-bang: the rests on either side say it all.
            arrived = False
        else:
            verbs = ("drops", "jumps") if is_jump else ("falls", "rises")
            when = "" if is_last or is_jump else f" by {date}"
            clauses.append(f"{verbs[bool(u[b] > u[a])]} to {number(u[b], 3)}{when}")
            arrived = True
    return ", ".join(clauses)


def _bound_name(side: int, bounds: Range) -> str:
    return (
        f"its upper bound {number(bounds.upper)}" if side > 0 else f"its lower bound {number(bounds.lower)}"
    )


def _rests(t: Array, sides: NDArray[np.int_], least: float = _INSTANT) -> list[tuple[int, int]]:
    """The first and last point of each stay on a bound."""
    runs = [list(points) for side, points in groupby(range(len(t)), key=sides.__getitem__) if side]
    return [(run[0], run[-1]) for run in runs if t[run[-1]] - t[run[0]] > least * (t[-1] - t[0])]


def _corners(u: Array, rests: list[tuple[int, int]]) -> list[int]:
    """The points that cut the control into rests, rises and falls."""
    ends = sorted({0, len(u) - 1, *(point for rest in rests for point in rest)})
    notable = _NOTABLE_TURN * np.ptp(u)
    turns = [a + turn for a, b in pairwise(ends) for turn in _turns(u[a : b + 1].tolist(), notable)]
    return sorted({*ends, *turns})


def _turns(values: list[float], notable: float) -> list[int]:
    """The peaks and troughs that stand out by more than `notable` on both sides."""
    turns, extreme, direction = [], 0, 0.0
    for point, value in enumerate(values):
        change = value - values[extreme]
        if change * direction > 0:
            extreme = point
        elif abs(change) > notable:
            if direction:
                turns.append(extreme)
            extreme, direction = point, math.copysign(1, change)
    return turns


def _pulses(t: Array, u: Array, sides: NDArray[np.int_], calendar: Calendar) -> str:
    """When a control leaves its lower bound, if it does so a few times."""
    pauses = [(first, last) for first, last in _rests(t, sides, _BRIEFEST_PAUSE) if sides[first] < 0]
    edges = [0, *(point for pause in pauses for point in pause), len(t) - 1]
    spans = zip(edges[::2], edges[1::2], strict=True)
    starts = [t[a] for a, b in spans if u[a : b + 1].max() - u.min() > _NOTABLE_TURN * np.ptp(u)]
    if not 1 < len(starts) <= _MOST_PULSES:
        return ""
    later = ", ".join(calendar.when(time, 3) for time in starts[1:])
    return f"; {len(starts)} pulses, from {calendar.at(starts[0], digits=3)}, {later}"


def _overview(t: Array, u: Array, sides: NDArray[np.int_], bounds: Range) -> str:
    clauses = [f"varies between {number(u.min(), 3)} and {number(u.max(), 3)}, mean {number(mean(t, u), 3)}"]
    for side in (1, -1):
        if (share := share_of_time(t, sides == side)) > _INSTANT:
            clauses.append(f"at {_bound_name(side, bounds)} for {share:.0%} of the time")
    return ", ".join(clauses)
