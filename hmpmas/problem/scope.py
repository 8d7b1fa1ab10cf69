"""From names to nodes: what an expression may mention, and the tree that it becomes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from hmpmas.problem.evaluate import calculate
from hmpmas.problem.expression import Definition, Expression, Number, Operation, Parameter
from hmpmas.problem.indexing.assembling import Reader, assembled, indexed_parameter, is_infinity_written
from hmpmas.problem.indexing.formulas import tensor_of
from hmpmas.problem.indexing.literals import literal
from hmpmas.problem.indexing.pieces import Claim, Piece, Pieces
from hmpmas.problem.indexing.tensors import Indices, Tensor
from hmpmas.problem.ledger import BROKEN, Ledger
from hmpmas.problem.mistakes import KeyPath, Mistake, quote
from hmpmas.problem.series import series_of
from hmpmas.problem.syntax import Formula, Reference, names_in, parse_formula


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
    # A vector, if the entry has indices.
    node: Expression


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
        is_instant: bool = False,
    ) -> None:
        self.ledger = ledger
        self.nodes = nodes
        self.pending = pending
        self.missing = missing
        self.allows_infinity = allows_infinity
        # Whether it is for what happens at a switch or at the end, and not along the run.
        self.is_instant = is_instant
        self.resolved: list[Resolved] = []
        self.has_failed = False

    def resolve(self, path: KeyPath, value: Any) -> Expression:
        formula = self._parse(path, value)
        self.has_failed |= formula is None
        return BROKEN if formula is None else self.resolve_formula(path, formula)

    def resolve_formula(self, path: KeyPath, formula: Formula) -> Expression:
        self._define_all(formula.names, path)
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

    def resolve_members(self, path: KeyPath, pieces: Pieces, otherwise: Expression | None) -> Expression:
        """A vector of all the members of the name at the end of `path`."""
        self.ledger.visited.add(path)
        node, _ = assembled(self.ledger, path, pieces, self.reader(), otherwise, is_dense=True)
        self.note(pieces[-1].path, pieces[-1].value, node)
        return node

    def note(self, path: KeyPath, value: Any, node: Expression) -> None:
        """Keep a vector for the checks that come when all is put together."""
        if node is BROKEN:
            self.has_failed = True
        else:
            self.resolved.append(Resolved(path, Formula(str(value), ()), node))

    def reader(self, root: KeyPath | None = None, owner: str = "") -> Reader:
        def read(claim: Claim) -> Tensor | None:
            path, value = claim.piece.path, claim.piece.value
            if path[0] == "series" and value:
                return series_of(self.ledger, path, value, claim.indices, functools.partial(values, path))
            return values(path, value, claim.indices)

        def values(path: KeyPath, value: Any, indices: Indices) -> Tensor | None:
            if isinstance(value, list | Mapping):
                return literal(self.ledger, path, value, indices, lambda text: scalar(path, text))
            formula = self._parse(path, value)
            return self.tensor(formula, path, indices, root, owner) if formula else None

        def scalar(path: KeyPath, text: str) -> Expression:
            formula = self._parse(path, text)
            return self._assemble(formula, root or path, path, owner) if formula else BROKEN

        return read

    def tensor(
        self, formula: Formula, path: KeyPath, bound: Indices, root: KeyPath | None = None, owner: str = ""
    ) -> Tensor | None:
        """None if it has a mistake that is reported. Raises `Mistake` for another."""
        if not owner:
            self._define_all(formula.names, path)
        named = self._named(formula, root or path, path, owner)
        self.has_failed |= BROKEN in named.values()
        return (
            None
            if BROKEN in named.values()
            else tensor_of(self.ledger, formula, named, bound, self.is_instant)
        )

    def _define_all(self, names: tuple[str, ...], root: KeyPath) -> None:
        for name in names:
            if name not in self.nodes and name in self.pending:
                self.define(name, root)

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
        value = self.pending[owner].value
        # The members that a phase leaves out keep their values from the top.
        is_partial = isinstance(value, Pieces) and inherited(owner) in self.pending
        for written in (*names_in(value), *[owner] * is_partial):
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
        if isinstance(value, Pieces):
            return self._named_vector(name, root)
        if isinstance(value, Mapping):
            body = self._from_data(path, value, name)
        else:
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

    def _named_vector(self, name: str, root: KeyPath) -> Expression:
        (path, pieces, key), ledger = self.pending[name], self.ledger
        ledger.visited.add(path)
        is_dense = path[0] == "initial" or key in ledger.decisions
        read = self.reader(None if key else root, name)
        body, places = assembled(ledger, path, pieces, read, self.nodes.get(inherited(name)), is_dense)
        if body is BROKEN:
            return BROKEN
        node: Expression = Definition(path[-1], body)
        length = ledger.tensors.lengths[body]
        if key and ledger.array(body) is not None:
            node = parameter = indexed_parameter(ledger, path[-1], key, body, places, is_dense)
            places, length = parameter.places, len(parameter.value)
        if places is not None:
            ledger.places[node] = places
        return ledger.tensors.vector(node, length)

    def _from_data(self, path: KeyPath, data: Mapping[str, Any], name: str) -> Expression:
        """A series, or one cell of a table."""
        self.ledger.visited.add(path)
        try:
            tensor = self.reader(None, name)(Claim(Piece(path, (), data), ()))
        except Mistake as mistake:
            self.ledger.report.add(path, *mistake.args)
            return BROKEN
        return tensor.node if tensor else BROKEN

    def _named(self, formula: Formula, root: KeyPath, path: KeyPath, owner: str) -> dict[str, Expression]:
        """Without the names that are indices."""
        named = {}
        for name in formula.names:
            node = self.nodes.get(self._meaning(name, owner) if name == owner else name)
            is_index = node is None and name in self.ledger.groups.indices
            if not is_index or any(
                isinstance(step, Reference) and step.name == name for step in formula.steps
            ):
                named[name] = self.missing(name, Use(root, path, formula.text)) if node is None else node
        self.ledger.used.update(named.values())
        return named

    def _reduced(self, formula: Formula, path: KeyPath, named: Mapping[str, Expression]) -> Expression:
        """A scalar that is made of members."""
        try:
            node = tensor_of(self.ledger, formula, named, (), self.is_instant).node
            value = self.ledger.array(node)
            if value is not None and not math.isfinite(value) and not is_infinity_written(value, node):
                fix = "look for a division by 0"
                raise Mistake(f"{quote(formula.text)}, which is not finite", "a finite value", fix)
        except Mistake as mistake:
            self.ledger.report.add(path, *mistake.args)
            return BROKEN
        return node

    def _assemble(self, formula: Formula, root: KeyPath, path: KeyPath, owner: str = "") -> Expression:
        named = self._named(formula, root, path, owner)
        if BROKEN in named.values():
            return BROKEN
        has_members = not named.keys().isdisjoint(self.ledger.groups.mentions)
        if formula.has_indices or has_members or len(named) < len(formula.names):
            return self._reduced(formula, path, named)
        stack: list[Expression] = []
        try:
            for step in formula.steps:
                if isinstance(step, tuple):
                    stack[-step[1] :] = [self._operation(step[0], tuple(stack[-step[1] :]))]
                else:
                    stack.append(step if isinstance(step, Number) else named[str(step)])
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
