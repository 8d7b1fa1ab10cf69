"""`hmpmas compare`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import click

from hmpmas.api import compare
from hmpmas.cli.common import (
    PATH,
    json_option,
    names_option,
    output_option,
    print_json,
    print_note,
    print_warning,
    series_option,
    stdout_console,
)
from hmpmas.errors import InputError
from hmpmas.figures.choices import checked_series, figure_format
from hmpmas.presentation import presented
from hmpmas.result.comparison import print_comparison
from hmpmas.result.files import check_output
from hmpmas.result.types import SUCCESSES


@click.command("compare")
@click.argument("files", nargs=-1, required=True, type=PATH)
@output_option("FIG.png", "Also overlay the runs in a .png, .pdf or .svg file.")
@click.option(
    "--label", "labels", multiple=True, help="Once for each file, in order. The default is its name."
)
@names_option(
    "--panels",
    "From controls, states and cost, which are the default, definitions, flows, costates and hamiltonian.",
)
@series_option
@click.option("--title", help="A title for the figure.")
@json_option
def command(
    files: tuple[Path, ...],
    output: Path | None,
    labels: tuple[str, ...],
    panels: list[str],
    series: list[str],
    title: str | None,
    as_json: bool,
) -> None:
    """Set the results in FILES side by side: costs, switching times, peaks and totals.

    \b
    Example:
      hmpmas solve workplace.yaml -o optimal.h5
      hmpmas solve workplace.yaml --set t_s2=17.91 -o late.h5
      hmpmas compare optimal.h5 late.h5 --panels hamiltonian,cost -o late.png
    """
    if not output and (panels or title):
        raise InputError("--panels and --title are for the figure; name one with -o, such as -o compare.png")
    from hmpmas.result.hdf5 import read_result

    results = {
        label: presented(read_result(file)) for label, file in zip(_labels(files, labels), files, strict=True)
    }
    comparison = compare(results)
    checked_series(series, results.values())
    if output:
        figure_format(output)
        check_output(output, *files)
        from hmpmas.figures.canvas import save

        save(comparison.plot(panels, series, title), output)

    if as_json:
        print_json(comparison.records)
    else:
        print_comparison(comparison.records, series, stdout_console())
    for label, result in results.items():
        if result.status not in SUCCESSES:
            print_warning(
                f"{label} did not converge ({result.status}); its numbers are only the best iterate's"
            )
    if output:
        print_note(f"Saved {output}")


def _labels(files: Sequence[Path], given: Sequence[str]) -> list[str]:
    """The shortest form of the files' names that tells them apart, unless labels are given."""
    if given and not len(given) == len(set(given)) == len(files):
        raise InputError(
            f"found {len(set(given))} different --label values, expected {len(files)}, one for each file"
        )
    forms = [
        list(given),
        [file.stem for file in files],
        [f"{file.parent.name}/{file.stem}" for file in files],
    ]
    numbered = [f"{number}: {file.stem}" for number, file in enumerate(files, 1)]
    return next((form for form in forms if len(set(form)) == len(files)), numbered)
