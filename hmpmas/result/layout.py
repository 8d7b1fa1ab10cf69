"""Where each field of a `Result` stands in an HDF5 group. docs/result-files.md describes it for users."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np

from hmpmas.problem.definition import Phase, Problem, objective_of
from hmpmas.problem.indexing.members import Indexing, by_base_name
from hmpmas.result.datasets import (
    Indexed,
    create_dataset,
    create_group,
    link_name,
    read_column,
    set_attributes,
    text_array,
    write_columns,
)
from hmpmas.result.metrics import Timeline, joined, timeline
from hmpmas.result.outputs import KINDS, indexing_with_flows
from hmpmas.result.types import (
    COSTATE_CONVENTION,
    REWARD_CONVENTION,
    SIMULATION,
    Array,
    ConstraintResult,
    Ending,
    Evidence,
    Iteration,
    LocalOptimum,
    PhaseResult,
    Result,
    Switch,
)
from hmpmas.result.visits import phase_of

_SWITCH_FIELDS = [field.name for field in fields(Switch)]
_SEARCH_COUNTS = ["simulations", "starts", "hits"]
_OUR_LINKS = (
    "states",
    "controls",
    "costates",
    "hamiltonian",
    "cost",
    "path_multipliers",
    "guard_multipliers",
    *KINDS,
)
_JUMP_PREFIX = "hamiltonian_jump_s"


def store(group: h5py.Group, result: Result, problem_text: str) -> None:
    """Of `result.problem` this reads only names and labels: a sweep passes one problem for all its points."""
    set_attributes(group.id, _attributes(result))
    create_dataset(group.id, "problem", text_array(problem_text))
    phases = create_group(group.id, "phases")
    for name, phase in result.phases.items():
        phase_group = create_group(phases, link_name(name))
        set_attributes(phase_group, {"name": name, "ending": phase.ending.value})
        outputs = _outputs(result.problem, {kind: getattr(phase, kind) for kind in KINDS})
        write_columns(
            phase_group, series_columns(phase, result.problem.indexing) | outputs | _multipliers(phase)
        )
    for name, columns in _tables(result).items():
        write_columns(create_group(group.id, name), columns)


def _attributes(result: Result) -> dict[str, str | float]:
    return {
        "name": result.problem.name,
        "method": result.method,
        "status": result.status,
        "message": result.message,
        "cost": float(result.cost),
        "terminal_cost": float(result.terminal_cost),
        "course": result.course,
        "time_unit": result.problem.time_unit,
        **({"date": result.problem.dating.first.isoformat()} if result.problem.dating else {}),
        "objective": objective_of(result.problem),
        "costate_convention": REWARD_CONVENTION if result.problem.maximises else COSTATE_CONVENTION,
    }


def series_columns(run: PhaseResult | Timeline, indexing: Indexing) -> dict[str, Any]:
    return {
        "t": _floats(run.t),
        "states": _by_name(run.states, indexing),
        "controls": _by_name(run.controls, indexing),
        "costates": _by_name(run.costates, indexing),
        "hamiltonian": _floats(run.hamiltonian),
        "cost": _floats(run.cost),
    }


def _outputs(problem: Problem, series: Mapping[str, Mapping[str, Array]]) -> dict[str, Any]:
    return {kind: _by_name(own, indexing_with_flows(problem)) for kind, own in series.items() if own}


def _multipliers(phase: PhaseResult) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    if phase.path_multipliers:
        columns["path_multipliers"] = _named(phase.path_multipliers)
    if phase.guard_multipliers is not None:
        columns["guard_multipliers"] = _floats(phase.guard_multipliers)
    return columns


def _tables(result: Result) -> dict[str, dict[str, Any]]:
    history, others, constraints = result.history, result.alternatives, result.constraints.values()
    tables = {
        "timeline": series_columns(timeline(result), result.problem.indexing)
        | _outputs(result.problem, {kind: joined(result, kind) for kind in KINDS}),
        "switches": {"switch": _counted(result.switches)}
        | {name: _floats([getattr(s, name) for s in result.switches]) for name in _SWITCH_FIELDS},
        "history": {
            "iteration": _counted(history),
            **_by_switch("t_s", [row.times for row in history]),
            "cost": _floats([row.cost for row in history]),
            **_by_switch(_JUMP_PREFIX, [row.hamiltonian_jumps for row in history]),
            "sweeps": np.array([row.sweeps for row in history], dtype=np.int64),
        },
    }
    for name in ("sensitivities", "residuals", "effort", *["decisions"] * bool(result.decisions)):
        mapping = getattr(result, name)
        tables[name] = {"key": text_array(mapping), "value": _floats(list(mapping.values()))}
    if result.problem.has_exits:
        runs = result.phases.values()
        tables["visits"] = {
            "name": text_array(result.phases),
            "phase": text_array([phase_of(result.problem, name) for name in result.phases]),
            "start": _floats([run.start for run in runs]),
            "end": _floats([run.end for run in runs]),
        }
    if constraints:
        tables["constraints"] = {
            "label": text_array(result.constraints),
            "kind": text_array([row.kind for row in constraints]),
            "slack": _floats([row.slack for row in constraints]),
            "shadow_price": _floats([row.shadow_price for row in constraints]),
        }
    if others:
        tables["alternatives"] = {
            "alternative": _counted(others),
            "cost": _floats([row.cost for row in others]),
            "course": text_array([row.course for row in others]),
            "refined": np.array([row.refined for row in others], dtype=np.int8),
            **_by_switch("t_s", [row.switching_times for row in others]),
            "starts": np.array([row.starts for row in others], dtype=np.int64),
            "difference": text_array([row.difference for row in others]),
            "near_tie": np.array([row.near_tie for row in others], dtype=np.int8),
        }
    if evidence := result.search:
        tables["search"] = {
            name: np.array([getattr(evidence, name)], dtype=np.int64) for name in _SEARCH_COUNTS
        }
        tables["search"]["stopped_by"] = text_array([evidence.stopped_by])
    if result.warnings:
        tables["warnings"] = {"warning": _counted(result.warnings), "text": text_array(result.warnings)}
    return tables


def _floats(values: Any) -> Array:
    return np.asarray(values, dtype=np.float64)


def _counted(rows: Sequence[Any]) -> Any:
    return np.arange(1, len(rows) + 1, dtype=np.int64)


def _named(series: Mapping[str, Array]) -> dict[str, Array]:
    return {_series_link(name): _floats(values) for name, values in series.items()}


def _by_name(series: Mapping[str, Array], indexing: Indexing) -> dict[str, Array | Indexed]:
    columns: dict[str, Array | Indexed] = {}
    for name, members in by_base_name(series).items():
        if not (shape := indexing.shapes.get(name)):
            columns[_series_link(name)] = _floats(series[name])
            continue
        values = np.stack([series[member] for member in members], axis=1).reshape(-1, *indexing.sizes(shape))
        axes = [(_axis_link(shape, place), indexing.labels[group]) for place, group in enumerate(shape)]
        # netCDF readers would take a series with the name of a group for that group's labels.
        columns[_escaped(name) if name in indexing.labels else _series_link(name)] = Indexed(values, axes)
    return columns


def _axis_link(shape: Sequence[str], place: int) -> str:
    """A group's second axis in one series is `age.2`."""
    group, earlier = shape[place], shape[:place].count(shape[place])
    return (_escaped(group) if group in _OUR_LINKS else group) + f".{earlier + 1}" * bool(earlier)


