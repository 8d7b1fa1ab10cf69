"""A problem's expressions as graphs, with every parameter an input."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmpmas.model.algebra import Algebra, Column
from hmpmas.model.scalars import Scalars
from hmpmas.problem.definition import OUT_OF_FORCE, Autonomous, Condition, Exit, Phase, Problem
from hmpmas.problem.evaluate import CHOICE, evaluate, without_overflow
from hmpmas.problem.expression import (
    Control,
    Element,
    Expression,
    IndexedParameter,
    Lookup,
    Number,
    Operation,
    Parameter,
    Stack,
    State,
    Take,
    Time,
    Total,
    Values,
    fold,
    walk,
)

# The larger of two expressions in the phase with this index.
Larger = Callable[[int, Column, Column], Column]
Input = Parameter | IndexedParameter
CORNERS = frozenset({"max", "min", "abs"})
SCALARS = Scalars()
# How far from a base of 0 a power's slopes are taken. Those in a control stay moderate, since steps go by them.
_NEAR_ZERO, _NEAR_ZERO_CONTROL = 1e-100, 1e-24


@dataclass(frozen=True, eq=False)
class SymbolicPhase:
    """One phase as columns, in the symbols `x`, `u`, `t` and the problem's `p`."""

    x: Column
    u: Column
    t: Column
    p: Column
    rates: Column
    cost: Column
    # One for each integral constraint, in the problem's order.
    integrands: Column
    # The excess of each path constraint: it holds where this is at most 0.
    path: Column
    # The phase ends where this is at least 0. It is the constant -1 without a guard.
    guard: Column
    # The next phase's jump and entry cost, of this phase's `x`; empty and 0 in the last phase.
    next_state: Column
    next_entry_cost: Column
    terminal_cost: Column
    # One for each final constraint, in the problem's order.
    finals: Column


def apply_operation(node: Operation, operands: Sequence[Column], algebra: Algebra = SCALARS) -> Column:
    if node.operator == CHOICE or len(operands) == 1:
        return algebra.apply(node.operator, *operands)
    if node.operator == "^" and not (node.operands and _is_numbers(node.operands[1])):
        # The derivative in a symbolic exponent has log(base), which must not be log(0).
        return _with_finite_slopes(algebra, operands, _NEAR_ZERO)
    return functools.reduce(functools.partial(algebra.apply, node.operator), operands)


def exponent_of(node: Expression) -> Expression | None:
    """Of a power or a square root."""
    if not isinstance(node, Operation):
        return None
    return node.operands[1] if node.operator == "^" else Number(0.5) if node.operator == "sqrt" else None


def _may_be_root(node: Expression) -> bool:
    """Some derivative of a power is infinite at 0, unless its exponent is whole."""
    if (exponent := exponent_of(node)) is None:
        return False
    return not _is_numbers(exponent) or bool(np.any(np.modf(evaluate([exponent])[0])[0]))


def _with_finite_slopes(algebra: Algebra, operands: Sequence[Column], near: float) -> Column:
    """A square root or a power. A base of 0 is moved, and what that adds is taken off: (1e-24)^0.1 is 0.004."""
    apply, (base, *exponents) = algebra.apply, operands
    is_zero, lift = apply("is_zero", base), algebra.constant(near)
    if not exponents:
        return apply("sqrt", base + is_zero * lift) - is_zero * apply("sqrt", lift)
    (exponent,) = exponents
    added = apply(CHOICE, -exponent, 0.0, apply("^", lift, apply("abs", exponent)))
    return apply("^", base + is_zero * lift, exponent) - is_zero * added


def _is_numbers(expression: Expression) -> bool:
    return not any(isinstance(node, Input | State | Control | Time) for node in walk([expression]))


def _corner(
    algebra: Algebra,
    name: str,
    operands: Sequence[Column],
    larger: Callable[[Column, Column], Column],
    variables: Column,
) -> Column:
    def moves(*sides: Column) -> bool:
        return any(algebra.depends(side, variables) for side in sides)

    def pair(a: Column, b: Column) -> Column:
        if not moves(a, b):
            return algebra.apply(name, a, b)
        return larger(a, b) if name == "max" else -larger(-a, -b)

    if name == "abs":
        return larger(operands[0], -operands[0]) if moves(operands[0]) else algebra.apply(name, operands[0])
    return functools.reduce(pair, operands)


def _sides(condition: Condition) -> tuple[Expression, Expression]:
    """The one that is to be the smaller comes first."""
    return (
        (condition.right, condition.left) if condition.relation == ">=" else (condition.left, condition.right)
    )


def excess(condition: Condition) -> Expression:
    """An expression that is at most 0 where `condition` holds."""
    return _difference(*_sides(condition))


def _in_force(during: Expression | None, value: Expression) -> Expression:
    return value if during is None else Operation(CHOICE, (during, value, Number(OUT_OF_FORCE)))


def _difference(first: Expression, second: Expression) -> Expression:
    return Operation("+", (first, Operation("neg", (second,))))


