"""`hmpmas show`."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.api import read
from hmpmas.cli.answers import print_result, print_sweep
from hmpmas.cli.common import PATH, json_option, print_warning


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
        print_sweep(file, as_json)
        return
    result = read(file)
    for warning in result.problem.warnings:
        print_warning(warning)
    print_result(result, as_json)
