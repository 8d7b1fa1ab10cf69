"""A problem file's formulas as they are written, with their indices, series and conditions, in SymPy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import sympy as sp

from hmpmas.derive.algebra import Expr, Named, Role, number, operate
from hmpmas.derive.indexed import Body, Indices, Members, Stem, slots_of
from hmpmas.derive.scope import new_symbol
from hmpmas.problem.decisions import depends_on
from hmpmas.problem.expression import Number, Parameter
from hmpmas.problem.indexing.groups import Pattern, Slot
from hmpmas.problem.indexing.members import Shape, shifted
from hmpmas.problem.indexing.pieces import Claim, Claims, Pieces
from hmpmas.problem.names import FileNames
from hmpmas.problem.scope import Scope, inherited
from hmpmas.problem.syntax import REDUCTIONS, Formula, Opening, Reference, Size, parse_formula


class Peak(NamedTuple):
    """A constant to be chosen, which must stay above `inside`. That is written for its general member."""

    stem: Stem
    inside: Expr


class Formulas:
    """A `Scope` of the loader says what each name means. One that it lacks counts as 0, as it does there."""

    def __init__(self, file: FileNames, states: Iterable[str], controls: Iterable[str]) -> None:
        self.file, self.members = file, Members(file.indexing)
        self._taken: set[str] = set()
        self.time = self.members.general(self.new("t", Role.TIME))
        self.variables = {name: self.new(name, Role.STATE) for name in states}
        self.variables |= {name: self.new(name, Role.CONTROL) for name in controls}
        self.parameters: dict[Any, Stem] = {}
        # By the place of their entry in the file, and what it comes to: that may differ across a switch.
        self.definitions: dict[tuple[tuple[str, ...], Expr], Stem] = {}
        self._as_read: dict[tuple[Scope, str], Stem] = {}
        self.series: dict[Stem, str] = {}
        self.decisions = {name: self.new(name, Role.DECISION) for name in sorted(file.ledger.decisions)}
        # By the formula that has it, and its place there.
        self.peaks: dict[tuple[str, int], Peak] = {}

    def new(self, name: str, role: Role, shape: Shape = ()) -> Stem:
        return Stem(new_symbol(self._taken, name, role), self.file.indexing.shapes.get(name, shape))

    def claims(self, pieces: Pieces, ends: Sequence[tuple[str, Shape]]) -> list[Claim]:
        """The strongest first."""
        return list(Claims(self.file.ledger, pieces, ends))

    def piecewise(self, name: str, value: Any, read: Callable[[Any, Indices], Expr], otherwise: Expr) -> Expr:
        """For the general member of `name`, from the entries for all and for some."""
        if not isinstance(value, Pieces):
            return read(value, ())
        shape = self.file.indexing.shapes[name]
        wanted, found, covered = slots_of(self.members.formal(shape)), sp.S.Zero, sp.S.Zero
        only_singles = True
        for claim in self.claims(value, [(name, shape)]):
            new, applies = self.members.match(shape, claim.pattern, wanted)
            only_singles &= not claim.indices
            # Single members do not overlap, unless a phase replaces one.
            applies *= 1 if only_singles and not covered.has(applies) else 1 - covered
            found += applies * self.members.renamed(read(claim.piece.value, claim.indices), new)
            covered += applies
        return found + (1 - covered) * otherwise

    def reader(self, scope: Scope, owner: str = "") -> Callable[[Any, Indices], Expr]:
        return lambda value, bound: self.read(scope, value, bound, owner)

    def read(self, scope: Scope, value: Any, bound: Indices = (), owner: str = "") -> Expr:
        formula = value if isinstance(value, Formula) else parse_formula(value)
        groups, members = self.file.ledger.groups, self.members
        stack: list[Expr] = []
        open_sums = [bound]
        for place, step in enumerate(formula.steps):
            taken = [index for own in open_sums for index in own]
            if isinstance(step, Number):
                stack.append(number(step.value))
            elif isinstance(step, Size):
                stack.append(members.size(groups.indices[step.group]))
            elif isinstance(step, Opening):
                words = [
                    *(shifted(x)[0] for x in step.subscripts),
                    *(x for x in step.names if x not in self.file.kinds),
                ]
                open_sums.append(
                    tuple(x for x in dict.fromkeys(words) if x in groups.indices and x not in taken)
                )
            elif isinstance(step, Reference):
                slots = groups.pattern(step.name, groups.shape(step.name), step.subscripts)
                stack.append(self._named(scope, step.name, slots, owner))
            elif isinstance(step, str) and step in groups.indices and step not in self.file.kinds:
                stack.append(members.position(groups.indices[step], Slot(step, 0)))
            elif isinstance(step, str):
                shape = groups.shape(step)
                own = tuple(
                    f"{group}#{len(open_sums)}.{shape[:k].count(group)}" for k, group in enumerate(shape)
                )
                open_sums[-1] = tuple(dict.fromkeys((*open_sums[-1], *own)))
                stack.append(self._named(scope, step, slots_of(own), owner))
            elif step[0] in REDUCTIONS and step[1] == 1:
                over, inside = open_sums.pop(), stack.pop()
                is_whole_matrix = step[0] == "spectral_radius" and len(over) < 2
                stack.append(
                    members.over(step[0], members.indices_in(inside) if is_whole_matrix else over, inside)
                )
            elif step[0] == "peak":
                stack.append(self._peak((formula.text, place), stack.pop()))
            else:
                stack[-step[1] :] = [operate(step[0], stack[-step[1] :])]
        return stack[0]

    def _peak(self, key: tuple[str, int], inside: Expr) -> Named:
        members, indices = self.members, self.members.indices_in(inside)
        if key not in self.peaks:
            stem = self.new(f"peak{len(self.peaks) + 1}", Role.DECISION, tuple(map(members.group, indices)))
            general = dict(zip(indices, slots_of(members.formal(stem.shape)), strict=True))
            self.peaks[key] = Peak(stem, members.renamed(inside, general))
        return members.at(self.peaks[key].stem, slots_of(indices))

    def _named(self, scope: Scope, name: str, slots: Pattern, owner: str) -> Expr:
        key = inherited(name) if name == owner and inherited(name) in scope.pending else name
        node = scope.nodes.get(key)
        if name in self.variables and node is not None:
            return self.members.at(self.variables[name], slots)
        if key in scope.pending and scope.pending[key].key is None:
            return self.members.at(self._definition(scope, name, key, Role.DEFINITION), slots)
        if (own_key := getattr(node, "key", None)) in self.decisions:
            return self.members.at(self.decisions[own_key], slots)
        if depends_on(self.decisions, node):
            scopes = (self.file.constants, *(phase.constants for phase in self.file.phases))
            home = next(each for each in scopes if each.nodes.get(key) is node and key in each.pending)
            return self.members.at(self._definition(home, name, key, Role.DECISION), slots)
        if hasattr(node, "key"):
            return self.members.at(self._parameter(name, node), slots)
        constants = {"t": self.time, "pi": sp.pi, "π": sp.pi, "inf": sp.oo, "infinity": sp.oo}
        return sp.S.Zero if name in self.file.kinds else constants[name.lower()]

    def _parameter(self, name: str, node: Any) -> Stem:
        key = name, node.value if isinstance(node, Parameter) else node.value.tobytes()
        if key not in self.parameters:
            self.parameters[key] = self.new(name, Role.PARAMETER)
            if isinstance(node, Parameter):
                self.parameters[key].plain.value = node.value
        return self.parameters[key]

    def _definition(self, scope: Scope, name: str, key: str, role: Role) -> Stem:
        if (scope, key) in self._as_read:
            return self._as_read[scope, key]
        path, value, _ = scope.pending[key]
        formal, body = self.members.formal(self.file.indexing.shapes.get(name, ())), None
        if path[0] != "series":
            is_partial = isinstance(value, Pieces) and key == name and inherited(name) in scope.pending
            rest = self._named(scope, name, slots_of(formal), name) if is_partial else sp.S.Zero
            body = self.piecewise(name, value, self.reader(scope, name if key == name else ""), rest)
        if (path, body) not in self.definitions:
            stem = self.definitions[path, body] = self.new(name, role)
            if body is None:
                kinds = [piece.value for piece in value] if isinstance(value, Pieces) else [value]
                self.series[stem] = " or ".join(dict.fromkeys(each["between"] for each in kinds))
            else:
                self.members.bodies[stem] = Body(formal, body)
        return self._as_read.setdefault((scope, key), self.definitions[path, body])

    def symbols(self, names: Iterable[str]) -> list[Named]:
        return [self.members.general(self.variables[name]) for name in names]
