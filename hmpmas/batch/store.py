"""Keeping a sweep's points safe: starting or resuming its file, and never replacing one by accident.

A sweep file is always whole. It is written first with every row pending, and replaced when the run ends or
is interrupted. In between, finished points go to the journal.
"""

from __future__ import annotations

import difflib
import hashlib
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hmpmas.batch.draft import Draft
from hmpmas.batch.journal import Journal
from hmpmas.batch.plan import Plan, Request
from hmpmas.batch.point import Outcome
from hmpmas.batch.sweep_file import Sweep, read_stored, write_frame
from hmpmas.batch.table import PENDING, Table
from hmpmas.errors import HmpmasError, InputError
from hmpmas.problem.definition import Problem
from hmpmas.problem.loader import problem_text, with_overrides
from hmpmas.result.files import write_failure_explained
from hmpmas.result.hdf5 import new_file, open_file, read_tables
from hmpmas.simulation.policy import Policy
from hmpmas.version import __version__

# Points that differ by less than this share are the same but for rounding.
_SAME_POINT = 1e-12

IfExists = Literal["refuse", "resume", "overwrite"]


class Store:
    """An open sweep. Leaving its `with` block, normally or by Ctrl-C, brings the sweep file up to date."""

    def __init__(
        self,
        path: Path,
        problem: Problem,
        plan: Plan,
        request: Request,
        if_exists: IfExists,
        policy: Policy | None,
        warn: Callable[[str], None],
        members: Mapping[str, Any] | None = None,
    ) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not an ordinary file, which a sweep needs; choose another with -o")
        self.path, self.table = path, Table(problem, plan.points)
        self.problem_text = problem_text(problem)
        self.tables, self.policy = _tables(problem, plan), policy
        self.members = dict(members or {})
        followed = policy.digest().hex() if policy else ""
        # Their values are in the problem's text, but not that they were overrides.
        fixed_members = ", ".join(key.replace(" ", "") for key in self.members)
        fingerprint = _fingerprint(
            self.problem_text, self.tables, plan, request.trajectories, followed, fixed_members
        )
        self.sweep = Sweep(
            problem,
            plan,
            self.table.columns,
            request.trajectories,
            fingerprint,
            __version__,
            path,
            followed,
            request.compact and request.trajectories,
            fixed_members,
        )
        self._draft: Draft | None = None
        self._is_new = False
        with ExitStack() as self._cleanup, write_failure_explained(self.path):
            self._journal = Journal(path, fingerprint)
            self._cleanup.callback(self._journal.close)
            self._start(if_exists, warn)
            for index, outcome in self._journal.replay():
                if not self.table.is_settled(index):
                    with _interrupts_deferred():
                        self._enter(index, outcome)
            self._cleanup = self._cleanup.pop_all()

    def add(self, outcomes: Mapping[int, Outcome]) -> None:
        with _interrupts_deferred(), write_failure_explained(self.path):
            for index, outcome in outcomes.items():
                self._journal.append(index, outcome)
                self._enter(index, outcome)

    def sync_if_due(self) -> None:
        with write_failure_explained(self.path):
            self._journal.sync_if_due()

    def __enter__(self) -> Store:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with _interrupts_deferred(), self._cleanup, write_failure_explained(self.path):
            if kind in (None, KeyboardInterrupt):
                if self._draft:
                    self._draft.publish(self.table.columns)
                self._journal.clear()
            elif self._is_new and self._journal.is_empty():
                # A run that failed to start leaves nothing in the way of the next.
                self.path.resolve().unlink()

    def _start(self, if_exists: IfExists, warn: Callable[[str], None]) -> None:
        if self.path.exists() and self.path.stat().st_size > 0 and if_exists != "overwrite":
            if if_exists == "refuse":
                raise InputError(_already_there(self.path))
            self._resume(read_stored(self.path), warn)
            return
        if if_exists != "resume":
            self._journal.clear()
        with _interrupts_deferred(), new_file(self.path) as file:
            write_frame(file, self.sweep, self.problem_text, self.tables)
        self._is_new = True

    def _resume(self, stored: Sweep, warn: Callable[[str], None]) -> None:
        """From the stored points, since another processor may round the same samples otherwise."""
        if difference := _difference(stored, self.sweep) or _changed_table(self.path, self.tables):
            raise InputError(
                f"cannot resume {self.path}: {difference}\nRestore that, or start a new sweep with -o or --overwrite."
            )
        if stored.hmpmas_version != __version__:
            warn(
                f"{self.path} was started by hmpmas {stored.hmpmas_version}, and this is {__version__}. "
                "Its finished points are kept, and this release might answer them differently."
            )
        self.table.set_columns(stored.table)
        self.sweep = replace(stored, problem=self.sweep.problem, table=self.table.columns)
        self._journal.fingerprint = stored.fingerprint

    def _enter(self, index: int, outcome: Outcome) -> None:
        if self._draft is None:
            self._draft = Draft(self.path, self.sweep.problem)
            self._cleanup.callback(self._draft.close)
        if outcome.packed:
            self._draft.add_point(index, outcome.packed)
        self.table.set_row(index, outcome.row)


