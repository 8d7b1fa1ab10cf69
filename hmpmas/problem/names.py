"""Which names each part of a problem file can see, and what to say about one that it cannot."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from hmpmas.problem import limits
from hmpmas.problem.expression import Control, Expression, Number, Parameter, Stack, State, Time, walk
from hmpmas.problem.indexing.pieces import Pieces, overlaid
from hmpmas.problem.ledger import ABSENT, BROKEN, ZERO, Ledger
from hmpmas.problem.mistakes import KeyPath, listing, nearest, quote, section_of
from hmpmas.problem.scope import Entry, Scope, Use, inherited
from hmpmas.problem.syntax import names_in

_PI = Number(math.pi)
_TIME = Time()
_KINDS = {"parameters": "parameter", "controls": "control", "definitions": "definition", "series": "series"}


class FileNames:
    """The names of the whole file. `constants` is the scope of the top-level parameters."""

    def __init__(self, document: Mapping[str, Any], ledger: Ledger) -> None:
        self.document = document
        self.ledger = ledger
        self.report = ledger.report
        entries = {
            x: Entry(("parameters", x), value, x) for x, value in document.get("parameters", {}).items()
        }
        self.constants = self.constant_scope({"pi": _PI}, entries)
        self.phase_parameters = {x for phase in document["phases"] for x in phase.get("parameters", ())}
        self.has_exits = any("exits" in phase for phase in document["phases"])
        sections = [document, *document["phases"]]
        texts = [document.get("terminal_cost"), *(section.get("definitions") for section in sections)]
        self.has_peaks = bool(re.search(r"\bpeak\s*\(", str(texts)))
        self._told: set[tuple[KeyPath, str]] = set()
        self.phases: list[PhaseNames] = []
        states = tuple(document["initial"])
        for section in document["phases"]:
            if self.phases:
                states = tuple(section.get("states") or states)
            self.phases.append(PhaseNames(self, section, states))
        # The parameters that count members or name one. The cost has no slope in them.
        self.whole_numbers: set[str] = set()
        ledger.groups.constant = self._whole_number
        self.indexing = ledger.groups.indexing
        self._check_indices()
        for name, entry in entries.items():
            self.constants.define(name, entry.path)

    def _whole_number(self, path: KeyPath, value: Any) -> float | None:
        """With no `path`, `value` is a name that may be no parameter."""
        if not path and (value not in self.constants.pending or value in self.ledger.groups.mentions):
            return None
        node = self.constants.resolve(path or ("parameters", value), value)
        self.ledger.shaping.append(node)
        self.whole_numbers |= {x.key for x in walk([node], into_parameters=True) if isinstance(x, Parameter)}
        return None if node is BROKEN else self.ledger.constant(node)

    def _check_indices(self) -> None:
        for index in self.document.get("indices", ()):
            if index in self.kinds:
                found = f"{quote(index)} as both an index and a {self.kinds[index]}"
                self.report.stop(("indices", index), found, "one meaning for each name", "rename one of them")
        for phase in self.phases if self.indexing.shapes else ():
            for kind, names in (("states", phase.states), ("controls", phase.controls)):
                count = sum(self.ledger.tensors.count(self.indexing.shapes.get(name, ())) for name in names)
                if count > limits.STATES:
                    expected = f"at most the limit of {limits.STATES:,}"
                    self.report.stop(("groups",), f"{count:,} {kind}", expected, "merge some members")

    def control_at_the_end(self, name: str, use: Use) -> Expression:
        fix = "put what a control costs in `cost`, and limit it with integral()"
        return self.lacking(name, use, "which is a control", "only states at the end of the run", fix)

    def variables(self, kind: type[State] | type[Control], names: Iterable[str]) -> dict[str, Expression]:
        """A name with members is the vector of them."""
        nodes: dict[str, Expression] = {}
        for name in names:
            members: tuple[Expression, ...] = tuple(kind(member) for member in self.indexing.members(name))
            is_vector = name in self.indexing.shapes
            nodes[name] = (
                self.ledger.tensors.vector(Stack(members), len(members)) if is_vector else members[0]
            )
        return nodes

    def constant_scope(
        self, nodes: dict[str, Expression], pending: Mapping[str, Entry], phase: PhaseNames | None = None
    ) -> Scope:
        return Scope(self.ledger, nodes, pending, functools.partial(self._not_constant, phase), True)

    @cached_property
    def kinds(self) -> dict[str, str]:
        """What each name is, in the first phase that has it."""
        return {name: kind for phase in reversed(self.phases) for name, kind in phase.kinds.items()}

    @cached_property
    def has_unread_states(self) -> bool:
        """Whether a list of states could not be read, so that no phase's names can be trusted."""
        return any(phase.section.get("states", ()) is None for phase in self.phases)

    def owners(self, name: str) -> str:
        """Such as "a state of phase `wfh`"."""
        phases = [phase.name for phase in self.phases if name in phase.kinds]
        return f"a {self.kinds[name]} of phase{'s' * (len(phases) > 1)} {listing(phases, 4)}"

    def is_news(self, path: KeyPath, name: str) -> bool:
        """True the first time only. Looking for the nearest name again in each phase would be slow."""
        is_new = (path, name) not in self._told
        self._told.add((path, name))
        return is_new

    def unknown(self, name: str, use: Use, may_be_state: bool = True) -> Expression:
        """For a name that the file defines nowhere."""
        if name == "π":
            if "sin" not in use.text and "cos" not in use.text:
                self.report.warn(use.entry, "`π` is not defined, so it is taken as 3.14159...; write `pi`")
            return _PI
        if name.lower() == "nan":
            self.report.add(use.entry, "NaN (not a number)", "a number", "fill in the value")
        elif not (may_be_state and self.has_unread_states) and self.is_news(use.entry, name):
            found = f"the unknown name {quote(name)}" + (f" in {quote(use.text)}" if use.text != name else "")
            expected = "a parameter, state, control or definition"
            self.report.add(use.entry, found, expected, self._likely_fix(name, use))
        return BROKEN

    def lacking(self, name: str, use: Use, why: str, expected: str, fix: str) -> Expression:
        """For a name that the file defines, but not for this place."""
        if not self.has_unread_states:
            through = f" (through the definition {quote(use.entry[-1])})" if use.entry != use.root else ""
            self.report.add(use.root, f"{quote(name)}{through}, {why}", expected, fix)
        return BROKEN

    def _likely_fix(self, name: str, use: Use) -> str:
        if name == "e":
            return "write exp(x) for e^x, and 1e-3 with no spaces"
        twins = [known for known in self.kinds if _spelled(known) == _spelled(name)]
        choices = [known for known in self.kinds if known != use.entry[-1]]
        match = twins[0] if twins else nearest(name, [*choices, *["optimal"] * (use.entry[-1] == "until")])
        for cut in range(1, min(len(name), 40) * (not twins)):
            if name[:cut] in self.kinds and name[cut:] in self.kinds:
                return f"for a product, write {quote(f'{name[:cut]} * {name[cut:]}')}"
        if use.entry[-1] == "until" and use.text == name and not match:
            return "write a condition such as `I >= 0.04`, a time, or `optimal`"
        return f"did you mean {quote(match)}?" if match else "define it under `parameters`"

    def _not_constant(self, phase: PhaseNames | None, name: str, use: Use) -> Expression:
        if name not in self.kinds and name != "t":
            is_infinity = name.lower() in ("inf", "infinity")
            return Number(math.inf) if is_infinity else self.unknown(name, use, may_be_state=False)
        kind = (phase.kinds if phase else {}).get(name) or self.kinds.get(name)
        if kind == "parameter":
            expected = f"a parameter of phase {quote(phase.name)}" if phase else "a top-level parameter"
            fix = "give it a value under the top-level `parameters`; a phase's own value still wins"
            return self.lacking(name, use, f"which is only {self.owners(name)}", expected, fix)
        fix = {
            "parameters": "move what changes during the run to `definitions`",
            "controls": "write a bound that changes as a constraint, such as `limit: u <= S`",
            "until": "write a condition such as `I >= 0.04`, a time, or `optimal`",
        }.get(section_of(use.root), "use numbers and parameters only")
        if kind == "definition":
            fix = f"if {quote(name)} is constant, move it to `parameters`; otherwise {fix}"
        return self.lacking(name, use, f"which is a {kind}" if kind else "the time", "a constant", fix)