def _excesses(problem: Problem, conditions: Sequence[Condition]) -> list[Expression]:
    """With groups they are one vector, so that the members' share a loop."""
    if problem.groups and conditions:
        always = Number(1.0)
        during = (
            Stack(tuple(each.during or always for each in conditions))
            if any(x.during for x in conditions)
            else None
        )
        return [_in_force(during, _difference(*map(Stack, zip(*map(_sides, conditions), strict=True))))]
    return [_in_force(each.during, excess(each)) for each in conditions]


def phase_expressions(problem: Problem, index: int) -> dict[str, list[Expression]]:
    """What each field of a `SymbolicPhase` is made of."""
    phase = problem.phases[index]
    following: Sequence[Phase | Exit] = problem.phases[index + 1 : index + 2]
    if problem.has_exits:
        following = [phase.handover] if phase.handover else []
    kinds = {label: constraint.kind for label, constraint in problem.run_constraints.items()}
    until = phase.until
    return {
        "rates": [phase.rates[name] for name in phase.states],
        "cost": [phase.cost],
        "integrands": [phase.run_terms[label] for label, kind in kinds.items() if kind == "integral"],
        "path": _excesses(problem, list(phase.path_constraints.values())),
        "guard": [Operation("neg", (excess(until.guard),)) if isinstance(until, Autonomous) else Number(-1)],
        "next_state": [node for after in following for node in after.jump.values()],
        "next_entry_cost": [following[0].entry_cost if following else Number(0)],
        "terminal_cost": [phase.terminal_cost],
        "finals": [phase.run_terms[label] for label, kind in kinds.items() if kind == "final"],
    }


def all_expressions(problem: Problem) -> list[Expression]:
    return [
        expression
        for index in range(len(problem.phases))
        for group in phase_expressions(problem, index).values()
        for expression in group
    ]


def input_parameters(problem: Problem) -> list[Input]:
    """The parameters whose values make up `p`, in order."""
    return [node for node in walk(all_expressions(problem)) if isinstance(node, Input)]


def input_values(inputs: Sequence[Input]) -> NDArray[np.float64]:
    return np.hstack([np.zeros(0), *(each.value for each in inputs)])


def by_input(inputs: Sequence[Input], like_p: Any) -> Iterator[tuple[Input, Any]]:
    """A number for each parameter, and a vector for each that has indices."""
    first = 0
    for each in inputs:
        if isinstance(each, Parameter):
            yield each, like_p[first]
            first += 1
        else:
            yield each, np.asarray(like_p[first : first + len(each.value)])
            first += len(each.value)


def symbolic_phases(
    problem: Problem, larger: Larger | None = None, algebra: Algebra = SCALARS, origin: Column | None = None
) -> list[SymbolicPhase]:
    """`larger`, if given, stands for each corner of `max`, `min` and `abs` that a state or control moves.

    With an `origin`, the symbol `t` counts from it.
    """
    inputs = input_parameters(problem)
    p = algebra.symbol(count := len(input_values(inputs)))
    symbols = {
        each: algebra.take(p, np.atleast_1d(places)) for each, places in by_input(inputs, range(count))
    }
    return [
        _symbolic_phase(
            algebra,
            phase,
            phase_expressions(problem, index),
            (p, symbols, origin),
            None if larger is None else functools.partial(larger, index),
        )
        for index, phase in enumerate(problem.phases)
    ]


def _symbolic_phase(
    algebra: Algebra,
    phase: Phase,
    groups: Mapping[str, list[Expression]],
    constants: tuple[Column, Mapping[Input, Column], Column | None],
    larger: Callable[[Column, Column], Column] | None,
) -> SymbolicPhase:
    p, parameters, origin = constants
    x, u, t = algebra.symbol(len(phase.states)), algebra.symbol(len(phase.controls)), algebra.symbol(1)
    states = {name: algebra.take(x, [index]) for index, name in enumerate(phase.states)}
    controls = {name: algebra.take(u, [index]) for index, name in enumerate(phase.controls)}
    variables, time = algebra.stack([x, u]), t if origin is None else origin + t

    def translate(node: Expression, operands: list[Column]) -> Column:
        match node:
            case Number() | Values():
                return algebra.constant(node.value)
            case Time():
                return time
            case State():
                return states[node.name]
            case Control():
                return controls[node.name]
            case Parameter() | IndexedParameter():
                return parameters[node]
            case Operation() if larger is not None and node.operator in CORNERS:
                return _corner(algebra, node.operator, operands, larger, variables)
            case Operation() if _may_be_root(node) and algebra.depends(operands[0], u):
                return _with_finite_slopes(algebra, operands, _NEAR_ZERO_CONTROL)
            case Operation():
                return apply_operation(node, operands, algebra)
            case Stack():
                return algebra.stack(operands)
            case Take():
                return algebra.take(operands[0], node.positions)
            case Element():
                return algebra.take(operands[0], [node.position])
            case Lookup():
                return algebra.lookup(operands[0], node.times, node.rows)
            case Total():
                return algebra.total(operands[0], node.positions, node.size)
        return operands[0]

    roots = without_overflow([expression for group in groups.values() for expression in group])
    translated = iter(fold(roots, translate))
    fields = {name: algebra.stack([next(translated) for _ in group]) for name, group in groups.items()}
    return SymbolicPhase(x=x, u=u, t=t, p=p, **fields)