def _escaped(name: str) -> str:
    return "".join(f"%{byte:02X}" for byte in name[0].encode()) + link_name(name)[1:]


def _series_link(name: str) -> str:
    # netCDF readers would take a series called `t` for the time itself.
    return _escaped(name) if name == "t" else link_name(name)


def _by_switch(prefix: str, rows: Sequence[Sequence[float]]) -> dict[str, Array]:
    return {
        f"{prefix}{k + 1}": _floats([row[k] if k < len(row) else math.nan for row in rows])
        for k in range(max(map(len, rows), default=0))
    }


def restore(group: h5py.Group, problem: Problem) -> Result:
    """Raises KeyError, ValueError or TypeError if the group is not as `store` left it."""
    named = {phase.name: phase for phase in problem.phases}
    visits = list(named)[: max(len(group["phases"]), 1)]
    if problem.has_exits:
        visits = read_column(group["visits/name"]).tolist()
    phases = {
        name: _phase(
            group["phases"][link_name(name)],
            replace(named[phase_of(problem, name)], name=name),
            problem.indexing,
            group.attrs["method"] == SIMULATION,
        )
        for name in visits
    }
    switches = tuple(Switch(*row) for row in _rows(group, "switches", _SWITCH_FIELDS))
    return Result(
        problem=problem,
        method=str(group.attrs["method"]),
        status=str(group.attrs["status"]),
        message=str(group.attrs["message"]),
        cost=float(group.attrs["cost"]),
        terminal_cost=float(group.attrs["terminal_cost"]),
        phases=phases,
        switches=switches,
        residuals=dict(_rows(group, "residuals", ["key", "value"])),
        sensitivities=dict(_rows(group, "sensitivities", ["key", "value"])),
        effort=dict(_rows(group, "effort", ["key", "value"])),
        constraints=_constraints(group) if "constraints" in group else {},
        alternatives=_alternatives(group) if "alternatives" in group else (),
        history=_history(group),
        warnings=tuple(read_column(group["warnings/text"])) if "warnings" in group else (),
        search=_evidence(group) if "search" in group else None,
        decisions=dict(_rows(group, "decisions", ["key", "value"])) if problem.decisions else {},
    )


