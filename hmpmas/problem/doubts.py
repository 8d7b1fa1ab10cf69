"""Warnings: what is allowed, but more often a slip than meant."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hmpmas.problem.automaton import warn_of_exits
from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Flow, Phase, Problem, exits_of
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import IndexedParameter, Operation, Parameter, State, walk
from hmpmas.problem.indexing.members import base_name
from hmpmas.problem.indexing.pieces import Pieces
from hmpmas.problem.ledger import ZERO
from hmpmas.problem.mistakes import KeyPath, Report, listing, nearest, quote, section_of
from hmpmas.problem.names import FileNames, PhaseNames
from hmpmas.problem.scope import Entry
from hmpmas.problem.soundness import inside

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def check_leftovers(file: FileNames) -> None:
    """Warn of the expressions that no phase uses, and read them all the same, for their mistakes."""
    top = [Entry(("cost",), file.document["cost"])] if "cost" in file.document else []
    for key in ("series", "definitions", "flows", "dynamics"):
        top += [Entry((key, name), value) for name, value in file.document.get(key, {}).items()]
    written, shared = [(file.phases[0], entry) for entry in top], file.document.get("definitions", ())
    written += [
        (phase, x) for phase in file.phases for x in phase.definitions.values() if x.path[0] == "phases"
    ]
    for phase, (path, value, _) in [pair for pair in written if pair[1].path not in file.ledger.visited]:
        is_definition = section_of(path) in ("definitions", "series")
        if is_definition and phase.definitions[path[-1]].path == path:
            phase.loose.define(path[-1], path)
        elif isinstance(value, Pieces):
            continue
        else:
            phase.loose.resolve(path, value)
        if not is_definition:
            file.report.warn(path, "this is unused, since every phase replaces it")
        elif path[0] == "series" and path[-1] not in file.report.origin.displaced:
            file.report.warn(path, f"the series {quote(path[-1])} is unused")
        elif path[0] == "phases" and path[-1] not in shared and (meant := nearest(path[-1], shared, 0.8)):
            # Any other definition may be there only to be reported.
            text = f"the definition {quote(path[-1])} is unused; it may be a misspelling of {quote(meant)}"
            file.report.warn(path, text)


def warn_of_doubts(file: FileNames, problem: Problem) -> None:
    _unused_parameters(file)
    _unused_controls(file)
    _idle_parts(problem, file.report)
    _switches(problem, file.report)
    if problem.has_exits:
        warn_of_exits(problem, file.report)
    for index, before in enumerate(
        () if any(each.has_raw_dynamics for each in problem.phases) else problem.phases
    ):
        for way in exits_of(problem, index):
            if way.target is not None:
                _population_at_jump(
                    problem, before, replace(problem.phases[way.target], jump=way.jump), file.report
                )
    for names, phase in zip(file.phases, problem.phases, strict=True):
        _negative_compartments(problem, names, phase)


def _unused_parameters(file: FileNames) -> None:
    used = {node.key for node in file.ledger.used if isinstance(node, Parameter | IndexedParameter)}
    for scope in (file.constants, *(phase.constants for phase in file.phases)):
        for path, _, key in scope.pending.values():
            if key in used or path[-1] in file.report.origin.displaced:
                continue
            kind = "decision" if key in file.document.get("decisions", ()) else "parameter"
            text = f"the {kind} {quote(path[-1])} is unused"
            if path[0] == "phases":
                text += f" in phase {quote(path[1])}"
                if path[-1] not in file.constants.pending and (
                    meant := nearest(path[-1], file.constants.pending, 0.8)
                ):
                    text += f"; it may be a misspelling of {quote(meant)}"
            elif path[-1] in file.phase_parameters:
                text += ", since each phase that needs it has its own value"
            file.report.warn(path, text)


def _unused_controls(file: FileNames) -> None:
    is_used: dict[KeyPath, bool] = {}
    for phase in file.phases:
        for name, entry in phase.controls.items():
            is_used[entry.path] = is_used.get(entry.path) or phase.control_nodes[name] in file.ledger.used
    for path in (path for path, used in is_used.items() if not used):
        file.report.warn(path, f"the control {quote(path[-1])} is unused: no rate, cost or constraint has it")


def _idle_parts(problem: Problem, report: Report) -> None:
    phases = problem.phases
    moving = {name for phase in phases for name, rate in phase.rates.items() if rate is not ZERO}
    jumps = [way.jump for index in range(len(phases)) for way in exits_of(problem, index)]
    moving |= {name for jump in jumps for name, node in jump.items() if not _is_state(node, name)}
    if still := list(dict.fromkeys(base_name(name) for name in problem.initial if name not in moving)):
        report.warn(("initial", still[0]), f"no flow, dynamics or jump changes {listing(still)}")
    sections = (problem.document, *problem.document["phases"])
    if not any(key in section for section in sections for key in ("cost", "entry_cost", "terminal_cost")):
        report.warn((), "there is no `cost`, `entry_cost` or `terminal_cost`, so every run costs 0")


def _is_state(node: object, name: str | None) -> bool:
    return type(node) is State and node.name == name


def _switches(problem: Problem, report: Report) -> None:
    start, end = problem.start.value, problem.end.value
    for phase in problem.phases:
        until, path = phase.until, ("phases", phase.name, "until")
        if isinstance(until, Fixed) and until.time.value > end:
            report.warn(
                path, f"the time {until.time.value:g} is never reached, since the run ends at {end:g}"
            )
        elif isinstance(until, Fixed) and until.time.value < start:
            report.warn(
                path, f"the time {until.time.value:g} is before the start, so the phase takes no time"
            )
        elif isinstance(until, Controlled) and until.duration.lower > end - start:
            text = f"the shortest duration is longer than the whole horizon, which is {end - start:g}"
            report.warn(("phases", phase.name, "duration"), text)
        elif isinstance(until, Autonomous) and phase is problem.phases[0]:
            states = {name: parameter.value for name, parameter in problem.initial.items()}
            left, right = evaluate([until.guard.left, until.guard.right], start, states)
            if left >= right if until.guard.relation == ">=" else left <= right:
                report.warn(path, f"{quote(until.guard.text)} holds at the start, so the phase takes no time")


def _unrelated_states(problem: Problem, phase: Phase) -> dict[str, float]:
    """Positive values of the problem's own size, in no simple ratio, so that nothing cancels by chance."""
    size = sum(abs(parameter.value) for parameter in problem.initial.values()) or 1.0
    return {
        x: size / len(phase.states) * (0.5 + i * _GOLDEN_RATIO % 1) for i, x in enumerate(phase.states, 1)
    }


