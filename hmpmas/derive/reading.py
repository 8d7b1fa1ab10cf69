"""One phase in symbols: all that the conditions of the Hybrid Minimum Principle are written from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import sympy as sp

from hmpmas.derive.algebra import Expr, Named, Role, named, number, paired
from hmpmas.derive.control_law import control_law, holding, written_out
from hmpmas.derive.document import Line, formula, sentence
from hmpmas.derive.scope import Letters, Scope, marked, subscripted
from hmpmas.model.symbolic import excess
from hmpmas.problem.definition import Autonomous, Exit, Fixed, Phase, Problem, duration_of


class Limit(NamedTuple):
    """A path constraint, whose `value` is at most 0. `pushed` is the mass times that, summed over any members."""

    label: str
    multiplier: Named
    value: Expr
    mass: Named
    pushed: Expr
    during: str = ""


class Entry(NamedTuple):
    """Into the next phase. `priced` is the next costates times the jump."""

    cost: Expr
    jump: list[tuple[Named, Expr]]
    priced: Expr


class Reading(Protocol):
    time: Named
    states: list[Named]
    costates: list[Named]
    controls: list[Named]

    def introduction(self) -> Iterator[Line]: ...

    def dynamics(self) -> tuple[list[Expr], Expr, list[Limit]]:
        """The rates, the Hamiltonian and the path constraints."""

    def final_cost(self) -> Expr: ...

    def chosen(self) -> list[Named]:
        """The decisions, and the peaks in what has been read."""

    def timing(self, way: Exit) -> list[Expr]:
        """The shortest duration. Then the time of a fixed exit, or for any other the longest duration."""

    def guard(self, way: Exit) -> tuple[Expr, Expr]: ...

    def entry(self, way: Exit) -> Entry: ...

    def gradient(self, scalar: Expr, label: Named) -> Mapping[Named, Expr]: ...

    def control_laws(self, slopes: Mapping[Named, Expr]) -> Iterator[Line]: ...

    def with_glossary(self, body: Iterable[Line]) -> Iterator[Line]:
        """Once the body is complete."""


class PlainReading:
    """Of a problem that `is_plain`."""

    def __init__(self, problem: Problem, index: int, letters: Letters, with_controls: bool) -> None:
        self._problem, self._index, self._letters = problem, index, letters
        phase = self._phase = problem.phases[index]
        scope = self._scope = Scope(phase.states, phase.controls if with_controls else ())
        self.time, self.states, self.controls = (
            scope.time,
            list(scope.states.values()),
            list(scope.controls.values()),
        )
        self.costates = self._costates(phase)

    def _costates(self, phase: Phase) -> list[Named]:
        return [subscripted(self._letters.costate, name, Role.COSTATE) for name in phase.states]

    def introduction(self) -> Iterator[Line]:
        pairs = [(self._scope.states[name], each.value) for name, each in self._problem.initial.items()]
        yield sentence(*horizon(self._problem, self.time), " At the start, ", *values(pairs))
        for position, (label, limit) in enumerate(self._problem.run_constraints.items(), 1):
            multiplier = subscripted(self._letters.run, str(position), Role.MULTIPLIER)
            yield run_multiplier(label, limit.text, limit.relation, multiplier)

    def dynamics(self) -> tuple[list[Expr], Expr, list[Limit]]:
        phase, translate, limits = self._phase, self._scope.translate, []
        rates = translate([phase.rates[name] for name in phase.states])
        multipliers = [
            subscripted(self._letters.path, label, Role.MULTIPLIER) for label in phase.path_constraints
        ]
        excesses = translate([excess(condition) for condition in phase.path_constraints.values()])
        for label, multiplier, value in zip(phase.path_constraints, multipliers, excesses, strict=True):
            limits.append(Limit(label, multiplier, value, mass := mass_of(multiplier), mass * value))
        terms = *translate([phase.cost]), paired(self.costates, rates), self._priced("integral")
        return rates, sp.Add(*terms, *(limit.multiplier * limit.value for limit in limits)), limits

    def _priced(self, kind: str) -> Expr:
        """The multiplier terms of the run's constraints of one kind, signed so that a multiplier is a price."""
        total = sp.S.Zero
        for position, (label, constraint) in enumerate(self._problem.run_constraints.items(), 1):
            if constraint.kind == kind:
                multiplier = subscripted(self._letters.run, str(position), Role.MULTIPLIER)
                sign = -1 if constraint.relation == ">=" else 1
                total += sign * multiplier * self._scope.translate([self._phase.run_terms[label]])[0]
        return total

    def final_cost(self) -> Expr:
        return self._scope.translate([self._phase.terminal_cost])[0] + self._priced("final")

    def chosen(self) -> list[Named]:
        return []

    def timing(self, way: Exit) -> list[Expr]:
        return timing_in_numbers(self._phase, way)

    def guard(self, way: Exit) -> tuple[Expr, Expr]:
        assert isinstance(way.trigger, Autonomous)
        left, right = self._scope.translate([way.trigger.guard.left, way.trigger.guard.right])
        return left, right

    def entry(self, way: Exit) -> Entry:
        following = self._problem.phases[self._index + 1]
        cost, *jump = self._scope.translate(
            [following.entry_cost, *map(following.jump.__getitem__, following.states)]
        )
        priced = paired([marked(costate, "+") for costate in self._costates(following)], jump)
        return Entry(cost, list(zip(Scope(following.states).states.values(), jump, strict=True)), priced)

    def gradient(self, scalar: Expr, label: Named) -> Mapping[Named, Expr]:
        return self._scope.gradient(scalar, label)

    def control_laws(self, slopes: Mapping[Named, Expr]) -> Iterator[Line]:
        scope, controls = self._scope, self._phase.controls
        free = {scope.controls[name] for name, bounds in controls.items() if bounds.lower < bounds.upper}
        coupled = any(slopes[u].free_symbols & (free - {u} | holding(scope, free - {u})) for u in free)
        yield sentence("Control laws, which hold together:" if coupled else "Control laws:")
        for name, bounds in controls.items():
            u, ends = scope.controls[name], [bounds.lower_expression, bounds.upper_expression]
            limits = scope.translate(ends) if u in free else []
            yield from control_law(
                u, bounds, limits, slopes[u], written_out(slopes[u], u, scope), self._letters
            )

    def with_glossary(self, body: Iterable[Line]) -> Iterator[Line]:
        if self._scope.parameters:
            yield sentence(
                "Parameters: ", *values([(each, each.value) for each in self._scope.parameters.values()])
            )
        if self._scope.definitions:
            yield sentence("Definitions:")
            yield from (
                formula(name, "=", expression) for name, expression in self._scope.definitions.items()
            )
        yield from body