def _phase(group: h5py.Group, phase: Phase, indexing: Indexing, is_simulation: bool) -> PhaseResult:
    t = _floats(group["t"][()])
    if t.ndim != 1 or len(t) < 2:
        raise ValueError(f"{group.name}/t has shape {t.shape}, expected two or more times")

    def series(path: str, sizes: tuple[int, ...] = ()) -> Array:
        values = _floats(group[path][()])
        if values.shape != (*t.shape, *sizes):
            raise ValueError(
                f"{group.name}/{path} has shape {values.shape}, expected {(*t.shape, *sizes)} like t"
            )
        return values

    def named(folder: str, members: Iterable[str]) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for name, own in by_base_name(members).items():
            shape = indexing.shapes.get(name, ())
            link = _escaped(name) if shape and name in indexing.labels else _series_link(name)
            values = series(f"{folder}/{link}", indexing.sizes(shape)).reshape(len(t), -1)
            found.update(zip(own, values.T.copy(), strict=True))
        return found

    labels = [unquote(link, errors="surrogatepass") for link in group.get("path_multipliers", ())]
    return PhaseResult(
        name=phase.name,
        ending=Ending(group.attrs["ending"]),
        t=t,
        states=named("states", phase.states),
        controls=named("controls", phase.controls),
        costates={} if is_simulation and not len(group["costates"]) else named("costates", phase.states),
        hamiltonian=series("hamiltonian"),
        cost=series("cost"),
        path_multipliers={label: series(f"path_multipliers/{_series_link(label)}") for label in labels},
        guard_multipliers=series("guard_multipliers") if "guard_multipliers" in group else None,
    )


def _constraints(group: h5py.Group) -> dict[str, ConstraintResult]:
    rows = _rows(group, "constraints", ["label", "kind", "slack", "shadow_price"])
    return {label: ConstraintResult(*rest) for label, *rest in rows}


def _alternatives(group: h5py.Group) -> tuple[LocalOptimum, ...]:
    names = ["cost", "course", "refined", *_switch_columns(group["alternatives"], "t_s")]
    found = [
        LocalOptimum(cost, tuple(time for time in times if not math.isnan(time)), course, bool(refined))
        for cost, course, refined, *times in _rows(group, "alternatives", names)
    ]
    if "starts" not in group["alternatives"]:
        return tuple(found)
    rows = _rows(group, "alternatives", ["starts", "difference", "near_tie"])
    return tuple(
        replace(other, starts=starts, difference=difference, near_tie=bool(near_tie))
        for other, (starts, difference, near_tie) in zip(found, rows, strict=True)
    )


def _evidence(group: h5py.Group) -> Evidence:
    (row,) = _rows(group, "search", [*_SEARCH_COUNTS, "stopped_by"])
    return Evidence(*row)


def _history(group: h5py.Group) -> tuple[Iteration, ...]:
    times, jumps = (_switch_columns(group["history"], prefix) for prefix in ("t_s", _JUMP_PREFIX))
    return tuple(
        Iteration(tuple(rest[: len(times)]), cost, tuple(rest[len(times) :]), sweeps)
        for cost, sweeps, *rest in _rows(group, "history", ["cost", "sweeps", *times, *jumps])
    )


def _switch_columns(table: h5py.Group, prefix: str) -> list[str]:
    return [f"{prefix}{k + 1}" for k in range(sum(name.startswith(prefix) for name in table))]


def _rows(group: h5py.Group, table: str, names: Sequence[str]) -> list[Any]:
    return list(zip(*(read_column(group[table][name]).tolist() for name in names), strict=True))
