"""The part of a summary that says what to do: the decisions, and the policy phase by phase or visit by visit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import fmean

import numpy as np
from rich.console import RenderableType

from hmpmas.problem.definition import Phase, Range
from hmpmas.problem.indexing.members import by_base_name
from hmpmas.result import metrics, words
from hmpmas.result.terminal import EXTREMES, MOST_MEMBERS, Blocks, heading, indented, table, text
from hmpmas.result.text import counted, number
from hmpmas.result.types import Array, PhaseResult, Result
from hmpmas.result.visits import as_run, phase_indices

_MOST_CONTROLS_IN_WORDS = 6
# More visits than the first are folded into a table, which leaves out the middle of more than the second.
_MOST_VISITS_IN_WORDS, _MOST_VISITS_LISTED = 5, 12
# A control this far below the largest is 0.
_NOISE = 1e-7


def decisions(result: Result) -> Blocks:
    found, bounds = result.decisions, result.problem.decisions

    def row(name: str, title: str = "") -> tuple[str, ...]:
        return title + name, number(found[name], 6), words.where_in(found[name], bounds[name])

    rows: list[tuple[str, ...]] = []
    for name, members in by_base_name(found).items():
        if len(members) <= MOST_MEMBERS:
            rows += map(row, members)
            continue
        members = sorted(members, key=lambda member: -found[member])
        rows.append((f"{name}, mean of {len(members):,}", number(fmean(found[x] for x in members), 6), ""))
        rows += [row(member, "  most ") for member in members[:EXTREMES]]
        rows += [row(member, "  least ") for member in members[-EXTREMES:]]
    if rows:
        yield heading("Decisions")
        yield table((), "<><", rows)


def policy(result: Result) -> Blocks:
    costs = metrics.phase_costs(result)
    # With costs of both signs, a share of the total would mislead.
    total = result.cost if min(*costs.values(), result.terminal_cost) >= 0 else 0
    is_long = result.problem.has_exits and len(result.phases) > _MOST_VISITS_IN_WORDS
    yield from (_folded if is_long else _in_words)(result, costs, total)
    if result.problem.has_exits and (names := metrics.not_reached(result)):
        yield heading("Never entered", ", ".join(names))
    if result.terminal_cost:
        yield heading(
            f"Terminal {words.cost_word(result.problem)}", _cost_and_share(result.terminal_cost, total)
        )


def _in_words(result: Result, costs: Mapping[str, float], total: float) -> Blocks:
    calendar, phases = words.Calendar.of(result), as_run(result).phases
    for position, phase in enumerate(phases, 1):
        title = f"{position}. {phase.name}"
        if phase.name not in result.phases:
            yield heading(title, words.why_not_reached(phases[len(result.phases) - 1]))
            continue
        run = result.phases[phase.name]
        took_time = run.end > run.start
        dates = calendar.at(run.start, run.end) if took_time else f"no time, at {calendar.at(run.start)}"
        yield heading(
            title, f"{dates}, {words.cost_word(result.problem)} {_cost_and_share(costs[phase.name], total)}"
        )
        yield indented(text(words.why_it_ended(result, phase)))
        if took_time and 0 < len(phase.controls) <= _MOST_CONTROLS_IN_WORDS:
            yield _controls_in_words(phase, run, calendar)
        elif took_time and phase.controls:
            yield _controls_in_figures(phase.controls, run.t, run.controls)


def _folded(result: Result, costs: Mapping[str, float], total: float) -> Blocks:
    calendar, problem, runs = words.Calendar.of(result), result.problem, list(result.phases.values())
    visits: dict[int, list[PhaseResult]] = {}
    for index, run in sorted(zip(phase_indices(result), runs, strict=True), key=lambda pair: pair[0]):
        visits.setdefault(index, []).append(run)
    rows = []
    for index, own in visits.items():
        time = sum(run.end - run.start for run in own)
        spent = _cost_and_share(sum(costs[run.name] for run in own), total)
        rows.append((problem.phases[index].name, str(len(own)), calendar.number(time, 4), spent))
    yield heading("Phases", counted(len(runs), "visit"))
    yield table(("phase", "visits", problem.time_unit or "time", words.cost_word(problem)), "<>>>", rows)
    rows = [
        (run.name, calendar.when(run.start, 4), calendar.when(run.end, 4), words.what_ended(result, phase))
        for phase, run in zip(as_run(result).phases, runs, strict=True)
    ]
    if (hidden := len(rows) - _MOST_VISITS_LISTED + 1) > 1:
        rows[-EXTREMES - hidden : -EXTREMES] = [(f"{hidden} more", "", "", "--json lists them")]
    yield heading("Visits")
    yield table(("visit", "from", "to", "ended"), "<>><", rows)
    for index, own in visits.items():
        phase, own = problem.phases[index], [run for run in own if run.end > run.start]
        if phase.controls and own:
            # End to end, without the times between them.
            t = np.cumsum(np.concatenate([np.diff(run.t, prepend=run.start) for run in own]))
            joined = {x: np.concatenate([run.controls[x] for run in own]) for x in phase.controls}
            yield heading(f"Controls in {phase.name}", "over all its visits" * (len(own) > 1))
            yield _controls_in_figures(phase.controls, t, joined)


def _cost_and_share(cost: float, total: float) -> str:
    return number(cost, 5) + (f" ({cost / total:.1%})" if total > 0 else "")


def _controls_in_words(phase: Phase, run: PhaseResult, calendar: words.Calendar) -> RenderableType:
    rows = [
        (name, words.what_control_did(run.t, run.controls[name], bounds, calendar, phase.periods.get(name)))
        for name, bounds in phase.controls.items()
    ]
    return table((), "<<", rows)


def _controls_in_figures(
    bounds: Mapping[str, Range], t: Array, controls: Mapping[str, Array]
) -> RenderableType:
    noise = _NOISE * max(np.abs(u).max() for u in controls.values())

    def row(name: str, u: Array, members: Sequence[str]) -> tuple[str, ...]:
        sides = [words.bound_sides(controls[member], bounds[member]) for member in members]
        u = np.where(np.abs(u) < noise, 0.0, u)
        levels = [number(level, 3) for level in (u[0], words.mean(t, u), u.max(), u[-1])]
        shares = [
            f"{np.mean([words.share_of_time(t, own == side) for own in sides]):.0%}" for side in (-1, 1)
        ]
        return (name, *levels, *shares)

    rows = []
    for name, members in by_base_name(bounds).items():
        if len(members) > MOST_MEMBERS:
            mean = np.mean([controls[member] for member in members], axis=0)
            rows.append(row(f"{name}, mean of {len(members):,}", mean, members))
            members = sorted(members, key=lambda member: -words.mean(t, controls[member]))
            members = [*members[:EXTREMES], *members[-EXTREMES:]]
            rows += [
                row(f"  {'most ' if k < EXTREMES else 'least'} {x}", controls[x], [x])
                for k, x in enumerate(members)
            ]
        else:
            rows += [row(member, controls[member], [member]) for member in members]
    return table(("control", "start", "mean", "highest", "end", "at lower", "at upper"), "<>>>>>>", rows)
