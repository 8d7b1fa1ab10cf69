"""Figures and tables of results, comparisons and sweeps. matplotlib is loaded only to draw."""

from __future__ import annotations

from os import PathLike

from hmpmas.result.types import Result


def plot_result(result: Result, path: str | PathLike[str]) -> None:
    """Write a result's main figure."""
    from hmpmas.figures.canvas import save
    from hmpmas.figures.result import result_figure

    save(result_figure(result), path)
