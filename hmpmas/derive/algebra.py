"""The symbols and functions that derived expressions are made of.

SymPy adds, multiplies and differentiates them, and is never asked to solve, expand or simplify, which can
take for ever. The functions are ours for the same reason: SymPy's own evaluate themselves, exactly.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from enum import IntEnum
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from hmpmas.problem.syntax import COMPARISONS

Expr = Any


class Role(IntEnum):
    """What a symbol stands for, in the order in which factors are written."""

    PARAMETER = 0
    # A constant that the solver chooses, or a parameter made of such.
    DECISION = 1
    MULTIPLIER = 2
    TIME = 3
    CONTROL = 4
    DEFINITION = 5
    STATE = 6
    COSTATE = 7


class Named(sp.Dummy):
    """A symbol that knows how it is written. SymPy never sees the user's name."""

    text: str
    tex: str
    role: Role
    # Of a parameter.
    value: float


def named(text: str, tex: str, role: Role = Role.DEFINITION, value: float = math.nan) -> Named:
    symbol = Named("symbol")
    symbol.text, symbol.tex, symbol.role, symbol.value = text, tex, role, value
    return symbol


class Function(sp.Function):
    """Left as it is written. `slope` gets the operand to differentiate by, then the others."""

    word: str
    numeric: Callable[..., float]
    slope: Callable[..., Expr]

    def fdiff(self, argindex: int = 1) -> Expr:
        others = self.args[: argindex - 1] + self.args[argindex:]
        return type(self).slope(self.args[argindex - 1], *others)


class Power(Function):
    word = "pow"
    numeric = np.power

    def fdiff(self, argindex: int = 1) -> Expr:
        base, exponent = self.args
        return exponent * power(base, exponent - 1) if argindex == 1 else self * call("log", base)


class Over(Function):
    """Of an expression, a symbol whose text is `sum`, `max` or the like, and the indices. It is only printed."""

    word = "over"


class Choice(Function):
    word = "if"

    @staticmethod
    def numeric(*operands: float) -> float:
        return math.nan

    def _eval_derivative(self, symbol: Named) -> Expr:
        slopes = [branch.diff(symbol) for branch in self.args[1:]]
        return slopes[0] if slopes[0] == slopes[1] else Choice(self.args[0], *slopes)


def power(base: Expr, exponent: Expr) -> Expr:
    """SymPy's power where that cannot set it computing a huge number."""
    harmless = exponent.is_Integer and not (base.is_Mul or base.is_Number)
    return base**exponent if harmless or exponent in (0, 1, -1) else Power(base, exponent)


def call(word: str, *operands: Expr) -> Expr:
    return operands[0] if word in ("min", "max") and len(operands) == 1 else _FUNCTIONS[word](*operands)


def operate(operator: str, operands: list[Expr]) -> Expr:
    match operator:
        case "+":
            return sp.Add(*operands)
        case "*":
            return sp.Mul(*operands)
        case "neg":
            return -operands[0]
        case "/":
            return operands[0] / operands[1]
    return power(*operands) if operator == "^" else call(operator, *operands)


_FUNCTIONS = {
    word: type(f"Our{word}", (Function,), {"word": word, "numeric": numeric, "slope": slope})
    for word, numeric, slope in [
        ("exp", np.exp, lambda x: call("exp", x)),
        ("log", np.log, lambda x: 1 / x),
        ("sqrt", np.sqrt, lambda x: 1 / call("sqrt", x) / 2),
        ("sin", np.sin, lambda x: call("cos", x)),
        ("cos", np.cos, lambda x: -call("sin", x)),
        ("tan", np.tan, lambda x: 1 + call("tan", x) ** 2),
        ("atan", np.arctan, lambda x: 1 / (1 + x**2)),
        ("sinh", np.sinh, lambda x: call("cosh", x)),
        ("cosh", np.cosh, lambda x: call("sinh", x)),
        ("tanh", np.tanh, lambda x: 1 - call("tanh", x) ** 2),
        ("abs", np.abs, lambda x: call("sign", x)),
        ("min", min, lambda x, *others: call("step", call("min", *others) - x)),
        ("max", max, lambda x, *others: call("step", x - call("max", *others))),
        # Their slopes are not 0, so that a cost with a kink is never taken for a linear or quadratic one.
        ("sign", np.sign, lambda x: 2 * call("impulse", x)),
        ("step", lambda x: np.heaviside(x, 0.5), lambda x: call("impulse", x)),
        ("impulse", lambda x: math.nan, None),
        *((word, lambda *_: math.nan, lambda *_: sp.S.Zero) for word in (*COMPARISONS, "and", "attains")),
    ]
} | {"if": Choice}


def number(value: float) -> Expr:
    """The decimal that the user wrote, exactly."""
    if not math.isfinite(value):
        return sp.Float(value)
    return sp.pi if value == math.pi else sp.Rational(*Fraction(repr(float(value))).as_integer_ratio())


def constant_value(expression: Expr) -> float:
    """NaN unless `expression` holds only numbers and parameters."""
    if isinstance(expression, Named):
        return expression.value
    if not expression.args:
        return float(expression) if expression.is_extended_real else math.nan
    operands = [constant_value(operand) for operand in expression.args]
    if any(math.isnan(operand) for operand in operands):
        return math.nan
    with np.errstate(all="ignore"):
        if isinstance(expression, Function):
            return float(type(expression).numeric(*operands))
        combine = np.add if expression.is_Add else np.multiply if expression.is_Mul else np.power
        return float(functools.reduce(combine, operands))


def size(expression: Expr) -> int:
    return 1 + sum(size(operand) for operand in expression.args)


def paired(costates: Iterable[Expr], rates: Iterable[Expr]) -> Expr:
    """costates . rates, with each flow written once: rate * (its target's costate - its source's)."""
    weights = defaultdict(list)
    for costate, rate in zip(costates, rates, strict=True):
        for term in sp.Add.make_args(rate):
            coefficient, rest = term.as_coeff_Mul()
            weights[abs(coefficient), rest].append(-costate if coefficient.is_extended_negative else costate)
    return sp.Add(*(sp.Mul(*flow, sp.Add(*weight)) for flow, weight in weights.items()))
