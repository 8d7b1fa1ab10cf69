"""A result or a sweep on standard output, the same from the command that made it and from `show`."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.cli.common import NOT_CONVERGED, print_json, print_note, print_warning, stdout_console
from hmpmas.presentation import Result
from hmpmas.result.files import check_output
from hmpmas.result.types import SUCCESSES
from hmpmas.result.words import verdict


class Destination:
    """Where a result and its figure go. It is checked before any work."""

    def __init__(self, output: Path, has_figure: bool, *inputs: Path) -> None:
        from hmpmas.result.hdf5 import refuse_to_replace

        stem = output.stem if output.suffix.lower() in (".h5", ".hdf5") else output.name
        self._output, self._figure = output, output.parent / f"{stem}.png" if has_figure else None
        check_output(output, *inputs)
        refuse_to_replace(output, "sweep")
        if self._figure:
            check_output(self._figure, *inputs)

    def deliver(self, result: Result, as_json: bool) -> None:
        try:
            result.save(self._output)
        finally:
            print_result(result, as_json)
        print_note(f"Saved {self._output}")
        if self._figure:
            from hmpmas.figures.canvas import save

            save(result.plot(), self._figure)
            print_note(f"Saved {self._figure}")
        if result.status not in SUCCESSES:
            raise click.exceptions.Exit(NOT_CONVERGED)


def print_result(result: Result, as_json: bool) -> None:
    """The answer on standard output, then the run's warnings, where they will not scroll away."""
    if as_json:
        from hmpmas.result.record import result_record

        print_json(result_record(result))
    else:
        from hmpmas.result.summary import print_summary

        print_summary(result, stdout_console())
    for warning in result.warnings:
        print_warning(warning)
    if result.status not in SUCCESSES:
        print_warning(f"{verdict(result)}. {result.message}")


def print_sweep(file: Path, as_json: bool) -> None:
    from hmpmas.batch.report import print_sweep_summary, sweep_record
    from hmpmas.batch.sweep_file import read_sweep

    sweep = read_sweep(file)
    if as_json:
        print_json(sweep_record(sweep))
    else:
        print_sweep_summary(sweep, stdout_console())
