"""The three public functions. Each imports its machinery when called, so `import hmpmas` stays light."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from hmpmas.errors import InputError
from hmpmas.problem.definition import Problem
from hmpmas.result.types import Result


def load(
    source: str | PathLike[str] | Mapping[str, Any] | Problem, overrides: Mapping[str, Any] | None = None
) -> Problem:
    """Read and check a problem from a file, a mapping or another problem. Raises `InputError` with all mistakes."""
    from hmpmas.problem.loader import load_problem

    return load_problem(source, overrides or {})


def solve(
    problem: Problem,
    *,
    start: Result | None = None,
    progress: Callable[[str], None] | None = None,
    trace: Callable[[str], None] | None = None,
    **settings: Any,
) -> Result:
    """Find the cheapest run. Numerical failure does not raise: check `result.status`.

    `settings` are the keys under `solver` in a problem file. `start` is an earlier result to begin from.
    `progress` gets a line of text now and then, and `trace` one for each iteration of the HMP method.
    """
    from hmpmas.problem.loader import with_settings

    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, not {type(problem).__name__}: pass hmpmas.load(...)")
    if not isinstance(start, Result | None):
        raise InputError(f"start must be a Result, not {type(start).__name__}: pass hmpmas.read(...)")
    problem = with_settings(problem, settings)
    if problem.settings.method == "direct":
        from hmpmas.direct import solve_direct

        return solve_direct(problem, start, progress)
    from hmpmas.solver.solve import solve_hmp

    return solve_hmp(problem, start, progress, trace)


def read(path: str | PathLike[str]) -> Result:
    """Open a result file that `Result.save` or `hmpmas solve` wrote."""
    from hmpmas.result.hdf5 import read_result

    return read_result(path)
