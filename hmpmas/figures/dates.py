"""Dates along an axis of the run's times."""

from __future__ import annotations

from matplotlib import dates
from matplotlib.axes import Axes

from hmpmas.problem.definition import Problem

# As many as fit across the page with their years.
_MOST_TICKS = 7


def has_dates(problem: Problem) -> bool:
    return bool(problem.dating and problem.dating.moment(problem.end.value - problem.start.value))


def date_ticks(axes: Axes, problem: Problem) -> None:
    assert problem.dating is not None
    dating, start, (low, high) = problem.dating, problem.start.value, axes.get_xlim()
    first, last = (dating.moment(time - start) for time in (low, high))
    found = dates.AutoDateLocator(minticks=3, maxticks=_MOST_TICKS).tick_values(first, last)
    moments = [dates.num2date(value).replace(tzinfo=None) for value in found]
    form = "%Y-%m-%d %H:%M" if any(moment.hour or moment.minute for moment in moments) else "%Y-%m-%d"
    ticks = {start + dating.elapsed(moment): moment.strftime(form) for moment in moments}
    shown = {time: text for time, text in ticks.items() if low <= time <= high}
    axes.set_xticks(list(shown), list(shown.values()))
