"""An expression in the syntax of the problem file and in TeX, both from one walk so that they agree."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from enum import IntEnum
from typing import NamedTuple

import sympy as sp

from hmpmas.derive.algebra import Expr, Function, Named, Over, Power, Role, constant_value

# In characters of text. TeX cannot break a line inside a fraction, a root or a group, so these stay short.
_LONGEST_UNBROKEN = 60
RELATIONS = {"==": "=", "!=": r"\ne", "<": "<", ">": ">", "<=": r"\le", ">=": r"\ge"}
_CONSTANTS = {sp.pi: ("pi", r"\pi"), sp.oo: ("inf", r"\infty")}


class Binding(IntEnum):
    SUM = 0
    PRODUCT = 1
    POWER = 2
    ATOM = 3


class Printed(NamedTuple):
    text: str
    tex: str
    binding: Binding = Binding.ATOM


def printed(expression: Expr) -> Printed:
    terms = [_signed(term) for term in sorted(sp.Add.make_args(expression), key=_term_order)]
    if terms[0][0] and len(terms) > 1 and not terms[1][0]:
        terms.append(terms.pop(0))
    negative, first = terms[0]
    if len(terms) == 1 and not negative:
        return first
    pieces = [
        ("-" if negative else "", first),
        *((" - " if minus else " + ", term) for minus, term in terms[1:]),
    ]
    return Printed(
        "".join(sign + term.text for sign, term in pieces),
        "".join(sign + term.tex for sign, term in pieces),
        Binding.SUM,
    )


def _ranks(expression: Expr) -> list[tuple[int, int]]:
    """Symbols rank by their role, then by when they were made, which for states is the problem's order."""
    return sorted((symbol.role, symbol.dummy_index) for symbol in expression.free_symbols)


def _term_order(term: Expr) -> tuple[object, ...]:
    ranks = _ranks(term)
    variables = [rank for rank in ranks if rank[0] not in (Role.PARAMETER, Role.COSTATE)]
    return (
        [_has_role(term, role) for role in (Role.MULTIPLIER, Role.COSTATE, Role.CONTROL)],
        variables,
        ranks,
    )


def _factor_order(factor: Expr) -> tuple[object, ...]:
    # A sum reaches to the end of its term.
    return (isinstance(factor, Over), _ranks(factor)[-1:], bool(factor.args))


def _has_role(expression: Expr, role: Role) -> bool:
    return any(symbol.role == role for symbol in expression.free_symbols)


def _signed(term: Expr) -> tuple[bool, Printed]:
    """Whether a minus goes before the term, and the rest of it."""
    coefficient, rest = term.as_coeff_Mul()
    if term.is_Atom and not coefficient.is_Rational:
        return term == -sp.oo, _factor(sp.oo if term == -sp.oo else term)
    if not coefficient.is_Rational:
        coefficient, rest = (-sp.S.One if coefficient == -sp.oo else sp.S.One), sp.Mul(sp.oo, rest)
    factors = [factor for factor in sorted(sp.Mul.make_args(rest), key=_factor_order) if factor != 1]
    if coefficient < 0 and factors and _is_costate_difference(factors[-1]):
        coefficient, factors[-1] = -coefficient, -factors[-1]
    above, below = _coefficient(abs(coefficient), alone=not factors)
    for factor in factors:
        if factor.is_Pow and factor.exp.is_negative:
            below.append(_factor(1 / factor))
        else:
            above.append(_factor(factor))
    return bool(coefficient < 0), _fraction(_product(above), _product(below)) if below else _product(above)


def _is_costate_difference(factor: Expr) -> bool:
    signs = {term.as_coeff_Mul()[0].is_negative for term in sp.Add.make_args(factor)}
    return len(signs) == 2 and _has_role(factor, Role.COSTATE)


def _coefficient(ratio: Expr, alone: bool) -> tuple[list[Printed], list[Printed]]:
    """The factors above and below the line: x/2 and x/7, but 0.5 and 0.3*x."""
    is_decimal = 10**30 % ratio.q == 0 and (alone or (ratio.p, ratio.q) != (1, 2))
    if is_decimal or max(ratio.p, ratio.q) > 10**6:
        return ([] if ratio == 1 else [_decimal(ratio.p, ratio.q)]), []
    return ([] if ratio.p == 1 else [_decimal(ratio.p)]), [_decimal(ratio.q)]


