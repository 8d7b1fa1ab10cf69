"""A small problem to vary, and a way to tell whether two problems mean the same."""

from pathlib import Path

import pytest

from hmpmas import InputError
from hmpmas.problem.definition import Autonomous, Controlled, Fixed
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.loader import load_text

CONFIGS = Path(__file__).parents[2] / "configs"

SIR = """\
time: {end: 100}
parameters:
  beta: 0.5
  gamma: 0.25
  cap: 0.04
initial: {S: 0.99, I: 0.01, R: 0}
controls:
  u: [0, 0.5]
flows:
  S -> I: beta * (1 - u) * S * I
  I -> R: gamma * I
cost: I + u^2
phases:
  - name: before
    until: I >= cap
  - name: during
    until: optimal
  - name: after
"""


def edited(*changes):
    """`SIR` with each old text replaced by the new one that follows it."""
    text = SIR
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def load(*changes, **overrides):
    return load_text(edited(*changes), "sir.yaml", overrides)


def refusal(*changes, **overrides):
    with pytest.raises(InputError) as caught:
        load(*changes, **overrides)
    return str(caught.value)


def meaning(problem):
    """Every number that the problem stands for, at one point, whatever its names are."""
    numbers = [problem.start.value, problem.end.value, *(x.value for x in problem.initial.values())]
    before = {}
    for phase in problem.phases:
        states = {name: 0.7 / (2 + i) for i, name in enumerate(phase.states)}
        controls = {name: 0.3 / (3 + i) for i, name in enumerate(phase.controls)}
        parts = [*phase.rates.values(), phase.cost, phase.terminal_cost, *phase.run_terms.values()]
        conditions = list(phase.path_constraints.values())
        match phase.until:
            case Autonomous(guard):
                conditions.append(guard)
            case Controlled(duration):
                numbers += [duration.lower, duration.upper]
            case Fixed(time):
                numbers.append(time.value)
        parts += [side for condition in conditions for side in (condition.left, condition.right)]
        numbers += [1.0 if condition.relation == ">=" else -1.0 for condition in conditions]
        numbers += evaluate(parts, 1.5, states, controls)
        numbers += evaluate([*phase.jump.values(), phase.entry_cost], 1.5, before)
        numbers += [side for bounds in phase.controls.values() for side in (bounds.lower, bounds.upper)]
        before = states
    return [float(number) for number in (*numbers, *(x.bound for x in problem.run_constraints.values()))]
