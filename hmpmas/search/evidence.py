"""What a search has to show for its answer: its counts, and how each runner-up differs from the best run."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hmpmas.result.text import number
from hmpmas.result.types import Evidence, LocalOptimum, course_label
from hmpmas.search.interface import LocalSolver, Outcome, Solved
from hmpmas.search.search import Search
from hmpmas.search.space import Space

# Costs within this share are nearer than most models are to the truth.
_NEAR_TIE = 0.01
# A peak, a mean control or a phase is worth a mention if it differs by this share, or a time by this of the horizon.
_NOTABLE, _NOTABLE_TIME = 0.1, 0.01
# A state has a peak if it stands this many times as high as at both ends of the run.
_PEAKED = 1.5


class Figures(NamedTuple):
    """By name: each state's peak and its time, each control's mean, and each kind of phase's length and start."""

    peaks: dict[str, tuple[float, float]]
    peaked: set[str]
    means: dict[str, float]
    phases: dict[str, tuple[float, float]]


def findings(
    solver: LocalSolver[Solved], search: Search[Solved], best: Solved
) -> tuple[Evidence, tuple[LocalOptimum, ...]]:
    space, budget = search.space, search.budget
    (_, hits), *others = search.optima.distinct(best).items()
    figures = _figures(space, best) if others else None
    runners_up = [
        LocalOptimum(
            other.cost,
            tuple(space.origin + end for end in other.ends[:-1]),
            course_label(solver.problem, np.diff([0.0, *other.ends]).tolist()),
            refined=other.final,
            starts=count,
            difference=", ".join(
                [_price(best, other), *_differences(space, figures, _figures(space, other))]
            ),
            near_tie=other.cost - best.cost <= _NEAR_TIE * _measure(best),
        )
        for other, count in others
        if figures
    ]
    return Evidence(budget.simulations, budget.starts, hits, budget.stop.value), tuple(runners_up)


def _measure(best: Outcome) -> float:
    """A cost near 0 is no measure of another."""
    return abs(best.cost) if abs(best.cost) > _NOTABLE * best.scale else best.scale


def _price(best: Outcome, other: Outcome) -> str:
    excess = other.cost - best.cost
    if excess <= best.uncertainty + other.uncertainty * (not other.final):
        return "about as cheap"
    if _measure(best) != abs(best.cost) or excess > abs(best.cost) > best.cost:
        return f"{number(excess, 2)} dearer"
    return f"{number(100 * excess / abs(best.cost), 2)}% dearer"


def _figures(space: Space, outcome: Outcome) -> Figures:
    figures, lasting = Figures({}, set(), defaultdict(float), {}), defaultdict[str, float](float)
    first: dict[str, float] = {}
    last: dict[str, float] = {}
    for index, visit in enumerate(outcome.visits()):
        phase, duration = space.phases[index], float(visit.t[-1] - visit.t[0])
        tops = visit.states.argmax(axis=0)
        for column, name in enumerate(phase.states):
            series = visit.states[:, column]
            peak = float(series[tops[column]]), space.origin + float(visit.t[tops[column]])
            figures.peaks[name] = max(figures.peaks.get(name, peak), peak)
            first[name], last[name] = first.get(name, abs(series[0])), abs(series[-1])
        for name, total in zip(
            phase.controls, np.diff(visit.t) @ (visit.controls[1:] + visit.controls[:-1]) / 2, strict=True
        ):
            figures.means[name] += float(total)
            lasting[name] += duration
        if duration > 0:
            name = space.phases[space.kinds[index]].name + "…" * (space.kinds.count(space.kinds[index]) > 1)
            spent, since = figures.phases.get(name, (0.0, space.origin + float(visit.t[0])))
            figures.phases[name] = spent + duration, since
    figures.peaked.update(
        name for name in first if figures.peaks[name][0] > _PEAKED * max(first[name], last[name])
    )
    for name, duration in lasting.items():
        figures.means[name] /= duration or math.inf
    return figures


def _differences(space: Space, best: Figures, other: Figures) -> Iterator[str]:
    """The largest of each sort."""
    for found in (_of_phases(space, best, other), _of_controls(best, other), _of_peaks(space, best, other)):
        yield from (text for _, text in sorted(found, key=lambda pair: -pair[0])[:1])


def _apart(first: float, second: float) -> float:
    return abs(first - second) / (max(abs(first), abs(second)) or 1.0)


def _of_phases(space: Space, best: Figures, other: Figures) -> Iterator[tuple[float, str]]:
    for name in best.phases | other.phases:
        (usual, usually_from), (spent, since) = (each.phases.get(name, (0.0, 0.0)) for each in (best, other))
        shift = abs(since - usually_from) / space.horizon
        if not spent:
            yield 1.0, f"skips {name}"
        elif _apart(spent, usual) > _NOTABLE:
            yield _apart(spent, usual), f"{name} lasts {number(spent, 3)} against {number(usual, 3)}"
        elif shift > _NOTABLE_TIME:
            yield shift, f"{name} starts at {number(since)} against {number(usually_from)}"


def _of_controls(best: Figures, other: Figures) -> Iterator[tuple[float, str]]:
    for name, mean in other.means.items():
        if name in best.means and _apart(mean, usual := best.means[name]) > _NOTABLE:
            yield _apart(mean, usual), f"{name} averages {number(mean, 2)} against {number(usual, 2)}"


def _of_peaks(space: Space, best: Figures, other: Figures) -> Iterator[tuple[float, str]]:
    for name, (peak, time) in other.peaks.items():
        if name in best.peaks and name in best.peaked | other.peaked:
            usual, usual_time = best.peaks[name]
            shift = abs(time - usual_time) / space.horizon
            if _apart(peak, usual) > _NOTABLE and min(peak, usual) > 0:
                factor, way = max(peak / usual, usual / peak), "higher" if peak > usual else "lower"
                yield 1 + _apart(peak, usual), f"{name} peaks {number(factor, 2)} times {way}"
            elif shift > _NOTABLE_TIME:
                yield shift, f"{name} peaks at {number(time, 3)} against {number(usual_time, 3)}"
