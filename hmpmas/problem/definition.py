"""A checked hybrid optimal control problem: what the loader builds and everything else reads.

States, controls and constraints are listed member by member, as `S[old]`. A member's expression is an entry of a
vector that all the members share.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, Literal, NamedTuple

from hmpmas.errors import InputError
from hmpmas.problem.dates import Dating
from hmpmas.problem.expression import Expression, IndexedParameter, Number, Parameter, Positions, walk
from hmpmas.problem.indexing.members import Indexing
from hmpmas.problem.mistakes import Origin
from hmpmas.problem.settings import Settings
from hmpmas.problem.tables.files import Files

# The excess of a path constraint while it is not in force.
OUT_OF_FORCE = -1e100


@dataclass(frozen=True, eq=False)
class Range:
    """Constant bounds, possibly infinite or equal, as expressions (for sensitivities) and as numbers."""

    lower_expression: Expression
    upper_expression: Expression
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Flow:
    source: str | None
    target: str | None
    rate: Expression
    # Between members the rate is a vector. These have the member at each end, and `key` the entry in the file.
    sources: Positions | None = None
    targets: Positions | None = None
    key: str = ""


@dataclass(frozen=True, eq=False)
class Condition:
    """`left relation right`. A constant side is on the right, so `I_high < I` is held as `I >= I_high`."""

    left: Expression
    relation: Literal["<=", ">=", "=="]
    right: Expression
    text: str
    # A path constraint is in force only while this is at least 0.
    during: Expression | None = None
    # What a path constraint of a lowered problem stands for.
    purpose: Literal["limit", "rival exit", "peak"] = "limit"


class Break(NamedTuple):
    """A time at which the data jump, or else have a kink. At that very time they have the later value."""

    time: float
    is_jump: bool


@dataclass(frozen=True, eq=False)
class Autonomous:
    """The phase ends at the first instant when `guard` holds. It has no control and no `==`."""

    guard: Condition
    # It stands for a controlled phase's shortest duration, which the switches before it leave room for.
    takes_room: bool = False


@dataclass(frozen=True, eq=False)
class Controlled:
    """The phase ends when the solver chooses."""

    duration: Range
    # The switches before it need leave no room for this one.
    is_dwell: bool = False


@dataclass(frozen=True, eq=False)
class Fixed:
    """The phase ends at `time` (keyed `t_sk`), or at once if that has passed."""

    time: Parameter


Trigger = Autonomous | Controlled | Fixed


@dataclass(frozen=True, eq=False)
class Exit:
    """A way from one phase into another, with what happens on entering that. No `target` ends the run."""

    target: int | None
    trigger: Trigger
    jump: Mapping[str, Expression]
    entry_cost: Expression


@dataclass(frozen=True, eq=False)
class RunConstraint:
    """`integral(...)` or `final(...)` against a constant. Each phase holds its own form of the inside."""

    kind: Literal["integral", "final"]
    relation: Literal["<=", ">=", "=="]
    bound_expression: Expression
    bound: float
    text: str


@dataclass(frozen=True, eq=False)
class Phase:
    """One phase, with all that it inherits from the top of the file merged in."""

    name: str
    states: tuple[str, ...]
    controls: Mapping[str, Range]
    flows: tuple[Flow, ...]
    # d state / dt for every state, in order: the flows plus `dynamics`.
    rates: Mapping[str, Expression]
    # Whether `dynamics` added anything, so that the flows do not tell the whole story.
    has_raw_dynamics: bool
    cost: Expression
    # Every state of this phase from the states just before, carried-over ones included. Empty in the first.
    jump: Mapping[str, Expression]
    entry_cost: Expression
    until: Trigger | None
    # By label; `<=` or `>=`, and they may involve controls.
    path_constraints: Mapping[str, Condition]
    # By label, for each of the problem's run constraints. What this phase lacks already counts as 0.
    run_terms: Mapping[str, Expression]
    # What is paid if the run ends in this phase. It has no control.
    terminal_cost: Expression
    # For each control that is constant in each period, the period's length.
    periods: Mapping[str, float] = field(default_factory=dict)
    # For each control that is set to an expression of time and the states. Only a simulation takes those.
    rules: Mapping[str, Expression] = field(default_factory=dict)
    # If the problem `has_exits`, these stand in for `until` and for the next phase's `jump` and `entry_cost`.
    exits: tuple[Exit, ...] = ()
    # Bounds on a visit's length, however it ends.
    duration: Range | None = None
    # Only in a lowered problem: whether its controls are the constants to be chosen, and where it leads.
    decides: bool = False
    handover: Exit | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """What `hmpmas.load` returns."""

    name: str
    start: Parameter
    end: Parameter
    time_unit: str
    # The first phase's states, in order, keyed `initial.X`.
    initial: Mapping[str, Parameter]
    phases: tuple[Phase, ...]
    run_constraints: Mapping[str, RunConstraint]
    # The value of every parameter that the file declares, used or not, by override key.
    parameters: Mapping[str, float]
    settings: Settings
    # The file as plain data, overrides applied: loading it again gives this problem.
    document: Mapping[str, Any] = field(repr=False)
    warnings: tuple[str, ...] = ()
    # The file and lines that the document came from, for messages.
    origin: Origin = field(default_factory=Origin, repr=False)
    indexing: Indexing = field(default_factory=Indexing, repr=False)
    # The parameters that have no index, used or not.
    scalars: tuple[Parameter, ...] = field(default=(), repr=False)
    # The parameters that have indices, by override key.
    indexed: Mapping[str, IndexedParameter] = field(default_factory=dict, repr=False)
    # The keys that have no sensitivity: they count members or name one, or they move a break.
    without_slopes: frozenset[str] = field(default=frozenset(), repr=False)
    breaks: tuple[Break, ...] = field(default=(), repr=False)
    dating: Dating | None = field(default=None, repr=False)
    files: Files = field(default_factory=Files, repr=False)
    # The bounds of each constant that the solver chooses, by member. In expressions they are parameters.
    decisions: Mapping[str, Range] = field(default_factory=dict, repr=False)
    maximises: bool = False
    # Whether phases follow each other by their `exits`, and not in the order of `phases`.
    has_exits: bool = False
    # For each phase, the definitions and series that results report. One with members is a vector.
    definitions: tuple[Mapping[str, Expression], ...] = field(default=(), repr=False)
    # In a sweep, what applies overrides in place of the loader.
    revaluer: Callable[[Problem, Mapping[str, Any]], Problem] | None = field(default=None, repr=False)

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """The labels of each group."""
        return self.indexing.labels

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}, phases {[phase.name for phase in self.phases]}>"

    def __getstate__(self) -> tuple[list[Expression], dict[str, Any]]:
        # With the nodes listed children first, pickle never recurses down a long chain of definitions.
        parts = [
            self.start,
            self.end,
            self.initial,
            self.phases,
            self.run_constraints,
            self.indexed,
            self.definitions,
            self.scalars,
        ]
        return list(walk(expressions_in(parts), into_parameters=True)), vars(self)

    def __setstate__(self, state: tuple[list[Expression], dict[str, Any]]) -> None:
        vars(self).update(state[1])


def time_rounding(start: float, end: float) -> float:
    """What rounding may do to a time. The data take their later value this much before a break."""
    return 4 * math.ulp(max(abs(start), abs(end)))


def refuse_rules(problem: Problem, action: str) -> None:
    for name in (name for phase in problem.phases for name in phase.rules):
        raise InputError(
            f"cannot {action} with the control `{name}` set to an expression of time or states; use `simulate`, "
            "or write that expression under `definitions`"
        )


def has_vectors(problem: Problem) -> bool:
    return bool(problem.groups or problem.document.get("series"))


def objective_of(problem: Problem) -> str:
    return "maximise" if problem.maximises else "minimise"


def exits_of(problem: Problem, index: int) -> tuple[Exit, ...]:
    """In a problem without `exits`, too."""
    phase = problem.phases[index]
    if problem.has_exits or phase.until is None:
        return phase.exits
    if index + 1 == len(problem.phases):
        return (Exit(None, phase.until, {}, Number(0.0)),)
    after = problem.phases[index + 1]
    return (Exit(index + 1, phase.until, after.jump, after.entry_cost),)


def written_exit(problem: Problem, index: int, way: Exit) -> Any:
    """Its condition, time or `optimal`, as the file has it."""
    section = problem.document["phases"][index]
    if "until" in section or way.target is None:
        return section["until"]
    return section["exits"][problem.phases[way.target].name]


def may_leave_at_once(exits: Sequence[Exit], place: int) -> bool:
    """With no time to wait, since this exit holds already or forestalls a later one that does."""
    return not all(isinstance(way.trigger, Controlled) for way in exits[place:])


def duration_of(phase: Phase) -> Range | None:
    """In a problem without `exits`, too."""
    return phase.until.duration if isinstance(phase.until, Controlled) else phase.duration


def state_names(problem: Problem) -> list[str]:
    """Those of every phase, in the order in which they first appear."""
    return list(dict.fromkeys(name for phase in problem.phases for name in phase.states))


def control_names(problem: Problem) -> list[str]:
    return list(dict.fromkeys(name for phase in problem.phases for name in phase.controls))


def keyed_values(
    indexing: Indexing, values: Iterable[tuple[Parameter | IndexedParameter, Any]]
) -> dict[str, float]:
    """A number for each parameter, or for each entry of one, by its override key."""
    found: dict[str, float] = {}
    for node, value in values:
        if isinstance(node, Parameter):
            found[node.key] = value
        else:
            found.update(
                zip(indexing.members(node.key, node.shape, node.places), value.tolist(), strict=True)
            )
    return found


def expressions_in(part: Any) -> Iterator[Expression]:
    if isinstance(part, Expression):
        yield part
    elif isinstance(part, list | tuple):
        for item in part:
            yield from expressions_in(item)
    elif isinstance(part, Mapping) or is_dataclass(part):
        yield from expressions_in(list((part if isinstance(part, Mapping) else vars(part)).values()))


def with_expressions(
    part: Any,
    new: Mapping[Expression, Expression],
    finish: Callable[[Any, Any], Any] = lambda old, record: record,
) -> Any:
    """A part of a problem, with other expressions. `finish` gets each record as it was and as it has become."""
    if isinstance(part, Expression):
        return new[part]
    if isinstance(part, tuple):
        return tuple(with_expressions(each, new, finish) for each in part)
    if isinstance(part, Mapping):
        return {key: with_expressions(each, new, finish) for key, each in part.items()}
    if is_dataclass(part) and not isinstance(part, type):
        changes = {
            each.name: with_expressions(getattr(part, each.name), new, finish) for each in fields(part)
        }
        return finish(part, replace(part, **changes))
    return part
