"""A result's visits beside the phases of its problem."""

from __future__ import annotations

import math
import re
from dataclasses import replace

from hmpmas.problem.definition import Problem, exits_of
from hmpmas.problem.loader import with_overrides
from hmpmas.result.types import Ending, Result


def visit_name(phase: str, count: int) -> str:
    """Visits count from 1, and the first has its phase's own name."""
    return f"{phase}#{count}" if count > 1 else phase


def phase_of(problem: Problem, visit: str) -> str:
    return re.sub(r"#[0-9]+$", "", visit) if problem.has_exits else visit


def phase_indices(result: Result) -> list[int]:
    """For each visit."""
    places = {phase.name: index for index, phase in enumerate(result.problem.phases)}
    return [places[phase_of(result.problem, name)] for name in result.phases]


def exit_taken(result: Result, position: int) -> int | None:
    """Its place among the phase's exits. None if the horizon came first."""
    indices = [*phase_indices(result), None]
    if list(result.phases.values())[position].ending is Ending.HORIZON:
        return None
    targets = [way.target for way in exits_of(result.problem, indices[position] or 0)]
    return targets.index(indices[position + 1]) if indices[position + 1] in targets else None


def as_run(result: Result) -> Problem:
    """The problem with its decisions pinned, and with `exits`, a phase for each visit that ends as that did."""
    if "as_run" not in vars(result):
        vars(result)["as_run"] = _as_run(result)
    return vars(result)["as_run"]


def _as_run(result: Result) -> Problem:
    free = {name: value for name, value in result.decisions.items() if math.isfinite(value)}
    is_pinned = all(bounds.lower == bounds.upper for bounds in result.problem.decisions.values())
    problem = result.problem if is_pinned else with_overrides(result.problem, free)
    if not problem.has_exits:
        return problem
    phases = []
    for position, (name, index) in enumerate(zip(result.phases, phase_indices(result), strict=True)):
        phase, taken = problem.phases[index], exit_taken(result, position)
        phases.append(replace(phase, name=name, until=None if taken is None else phase.exits[taken].trigger))
    return replace(problem, phases=tuple(phases))
