"""From our expression trees to SymPy's, and their derivatives.

Definitions keep their names and large parts are given one, so that no expression grows large, however the
definitions nest.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy as sp

from hmpmas.derive.algebra import Expr, Named, Role, named, number, operate, size
from hmpmas.derive.tex import tex_name, tex_symbol
from hmpmas.problem.definition import Problem, expressions_in, has_vectors
from hmpmas.problem.evaluate import CHOICE
from hmpmas.problem.expression import (
    Control,
    Definition,
    Expression,
    Number,
    Operation,
    Parameter,
    State,
    Time,
    fold,
    walk,
)
from hmpmas.problem.indexing.members import base_name
from hmpmas.unrolled import legs

# In nodes: an operand, or the copies of a derivative, beyond this get a name.
_LARGEST_PART = 80
_MOST_FACTORS = 12
_VARIABLE = (Role.TIME, Role.CONTROL, Role.STATE, Role.DEFINITION)


@dataclass(frozen=True)
class Letters:
    """What we call our own quantities: the usual letters, unless the problem has taken them."""

    hamiltonian: Named
    costate: Named
    guard: Named
    path: Named
    run: Named
    switching: Named

    @classmethod
    def free_in(cls, problem: Problem) -> Letters:
        names = {
            node.name
            for node in walk(expressions_in([problem.phases, problem.run_constraints, problem.initial]))
            if hasattr(node, "name")
        }
        names.update(name for phase in problem.phases for name in (*phase.states, *phase.controls))
        symbols = {tex_symbol(name) or "" for name in set(map(base_name, names))}
        stems = {symbol.partition("_")[0] for symbol in symbols}

        def first_free(choices: str) -> Named:
            letter = next((letter for letter in choices if tex_name(letter) not in stems), None)
            if letter is None:
                return named(choices[0] + "~", rf"\tilde{{{tex_name(choices[0])}}}")
            return named(letter, tex_name(letter))

        hamiltonian = named("ℋ", r"\mathcal{H}") if "H" in symbols else named("H", "H")
        return cls(hamiltonian, *map(first_free, ["λψχ", "pq", "μηζ", "νρξ", "φΦΨ"]))


def is_plain(problem: Problem) -> bool:
    """Whether its expressions can be printed as they are held. Those of any other are read from its file."""
    nodes = walk(expressions_in(problem.phases))
    has_conditions = any(isinstance(x, Operation) and x.operator == CHOICE for x in nodes)
    return legs.is_plain(problem) and not has_vectors(problem) and not has_conditions


def subscripted(letter: Named, subscript: str, role: Role) -> Named:
    text = subscript if base_name(subscript).isidentifier() or subscript.isdigit() else f"[{subscript}]"
    return named(f"{letter.text}_{text}", f"{letter.tex}_{{{tex_name(subscript)}}}", role)


def marked(symbol: Named, mark: str) -> Named:
    """`symbol` just before (-) or after (+) an instant, or at its optimum (*)."""
    text = symbol.text + {"-": "⁻", "+": "⁺", "*": "*"}[mark]
    return named(text, f"{symbol.tex}^{{{mark}}}", symbol.role)


def partial(of: Named, by: Named) -> Named:
    return named(f"∂{of.text}/∂{by.text}", rf"\frac{{\partial {of.tex}}}{{\partial {by.tex}}}")


def new_symbol(taken: set[str], name: str, role: Role) -> Named:
    """Two things of one name, from either side of a switch, differ by a prime. It adds to `taken`."""
    text, tex = name, tex_name(name)
    if tex in taken and text not in taken:
        # Such as x1 beside x_1, which would look alike.
        tex = rf"\mathsf{{{tex}}}"
    while text in taken or tex in taken:
        text, tex = text + "'", tex + "'"
    taken |= {text, tex}
    return named(text, tex, role)


class Scope:
    """The symbols of one section."""

    def __init__(self, states: Iterable[str], controls: Iterable[str] = ()) -> None:
        self._new = functools.partial(new_symbol, set())
        self.time = self._new("t", Role.TIME)
        self.states = {name: self._new(name, Role.STATE) for name in states}
        self.controls = {name: self._new(name, Role.CONTROL) for name in controls}
        self.parameters: dict[tuple[str, float], Named] = {}
        # Each after those that it uses.
        self.definitions: dict[Named, Expr] = {}
        self._by_body: dict[tuple[str | None, Expr], Named] = {}

    def translate(self, expressions: Sequence[Expression]) -> list[Expr]:
        return fold(expressions, self._translate)

    def gradient(self, scalar: Expr, label: Named) -> defaultdict[Named, Expr]:
        """By every state, control and time, with the chain rule run backwards through the definitions."""
        terms: defaultdict[Named, list[Expr]] = defaultdict(list)

        def spread(expression: Expr, weight: Expr) -> None:
            for term in sp.Add.make_args(expression):
                for symbol in term.free_symbols:
                    if symbol.role in _VARIABLE:
                        terms[symbol].append(weight * term.diff(symbol))

        spread(scalar, sp.S.One)
        for name, body in reversed(list(self.definitions.items())):
            if name in terms:
                slope = sp.Add(*terms.pop(name))
                copies = sum(symbol.role in _VARIABLE for symbol in body.free_symbols)
                if slope.args and size(slope) * copies > _LARGEST_PART:
                    shorthand = partial(label, name)
                    shorthand.text = f"({shorthand.text})"
                    self.definitions[shorthand], slope = slope, shorthand
                spread(body, slope)
        return defaultdict(lambda: sp.S.Zero, {symbol: sp.Add(*parts) for symbol, parts in terms.items()})

    def _translate(self, node: Expression, operands: list[Expr]) -> Expr:
        match node:
            case Number():
                return number(node.value)
            case Time():
                return self.time
            case State():
                return self.states[node.name]
            case Control():
                return self.controls[node.name]
            case Parameter():
                return self._parameter(node)
            case Definition():
                return self._define(node.name, operands[0])
            case Operation():
                return self._operate(node.operator, operands)
        raise TypeError(f"{type(node).__name__} is not in a plain problem")

    def _parameter(self, node: Parameter) -> Named:
        key = (node.name, node.value)
        if key not in self.parameters:
            self.parameters[key] = self._new(node.name, Role.PARAMETER)
            self.parameters[key].value = node.value
        return self.parameters[key]

    def _define(self, name: str | None, body: Expr) -> Named:
        if (name, body) not in self._by_body:
            symbol = self._new(name or f"part{len(self.definitions) + 1}", Role.DEFINITION)
            self._by_body[name, body], self.definitions[symbol] = symbol, body
        return self._by_body[name, body]

    def _operate(self, operator: str, operands: list[Expr]) -> Expr:
        if operator in ("+", "neg"):
            return operate(operator, operands)
        operands = [self._define(None, part) if size(part) > _LARGEST_PART else part for part in operands]
        while len(operands) > _MOST_FACTORS:
            head = self._define(None, self._operate(operator, operands[:_MOST_FACTORS]))
            operands = [*operands[_MOST_FACTORS:], head]
        return operate(operator, operands)
