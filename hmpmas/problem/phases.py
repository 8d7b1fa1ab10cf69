"""One phase of a document as a `Phase`, with all that it inherits merged in."""

from __future__ import annotations

import math

from hmpmas.problem.conditions import Constraints, condition
from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Flow, Phase, Range
from hmpmas.problem.expression import Expression, Number, Operation, Parameter
from hmpmas.problem.mistakes import KeyPath, Mistake, listing, quote, suggestion
from hmpmas.problem.names import PhaseNames
from hmpmas.problem.schema import flow_ends
from hmpmas.problem.scope import BROKEN, ZERO, Entry, Scope
from hmpmas.problem.syntax import Comparison, names_in, parse, plain_signs

_ANY_DURATION = Range(ZERO, Number(math.inf), 0.0, math.inf)


def is_optimal(until: object) -> bool:
    return isinstance(until, str) and plain_signs(until).lower() == "optimal"


def keyed_constant(scope: Scope, path: KeyPath, value: object, key: str) -> Parameter:
    """A finite constant that the override `key` can replace, such as a time."""
    body = scope.resolve(path, value)
    number = scope.ledger.constant(body)
    if number is None or math.isinf(number):
        scope.ledger.report.add(path, f"{quote(value)}, which is infinite", "a finite time", "use a number")
        body, number = BROKEN, math.nan
    # A parameter that is named after the switch it sets already has the key.
    return body if isinstance(body, Parameter) and body.key == key else Parameter(key, key, body, number)


