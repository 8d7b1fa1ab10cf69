"""From names to nodes: what an expression may mention, and the tree that it becomes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hmpmas.problem.evaluate import calculate
from hmpmas.problem.expression import Definition, Expression, Number, Operation, Parameter
from hmpmas.problem.mistakes import KeyPath, Mistake, Report, quote
from hmpmas.problem.syntax import Formula, names_in, parse_formula

# Stands for an expression whose mistake is already reported, so that what uses it adds no second one.
BROKEN = Number(math.nan)
ZERO = Number(0.0)
# A 0 for a place that the run may never reach. It is not taken for a constant, so one may divide by it.
ABSENT = Number(0.0)


class Entry(NamedTuple):
    """A value of the document. With an override key it becomes a parameter, and otherwise a definition."""

    path: KeyPath
    value: Any
    key: str | None = None


class Use(NamedTuple):
    """Where a name is mentioned: in `entry`, which is `root` or a definition that `root` needs."""

    root: KeyPath
    entry: KeyPath
    text: str


class Resolved(NamedTuple):
    path: KeyPath
    formula: Formula
    node: Expression


@dataclass
class Ledger:
    """What all the scopes of one problem share."""

    report: Report
    # The value of each node that depends on no state, control or time.
    constants: dict[Expression, float] = field(default_factory=dict)
    used: set[Expression] = field(default_factory=set)
    visited: set[KeyPath] = field(default_factory=set)

    def constant(self, node: Expression) -> float | None:
        if type(node) is Number or type(node) is Parameter:
            return None if node is ABSENT else node.value
        return self.constants.get(node)


def inherited(name: str) -> str:
    """The name under which a phase's `beta: beta / 2` finds the top-level `beta`. No user can type it."""
    return "^" + name