@functools.lru_cache(maxsize=1 << 15)
def _spelled(name: str) -> str:
    """`β_s`, `Beta_s` and `betas` alike as `betas`."""
    letters = (unicodedata.name(c, "").split()[-1:] if "Α" <= c <= "ω" else [c] for c in name if c != "_")
    return "".join(word for words in letters for word in words).casefold().replace("lamda", "lambda")


class PhaseNames:
    """What one phase has, its own entries laid over those of the top, and its scopes."""

    def __init__(self, file: FileNames, section: Mapping[str, Any], states: tuple[str, ...]) -> None:
        self.file = file
        self.section = section
        self.name: str = section["name"]
        self.path: KeyPath = ("phases", self.name)
        self.states = states
        self.controls = {x: entry for x, entry in self.entries("controls").items() if self._can_bound(entry)}
        self.kinds = dict.fromkeys(states, "state")
        for key, kind in _KINDS.items():
            for name in self.controls if key == "controls" else self._names(key):
                if self.kinds.setdefault(name, kind) != kind:
                    self._report_clash(name, key)

    def entries(self, key: str) -> dict[str, Entry]:
        entries = {name: Entry((key, name), value) for name, value in self.file.document.get(key, {}).items()}
        for name, value in self.section.get(key, {}).items():
            is_merged = key != "definitions" and name in entries and isinstance(value, Pieces)
            entries[name] = Entry(
                (*self.path, key, name), overlaid(entries[name].value, value) if is_merged else value
            )
        return entries

    def _names(self, key: str) -> list[str]:
        return [*self.file.document.get(key, ()), *self.section.get(key, ())]

    def _can_bound(self, control: Entry) -> bool:
        """A top-level control is left out of a phase that lacks the parameters of its bounds."""
        if control.path[0] == "phases":
            return True
        top, own = self.file.document.get("parameters", ()), self.section.get("parameters", ())
        return all(
            x in top or x in own or x not in self.file.phase_parameters for x in names_in(control.value)
        )

    def _report_clash(self, name: str, key: str) -> None:
        kinds = self.kinds[name], _KINDS[key]
        fix = "rename one of them"
        if kinds == ("parameter", "control"):
            fix += f"; to hold a control at 0 in a phase, write {quote(name + ': [0, 0]')} under `controls`"
        found = f"{quote(name)} as both a {kinds[0]} and a {kinds[1]}"
        self.file.report.add(self.entries(key)[name].path, found, "one meaning for each name", fix)

    @cached_property
    def constants(self) -> Scope:
        """The phase's own parameters, and those of the top: the same nodes unless they depend on its own."""
        top = self.file.constants
        pending: dict[str, Entry] = {}
        for name, value in self.section.get("parameters", {}).items():
            pending[name] = Entry((*self.path, "parameters", name), value, f"{self.name}.{name}")
        nodes = {}
        # The top scope finished each parameter after those that it needs.
        for name, node in top.nodes.items():
            entry = top.pending.get(name)
            slot = inherited(name) if name in pending else name
            if entry and any(x in pending for x in names_in(entry.value)):
                pending[slot] = entry
                continue
            nodes[slot] = node
            if entry and slot != name:
                pending[slot] = entry
        scope = self.file.constant_scope(nodes, pending, self)
        for name, entry in pending.items():
            if name == entry.path[-1]:
                scope.define(name, entry.path)
        return scope

    @cached_property
    def definitions(self) -> dict[str, Entry]:
        entries = self.entries("series") | self.entries("definitions")
        for name, value in self.file.document.get("definitions", {}).items():
            if name in self.section.get("definitions", ()):
                entries[inherited(name)] = Entry(("definitions", name), value)
        return entries

    @cached_property
    def state_nodes(self) -> dict[str, Expression]:
        return self.file.variables(State, self.states)

    @cached_property
    def control_nodes(self) -> dict[str, Expression]:
        return self.file.variables(Control, self.controls)

    def _scope(self, missing: Any, with_controls: bool, is_instant: bool = False) -> Scope:
        controls = self.control_nodes if with_controls else {}
        nodes = {**self.constants.nodes, "t": _TIME, **self.state_nodes, **controls}
        return Scope(self.file.ledger, nodes, self.definitions, missing, is_instant=is_instant)

    @cached_property
    def running(self) -> Scope:
        """For rates, the running cost and path constraints."""
        return self._scope(self._lacking, with_controls=True)

    @cached_property
    def guard(self) -> Scope:
        return self._scope(self._lacking, with_controls=False)

    @cached_property
    def rule(self) -> Scope:
        """For what a control is set to."""
        return self._scope(self._lacking_in_a_rule, with_controls=False)

    @cached_property
    def integrand(self) -> Scope:
        return self._scope(self._zero, with_controls=True)

    @cached_property
    def final(self) -> Scope:
        """For the terminal cost and final(). `check_peaks` sees to it that controls are only in peak()."""
        return self._scope(self._zero_at_the_end, with_controls=self.file.has_peaks, is_instant=True)

    @cached_property
    def loose(self) -> Scope:
        """For what no phase uses, in which only a name that is defined nowhere is a mistake."""
        return self._scope(lambda x, use: _TIME if x in self.file.kinds else self.file.unknown(x, use), True)

    def entering(self, before: PhaseNames) -> Scope:
        """For the jump and entry cost: the states of `before`, with this phase's parameters first."""
        nodes = {**before.constants.nodes, **self.constants.nodes, "t": _TIME, **before.state_nodes}
        pending = dict(before.definitions)
        for name in self.section.get("definitions", ()):
            needs = self.running.leaves((name,))
            if name not in before.state_nodes and (name not in pending or needs <= nodes.keys()):
                nodes.pop(name, None)
                pending |= {x: self.definitions[x] for x in (name, inherited(name)) if x in self.definitions}
        return Scope(
            self.file.ledger,
            nodes,
            pending,
            functools.partial(self._lacking_on_entry, before),
            is_instant=True,
        )

    def _lacking(self, name: str, use: Use) -> Expression:
        if name not in self.file.kinds:
            return self.file.unknown(name, use)
        if name in self.controls:
            expected = "a guard of states, parameters and time only"
            fix = "use `until: optimal`, or a condition on a state"
            return self.file.lacking(name, use, "which is a control", expected, fix)
        kind = self.file.kinds[name]
        fix = {
            "state": "add it to the phase's `states`",
            "control": f"give the phase the control, as {quote(name + ': [0, 0]')} if it is not to act",
        }.get(kind, f"define it in this phase or at the top, under `{kind}s`")
        if use.root[0] != "phases":
            fix += f"; or move this entry of {quote(use.root[0])} into the phases that it is meant for"
        why = f"which phase {quote(self.name)} lacks (it is {self.file.owners(name)})"
        return self.file.lacking(name, use, why, "a name that the phase has", fix)

    def _lacking_in_a_rule(self, name: str, use: Use) -> Expression:
        if name in self.controls:
            expected, fix = "only states, parameters and time", "write out what that control is set to"
            return self.file.lacking(name, use, "which is a control", expected, fix)
        return self._lacking(name, use)

    def _lacking_on_entry(self, before: PhaseNames, name: str, use: Use) -> Expression:
        if name not in self.file.kinds:
            return self.file.unknown(name, use)
        why = f"which phase {quote(before.name)} lacks"
        if name in before.controls or name in self.controls:
            why = "which is a control"
        expected = "only the states just before the switch, parameters and time"
        return self.file.lacking(name, use, why, expected, f"use the states {listing(before.states)}")

    def _zero(self, name: str, use: Use, expected: tuple[str, ...] = ("definition",)) -> Expression:
        if name not in self.file.kinds:
            return self.file.unknown(name, use)
        if self.file.kinds[name] not in ("state", "control", *expected):
            text = f"{quote(name)} is only {self.file.owners(name)}, so it counts as 0 in the other phases"
            self.file.report.warn(use.root, text)
        return ZERO

    def _zero_at_the_end(self, name: str, use: Use) -> Expression:
        if self.file.has_peaks or name not in self.file.phases[-1].controls:
            zero = self._zero(name, use, expected=())
            return ABSENT if zero is ZERO and self is not self.file.phases[-1] else zero
        return self.file.control_at_the_end(name, use)