def _population_at_jump(problem: Problem, before: Phase, after: Phase, report: Report) -> None:
    if before.states == after.states and all(_is_state(node, name) for name, node in after.jump.items()):
        return
    states = _unrelated_states(problem, before)
    middle = (problem.start.value + problem.end.value) / 2
    total, total_after = sum(states.values()), sum(map(float, evaluate(after.jump.values(), middle, states)))
    if math.isclose(total_after, total, rel_tol=1e-9) or math.isnan(total_after):
        return
    verb = "creates" if total_after > total else "loses"
    text = f"the jump into phase {quote(after.name)} {verb} population: the sum of the states changes"
    kept = {node.name for node in walk(after.jump.values()) if isinstance(node, State)}
    kept.update(after.states)
    if dropped := list(dict.fromkeys(base_name(name) for name in before.states if name not in kept)):
        text = f"the jump into phase {quote(after.name)} loses the population in {listing(dropped)}"
        text += f"; to keep it, add it to a state X under `jump`, as in {quote(f'X: X + {dropped[0]}')}"
    report.warn(("phases", after.name, "jump"), text)


def _negative_compartments(problem: Problem, names: PhaseNames, phase: Phase) -> None:
    """A compartment is a state that flows alone change."""
    report, raw = names.file.report, names.entries("dynamics")
    compartments = {end for flow in phase.flows for end in (flow.source, flow.target) if end not in raw}
    for member in phase.states:
        if (name := base_name(member)) not in compartments or not (phase.jump or member in problem.initial):
            continue
        value = names.file.ledger.constant(phase.jump[member] if phase.jump else problem.initial[member])
        if value is not None and value < -1e-12:
            path = (*names.path, "jump", name) if phase.jump else ("initial", name)
            report.warn(path, f"the compartment {quote(member)} starts negative, at {value:g}")
            compartments.remove(name)
    suspects = [
        flow for flow in phase.flows if flow.source and flow.source not in raw and not _is_per_head(flow)
    ]
    if not suspects or phase.path_constraints:
        return
    states, entries = _unrelated_states(problem, phase), names.entries("flows")
    for flow in suspects[:100]:
        if _rate_when_empty(problem, phase, flow, states) > 0:
            text = f"{quote(flow.source)} can go negative, since this flow goes on when it is empty"
            path = entries[f"{flow.source} -> {flow.target or ''}".strip()].path
            report.warn(path, f"{text}; if the rate is per head, multiply it by {quote(flow.source)}")


def _is_per_head(flow: Flow) -> bool:
    """Whether the source is plainly a factor of the rate."""
    factors = [flow.rate]
    while factors:
        node = factors.pop()
        if _is_state(node, flow.source):
            return True
        if isinstance(node, Operation) and node.operator in ("*", "/"):
            factors += node.operands if node.operator == "*" else node.operands[:1]
    return False


def _rate_when_empty(problem: Problem, phase: Phase, flow: Flow, states: Mapping[str, float]) -> float:
    middle = (problem.start.value + problem.end.value) / 2
    empty = dict.fromkeys(problem.indexing.members(str(flow.source)), 0.0)
    return float(np.max(evaluate([flow.rate], middle, {**states, **empty}, inside(phase.controls))[0]))
