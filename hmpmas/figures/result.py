"""The figure of one result: its series on one time axis, under the names of its phases."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmpmas.errors import InputError
from hmpmas.figures import canvas, curves
from hmpmas.figures.canvas import ALARM, GREY, INK, PALETTE
from hmpmas.figures.chart import Chart
from hmpmas.figures.choices import checked, checked_series
from hmpmas.figures.curves import Family, Pieces
from hmpmas.figures.dates import date_ticks, has_dates
from hmpmas.figures.diagnostics import convergence_panels, sensitivity_panels
from hmpmas.figures.heat_map import HeatMap
from hmpmas.figures.labels import axis_symbol, costate_symbol, symbol, time_label, words
from hmpmas.figures.phases import PhaseStrip
from hmpmas.figures.thresholds import levels_of, thresholds
from hmpmas.problem.definition import control_names, state_names
from hmpmas.problem.indexing.members import base_name, by_base_name, split_member, unquoted
from hmpmas.result.metrics import not_reached, with_totals
from hmpmas.result.outputs import KINDS, indexing_with_flows
from hmpmas.result.text import number
from hmpmas.result.types import SIMULATED, SUCCESSES, Result
from hmpmas.result.visits import as_run
from hmpmas.result.words import cost_word

MAIN_PANELS = ("controls", "states", "definitions", "flows", "cost", "costates", "hamiltonian")

# Inches: a few panels grow to fill this.
_LEAST_HEIGHT = 3.6
_MOST_CONTROL_PANELS, _MOST_SETTINGS, _MOST_OUTPUTS = 6, 3, 8
_MOST_THRESHOLDS, _MOST_DECISIONS = 3, 4
# Unless they are asked for, so many states are drawn member by member.
_MOST_IN_DETAIL = 2


@canvas.styled()
def result_figure(
    result: Result, panels: Sequence[str] = (), series: Sequence[str] = (), title: str | None = None
) -> Figure:
    """`panels` and `series` choose what is drawn. An empty `title` leaves it out."""
    problem = result.problem
    asked = checked("panel", panels, [*_OVER_TIME, *_OTHER])
    series = checked_series(series, [result])
    made = {name: list(_OVER_TIME[name](result, series)) for name in asked if name in _OVER_TIME}
    charts = [chart for group in made.values() for chart in group] if asked else list(_answer(result, series))
    stretch = min(2.4, max(1.0, _LEAST_HEIGHT / sum(chart.inches for chart in charts))) if charts else 1.0
    over_time = [replace(chart, inches=stretch * chart.inches).panel(result) for chart in charts]
    others = {name: _OTHER[name](result) for name in asked if name in _OTHER}
    empty = [name for name in asked if not (made.get(name) or others.get(name))]
    if empty and len(empty) == len(asked):
        raise InputError(f"this result has nothing to draw for: {', '.join(empty)}; choose other panels")

    strip = PhaseStrip(result) if over_time and (len(problem.phases) > 1 or problem.has_exits) else None
    over_time = [strip.panel, *over_time] if strip else over_time
    rows = [*over_time, *(panel for group in others.values() for panel in group)]
    heading = f"{problem.name}: {cost_word(problem)} {result.cost:.7g}" if title is None else title
    figure, slots = canvas.page([row.inches for row in rows], heading, _notes(result, empty))
    all_axes = [figure.add_subplot(slot) for slot in slots]
    share_time(all_axes[: len(over_time)], [result])
    for row, axes in zip(rows, all_axes, strict=True):
        row.draw(axes)
    canvas.settle(figure)
    if strip:
        strip.add_labels(all_axes[0])
    return figure


def _answer(result: Result, series: Sequence[str]) -> Iterator[Chart | HeatMap]:
    """The policy, then the states that count, and what it all costs."""
    problem = result.problem
    yield from _controls(result, series) if control_names(problem) else _settings(result)
    is_chosen = not set(series).isdisjoint(with_totals(state_names(problem)))
    yield from _states(
        result, series if is_chosen else list(by_base_name(curves.states_that_count(problem))), is_chosen
    )
    for kind in KINDS if series else ():
        yield from _outputs(kind, result, series, only_named=True)
    # With only a terminal cost, the incurred cost is a line at 0.
    if any(phase.cost.any() for phase in result.phases.values()):
        yield from _cost(result, series)


def share_time(all_axes: Sequence[Axes], results: Sequence[Result]) -> None:
    """One time axis, labelled under the last of `all_axes`."""
    start = min(result.problem.start.value for result in results)
    end = max(result.final_time for result in results)
    calendars = {(result.problem.dating, result.problem.start.value) for result in results}
    is_dated = len(calendars) == 1 and has_dates(results[0].problem)
    for axes in all_axes:
        axes.set_xlim(start, end if end > start else results[0].problem.end.value)
        canvas.number_ticks(axes.xaxis, 10)
        if is_dated:
            date_ticks(axes, results[0].problem)
        axes.tick_params(labelbottom=axes is all_axes[-1])
    if all_axes and not is_dated:
        units = {result.problem.time_unit for result in results}
        all_axes[-1].set_xlabel(time_label(results[0].problem) if len(units) == 1 else "time (units differ)")


def _notes(result: Result, empty: Sequence[str]) -> list[tuple[str, str]]:
    notes = (
        []
        if result.status in SUCCESSES
        else [(f"Not converged ({result.status}): this is only the best iterate.", ALARM)]
    )
    if result.status == SIMULATED:
        notes.append(("Simulated: nothing was optimised, and constraints were not imposed.", GREY))
    if 0 < len(result.decisions) <= _MOST_DECISIONS:
        notes.append(
            (", ".join(f"{name} = {number(value)}" for name, value in result.decisions.items()), INK)
        )
    if unreached := not_reached(result):
        notes.append((f"Not reached: {', '.join(unreached)}", GREY))
    if empty:
        notes.append((f"Nothing to draw for: {', '.join(empty)}", GREY))
    return notes


def _state_families(result: Result, present: Mapping[str, Pieces], series: Sequence[str]) -> list[Family]:
    """A state with members stands for their total."""
    members = state_names(result.problem)
    names = {curves.overall(name, "states"): base_name(name) for name in members}
    names |= {name: name for name in members if name in series}
    chosen = [
        x for x in present if x in names and (names[x] in series or set(series).isdisjoint(names.values()))
    ]
    return curves.families(list(names), chosen, curves.states_of_note(result.problem))


def _by_member(
    result: Result, name: str, label: str, pieces: Mapping[str, Pieces], levels: Mapping[str, Pieces]
) -> Chart | HeatMap:
    """A line for each of a few members, and a heat map of many."""
    indexing = indexing_with_flows(result.problem)
    members = indexing.members(name)
    own = {", ".join(map(unquoted, split_member(member)[1])): pieces[member] for member in members}
    if len(own) > len(PALETTE):
        return HeatMap(label, own)
    group = indexing.shapes[name][0]
    lines = [Family((member,), canvas.nth_style(index)) for index, member in enumerate(own)]
    return Chart(
        label,
        0.8,
        lines,
        own,
        lambda text: words(f"{group} {text}" if text.isdecimal() else text, 24),
        levels,
    )


def _states_in_detail(result: Result, pieces: Mapping[str, Pieces], series: Sequence[str]) -> list[str]:
    """Those with members that were asked for, or else that matter most."""
    problem, present = result.problem, by_base_name(member for member in pieces if "[" in member)
    if not set(series).isdisjoint(with_totals(state_names(problem))):
        return [name for name in present if name in series]
    noted = [name for name in by_base_name(curves.states_of_note(problem)) if name in present]
    return (noted or list(present))[:_MOST_IN_DETAIL]


def _states(result: Result, series: Sequence[str], all_in_detail: bool = True) -> Iterator[Chart | HeatMap]:
    pieces = curves.state_pieces(result)
    watched = thresholds(result)
    for item in watched:
        item.is_series |= item.subject in pieces
    groups = curves.by_size(_state_families(result, pieces, series), pieces, ratios=(5, 15, 15))
    for index, members in enumerate(groups):
        names = {name for family in members for name in family.names}
        levels = levels_of(item for item in watched if item.subject in names)
        is_smaller = any(len(earlier) > 1 for earlier in groups[:index])
        label = axis_symbol(*names) if len(names) == 1 else "smaller\nstates" if is_smaller else "states"
        yield Chart(label, 1.1 if index < 2 else 0.8, members, pieces, symbol, levels)
    yield from (
        _by_member(result, x, axis_symbol(x), pieces, {})
        for x in _states_in_detail(result, pieces, series if all_in_detail else ())
    )
    subjects = list(dict.fromkeys(item.subject for item in watched if not item.is_series))
    for subject in subjects[:_MOST_THRESHOLDS]:
        items = [item for item in watched if item.subject == subject and not item.is_series]
        left = list({t[0]: (t, values) for item in items for t, values in item.left}.values())
        left.sort(key=lambda piece: piece[0][0])
        yield Chart("threshold", 0.7, [_inked(subject)], {subject: left}, symbol, levels_of(items))


def _costates(result: Result, series: Sequence[str]) -> Iterator[Chart | HeatMap]:
    pieces = curves.named_pieces(curves.lasting(result), "costates")
    states = curves.state_pieces(result)
    # From the states' families, so that a costate has its state's colour.
    members = [
        Family(names, family.style, family.is_rest)
        for family in _state_families(result, states, series)
        if (names := tuple(name for name in family.names if name in pieces))
    ]
    for index, group in enumerate(curves.by_size(members, pieces, ratios=(5,))):
        yield Chart("smaller\ncostates" if index else "costates", 0.9, group, pieces, costate_symbol)
    yield from (
        _by_member(result, x, costate_symbol(x), pieces, {})
        for x in _states_in_detail(result, pieces, series)
    )


def _hamiltonian(result: Result, series: Sequence[str]) -> Iterator[Chart]:
    if pieces := curves.hamiltonian_pieces(result):
        least_span = 0.05 * curves.hamiltonian_scale(result)
        yield Chart("Hamiltonian", 0.7, [_inked("H")], {"H": pieces}, least_span=least_span)


def _settings(result: Result) -> Iterator[Chart]:
    pieces = curves.setting_pieces(result)
    yield from (
        Chart(axis_symbol(name), 0.48, [_inked(name)], pieces) for name in list(pieces)[:_MOST_SETTINGS]
    )


def _outputs(
    kind: str, result: Result, series: Sequence[str], only_named: bool = False
) -> Iterator[Chart | HeatMap]:
    pieces = curves.named_pieces(curves.lasting(result), kind)
    names = list(by_base_name(name for run in curves.lasting(result) for name in getattr(run, kind)))
    named = [name for name in series if name in pieces or name in names]
    for name in named or names[: 0 if only_named else _MOST_OUTPUTS]:
        if name in pieces:
            yield Chart(axis_symbol(name), 0.7, [_inked(name)], pieces)
        else:
            yield _by_member(result, name, axis_symbol(name), pieces, {})


def _controls(result: Result, series: Sequence[str]) -> Iterator[Chart | HeatMap]:
    pieces = curves.named_pieces(curves.lasting(result), "controls")
    members, shapes = control_names(result.problem), result.problem.indexing.shapes
    is_open = set(series).isdisjoint(with_totals(members))
    names = [name for name in members if "[" not in name or name in series]
    chosen = [name for name in pieces if name in names and (name in series or is_open)]
    watched = [item for item in thresholds(result) if item.is_series]

    def levels(among: Sequence[str]) -> dict[str, Pieces]:
        bounds = _bounds(result, among)
        return ({"bounds": bounds} if bounds else {}) | levels_of(w for w in watched if w.subject in among)

    for name, own in by_base_name(members).items():
        if name in shapes and own[0] in pieces and (name in series or is_open):
            yield _by_member(result, name, axis_symbol(name), pieces, levels(own[: len(PALETTE)]))
    if len(chosen) > _MOST_CONTROL_PANELS:
        families = curves.families(names, chosen)
        families = [Family(families[0].names, {"color": INK})] if len(families) == 1 else families
        for alike in curves.by_size(families, pieces, ratios=(8, 15)):
            among = [name for family in alike for name in family.names]
            yield Chart("controls", 1.1, alike, pieces, symbol, levels(among))
    else:
        for name in chosen:
            yield Chart(
                axis_symbol(name),
                0.9 if len(chosen) <= 2 else 0.48,
                [_inked(name)],
                pieces,
                None,
                levels([name]),
            )


def _bounds(result: Result, controls: Sequence[str]) -> Pieces:
    lines = dict.fromkeys(
        (run.start, run.end, bound)
        for phase, run in zip(as_run(result).phases, result.phases.values(), strict=False)
        for control in controls
        if control in phase.controls and run.end > run.start
        for bound in (phase.controls[control].lower, phase.controls[control].upper)
        if math.isfinite(bound)
    )
    return [(np.array([start, end]), canvas.drawable([bound, bound])) for start, end, bound in lines]


def _cost(result: Result, series: Sequence[str]) -> Iterator[Chart]:
    star = result.cost if result.terminal_cost != 0 else None
    label = "earned reward" if result.problem.maximises else "incurred cost"
    yield Chart(label, 0.85, [_inked("cost")], {"cost": curves.cost_pieces(result)}, star=star)


def _inked(name: str) -> Family:
    return Family((name,), {"color": INK})


_OVER_TIME: dict[str, Callable[[Result, Sequence[str]], Iterator[Chart | HeatMap]]] = {
    "states": _states,
    "costates": _costates,
    "hamiltonian": _hamiltonian,
    "controls": _controls,
    "cost": _cost,
    **{kind: partial(_outputs, kind) for kind in KINDS},
}
_OTHER = {"convergence": convergence_panels, "sensitivities": sensitivity_panels}
