"""A problem's expressions as CasADi graphs, with every parameter an input."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from hmpmas.problem.definition import Autonomous, Condition, Phase, Problem
from hmpmas.problem.evaluate import CHOICE, without_overflow
from hmpmas.problem.expression import (
    Control,
    Expression,
    Number,
    Operation,
    Parameter,
    State,
    Time,
    fold,
    walk,
)

# The larger of two expressions in the phase with this index.
Larger = Callable[[int, ca.SX, ca.SX], ca.SX]
CORNERS = frozenset({"max", "min", "abs"})


def _power(base: Any, exponent: Any) -> Any:
    """The derivative in a symbolic exponent has log(base), which must not be log(0)."""
    symbolic = isinstance(exponent, ca.SX) and not exponent.is_constant()
    return (base + 1e-100 * (base == 0) if symbolic else base) ** exponent


_UNARY: dict[str, Callable[[Any], Any]] = {
    "neg": operator.neg,
    "exp": ca.exp,
    "log": ca.log,
    "sqrt": ca.sqrt,
    "sin": ca.sin,
    "cos": ca.cos,
    "tanh": ca.tanh,
    "abs": ca.fabs,
}
_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": _power,
    "min": ca.fmin,
    "max": ca.fmax,
}


@dataclass(frozen=True, eq=False)
class SymbolicPhase:
    """One phase as column vectors of SX, in the symbols `x`, `u`, `t` and the problem's `p`."""

    x: ca.SX
    u: ca.SX
    t: ca.SX
    p: ca.SX
    rates: ca.SX
    cost: ca.SX
    # One for each integral constraint, in the problem's order.
    integrands: ca.SX
    # The excess of each path constraint: it holds where this is at most 0.
    path: ca.SX
    # The phase ends where this is at least 0. It is the constant -1 without a guard.
    guard: ca.SX
    # The next phase's jump and entry cost, of this phase's `x`; empty and 0 in the last phase.
    next_state: ca.SX
    next_entry_cost: ca.SX
    terminal_cost: ca.SX
    # One for each final constraint, in the problem's order.
    finals: ca.SX


def apply_operation(node: Operation, operands: Sequence[Any]) -> Any:
    if node.operator == CHOICE:
        return ca.if_else(operands[0] >= 0, operands[1], operands[2])
    if node.operator in _UNARY:
        return _UNARY[node.operator](operands[0])
    return functools.reduce(_BINARY[node.operator], operands)


def _corner(
    name: str, operands: Sequence[ca.SX], larger: Callable[[ca.SX, ca.SX], ca.SX], variables: ca.SX
) -> ca.SX:
    def moves(*sides: ca.SX) -> bool:
        return bool(ca.depends_on(ca.vertcat(*sides), variables))

    def pair(a: ca.SX, b: ca.SX) -> ca.SX:
        if not moves(a, b):
            return _BINARY[name](a, b)
        return larger(a, b) if name == "max" else -larger(-a, -b)

    if name == "abs":
        return larger(operands[0], -operands[0]) if moves(operands[0]) else ca.fabs(operands[0])
    return functools.reduce(pair, operands)


def excess(condition: Condition) -> Expression:
    """An expression that is at most 0 where `condition` holds."""
    small, large = condition.left, condition.right
    if condition.relation == ">=":
        small, large = large, small
    return Operation("+", (small, Operation("neg", (large,))))


def phase_expressions(problem: Problem, index: int) -> dict[str, list[Expression]]:
    """What each field of a `SymbolicPhase` is made of."""
    phase = problem.phases[index]
    following = problem.phases[index + 1 : index + 2]
    kinds = {label: constraint.kind for label, constraint in problem.run_constraints.items()}
    until = phase.until
    return {
        "rates": [phase.rates[name] for name in phase.states],
        "cost": [phase.cost],
        "integrands": [phase.run_terms[label] for label, kind in kinds.items() if kind == "integral"],
        "path": [excess(condition) for condition in phase.path_constraints.values()],
        "guard": [Operation("neg", (excess(until.guard),)) if isinstance(until, Autonomous) else Number(-1)],
        "next_state": [after.jump[name] for after in following for name in after.states],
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


def input_parameters(problem: Problem) -> list[Parameter]:
    """The parameters whose values make up `p`, in order."""
    return [node for node in walk(all_expressions(problem)) if isinstance(node, Parameter)]


def symbolic_phases(problem: Problem, larger: Larger | None = None) -> list[SymbolicPhase]:
    """`larger`, if given, stands for each corner of `max`, `min` and `abs` that a state or control moves."""
    inputs = input_parameters(problem)
    p = ca.SX.sym("p", len(inputs))
    symbols = {parameter: p[index] for index, parameter in enumerate(inputs)}
    return [
        _symbolic_phase(
            phase,
            phase_expressions(problem, index),
            p,
            symbols,
            None if larger is None else functools.partial(larger, index),
        )
        for index, phase in enumerate(problem.phases)
    ]


def _symbolic_phase(
    phase: Phase,
    groups: Mapping[str, list[Expression]],
    p: ca.SX,
    parameters: Mapping[Parameter, ca.SX],
    larger: Callable[[ca.SX, ca.SX], ca.SX] | None,
) -> SymbolicPhase:
    # Symbols get our names, never the user's, so that no user text can reach compiled code.
    x, u, t = ca.SX.sym("x", len(phase.states)), ca.SX.sym("u", len(phase.controls)), ca.SX.sym("t")
    states = {name: x[index] for index, name in enumerate(phase.states)}
    controls = {name: u[index] for index, name in enumerate(phase.controls)}
    variables = ca.vertcat(x, u)

    def translate(node: Expression, operands: list[ca.SX]) -> ca.SX:
        match node:
            case Number():
                return ca.SX(node.value)
            case Time():
                return t
            case State():
                return states[node.name]
            case Control():
                return controls[node.name]
            case Parameter():
                return parameters[node]
            case Operation() if larger is not None and node.operator in CORNERS:
                return _corner(node.operator, operands, larger, variables)
            case Operation():
                return apply_operation(node, operands)
        return operands[0]

    roots = without_overflow([expression for group in groups.values() for expression in group])
    translated = iter(fold(roots, translate))
    fields = {
        name: ca.vertcat(ca.SX(0, 1), *(next(translated) for _ in group)) for name, group in groups.items()
    }
    return SymbolicPhase(x=x, u=u, t=t, p=p, **fields)
