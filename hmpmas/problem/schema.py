"""The keys of a problem file and the shape of their values.

`checked_document` gives the form that later steps rely on: names in one spelling, every phase named, and
None for a value whose mistake is already reported.
"""

from __future__ import annotations

import datetime
import numbers
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from hmpmas.problem import advice, limits
from hmpmas.problem.frames import by_label, by_time
from hmpmas.problem.indexing.members import split_member
from hmpmas.problem.mistakes import KeyPath, Mistake, Report, describe, listing, nearest, quote, section_of
from hmpmas.problem.syntax import NAME, RESERVED, plain_signs, split_outside_brackets
from hmpmas.problem.tables.source import OF_A_GROUP, OF_A_PARAMETER, OF_A_SERIES, check_table, is_table
from hmpmas.problem.yaml_reader import Table

# What the top of the file hands to every phase.
SHARED_KEYS = ("parameters", "controls", "definitions", "flows", "dynamics", "cost", "constraints")
TOP_KEYS = (
    "name",
    "time",
    "groups",
    "indices",
    "series",
    "initial",
    "decisions",
    *SHARED_KEYS,
    "terminal_cost",
    "objective",
    "phases",
    "solver",
    "sweep",
)
PHASE_KEYS = ("name", "states", "jump", "entry_cost", *SHARED_KEYS, "until", "exits", "duration")
TIME_KEYS = ("start", "end", "unit", "date")
_BETWEEN = ("step", "linear", "amounts")

_MEANT = {
    "states": "initial",
    "compartments": "initial",
    "next": "exits",
    "equations": "dynamics",
    "odes": "dynamics",
    "transitions": "flows",
    "constants": "parameters",
    "horizon": "time",
    "title": "name",
    "guard": "until",
    "end": "until",
    "reset": "jump",
    "final_cost": "terminal_cost",
    "switching_cost": "entry_cost",
}
_SECTIONS = (
    "name",
    "series",
    "time",
    "parameters",
    "controls",
    "decisions",
    "objective",
    "definitions",
    "flows",
    "dynamics",
    "constraints",
)
_LATER_KEYS = ("groups", "indices", "series", "decisions")
_OBJECTIVES = dict.fromkeys(("minimise", "minimize"), "minimise") | dict.fromkeys(
    ("maximise", "maximize"), "maximise"
)
_REQUIRED = {"time": "`time: {end: 100}`", "initial": "`initial: {S: 0.99, I: 0.01}`"}

Check = Callable[[Any, KeyPath], Any]


def checked_document(data: Any, default_name: str, report: Report) -> dict[str, Any]:
    if not isinstance(data, Mapping) or not data:
        found = "an empty problem" if data is None else describe(data)
        expected = "a mapping with keys such as `time`, `initial` and `flows`"
        report.stop((), found, expected, "`hmpmas example workplace` prints a file to start from")
    name = "".join(c if c.isprintable() else " " for c in default_name)[: limits.NAME_LENGTH]
    document = {"name": " ".join(name.split()) or "problem", **_Schema(report).top(data)}
    document.setdefault("phases", [{"name": "main"}])
    _check_size(document, report)
    return document


def checked_settings(settings: Mapping[str, Any], report: Report) -> dict[str, Any]:
    """The keywords of a solve as a `solver` section."""
    return _Schema(report).checks["solver"](settings, ("solver",))


def checked_values(data: Any, path: KeyPath, report: Report) -> Any:
    """An override of all members, which may be a list, a mapping or a table. Raises `Mistake`."""
    return _Schema(report).values_of(data, path)


def checked_series(data: Any, path: KeyPath, old: Mapping[str, Any] | None, report: Report) -> Any:
    """An override of a series, or of only its points. Raises `Mistake`."""
    if not (isinstance(data, Mapping) and {"at", "file"} & set(data)):
        data = {"at": data}
    return _Schema(report).series({"between": (old or {}).get("between"), **data}, path)


