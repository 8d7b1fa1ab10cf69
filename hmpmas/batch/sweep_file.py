"""Where a sweep's plan and table stand in its HDF5 file, and reading them back. See docs/sweeps.md."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import h5py
import numpy as np

from hmpmas.batch import compact
from hmpmas.batch.journal import read_journal
from hmpmas.batch.packing import unpack
from hmpmas.batch.plan import Plan
from hmpmas.batch.table import PENDING, SWITCH, Table, key_column, switch_columns
from hmpmas.errors import InputError
from hmpmas.presentation import Result, presented
from hmpmas.problem.definition import Problem
from hmpmas.problem.indexing.members import base_name
from hmpmas.problem.loader import load_text
from hmpmas.problem.tables.files import Files
from hmpmas.result.datasets import (
    create_dataset,
    create_group,
    link_name,
    read_column,
    set_attributes,
    text_array,
    write_columns,
)
from hmpmas.result.hdf5 import (
    FORMAT_VERSIONS,
    open_file,
    read_group,
    read_problem,
    read_tables,
    write_header,
    write_tables,
)
from hmpmas.result.types import Array, Columns, Names, names_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """Its table is in memory. The points' results stay in its file until they are asked for."""

    problem: Problem
    plan: Plan
    table: Columns
    trajectories: bool
    # Of the problem, the points and the program: a journal belongs to the sweep with the same one.
    fingerprint: str
    hmpmas_version: str
    path: Path = Path()
    # A digest of the policy, if the points are simulations.
    policy: str = ""
    is_compact: bool = False
    # The members of varied names that keep the value of an override, as a list in text.
    fixed_members: str = ""

    def __len__(self) -> int:
        return self.plan.count

    def __getitem__(self, point: int) -> Result:
        return _read_point(self, range(len(self))[operator.index(point)])

    def to_dataframe(self) -> pd.DataFrame:
        """The table, with the columns of `hmpmas export`."""
        import pandas as pd

        return pd.DataFrame(self.table)

    def plot(self, panels: Names = (), title: str | None = None) -> Figure:
        """As `hmpmas plot` draws it."""
        from hmpmas.figures.sweep import sweep_figure

        return sweep_figure(self, names_of(panels), title)

    def __repr__(self) -> str:
        from hmpmas.batch.report import print_sweep_summary
        from hmpmas.result.terminal import printed

        return printed(lambda console: print_sweep_summary(self, console))

    @property
    def switching_times(self) -> dict[str, Array]:
        """When each switch happened, also where its key was varied."""
        columns = switch_columns(
            self.problem, self.plan.points, len(list(filter(SWITCH.fullmatch, self.table)))
        )
        return {switch: self.table[column] for switch, column in columns.items()}

    @property
    def decisions(self) -> dict[str, Array]:
        """Those that were left to the solver."""
        free = [x for x, bounds in self.problem.decisions.items() if bounds.lower < bounds.upper]
        return {
            x: self.table[f"decision.{x}"] for x in free if {x, base_name(x)}.isdisjoint(self.plan.points)
        }


def write_frame(file: h5py.File, sweep: Sweep, problem_text: str, tables: Mapping[str, bytes]) -> None:
    """All that is known before the first point is solved."""
    plan = sweep.plan
    write_header(file, "sweep", FORMAT_VERSIONS["sweep"] if sweep.is_compact else 1)
    set_attributes(file.id, {"name": sweep.problem.name, "fingerprint": sweep.fingerprint})
    set_attributes(file.id, {"policy": sweep.policy} if sweep.policy else {})
    set_attributes(file.id, {"fixed_members": sweep.fixed_members} if sweep.fixed_members else {})
    create_dataset(file.id, "problem", text_array(problem_text))
    write_tables(file, tables)
    group = create_group(file.id, "plan")
    set_attributes(group, {"seed": plan.seed})
    columns = {
        "key": text_array(plan.points),
        "kind": text_array(plan.kinds.values()),
        "logarithmic": np.array([key in plan.logarithmic for key in plan.points], dtype=np.int8),
        "axis": np.array(list(plan.axes.values()), dtype=np.int64),
        "length": np.array([plan.shape[axis] for axis in plan.axes.values()], dtype=np.int64),
    }
    write_columns(group, columns)
    if sweep.is_compact:
        compact.create(file, plan.count)
    elif sweep.trajectories:
        file.create_group("points")
    write_table(file, sweep.table)


