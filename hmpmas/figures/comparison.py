"""Several results on one time axis, each in its own colour."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hmpmas.errors import InputError
from hmpmas.figures import canvas, curves
from hmpmas.figures.canvas import ALARM, DASHES, GREY, INK, PALETTE, SMALL, WIDTH, Panel
from hmpmas.figures.chart import STAR, star_total
from hmpmas.figures.choices import checked, checked_series
from hmpmas.figures.curves import Pieces
from hmpmas.figures.labels import axis_symbol, costate_symbol, inches, told_apart, words
from hmpmas.figures.result import MAIN_PANELS, share_time
from hmpmas.figures.thresholds import thresholds
from hmpmas.problem.indexing.members import base_name
from hmpmas.result.outputs import KINDS
from hmpmas.result.types import SUCCESSES, Result
from hmpmas.result.visits import phase_indices, phase_of

_DEFAULT_PANELS = ("controls", "states", *KINDS, "cost")
_MOST_SERIES = 4
_ROW = 0.18


class _Overlay(NamedTuple):
    kind: str
    label: str
    # Each run's curve, which is empty if the run lacks it.
    pieces: list[Pieces]
    levels: Mapping[str, Pieces]


@canvas.styled()
def comparison_figure(
    results: Mapping[str, Result],
    panels: Sequence[str] = (),
    series: Sequence[str] = (),
    title: str | None = None,
) -> Figure:
    """`results` is by label. Each of the `series` gets a panel."""
    runs = list(results.values())
    asked = checked("panel", panels, MAIN_PANELS) or list(_DEFAULT_PANELS)
    series = checked_series(series, runs)
    # Unless their panel is asked for, definitions and flows are drawn only by name.
    charts = [chart for name in asked for chart in _charts(name, runs, series, name in KINDS and not panels)]
    charts = [chart for chart in charts if any(chart.pieces)]
    if not charts:
        raise InputError(f"these results have nothing to draw for: {', '.join(asked)}; choose other panels")

    labels = told_apart(list(results), lambda label: words(label, 28))
    height = max(0.65, min(2.4, 6.0 / len(charts)))
    rows = [Panel(height, functools.partial(_draw_chart, runs, chart)) for chart in charts]
    has_phases = any(len(run.problem.phases) > 1 for run in runs)
    if has_phases:
        rows.insert(0, Panel(_ROW * len(runs), functools.partial(_draw_phases, runs, labels)))
    over_time = len(rows)
    if "cost" in asked:
        rows.append(Panel(_ROW * len(runs) + 0.15, functools.partial(_draw_totals, runs, labels)))
    doubtful = [f"{label} ({run.status})" for label, run in results.items() if run.status not in SUCCESSES]
    notes = [(f"Not converged: {', '.join(doubtful)}", ALARM)] if doubtful else []
    figure, slots = canvas.page([row.inches for row in rows], title or "", notes)
    all_axes = [figure.add_subplot(slot) for slot in slots]
    share_time(all_axes[:over_time], runs)
    for row, axes in zip(rows, all_axes, strict=True):
        row.draw(axes)
    canvas.bottom_legend(
        figure, [(Line2D([], [], **_style(index)), label) for index, label in enumerate(labels)]
    )
    canvas.settle(figure)
    if has_phases:
        _name_phases(runs, all_axes[0])
    return figure


def _style(index: int) -> dict[str, Any]:
    """Dashes as well as colours, since runs often coincide for a while."""
    dashes = DASHES[(index + index // len(PALETTE)) % len(DASHES)]
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": dashes}


def _charts(kind: str, runs: Sequence[Result], series: Sequence[str], only_named: bool) -> list[_Overlay]:
    if only_named and not series:
        return []
    if kind == "hamiltonian":
        return [_Overlay(kind, "Hamiltonian", [curves.hamiltonian_pieces(run) for run in runs], {})]
    if kind == "cost":
        label = "earned reward" if _are_rewards(runs) else "incurred cost"
        return [_Overlay(kind, label, [curves.cost_pieces(run) for run in runs], {})]
    found = [
        curves.named_pieces(run.phases.values() if kind == "states" else curves.lasting(run), kind)
        for run in runs
    ]
    present = list(dict.fromkeys(name for pieces in found for name in pieces))
    of_note = (
        present
        if kind in ("controls", *KINDS)
        else [name for run in runs for name in curves.states_of_note(run.problem)]
    )
    overall = {base_name(name): curves.overall(name, kind) for name in present}
    chosen = [name for name in (overall.get(name, name) for name in series) if name in present]
    noted = dict.fromkeys(curves.overall(name, kind) for name in of_note)
    chosen = chosen or [name for name in noted if name in present][: 0 if only_named else _MOST_SERIES]
    spell = costate_symbol if kind == "costates" else axis_symbol
    levels = _shared_levels(runs) if kind == "states" else {}
    return [
        _Overlay(kind, spell(name), [x.get(name, []) for x in found], levels.get(name, {})) for name in chosen
    ]


def _shared_levels(runs: Sequence[Result]) -> dict[str, dict[str, Pieces]]:
    """By state: the caps and thresholds that every run has."""
    first, *others = ({(item.subject, item.label): item.right for item in thresholds(run)} for run in runs)
    levels: dict[str, dict[str, Pieces]] = {}
    for (subject, label), pieces in first.items():
        if all((subject, label) in other for other in others):
            levels.setdefault(subject, {})[label] = pieces
    return levels


def _draw_chart(runs: Sequence[Result], chart: _Overlay, axes: Axes) -> None:
    kind, label, all_pieces, levels = chart
    styles: list[dict[str, Any]] = [
        {"color": GREY, "linewidth": 0.8, "linestyle": dashes} for dashes in DASHES[1:]
    ]
    for pieces, style in zip(levels.values(), styles, strict=False):
        curves.draw_pieces(axes, pieces, style)
    canvas.side_legend(
        axes, [(Line2D([], [], **style), text) for text, style in zip(levels, styles, strict=False)]
    )
    drawn = [
        (run, pieces, _style(index))
        for index, (run, pieces) in enumerate(zip(runs, all_pieces, strict=True))
        if pieces
    ]
    for run, pieces, style in drawn:
        curves.draw_pieces(axes, pieces, style)
        if kind == "cost":
            star_total(axes, run, style["color"])
    canvas.widen(axes, 0.05 * max(map(curves.hamiltonian_scale, runs)) if kind == "hamiltonian" else 0)
    for run, pieces, style in drawn:
        curves.mark_jumps(axes, pieces, style, (run.problem.start.value, run.final_time))
    axes.set_ylabel(label)
    axes.grid(axis="x")
    canvas.number_ticks(axes.yaxis, 7 if axes.bbox.height > axes.figure.dpi else 3)


def _draw_phases(runs: Sequence[Result], labels: Sequence[str], axes: Axes) -> None:
    for row, run in enumerate(runs):
        levels = dict(zip(run.phases, phase_indices(run), strict=True))
        for index, phase in enumerate(curves.lasting(run)):
            depth = (
                levels[phase.name] / max(len(run.problem.phases) - 1, 1)
                if run.problem.has_exits
                else index % 2
            )
            look: dict[str, Any] = {
                "color": _style(row)["color"],
                "alpha": 0.16 + (0.44 if run.problem.has_exits else 0.22) * depth,
                "linewidth": 0,
            }
            axes.barh(row, phase.end - phase.start, 0.85, phase.start, **look)
    _label_rows(axes, labels)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def _name_phases(runs: Sequence[Result], axes: Axes) -> None:
    """Each phase gets its name, or its number where the name does not fit."""
    start, end = axes.get_xlim()
    inches_per_time = axes.get_position().width * WIDTH / (end - start)
    for row, run in enumerate(runs):
        for number, phase in enumerate(run.phases.values(), 1):
            room = (phase.end - phase.start) * inches_per_time
            texts = [words(phase_of(run.problem, phase.name)), *[str(number)] * (not run.problem.has_exits)]
            fitting = [text for text in texts if inches(text, SMALL) + 0.02 < room]
            if fitting:
                axes.text(
                    (phase.start + phase.end) / 2,
                    row,
                    fitting[0],
                    ha="center",
                    va="center",
                    size=SMALL,
                    color=INK,
                )


def _draw_totals(runs: Sequence[Result], labels: Sequence[str], axes: Axes) -> None:
    """The stars again on an axis of their own, for the differences are often too small to see above."""
    costs = canvas.drawable([run.cost for run in runs])
    for row, cost in enumerate(costs):
        axes.plot([cost], [row], **STAR, color=_style(row)["color"])
        axes.annotate(
            f"{cost:.7g}",
            (cost, row),
            (6, 0),
            textcoords="offset points",
            va="center",
            size=SMALL,
            color=GREY,
        )
    low, high = canvas.extent(costs)
    span = max(high - low, 1e-5 * abs(high)) or 1.0
    axes.set_xlim(low - 0.08 * span, high + 0.2 * span)
    canvas.number_ticks(axes.xaxis, 6)
    _label_rows(axes, labels)
    axes.set_xlabel("total {0}, terminal {0} included".format("reward" if _are_rewards(runs) else "cost"))


def _are_rewards(runs: Sequence[Result]) -> bool:
    return all(run.problem.maximises for run in runs)


def _label_rows(axes: Axes, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
