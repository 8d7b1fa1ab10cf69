"""The guards and path constraints of a run, as curves."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hmpmas.figures.canvas import drawable
from hmpmas.figures.curves import Pieces
from hmpmas.figures.labels import symbol, words
from hmpmas.problem.definition import Autonomous, Condition
from hmpmas.problem.evaluate import along
from hmpmas.problem.expression import Control, Definition, Number, Parameter, State, walk
from hmpmas.problem.indexing.members import base_name, split_member
from hmpmas.result.types import Array, Result
from hmpmas.result.visits import as_run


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
    for phase, run in zip(as_run(result).phases, result.phases.values(), strict=False):
        triggers = [phase.until, *(way.trigger for way in phase.exits)]
        guards = [trigger.guard for trigger in triggers if isinstance(trigger, Autonomous)]
        families = {("", guard.text): [guard] for guard in guards}
        for name, condition in phase.path_constraints.items():
            families.setdefault((split_member(name)[0], condition.text), []).append(condition)
        for conditions in families.values() if run.end > run.start else ():
            condition, side = conditions[0], conditions[0].left
            sides = along(
                [*(x.left for x in conditions), *(x.right for x in conditions)],
                run.t,
                run.states,
                run.controls,
            )
            lefts, rights = np.split(drawable(sides), 2)
            in_force = (
                along([x.during or Number(1.0) for x in conditions], run.t, run.states, run.controls) >= 0
            )
            subject = side.name if isinstance(side, State | Control | Definition) else _left_text(condition)
            if len(conditions) > 1:
                subject, lefts, rights = _nearest(condition, lefts, rights, in_force)
            is_series = isinstance(side, State | Control) and len(conditions) == 1
            level = rights[0, 0] if rights.min() == rights.max() else None
            label = _label(condition, level, subject if is_series else "")
            threshold = found.setdefault((subject, label), Threshold(subject, is_series, label))
            threshold.left.append((run.t, lefts[0]))
            threshold.right.append((run.t, np.where(in_force.any(axis=0), rights[0], np.nan)))
    return list(found.values())


def levels_of(items: Iterable[Threshold]) -> dict[str, Pieces]:
    """By label. Two subjects may share one, each at its own times."""
    levels: dict[str, Pieces] = {}
    for item in items:
        new = [
            x
            for x in item.right
            if not any(np.array_equal(x, y, equal_nan=True) for y in levels.get(item.label, ()))
        ]
        levels.setdefault(item.label, []).extend(new)
    return levels


def _nearest(
    condition: Condition, lefts: Array, rights: Array, in_force: NDArray[np.bool_]
) -> tuple[str, Array, Array]:
    """One curve for a constraint on each member: that of the one nearest to its bound, among any in force."""
    word, extreme, farthest = (
        ("max", np.max, -np.inf) if condition.relation == "<=" else ("min", np.min, np.inf)
    )
    subject, level = _left_text(condition), rights[:1]
    if (rights != level).any() and (rights > 0).all():
        subject, lefts, level = f"{subject} / bound", lefts / rights, np.ones_like(level)
    elif (rights != level).any():
        subject, lefts, level = f"{subject} - bound", lefts - rights, np.zeros_like(level)
    lefts = np.where(in_force | ~in_force.any(axis=0), lefts, farthest)
    return f"{word}({subject})", extreme(lefts, axis=0, keepdims=True), level


def _left_text(condition: Condition) -> str:
    """The loader may have swapped the sides, so this is the one with more of the left side's names."""
    names = {base_name(getattr(node, "name", "")) for node in walk([condition.left])}
    sides = re.split(r"[<>]=?|[≤≥]", condition.text)
    return max(sides, key=lambda side: len(names.intersection(re.findall(r"\w+", side)))).strip()


def _label(condition: Condition, level: float | None, name: str) -> str:
    right = condition.right
    if level is None:
        return words(condition.text, 24)
    value = f"{level:,.0f}" if 1e4 <= abs(level) < 1e9 else f"{level:.4g}"
    if isinstance(right, Parameter):
        return f"{symbol(right.name)} = {value}"
    subject = f"{symbol(name)} " if name else ""
    return f"{subject}{'≥' if condition.relation == '>=' else '≤'} {value}"
