"""Problems that differ only in some numbers, without reading each. The points of a sweep are such.

The first is read, with those numbers marked as `Varied`, and serves as a *template*. Each of the others is a copy of it
in which what depends on them is worked out again. If the loader might make or judge it otherwise, it is read too.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hmpmas.problem.assembly import assembled_problem, settings_of, times_on_jumps
from hmpmas.problem.definition import (
    Problem,
    Range,
    RunConstraint,
    expressions_in,
    keyed_values,
    with_expressions,
)
from hmpmas.problem.evaluate import value_of
from hmpmas.problem.expression import (
    Definition,
    Expression,
    IndexedParameter,
    Number,
    Parameter,
    Values,
    children,
    walk,
)
from hmpmas.problem.mistakes import Report
from hmpmas.problem.names import FileNames
from hmpmas.problem.overrides import apply_overrides
from hmpmas.problem.peaks import pays_to_raise_a_peak
from hmpmas.problem.soundness import not_finite, read_along_the_run
from hmpmas.problem.syntax import Varied

# The fields of a `Problem` that hold expressions.
_PARTS = (
    *("start", "end", "initial", "phases", "run_constraints"),
    *("decisions", "definitions", "scalars", "indexed"),
)
# Enough for two shapes that alternate, each with its decisions free and pinned. A template holds all its tables.
_KEPT = 4


class _InDoubt(Exception):
    """The loader might treat these values otherwise than the template's."""


def with_templates(problem: Problem) -> Problem:
    """`with_overrides` then copies it and all that comes of it where it can, and gives no warnings."""
    return replace(problem, revaluer=Revaluer())


class Revaluer:
    def __init__(self) -> None:
        self._templates: deque[_Template] = deque(maxlen=_KEPT)

    def __call__(self, problem: Problem, overrides: Mapping[str, Any]) -> Problem:
        report = Report(problem.origin)
        document = apply_overrides(problem.document, overrides, report, marks=True)
        for template in () if report.has_mistakes else self._templates:
            with suppress(_InDoubt):
                found = template.copy_for(document, report)
                self._templates.remove(template)
                self._templates.appendleft(template)
                return found
        found, file = assembled_problem(document, report, problem.files.again())
        found = replace(found, revaluer=self, warnings=())
        self._templates.appendleft(_Template(found, file))
        return found


class _Template:
    def __init__(self, problem: Problem, file: FileNames) -> None:
        self._problem, self._ledger = problem, file.ledger
        self._parts = {name: getattr(problem, name) for name in _PARTS}
        self._at_the_start = [each.node for each in read_along_the_run(file.phases[0])]
        self._shaping = set(file.ledger.shaping)
        # With the constants that nothing uses, since the loader checks those too.
        roots = [*file.ledger.folded.values(), *file.ledger.evaluated(), *self._shaping, *self._at_the_start]
        self._same = {x: x for x in walk([*roots, *expressions_in(self._parts)], into_parameters=True)}
        self._children = {node: children(node, into_parameters=True) for node in self._same}
        self._children |= {node: (source,) for node, source in file.ledger.folded.items()}

    def copy_for(self, document: Mapping[str, Any], report: Report) -> Problem:
        """Raises `_InDoubt`."""
        old = self._problem
        numbers = dict(_changes({**old.document, "solver": None}, {**document, "solver": None}))
        new, values = self._rebuilt(numbers)

        def value(node: Expression) -> float:
            return float(values[node] if node in values else self._ledger.array(node))

        def with_numbers(was: Any, part: Any) -> Any:
            if isinstance(part, Range):
                return _with_ends(was, part, value(was.lower_expression), value(was.upper_expression))
            return (
                replace(part, bound=value(was.bound_expression)) if isinstance(part, RunConstraint) else part
            )

        changed = [new[node] for node in (*old.scalars, *old.indexed.values()) if node in values]
        problem = replace(
            old,
            **with_expressions(self._parts, new, with_numbers),
            parameters={**old.parameters, **keyed_values(old.indexing, ((x, x.value) for x in changed))},
            settings=settings_of(document, old.phases, settings_report := Report(report.origin)),
            document=document,
            origin=report.origin,
        )
        if settings_report.has_mistakes or not self._is_judged_alike(problem, new):
            raise _InDoubt
        return problem

    def _rebuilt(self, numbers: Mapping[Expression, float]) -> tuple[dict[Any, Any], dict[Expression, Any]]:
        """What each node becomes, and the new value of each constant that depends on the numbers."""
        if not numbers.keys() <= self._same.keys():
            raise _InDoubt
        new, values, moved = dict(self._same), dict[Expression, Any](), set(numbers)
        for node, parts in self._children.items():
            if node not in numbers and moved.isdisjoint(parts):
                continue
            if node in self._shaping:
                raise _InDoubt
            moved.add(node)
            if (before := self._ledger.array(node)) is not None:
                operands = [values[x] if x in values else self._ledger.array(x) for x in parts]
                values[node] = np.asarray(numbers[node]) if node in numbers else value_of(node, operands)
                if not _is_of_a_kind(before, values[node]):
                    raise _InDoubt
            new[node] = _node_with(node, tuple(new[x] for x in parts), values.get(node))
        return new, values

    def _is_judged_alike(self, problem: Problem, new: Mapping[Expression, Expression]) -> bool:
        """By the loader's checks that turn on more than one constant."""
        old, first, start = self._problem, problem.phases[0], problem.start.value
        on_jumps = [new[time] for time in times_on_jumps(old.phases, old.breaks)]
        return (
            start < problem.end.value
            and times_on_jumps(problem.phases, problem.breaks) == on_jumps
            and not not_finite([new[node] for node in self._at_the_start], first, start, problem.initial)
            and not pays_to_raise_a_peak(first, start, problem.initial, problem.maximises)
        )


def _changes(old: Any, new: Any) -> Iterator[tuple[Expression, float]]:
    """The marked numbers in which two documents differ. Raises `_InDoubt` if anything else does."""
    if old is new:
        return
    if type(old) is not type(new):
        raise _InDoubt
    if isinstance(old, Varied):
        # Unlike `!=`, this tells -0.0 from 0.0.
        if old.hex() != new.hex():
            yield old.node, float(new)
    elif isinstance(old, Mapping) and list(old) == list(new):
        for key in old:
            yield from _changes(old[key], new[key])
    elif isinstance(old, list) and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            yield from _changes(*pair)
    elif isinstance(old, Mapping) or old != new:
        raise _InDoubt


def _is_of_a_kind(old: Any, new: Any) -> bool:
    """The loader treats apart what is not finite, and a scalar 0, which may be a divisor or turn a term off."""
    return np.array_equal(
        np.where(np.isfinite(old), 0.0, old), np.where(np.isfinite(new), 0.0, new), equal_nan=True
    ) and bool(np.ndim(old) or (old == 0) == (new == 0))


def _node_with(node: Any, parts: tuple[Expression, ...], value: Any) -> Expression:
    match node:
        case Number():
            return Number(float(value))
        case Values():
            return Values(value)
        case Parameter():
            return replace(node, body=parts[0], value=float(value))
        case IndexedParameter():
            return replace(node, body=parts[0], value=value)
        case Definition():
            return Definition(node.name, parts[0])
    return replace(node, operands=parts)


def _with_ends(old: Range, new: Range, lower: float, upper: float) -> Range:
    # A duration may not be negative.
    if lower > upper or (lower < 0) != (old.lower < 0):
        raise _InDoubt
    return replace(new, lower=lower, upper=upper)
