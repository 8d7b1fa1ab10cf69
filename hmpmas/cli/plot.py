"""`hmpmas plot`."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.api import read
from hmpmas.cli.common import PATH, names_option, output_option, print_warning, series_option
from hmpmas.errors import InputError
from hmpmas.figures.choices import figure_format
from hmpmas.result.files import check_output
from hmpmas.result.text import plain
from hmpmas.result.types import SUCCESSES


@click.command("plot")
@click.argument("file", type=PATH)
@output_option("FIG.png", "A .png, .pdf or .svg file. The default is a PNG beside FILE.")
@names_option(
    "--panels",
    "For a result: controls, states, definitions, flows, cost, costates, hamiltonian, "
    "convergence, sensitivities. For a sweep: columns of its table, such as cost, t_s1, course, peak.I.",
)
@series_option
@click.option("--title", help='Replace the title, or leave it out with --title "".')
def command(file: Path, output: Path | None, panels: list[str], series: list[str], title: str | None) -> None:
    """Draw the result or the sweep in FILE.

    \b
    Examples:
      hmpmas plot outputs/workplace.h5
      hmpmas plot outputs/workplace.h5 --panels states,sensitivities --series E,I -o figure.pdf
    """
    from hmpmas.result.hdf5 import file_kind

    kind = file_kind(file)
    if kind == "sweep" and series:
        raise InputError("--series is for one result; for a sweep choose columns, such as --panels peak.I")
    output = output or file.with_suffix(".png")
    figure_format(output)
    check_output(output, file)

    from hmpmas.figures.canvas import save

    found = read(file)
    if kind == "result" and found.status not in SUCCESSES:
        print_warning(f"{file} did not converge ({found.status}), and the figure says so")
    figure = found.plot(panels, series, title) if kind == "result" else found.plot(panels, title)
    save(figure, output)
    click.echo(f"Saved {plain(str(output))}")
