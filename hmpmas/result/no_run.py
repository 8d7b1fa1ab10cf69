"""The result of a solve that found no finite run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hmpmas.problem.definition import Problem
from hmpmas.result.types import Ending, PhaseResult, Result

# The visits by which a chattering run is described.
_LATELY = 12


def chatter_message(problem: Problem, visited: Sequence[int], time: float) -> str:
    names = " and ".join(dict.fromkeys(problem.phases[index].name for index in visited[-_LATELY:]))
    return (
        f"The run chatters: it has made more than solver.max_switches switches by t = {time:.6g}, lately between "
        f"{names}. Give one of them a shortest `duration`, or set their thresholds apart."
    )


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
