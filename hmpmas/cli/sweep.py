"""`hmpmas sweep`."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hmpmas.cli.answers import print_sweep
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
    split_pair,
    stderr_console,
)
from hmpmas.errors import InputError, SystemFailure
from hmpmas.result.types import CONVERGED

if TYPE_CHECKING:
    from hmpmas.batch.run import Workers
    from hmpmas.batch.store import IfExists, Store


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
@output_option("OUT.h5", "Where to save. [default: outputs/NAME.h5]")
@click.option(
    "--trajectories/--no-trajectories",
    default=None,
    help="Keep each point's whole result (the default), or only the table, which is smaller and faster.",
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
    its cause and the sweep goes on; the exit code is then 3.

    \b
    Example:
      hmpmas example workplace > workplace.yaml
      hmpmas sweep workplace.yaml --vary beta_s=0.24:0.36:4 --vary I_high=0.04,0.05 -o grid.h5
    """
    from hmpmas.batch.plan import make_plan
    from hmpmas.batch.run import default_timeout
    from hmpmas.batch.section import make_request, without_section
    from hmpmas.batch.store import Store

    _check_options(jobs, scheduler, timeout, resume and overwrite)
    problem = load_and_warn(file, overrides)
    request = make_request(problem, file.parent, asked)
    plan = make_plan(problem, request, fixed=overrides)
    output = output or default_output(problem.name)
    check_output(output, file, *filter(None, [request.table]))
    if resume and not output.exists():
        print_warning(f"there is no {output} to resume; starting from the first point")

    if_exists: IfExists = "resume" if resume else "overwrite" if overwrite else "refuse"
    with (
        closing(_workers(jobs, scheduler)) as workers,
        Store(output, without_section(problem), plan, request.trajectories, if_exists) as store,
    ):
        _run(store, workers, timeout or default_timeout(store.sweep))
    all_converged = (store.table.status == CONVERGED).all()
    # The report reads the table again, and one copy of it in memory is enough.
    del store
    print_sweep(output, as_json)
    print_note(f"Saved {output}")
    if not all_converged:
        raise click.exceptions.Exit(NOT_CONVERGED)


def _check_options(jobs: int | None, scheduler: str | None, timeout: float | None, contrary: bool) -> None:
    if contrary:
        raise InputError("--resume keeps the finished points and --overwrite drops them; give only one")
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs: found {jobs}, expected 1 or more; leave it out to use every core")
    if timeout is not None and not timeout > 0:
        raise InputError(f"--timeout: found {timeout:g}, expected a positive number of seconds")
    if jobs is not None and scheduler is not None:
        print_warning("--jobs has no effect with --scheduler: every thread of the cluster is used")


def _workers(jobs: int | None, scheduler: str | None) -> Workers:
    if scheduler is not None:
        from hmpmas.batch.cluster import Cluster

        return Cluster(scheduler, print_warning)
    from hmpmas.batch.cores import available_cores
    from hmpmas.batch.local import Local

    cores = available_cores()
    if jobs and jobs > cores:
        print_warning(f"--jobs {jobs} is more than the cores available ({cores}), and will be no faster")
    return Local(jobs or cores)


def _run(store: Store, workers: Workers, timeout: float) -> None:
    from hmpmas.batch.progress import Progress
    from hmpmas.batch.run import run_sweep

    total, kept = store.sweep.plan.count, store.table.settled()
    if len(kept):
        print_note(f"Resuming {store.path}: {len(kept)} of {total} points are already finished")
    try:
        with Progress(stderr_console(), total, len(kept), int((kept != CONVERGED).sum())) as progress:
            run_sweep(store, workers, timeout, progress.advance)
    except (KeyboardInterrupt, SystemFailure):
        if done := len(store.table.settled()):
            print_note(f"{done} of {total} points are kept. To go on, repeat the command with --resume.")
        raise
