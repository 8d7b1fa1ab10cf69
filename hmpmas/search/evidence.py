"""What a search has to show for its answer: its counts, and how each runner-up differs from the best run."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hmpmas.problem.indexing.members import by_base_name
from hmpmas.result.text import counted, number
from hmpmas.result.types import Array, Evidence, LocalOptimum, course_label
from hmpmas.search.interface import Outcome, Solved
from hmpmas.search.optima import is_near_tie, measure_of
from hmpmas.search.search import Search
from hmpmas.search.space import Space, Span

# A peak, a mean control or a phase is worth a mention if it differs by this share, or a time by this of the horizon.
_NOTABLE, _NOTABLE_TIME = 0.1, 0.01
# A state has a peak if it stands this many times as high as at both ends of the run.
_PEAKED = 1.5
# A control is in use above this share of its most, and idle below the second.
_IN_USE, _IDLE = 0.2, 0.05


class Figures(NamedTuple):
    """By name: each state's peak and its time, each control's mean and bursts, and the spells of each kind of phase."""

    peaks: dict[str, tuple[float, float]]
    peaked: set[str]
    means: dict[str, float]
    bursts: dict[str, list[float]]
    phases: dict[str, list[Span]]
    decisions: dict[str, float]


def findings(search: Search[Solved], best: Solved) -> tuple[Evidence, tuple[LocalOptimum, ...]]:
    space, budget = search.space, search.budget
    (_, hits), *others = search.optima.distinct(best).items()
    figures = figures_of(space, best) if others else None
    runners_up = [
        runner_up(space, best, other, count, (figures, figures_of(space, other)))
        for other, count in others
        if figures
    ]
    return Evidence(budget.simulations, budget.starts, hits, budget.stop.value), tuple(runners_up)


def runner_up(
    space: Space, best: Outcome, other: Outcome, starts: int, figures: tuple[Figures, Figures]
) -> LocalOptimum:
    """`space` is that of the `other`."""
    names = (phase.name for phase in space.phases)
    return LocalOptimum(
        other.cost,
        tuple(space.origin + end for end in other.ends[:-1]),
        course_label(dict(zip(names, np.diff([0.0, *other.ends]).tolist(), strict=False))),
        refined=other.final,
        starts=starts,
        difference=", ".join([_price(best, other), *_differences(space, *figures)]),
        near_tie=is_near_tie(best, other),
    )


def _price(best: Outcome, other: Outcome) -> str:
    excess = other.cost - best.cost
    if excess <= best.uncertainty + other.uncertainty * (not other.final):
        return "about as cheap"
    if measure_of(best) != abs(best.cost) or excess > abs(best.cost) > best.cost:
        return f"{number(excess, 2)} dearer"
    return f"{number(100 * excess / abs(best.cost), 2)}% dearer"


def figures_of(space: Space, outcome: Outcome) -> Figures:
    figures, lasting = Figures({}, set(), defaultdict(float), {}, {}, {}), defaultdict[str, float](float)
    first: dict[str, float] = {}
    last: dict[str, float] = {}
    pieces = defaultdict[str, list[Array]](list)
    for index, visit in enumerate(outcome.visits()):
        phase, duration = space.phases[index], float(visit.t[-1] - visit.t[0])
        if phase.decides:
            chosen = zip(phase.controls, visit.controls[0].tolist(), space.is_peak, strict=False)
            figures.decisions.update({name: value for name, value, is_peak in chosen if not is_peak})
            continue
        for name, series in _by_name(phase.states, visit.states, np.sum).items():
            peak = float(series.max()), space.origin + float(visit.t[series.argmax()])
            figures.peaks[name] = max(figures.peaks.get(name, peak), peak)
            first[name], last[name] = first.get(name, abs(series[0])), abs(series[-1])
        for name, series in _by_name(tuple(phase.controls), visit.controls, np.mean).items():
            figures.means[name] += float(np.trapezoid(series, visit.t))
            lasting[name] += duration
            pieces[name].append(np.stack([space.origin + visit.t, abs(series)]))
    figures.bursts.update({name: _bursts(*np.hstack(own)) for name, own in pieces.items()})
    for spell in space.spells(outcome):
        figures.phases.setdefault(_name_of_kind(space, spell.kind), []).append(spell)
    figures.peaked.update(
        name for name in first if figures.peaks[name][0] > _PEAKED * max(first[name], last[name])
    )
    for name, duration in lasting.items():
        figures.means[name] /= duration or math.inf
    return figures


def _by_name(members: tuple[str, ...], table: Array, combine: Callable[..., Array]) -> dict[str, Array]:
    """One series for each name, since a single member may differ much and matter little."""
    found, first = {}, 0
    for name, own in by_base_name(members).items():
        found[name] = combine(table[:, first : first + len(own)], axis=1) if len(own) > 1 else table[:, first]
        first += len(own)
    return found


def _bursts(t: Array, sizes: Array) -> list[float]:
    """The times at which a control comes into use, after it has been next to nothing."""
    clear = np.flatnonzero((sizes > _IN_USE * sizes.max()) | (sizes < _IDLE * sizes.max()))
    in_use = np.append(False, sizes[clear] > _IN_USE * sizes.max())
    return [float(time) for time in t[clear[in_use[1:] & ~in_use[:-1]]]]


def _name_of_kind(space: Space, kind: int) -> str:
    """Numbered phases that are alike go by their name without its number, unless another kind shares that."""
    stems = [phase.name.rstrip("0123456789_- ") for phase in space.phases]
    kinds = [other for other, stem in zip(space.kinds, stems, strict=True) if stem == stems[kind]]
    return stems[kind] if stems[kind] and kinds == [kind] * max(len(kinds), 2) else space.phases[kind].name


def _differences(space: Space, best: Figures, other: Figures) -> Iterator[str]:
    """The largest of each sort."""
    for found in (
        _of_decisions(best, other),
        _of_phases(space, best, other),
        _of_controls(space, best, other),
        _of_peaks(space, best, other),
    ):
        yield from (text for _, text in sorted(found, key=lambda pair: -pair[0])[:1])


def _apart(first: float, second: float) -> float:
    return abs(first - second) / (max(abs(first), abs(second)) or 1.0)


def _of_phases(space: Space, best: Figures, other: Figures) -> Iterator[tuple[float, str]]:
    for name in best.phases | other.phases:
        usual_spells, spells = (each.phases.get(name, []) for each in (best, other))
        usual, spent = (sum(spell.end - spell.start for spell in each) for each in (usual_spells, spells))
        if not spells:
            yield 1.0, f"skips {name}"
        elif not usual_spells:
            yield 1.0, f"adds {name} from {number(space.origin + spells[0].start)}"
        elif _apart(spent, usual) > _NOTABLE:
            yield _apart(spent, usual), f"{name} lasts {number(spent, 3)} against {number(usual, 3)}"
        elif len(spells) != len(usual_spells):
            # Of two kinds that take turns, the briefer is the one that people count.
            rank = _NOTABLE * (1 - spent / space.horizon)
            yield rank, f"{counted(len(spells), 'spell')} of {name} against {len(usual_spells)}"
        else:
            pairs = ((a.start, b.start) for a, b in zip(spells, usual_spells, strict=True))
            since, usually = (space.origin + t for t in max(pairs, key=lambda pair: abs(pair[0] - pair[1])))
            if (shift := abs(since - usually) / space.horizon) > _NOTABLE_TIME:
                rank = _NOTABLE * shift * (1 - spent / space.horizon)
                yield rank, f"{name} starts at {number(since)} against {number(usually)}"


def _of_decisions(best: Figures, other: Figures) -> Iterator[tuple[float, str]]:
    for name, value in other.decisions.items():
        if _apart(value, usual := best.decisions[name]) > _NOTABLE:
            yield _apart(value, usual), f"{name} is {number(value, 3)} against {number(usual, 3)}"


def _of_controls(space: Space, best: Figures, other: Figures) -> Iterator[tuple[float, str]]:
    for name, mean in other.means.items():
        if name in best.means and _apart(mean, usual := best.means[name]) > _NOTABLE:
            yield _apart(mean, usual), f"{name} averages {number(mean, 2)} against {number(usual, 2)}"
        elif (bursts := other.bursts[name]) and (usual_bursts := best.bursts.get(name)):
            since, usually = max(
                zip(bursts, usual_bursts, strict=False), key=lambda pair: abs(pair[0] - pair[1])
            )
            if len(bursts) != len(usual_bursts):
                yield _NOTABLE, f"{counted(len(bursts), 'pulse')} of {name} against {len(usual_bursts)}"
            elif (shift := abs(since - usually) / space.horizon) > _NOTABLE_TIME:
                yield _NOTABLE * shift, f"{name} sets in at {number(since, 3)} against {number(usually, 3)}"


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
