"""`hmpmas show`."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.api import read
from hmpmas.cli.common import PATH, json_option, print_json, print_warning, stdout_console
from hmpmas.result.types import Result


@click.command("show")
@click.argument("file", type=PATH, metavar="RESULT.h5")
@json_option
def command(file: Path, as_json: bool) -> None:
    """Summarise a result as `solve` did, or a sweep.

    \b
    Example:
      hmpmas show outputs/workplace.h5
    """
    from hmpmas.result.hdf5 import file_kind

    if file_kind(file) == "sweep":
        _print_sweep(file, as_json)
        return
    result = read(file)
    for warning in result.problem.warnings:
        print_warning(warning)
    print_result(result, as_json)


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
    if not result.converged:
        print_warning(f"not converged ({result.status}). {result.message}")


def _print_sweep(file: Path, as_json: bool) -> None:
    from hmpmas.batch.report import show_sweep, sweep_json

    if as_json:
        print_json(sweep_json(file))
    else:
        show_sweep(file, stdout_console())
