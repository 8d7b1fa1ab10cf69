"""`hmpmas export`."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.api import read
from hmpmas.cli.common import PATH, check_output, output_option, print_file, print_warning
from hmpmas.result.files import write_whole
from hmpmas.result.spreadsheet import csv_bytes, result_columns
from hmpmas.result.types import Columns


@click.command("export")
@click.argument("file", type=PATH, metavar="RESULT.h5")
@output_option("OUT.csv", "Where to write. [default: standard output]")
def command(file: Path, output: Path | None) -> None:
    """Write a result as CSV with a row per stored time, or a sweep's table with a row per point.

    \b
    Example:
      hmpmas export outputs/workplace.h5 -o workplace.csv
    """
    from hmpmas.result.hdf5 import refuse_to_replace

    columns = _columns(file)
    if output is None:
        print_file(csv_bytes(columns))
        return
    check_output(output, file)
    refuse_to_replace(output, "result", "sweep")
    write_whole(output, csv_bytes(columns))


def _columns(file: Path) -> Columns:
    from hmpmas.result.hdf5 import file_kind

    if file_kind(file) == "sweep":
        from hmpmas.batch.sweep_file import read_sweep

        return read_sweep(file).table
    result = read(file)
    if not result.converged:
        print_warning(f"{file} holds a solve that did not converge ({result.status})")
    return result_columns(result)
