"""Comparisons: the guards that end phases, and path, integral and final constraints."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hmpmas.problem.definition import Condition, RunConstraint
from hmpmas.problem.expression import Expression, walk
from hmpmas.problem.indexing.members import by_base_name
from hmpmas.problem.indexing.pieces import Pieces
from hmpmas.problem.ledger import BROKEN
from hmpmas.problem.mistakes import Mistake, quote
from hmpmas.problem.names import FileNames, PhaseNames
from hmpmas.problem.reach import Reach, reaches
from hmpmas.problem.scope import Entry, Scope
from hmpmas.problem.syntax import Comparison, Formula, Relation, misplaced, parse, parse_formula

_REVERSED: dict[Relation, Relation] = {"<=": ">=", ">=": "<=", "==": "=="}


def conditions(scope: Scope, reach: Reach, comparison: Comparison, equality_fix: str) -> dict[str, Condition]:
    """A guard or a path constraint for each member, with its constant side on the right. Raises `Mistake`."""
    for side in (comparison.left, comparison.right):
        if side.over:
            raise misplaced(side)
    earlier = len(scope.resolved)
    lefts, rights = reach.resolve(scope, comparison.left), reach.resolve(scope, comparison.right)
    relation = comparison.relation
    if relation == "==":
        raise Mistake(f"the equality {quote(comparison.text)}", "`<=` or `>=`", equality_fix)
    if lefts[0] is BROKEN or rights[0] is BROKEN:
        return {}
    if scope.ledger.constant(lefts[0]) is not None:
        if scope.ledger.constant(rights[0]) is not None:
            found = f"{quote(comparison.text)}, which compares two constants"
            raise Mistake(found, "something that changes during the run", "put a state on one side")
        lefts, relation, rights = rights, _REVERSED[relation], lefts
    kept = {
        member: Condition(left, relation, right, comparison.text)
        for member, left, right in zip(reach.members, lefts, rights, strict=True)
        # A cap of `inf` for one member lifts it.
        if not reach.standing or scope.ledger.constant(right) != (math.inf if relation == "<=" else -math.inf)
    }
    if len(kept) < len(reach.members):
        # Only the caps that are left need be finite.
        scope.resolved[earlier:] = [x for x in scope.resolved[earlier:] if scope.ledger.array(x.node) is None]
        for condition in kept.values():
            scope.note(reach.entry.path, comparison.right.text, condition.right)
    return kept


def _window(scope: Scope, reach: Reach, outside: int) -> Formula | None:
    """1 while a constraint is in force. Raises `Mistake`."""
    if not isinstance(reach.entry.value, Mapping):
        return None
    written = reach.entry.value["during"]
    sides = [reach.resolve(scope, value) for value in written]
    scope.ledger.shaping += [node for side in sides for node in side]
    firsts, lasts = (np.array([scope.ledger.constant(node) for node in side], dtype=float) for side in sides)
    if np.isnan([firsts, lasts]).any():
        return None
    (start, end), shown = scope.ledger.horizon, f"{firsts[0]:g} to {lasts[0]:g}"
    if (firsts >= lasts).any():
        raise Mistake(
            f"`during` from {shown}", "an earlier time and a later one", "swap them, or widen the span"
        )
    if ((firsts >= end) | (lasts <= start)).all():
        scope.ledger.report.warn(reach.entry.path, f"this is never in force: {shown} is outside the run")
    first, last = (re.sub(r"(?i)(?<![\w.])inf(inity)?\b", ".inf", str(value)) for value in written)
    return parse_formula(f"if(({first}) <= t <= ({last}), 1, {outside})")


def _text(entry: Entry, comparison: Comparison) -> str:
    during = entry.value["during"] if isinstance(entry.value, Mapping) else None
    return comparison.text + (f" during {during[0]} to {during[1]}" if during else "")


def _comparison(value: Any) -> Comparison:
    parsed = parse(value["holds"] if isinstance(value, Mapping) else value)
    if isinstance(parsed, Formula):
        fix = "compare it with a bound, as in `I <= 0.1` or `integral(u) <= 10`"
        raise Mistake(quote(parsed.text), "a comparison", fix)
    return parsed


class Constraints:
    """The constraints of a file. Those on the whole run are in `on_run`; each phase asks for its part."""

    def __init__(self, file: FileNames) -> None:
        self.file = file
        self.on_run: dict[str, RunConstraint] = {}
        self._insides: list[tuple[Reach, Formula]] = []
        top = file.document.get("constraints", {})
        for reach in self._reaches({label: Entry(("constraints", label), top[label]) for label in top}):
            try:
                self._read_top(reach, _comparison(reach.entry.value))
            except Mistake as mistake:
                file.report.add(reach.entry.path, *mistake.args)
        self._run_labels = {label for reach, _ in self._insides for label in reach.members}

    def _reaches(self, entries: Mapping[str, Entry]) -> Iterator[Reach]:
        ledger = self.file.ledger
        for label, entry in entries.items():
            name, shape = label, tuple[str, ...]()
            if isinstance(entry.value, Pieces):
                name = label.removesuffix("[]")
                shape = ledger.groups.shape_of(
                    name, [(piece.path, piece.subscripts[0]) for piece in entry.value]
                )
            yield from (
                reach for reach in reaches(ledger, name, entry, shape) if reach.entry.value is not None
            )

    def _read_top(self, reach: Reach, comparison: Comparison) -> None:
        inside, relation, other = comparison.left, comparison.relation, comparison.right
        if not inside.over:
            inside, relation, other = other, _REVERSED[relation], inside
        if not inside.over and self._is_on_decisions(comparison):
            inside, relation, other = (
                replace(comparison.left, over="final"),
                comparison.relation,
                comparison.right,
            )
            if self._moves(other):
                # Both sides go to the left, since a bound is a constant.
                steps, names = (
                    (*inside.steps, *other.steps, ("neg", 1), ("+", 2)),
                    (*inside.names, *other.names),
                )
                inside, other = replace(inside, steps=steps, names=names, has_indices=True), parse_formula(0)
        if not inside.over:
            return
        if window := _window(self.file.constants, reach, 0):
            if inside.over == "final":
                raise Mistake(
                    "`during` with final()", "it only along the run, or with integral()", "remove it"
                )
            steps, names = (*inside.steps, *window.steps, ("*", 2)), (*inside.names, *window.names)
            self._insides.append((reach, replace(inside, steps=steps, names=names, has_indices=True)))
        else:
            self._insides.append((reach, inside))
        if other.over:
            raise misplaced(other)
        for label, bound in zip(reach.members, reach.resolve(self.file.constants, other), strict=True):
            value = self.file.ledger.constant(bound)
            if value is None or math.isinf(value):
                raise Mistake(
                    f"the bound {quote(other.text)}", "a finite one", "use a large number in its place"
                )
            self.on_run[label] = RunConstraint(
                inside.over, relation, bound, value, _text(reach.entry, comparison)
            )

    def _moves(self, formula: Formula) -> bool:
        nodes = [self.file.constants.nodes[x] for x in formula.names if x in self.file.constants.nodes]
        decisions = by_base_name(self.file.document.get("decisions", ()))
        return any(getattr(node, "key", "") in decisions for node in walk(nodes, into_parameters=True))

    def _is_on_decisions(self, comparison: Comparison) -> bool:
        """Such as a budget that they share. It need only be checked once."""
        known = self.file.constants.nodes.keys() | self.file.ledger.groups.indices.keys()
        sides = comparison.left, comparison.right
        return all(known.issuperset(side.names) for side in sides) and any(map(self._moves, sides))

    def run_terms(self, phase: PhaseNames) -> dict[str, Expression]:
        terms: dict[str, Expression] = {}
        for reach, inside in self._insides:
            scope = phase.integrand if inside.over == "integral" else phase.final
            terms.update(zip(reach.members, reach.resolve(scope, inside), strict=True))
        return terms

    def along_path(self, phase: PhaseNames) -> dict[str, Condition]:
        found: dict[str, Condition] = {}
        for reach in self._reaches(phase.entries("constraints")):
            try:
                found |= self._path_constraints(phase, reach)
            except Mistake as mistake:
                self.file.report.add(reach.entry.path, *mistake.args)
        return found

    def _path_constraints(self, phase: PhaseNames, reach: Reach) -> dict[str, Condition]:
        is_own = reach.entry.path[0] == "phases"
        if taken := self._run_labels.intersection(reach.members):
            if is_own:
                found = f"the label {quote(min(taken))}, which a constraint on the whole run has"
                raise Mistake(found, "a label of its own", "rename it")
            return {}
        comparison = _comparison(reach.entry.value)
        names = phase.running.leaves(comparison.left.names + comparison.right.names)
        varies = any(phase.kinds.get(name) in ("state", "control") for name in names)
        lacking = [name for name in names if name not in phase.kinds and name in self.file.kinds]
        if not is_own and not varies and any(self.file.kinds[name] != "parameter" for name in lacking):
            return {}  # It limits only what this phase does not have.
        fix = "write `final(...) == ...` for the end of the run, or give a control equal bounds"
        result = conditions(phase.running, reach, comparison, fix)
        if result and not varies:
            fix = "limit a phase's length with `duration`, or the run's with `time.end`"
            raise Mistake(quote(comparison.text), "a constraint on a state or a control", fix)
        if window := _window(phase.constants, reach, -1):
            tests, text = (
                dict(zip(reach.members, reach.resolve(phase.running, window), strict=True)),
                _text(reach.entry, comparison),
            )
            return {label: replace(each, text=text, during=tests[label]) for label, each in result.items()}
        return result
