"""The guards and path constraints of a run, as curves."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from hmpmas.figures.canvas import drawable
from hmpmas.figures.curves import Pieces
from hmpmas.figures.labels import symbol, words
from hmpmas.problem.definition import Autonomous, Condition
from hmpmas.problem.evaluate import along
from hmpmas.problem.expression import Control, Definition, Parameter, State, walk
from hmpmas.result.types import Result


@dataclass
class Threshold:
    """Both sides of a condition, over the phases that have it."""

    # The left side's name, or failing that its text.
    subject: str
    # Whether the left side is a state or a control, and so has a curve already.
    is_series: bool
    label: str
    left: Pieces = field(default_factory=list)
    right: Pieces = field(default_factory=list)


def thresholds(result: Result) -> list[Threshold]:
    found: dict[tuple[str, str], Threshold] = {}
    for phase, run in zip(result.problem.phases, result.phases.values(), strict=False):
        guards = [phase.until.guard] if isinstance(phase.until, Autonomous) else []
        for condition in (*guards, *phase.path_constraints.values()) if run.end > run.start else ():
            left, right = map(
                drawable, along([condition.left, condition.right], run.t, run.states, run.controls)
            )
            side = condition.left
            subject = side.name if isinstance(side, State | Control | Definition) else _left_text(condition)
            label = _label(condition, right[0] if right.min() == right.max() else None)
            threshold = found.setdefault(
                (subject, label), Threshold(subject, isinstance(side, State | Control), label)
            )
            threshold.left.append((run.t, left))
            threshold.right.append((run.t, right))
    return list(found.values())


def _left_text(condition: Condition) -> str:
    """The loader may have swapped the sides, so this is the one with more of the left side's names."""
    names = {getattr(node, "name", None) for node in walk([condition.left])}
    sides = re.split(r"[<>]=?|[≤≥]", condition.text)
    return max(sides, key=lambda side: len(names.intersection(re.findall(r"\w+", side)))).strip()


def _label(condition: Condition, level: float | None) -> str:
    left, right = condition.left, condition.right
    if level is None:
        return words(condition.text, 24)
    value = f"{level:,.0f}" if 1e4 <= abs(level) < 1e9 else f"{level:.4g}"
    if isinstance(right, Parameter):
        return f"{symbol(right.name)} = {value}"
    subject = f"{symbol(left.name)} " if isinstance(left, State | Control) else ""
    return f"{subject}{'≥' if condition.relation == '>=' else '≤'} {value}"
