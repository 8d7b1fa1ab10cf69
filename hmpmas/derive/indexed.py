"""Symbols with subscripts, sums over members, and derivatives through both.

A sum is a symbol of its own until it is printed. So no expression binds an index, and renaming one is safe.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import sympy as sp

from hmpmas.derive.algebra import Expr, Named, Over, Role, call, named
from hmpmas.derive.tex import tex_name
from hmpmas.problem.indexing.groups import Pattern, Slot
from hmpmas.problem.indexing.members import Indexing, Shape

Indices = tuple[str, ...]
_CONSTANT = (Role.PARAMETER, Role.MULTIPLIER)


@dataclass(frozen=True, eq=False)
class Stem:
    """A name without its subscripts."""

    plain: Named
    shape: Shape


@dataclass(frozen=True)
class Body:
    """What a stem stands for at the indices `formal`: an expression, or its sum, max or min `over` others."""

    formal: Indices
    expression: Expr
    word: str = ""
    over: Indices = ()


class Members:
    def __init__(self, indexing: Indexing) -> None:
        self.indexing = indexing
        self.bodies: dict[Stem, Body] = {}
        self.parts: dict[Named, tuple[Stem, Pattern]] = {}
        self._symbols: dict[tuple[Stem, Pattern], Named] = {}
        self._sums: dict[Body, Stem] = {}
        self._ours: dict[tuple[str, str], Stem] = {}

    def group(self, index: str) -> str:
        return self.indexing.indices[index.partition("#")[0].rstrip("'")]

    def free_index(self, group: str, taken: Iterable[str]) -> str:
        own = [index for index, its in self.indexing.indices.items() if its == group and index != group] or [
            group
        ]
        names = (index + "'" * primes for primes in count() for index in own)
        return next(name for name in names if name not in set(taken))

    def formal(self, shape: Shape) -> Indices:
        found: list[str] = []
        for group in shape:
            found.append(self.free_index(group, found))
        return tuple(found)

    def general(self, stem: Stem) -> Named:
        return self.at(stem, slots_of(self.formal(stem.shape)))

    def at(self, stem: Stem, slots: Pattern) -> Named:
        if (stem, slots) not in self._symbols:
            plain, written = (
                stem.plain,
                [self._subscript(*pair) for pair in zip(stem.shape, slots, strict=True)],
            )
            text, tex = ", ".join(text for text, _ in written), ",".join(tex for _, tex in written)
            has_subscript = "_{" in plain.tex and plain.tex.endswith("}") and "^" not in plain.tex
            has_subscript &= not plain.tex.startswith((r"\mathsf", r"\textit"))
            tex = f"{plain.tex[:-1]},{tex}}}" if has_subscript else f"{{{plain.tex}}}_{{{tex}}}"
            symbol = named(f"{plain.text}[{text}]", tex, plain.role) if slots else plain
            if not plain.text:
                symbol.text, symbol.tex = written[0]
            self._symbols[stem, slots], self.parts[symbol] = symbol, (stem, slots)
        return self._symbols[stem, slots]

    def _subscript(self, group: str, slot: Slot) -> tuple[str, str]:
        if slot.name is None:
            label = self.indexing.members("", (group,))[slot.offset][1:-1]
            return label, tex_name(label)
        index, shift = slot.name.rstrip("'"), f"{slot.offset:+}" * bool(slot.offset)
        return slot.name + shift, tex_name(index) + slot.name[len(index) :] + shift

    def _our(self, text: str, tex: str, group: str, slots: Pattern) -> Named:
        stem = self._ours.setdefault(
            (text, group), Stem(named(text, tex, Role.PARAMETER), (group,) * len(slots))
        )
        return self.at(stem, slots)

    def position(self, group: str, slot: Slot) -> Expr:
        if slot.name is None:
            return sp.Integer(slot.offset + 1)
        return self._our("", "", group, (slot._replace(offset=0),)) + slot.offset

    def same(self, group: str, first: Slot, second: Slot) -> Expr:
        if first.name == second.name:
            return sp.Integer(first.offset == second.offset)
        return self._our("same", r"\delta", group, (first, second) if first.name else (second, first))

    def exists(self, group: str, slot: Slot) -> Expr:
        if slot.name is None:
            return sp.Integer(0 <= slot.offset < len(self.indexing.labels[group]))
        return self._our("exists", r"\chi", group, (slot,)) if slot.offset else sp.S.One

    def size(self, group: str) -> Expr:
        return sp.Integer(len(self.indexing.labels[group]))

    def uses(self, word: str) -> bool:
        return any(text == word for text, _ in self._ours)

    def indices_in(self, expression: Expr) -> Indices:
        symbols = sorted(expression.free_symbols & self.parts.keys(), key=lambda symbol: symbol.dummy_index)
        return tuple(
            dict.fromkeys(slot.name for symbol in symbols for slot in self.parts[symbol][1] if slot.name)
        )

    def renamed(self, expression: Expr, new: Mapping[str, Slot]) -> Expr:
        def moved(symbol: Named) -> Expr:
            stem, old = self.parts[symbol]
            slots = tuple(_moved(slot, new) for slot in old)
            if stem in self._ours.values():
                make = {"": self.position, "same": self.same, "exists": self.exists}[stem.plain.text]
                return make(stem.shape[0], *slots)  # type: ignore[operator]
            pairs = zip(stem.shape, slots, strict=True)
            return (
                self.at(stem, slots)
                if all(x.name or self.exists(group, x) for group, x in pairs)
                else sp.S.Zero
            )

        return expression.xreplace(
            {symbol: moved(symbol) for symbol in expression.free_symbols & self.parts.keys()}
        )

    def match(self, shape: Shape, pattern: Pattern, wanted: Pattern) -> tuple[dict[str, Slot], Expr]:
        """The indices at which `pattern` names the member `wanted`, and a factor that is 1 if there are such."""
        new: dict[str, Slot] = {}
        factor = sp.S.One
        for group, slot, target in zip(shape, pattern, wanted, strict=True):
            if slot.name and slot.name not in new:
                new[slot.name] = Slot(target.name, target.offset - slot.offset)
                factor *= self.exists(group, new[slot.name]) if slot.offset else 1
            else:
                factor *= self.same(group, target, _moved(slot, new))
        return new, factor

    def stands(self, shape: Shape, pattern: Pattern, stronger: Iterable[Pattern]) -> Expr:
        """1 where `pattern` names a member that exists and that none of the `stronger` names, and else 0."""
        unclaimed = (1 - self.match(shape, other, pattern)[1] for other in stronger)
        return sp.Mul(*map(self.exists, shape, pattern), *unclaimed)

    def over(self, word: str, indices: Indices, expression: Expr) -> Expr:
        """Of a sum, what does not depend on the indices stands in front."""
        if not indices or expression == 0:
            return expression
        front, present = sp.S.One, self.indices_in(expression)
        if word == "sum":
            front = sp.Mul(*(self.size(self.group(index)) for index in indices if index not in present))
            indices, factors = tuple(x for x in indices if x in present), sp.Mul.make_args(expression)
            inside = [factor for factor in factors if set(indices) & set(self.indices_in(factor))]
            front, expression = front * sp.Mul(*(x for x in factors if x not in inside)), sp.Mul(*inside)
        if not indices:
            return front
        body = Body(
            tuple(x for x in self.indices_in(expression) if x not in indices), expression, word, indices
        )
        if body not in self._sums:
            # It is constant only if all in it is.
            roles = (symbol.role for symbol in expression.free_symbols)
            role = max(roles, key=lambda each: (each not in _CONSTANT, each), default=Role.PARAMETER)
            self._sums[body] = Stem(named(word, word, role), tuple(map(self.group, body.formal)))
            self.bodies[self._sums[body]] = body
        return front * self.at(self._sums[body], slots_of(body.formal))

    def gradient(self, scalar: Expr) -> defaultdict[Named, Expr]:
        """By each stem's general member, with the chain rule run backwards through definitions and sums."""
        shares: defaultdict[Stem, list[Expr]] = defaultdict(list)

        def spread(expression: Expr, weight: Expr, summed: Indices) -> None:
            for term in sp.Add.make_args(expression):
                for symbol in sorted(
                    term.free_symbols & self.parts.keys(), key=lambda each: each.dummy_index
                ):
                    if symbol.role not in _CONSTANT:
                        shares[self.parts[symbol][0]].append(
                            self._share(weight * term.diff(symbol), symbol, summed)
                        )

        spread(scalar, sp.S.One, ())
        for stem, body in reversed(list(self.bodies.items())):
            if stem in shares:
                back = dict(zip(self.formal(stem.shape), slots_of(body.formal), strict=True))
                weight = self.renamed(sp.Add(*shares.pop(stem)), back)
                if body.word in ("max", "min"):
                    weight *= call("attains", body.expression, self.at(stem, slots_of(body.formal)))
                spread(body.expression, weight, (*body.formal, *body.over))
        return defaultdict(
            lambda: sp.S.Zero, {self.general(stem): sp.Add(*own) for stem, own in shares.items()}
        )

    def _share(self, slope: Expr, symbol: Named, summed: Indices) -> Expr:
        stem, slots = self.parts[symbol]
        formal = self.formal(stem.shape)
        new, factor = self.match(stem.shape, slots, slots_of(formal))
        rest: list[str] = []
        for index in (index for index in summed if index not in new):
            rest.append(self.free_index(self.group(index), (*formal, *rest)))
            new[index] = Slot(rest[-1], 0)
        return self.over("sum", tuple(rest), factor * self.renamed(slope, new))

    def reaches(self, expression: Expr, stem: Stem) -> bool:
        """Whether it depends on any member of `stem`."""
        seen, waiting = set[Stem](), [expression]
        while waiting:
            fresh = {self.parts[x][0] for x in waiting.pop().free_symbols & self.parts.keys()} - seen
            seen |= fresh
            waiting += [self.bodies[each].expression for each in fresh if each in self.bodies]
        return stem in seen

    def written_out(self, expression: Expr, taken: Indices) -> Expr:
        """With each sum in its place, over indices that are not `taken`."""
        sums = {}
        for symbol in expression.free_symbols & self.parts.keys():
            stem, slots = self.parts[symbol]
            if (body := self.bodies.get(stem)) and body.word:
                own: list[str] = []
                for index in body.over:
                    own.append(self.free_index(self.group(index), (*taken, *own)))
                new = dict(zip((*body.formal, *body.over), (*slots, *slots_of(own)), strict=True))
                inside = self.written_out(self.renamed(body.expression, new), (*taken, *own))
                sums[symbol] = Over(
                    inside,
                    named(body.word, body.word, Role.PARAMETER),
                    *(self.position(self.group(x), Slot(x, 0)) for x in own),
                )
        return expression.xreplace(sums)


def slots_of(indices: Sequence[str]) -> Pattern:
    return tuple(Slot(index, 0) for index in indices)


def _moved(slot: Slot, new: Mapping[str, Slot]) -> Slot:
    other = new.get(slot.name or "")
    return Slot(other.name, other.offset + slot.offset) if other else slot
