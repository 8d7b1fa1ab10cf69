"""`hmpmas sweep`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from hmpmas.cli.answers import print_sweep
from hmpmas.cli.common import (
    NOT_CONVERGED,
    PATH,
    default_output,
    json_option,
    load_and_warn,
    output_option,
    policy_option,
    print_note,
    print_warning,
    read_policy,
    set_option,
    shared_output,
    split_pair,
)
from hmpmas.result.files import refuse_to_overwrite


def _parse_varied(
    ctx: click.Context, option: click.Parameter, pairs: tuple[str, ...]
) -> list[tuple[str, str]]:
    return [split_pair("--vary", pair, "KEY=VALUES, such as --vary time.end=30:60:4") for pair in pairs]


@click.command("sweep")
@click.argument("file", type=PATH)
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=VALUES",
    callback=_parse_varied,
    help="Vary any key that --set takes; repeatable. VALUES is A,B,C or LOW:HIGH:COUNT or "
    "LOW:HIGH:COUNT:log; with --samples also LOW:HIGH or LOW:HIGH:log.",
)
@click.option("--table", type=PATH, metavar="POINTS.csv", help="Points from a CSV file, a column per key.")
@click.option("--samples", type=int, metavar="N", help="Draw N points from the ranges that have no count.")
@click.option("--sampler", metavar="lhs|sobol", help="Latin hypercube or Sobol samples. [default: lhs]")
@click.option("--seed", type=int, metavar="N", help="The samples' seed. [default: 0]")
@set_option
@policy_option
@output_option("OUT.h5", "Where to save. [default: outputs/NAME.h5]")
@click.option(
    "--trajectories/--no-trajectories",
    default=None,
    help="Keep each point's whole result (the default), or only the table, which is smaller and faster.",
)
@click.option(
    "--compact",
    is_flag=True,
    default=None,
    help="Keep the results in a sixth of the room, and write them far faster. Only hmpmas.read opens them then.",
)
@click.option("-j", "--jobs", type=int, metavar="N", help="Local processes. [default: the available cores]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
@click.option(
    "--timeout",
    type=float,
    metavar="SECONDS",
    help="Give up on a point after this long. [default: twice solver.time_limit, plus 60]",
)
@click.option("--resume", is_flag=True, help="Keep the finished points of OUT.h5, and solve the rest.")
@click.option("--overwrite", is_flag=True, help="Replace OUT.h5 if it exists.")
@json_option
def command(
    file: Path,
    overrides: dict[str, str],
    policy: Path | None,
    output: Path | None,
    jobs: int | None,
    scheduler: str | None,
    timeout: float | None,
    resume: bool,
    overwrite: bool,
    as_json: bool,
    **asked: Any,
) -> None:
    """Solve the problem in FILE at every combination of the varied values, and save one file.

    With no --vary or --table, the points are those under `sweep` in FILE. A point that fails is a row with
    its cause and the sweep goes on; the exit code is then 3. With --policy, each point is simulated instead.

    \b
    Example:
      hmpmas example workplace > workplace.yaml
      hmpmas sweep workplace.yaml --vary beta_s=0.24:0.36:4 --vary I_high=0.04,0.05 -o grid.h5
    """
    from hmpmas.batch.driver import Execution, sweep_to_file

    execution = Execution(jobs, scheduler, timeout, resume, overwrite, print_warning)
    problem, followed = load_and_warn(file, overrides), read_policy(policy)
    if output is None and policy:
        output = default_output(problem.name, "-simulated-sweep.h5")
    output = output or shared_output(problem.name, "sweep", overwrite)
    refuse_to_overwrite(output, file, *filter(None, [policy]))
    has_succeeded = sweep_to_file(problem, asked, overrides, followed, output, execution)
    print_sweep(output, as_json)
    print_note(f"Saved {output}")
    if not has_succeeded:
        raise click.exceptions.Exit(NOT_CONVERGED)
