"""The panels of a result that are not over time: the outer loop's progress, and the ranked sensitivities."""

from __future__ import annotations

import functools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from hmpmas.figures import canvas
from hmpmas.figures.canvas import GREY, INK, PALETTE, SMALL, Panel, drawable
from hmpmas.figures.labels import key_symbol, time_label, told_apart
from hmpmas.problem.definition import Controlled
from hmpmas.result.metrics import elasticities
from hmpmas.result.types import Array, Result
from hmpmas.result.visits import as_run
from hmpmas.result.words import cost_word

_MOST_SENSITIVITIES = 12


def convergence_panels(result: Result) -> list[Panel]:
    """The cost, and for each controlled switch its time and the Hamiltonian's jump, by outer iteration."""
    history = result.history
    if not history:
        return []
    controlled = [k for k, phase in enumerate(as_run(result).phases) if isinstance(phase.until, Controlled)]
    controlled = [k for k in controlled if k < len(history[0].times)]
    times = {k: drawable([row.times[k] for row in history]) for k in controlled}
    jumps = {k: np.abs(drawable([row.hamiltonian_jumps[k] for row in history])) for k in controlled}
    charts: list[tuple[str, dict[int, Array], bool]] = [
        (cost_word(result.problem), {-1: drawable([row.cost for row in history])}, False),
        (time_label(result.problem), {k: t for k, t in times.items() if np.isfinite(t).any()}, False),
        ("|jump in $H$|", {k: np.where(j > 0, j, np.nan) for k, j in jumps.items() if (j > 0).any()}, True),
    ]
    charts = [chart for chart in charts if chart[1]]
    return [
        Panel(
            max(0.85, canvas.legend_inches([_switch(k) for k in chart[1]])),
            functools.partial(_draw_iterations, *chart, chart is charts[-1]),
        )
        for chart in charts
    ]


def _switch(index: int) -> str:
    return key_symbol(f"t_s{index + 1}")


def _draw_iterations(
    label: str, series: dict[int, Array], logarithmic: bool, is_last: bool, axes: Axes
) -> None:
    """`series` is by the index of the switch, or -1 for what belongs to none."""
    entries = []
    for index, values in series.items():
        style = canvas.nth_style(index) if index >= 0 else {"color": INK}
        (line,) = axes.plot(np.arange(len(values)) + 1, values, marker="o", **style)
        entries += [(line, _switch(index))] if index >= 0 else []
        axes.set_xlim(0.5, len(values) + 0.5)
    if logarithmic:
        low, high = np.log10(canvas.extent(np.concatenate(list(series.values()))))
        axes.set_ylim(10 ** np.floor(low - 0.2), 10 ** np.ceil(high + 0.2))
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        canvas.widen(axes, 0)
        canvas.number_ticks(axes.yaxis, 4)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.tick_params(labelbottom=is_last)
    axes.set(ylabel=label, xlabel="outer iteration" if is_last else "")
    canvas.side_legend(axes, entries)


def sensitivity_panels(result: Result) -> list[Panel]:
    ranked = [(key, value) for key, value in elasticities(result).items() if value][:_MOST_SENSITIVITIES]
    if not ranked:
        return []

    def draw(axes: Axes) -> None:
        values = drawable([value for _, value in ranked])
        bars = axes.barh(range(len(ranked)), values, 0.7, color=[PALETTE[int(value > 0)] for value in values])
        axes.bar_label(bars, [f"{value:+.3g}".replace("-", "−") for value in values], padding=3, size=SMALL)
        axes.set_yticks(range(len(ranked)), told_apart([key for key, _ in ranked], key_symbol), size=8)
        axes.set_ylim(len(ranked) - 0.4, -0.6)
        axes.use_sticky_edges = False
        axes.margins(x=0.14)
        axes.axvline(0, color=GREY, linewidth=0.6)
        canvas.number_ticks(axes.xaxis, 8)
        axes.set_xlabel(
            f"elasticity: % change in the {cost_word(result.problem)} for a 1% change in the value"
        )

    return [Panel(0.18 * len(ranked) + 0.2, draw)]
