"""A whole sweep, from its options to its file. The command and the Python function both come here."""

from __future__ import annotations

import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

from rich.console import Console

from hmpmas.batch.plan import fixed_members, make_plan
from hmpmas.batch.progress import Progress
from hmpmas.batch.run import Workers, default_timeout, run_sweep
from hmpmas.batch.section import make_request, without_section
from hmpmas.batch.store import IfExists, Store
from hmpmas.batch.sweep_file import Sweep, read_sweep
from hmpmas.batch.table import succeeded
from hmpmas.batch.values import Keys
from hmpmas.errors import InputError, SystemFailure
from hmpmas.problem.definition import Problem, refuse_rules
from hmpmas.result.files import check_output
from hmpmas.result.text import plain
from hmpmas.result.types import Result
from hmpmas.simulation.policy import policy_of


@dataclass(frozen=True)
class Execution:
    """How a sweep is run. None of it changes the answers."""

    jobs: int | None
    scheduler: str | None
    timeout: float | None
    resume: bool
    overwrite: bool
    warn: Callable[[str], None]

    def __post_init__(self) -> None:
        jobs, timeout = self.jobs, self.timeout
        if self.resume and self.overwrite:
            raise InputError("--resume keeps the finished points and --overwrite drops them; give only one")
        if jobs is not None and not (isinstance(jobs, Integral) and jobs >= 1):
            raise InputError(f"--jobs: found {jobs}, expected 1 or more; leave it out to use every core")
        if timeout is not None and not (isinstance(timeout, Real) and timeout > 0):
            shown = f"{timeout:g}" if isinstance(timeout, float) else timeout
            raise InputError(f"--timeout: found {shown}, expected a positive number of seconds")
        if jobs is not None and self.scheduler is not None:
            self.warn("--jobs has no effect with --scheduler: every thread of the cluster is used")

    @property
    def if_exists(self) -> IfExists:
        return "resume" if self.resume else "overwrite" if self.overwrite else "refuse"

    def workers(self) -> Workers:
        if self.scheduler is not None:
            from hmpmas.batch.cluster import Cluster

            return Cluster(self.scheduler, self.warn)
        from hmpmas.batch.cores import available_cores
        from hmpmas.batch.local import Local

        cores = available_cores()
        if self.jobs and self.jobs > cores:
            self.warn(f"--jobs {self.jobs} is more than the cores available ({cores}), and will be no faster")
        return Local(self.jobs or cores)


def sweep_to_file(
    problem: Problem,
    options: Mapping[str, Any],
    fixed: Mapping[str, Any],
    policy: Result | None,
    output: Path,
    execution: Execution,
) -> bool:
    """`options` stand in for the file's section `sweep`. True if no point failed."""
    followed = None if policy is None else policy_of(policy)
    if followed is None:
        refuse_rules(problem, "solve")
    request = make_request(problem, problem.files.folder or Path(), options)
    keys = Keys(problem.document, problem)
    plan = make_plan(keys, request, fixed=fixed)
    check_output(output, *filter(None, [request.table]))
    if execution.resume and not output.exists():
        execution.warn(f"there is no {output} to resume; starting from the first point")
    with (
        closing(execution.workers()) as workers,
        Store(
            output,
            without_section(problem),
            plan,
            request,
            execution.if_exists,
            followed,
            execution.warn,
            fixed_members(keys, plan, fixed),
        ) as store,
    ):
        _run(store, workers, execution.timeout or default_timeout(store.sweep))
    return bool(succeeded(store.table.status).all())


def _run(store: Store, workers: Workers, timeout: float) -> None:
    console = Console(
        stderr=True, markup=False, emoji=False, highlight=False, force_jupyter=False, soft_wrap=True
    )
    total, kept = store.sweep.plan.count, store.table.settled()
    if len(kept):
        console.print(plain(f"Resuming {store.path}: {len(kept)} of {total} points are already finished"))
    try:
        with Progress(console, total, len(kept), int((~succeeded(kept)).sum())) as progress:
            run_sweep(store, workers, timeout, progress.advance)
    except (KeyboardInterrupt, SystemFailure):
        if done := len(store.table.settled()):
            console.print(f"{done} of {total} points are kept. To go on, repeat the command with --resume.")
        raise


def sweep_from_python(
    problem: Problem,
    options: dict[str, Any],
    fixed: Mapping[str, Any],
    policy: Result | None,
    output: str | PathLike[str] | None,
    execution: Execution,
) -> Sweep:
    if execution.resume and output is None:
        raise InputError("resume needs the `output` of the sweep to go on with")
    scratch = Path(tempfile.mkdtemp(prefix="hmpmas-"))
    try:
        path, table = scratch / "sweep.h5" if output is None else Path(output), options["table"]
        if hasattr(table, "to_csv"):
            table.to_csv(table := scratch / "table.csv", index=False)
        elif not isinstance(table, str | PathLike | None):
            raise InputError(f"table must be a path or a data frame, not {type(table).__name__}")
        # Nothing but hmpmas reads a temporary file.
        options |= {"table": table and Path(table), "compact": True if output is None else options["compact"]}
        sweep_to_file(problem, options, fixed, policy, path, execution)
        sweep = read_sweep(path)
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    weakref.finalize(sweep, shutil.rmtree, scratch, ignore_errors=True)
    return sweep
