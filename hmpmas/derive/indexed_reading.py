"""The `Reading` of any problem that is not plain. It goes by the file's entries, and not by members."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import sympy as sp

from hmpmas.derive.algebra import Expr, Named, Role, named, number
from hmpmas.derive.control_law import control_law, held_law
from hmpmas.derive.document import Line, formula, sentence
from hmpmas.derive.formulas import Formulas
from hmpmas.derive.indexed import Indices, Stem, slots_of
from hmpmas.derive.reading import Entry, Limit, horizon, mass_of, run_multiplier, timing_in_numbers, values
from hmpmas.derive.scope import Letters, marked, partial, subscripted
from hmpmas.problem.decisions import depends_on
from hmpmas.problem.definition import Autonomous, Exit, Fixed, Problem, duration_of, written_exit
from hmpmas.problem.indexing.groups import Pattern
from hmpmas.problem.indexing.members import Shape, by_base_name, split_member
from hmpmas.problem.indexing.pieces import Pieces
from hmpmas.problem.names import FileNames
from hmpmas.problem.syntax import Comparison, flow_ends, parse

_MEANINGS = {
    "same": "same[i, j] is 1 where i and j are one member, and else 0.",
    "exists": "exists[i] is 1 where there is such a member, and else 0. A member beyond either end counts as 0.",
}


class _Constraint(NamedTuple):
    label: str
    shape: Shape
    pattern: Pattern
    indices: Indices
    during: Any = None
    # 1 for the members that it is in force for, and else 0.
    stands: Expr = sp.S.One


class IndexedReading:
    def __init__(
        self, problem: Problem, file: FileNames, index: int, letters: Letters, with_controls: bool
    ) -> None:
        self._problem, self._file, self._index, self._letters = problem, file, index, letters
        names = self._names = file.phases[index]
        # A multiplier's term has this sign, so that the multiplier is a price.
        self._sign = -1 if problem.maximises else 1
        # A peak may be that of a control.
        self._formulas = Formulas(
            file, names.states, names.controls if with_controls or file.has_peaks else ()
        )
        self._members, self._read = self._formulas.members, self._formulas.read
        self._costates = {name: self._costate(name) for name in names.states}
        self.time, self.states = self._formulas.time, self._formulas.symbols(names.states)
        self.controls = self._formulas.symbols(names.controls if with_controls else ())
        self.costates = [self._members.general(stem) for stem in self._costates.values()]

    def _costate(self, name: str, mark: str = "") -> Stem:
        plain = subscripted(self._letters.costate, name, Role.COSTATE)
        return Stem(marked(plain, mark) if mark else plain, self._file.indexing.shapes.get(name, ()))

    def introduction(self) -> Iterator[Line]:
        document, indexing = self._problem.document, self._file.indexing
        starts = [
            f"{key} = {value}"
            for key, value in document["initial"].items()
            if not isinstance(value, list | Mapping)
        ]
        yield sentence(
            *horizon(self._problem, self.time), f" At the start, {', '.join(starts)}." if starts else ""
        )
        for group, labels in indexing.labels.items():
            own = [
                self._members.position(group, slot) for slot in slots_of(self._members.formal((group, group)))
            ]
            yield sentence(
                "The indices ", own[0], " and ", own[1], f" run over the {len(labels):,} members of {group}."
            )
        if self._problem.breaks:
            yield sentence(
                "Where the data jump, the costates are continuous, and the controls and the Hamiltonian may jump."
            )
        for position, (each, comparison) in enumerate(self._constraints(on_run=True), 1):
            multiplier = self._multiplier(self._letters.run, str(position), each)
            yield run_multiplier(each.label, comparison.text, comparison.relation, multiplier)
        for name, stem in self._formulas.decisions.items():
            value = self._file.document["decisions"][name]
            lower, upper = (self._bound(name, value, side) for side in (0, 1))
            yield sentence(
                "The decision ", self._members.general(stem), " lies from ", lower, " to ", upper, "."
            )
        if depends_on(self._formulas.decisions, self._problem.initial):
            yield sentence(
                "The first share of a decision's slope is the costates at the start, "
                "times the slopes of the initial states in it."
            )

    def chosen(self) -> list[Named]:
        stems = *self._formulas.decisions.values(), *(peak.stem for peak in self._formulas.peaks.values())
        return [self._members.general(stem) for stem in stems]

    def _constraints(self, on_run: bool) -> Iterator[tuple[_Constraint, Comparison]]:
        present = {*self._problem.run_constraints, *self._problem.phases[self._index].path_constraints}
        present |= {split_member(label)[0] + "[]" for label in present}
        for label, (_, value, _) in self._names.entries("constraints").items():
            found: list[tuple[str, Shape, Pattern, Indices, Any]] = [(label, (), (), (), value)]
            if isinstance(value, Pieces):
                name = label.removesuffix("[]")
                shape = self._file.ledger.groups.shape_of(name, [(x.path, x.subscripts[0]) for x in value])
                claims = self._formulas.claims(value, [(name, shape)])
                found = [(x.piece.path[-1], shape, x.pattern, x.indices, x.piece.value) for x in claims]
            for position, (text, shape, pattern, indices, written) in enumerate(
                found if label in present else ()
            ):
                holds, during = (
                    (written["holds"], written["during"]) if isinstance(written, Mapping) else (written, None)
                )
                comparison = parse(holds)
                if isinstance(comparison, Comparison) and self._is_on_run(comparison) == on_run:
                    stands = self._members.stands(shape, pattern, (other[2] for other in found[:position]))
                    yield _Constraint(text, shape, pattern, indices, during, stands), comparison

    def _is_on_run(self, comparison: Comparison) -> bool:
        """One on decisions alone is final, though it does not say so."""
        texts = (each.text for each in self._problem.run_constraints.values())
        return bool(comparison.left.over or comparison.right.over) or comparison.text in texts

    def _multiplier(
        self, letter: Named, subscript: str, constraint: _Constraint, as_mass: bool = False
    ) -> Named:
        plain = subscripted(letter, subscript, Role.MULTIPLIER)
        return self._members.at(
            Stem(mass_of(plain) if as_mass else plain, constraint.shape), constraint.pattern
        )

    def dynamics(self) -> tuple[list[Expr], Expr, list[Limit]]:
        names, limits = self._names, list[Limit]()
        terms: defaultdict[frozenset[str], list[Expr]] = defaultdict(list)
        for indices, term in (*self._flows(), *self._raw_dynamics()):
            terms[frozenset(indices)].append(term)
        motion = sp.Add(
            *(self._members.over("sum", tuple(sorted(x)), sp.Add(*own)) for x, own in terms.items())
        )
        rates = self._members.gradient(motion)
        hamiltonian = self._read(names.running, names.section.get("cost", self._file.document.get("cost", 0)))
        for each, value in self._path_constraints():
            name = split_member(each.label)[0]
            multiplier, mass = (self._multiplier(self._letters.path, name, each, x) for x in (False, True))
            during = (
                f" It is 0 outside the times {each.during[0]} to {each.during[1]}." if each.during else ""
            )
            pushed = self._members.over("sum", each.indices, self._sign * mass * value)
            limits.append(Limit(each.label, multiplier, value, mass, pushed, during))
            hamiltonian += self._members.over("sum", each.indices, self._sign * multiplier * value)
        return (
            [rates[costate] for costate in self.costates],
            hamiltonian + motion + self._priced("integral"),
            limits,
        )

    def _path_constraints(self) -> Iterator[tuple[_Constraint, Expr]]:
        """Each with what must be at most 0."""
        for each, comparison in self._constraints(on_run=False):
            sides = comparison.left, comparison.right
            left, right = (self._read(self._names.running, x, each.indices) for x in sides)
            yield each, each.stands * (left - right if comparison.relation == "<=" else right - left)
        if self._file.has_peaks:
            self.final_cost()
        for stem, inside in self._formulas.peaks.values():
            indices = self._members.formal(stem.shape)
            limit = _Constraint(stem.plain.text, stem.shape, slots_of(indices), indices)
            yield limit, inside - self._members.general(stem)

    def _flows(self) -> Iterator[tuple[Indices, Expr]]:
        members, shapes = self._members, self._file.indexing.shapes
        for key, (_, value, _) in self._names.entries("flows").items():
            source, target = flow_ends(key)
            if not {source, target} <= {None, *self._costates}:
                continue
            ends = [(name or "", shapes.get(name or "", ())) for name in (source, target)]
            shape, split = (*ends[0][1], *ends[1][1]), len(ends[0][1])
            claims = self._formulas.claims(value, ends) if isinstance(value, Pieces) else []
            entries = [(x.pattern, x.indices, x.piece.value) for x in claims] or [((), (), value)]
            for position, (pattern, indices, written) in enumerate(entries):
                rate = self._read(self._names.running, written, indices)
                rate *= members.stands(shape, pattern, (stronger for stronger, _, _ in entries[:position]))
                gained = members.at(self._costates[target], pattern[split:]) if target else 0
                yield (
                    indices,
                    rate * (gained - (members.at(self._costates[source], pattern[:split]) if source else 0)),
                )

    def _raw_dynamics(self) -> Iterator[tuple[Indices, Expr]]:
        for name, (_, value, _) in self._names.entries("dynamics").items():
            if stem := self._costates.get(name):
                rate = self._formulas.piecewise(
                    name, value, self._formulas.reader(self._names.running), sp.S.Zero
                )
                yield self._members.formal(stem.shape), rate * self._members.general(stem)

    def _priced(self, kind: str) -> Expr:
        total, scope = sp.S.Zero, self._names.integrand if kind == "integral" else self._names.final
        for position, (each, comparison) in enumerate(self._constraints(on_run=True), 1):
            left, right, relation = comparison.left, comparison.right, comparison.relation
            inside, is_floor = (right, relation == "<=") if right.over else (left, relation == ">=")
            if (inside.over or "final") == kind:
                value = self._read(scope, inside, each.indices)
                if not inside.over:
                    value -= self._read(scope, right, each.indices)
                if each.during:
                    window = f"if(({each.during[0]}) <= t <= ({each.during[1]}), 1, 0)"
                    value *= self._read(scope, window, each.indices)
                term = each.stands * self._multiplier(self._letters.run, str(position), each) * value
                total += self._members.over("sum", each.indices, -term if is_floor else term)
        return self._sign * total

    def final_cost(self) -> Expr:
        return self._read(self._names.final, self._file.document.get("terminal_cost", 0)) + self._priced(
            "final"
        )

    def timing(self, way: Exit) -> list[Expr]:
        phase, constants = self._problem.phases[self._index], self._names.constants
        timing = timing_in_numbers(phase, way)
        if depends_on(self._formulas.decisions, duration_of(phase)):
            timing = [self._read(constants, each) for each in self._names.section["duration"]]
        if isinstance(way.trigger, Fixed):
            timing[1] = number(way.trigger.time.value)
            if depends_on(self._formulas.decisions, way.trigger):
                timing[1] = self._read(constants, written_exit(self._problem, self._index, way))
        return timing

    def guard(self, way: Exit) -> tuple[Expr, Expr]:
        comparison = parse(written_exit(self._problem, self._index, way))
        assert isinstance(comparison, Comparison) and isinstance(way.trigger, Autonomous)
        left, right = (self._read(self._names.guard, side) for side in (comparison.left, comparison.right))
        # As in the problem, a constant side is on the right.
        return (left, right) if comparison.relation == way.trigger.guard.relation else (right, left)

    def entry(self, way: Exit) -> Entry:
        assert way.target is not None
        following, members = self._file.phases[way.target], self._members
        scope, written = following.entering(self._names), following.section.get("jump", {})
        after, jump, priced = Formulas(self._file, following.states, ()), [], sp.S.Zero
        for name, state in zip(following.states, after.symbols(following.states), strict=True):
            value = self._formulas.symbols([name])[0] if name in self._costates else sp.S.Zero
            if name in written:
                value = self._formulas.piecewise(name, written[name], self._formulas.reader(scope), value)
            costate = self._costate(name, "+")
            jump.append((state, value))
            priced += members.over("sum", members.formal(costate.shape), value * members.general(costate))
        return Entry(self._read(scope, following.section.get("entry_cost", 0)), jump, priced)

    def gradient(self, scalar: Expr, label: Named) -> Mapping[Named, Expr]:
        members, slopes = self._members, self._members.gradient(scalar)
        for stem in (stem for stem, between in self._formulas.series.items() if "linear" in between):
            rate = members.general(Stem(partial(stem.plain, self.time), stem.shape))
            slopes[self.time] += members.over(
                "sum", members.formal(stem.shape), slopes[members.general(stem)] * rate
            )
        return slopes

    def control_laws(self, slopes: Mapping[Named, Expr]) -> Iterator[Line]:
        yield sentence("Control laws, each given the other controls:")
        phase, letters = self._problem.phases[self._index], self._letters
        if self._problem.maximises:
            lowered = letters.hamiltonian
            letters = replace(letters, hamiltonian=named(f"(-{lowered.text})", f"(-{lowered.tex})"))
        for u, (name, own) in zip(self.controls, by_base_name(phase.controls).items(), strict=True):
            lower, upper = (
                min(phase.controls[x].lower for x in own),
                max(phase.controls[x].upper for x in own),
            )
            value, stem = self._names.controls[name].value, self._formulas.variables[name]
            ends, slope = [self._bound(name, value, side) for side in (0, 1)], self._sign * slopes[u]
            periods = [phase.periods[x] for x in own if x in phase.periods and lower < upper]
            if periods:
                yield from held_law(u, ends, slopes[u], periods, self._letters)
            if len(periods) < len(own):
                is_hidden = any(self._members.reaches(symbol, stem) for symbol in slope.free_symbols - {u})
                bounds = replace(phase.controls[own[0]], lower=lower, upper=upper)
                yield from [sentence("For the members that are not held:")] if periods else ()
                yield from control_law(u, bounds, ends, slope, None if is_hidden else slope, letters)

    def _bound(self, name: str, value: Any, side: int) -> Expr:
        def read(written: Any, indices: Indices) -> Expr:
            pair = written["bounds"] if isinstance(written, Mapping) else written
            return self._read(self._names.constants, pair[side], indices)

        return self._formulas.piecewise(name, value, read, sp.S.Zero)

    def with_glossary(self, body: Iterable[Line]) -> Iterator[Line]:
        members, lines = self._members, list[Line]()
        symbols = [members.general(stem) for stem in self._formulas.parameters.values()]
        if scalars := [(symbol, symbol.value) for symbol in symbols if not math.isnan(symbol.value)]:
            lines.append(sentence("Parameters: ", *values(scalars)))
        if indexed := [part for symbol in symbols if math.isnan(symbol.value) for part in (symbol, ", ")]:
            lines.append(sentence("Parameters with a value for each member: ", *indexed[:-1], "."))
        for stem, between in self._formulas.series.items():
            lines.append(sentence(members.general(stem), f" is a series in time ({between})."))
        if defined := [stem for stem in self._formulas.definitions.values() if stem in members.bodies]:
            lines.append(sentence("Definitions:"))
            lines += [
                formula(members.general(stem), "=", members.bodies[stem].expression) for stem in defined
            ]
        lines = [self._written_out(line) for line in (*lines, *body)]
        shown = {
            x.text.partition("[")[0]
            for line in lines
            for part in line.parts
            if not isinstance(part, str)
            for x in part.free_symbols
        }
        yield from lines
        yield from (
            sentence(meaning) for word, meaning in _MEANINGS.items() if word in shown and members.uses(word)
        )

    def _written_out(self, line: Line) -> Line:
        parts = [part if isinstance(part, str) else sp.sympify(part) for part in line.parts]
        taken = tuple(
            x for part in parts if not isinstance(part, str) for x in self._members.indices_in(part)
        )
        # What stands on the left has the general indices, though it may be no symbol of ours.
        taken += tuple(
            x.strip(" ⁺⁻*") for part in parts[:1] if isinstance(part, Named) for x in _subscripts(part.text)
        )
        return replace(
            line, parts=tuple(x if isinstance(x, str) else self._members.written_out(x, taken) for x in parts)
        )


def _subscripts(text: str) -> list[str]:
    return text.rpartition("[")[2].partition("]")[0].split(",") if "[" in text else []
