"""What a solve returns. Either method fills it; files, tables and figures read it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmpmas.problem.definition import Problem
from hmpmas.problem.indexing.members import nested, split_member

Array = NDArray[np.float64]
Names = str | Sequence[str]
# A table, by the name of each column: numbers, or text as objects.
Columns = dict[str, NDArray[Any]]

CONVERGED, SIMULATED = "converged", "simulated"
# The statuses of a run that is what was asked for.
SUCCESSES = (CONVERGED, SIMULATED)
# The method of a result that nothing has optimised.
SIMULATION = "simulation"

COSTATE_CONVENTION = (
    "H = running cost + costate . dynamics is minimised; the costate is d(cost to go)/d(state); "
    "costate(t-) = jump' costate(t+) + grad entry_cost + multiplier * grad(guard's left side - right side)"
)
REWARD_CONVENTION = COSTATE_CONVENTION.replace("minimised", "maximised").replace("cost to go", "reward to go")


class Ending(StrEnum):
    """Why a phase ended."""

    GUARD = "guard"
    GUARD_ON_ENTRY = "guard_on_entry"
    OPTIMAL = "optimal"
    FIXED = "fixed"
    FIXED_PASSED = "fixed_passed"
    # time.end came first, or the last phase has no `until`.
    HORIZON = "horizon"


class Series(dict[str, Array]):
    """By member, as `I[old]`. The bare name gives one array of them all: time first, and then each index."""

    def __missing__(self, name: str) -> Array:
        members = [member for member in self if member.startswith(f"{name}[")]
        if not members:
            raise KeyError(name)
        sizes = [
            len(set(labels)) for labels in zip(*(split_member(member)[1] for member in members), strict=True)
        ]
        return np.stack([self[member] for member in members], axis=1).reshape(-1, *sizes)


@dataclass(frozen=True, eq=False)
class PhaseResult:
    """One phase that was reached. If it took no time, every series has two points, both at that instant.

    The controls are linear between the points of `t`. `cost` accumulates from the start of the run, with this
    phase's entry cost in its first value; the terminal cost is not in it.
    """

    name: str
    ending: Ending
    t: Array = field(repr=False)
    states: Mapping[str, Array] = field(repr=False)
    controls: Mapping[str, Array] = field(repr=False)
    costates: Mapping[str, Array] = field(repr=False)
    hamiltonian: Array = field(repr=False)
    cost: Array = field(repr=False)
    # By label, for constraints that bind in this phase: the multiplier's mass at each point of `t`, so that
    # costate(t-) = costate(t+) + mass * grad(excess), where excess <= 0 is the constraint. Costates are
    # stored as left limits, except at the first point.
    path_multipliers: Mapping[str, Array] = field(default_factory=dict, repr=False)
    # The same, where the policy holds the state just short of the guard; None where it does not.
    guard_multipliers: Array | None = field(default=None, repr=False)
    definitions: Mapping[str, Array] = field(default_factory=dict, repr=False)
    # By names such as `S->I`.
    flows: Mapping[str, Array] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        for kind in ("states", "controls", "costates"):
            object.__setattr__(self, kind, Series(getattr(self, kind)))

    @property
    def start(self) -> float:
        return float(self.t[0])

    @property
    def end(self) -> float:
        return float(self.t[-1])

    @property
    def end_state(self) -> dict[str, Any]:
        """A state with members is a mapping by label."""
        return nested({name: float(series[-1]) for name, series in self.states.items()})


@dataclass(frozen=True)
class Switch:
    """A passage from one phase to the next. The end of the last phase is not one."""

    time: float
    hamiltonian_before: float
    hamiltonian_after: float
    # The paper's p, for m = the guard's left side - its right side; 0 at a controlled or fixed switch.
    multiplier: float


@dataclass(frozen=True)
class ConstraintResult:
    kind: str  # "path", "integral" or "final"
    # How far the run stays from the bound at its closest; negative when it is broken.
    slack: float
    # The cost saved per unit by which the bound is relaxed (for `==`, raised).
    shadow_price: float


@dataclass(frozen=True)
class LocalOptimum:
    """Another local optimum that the search found. Its cost is an estimate unless `refined`."""

    cost: float
    switching_times: tuple[float, ...]
    course: str
    refined: bool
    # How many starts led to it, how it differs from the best run, and whether it costs hardly more.
    starts: int = 0
    difference: str = ""
    near_tie: bool = False


@dataclass(frozen=True)
class Evidence:
    """What the search did."""

    simulations: int
    # Local solves, and how many of them reached the run of the result.
    starts: int
    hits: int
    # "repeats", "effort", "time_limit", or "off" if there was no search.
    stopped_by: str


@dataclass(frozen=True)
class Iteration:
    """One outer iteration. The tuples have an entry per switch of the problem, NaN if it did not happen."""

    times: tuple[float, ...]
    cost: float
    hamiltonian_jumps: tuple[float, ...]
    # Forward-backward sweeps that this iteration took.
    sweeps: int


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best run found. Trust it only if `status` is "converged"; otherwise `message` has the remedy."""

    problem: Problem
    method: str
    status: str
    message: str
    cost: float
    terminal_cost: float
    # Those reached, in order.
    phases: Mapping[str, PhaseResult]
    switches: tuple[Switch, ...]
    # Relative, and each at most `problem.settings.tolerance` when converged.
    residuals: Mapping[str, float]
    # Override key to d cost / d value.
    sensitivities: Mapping[str, float]
    constraints: Mapping[str, ConstraintResult]
    alternatives: tuple[LocalOptimum, ...]
    history: tuple[Iteration, ...]
    # Sentences for the user about this run, such as a grazed guard or a compartment that goes negative.
    warnings: tuple[str, ...] = ()
    # What the solve took: "sweeps", "local_solves", "seconds", "native" (0 or 1).
    effort: Mapping[str, float] = field(default_factory=dict)
    # None if no run was found, or the file is of a release that kept no such record.
    search: Evidence | None = None
    # The value of each constant under `decisions`, by member.
    decisions: Mapping[str, float] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED

    @property
    def switching_times(self) -> list[float]:
        return [switch.time for switch in self.switches]

    @property
    def final_time(self) -> float:
        return list(self.phases.values())[-1].end

    @property
    def course(self) -> str:
        return course_label({name: phase.end - phase.start for name, phase in self.phases.items()})


def names_of(names: Names) -> list[str]:
    """Text is split at its commas, as on the command line."""
    from hmpmas.problem.syntax import split_outside_brackets

    listed = [names] if isinstance(names, str) else names
    return [
        name.strip() for text in listed for name in split_outside_brackets(str(text), ",") if name.strip()
    ]


def course_label(durations: Mapping[str, float]) -> str:
    """The phases reached, such as `office > wfh > protocol (no time) > return`."""
    return " > ".join(name if duration > 0 else f"{name} (no time)" for name, duration in durations.items())
