"""One phase of a document as a `Phase`, with all that it inherits merged in."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

from hmpmas.problem import limits
from hmpmas.problem.conditions import Constraints, conditions
from hmpmas.problem.definition import Autonomous, Controlled, Exit, Fixed, Flow, Phase, Range, Trigger
from hmpmas.problem.expression import Expression, Number, Operation, Parameter
from hmpmas.problem.indexing.assembling import each_member
from hmpmas.problem.indexing.flows import flows_of, gathered
from hmpmas.problem.indexing.pieces import Pieces
from hmpmas.problem.ledger import BROKEN, ZERO
from hmpmas.problem.mistakes import KeyPath, Mistake, listing, quote, suggestion
from hmpmas.problem.names import PhaseNames
from hmpmas.problem.reach import Reach, reaches
from hmpmas.problem.scope import Entry, Scope
from hmpmas.problem.syntax import Comparison, flow_ends, names_in, parse, plain_signs

_ANY_DURATION = Range(ZERO, Number(math.inf), 0.0, math.inf)
ANY_VALUE = Range(Number(-math.inf), Number(math.inf), -math.inf, math.inf)
_BROKEN_RANGE = Range(BROKEN, BROKEN, math.nan, math.nan)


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
    return (
        body if isinstance(body, Parameter) and key and body.key == key else Parameter(key, key, body, number)
    )


class PhaseBuilder:
    def __init__(self, names: PhaseNames, index: int) -> None:
        self.names = names
        self.index = index
        self.file = names.file
        self.report = names.file.report
        self.section = names.section
        self.before = names.file.phases[index - 1] if index else None
        self.constants = names.constants
        self.periods: dict[str, float] = {}
        self.rules: dict[str, Expression] = {}

    def build(self, constraints: Constraints) -> Phase:
        names, document = self.names, self.file.document
        flows, dynamics = self.flows(), self.dynamics()
        has_exits = self.file.has_exits
        jump, entry_cost = ({}, ZERO) if has_exits else self.entry(self.before)
        cost = Entry(("cost",), document.get("cost", 0))
        if "cost" in self.section:
            cost = Entry((*names.path, "cost"), self.section["cost"])
        return Phase(
            name=names.name,
            states=tuple(member for name in names.states for member in self.file.indexing.members(name)),
            controls={
                x: r for name, entry in names.controls.items() for x, r in self.control(name, entry).items()
            },
            flows=flows,
            rates=self.by_member(self.rates(flows, dynamics)),
            has_raw_dynamics=bool(dynamics),
            cost=names.running.resolve(cost.path, cost.value),
            jump=self.by_member(jump),
            entry_cost=entry_cost,
            until=None if has_exits else self.until(),
            path_constraints=constraints.along_path(names),
            run_terms=constraints.run_terms(names),
            terminal_cost=names.final.resolve(("terminal_cost",), document.get("terminal_cost", 0)),
            periods=self.periods,
            rules=self.rules,
            exits=self.exits() if has_exits else (),
            duration=self.duration() if has_exits else None,
        )

    def by_member(self, nodes: dict[str, Expression]) -> dict[str, Expression]:
        found: dict[str, Expression] = {}
        for name, node in nodes.items():
            members = self.file.indexing.members(name)
            found.update(zip(members, each_member(self.file.ledger, node, len(members)), strict=True))
        return found

    def bounds(self, reach: Reach, words: tuple[str, str]) -> dict[str, Range]:
        sides = (reach.resolve(self.constants, value) for value in reach.entry.value or (None, None))
        named = len(reach.members) > 1
        return {
            member: self.range(reach.entry, low, high, words, f" for {quote(member)}" * named)
            for member, low, high in zip(reach.members, *sides, strict=True)
        }

    def range(
        self, entry: Entry, low: Expression, high: Expression, words: tuple[str, str], whose: str
    ) -> Range:
        lower, upper = (
            math.nan if (x := self.file.ledger.constant(node)) is None else x for node in (low, high)
        )
        if lower > upper and self.file.is_news(entry.path, self.names.name):
            found = f"crossed bounds{whose}, {lower:g} above {upper:g}"
            if names_in(entry.value):
                found += f" ({quote(entry.value[0])} and {quote(entry.value[1])})"
            fix = "swap them, or correct their values"
            self.report.add(entry.path, found, f"the {words[0]} first and the {words[1]} second", fix)
        elif lower == math.inf or upper == -math.inf:
            found = f"the bounds [{lower:g}, {upper:g}]"
            self.report.add(entry.path, found, "a finite value between them", "make one of them finite")
        return Range(low, high, lower, upper)

    def control(self, name: str, entry: Entry) -> dict[str, Range]:
        ranges: dict[str, Range] = {}
        for reach in reaches(
            self.file.ledger, name, entry, self.file.indexing.shapes.get(name, ()), is_for_all=True
        ):
            if isinstance(written := reach.entry.value, Mapping):
                self.periods |= self.every(reach, written["every"])
                reach = reach._replace(entry=reach.entry._replace(value=written["bounds"]))
            if self.is_rule(reach.entry):
                self.rules |= zip(
                    reach.members, reach.resolve(self.names.rule, reach.entry.value[0]), strict=True
                )
                ranges |= dict.fromkeys(reach.members, ANY_VALUE)
            else:
                ranges |= self.bounds(reach, ("lower bound", "upper bound"))
        return {member: ranges.get(member, _BROKEN_RANGE) for member in self.file.indexing.members(name)}

    def is_rule(self, entry: Entry) -> bool:
        """Whether a control is pinned at something that changes during the run."""
        if entry.path[0] == "decisions" or not entry.value or entry.value[0] != entry.value[1]:
            return False
        return any(
            x == "t" or self.file.kinds.get(x, "parameter") != "parameter" for x in names_in(entry.value)
        )

    def every(self, reach: Reach, written: object) -> dict[str, float]:
        ledger, nodes = self.file.ledger, reach.resolve(self.constants, written)
        ledger.timing += nodes
        periods, horizon = (
            [ledger.constant(node) or 0.0 for node in nodes],
            ledger.horizon[1] - ledger.horizon[0],
        )
        if nodes[0] is BROKEN:
            return {}
        if not min(periods) * limits.BREAKS >= horizon:
            expected = f"a positive time, with at most the limit of {limits.BREAKS:,} periods in the run"
            self.report.add(reach.entry.path, f"{min(periods):g} as `every`", expected, "lengthen it")
            return {}
        return {
            member: min(period, 2 * horizon) for member, period in zip(reach.members, periods, strict=True)
        }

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
        flows: list[Flow] = []
        for key, (path, value, _) in self.names.entries("flows").items():
            source, target = flow_ends(key)
            ends = {"a flow from": source, "a flow to": target}
            lacking = {what: end for what, end in ends.items() if end and end not in self.names.state_nodes}
            own = [x.value for x in value if x.path[0] == "phases"] if isinstance(value, Pieces) else [value]
            if (
                lacking
                and all(rate == 0 for rate in own)
                and path[0] == "phases"
                and key in self.file.document.get("flows", ())
            ):
                continue
            for what, end in lacking.items():
                turn_off = f", or turn the flow off in that phase with {quote(key + ': 0')}"
                self.has_state(end, path, what, "" if path[0] == "phases" else turn_off)
            if isinstance(value, Pieces):
                flows += [] if lacking else self.flows_between_members(source, target, value)
                continue
            # The rate of a flow whose state is lacking would only repeat the mistake.
            rate = (self.names.loose if lacking else self.names.running).resolve(path, value)
            if not lacking:
                flows.append(Flow(source, target, rate))
        return tuple(flows)

    def flows_between_members(self, source: str | None, target: str | None, pieces: Pieces) -> list[Flow]:
        scope, written = self.names.running, {piece.path[-1]: piece for piece in pieces}
        flows = list(flows_of(self.file.ledger, source, target, pieces, scope.reader()))
        for flow in flows:
            scope.note(written[flow.key].path, written[flow.key].value, flow.rate)
        return flows

    def rates(self, flows: tuple[Flow, ...], dynamics: dict[str, Expression]) -> dict[str, Expression]:
        ledger = self.file.ledger
        terms: dict[str, list[Expression]] = {name: [] for name in self.names.states}
        for flow in flows:
            if flow.source:
                terms[flow.source].append(
                    Operation("neg", (gathered(ledger, flow, flow.source, flow.sources),))
                )
            if flow.target:
                terms[flow.target].append(gathered(ledger, flow, flow.target, flow.targets))
        for name, node in dynamics.items():
            terms[name].append(node)
        rates = {
            x: Operation("+", tuple(own)) if len(own) > 1 else own[0] if own else ZERO
            for x, own in terms.items()
        }
        for name, shape in self.file.indexing.shapes.items():
            if rates.get(name, ZERO) not in (ZERO, BROKEN):
                ledger.tensors.vector(rates[name], ledger.tensors.count(shape))
        return rates

    def dynamics(self) -> dict[str, Expression]:
        dynamics = {}
        for name, (path, value, _) in self.names.entries("dynamics").items():
            is_elsewhere = name not in self.names.state_nodes and self.file.kinds.get(name) == "state"
            if is_elsewhere and path[0] != "phases":
                continue  # A top-level equation holds wherever its state exists.
            if self.has_state(name, path, "dynamics for"):
                scope, has_members = self.names.running, isinstance(value, Pieces)
                dynamics[name] = (
                    scope.resolve_members(path, value, ZERO) if has_members else scope.resolve(path, value)
                )
        return dynamics

    def entry(self, before: PhaseNames | None) -> tuple[dict[str, Expression], Expression]:
        path = self.names.path
        if before is None:
            self.check_first()
            return {}, ZERO
        written = self.section.get("jump", {})
        jump = {name: before.state_nodes.get(name, BROKEN) for name in self.names.states}
        if written is None:
            return jump, BROKEN
        for name, node in jump.items():
            if node is BROKEN and name not in written and not self.file.has_unread_states:
                self.report_no_jump(name, before)
        if not written and "entry_cost" not in self.section:
            return jump, ZERO
        scope = self.names.entering(before)
        for name, value in written.items():
            if isinstance(value, Pieces):
                node = scope.resolve_members((*path, "jump", name), value, before.state_nodes.get(name))
            else:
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
        is_entered = any(self.names.name in (phase.section.get("exits") or ()) for phase in self.file.phases)
        for key, fix in fixes.items():
            if self.section.get(key) and not is_entered:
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

    def exits(self) -> tuple[Exit, ...]:
        """Among phases with `exits`, one with `until` goes on to the next in the list."""
        path, places = self.names.path, {phase.name: index for index, phase in enumerate(self.file.phases)}
        if self.before is None:
            self.check_first()
        if re.search(r"#[0-9]+$", self.names.name):
            self.report.add(
                path, "a name like that of a later visit", "one that does not end in # and a number"
            )
        ways: list[tuple[int | None, Entry]] = []
        if "until" in self.section and "exits" in self.section:
            self.report.add(
                (*path, "until"), "both `until` and `exits`", "one of them", "list it under `exits`"
            )
        elif "until" in self.section:
            following = self.index + 1 if self.index + 1 < len(places) else None
            ways.append((following, Entry((*path, "until"), self.section["until"])))
        for name, value in (self.section.get("exits") or {}).items():
            if name in places:
                ways.append((places[name], Entry((*path, "exits", name), value)))
            else:
                found, fix = (
                    f"an exit to {quote(name)}, which is no phase",
                    suggestion(name, places, "add that phase"),
                )
                self.report.add((*path, "exits", name), found, f"one of {listing(places)}", fix)
        if self.duration().upper < math.inf and not any(is_optimal(entry.value) for _, entry in ways):
            found, fix = (
                "a longest duration, but no `optimal` exit to take then",
                "write `inf`, or add such an exit",
            )
            self.report.add((*path, "duration"), found, "only a shortest", fix)
        return tuple(filter(None, (self.exit(*way) for way in ways)))

    def exit(self, target: int | None, entry: Entry) -> Exit | None:
        trigger = Controlled(self.duration()) if is_optimal(entry.value) else self.trigger(entry, "")
        if trigger is None or target is None:
            return Exit(None, trigger, {}, ZERO) if trigger else None
        jump, entry_cost = PhaseBuilder(self.file.phases[target], target).entry(self.names)
        return Exit(target, trigger, self.by_member(jump), entry_cost)

    def until(self) -> Trigger | None:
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
        return self.trigger(entry, f"t_s{self.index + 1}")

    def trigger(self, entry: Entry, key: str) -> Autonomous | Fixed | None:
        try:
            return None if entry.value is None else self.guard_or_time(entry, key)
        except Mistake as mistake:
            self.report.add(entry.path, *mistake.args)
            return None

    def guard_or_time(self, entry: Entry, key: str) -> Autonomous | Fixed | None:
        parsed = parse(entry.value)
        if not isinstance(parsed, Comparison):
            return Fixed(keyed_constant(self.constants, entry.path, entry.value, key))
        fix = "say from which side the value is reached; for a fixed time, write only the time"
        guards = conditions(self.names.guard, Reach(entry, [""]), parsed, fix)
        return Autonomous(guards[""]) if guards else None

    def duration(self) -> Range:
        if "duration" not in self.section:
            return _ANY_DURATION
        entry = Entry((*self.names.path, "duration"), self.section["duration"])
        duration = self.bounds(Reach(entry, [""]), ("shortest", "longest"))[""]
        if duration.lower < 0:
            self.report.add(
                entry.path, f"a duration of {duration.lower:g}", "0 or more", "write 0 for no minimum"
            )
        return duration
