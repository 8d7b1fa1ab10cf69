"""Figures derived from a result, for summaries, tables and plots alike."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hmpmas.problem.definition import Fixed, Flow, Problem
from hmpmas.problem.evaluate import along
from hmpmas.problem.expression import Element, Expression, Total
from hmpmas.problem.indexing.members import by_base_name
from hmpmas.result.types import Array, Result, Series
from hmpmas.result.visits import as_run, phase_indices


@dataclass(frozen=True, eq=False)
class Timeline:
    """The phases end to end. A switch's time stands twice, and a series is NaN where a phase lacks it."""

    t: Array
    states: Mapping[str, Array]
    controls: Mapping[str, Array]
    costates: Mapping[str, Array]
    hamiltonian: Array
    cost: Array


@dataclass(frozen=True)
class StateFigures:
    """Over the phases that have the state. `final` is NaN if the run ends in a phase that lacks it."""

    peak: float
    peak_time: float
    final: float
    integral: float


def joined(result: Result, kind: str) -> Series:
    """Each series of a kind, such as `states`, over the whole run."""
    parts = [(getattr(phase, kind), np.full(len(phase.t), np.nan)) for phase in result.phases.values()]
    return Series(
        (name, np.concatenate([part.get(name, gap) for part, gap in parts]))
        for name in dict.fromkeys(name for part, _ in parts for name in part)
    )


def timeline(result: Result) -> Timeline:
    phases = list(result.phases.values())
    return Timeline(
        t=np.concatenate([phase.t for phase in phases]),
        states=joined(result, "states"),
        controls=joined(result, "controls"),
        costates=joined(result, "costates"),
        hamiltonian=np.concatenate([phase.hamiltonian for phase in phases]),
        cost=np.concatenate([phase.cost for phase in phases]),
    )


def phase_costs(result: Result) -> dict[str, float]:
    """What each phase costs, its entry cost included. With the terminal cost they add up to the whole."""
    totals = [float(phase.cost[-1]) for phase in result.phases.values()]
    return {name: b - a for name, a, b in zip(result.phases, [0.0, *totals], totals, strict=False)}


def not_reached(result: Result) -> list[str]:
    reached = set(phase_indices(result))
    return [phase.name for index, phase in enumerate(result.problem.phases) if index not in reached]


def override_values(problem: Problem) -> dict[str, float]:
    """The value that each override key has in this problem."""
    fixed_times = [phase.until.time for phase in problem.phases if isinstance(phase.until, Fixed)]
    keyed = [problem.start, problem.end, *problem.initial.values(), *fixed_times]
    pinned = {
        name: bounds.lower
        for phase in problem.phases
        for name, bounds in phase.controls.items()
        if bounds.lower == bounds.upper
    }
    return {**pinned, **{parameter.key: parameter.value for parameter in keyed}, **problem.parameters}


def elasticities(result: Result) -> dict[str, float]:
    """Value x sensitivity / cost by override key, the largest in size first. A cost of 0 has none."""
    if result.cost == 0:
        return {}
    values = override_values(result.problem)
    found = {
        key: values[key] * float(sensitivity) / float(result.cost)
        for key, sensitivity in result.sensitivities.items()
        if key in values
    }
    return dict(sorted(((k, e) for k, e in found.items() if math.isfinite(e)), key=lambda x: -abs(x[1])))


def with_totals(members: Iterable[str]) -> list[str]:
    """The bare name of a state with members stands for their total, and comes before them."""
    return list(dict.fromkeys(x for name, own in by_base_name(members).items() for x in (name, *own)))


def _with_total_rows(members: Sequence[str], rows: Array) -> Array:
    """In the order of `with_totals`. A name's members are neighbours."""
    sizes = {name: len(own) for name, own in by_base_name(members).items()}
    blocks = zip(sizes, np.split(rows, np.cumsum(list(sizes.values()))[:-1]), strict=True)
    alone = set(members)
    return np.vstack(
        [x for name, block in blocks for x in ([block] if name in alone else [block.sum(axis=0), block])]
    )