def timing_in_numbers(phase: Phase, way: Exit) -> list[Expr]:
    duration = duration_of(phase)
    shortest, longest = (number(duration.lower), number(duration.upper)) if duration else (sp.S.Zero, sp.oo)
    return [shortest, number(way.trigger.time.value) if isinstance(way.trigger, Fixed) else longest]


def mass_of(multiplier: Named) -> Named:
    return named(f"Δ{multiplier.text}", rf"\Delta {multiplier.tex}", Role.MULTIPLIER)


def horizon(problem: Problem, time: Named) -> list[str | Expr]:
    unit = f" ({problem.time_unit})" if problem.time_unit else ""
    return [
        "Time ",
        time,
        " runs from ",
        number(problem.start.value),
        " to ",
        number(problem.end.value),
        f"{unit}.",
    ]


def run_multiplier(label: str, text: str, relation: str, multiplier: Named) -> Line:
    meaning = "of either sign." if relation == "==" else "at least 0, and 0 if it does not bind."
    return sentence(
        f"The constraint {label}, {text}, has the constant multiplier ", multiplier, f", which is {meaning}"
    )


def values(pairs: Sequence[tuple[Named, float]]) -> list[str | Expr]:
    parts = [part for symbol, value in pairs for part in (symbol, " = ", number(value), ", ")]
    return [*parts[:-1], "."]
