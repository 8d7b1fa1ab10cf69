"""The rules that the times of a course obey. Time 0 is the start, and time k + 1 ends phase k."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Problem, Range
from hmpmas.problem.expression import Expression
from hmpmas.result.types import Ending

# Times this close, as a share of the horizon, are the same but for rounding.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class TimeRule:
    """`lower <= time[index] <= upper`, or the same for the duration that ends at that time."""

    index: int
    is_duration: bool
    lower: float
    upper: float
    lower_expression: Expression | None = None
    upper_expression: Expression | None = None


def time_rules(problem: Problem, endings: Sequence[Ending]) -> Iterator[TimeRule]:
    """One duration rule for each phase, and the rules on single times."""
    start, end = problem.start, problem.end
    yield TimeRule(0, False, start.value, start.value, start, start)
    for k, (phase, ending) in enumerate(zip(problem.phases, endings, strict=False)):
        until = phase.until
        yield _duration_rule(problem, endings, k)
        if isinstance(until, Fixed) and ending is Ending.FIXED:
            yield TimeRule(k + 1, False, until.time.value, until.time.value, until.time, until.time)
        elif isinstance(until, Fixed) and ending is Ending.FIXED_PASSED:
            yield TimeRule(k, False, until.time.value, math.inf, until.time)
    earliest = end.value if endings[-1] is Ending.HORIZON else -math.inf
    yield TimeRule(len(endings), False, earliest, end.value, end, end)


def _duration_rule(problem: Problem, endings: Sequence[Ending], k: int) -> TimeRule:
    until = problem.phases[k].until
    if endings[k] in (Ending.GUARD_ON_ENTRY, Ending.FIXED_PASSED):
        return TimeRule(k + 1, True, 0, 0)
    if not isinstance(until, Controlled):
        longest = problem.phases[k].duration
        return TimeRule(k + 1, True, 0, longest.upper if longest else math.inf)
    allowed = until.duration
    shortest, expression = allowed.lower, allowed.lower_expression
    if endings[k] is Ending.HORIZON:
        return TimeRule(k + 1, True, 0, shortest, None, expression)
    if endings[-1] is Ending.HORIZON and k + len(_chain(problem, k)) >= len(endings):
        # There is no room for the phases that follow directly, so this one leaves as much as it can.
        return TimeRule(k + 1, True, shortest, shortest, expression, expression)
    return TimeRule(k + 1, True, shortest, allowed.upper, expression, allowed.upper_expression)


def _chain(problem: Problem, k: int) -> list[Range]:
    """The durations of controlled phase `k`, and of those after it for which it must leave room."""
    durations: list[Range] = []
    for phase in problem.phases[k:]:
        if not isinstance(phase.until, Controlled) or (durations and phase.until.is_dwell):
            break
        durations.append(phase.until.duration)
    return durations


def allowed_end(problem: Problem, k: int, start: float) -> tuple[float, float] | None:
    """When controlled phase `k` may end, or None if the horizon cuts it."""
    durations, end = _chain(problem, k), problem.end.value
    earliest = start + durations[0].lower
    if earliest > end + 1e3 * ROUNDING * (end - problem.start.value):
        return None
    earliest = min(earliest, end)
    latest = min(start + durations[0].upper, end - sum(duration.lower for duration in durations[1:]))
    return earliest, max(earliest, latest)


def possible_endings(problem: Problem, k: int) -> tuple[Ending, ...]:
    until = problem.phases[k].until
    if isinstance(until, Autonomous):
        return (Ending.GUARD, Ending.GUARD_ON_ENTRY, Ending.HORIZON)
    if isinstance(until, Controlled):
        return (Ending.OPTIMAL, Ending.HORIZON) if until.duration.lower > 0 else (Ending.OPTIMAL,)
    if isinstance(until, Fixed) and until.time.value <= problem.end.value:
        return (Ending.FIXED, Ending.FIXED_PASSED)
    return (Ending.HORIZON,)
