"""`hmpmas solve`."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.api import solve
from hmpmas.cli.answers import Destination
from hmpmas.cli.common import (
    PATH,
    json_option,
    load_and_warn,
    output_option,
    plot_option,
    print_note,
    print_warning,
    set_option,
    shared_output,
)


@click.command("solve")
@click.argument("file", type=PATH)
@output_option("OUT.h5", "Where to save. [default: outputs/NAME.h5]")
@set_option
@click.option("--start", type=PATH, metavar="OLD.h5", help="Begin from an earlier result.")
@click.option(
    "--method",
    type=click.Choice(["hmp", "direct"]),
    help="The Hybrid Minimum Principle (the default), or direct collocation with IPOPT.",
)
@json_option
@plot_option
@click.option("--trace", is_flag=True, help="Print a line for each iteration, on standard error.")
def command(
    file: Path,
    output: Path | None,
    overrides: dict[str, str],
    start: Path | None,
    method: str | None,
    as_json: bool,
    plot: bool,
    trace: bool,
) -> None:
    """Find the cheapest policy for the problem in FILE, print it and save it.

    If the solve does not converge, the best run found is still saved, and the exit code is 3.

    \b
    Example:
      hmpmas example workplace > workplace.yaml
      hmpmas solve workplace.yaml --set beta_s=0.32 --plot
    """
    from hmpmas.result.hdf5 import read_result

    problem = load_and_warn(file, overrides | ({"solver.method": method} if method else {}))
    earlier = read_result(start) if start else None
    destination = Destination(output or shared_output(problem.name, "result"), plot, file)
    if trace and problem.settings.method == "direct":
        print_warning(
            "--trace shows the iterations of the HMP method; the direct method gives only its progress"
        )
        result = solve(problem, start=earlier, progress=print_note)
    else:
        result = solve(problem, start=earlier, trace=print_note if trace else None)
    destination.deliver(result, as_json)
