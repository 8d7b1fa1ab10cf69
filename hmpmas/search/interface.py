"""What the search asks of a local solver. All times count from `time.start`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from hmpmas.problem.definition import Problem
from hmpmas.result.types import CONVERGED, Array, Ending, Result

Indices = NDArray[np.intp]
Course = tuple[Ending, ...]
ENDINGS = list(Ending)
TIMELESS = (Ending.GUARD_ON_ENTRY, Ending.FIXED_PASSED)


class Policies(NamedTuple):
    """A batch of them along the first axis, or just one without that axis."""

    # For each phase, used if its end is chosen: the end wished for, or NaN and then the share of its room.
    choices: Array
    # At evenly spaced times over the horizon, or at just one: the controls of all phases, side by side.
    levels: Array

    def take(self, rows: Any) -> Policies:
        return Policies(self.choices[rows], self.levels[rows])


class Runs(NamedTuple):
    """What rough simulations of a batch come to."""

    # NaN where there is no finite run.
    costs: Array
    # The most by which a constraint is broken, relative to its bound.
    violations: Array
    # For each phase its end, and its place in `ENDINGS`. They are NaN and -1 where it is not reached.
    ends: Array
    endings: Array
    # The running cost without its sign, in each of some even periods. A solver that cannot tell has none.
    spending: Array


class Start(NamedTuple):
    course: Course
    ends: Sequence[float]
    # In the solver's own form.
    run: Any


class Visit(NamedTuple):
    """One phase of a run, with a row for each time. The solver's own states may follow those of the problem."""

    t: Array
    states: Array
    controls: Array


class GuardRecord(NamedTuple):
    """How a visit stands to its guard, which is met at 0 and above."""

    times: Array
    values: Array
    # Where the run is held off the guard.
    masses: Array
    met_price: float
    # The guard's rate at the exit, and whether the run would rather meet it more slowly, or later, than it may.
    rate: float
    is_grazed: bool
    is_late: bool


class Outcome(ABC):
    """Where a local solve ended."""

    # As in a result.
    status: str
    # Whether it aimed for the tolerance, and not only to rank its optimum.
    final: bool
    # Whether it counts as a run of the problem.
    feasible: bool
    course: Course
    ends: list[float]
    cost: float
    # What costs are relative to, and how far this one may move on a fine grid.
    scale: float
    uncertainty: float
    violation: float
    # False if the run is sure to touch no border of its course.
    may_press = True
    cost_of_margins = 0.0
    # Whether its controls may have rivals that differ by brief pulses, which a barrier levels on the way.
    may_pulse = True

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED

    @property
    def starts(self) -> list[float]:
        return [0.0, *self.ends[:-1]]

    @property
    def breaks_guard(self) -> bool:
        """More than it breaks any of the user's constraints."""
        return False

    def spending(self) -> Array:
        """As in `Runs`."""
        return np.empty(0)

    @abstractmethod
    def visits(self) -> list[Visit]: ...

    @abstractmethod
    def guard_record(self, index: int) -> GuardRecord: ...

    @abstractmethod
    def hamiltonian(self, index: int, phase: int, controls: Array | None) -> Array:
        """That of `phase`, along the states and costates of a visit, with constant controls or else its own."""


Solved = TypeVar("Solved", bound=Outcome)


class LocalSolver(Protocol[Solved]):
    problem: Problem
    # About how many simulations cost as much as a rough local solve.
    simulations_per_solve: int

    def work(self) -> float:
        """The arithmetic so far, in units that take a second or a few. It is a count, and never reads a clock."""

    def out_of_time(self, share: float) -> bool:
        """Also makes local solves stop at this share of the time limit."""

    def simulate(self, policies: Policies, most_work: float) -> Runs:
        """Those that are left when `most_work` more has been done, or time is out, get no run."""

    def start(
        self,
        policy: Policies,
        forced: Sequence[tuple[Ending, float]] = (),
        kept: tuple[Solved, int] | None = None,
    ) -> Start | None:
        """So many visits `kept` from an outcome, then phases `forced` to end so and then, and the rest as it comes."""

    def resume(self, result: Result) -> Start | None:
        """None unless this problem's phases can take that run."""

    def solve(self, start: Start, rough: bool, keen: bool, known: Sequence[Solved] = ()) -> Solved | None:
        """A `keen` solve is dearer, but keeps brief features of the controls that a coarse first grid would lose.

        It may stop on the way to one of the `known` optima, and answer with that.
        """

    def refine(self, outcome: Solved, to_beat: float) -> Solved | None:
        """To the tolerance. If there is a cost to beat, it may stop short, with a sharper outcome that is not final."""
