"""The states that a solver needs beyond the user's, and each phase written in them. None of them has a rate.

A decision is such a state. So is a peak, which a path constraint keeps above what it is the peak of. Their names have
a space, which no name of a user's can, except for the decisions.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hmpmas.problem.decisions import chosen_names, depends_on
from hmpmas.problem.definition import (
    Autonomous,
    Condition,
    Exit,
    Fixed,
    Flow,
    Phase,
    Problem,
    duration_of,
    exits_of,
    expressions_in,
    time_rounding,
    with_expressions,
    written_exit,
)
from hmpmas.problem.evaluate import CHOICE, along
from hmpmas.problem.expression import (
    Control,
    Element,
    Expression,
    IndexedParameter,
    Lookup,
    Number,
    Operation,
    Parameter,
    Stack,
    State,
    Time,
    rewritten,
    walk,
)
from hmpmas.problem.indexing.members import base_name
from hmpmas.problem.ledger import ZERO
from hmpmas.problem.peaks import peaks_of
from hmpmas.problem.phases import ANY_VALUE
from hmpmas.result.types import Array

# When the visit began, as a share of the horizon.
ENTERED = "entered at"
# A period ends for a held control this share of the horizon early, which is within the sliver at its border.
_EARLY = 5e-12


def difference(first: Expression, second: Expression) -> Expression:
    return Operation("+", (first, Operation("neg", (second,))))


def as_input(value: float) -> Parameter:
    """A number that a kernel is handed, so that another value needs no other kernel. It has no key, and so no slope."""
    return Parameter("", "", Number(value), value)


def varies(expression: Expression) -> bool:
    return any(isinstance(node, State) for node in walk([expression]))


class Extras:
    """If it `carries`, a held control keeps its value across a switch, to the end of its period."""

    def __init__(self, problem: Problem, carries: bool) -> None:
        self.problem, self._chosen = problem, chosen_names(problem.document)
        self._start, self._horizon = problem.start.value, problem.end.value - problem.start.value
        self._length = as_input(self._horizon)
        self.decisions = {
            x: bounds for x, bounds in problem.decisions.items() if base_name(x) in self._chosen
        }
        self.peaks = [list(peak.members) for peak in peaks_of(problem.phases[0])]
        self.choices = self.decisions | {name: ANY_VALUE for members in self.peaks for name in members}
        self._carried = self._held_across_switches() if carries else []
        self.has_clock = depends_on(self._chosen, [duration_of(each) for each in problem.phases])
        # With their values before the first phase.
        self.others = {ENTERED: 0.0} if self.has_clock else {}
        for member in self._carried:
            self.others |= {_held(member): 0.0, _held_until(member): -1.0}
        # The solver looks for the peaks at the end.
        self.states = (*self.others, *self.choices)
        self.effective: list[dict[str, Expression]] = []
        self.phases = [self._phase(index) for index in range(len(problem.phases))]

    def _held_across_switches(self) -> list[str]:
        phases = self.problem.phases
        pairs = [(phase, phase) for index, phase in enumerate(phases) if exits_of(self.problem, index)]
        pairs = [pair for pair in pairs if self.problem.has_exits or depends_on(self._chosen, pair[0].until)]
        pairs += [
            (phase, phases[way.target])
            for index, phase in enumerate(phases)
            for way in exits_of(self.problem, index)
            if way.target is not None
        ]
        return list(
            dict.fromkeys(
                x for before, after in pairs for x in before.periods if is_same_hold(before, after, x)
            )
        )

    def as_kind(self, kind: type[State] | type[Control], node: Expression) -> Expression | None:
        """What stands for a decision."""
        if not (isinstance(node, Parameter | IndexedParameter) and node.key in self._chosen):
            return None
        members: tuple[Expression, ...] = tuple(
            kind(member) for member in self.problem.indexing.members(node.key)
        )
        return members[0] if isinstance(node, Parameter) else Stack(members)

    def _phase(self, index: int) -> Phase:
        phase = self.problem.phases[index]
        # A solver needs only to know which states are compartments.
        flows = tuple(Flow(flow.source, flow.target, ZERO) for flow in phase.flows)
        phase = replace(phase, exits=exits_of(self.problem, index), until=None, flows=flows)
        effective = {member: self._held_or_own(member) for member in phase.periods if member in self._carried}
        self.effective.append(effective)
        peaks = peaks_of(phase)
        tops: dict[Expression, Expression] = {peak.node: peak.made_of(State) for peak in peaks}
        limits = {label: limit for peak in peaks for label, limit in peak.limits(State).items()}
        phase = replace(phase, path_constraints={**limits, **phase.path_constraints})

        def replacement(node: Expression) -> Expression | None:
            if isinstance(node, Control):
                return effective.get(node.name)
            return tops.get(node) or self.as_kind(State, node)

        phase = with_expressions(phase, rewritten(expressions_in(phase), replacement))
        return replace(
            phase,
            states=(*phase.states, *self.states),
            rates={**phase.rates, **dict.fromkeys(self.states, ZERO)},
            cost=self._signed(phase.cost),
            terminal_cost=self._signed(phase.terminal_cost),
            exits=tuple(self._exit(index, way) for way in phase.exits),
        )

    def _signed(self, payment: Expression) -> Expression:
        return Operation("neg", (payment,)) if self.problem.maximises else payment

    def _exit(self, index: int, way: Exit) -> Exit:
        trigger = way.trigger
        if isinstance(trigger, Fixed) and varies(trigger.time):
            # The exits of a phase are told apart by this text.
            is_listed = "exits" in self.problem.document["phases"][index]
            text = f"t >= {written_exit(self.problem, index, way)}" if is_listed else "its time has come"
            trigger = Autonomous(Condition(Time(), ">=", trigger.time, text))
        if way.target is None:
            return replace(way, trigger=trigger)
        kept = self.kept(index, way.target) | ({ENTERED: self.share_of_horizon()} if self.has_clock else {})
        return Exit(way.target, trigger, {**way.jump, **kept}, self._signed(way.entry_cost))

    def kept(self, index: int, target: int) -> dict[str, Expression]:
        """The extra states after a switch."""
        jump: dict[str, Expression] = {name: State(name) for name in self.states}
        before, after = self.problem.phases[index], self.problem.phases[target]
        ends = {period: self._end_of_period(period) for period in set(before.periods.values())}
        for member in self._carried:
            if is_same_hold(before, after, member):
                jump[_held(member)], jump[_held_until(member)] = (
                    self.effective[index][member],
                    ends[before.periods[member]],
                )
            else:
                jump[_held(member)], jump[_held_until(member)] = ZERO, Number(-1.0)
        return jump

    def share_of_horizon(self) -> Expression:
        return Operation("/", (difference(Time(), self.problem.start), self._length))

    def time_in_visit(self) -> Expression:
        return Operation("*", (difference(self.share_of_horizon(), State(ENTERED)), self._length))

    @property
    def _margin(self) -> float:
        return _EARLY * self._horizon + time_rounding(self._start, self._start + self._horizon) / 2

    def _end_of_period(self, period: float) -> Expression:
        """A switch on a border is at the end of its period."""
        borders = np.arange(0.0, self._horizon, period)
        ends = (np.append(borders, 2 * self._horizon) - self._margin) / self._horizon
        return Element((Lookup((Time(),), self._start + borders + self._margin, ends[:, None]),), 0)

    def in_effect(
        self, index: int, times: Array, states: Mapping[str, Array], controls: Mapping[str, Array]
    ) -> dict[str, Array]:
        """The controls of a leg as they act. Of two times at a border, the first belongs to the period before."""
        is_before = (np.diff(times, append=times[-1]) <= self._margin) & (times > times[0])
        effective = self.effective[index]
        values = along(effective.values(), times - 2 * self._margin * is_before, states, controls)
        return {**controls, **dict(zip(effective, values, strict=True))}

    def _held_or_own(self, member: str) -> Expression:
        is_held = difference(State(_held_until(member)), self.share_of_horizon())
        return Operation(CHOICE, (is_held, State(_held(member)), Control(member)))


def is_same_hold(before: Phase, after: Phase, member: str) -> bool:
    if member not in before.periods or before.periods[member] != after.periods.get(member):
        return False
    first, second = before.controls[member], after.controls[member]
    return (first.lower, first.upper) == (second.lower, second.upper)


def _held(member: str) -> str:
    return f"held {member}"


def _held_until(member: str) -> str:
    return f"held until {member}"
