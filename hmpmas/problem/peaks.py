"""`peak(x)`, the largest value over the run: where it may stand, and that a higher one never pays."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hmpmas.problem.definition import Condition, Phase, expressions_in
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import (
    Control,
    Element,
    Expression,
    Number,
    Operation,
    Parameter,
    Stack,
    rewritten,
    walk,
)
from hmpmas.problem.indexing.members import base_name
from hmpmas.problem.labels import peak_label
from hmpmas.problem.ledger import ZERO
from hmpmas.problem.mistakes import quote
from hmpmas.problem.names import FileNames
from hmpmas.problem.scope import Use

# The amounts by which a peak is raised, to see which way the cost goes.
_RISES = (0.0, 1e-3, 1.0, 1e3, 1e6)


def peaks_in(roots: Iterable[Expression]) -> list[Operation]:
    return [node for node in walk(roots) if isinstance(node, Operation) and is_peak(node)]


def is_peak(node: Expression) -> bool:
    return type(node) is Operation and node.operator == "peak"


class Peak(NamedTuple):
    node: Operation
    is_vector: bool
    # By label, what each member is the peak of.
    members: dict[str, Expression]

    def limits(self, top: Callable[[str], Expression]) -> dict[str, Condition]:
        """The path constraints that keep each member below the `top` for its label."""
        return {x: Condition(side, "<=", top(x), x, purpose="peak") for x, side in self.members.items()}

    def made_of(self, top: Callable[[str], Expression]) -> Expression:
        tops = tuple(map(top, self.members))
        return Stack(tops) if self.is_vector else tops[0]


def peaks_of(phase: Phase) -> list[Peak]:
    """They have the same labels in every phase."""
    peaks = []
    for number, node in enumerate(peaks_in([phase.terminal_cost]), 1):
        value = evaluate([node], 0.0, dict.fromkeys(phase.states, 1.0), dict.fromkeys(phase.controls, 1.0))[0]
        (inside,), is_vector = node.operands, bool(np.ndim(value))
        members = {
            peak_label(number, k + 1 if is_vector else None): Element((inside,), k) if is_vector else inside
            for k in range(np.size(value))
        }
        peaks.append(Peak(node, is_vector, members))
    return peaks


def check_peaks(file: FileNames, phases: Sequence[Phase], initial: Mapping[str, Parameter]) -> None:
    for names in file.phases if file.has_peaks else ():
        for path, formula, node in names.final.resolved:
            outside = rewritten([node], lambda x: ZERO if is_peak(x) else None)[node]
            for name in {base_name(x.name) for x in walk([outside]) if isinstance(x, Control)}:
                file.control_at_the_end(name, Use(path, path, formula.text))
    if not (everywhere := peaks_in(expressions_in(phases))):
        return
    for names in file.phases:
        scopes = names.running, names.guard, names.integrand, names.final
        for path, formula, node in (each for scope in scopes for each in scope.resolved):
            if path != ("terminal_cost",) and peaks_in([node]):
                fix = "to keep a peak down, constrain what is in it, as in `beds: I <= 0.1`"
                file.report.add(path, f"peak() in {quote(formula.text)}", "it only in `terminal_cost`", fix)
    own = [peaks_in([phase.terminal_cost]) for phase in phases]
    is_nested = any(peaks_in(peak.operands) for peak in own[0])
    if is_nested or len(set(map(len, own))) > 1 or len(everywhere) > sum(map(len, own)):
        if not file.report.has_mistakes:
            expected = "it only in `terminal_cost`, alike for every phase, and not inside another"
            file.report.add(("terminal_cost",), "a misplaced peak()", expected)
    elif pays_to_raise_a_peak(
        phases[0], file.ledger.horizon[0], initial, file.document.get("objective") == "maximise"
    ):
        fix = "for the lowest value of x, write -peak(-x); a high peak cannot be sought"
        file.report.add(("terminal_cost",), "a peak() that it pays to raise", "one that is to be low", fix)


def pays_to_raise_a_peak(
    phase: Phase, start: float, initial: Mapping[str, Parameter], maximises: bool
) -> bool:
    states = {x: each.value for x, each in initial.items()}

    def raised(peak: Operation, rise: float) -> Expression:
        higher: dict[Expression, Expression] = {peak: Operation("+", (*peak.operands, Number(rise)))}
        return rewritten([phase.terminal_cost], higher.get)[phase.terminal_cost]

    def pays(peak: Operation) -> bool:
        controls = {x: np.clip(0.0, bounds.lower, bounds.upper) for x, bounds in phase.controls.items()}
        costs = evaluate((raised(peak, rise) for rise in _RISES), start, states, controls)
        return bool(((-1 if maximises else 1) * np.diff(costs) < 0).any())

    return any(map(pays, peaks_in([phase.terminal_cost])))
