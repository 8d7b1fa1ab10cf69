"""Results written out from closed forms, so that `verify` is tested without any solver."""

from itertools import pairwise

import numpy as np
import yaml

import hmpmas
from hmpmas import Result
from hmpmas.problem.evaluate import evaluate
from hmpmas.result.types import ConstraintResult, Ending, PhaseResult, Switch
from hmpmas.verification import verify


def load(text, **overrides):
    return hmpmas.load(yaml.safe_load("{" + text + "}"), overrides)


def failed(result):
    return {check.name for check in verify(result).failures}


def leg(t, states, costates, cost, controls=None, ending=Ending.HORIZON, masses=None):
    """One phase. `t` is the time since the start, and a number stands for a constant series."""
    return t, states, costates, cost, controls or {}, ending, masses or {}


def written(problem, *legs, multipliers=None):
    phases = [_phase(problem, k, *each) for k, each in enumerate(legs)]
    last = phases[-1]
    (terminal,) = evaluate([problem.phases[len(legs) - 1].terminal_cost], last.end, last.end_state)
    switches = [
        Switch(before.end, before.hamiltonian[-1], after.hamiltonian[0], multiplier)
        for (before, after), multiplier in zip(pairwise(phases), multipliers or [0] * len(legs), strict=False)
    ]
    prices = {label: masses.sum() for phase in phases for label, masses in phase.path_multipliers.items()}
    return Result(
        problem=problem,
        method="hmp",
        status="converged",
        message="",
        cost=float(last.cost[-1] + terminal),
        terminal_cost=float(terminal),
        phases={phase.name: phase for phase in phases},
        switches=tuple(switches),
        residuals={},
        sensitivities={},
        constraints={label: ConstraintResult("path", 0, price) for label, price in prices.items()},
        alternatives=(),
        history=(),
    )


def _phase(problem, k, elapsed, states, costates, cost, controls, ending, masses):
    definition, t = problem.phases[k], problem.start.value + elapsed
    states, costates, controls = (
        {name: series + 0 * elapsed for name, series in group.items()}
        for group in (states, costates, controls)
    )
    running, *rates = evaluate([definition.cost, *definition.rates.values()], t, states, controls)
    hamiltonian = running + sum(costates[name] * f for name, f in zip(definition.rates, rates, strict=True))
    return PhaseResult(
        definition.name, ending, t, states, controls, costates, hamiltonian, cost + 0 * t, masses
    )


def trapezoid_weights(t):
    return (np.diff(t, prepend=t[0]) + np.diff(t, append=t[-1])) / 2