def _tables(problem: Problem, plan: Plan) -> dict[str, bytes]:
    """Of all the points, since a table's file may be varied."""
    tables = dict(problem.files.used)
    for key in (key for key in plan.points if key.endswith(".file") and tables):
        for name in dict.fromkeys(plan.points[key].tolist()):
            with suppress(InputError):
                tables |= with_overrides(problem, {key: name}).files.used
    return tables


def _fingerprint(
    text: str, tables: Mapping[str, bytes], plan: Plan, trajectories: bool, policy: str, fixed_members: str
) -> str:
    digest = hashlib.sha256(repr((__version__, text, trajectories, list(plan.points))).encode())
    for content in tables.values():
        digest.update(hashlib.sha256(content).digest())
    for values in plan.points.values():
        digest.update(repr(values.tolist()).encode() if values.dtype == object else values.tobytes())
    members = hashlib.sha256(fixed_members.encode()).hexdigest() if fixed_members else ""
    return digest.hexdigest() + policy + members


def _already_there(path: Path) -> str:
    try:
        unfinished = PENDING in read_stored(path).table["status"]
    except HmpmasError:
        return f"{path} exists already; choose another output with -o, or give --overwrite to replace it"
    if unfinished:
        return f"{path} holds an unfinished sweep; give --resume to go on, or --overwrite to start again"
    return f"{path} holds a finished sweep; choose another output with -o, or give --overwrite to replace it"


def _difference(old: Sweep, new: Sweep) -> str:
    """Empty if there is none."""
    if list(old.plan.points) != list(new.plan.points):
        return f"it varies {', '.join(old.plan.points)}, and this run varies {', '.join(new.plan.points)}."
    if old.plan.count != new.plan.count:
        return f"the points have changed: it has {old.plan.count}, and this run has {new.plan.count}."
    for key, values in old.plan.points.items():
        now = new.plan.points[key]
        if object in (values.dtype, now.dtype):
            is_same = values.astype(str) == now.astype(str)
        else:
            is_same = np.isclose(values, now, rtol=_SAME_POINT, atol=0, equal_nan=True)
        for index in np.flatnonzero(~is_same)[:1]:
            return f"the points have changed: {key} at point {index} was {values[index]}, and is now {now[index]}."
    if old.trajectories != new.trajectories:
        return f"it was started {'without' if old.trajectories else 'with'} --no-trajectories."
    if old.policy != new.policy:
        return f"it was started with {'another' if old.policy else 'no'} --policy."
    if old.fixed_members != new.fixed_members:
        was, now_set = (sweep.fixed_members or "no member" for sweep in (old, new))
        return f"of the varied names, --set gave {was}, and now gives {now_set}."
    before, after = (problem_text(sweep.problem).splitlines() for sweep in (old, new))
    if before == after:
        return ""
    changes = [line for line in difflib.unified_diff(before, after, n=0) if line[0] in "+-"][2:]
    lines = [f"  {'was' if line[0] == '-' else 'now'}: {line[1:].strip()}" for line in changes[:6]]
    return "\n".join(["the problem has changed.", *lines])


def _changed_table(path: Path, tables: Mapping[str, bytes]) -> str:
    with open_file(path) as file:
        stored = read_tables(file)
    return next((f"the table {name} has changed." for name in tables if stored.get(name) != tables[name]), "")


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Ctrl-C takes effect after the block, and so never leaves half a point in the file."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if received:
        signal.raise_signal(signal.SIGINT)
