"""Hamiltonian minimisation for one control, from the form of the slope of H in that control."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from hmpmas.derive.algebra import (
    Expr,
    Function,
    Named,
    Power,
    Role,
    call,
    constant_value,
    number,
    power,
    size,
)
from hmpmas.derive.document import Line, formula, sentence
from hmpmas.derive.scope import Letters, Scope, marked, partial, subscripted
from hmpmas.problem.definition import Range

# Definitions that hold the control are written out, this many levels deep and up to this many nodes.
_DEEPEST = 4
_LARGEST = 600


@dataclass(frozen=True)
class _Control:
    symbol: Named
    bounds: Range
    lower: Expr
    upper: Expr
    letters: Letters

    @property
    def best(self) -> Named:
        return marked(self.symbol, "*")

    def clipped(self, value: Expr) -> Expr:
        if math.isfinite(self.bounds.lower):
            value = call("max", self.lower, value)
        return call("min", value, self.upper) if math.isfinite(self.bounds.upper) else value


def control_law(
    u: Named, bounds: Range, ends: Sequence[Expr], slope: Expr, explicit: Expr | None, letters: Letters
) -> list[Line]:
    """What minimises H, given its `slope` in the control and the values of the other controls.

    `ends` are the two bounds, and `explicit` is the slope with every use of the control in sight, if that can be had.
    """
    if bounds.lower == bounds.upper:
        return [formula(marked(u, "*"), "=", number(bounds.lower), "  as its bounds are equal")]
    control = _Control(u, bounds, ends[0], ends[1], letters)
    if explicit is None:
        return _stationarity(control, slope)
    if explicit == 0:
        return [sentence(letters.hamiltonian, " does not depend on ", u, ", so any value will do.")]
    curvature = explicit.diff(u)
    if not curvature.has(u):
        return _quadratic(control, curvature, explicit.xreplace({u: sp.S.Zero}))
    root = _root_of_rising_slope(control, explicit)
    if root is None:
        return _stationarity(control, slope)
    return [formula(control.best, "=", control.clipped(root))]


def held_law(
    u: Named, ends: Sequence[Expr], slope: Expr, periods: Sequence[float], letters: Letters
) -> list[Line]:
    length = [" of ", number(periods[0])] if len(set(periods)) == 1 else []
    return [
        sentence(
            *(u, " is constant in each period", *length, ". Unless it is at ", ends[0], " or ", ends[1]),
            ", the integral of this slope over the period is 0:",
        ),
        formula(partial(letters.hamiltonian, u), "=", slope),
    ]


def holding(scope: Scope, symbols: set[Named]) -> set[Named]:
    """The definitions that depend on any of `symbols`."""
    found = set(symbols)
    for name, body in scope.definitions.items():
        if body.free_symbols & found:
            found.add(name)
    return found - symbols


def written_out(slope: Expr, u: Named, scope: Scope) -> Expr | None:
    """`slope` with every use of the control in sight, unless that takes too much."""
    bodies = {name: scope.definitions[name] for name in holding(scope, {u})}
    for _ in range(_DEEPEST):
        if not slope.free_symbols & bodies.keys():
            break
        slope = slope.xreplace(bodies)
        if size(slope) > _LARGEST:
            return None
    return None if slope.free_symbols & bodies.keys() else slope


def _quadratic(control: _Control, curvature: Expr, offset: Expr) -> list[Line]:
    """The slope is `curvature * u + offset`."""
    hamiltonian, u = control.letters.hamiltonian, control.symbol
    value = constant_value(curvature)
    if value == 0:
        return [
            sentence(hamiltonian, " is linear in ", u, ", so the control is bang-bang:"),
            *_at_a_bound(control, offset),
            sentence(
                "If this switching function stays 0 for a while (a singular arc), ",
                u,
                " is whatever keeps it there.",
            ),
        ]
    if value < 0:
        chord = offset + curvature * (control.lower + control.upper) / 2
        return [
            sentence(hamiltonian, " is concave in ", u, ", so it is least at a bound:"),
            *_at_a_bound(control, chord),
        ]
    law = (control.best, "=", control.clipped(-offset / curvature))
    if value > 0:
        return [formula(*law)]
    return [
        formula(*law, "  where", curvature, ">", sp.S.Zero),
        sentence("Elsewhere ", u, " is at the bound that gives the lower ", hamiltonian, "."),
    ]


def _at_a_bound(control: _Control, switching_function: Expr) -> list[Line]:
    name = subscripted(control.letters.switching, control.symbol.text, Role.DEFINITION)
    return [
        formula(name, "=", switching_function),
        formula(control.best, "=", control.lower, "  where", name, ">", sp.S.Zero),
        formula(control.best, "=", control.upper, "  where", name, "<", sp.S.Zero),
    ]


def _root_of_rising_slope(control: _Control, slope: Expr) -> Expr | None:
    """For a slope `weight * f(scale * u + shift) + offset` that rises, where f is a power or exp."""
    u = control.symbol
    offset, varying = slope.as_independent(u, as_Add=True)
    weight, f = varying.as_independent(u, as_Add=False)
    is_power = f.is_Pow or isinstance(f, Power)
    if not (is_power or (isinstance(f, Function) and f.word == "exp")):
        return None
    inside, exponent = f.args if is_power else (f.args[0], sp.S.One)
    scale = inside.diff(u)
    shift = inside.xreplace({u: sp.S.Zero})
    if not constant_value(weight * scale * exponent) > 0:
        return None
    target = -offset / weight
    ends = [
        constant_value(scale) * end + constant_value(shift)
        for end in (control.bounds.lower, control.bounds.upper)
    ]
    if not is_power:
        root = call("log", call("max", sp.S.Zero, target))
    elif all(end >= 0 for end in ends):
        root = power(call("max", sp.S.Zero, target), 1 / exponent)
    elif constant_value(exponent) > 0 and constant_value(exponent) % 2 == 1:
        root = call("sign", target) * power(call("abs", target), 1 / exponent)
    else:
        return None
    return (root - shift) / scale


def _stationarity(control: _Control, slope: Expr) -> list[Line]:
    hamiltonian, u = control.letters.hamiltonian, control.symbol
    return [
        sentence(
            *("No closed form was found for ", u, ". Of its bounds ", control.lower, " and ", control.upper),
            *(" and the points between where this slope is 0 or jumps across 0, ", control.best),
            *(" is the one with the least ", hamiltonian, ":"),
        ),
        formula(partial(hamiltonian, u), "=", slope),
    ]
