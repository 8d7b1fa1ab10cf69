"""`hmpmas solve`."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from hmpmas.api import read, solve
from hmpmas.cli.answers import print_result
from hmpmas.cli.common import (
    NOT_CONVERGED,
    PATH,
    check_output,
    default_output,
    json_option,
    load_and_warn,
    output_option,
    print_note,
    print_warning,
    set_option,
    stderr_console,
)
from hmpmas.result.text import plain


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
@click.option("--plot", is_flag=True, help="Also draw the result, as a PNG beside it.")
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
    problem = load_and_warn(file, overrides | ({"solver.method": method} if method else {}))
    earlier = read(start) if start else None
    output = output or default_output(problem.name)
    figure = _beside(output) if plot else None
    _check_outputs(file, output, figure)

    if not trace:
        with _progress(problem.name) as progress:
            result = solve(problem, start=earlier, progress=progress)
    elif problem.settings.method == "direct":
        print_warning(
            "--trace shows the iterations of the HMP method; the direct method gives only its progress"
        )
        result = solve(problem, start=earlier, progress=print_note)
    else:
        result = solve(problem, start=earlier, trace=print_note)

    try:
        result.save(output)
    finally:
        print_result(result, as_json)
    print_note(f"Saved {output}")
    if figure:
        from hmpmas.figures.canvas import save
        from hmpmas.figures.result import result_figure

        save(result_figure(result), figure)
        print_note(f"Saved {figure}")
    if not result.converged:
        raise click.exceptions.Exit(NOT_CONVERGED)


def _beside(output: Path) -> Path:
    stem = output.stem if output.suffix.lower() in (".h5", ".hdf5") else output.name
    return output.parent / f"{stem}.png"


def _check_outputs(file: Path, output: Path, figure: Path | None) -> None:
    from hmpmas.result.hdf5 import refuse_to_replace

    check_output(output, file)
    refuse_to_replace(output, "sweep")
    if figure:
        check_output(figure, file)


@contextmanager
def _progress(name: str) -> Iterator[Callable[[str], None] | None]:
    """One line that changes in place, and only on a terminal: logs stay clean."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn("line"), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=stderr_console(), transient=True, redirect_stdout=False) as display:
        task = display.add_task(plain(f"Solving {name}"), total=None)
        yield lambda line: display.update(task, description=plain(line))
