"""A checked document as a `Problem`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from hmpmas.problem.conditions import Constraints
from hmpmas.problem.definition import Controlled, Phase, Problem
from hmpmas.problem.doubts import check_leftovers, warn_of_doubts
from hmpmas.problem.expression import Parameter
from hmpmas.problem.mistakes import Report, quote
from hmpmas.problem.names import FileNames
from hmpmas.problem.phases import PhaseBuilder, keyed_constant
from hmpmas.problem.scope import BROKEN, Entry, Ledger
from hmpmas.problem.solver_section import SETTING_NAMES, read_settings
from hmpmas.problem.soundness import check_finite_start, check_open_controls
from hmpmas.problem.syntax import plain_signs


def build_problem(document: Mapping[str, Any], report: Report) -> Problem:
    """Raises `InputError` with every mistake, those already in `report` included."""
    file = FileNames(document, Ledger(report))
    start, end = _horizon(file)
    initial = _initial(file)
    constraints = Constraints(file)
    phases = tuple(PhaseBuilder(names, index).build(constraints) for index, names in enumerate(file.phases))
    _check_keys(file)
    settings = read_settings(document.get("solver") or {}, chosen_switches(phases), report)
    check_leftovers(file)
    check_finite_start(file.phases[0], phases[0], start.value, initial)
    for names, phase in zip(file.phases, phases, strict=True):
        check_open_controls(names, phase)
    report.raise_mistakes()
    problem = Problem(
        name=document["name"],
        start=start,
        end=end,
        time_unit=document["time"].get("unit", ""),
        initial=initial,
        phases=phases,
        run_constraints=constraints.on_run,
        parameters=_parameter_values(file),
        settings=settings,
        document=document,
        origin=report.origin,
    )
    warn_of_doubts(file, problem)
    return dataclasses.replace(problem, warnings=report.warnings)


def chosen_switches(phases: Sequence[Phase]) -> list[str]:
    return [f"t_s{k}" for k, phase in enumerate(phases, start=1) if isinstance(phase.until, Controlled)]


def _horizon(file: FileNames) -> tuple[Parameter, Parameter]:
    time = file.document.get("time", {})
    start = keyed_constant(file.constants, ("time", "start"), time.get("start", 0), "time.start")
    end = keyed_constant(file.constants, ("time", "end"), time.get("end"), "time.end")
    if end.value <= start.value:
        found = f"an empty horizon, from {start.value:g} to {end.value:g}"
        file.report.add(("time", "end"), found, "an `end` later than `start`", "raise `time.end`")
    return start, end


def _initial(file: FileNames) -> dict[str, Parameter]:
    """An initial value may use the others, as in `S: 1 - I`."""
    entries = {
        x: Entry(("initial", x), value, f"initial.{x}") for x, value in file.document["initial"].items()
    }
    scope = file.constant_scope(dict(file.constants.nodes), entries)
    initial = {}
    for name, entry in entries.items():
        node = scope.define(name, entry.path)
        if isinstance(node, Parameter) and math.isinf(node.value):
            file.report.add(
                entry.path, f"{quote(entry.value)}, which is infinite", "a finite value", "use a number"
            )
            node = BROKEN
        initial[name] = node if isinstance(node, Parameter) else Parameter(name, "", BROKEN, math.nan)
    return initial


def _parameter_values(file: FileNames) -> dict[str, float]:
    nodes = [file.constants.nodes[name] for name in file.constants.pending]
    nodes += [phase.constants.nodes[x] for phase in file.phases for x in phase.section.get("parameters", ())]
    return {node.key: node.value for node in nodes if isinstance(node, Parameter)}


def _check_keys(file: FileNames) -> None:
    """No override key may stand for two things."""
    expected = "one meaning for each override key"
    for number, phase in enumerate(file.phases, start=1):
        key, until = f"t_s{number}", phase.section.get("until")
        is_parameter = key in file.constants.pending
        is_taken = is_parameter or any(key in other.controls for other in file.phases)
        if until is not None and is_taken and not (is_parameter and plain_signs(str(until)) == key):
            found = f"the name {quote(key)}, which is also the switch that ends phase {quote(phase.name)}"
            path = ("parameters", key) if is_parameter else ("controls", key)
            file.report.add(path, found, expected, "rename it")
        reserved = {"time": ("start", "end"), "initial": file.document["initial"], "solver": SETTING_NAMES}
        for name in reserved.get(phase.name, ()):
            if phase.kinds.get(name) == "parameter":
                found = f"a phase whose parameter would have the key {quote(f'{phase.name}.{name}')}"
                file.report.add(phase.path, found, expected, "rename the phase")
