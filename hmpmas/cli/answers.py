"""A result or a sweep on standard output, the same from the command that made it and from `show`."""

from __future__ import annotations

from pathlib import Path

from hmpmas.cli.common import print_json, print_warning, stdout_console
from hmpmas.result.types import Result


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


def print_sweep(file: Path, as_json: bool) -> None:
    from hmpmas.batch.report import print_sweep_summary, sweep_record
    from hmpmas.batch.sweep_file import read_sweep

    sweep = read_sweep(file)
    if as_json:
        print_json(sweep_record(sweep))
    else:
        print_sweep_summary(sweep, stdout_console())