def plain_value(value: Any) -> Any:
    """A scalar from Python, NumPy's included, as the built-in type that a file would give."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, datetime.date):
        return value.isoformat()[:19].removesuffix("T00:00:00")
    if isinstance(value, str | os.PathLike):
        return str(value)
    if isinstance(value, numbers.Integral) and abs(int(value)) < 10**15:
        return int(value)
    try:
        if isinstance(value, numbers.Number):
            return float(value)  # type: ignore[arg-type]
    except (OverflowError, TypeError, ValueError):
        raise Mistake("a number that is complex or too large", "a real number below 1e308") from None
    found = (
        describe(value) if isinstance(value, Mapping | list) else f"a Python {quote(type(value).__name__)}"
    )
    raise Mistake(found, "a number or an expression as text")


def expression_value(value: Any) -> str | float:
    """Raises `Mistake` unless `value` is a number or text."""
    if value is None or value == "":
        raise Mistake("nothing", "a number or an expression", "write the value, or remove the key")
    if isinstance(value, Mapping | list):
        fix = "write one value on the key's line, and indent the next line no further than this one"
        raise Mistake(describe(value), "a number or an expression", fix)
    value = plain_value(value)
    if isinstance(value, bool):
        raise Mistake(describe(value), "a number or an expression", "write 1 or 0")
    if isinstance(value, str) and len(value) > limits.EXPRESSION_LENGTH:
        expected = f"at most the limit of {limits.EXPRESSION_LENGTH:,} characters"
        raise Mistake("too long an expression", expected, "name its parts under `definitions`")
    return value


def _name(text: str) -> str:
    name = plain_signs(text)
    if name in ("t", "pi", *RESERVED):
        meaning = {"t": "time", "pi": "3.14159..."}.get(name, "a function")
        found = f"the reserved name {quote(name)}, which is {meaning}"
        raise Mistake(found, "a name of your own", f"rename it, to {quote(name + '_')} for instance")
    if NAME.fullmatch(name) and len(name) <= limits.NAME_LENGTH:
        return name
    fix = f"use letters, digits and _ only, {limits.NAME_LENGTH} at most, and start with a letter"
    if derivative := re.fullmatch(r"d(\w+) ?/ ?dt|(\w+)['’′]", name):
        fix = f"for a derivative, write only the state's name: {quote(derivative[1] or derivative[2])}"
    raise Mistake(describe(text), "a name", _colon_fix(name) or fix)


def _member(text: str) -> str:
    """A name, with or without subscripts."""
    name, subscripts = split_member(plain_signs(text))
    if not subscripts and re.match(NAME.pattern + r" ?\[", name):
        fix = 'write it as in `S[a]` or `C[a, b]`, with quotes round a label such as "a,b"'
        raise Mistake(describe(text), "a name with indices or labels in one pair of brackets", fix)
    return f"{_name(name.strip())}[{', '.join(subscripts)}]" if subscripts else _name(text)


def _colon_fix(text: object) -> str:
    if isinstance(text, str) and re.match(r"[\w >-]+(:\S|=)", text[: limits.NAME_LENGTH]):
        return "write `name: value`, with a colon and then a space"
    return ""


def _flow(text: str) -> str:
    ends = [end.strip() for end in split_outside_brackets(plain_signs(text), "--?>|=>")]
    if len(ends) != 2 or not any(ends):
        fix = _colon_fix(text) or "write one arrow a line, from left to right"
        raise Mistake(quote(text), "a flow such as `S -> I`, `-> S` or `I ->`", fix)
    source, target = (end and _member(end) for end in ends)
    if source == target:
        raise Mistake(f"the flow {quote(text)}", "two different states", "correct one end")
    return f"{source} -> {target}".strip()


def _label(value: Any) -> str:
    if isinstance(value, Mapping | list) or value is None:
        raise Mistake(describe(value), "a label", "write it as text, in quotes if it has brackets or a colon")
    label = " ".join(str(plain_value(value)).split())
    if not 0 < len(label) <= limits.NAME_LENGTH or label == "<<":
        raise Mistake(describe(label), f"a label of 1 to {limits.NAME_LENGTH} characters")
    if any(unicodedata.category(c) in ("Cc", "Cs") for c in label):
        raise Mistake(quote(label), "a label with no control character", "remove that character")
    return label


def _only_holds_anchors(key: str, data: Any) -> bool:
    """Such as `defaults: &base {...}`. It is left out of the document, so it must be no misspelt key."""
    if not isinstance(data, Table) or key not in data.anchored:
        return False
    released = [
        key for key in (*TOP_KEYS, *PHASE_KEYS, *_MEANT) if key not in (*_LATER_KEYS, "exits", "next")
    ]
    return key.startswith(("x-", "_", ".")) or not nearest(key, released, 0.85)


def _is_in_use(key: str, data: Mapping[str, Any]) -> bool:
    """Whether one of the later keys has its meaning. Files from before it may hold anchors under its name."""
    if key == "series":
        entries = data[key].values() if isinstance(data[key], Mapping) else ()
        return any(isinstance(entry, Mapping) and ("between" in entry or "at" in entry) for entry in entries)
    if key == "decisions":
        owners = [data, *(each for each in _as_list(data.get("phases")) or () if isinstance(each, Mapping))]
        controls = {
            name
            for owner in owners
            if isinstance(owner.get("controls"), Mapping)
            for name in owner["controls"]
        }
        bounds = data[key].items() if isinstance(data[key], Mapping) else [("", None)]
        return all(name not in controls and len(_as_list(pair) or ()) == 2 for name, pair in bounds)
    sections = (data.get(section) for section in ("initial", "parameters", "controls", "definitions"))
    return any("[" in str(name) for section in sections if isinstance(section, Mapping) for name in section)


def _without_broken_sections(record: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in record.items() if value is not None or key not in _SECTIONS}


def _as_list(value: Any) -> list[Any] | None:
    is_array = bool(getattr(value, "ndim", None))
    if isinstance(value, str | bytes) or not (is_array or isinstance(value, Sequence)):
        return None
    if len(value) > limits.VALUES:
        raise Mistake("too long a list", f"at most the limit of {limits.VALUES:,} values")
    return list(value)


class _Schema:
    def __init__(self, report: Report) -> None:
        self.report = report
        self.values = 0
        named = self.mapping_of(_member, self.expression)
        self.checks: dict[str, Check] = {
            **dict.fromkeys(("name", "unit", "date"), lambda value, _: _label(value)),
            **dict.fromkeys(
                ("start", "end", "cost", "entry_cost", "terminal_cost", "until"), self.expression
            ),
            **dict.fromkeys(("definitions", "dynamics", "jump"), named),
            **dict.fromkeys(("parameters", "initial"), self.mapping_of(_member, self.values_of)),
            "groups": self.mapping_of(_name, self.group),
            "indices": self.mapping_of(_name, lambda value, _: _name(_label(value))),
            "controls": self.mapping_of(_member, self.control),
            "decisions": self.mapping_of(_member, self.bounds),
            "exits": self.mapping_of(_label, self.expression),
            "objective": self.objective,
            "bounds": self.bounds,
            "every": self.expression,
            "flows": self.mapping_of(_flow, self.expression),
            "constraints": self.mapping_of(_label, self.constraint),
            "series": self.mapping_of(_member, self.series),
            "holds": self.expression,
            "during": self.bounds,
            "duration": self.bounds,
            "states": self.states,
            "time": self.time,
            "phases": self.phases,
            "solver": self.mapping_of(str, self.anything),
            "sweep": self.anything,
        }

    def count(self, path: KeyPath) -> None:
        self.values += 1
        if self.values > limits.VALUES:
            self.report.stop(path, "too much data", f"at most the limit of {limits.VALUES:,} values")

    def attempt(self, check: Check, value: Any, path: KeyPath) -> Any:
        self.count(path)
        try:
            return check(value, path)
        except Mistake as mistake:
            self.report.add(path, *mistake.args)
            return None

    def items(self, data: Any, path: KeyPath, spell: Callable[[str], str]) -> Iterator[tuple[str, Any]]:
        """A mapping's entries with their keys in one spelling. Notes the line of each."""
        if not isinstance(data, Mapping):
            fix = _colon_fix(data) or "write one `name: value` a line, indented, with no dash before it"
            raise Mistake(describe(data), "a mapping of names to values", fix)
        seen = set()
        for written, value in data.items():
            line = data.lines[written] if isinstance(data, Table) else 0
            try:
                if not isinstance(written, str):
                    fix = "pass the file's path: other YAML readers turn names such as `no` into booleans"
                    raise Mistake(f"a key of type {quote(type(written).__name__)}", "text", fix)
                key = spell(str(written))
                if key in seen:
                    found = f"the duplicate key {quote(written)}, another spelling of {quote(key)}"
                    raise Mistake(found, "each key once", "join the two entries, or rename one")
            except Mistake as mistake:
                self.report.add(line or path, *mistake.args)
                continue
            seen.add(key)
            if line:
                self.report.origin.lines[(*path, key)] = line
            yield key, value

    def mapping_of(self, spell: Callable[[str], str], check: Check) -> Check:
        def check_mapping(data: Any, path: KeyPath) -> dict[str, Any]:
            entries = self.items({} if data is None else data, path, spell)
            return {key: self.attempt(check, value, (*path, key)) for key, value in entries}

        return check_mapping

    def record(self, data: Any, path: KeyPath, keys: tuple[str, ...]) -> dict[str, Any]:
        """A mapping with fixed keys. A misspelt one is read as meant, so that one slip is one mistake."""
        record = {}
        for key, value in self.items(data, path, str.strip):
            if (
                not path
                and key in _LATER_KEYS
                and _only_holds_anchors(key, data)
                and not _is_in_use(key, data)
            ):
                continue
            meant = key if key in keys else self.unknown_key(key, data, path, keys)
            is_blank = value is None or (isinstance(value, str) and not value)
            if meant and not (
                is_blank and meant in ("name", "unit", "states", "until", "exits", "duration", "sweep")
            ):
                record[meant] = self.attempt(self.checks[meant], value, (*path, meant))
        return record

    def unknown_key(self, key: str, data: Any, path: KeyPath, keys: tuple[str, ...]) -> str | None:
        if not path and _only_holds_anchors(key, data):
            return None
        meant = _MEANT[key] if _MEANT.get(key) in keys else nearest(key, keys, likeness=0.72)
        is_free = meant is not None and meant not in data
        fix = f"did you mean {quote(meant)}?" if meant else "check its indentation; a note goes after a #"
        if (sense := _OBJECTIVES.get(key.lower().replace("reward", "maximise"))) and not path:
            fix, is_free = (
                f"write `objective: {sense}`, and put the expression under `cost` or `terminal_cost`",
                False,
            )
        elif key in TOP_KEYS and path:
            fix, is_free = "move it to the top level of the file, with no indentation", False
        elif key in PHASE_KEYS and not path and not (key == "states" and is_free):
            fix, is_free = "move it into a phase, under `phases`", False
        place = (*path, key)
        self.report.add(
            place, f"the unknown key {quote(key)}", f"one of {listing(keys)}", _colon_fix(key) or fix
        )
        if meant is None or not is_free:
            return None
        self.report.origin.lines[(*path, meant)] = self.report.origin.line(place)
        return meant

    def top(self, data: Any) -> dict[str, Any]:
        document = self.record(data, (), TOP_KEYS)
        for key, example in _REQUIRED.items():
            if document.get(key, {}) == {}:
                self.report.add((key,), "nothing", f"the key {quote(key)}, with values", f"add {example}")
        groups = [document.get(key, {}) for key in ("groups", "indices")]
        lacks_groups = any(section is None or None in section.values() for section in groups)
        if not document.get("initial") or document.get("phases", []) is None or lacks_groups:
            # With no states, phases or groups to go by, every name would seem unknown.
            self.report.raise_mistakes()
        return _without_broken_sections(document)

    def time(self, data: Any, path: KeyPath) -> dict[str, Any]:
        if not isinstance(data, Mapping):
            fix = _colon_fix(data) or "write `time: {start: 0, end: 100}`"
            raise Mistake(describe(data), "a mapping with `end`", fix)
        time = self.record(data, path, TIME_KEYS)
        if time and "end" not in time:
            self.report.add(path, "no `end`", "the time at which the run ends", "add `end: 100`")
        return time

    def phases(self, data: Any, path: KeyPath) -> list[dict[str, Any]]:
        entries = _as_list(data)
        if not entries:
            raise Mistake(describe(data), "a list of phases", "start each phase with `- name: ...`")
        if len(entries) > limits.PHASES:
            self.report.stop(path, f"{len(entries):,} phases", f"at most the limit of {limits.PHASES}")
        phases: dict[str, dict[str, Any]] = {}
        for number, entry in enumerate(entries, start=1):
            if not isinstance(entry, Mapping):
                found = f"{describe(entry)} as phase {number}"
                raise Mistake(found, "a mapping", _colon_fix(entry) or "start each phase with `- name: ...`")
            name = self.phase_name(entry, number, phases)
            if isinstance(entry, Table):
                self.report.origin.lines[(*path, name)] = entry.line
            phase = self.record(entry, (*path, name), PHASE_KEYS)
            phases[name] = {"name": name} | _without_broken_sections(phase) | {"name": name}
        return list(phases.values())

    def phase_name(self, entry: Mapping[str, Any], number: int, taken: Mapping[str, Any]) -> str:
        try:
            name = _label(entry.get("name"))
        except Mistake:
            name = f"phase{number}"
        if name in taken:
            where = entry.lines.get("name", entry.line) if isinstance(entry, Table) else ("phases",)
            found = f"the duplicate phase name {quote(name)}"
            self.report.add(
                where, found, "a unique name for each phase", f"rename it, to {quote(name + '_2')}"
            )
            return f"{name} (phase {number})"
        return name

    def states(self, data: Any, path: KeyPath) -> list[str]:
        entries = _as_list(data)
        if not entries or not all(isinstance(entry, str) for entry in entries):
            fix = "write `states: [S, I, R]`; values on entry go under `jump`"
            raise Mistake(describe(data), "a list of names", fix)
        names: dict[str, None] = {}
        for name in (split_member(_member(entry))[0] for entry in entries):
            if name in names:
                self.report.add(path, f"the duplicate state {quote(name)}", "each state once", "remove one")
            names[name] = None
        return list(names)

    def expression(self, value: Any, path: KeyPath) -> str | float:
        return expression_value(value)

    def values_of(self, data: Any, path: KeyPath) -> Any:
        """Of a parameter or an initial state."""
        if is_table(data):
            return self.table(data, path, OF_A_PARAMETER)
        if "[" in path[-1]:
            return self.nested(data, path)
        if isinstance(data, Mapping) or _as_list(data):
            data = data if isinstance(data, Mapping) else list(data)
            fixes = [
                f"for a value for each member, list them under `groups` and write {quote(path[-1] + '[age]: ...')}"
            ]
            if len(data) == 2 and not any(isinstance(entry, Mapping | list) for entry in data):
                fixes.insert(0 if path[0] == "initial" else 1, advice.CHOSEN)
            if isinstance(data, Mapping):
                fixes.append(
                    "or write one value on the key's line, and indent the next line no further than this one"
                )
            raise Mistake(describe(data), "a number or an expression", "; ".join(fixes))
        return expression_value(data)

    def nested(self, data: Any, path: KeyPath, depth: int = 0) -> Any:
        if depth > limits.NESTING:
            raise Mistake("data nested too deeply", f"a depth within the limit of {limits.NESTING}")
        self.count(path)
        if isinstance(data := by_label(data), Mapping):
            rows = {_label(label): self.nested(value, path, depth + 1) for label, value in data.items()}
            if len(rows) < len(data):
                raise Mistake("two labels that are written alike", "each label once", "remove one")
            return rows
        entries = _as_list(data)
        return (
            expression_value(data) if entries is None else [self.nested(x, path, depth + 1) for x in entries]
        )

    def table(self, data: Any, path: KeyPath, keys: tuple[str, ...]) -> dict[str, Any]:
        table = self.anything(data, path)
        check_table(table, keys)
        return table

    def series(self, data: Any, path: KeyPath) -> dict[str, Any]:
        fix = "write it as in `{at: {0: 1.1, 50: 1.4}, between: step}` or `{file: f.csv, time: day, value: doses, ...}`"
        if hasattr(data, "ndim"):
            fix = 'pass {"at": values, "between": "step"}, or "linear" or "amounts"'
            raise Mistake("values with no `between`", "what holds between their times", fix)
        if not isinstance(data, Mapping) or ("at" in data) == ("file" in data):
            raise Mistake(describe(data), "a mapping with either `at` or `file`", fix)
        between, rest = data.get("between"), {key: value for key, value in data.items() if key != "between"}
        if not isinstance(between, str) or between not in _BETWEEN:
            fix = "a step holds until the next, and an amount is spread over the one unit of time that starts there"
            raise Mistake(f"{describe(between)} as `between`", "`step`, `linear` or `amounts`", fix)
        if "file" in data:
            return self.table(rest, path, OF_A_SERIES) | {"between": between}
        if len(rest) > 1 or not isinstance(points := by_time(data["at"]), Mapping) or not points:
            raise Mistake(listing(map(str, rest)), "only `at`, with a value for each of some times", fix)
        return {"at": self.nested(points, path), "between": between}

    def constraint(self, data: Any, path: KeyPath) -> Any:
        if not isinstance(data, Mapping) or not {"holds", "during"} & set(data):
            return expression_value(data)
        record = self.record(data, path, ("holds", "during"))
        if "holds" not in record:
            raise Mistake(
                "no `holds`", "the comparison", "write it as in `{holds: H <= 900, during: [30, 60]}`"
            )
        return None if None in record.values() else record if "during" in record else record["holds"]

    def control(self, data: Any, path: KeyPath) -> Any:
        if not isinstance(data, Mapping) or not {"bounds", "every"} & set(data):
            return self.bounds(data, path)
        record = self.record(data, path, ("bounds", "every"))
        if "bounds" not in record:
            raise Mistake("no `bounds`", "them", "write it as in `{bounds: [0, 0.7], every: 7}`")
        return None if None in record.values() else record if "every" in record else record["bounds"]

    def objective(self, data: Any, path: KeyPath) -> str:
        if not isinstance(data, str) or data.strip().lower() not in _OBJECTIVES:
            fix = "did you mean `cost`? This key only says which way the cost should go"
            raise Mistake(describe(data), "`minimise` or `maximise`", fix)
        return _OBJECTIVES[data.strip().lower()]

    def group(self, data: Any, path: KeyPath) -> Any:
        if isinstance(data, Mapping):
            return self.table(data, path, OF_A_GROUP)
        labels = _as_list(data)
        if labels == [] or data is None:
            raise Mistake(
                describe(data), "a list of labels, a count, or a table", "write `[young, old]` or `16`"
            )
        return expression_value(data) if labels is None else [_label(label) for label in labels]

    def bounds(self, data: Any, path: KeyPath) -> list[str | float]:
        entries = _as_list(data)
        if entries is not None and len(entries) == 2:
            if any(entry is None for entry in entries):
                raise Mistake("an empty bound", "a number", "write `inf` or `-inf` for no bound")
            return [expression_value(entry) for entry in entries]
        pair = "[shortest, longest]" if section_of(path) == "duration" else "[lower, upper]"
        pair = "[from, until]" if section_of(path) == "constraints" else pair
        fix = "write two values, such as [0, 1]; they may be equal, `inf` or `-inf`"
        if entries and len(entries) in (3, 4):
            fix = "write decimals with a point, since a comma separates the two values"
        raise Mistake(describe(data if entries is None else entries), quote(pair), fix)

    def anything(self, data: Any, path: KeyPath) -> Any:
        """A plain copy of a section that is checked elsewhere."""
        if len(path) > limits.NESTING:
            self.report.stop(
                path[:2], "data nested too deeply", f"a depth within the limit of {limits.NESTING}"
            )
        if isinstance(data, Mapping):
            return self.mapping_of(_label, self.anything)(data, path)
        entries = _as_list(data)
        if entries is None:
            return plain_value(data)
        return [self.attempt(self.anything, entry, (*path, str(i))) for i, entry in enumerate(entries, 1)]


def _check_size(document: Mapping[str, Any], report: Report) -> None:
    phases = document["phases"]
    states = {*document["initial"], *(name for phase in phases for name in phase.get("states") or ())}
    if len(states) > limits.WRITTEN_STATES:
        report.stop(
            ("initial",), f"{len(states):,} states", f"at most the limit of {limits.WRITTEN_STATES:,}"
        )
    inherited = 10 * len(states) + _length([document.get(key) for key in (*SHARED_KEYS, "terminal_cost")])
    if inherited * len(phases) > limits.INHERITED_CHARACTERS or _length(phases) > limits.CHARACTERS:
        expected = f"at most the limit of {limits.INHERITED_CHARACTERS:,} characters in all phases together"
        report.stop(("phases",), "too large a model once each phase has its copy", expected)


def _length(data: Any) -> int:
    if isinstance(data, dict):
        return sum(len(key) + _length(value) for key, value in data.items())
    return sum(map(_length, data)) if isinstance(data, list) else len(str(data))