def state_figures(result: Result) -> dict[str, StateFigures]:
    """Each state's peak, final value and integral over time.

    Between stored points a state follows the cubic that has its values and rates at both, so the figures are
    as accurate as the states, and a peak may lie a little above every stored value.
    """
    peaks: dict[str, tuple[float, float]] = {}
    integrals: dict[str, float] = {}
    final: dict[str, float] = {}
    with np.errstate(all="ignore"):
        for phase, run in zip(as_run(result).phases, result.phases.values(), strict=False):
            names = with_totals(phase.states)
            x = _with_total_rows(phase.states, np.array([run.states[name] for name in phase.states]))
            rates = _with_total_rows(
                phase.states, along(phase.rates.values(), run.t, run.states, run.controls)
            )
            curves = cubics(run.t, x, rates)
            areas = np.tensordot([1, 1 / 2, 1 / 3, 1 / 4], curves, axes=1) @ np.diff(run.t)
            for name, area, peak in zip(names, areas, _peaks(run.t, x, curves), strict=True):
                integrals[name] = integrals.get(name, 0.0) + float(area)
                if name not in peaks or peak[0] > peaks[name][0]:
                    peaks[name] = peak
            final = dict(zip(names, x[:, -1].tolist(), strict=True))
    return {name: StateFigures(*peaks[name], final.get(name, math.nan), integrals[name]) for name in peaks}


def cubics(t: Array, x: Array, rates: Array) -> Array:
    """Coefficients by power, state and step, for s from 0 to 1 over the step."""
    rise, step = np.diff(x), np.diff(t)
    left, right = rates[:, :-1] * step, rates[:, 1:] * step
    # Where a rate is not finite, or a step is too long for a fast mode, a straight line is the safer reading.
    trusted = np.abs(left + right - 2 * rise) <= np.ptp(x, axis=1, keepdims=True)
    left, right = np.where(trusted, left, rise), np.where(trusted, right, rise)
    return np.array([x[:, :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


def _peaks(t: Array, x: Array, curves: Array) -> list[tuple[float, float]]:
    """Each state's greatest value, and its time."""
    a, b, c, d = curves
    s = b / (np.sqrt(c * c - 3 * b * d) - c)
    s = np.where((s > 0) & (s < 1), s, 0)
    values = np.hstack([x, a + s * (b + s * (c + s * d))])
    times = np.hstack([np.broadcast_to(t, x.shape), t[:-1] + s * np.diff(t)])
    return [(float(values[i, j]), float(times[i, j])) for i, j in enumerate(values.argmax(axis=1))]


def control_totals(result: Result) -> dict[str, float]:
    totals: defaultdict[str, float] = defaultdict(float)
    for run in result.phases.values():
        for name, values in run.controls.items():
            with np.errstate(all="ignore"):
                totals[name] += float(np.trapezoid(values, run.t))
    return _summed(totals)


def _summed(figures: Mapping[str, float]) -> dict[str, float]:
    totals = {name: sum(figures[member] for member in own) for name, own in by_base_name(figures).items()}
    return {name: figures.get(name, totals.get(name, 0.0)) for name in with_totals(figures)}


def inflows(result: Result) -> dict[str, float]:
    """All that flows brought into each state. For the first infected state, that is the total of infections.

    By Simpson's rule on each step, with the states at its middle from their values and rates at its ends.
    """
    totals: defaultdict[str, float] = defaultdict(float)
    for phase, run in zip(as_run(result).phases, result.phases.values(), strict=False):
        arrivals = [pair for flow in phase.flows for pair in _arrivals(result.problem, flow)]
        targets, flows = [member for member, _ in arrivals], [rate for _, rate in arrivals]
        step = np.diff(run.t)
        with np.errstate(all="ignore"):
            rates = along(phase.rates.values(), run.t, run.states, run.controls)
            states = {
                name: _middles(run.states[name]) - step * np.diff(rate) / 8
                for name, rate in zip(phase.states, rates, strict=True)
            }
            controls = {name: _middles(values) for name, values in run.controls.items()}
            at_ends, at_middles = (
                along(flows, run.t, run.states, run.controls),
                along(flows, _middles(run.t), states, controls),
            )
            for target, ends, middles in zip(targets, at_ends, at_middles, strict=True):
                totals[target] += float(step @ (_middles(ends) + 2 * middles) / 3)
    return _summed(totals)


def _arrivals(problem: Problem, flow: Flow) -> Iterator[tuple[str, Expression]]:
    if flow.target and flow.targets is not None:
        members = problem.indexing.members(flow.target)
        gathered = Total((flow.rate,), flow.targets, len(members))
        yield from ((member, Element((gathered,), position)) for position, member in enumerate(members))
    elif flow.target:
        yield flow.target, flow.rate


def _middles(values: Array) -> Array:
    return (values[:-1] + values[1:]) / 2
