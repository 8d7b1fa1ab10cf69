"""`hmpmas export`."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.api import read
from hmpmas.cli.common import PATH, output_option, print_file, print_warning
from hmpmas.errors import InputError
from hmpmas.result.files import check_output, write_whole
from hmpmas.result.spreadsheet import csv_bytes, result_columns
from hmpmas.result.types import SUCCESSES, Columns, Result


@click.command("export")
@click.argument("file", type=PATH, metavar="RESULT.h5")
@output_option("OUT.csv", "Where to write. [default: standard output]")
@click.option("--every", type=float, metavar="TIME", help="A row every so long, such as 1 for each day.")
def command(file: Path, output: Path | None, every: float | None) -> None:
    """Write a result as CSV with a row per stored time, or a sweep's table with a row per point.

    \b
    Example:
      hmpmas export outputs/workplace.h5 --every 1 -o workplace.csv
    """
    from hmpmas.result.hdf5 import refuse_to_replace

    columns = _columns(file, every)
    if output is None:
        print_file(csv_bytes(columns))
        return
    check_output(output, file)
    refuse_to_replace(output, "result", "sweep")
    write_whole(output, csv_bytes(columns))


def _columns(file: Path, every: float | None) -> Columns:
    found = read(file)
    if not isinstance(found, Result):
        if every is not None:
            raise InputError("--every is for one result; a sweep's table has a row for each point")
        return found.table
    if found.status not in SUCCESSES:
        print_warning(f"{file} holds a solve that did not converge ({found.status})")
    return result_columns(found, every)