def write_table(file: h5py.File, table: Columns) -> None:
    if "table" in file:
        del file["table"]
    stored = {link_name(name): text_array(v) if v.dtype == object else v for name, v in table.items()}
    write_columns(create_group(file.id, "table"), stored)
    set_attributes(file.id, {"status": "unfinished" if PENDING in table["status"] else "finished"})


def read_stored(path: str | PathLike[str]) -> Sweep:
    """The file alone, without what its journal adds."""
    with open_file(path, "sweep") as file:
        return _read(file)


def read_sweep(path: str | PathLike[str]) -> Sweep:
    """With what its journal adds. Rows not yet solved have the status `pending`."""
    with open_file(path, "sweep") as file:
        sweep = _read(file)
        table = None
        for index, outcome in read_journal(Path(path), sweep.fingerprint):
            if table is None:
                table = Table(sweep.problem, sweep.plan.points)
                table.set_columns(sweep.table)
            table.set_row(index, outcome.row)
    return replace(sweep, table=table.columns) if table else sweep


def _read_point(sweep: Sweep, point: int) -> Result:
    with open_file(sweep.path, "sweep") as file:
        if file.attrs["fingerprint"] != sweep.fingerprint:
            raise InputError(f"{sweep.path} now holds another sweep; read it again")
        if f"points/{point}" in file:
            return presented(read_group(file[f"points/{point}"]))
        journaled = (x.packed for index, x in read_journal(sweep.path, sweep.fingerprint) if index == point)
        if packed := (sweep.is_compact and compact.read(file, point)) or next(filter(None, journaled), b""):
            result, text = unpack(packed, sweep.problem)
            problem = load_text(text, str(sweep.path), files=Files(None, read_tables(file)))
            return presented(replace(result, problem=problem))
    why = f"its status is {sweep.table['status'][point]}. {sweep.table['message'][point]}".strip()
    raise InputError(
        f"point {point} has no result: {why if sweep.trajectories else 'this sweep kept only its table'}"
    )


def _read(file: h5py.File) -> Sweep:
    table = _read_columns(file["table"])
    sweep = Sweep(
        problem=read_problem(file),
        plan=_read_plan(file["plan"], table),
        table=table,
        trajectories="points" in file or compact.GROUP in file,
        is_compact=compact.GROUP in file,
        fingerprint=str(file.attrs["fingerprint"]),
        hmpmas_version=str(file.attrs["hmpmas_version"]),
        path=Path(file.filename).absolute(),
        policy=str(file.attrs.get("policy", "")),
        fixed_members=str(file.attrs.get("fixed_members", "")),
    )
    for name in ("status", "cost", "course", *table):
        if table[name].shape != (sweep.plan.count,):
            raise ValueError(f"/table/{name} has shape {table[name].shape}, expected {sweep.plan.count} rows")
    return sweep


def _read_plan(group: h5py.Group, table: Mapping[str, Array]) -> Plan:
    columns = {name: values.tolist() for name, values in _read_columns(group).items()}
    keys = columns["key"]
    return Plan(
        points={key: table[key_column(key)] for key in keys},
        kinds=dict(zip(keys, columns["kind"], strict=True)),
        logarithmic=frozenset(key for key, on in zip(keys, columns["logarithmic"], strict=True) if on),
        axes=dict(zip(keys, columns["axis"], strict=True)),
        shape=tuple(dict(zip(columns["axis"], columns["length"], strict=True)).values()),
        seed=int(group.attrs["seed"]),
    )


def _read_columns(group: h5py.Group) -> Columns:
    return {unquote(name): read_column(dataset) for name, dataset in group.items()}
