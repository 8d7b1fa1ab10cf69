"""A problem with other numbers for some parameters, without reading it again. A sweep does this at each point."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hmpmas.problem.definition import Fixed, Problem, Range, RunConstraint, expressions_in, with_expressions
from hmpmas.problem.evaluate import calculate, evaluate
from hmpmas.problem.expression import (
    Definition,
    Expression,
    IndexedParameter,
    Number,
    Operation,
    Parameter,
    children,
    walk,
)
from hmpmas.problem.loader import with_overrides
from hmpmas.problem.mistakes import Origin, Report
from hmpmas.problem.overrides import apply_overrides
from hmpmas.problem.peaks import peaks_in
from hmpmas.problem.soundness import inside

_PARTS = ("initial", "phases", "run_constraints", "decisions", "definitions", "scalars", "indexed")


class _InDoubt(Exception):
    """The loader might judge these values otherwise than the problem's own."""


class Revaluer:
    """It gives what `with_overrides` does but for the warnings, and leaves to that whatever is in doubt."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._parts = {name: getattr(problem, name) for name in _PARTS}
        self._nodes = list(walk(expressions_in(self._parts), into_parameters=True))
        self._values: dict[Expression, float] = {}
        for node in self._nodes:
            _note_value(node, self._values)
        fixed = [phase.until for phase in problem.phases if isinstance(phase.until, Fixed) and problem.breaks]
        times = walk(expressions_in([problem.start, problem.end, fixed]), into_parameters=True)
        derived = [
            x for x in self._nodes if isinstance(x, Parameter) and any(map(_is_parameter, walk([x.body])))
        ]
        # These shape the problem, and are not just numbers in it.
        shaping = {
            *problem.without_slopes,
            *problem.decisions,
            *(x.key for x in (*times, *derived) if isinstance(x, Parameter)),
        }
        self._keys = {node.key for node in (*problem.scalars, *problem.initial.values())} - shaping
        # Whether it pays to raise a peak turns on the values, and not only on their signs.
        if peaks_in(phase.terminal_cost for phase in problem.phases):
            self._keys.clear()

    def __call__(self, overrides: Mapping[str, Any]) -> Problem:
        if self._keys.issuperset(overrides) and all(type(value) is float for value in overrides.values()):
            try:
                return self._revalued(overrides)
            except _InDoubt:
                pass
        return with_overrides(self._problem, overrides)

    def _revalued(self, overrides: Mapping[str, float]) -> Problem:
        problem, values, new = self._problem, dict(self._values), dict[Expression, Expression]()
        for node in self._nodes:
            old = children(node, into_parameters=True)
            parts = tuple(new[child] for child in old)
            if isinstance(node, Parameter) and node.key in overrides:
                parts = (Number(overrides[node.key]),)
                values[parts[0]] = overrides[node.key]
            new[node] = node if parts == old else _rebuilt(node, parts, values)

        def with_numbers(old: Any, part: Any) -> Any:
            if isinstance(part, Range):
                return _with_ends(old, part, values)
            if isinstance(part, RunConstraint) and part.bound_expression is not old.bound_expression:
                return replace(part, bound=_value(part.bound_expression, values))
            return part

        changed = with_expressions(self._parts, new, with_numbers)
        parameters = {**problem.parameters, **{node.key: node.value for node in changed["scalars"]}}
        document = apply_overrides(problem.document, overrides, Report(Origin()))
        return _finite_at_the_start(replace(problem, **changed, parameters=parameters, document=document))


def _is_parameter(node: Expression) -> bool:
    return isinstance(node, Parameter | IndexedParameter)


def _note_value(node: Expression, values: dict[Expression, float]) -> None:
    """If it is a scalar constant."""
    if isinstance(node, Number | Parameter):
        values[node] = node.value
    elif isinstance(node, Definition | Operation) and all(part in values for part in children(node)):
        parts = [values[part] for part in children(node)]
        values[node] = calculate(node.operator, parts) if isinstance(node, Operation) else parts[0]


def _rebuilt(node: Any, parts: tuple[Expression, ...], values: dict[Expression, float]) -> Expression:
    """A constant must keep its sign and stay finite, since the loader's checks turn on those."""
    if isinstance(node, IndexedParameter) or (isinstance(node, Parameter) and parts[0] not in values):
        raise _InDoubt
    if isinstance(node, Parameter):
        new: Expression = replace(node, body=parts[0], value=values[parts[0]])
    else:
        new = (
            Definition(node.name, parts[0]) if isinstance(node, Definition) else replace(node, operands=parts)
        )
    _note_value(new, values)
    if new in values and not (math.isfinite(values[new]) and np.sign(values[new]) == np.sign(values[node])):
        raise _InDoubt
    return new


def _value(node: Expression, values: Mapping[Expression, float]) -> float:
    if node not in values:
        raise _InDoubt
    return values[node]


def _with_ends(old: Range, bounds: Range, values: Mapping[Expression, float]) -> Range:
    ends = bounds.lower_expression, bounds.upper_expression
    if ends == (old.lower_expression, old.upper_expression):
        return old
    lower, upper = (_value(end, values) for end in ends)
    if lower > upper:
        raise _InDoubt
    return Range(*ends, lower, upper)


def _finite_at_the_start(problem: Problem) -> Problem:
    first, states = problem.phases[0], {name: value.value for name, value in problem.initial.items()}
    roots = expressions_in([first.rates, first.cost, first.until, first.path_constraints, first.run_terms])
    if not np.isfinite(np.hstack(evaluate(roots, problem.start.value, states, inside(first.controls)))).all():
        raise _InDoubt
    return problem