def _decimal(numerator: int, denominator: int = 1) -> Printed:
    mantissa, exponent = f"{Decimal(numerator) / Decimal(denominator):.14e}".split("e")
    if -5 <= int(exponent) < 9 or not numerator:
        digits = f"{Decimal(f'{mantissa}e{exponent}').normalize():f}"
        return Printed(digits, digits)
    mantissa = mantissa.rstrip("0").rstrip(".")
    return Printed(
        f"{mantissa}e{int(exponent)}", rf"{mantissa} \cdot 10^{{{int(exponent)}}}", Binding.PRODUCT
    )


def _product(factors: Sequence[Printed]) -> Printed:
    if len(factors) <= 1:
        return factors[0] if factors else Printed("1", "1")
    factors = [_bound(factor, Binding.PRODUCT) for factor in factors]
    text = "*".join(factor.text for factor in factors)
    space = r" \, " if len(text) <= _LONGEST_UNBROKEN else r" \*\, "
    tex = "".join((r" \cdot " if factor.tex[0].isdigit() else space) + factor.tex for factor in factors[1:])
    return Printed(text, factors[0].tex + tex, Binding.PRODUCT)


def _fraction(above: Printed, below: Printed) -> Printed:
    top, bottom = _bound(above, Binding.PRODUCT), _bound(below, Binding.POWER)
    if max(len(above.text), len(below.text)) <= _LONGEST_UNBROKEN:
        tex = rf"\frac{{{above.tex}}}{{{below.tex}}}"
    else:
        tex = rf"{top.tex} / {bottom.tex}"
    return Printed(f"{top.text}/{bottom.text}", tex, Binding.PRODUCT)


def _factor(factor: Expr) -> Printed:
    if isinstance(factor, Named):
        return Printed(factor.text, factor.tex)
    if factor.is_Add:
        return printed(factor)
    if factor.is_Pow or isinstance(factor, Power):
        return _power(*map(printed, factor.args))
    if isinstance(factor, Over):
        return _over(printed(factor.args[0]), factor.args[1].text, [index.tex for index in factor.args[2:]])
    if isinstance(factor, Function) and factor.word in (*RELATIONS, "and"):
        return _comparison(factor)
    if isinstance(factor, Function):
        return _call(factor.word, [printed(operand) for operand in factor.args])
    return Printed(*_CONSTANTS.get(factor, (str(constant_value(factor)), r"\mathrm{NaN}")))


def _over(inside: Printed, word: str, indices: Sequence[str]) -> Printed:
    if word == "spectral_radius":
        return Printed(f"{word}({inside.text})", rf"\rho\!{_bracketed(inside).tex}")
    tex = rf"\{word}_{{{','.join(indices)}}} {_bound(inside, Binding.PRODUCT).tex}"
    return Printed(f"{word}({inside.text})", tex, Binding.POWER)


def _comparison(test: Expr) -> Printed:
    """`and` joins two that share their middle."""
    links = test.args if test.word == "and" else [test]
    first, rest = printed(links[0].args[0]), [(link.word, printed(link.args[1])) for link in links]
    text = first.text + "".join(f" {word} {side.text}" for word, side in rest)
    return Printed(text, first.tex + "".join(f" {RELATIONS[word]} {side.tex}" for word, side in rest))


def _power(base: Printed, exponent: Printed) -> Printed:
    bound = _bound(base, Binding.ATOM)
    tex = f"{bound.tex}^{{{exponent.tex}}}"
    if len(exponent.text) > _LONGEST_UNBROKEN:
        tex = _call("pow", [base, exponent]).tex
    return Printed(f"{bound.text}^{_bound(exponent, Binding.ATOM).text}", tex, Binding.POWER)


def _call(word: str, operands: Sequence[Printed]) -> Printed:
    text = ", ".join(operand.text for operand in operands)
    short = len(text) <= _LONGEST_UNBROKEN
    tex = (r",\ " if short else r",\allowbreak\ ").join(operand.tex for operand in operands)
    inside = _bracketed(Printed(text, tex))
    if short and word in ("sqrt", "abs"):
        return Printed(word + inside.text, rf"\sqrt{{{tex}}}" if word == "sqrt" else rf"\left|{tex}\right|")
    return Printed(word + inside.text, rf"\operatorname{{{word}}}\!{inside.tex}")


def _bound(part: Printed, binding: Binding) -> Printed:
    return part if part.binding >= binding else _bracketed(part)


def _bracketed(part: Printed) -> Printed:
    if len(part.text) <= _LONGEST_UNBROKEN:
        return Printed(f"({part.text})", rf"\left({part.tex}\right)")
    big = "bigg" if r"\frac" in part.tex else "big"
    return Printed(f"({part.text})", rf"\{big}l({part.tex}\{big}r)")