class Scope:
    """`nodes` are ready, `pending` are resolved when first needed, and `missing` answers for other names.

    Only in a scope of constants may a value be infinite, as a bound is.
    """

    def __init__(
        self,
        ledger: Ledger,
        nodes: dict[str, Expression],
        pending: Mapping[str, Entry],
        missing: Callable[[str, Use], Expression],
        allows_infinity: bool = False,
    ) -> None:
        self.ledger = ledger
        self.nodes = nodes
        self.pending = pending
        self.missing = missing
        self.allows_infinity = allows_infinity
        self.resolved: list[Resolved] = []
        self.has_failed = False

    def resolve(self, path: KeyPath, value: Any) -> Expression:
        formula = self._parse(path, value)
        self.has_failed |= formula is None
        return BROKEN if formula is None else self.resolve_formula(path, formula)

    def resolve_formula(self, path: KeyPath, formula: Formula) -> Expression:
        for name in formula.names:
            if name not in self.nodes and name in self.pending:
                self.define(name, path)
        node = self._assemble(formula, path, path)
        value = self.ledger.constant(node)
        if value is not None and math.isinf(value) and not self.allows_infinity:
            found = f"{quote(formula.text)}, which is infinite"
            self.ledger.report.add(path, found, "a finite value", "use a large number in its place")
            node = BROKEN
        if node is BROKEN:
            self.has_failed = True
        else:
            self.resolved.append(Resolved(path, formula, node))
        return node

    def define(self, name: str, root: KeyPath) -> Expression:
        """Resolve a pending name after all that it needs. Chains can be long, so this does not recurse."""
        chain = {} if name in self.nodes else {name: self._needs(name)}
        while chain:
            current = next(reversed(chain))
            needed = next(chain[current], None)
            if needed is None:
                del chain[current]
                self.nodes[current] = self._named_node(current, root)
            elif needed in chain:
                self._report_circle(list(chain)[list(chain).index(needed) :])
                self.nodes[needed] = BROKEN
            else:
                chain[needed] = self._needs(needed)
        return self.nodes[name]

    def leaves(self, names: tuple[str, ...]) -> set[str]:
        """The names that `names` come down to, through the pending ones."""
        seen, stack = set(names), list(names)
        while stack:
            if (name := stack.pop()) in self.pending:
                fresh = {self._meaning(x, name) for x in names_in(self.pending[name].value)} - seen
                seen |= fresh
                stack += fresh
        return {name for name in seen if name not in self.pending}

    def _meaning(self, name: str, owner: str) -> str:
        return inherited(name) if name == owner and inherited(name) in self.pending else name

    def _needs(self, owner: str) -> Iterator[str]:
        for written in names_in(self.pending[owner].value):
            name = self._meaning(written, owner)
            if name not in self.nodes and name in self.pending:
                yield name

    def _report_circle(self, circle: list[str]) -> None:
        first = circle.index(min(circle))
        names = [self.pending[name].path[-1] for name in (*circle[first:], *circle[: first + 1])]
        found = f"the circular definition {quote(' -> '.join(names))}"
        fix = "give one of them a value that does not depend on itself"
        self.ledger.report.add(self.pending[circle[first]].path, found, "no name that needs itself", fix)

    def _parse(self, path: KeyPath, value: Any) -> Formula | None:
        self.ledger.visited.add(path)
        try:
            return None if value is None else parse_formula(value)
        except Mistake as mistake:
            self.ledger.report.add(path, *mistake.args)
            return None

    def _named_node(self, name: str, root: KeyPath) -> Expression:
        path, value, key = self.pending[name]
        formula = self._parse(path, value)
        body = BROKEN if formula is None else self._assemble(formula, path if key else root, path, name)
        if body is BROKEN:
            return BROKEN
        constant = self.ledger.constant(body)
        if key and constant is not None:
            return Parameter(path[-1], key, body, constant)
        node = Definition(path[-1], body)
        if constant is not None:
            self.ledger.constants[node] = constant
        return node

    def _assemble(self, formula: Formula, root: KeyPath, path: KeyPath, owner: str = "") -> Expression:
        named = {}
        for name in formula.names:
            node = self.nodes.get(self._meaning(name, owner) if name == owner else name)
            named[name] = self.missing(name, Use(root, path, formula.text)) if node is None else node
        self.ledger.used.update(named.values())
        if BROKEN in named.values():
            return BROKEN
        stack: list[Expression] = []
        try:
            for step in formula.steps:
                if isinstance(step, tuple):
                    stack[-step[1] :] = [self._operation(step[0], tuple(stack[-step[1] :]))]
                else:
                    stack.append(named[step] if isinstance(step, str) else step)
        except ArithmeticError as cause:
            values = values_of({name: self.ledger.constant(node) for name, node in named.items()})
            found = f"{quote(formula.text)}, which is not finite: it {cause}{values}"
            self.ledger.report.add(path, found, "a finite value", "correct the expression or its parameters")
            return BROKEN
        if type(stack[0]) is Number and math.isnan(stack[0].value):
            self.ledger.report.add(path, "NaN (not a number)", "a number", "fill in the value")
            return BROKEN
        return stack[0]

    def _operation(self, operator: str, operands: tuple[Expression, ...]) -> Operation:
        """Raises ArithmeticError where the result is not finite, whatever the states and controls are."""
        node = Operation(operator, operands)
        values: list[Any] = list(map(self.ledger.constant, operands))
        if operator == "/" and values[1] == 0:
            raise ArithmeticError("divides by zero")
        if None not in values:
            value = self.ledger.constants[node] = calculate(operator, values)
            if math.isnan(value):
                raise ArithmeticError("gives NaN (not a number)")
            if math.isinf(value) and all(map(math.isfinite, values)):
                raise ArithmeticError("gives infinity")
        elif operator == "*" and (math.inf in values or -math.inf in values):
            raise ArithmeticError("multiplies by infinity")
        return node


def values_of(values: Mapping[str, float | None]) -> str:
    """Such as ` (with N = 0, S = 1)`, to follow an expression in a message."""
    known = [f"{name} = {value:g}" for name, value in values.items() if value is not None]
    return f" (with {', '.join(known[:8])}{', ...' * (len(known) > 8)})" if known else ""
