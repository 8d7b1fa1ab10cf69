"""The result of a solve that found no finite run."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from hmpmas.problem.definition import Problem
from hmpmas.result.types import Ending, PhaseResult, Result


def result_without_run(problem: Problem, status: str, message: str, effort: Mapping[str, float]) -> Result:
    """The first phase, with NaN for all but the initial state."""
    first, unknown = problem.phases[0], np.full(2, math.nan)
    phase = PhaseResult(
        name=first.name,
        ending=Ending.HORIZON,
        t=np.array([problem.start.value, problem.end.value]),
        states={name: np.array([initial.value, math.nan]) for name, initial in problem.initial.items()},
        controls=dict.fromkeys(first.controls, unknown),
        costates=dict.fromkeys(first.states, unknown),
        hamiltonian=unknown,
        cost=unknown,
    )
    return Result(
        problem=problem,
        method=problem.settings.method,
        status=status,
        message=message,
        cost=math.nan,
        terminal_cost=math.nan,
        phases={first.name: phase},
        switches=(),
        residuals={},
        sensitivities={},
        constraints={},
        alternatives=(),
        history=(),
        effort=effort,
        decisions=dict.fromkeys(problem.decisions, math.nan),
    )
