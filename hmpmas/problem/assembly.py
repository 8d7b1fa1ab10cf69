"""A checked document as a `Problem`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmpmas.problem.breaks import breaks_in
from hmpmas.problem.conditions import Constraints
from hmpmas.problem.dates import with_dates_as_times
from hmpmas.problem.decisions import check_uses, chosen_names, decision_bounds, with_starts
from hmpmas.problem.definition import Break, Controlled, Fixed, Phase, Problem, expressions_in, keyed_values
from hmpmas.problem.doubts import check_leftovers, warn_of_doubts
from hmpmas.problem.expression import Element, IndexedParameter, Parameter, walk
from hmpmas.problem.indexing.groups import Groups
from hmpmas.problem.indexing.pieces import grouped
from hmpmas.problem.labels import is_reserved
from hmpmas.problem.ledger import BROKEN, Ledger
from hmpmas.problem.mistakes import Report, quote
from hmpmas.problem.names import FileNames
from hmpmas.problem.outputs import definitions_by_phase
from hmpmas.problem.peaks import check_peaks
from hmpmas.problem.phases import PhaseBuilder, keyed_constant
from hmpmas.problem.scope import Entry
from hmpmas.problem.settings import Settings
from hmpmas.problem.solver_section import SETTING_NAMES, read_settings
from hmpmas.problem.soundness import check_finite_start, check_open_controls
from hmpmas.problem.syntax import plain_signs
from hmpmas.problem.tables.files import Files


def assembled_problem(document: Mapping[str, Any], report: Report, files: Files) -> tuple[Problem, FileNames]:
    """Raises `InputError` with every mistake, those already in `report` included."""
    file, start, end = file_names(document, report, files)
    initial = _initial(file)
    constraints = Constraints(file)
    phases = tuple(PhaseBuilder(names, index).build(constraints) for index, names in enumerate(file.phases))
    decisions = decision_bounds(file)
    _check_keys(file)
    settings = read_settings(file.document.get("solver") or {}, _chosen_switches(phases), report)
    check_leftovers(file)
    check_finite_start(file.phases[0], phases[0], start.value, initial)
    for names, phase in zip(file.phases, phases, strict=True):
        check_open_controls(names, phase)
    check_peaks(file, phases, initial)
    _check_labels(file, phases)
    report.raise_mistakes()
    parameters, periods = _parameters(file), {period for phase in phases for period in phase.periods.values()}
    breaks, moving = breaks_in(file.ledger, expressions_in(phases), periods)
    on_jumps = walk(times_on_jumps(phases, breaks), into_parameters=True)
    moving |= {node.key for node in on_jumps if isinstance(node, Parameter)}
    moving |= {"time.start"} if file.ledger.dating or periods else set()
    # Breaks are cut to the horizon, and dates count from its start.
    file.ledger.shaping += [start, end, *file.ledger.timing] if file.ledger.breaks or periods else []
    file.ledger.shaping += [start] if file.ledger.dating else []
    problem = Problem(
        name=document["name"],
        start=start,
        end=end,
        time_unit=document["time"].get("unit", ""),
        initial=initial,
        phases=phases,
        run_constraints=constraints.on_run,
        parameters=keyed_values(file.indexing, ((node, node.value) for node in parameters)),
        settings=settings,
        document=document,
        origin=report.origin,
        indexing=file.indexing,
        scalars=tuple(node for node in parameters if isinstance(node, Parameter)),
        indexed={node.key: node for node in parameters if isinstance(node, IndexedParameter)},
        without_slopes=frozenset(file.whole_numbers | moving),
        breaks=breaks,
        dating=file.ledger.dating,
        files=files,
        decisions=decisions,
        maximises=document.get("objective") == "maximise",
        has_exits=file.has_exits,
        definitions=definitions_by_phase(file),
    )
    check_uses(file, problem, moving)
    report.raise_mistakes()
    warn_of_doubts(file, problem)
    return dataclasses.replace(problem, warnings=report.warnings), file


def file_names(
    document: Mapping[str, Any], report: Report, files: Files
) -> tuple[FileNames, Parameter, Parameter]:
    """With the run's start and end."""
    groups, (dated, dating) = Groups(document, report, files), with_dates_as_times(document, report)
    file = FileNames(grouped(with_starts(dated), groups), Ledger(groups, chosen_names(dated)))
    start, end = _horizon(file)
    file.ledger.dating = dating
    if start.value < end.value:
        file.ledger.horizon = start.value, end.value
    return file, start, end


def times_on_jumps(phases: Sequence[Phase], breaks: Sequence[Break]) -> list[Parameter]:
    """The fixed times at which the data jump. The cost has a kink in them."""
    fixed = [phase.until.time for phase in phases if isinstance(phase.until, Fixed)]
    return [
        time for time in fixed if any(each.is_jump and math.isclose(each.time, time.value) for each in breaks)
    ]


def settings_of(document: Mapping[str, Any], phases: Sequence[Phase], report: Report) -> Settings:
    dated, _ = with_dates_as_times({"time": document["time"], "solver": document.get("solver") or {}}, report)
    return read_settings(dated["solver"], _chosen_switches(phases), report)


def _chosen_switches(phases: Sequence[Phase]) -> list[str]:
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
        if isinstance(node, Parameter | IndexedParameter) and np.isinf(node.value).any():
            written = quote(entry.value) if isinstance(node, Parameter) else f"a member of {quote(name)}"
            file.report.add(entry.path, f"{written}, which is infinite", "a finite value", "use a number")
            node = BROKEN
        for position, member in enumerate(file.indexing.members(name)):
            if isinstance(node, IndexedParameter):
                value = float(node.value[position])
                initial[member] = Parameter(member, f"initial.{member}", Element((node,), position), value)
            else:
                initial[member] = (
                    node if isinstance(node, Parameter) else Parameter(name, "", BROKEN, math.nan)
                )
    return initial


def _parameters(file: FileNames) -> list[Parameter | IndexedParameter]:
    nodes = [file.constants.nodes[name] for name in file.constants.pending]
    nodes += [phase.constants.nodes[x] for phase in file.phases for x in phase.section.get("parameters", ())]
    return [node for node in nodes if isinstance(node, Parameter | IndexedParameter)]


def _check_labels(file: FileNames, phases: Sequence[Phase]) -> None:
    if file.has_peaks or file.ledger.decisions or any(phase.exits for phase in phases):
        labels = {label for phase in phases for label in (*phase.path_constraints, *phase.run_terms)}
        for label in sorted(filter(is_reserved, labels)):
            found = f"the label {quote(label)}, which peaks, decisions and exits use"
            file.report.add(("constraints", label), found, "another label")


def _check_keys(file: FileNames) -> None:
    """No override key may stand for two things."""
    expected = "one meaning for each override key"
    for number, phase in enumerate(file.phases, start=1):
        key, until = f"t_s{number}", None if file.has_exits else phase.section.get("until")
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
