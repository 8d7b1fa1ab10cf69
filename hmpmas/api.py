"""The public functions. Each imports its machinery when called, so `import hmpmas` stays light."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from os import PathLike
from typing import TYPE_CHECKING, Any

from hmpmas.errors import InputError
from hmpmas.presentation import Comparison, Result, presented
from hmpmas.problem.definition import Problem, refuse_rules
from hmpmas.progress import progress_line
from hmpmas.result import types

if TYPE_CHECKING:
    from hmpmas.batch.sweep_file import Sweep
    from hmpmas.verification import Report

Listener = Callable[[str], None]
Overrides = Mapping[str, Any] | None


def load(source: str | PathLike[str] | Mapping[str, Any] | Problem, overrides: Overrides = None) -> Problem:
    """Read and check a problem from a file, a mapping or another problem. Raises `InputError` with all mistakes."""
    from hmpmas.problem.loader import load_problem

    return load_problem(source, {} if overrides is None else overrides)


def solve(
    problem: Problem,
    *,
    overrides: Overrides = None,
    start: types.Result | None = None,
    progress: Listener | None = None,
    trace: Listener | None = None,
    **settings: Any,
) -> Result:
    """Find the cheapest run. Numerical failure does not raise: check `result.status`.

    `settings` are the keys under `solver` in a problem file. `start` is an earlier result to begin from.
    `progress` gets a line of text now and then, and `trace` one for each iteration of the HMP method.
    """
    from hmpmas.problem.loader import with_settings

    if not isinstance(start, types.Result | None):
        raise InputError(f"start must be a Result, not {type(start).__name__}: pass hmpmas.read(...)")
    problem = with_settings(_problem("solve", problem, overrides), settings)
    with nullcontext(progress) if progress or trace else progress_line(f"Solving {problem.name}") as listener:
        return presented(by_its_method(problem, start, listener, trace))


def by_its_method(
    problem: Problem,
    start: types.Result | None = None,
    progress: Listener | None = None,
    trace: Listener | None = None,
) -> types.Result:
    refuse_rules(problem, "solve")
    if problem.settings.method == "direct":
        from hmpmas.direct import solve_direct

        return solve_direct(problem, start, progress)
    from hmpmas.solver.solve import solve_hmp

    return solve_hmp(problem, start, progress, trace)


def simulate(problem: Problem, policy: types.Result | None = None, *, overrides: Overrides = None) -> Result:
    """Run the policy of an earlier result, or with none, do as little as the problem allows. Nothing is optimised.

    A control that the overrides set, to a number or to an expression of `t` and the states, follows that instead.
    """
    from hmpmas.simulation import run
    from hmpmas.simulation.policy import policy_of

    problem = _problem("simulate", problem, overrides)
    with progress_line(f"Simulating {problem.name}"):
        return presented(run.simulate(problem, policy_of(policy)))


def compare(results: Mapping[str, types.Result]) -> Comparison:
    """Set results side by side, each under its label."""

    if not (
        isinstance(results, Mapping)
        and results
        and all(isinstance(x, types.Result) for x in results.values())
    ):
        raise InputError(
            'compare needs results by label, as in {"best": result, "nothing": hmpmas.simulate(problem)}'
        )
    return Comparison({str(label): result for label, result in results.items()})


def verify(result: Result) -> Report:
    """Check a solve by independent methods, and search for a cheaper run. See `verified` in what it returns."""
    from hmpmas import verification

    if not isinstance(result, types.Result):
        raise InputError(f"verify needs a Result, not {type(result).__name__}: pass hmpmas.read(...)")
    with progress_line(f"Verifying {result.problem.name}"):
        return verification.verify(result)


def sweep(
    problem: Problem,
    vary: Mapping[str, str | Sequence[Any]] | None = None,
    *,
    table: Any = None,
    samples: int | None = None,
    sampler: str | None = None,
    seed: int | None = None,
    overrides: Overrides = None,
    policy: types.Result | None = None,
    output: str | PathLike[str] | None = None,
    trajectories: bool | None = None,
    compact: bool | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Sweep:
    """Solve at many values, or simulate one `policy` at them. The keywords are the options of `hmpmas sweep`.

    With no `output`, the points are kept in a temporary file for as long as the answer is.
    """
    from hmpmas.batch.driver import Execution, sweep_from_python

    points = {"vary": vary, "table": table, "samples": samples, "sampler": sampler, "seed": seed}
    execution = Execution(jobs, scheduler, timeout, resume, overwrite, logging.getLogger("hmpmas").warning)
    problem, options = (
        _problem("sweep", problem, overrides),
        points | {"trajectories": trajectories, "compact": compact},
    )
    return sweep_from_python(problem, options, overrides or {}, policy, output, execution)


def read(path: str | PathLike[str]) -> Any:
    """Open a file that hmpmas wrote: a `Result`, or a sweep as `sweep` returns it."""
    from hmpmas.result.hdf5 import file_kind, read_result

    if file_kind(path) == "sweep":
        from hmpmas.batch.sweep_file import read_sweep

        return read_sweep(path)
    return presented(read_result(path))


def _problem(action: str, problem: Problem, overrides: Overrides) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"{action} needs a Problem, not {type(problem).__name__}: pass hmpmas.load(...)")
    return problem if overrides is None else load(problem, overrides)
