"""Solving one point. This is what runs in a worker."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from hmpmas import api
from hmpmas.batch.packing import pack
from hmpmas.batch.table import ERROR, INVALID, Row, failed_row, result_row
from hmpmas.errors import InputError
from hmpmas.problem.definition import Problem
from hmpmas.problem.loader import load_text, problem_text, with_overrides
from hmpmas.problem.mistakes import Origin
from hmpmas.problem.revaluing import with_templates
from hmpmas.problem.tables.files import Files
from hmpmas.result.types import Result
from hmpmas.simulation.policy import Policy

Solver = Callable[[Problem], Result]


@dataclass(frozen=True)
class Job:
    """What all points of a sweep share. The problem travels as text with its tables, so a worker needs no file."""

    problem_text: str
    trajectories: bool
    timeout: float
    solver: Solver = api.by_its_method
    # The name and bytes of each table.
    tables: tuple[tuple[str, bytes], ...] = ()
    # If there is one, points are simulated.
    policy: Policy | None = None
    # Overrides of members that a point's own would undo.
    members: Mapping[str, Any] = field(default_factory=dict, hash=False)


class Outcome(NamedTuple):
    row: Row
    # The whole result; empty if there is none, or trajectories are left out.
    packed: bytes = b""


class Batch(NamedTuple):
    outcomes: list[Outcome]
    seconds: float


# In a worker: the job that it was last prepared for, which so need not travel with each point.
_prepared: dict[Job, Problem] = {}


def prepare(job: Job, overrides: Mapping[str, Any]) -> bool:
    """Compile all that this point may need, before it is timed. False if a later point may need more."""
    from hmpmas.solver.solve import engine_for

    if job not in _prepared:
        # With no origin, since the lines of this text are not those of the user's file.
        base = replace(
            load_text(job.problem_text, "problem", files=Files(None, dict(job.tables))), origin=Origin()
        )
        _prepared.clear()
        _prepared[job] = with_templates(base)
    if job.policy:
        return True
    try:
        problem = with_overrides(_prepared[job], {**job.members, **overrides})
    except InputError:
        return False
    if problem.settings.method != "hmp":
        return False
    engine_for(problem).model.kernels.add_second_order()
    return True


def solve_point(overrides: Mapping[str, Any]) -> Outcome:
    """With no warm start, so that the answer is the single solve's whatever was solved before."""
    ((job, base),) = _prepared.items()
    try:
        result = _result(job, with_overrides(base, {**job.members, **overrides}))
        packed = pack(result, problem_text(result.problem)) if job.trajectories else b""
        return Outcome(result_row(result, overrides), packed)
    except InputError as error:
        return Outcome(failed_row(INVALID, str(error)))
    except Exception as error:
        return Outcome(failed_row(ERROR, f"{type(error).__name__}: {error}"))


def _result(job: Job, problem: Problem) -> Result:
    if job.policy is None:
        return job.solver(problem)
    from hmpmas.simulation.run import simulate

    return simulate(problem, job.policy)
