"""Comparisons: the guards that end phases, and path, integral and final constraints."""

from __future__ import annotations

import math

from hmpmas.problem.definition import Condition, RunConstraint
from hmpmas.problem.expression import Expression
from hmpmas.problem.mistakes import Mistake, quote
from hmpmas.problem.names import FileNames, PhaseNames
from hmpmas.problem.scope import BROKEN, Entry, Scope
from hmpmas.problem.syntax import Comparison, Formula, Relation, misplaced, parse

_REVERSED: dict[Relation, Relation] = {"<=": ">=", ">=": "<=", "==": "=="}


def condition(scope: Scope, entry: Entry, comparison: Comparison, equality_fix: str) -> Condition | None:
    """A guard or a path constraint, with its constant side on the right. Raises `Mistake`."""
    for side in (comparison.left, comparison.right):
        if side.over:
            raise misplaced(side)
    left = scope.resolve_formula(entry.path, comparison.left)
    right = scope.resolve_formula(entry.path, comparison.right)
    if comparison.relation == "==":
        raise Mistake(f"the equality {quote(comparison.text)}", "`<=` or `>=`", equality_fix)
    if left is BROKEN or right is BROKEN:
        return None
    if scope.ledger.constant(left) is None:
        return Condition(left, comparison.relation, right, comparison.text)
    if scope.ledger.constant(right) is not None:
        found = f"{quote(comparison.text)}, which compares two constants"
        raise Mistake(found, "something that changes during the run", "put a state on one side")
    return Condition(right, _REVERSED[comparison.relation], left, comparison.text)


def _comparison(value: str | float) -> Comparison:
    parsed = parse(value)
    if isinstance(parsed, Formula):
        fix = "compare it with a bound, as in `I <= 0.1` or `integral(u) <= 10`"
        raise Mistake(quote(parsed.text), "a comparison", fix)
    return parsed


class Constraints:
    """The constraints of a file. Those on the whole run are in `on_run`; each phase asks for its part."""

    def __init__(self, file: FileNames) -> None:
        self.file = file
        self.on_run: dict[str, RunConstraint] = {}
        self._insides: dict[str, Formula] = {}
        for label, value in file.document.get("constraints", {}).items():
            try:
                if value is not None:
                    self._read_top(label, _comparison(value))
            except Mistake as mistake:
                file.report.add(("constraints", label), *mistake.args)

    def _read_top(self, label: str, comparison: Comparison) -> None:
        inside, relation, other = comparison.left, comparison.relation, comparison.right
        if not inside.over:
            inside, relation, other = other, _REVERSED[relation], inside
        if not inside.over:
            return
        self._insides[label] = inside
        if other.over:
            raise misplaced(other)
        bound = self.file.constants.resolve_formula(("constraints", label), other)
        value = self.file.ledger.constant(bound)
        if value is None or math.isinf(value):
            raise Mistake(f"the bound {quote(other.text)}", "a finite one", "use a large number in its place")
        self.on_run[label] = RunConstraint(inside.over, relation, bound, value, comparison.text)

    def run_terms(self, phase: PhaseNames) -> dict[str, Expression]:
        return {
            label: (phase.integrand if inside.over == "integral" else phase.final).resolve_formula(
                ("constraints", label), inside
            )
            for label, inside in self._insides.items()
        }

    def along_path(self, phase: PhaseNames) -> dict[str, Condition]:
        conditions = {}
        for label, entry in phase.entries("constraints").items():
            try:
                if found := self._path_constraint(phase, label, entry):
                    conditions[label] = found
            except Mistake as mistake:
                self.file.report.add(entry.path, *mistake.args)
        return conditions

    def _path_constraint(self, phase: PhaseNames, label: str, entry: Entry) -> Condition | None:
        is_own = entry.path[0] == "phases"
        if label in self._insides and is_own:
            found = f"the label {quote(label)}, which a constraint on the whole run has"
            raise Mistake(found, "a label of its own", "rename it")
        if label in self._insides or entry.value is None:
            return None
        comparison = _comparison(entry.value)
        names = phase.running.leaves(comparison.left.names + comparison.right.names)
        varies = any(phase.kinds.get(name) in ("state", "control") for name in names)
        lacking = [name for name in names if name not in phase.kinds and name in self.file.kinds]
        if not is_own and not varies and any(self.file.kinds[name] != "parameter" for name in lacking):
            return None  # It limits only what this phase does not have.
        fix = "write `final(...) == ...` for the end of the run, or give a control equal bounds"
        result = condition(phase.running, entry, comparison, fix)
        if result and not varies:
            fix = "limit a phase's length with `duration`, or the run's with `time.end`"
            raise Mistake(quote(comparison.text), "a constraint on a state or a control", fix)
        return result
