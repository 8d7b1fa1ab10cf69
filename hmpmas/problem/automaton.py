"""Doubts about `exits`: phases that cannot be reached, and loops that can take no time."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from hmpmas.problem.definition import Autonomous, Controlled, Exit, Problem
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import Expression, State, Time, walk
from hmpmas.problem.mistakes import Report, quote


def warn_of_exits(problem: Problem, report: Report) -> None:
    reached = _paths_from(problem, 0, lambda index, way: True)
    for index, phase in enumerate(problem.phases):
        if index and index not in reached:
            report.warn(
                ("phases", phase.name), f"no run can reach phase {quote(phase.name)}: no exit leads there"
            )
    told: set[int] = set()
    for index in sorted({0, *reached}):
        loop = _paths_from(problem, index, lambda at, way: _may_be_instant(problem, at, way)).get(index)
        if loop and index not in told and not _has_a_gap(loop):
            told.update(at for at, _ in loop)
            names = " > ".join(problem.phases[at].name for at in (*(at for at, _ in loop), index))
            text = f"the loop {quote(names)} can take no time, so a run may chatter"
            report.warn(
                ("phases", problem.phases[index].name),
                f"{text}; give one of its phases a shortest `duration`",
            )


def _paths_from(
    problem: Problem, first: int, is_open: Callable[[int, Exit], bool]
) -> dict[int, list[tuple[int, Exit]]]:
    """A shortest way to each phase, which is a loop for `first` itself."""
    paths: dict[int, list[tuple[int, Exit]]] = {}
    waiting: list[tuple[int, list[tuple[int, Exit]]]] = [(first, [])]
    for index, path in waiting:
        for way in problem.phases[index].exits:
            if way.target is not None and way.target not in paths and is_open(index, way):
                paths[way.target] = [*path, (index, way)]
                waiting.append((way.target, paths[way.target]))
    return paths


def _may_be_instant(problem: Problem, index: int, way: Exit) -> bool:
    """A fee keeps the solver from switching without end."""
    duration, fee = problem.phases[index].duration, _constant(way.entry_cost)
    is_charged = isinstance(way.trigger, Controlled) and fee != 0
    return not (duration and duration.lower > 0) and not is_charged


def _has_a_gap(loop: list[tuple[int, Exit]]) -> bool:
    """Whether two of its conditions cannot hold at once, as `H >= 10` and `H <= 5`, or a jump may part them."""
    lowest: dict[tuple[str, ...], float] = {}
    highest: dict[tuple[str, ...], float] = {}
    for _, way in loop:
        if isinstance(way.trigger, Autonomous):
            guard = way.trigger.guard
            watched = {node.name for node in walk([guard.left]) if isinstance(node, State)}
            if any(_moves(each.jump, name) for _, each in loop for name in watched):
                return True
            if (level := _constant(guard.right)) is not None:
                side = tuple(
                    getattr(node, "name", getattr(node, "operator", "")) for node in walk([guard.left])
                )
                (lowest if guard.relation == ">=" else highest)[side] = level
    return any(lowest[side] > highest[side] for side in lowest.keys() & highest.keys())


def _moves(jump: Mapping[str, Expression], name: str) -> bool:
    node = jump.get(name)
    return not (isinstance(node, State) and node.name == name)


def _constant(expression: Expression) -> float | None:
    is_constant = not any(isinstance(node, State | Time) for node in walk([expression]))
    return float(np.sum(evaluate([expression])[0])) if is_constant else None