class PhaseBuilder:
    def __init__(self, names: PhaseNames, index: int) -> None:
        self.names = names
        self.index = index
        self.file = names.file
        self.report = names.file.report
        self.section = names.section
        self.before = names.file.phases[index - 1] if index else None

    def build(self, constraints: Constraints) -> Phase:
        names, document = self.names, self.file.document
        flows, dynamics = self.flows(), self.dynamics()
        jump, entry_cost = self.entry()
        cost = Entry(("cost",), document.get("cost", 0))
        if "cost" in self.section:
            cost = Entry((*names.path, "cost"), self.section["cost"])
        return Phase(
            name=names.name,
            states=names.states,
            controls={name: self.control_bounds(entry) for name, entry in names.controls.items()},
            flows=flows,
            rates=_rates(names.states, flows, dynamics),
            has_raw_dynamics=bool(dynamics),
            cost=names.running.resolve(cost.path, cost.value),
            jump=jump,
            entry_cost=entry_cost,
            until=self.until(),
            path_constraints=constraints.along_path(names),
            run_terms=constraints.run_terms(names),
            terminal_cost=names.final.resolve(("terminal_cost",), document.get("terminal_cost", 0)),
        )

    def bounds(self, entry: Entry, words: tuple[str, str]) -> Range:
        scope = self.names.constants
        low, high = (scope.resolve(entry.path, value) for value in entry.value or (None, None))
        lower, upper = (math.nan if (x := scope.ledger.constant(node)) is None else x for node in (low, high))
        if lower > upper:
            found = f"crossed bounds, {lower:g} above {upper:g}"
            if names_in(entry.value):
                found += f" ({quote(entry.value[0])} and {quote(entry.value[1])})"
            fix = "swap them, or correct their values"
            self.report.add(entry.path, found, f"the {words[0]} first and the {words[1]} second", fix)
        elif lower == math.inf or upper == -math.inf:
            found = f"the bounds [{lower:g}, {upper:g}]"
            self.report.add(entry.path, found, "a finite value between them", "make one of them finite")
        return Range(low, high, lower, upper)

    def control_bounds(self, entry: Entry) -> Range:
        return self.bounds(entry, ("lower bound", "upper bound"))

    def has_state(self, name: str, path: KeyPath, what: str, fix: str = "") -> bool:
        if name in self.names.state_nodes:
            return True
        if self.file.has_unread_states:
            return False
        if self.file.kinds.get(name) == "state":
            found = f"{what} {quote(name)}, a state that phase {quote(self.names.name)} lacks"
            expected = f"one of its states, {listing(self.names.states)}"
            self.report.add(path, found, expected, f"add it to the phase's `states`{fix}")
        elif self.file.is_news(path, name):
            states = [state for state, kind in self.file.kinds.items() if kind == "state"]
            place = "the phase's `states`" if path[0] == "phases" and self.before else "`initial`"
            fix = suggestion(name, states, f"add it to {place}")
            found = f"{what} {quote(name)}, which is no state"
            self.report.add(path, found, f"one of {listing(states)}", fix)
        return False

    def flows(self) -> tuple[Flow, ...]:
        flows = []
        for key, (path, value, _) in self.names.entries("flows").items():
            source, target = flow_ends(key)
            ends = {"a flow from": source, "a flow to": target}
            lacking = {what: end for what, end in ends.items() if end and end not in self.names.state_nodes}
            if lacking and value == 0 and path[0] == "phases" and key in self.file.document.get("flows", ()):
                continue
            for what, end in lacking.items():
                turn_off = f", or turn the flow off in that phase with {quote(key + ': 0')}"
                self.has_state(end, path, what, "" if path[0] == "phases" else turn_off)
            # The rate of a flow whose state is lacking would only repeat the mistake.
            rate = (self.names.loose if lacking else self.names.running).resolve(path, value)
            if not lacking:
                flows.append(Flow(source, target, rate))
        return tuple(flows)

    def dynamics(self) -> dict[str, Expression]:
        dynamics = {}
        for name, (path, value, _) in self.names.entries("dynamics").items():
            is_elsewhere = name not in self.names.state_nodes and self.file.kinds.get(name) == "state"
            if is_elsewhere and path[0] != "phases":
                continue  # A top-level equation holds wherever its state exists.
            if self.has_state(name, path, "dynamics for"):
                dynamics[name] = self.names.running.resolve(path, value)
        return dynamics

    def entry(self) -> tuple[dict[str, Expression], Expression]:
        path = self.names.path
        if self.before is None:
            self.check_first()
            return {}, ZERO
        written = self.section.get("jump", {})
        jump = {name: self.before.state_nodes.get(name, BROKEN) for name in self.names.states}
        if written is None:
            return jump, BROKEN
        for name, node in jump.items():
            if node is BROKEN and name not in written and not self.file.has_unread_states:
                self.report_no_jump(name, self.before)
        if not written and "entry_cost" not in self.section:
            return jump, ZERO
        scope = self.names.entering(self.before)
        for name, value in written.items():
            node = scope.resolve((*path, "jump", name), value)
            if self.has_state(name, (*path, "jump", name), "a jump of"):
                jump[name] = node
        return jump, scope.resolve((*path, "entry_cost"), self.section.get("entry_cost", 0))

    def report_no_jump(self, name: str, before: PhaseNames) -> None:
        fix = f"add {quote(name + ': 0')}, or another value, under the phase's `jump`"
        if hint := suggestion(name, (old for old in before.states if old not in self.names.state_nodes)):
            fix += f"; or {hint}"
        found = f"the new state {quote(name)} with no jump"
        self.report.add((*self.names.path, "states"), found, "its value on entering the phase", fix)

    def check_first(self) -> None:
        fixes = {"jump": "set the states under `initial`", "entry_cost": "move it to a later phase"}
        for key, fix in fixes.items():
            if self.section.get(key):
                found, expected = (
                    f"{quote(key)} in the first phase",
                    "it only in a phase that follows a switch",
                )
                self.report.add((*self.names.path, key), found, expected, fix)
        listed = self.section.get("states")
        if listed and (odd := sorted(set(listed) ^ set(self.names.states))):
            found = f"states that differ from those of `initial` in {listing(odd)}"
            fix = "give each a value under `initial`; the first phase needs no `states`"
            self.report.add((*self.names.path, "states"), found, "the same in the first phase", fix)

    def until(self) -> Autonomous | Controlled | Fixed | None:
        entry = Entry((*self.names.path, "until"), self.section.get("until"))
        if is_optimal(entry.value):
            if kind := self.names.kinds.get(plain_signs(entry.value)):
                found = f"{quote(entry.value)}, which is also a {kind}"
                self.report.add(entry.path, found, "one meaning for each name", "rename the other")
            return Controlled(self.duration())
        if "duration" in self.section:
            fix = "write `until: optimal`; for a set length, give `duration` two equal values"
            found = "`duration` in a phase that does not end at an optimal time"
            self.report.add((*self.names.path, "duration"), found, "`until: optimal` with it", fix)
        elif "until" not in self.section and self.names is not self.file.phases[-1]:
            fix = (
                "add `until: optimal`, a time such as `until: 20`, or a condition such as `until: I >= 0.04`"
            )
            found = f"no `until` in phase {quote(self.names.name)}"
            self.report.add(self.names.path, found, "one in every phase but the last", fix)
        try:
            return None if entry.value is None else self.guard_or_time(entry)
        except Mistake as mistake:
            self.report.add(entry.path, *mistake.args)
            return None

    def guard_or_time(self, entry: Entry) -> Autonomous | Fixed | None:
        parsed = parse(entry.value)
        if not isinstance(parsed, Comparison):
            return Fixed(
                keyed_constant(self.names.constants, entry.path, entry.value, f"t_s{self.index + 1}")
            )
        fix = "say from which side the value is reached; for a fixed time, write only the time"
        guard = condition(self.names.guard, entry, parsed, fix)
        return Autonomous(guard) if guard else None

    def duration(self) -> Range:
        if "duration" not in self.section:
            return _ANY_DURATION
        entry = Entry((*self.names.path, "duration"), self.section["duration"])
        duration = self.bounds(entry, ("shortest", "longest"))
        if duration.lower < 0:
            self.report.add(
                entry.path, f"a duration of {duration.lower:g}", "0 or more", "write 0 for no minimum"
            )
        return duration


def _rates(
    states: tuple[str, ...], flows: tuple[Flow, ...], dynamics: dict[str, Expression]
) -> dict[str, Expression]:
    terms: dict[str, list[Expression]] = {name: [] for name in states}
    for flow in flows:
        if flow.source:
            terms[flow.source].append(Operation("neg", (flow.rate,)))
        if flow.target:
            terms[flow.target].append(flow.rate)
    for name, node in dynamics.items():
        terms[name].append(node)
    return {
        name: Operation("+", tuple(parts)) if len(parts) > 1 else parts[0] if parts else ZERO
        for name, parts in terms.items()
    }
