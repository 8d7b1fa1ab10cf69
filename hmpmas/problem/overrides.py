"""The keys that `--set`, `--vary` and the Python API share, applied to a document."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

from hmpmas.problem.mistakes import KeyPath, Mistake, Report, listing, quote, section_of, suggestion
from hmpmas.problem.phases import is_optimal
from hmpmas.problem.schema import expression_value, plain_value
from hmpmas.problem.solver_section import SETTING_NAMES
from hmpmas.problem.syntax import names_in, plain_signs


def targets(document: Mapping[str, Any]) -> dict[str, list[KeyPath]]:
    """Every override key, with the values of the document that it sets."""
    top = document.get("parameters", {})
    table: dict[str, list[KeyPath]] = {name: [("parameters", name)] for name in top}
    table |= {name: _control_paths(document, name) for name in document.get("controls", ())}
    for number, phase in enumerate(document["phases"], start=1):
        path = ("phases", phase["name"])
        for name in (*phase.get("parameters", ()), *top):
            table[f"{phase['name']}.{name}"] = [(*path, "parameters", name)]
        for name in phase.get("controls", ()):
            table.setdefault(name, []).append((*path, "controls", name))
        if "until" in phase or number < len(document["phases"]):
            table.setdefault(f"t_s{number}", [(*path, "until")])
        if is_optimal(phase.get("until")):
            table[f"solver.guess.t_s{number}"] = [("solver", "guess", f"t_s{number}")]
    table |= {f"initial.{name}": [("initial", name)] for name in document["initial"]}
    table |= {f"time.{name}": [("time", name)] for name in ("start", "end")}
    return table | {f"solver.{name}": [("solver", name)] for name in SETTING_NAMES if name != "guess"}


def _control_paths(document: Mapping[str, Any], name: str) -> list[KeyPath]:
    """A top-level control whose bounds are a phase's parameters exists only there, and so must its pin."""
    own = {phase["name"]: phase.get("parameters", {}) for phase in document["phases"]}
    needs = [x for x in names_in(document["controls"][name]) if x not in document.get("parameters", ())]
    needs = [x for x in needs if any(x in parameters for parameters in own.values())]
    if not needs:
        return [("controls", name)]
    return [("phases", phase, "controls", name) for phase in own if all(x in own[phase] for x in needs)]


def known_keys(
    keys: Iterable[object], document: Mapping[str, Any], table: Mapping[str, object], report: Report
) -> dict[Any, str]:
    """Each of `keys` that is in `table`, with its spelling there. The others are reported."""
    known: dict[Any, str] = {}
    for written in keys:
        key = str(written).strip()
        phase, dot, name = key.rpartition(".")
        key = key if key in table else phase + dot + plain_signs(name)
        if key not in table:
            expected = (
                "a parameter, PHASE.PARAMETER, initial.STATE, a control, t_sK, time.end or solver.SETTING"
            )
            report.add(0, f"the unknown override key {quote(written)}", expected, _fix(key, document, table))
        elif key in known.values():
            report.add(0, f"the override key {quote(key)} twice", "each key once", "remove one")
        else:
            known[written] = key
    return known


def _fix(key: str, document: Mapping[str, Any], table: Mapping[str, object]) -> str:
    name = key.rpartition(".")[2]
    if key.startswith("solver.guess"):
        guesses = listing(known for known in table if known.startswith("solver.guess."))
        return f"only a switch with `until: optimal` takes a guess: {guesses or 'this problem has none'}"
    if re.fullmatch(r"t_s[0-9]+", name):
        switches = [known for known in table if re.fullmatch(r"t_s[0-9]+", known)]
        return f"the switches are {listing(switches)}" if switches else "this problem has no switch"
    if any(name in section.get("definitions", ()) for section in (document, *document["phases"])):
        return f"{quote(name)} is a definition: set the parameters in it, or make it a parameter"
    # Before a top-level parameter, a prefix is more likely a misspelt phase than one too many.
    if name in table and (key.startswith("parameters.") or name not in document.get("parameters", ())):
        return f"did you mean {quote(name)}?"
    if name == key and (longer := [known for known in table if known.endswith("." + key)]):
        return f"did you mean {' or '.join(map(quote, longer[:6]))}?"
    return suggestion(key, table, "`hmpmas check` lists this problem's parameters and controls")


def apply_overrides(
    document: Mapping[str, Any], overrides: Mapping[str, Any], report: Report
) -> dict[str, Any]:
    """A document with the overrides in it. What they do not touch is shared with `document`."""
    result = dict(document)
    if not overrides:
        return result
    table = targets(document)
    keys, displaced = dict(report.origin.overrides), set(report.origin.displaced)
    report.origin = dataclasses.replace(report.origin, overrides=keys)
    for written, key in known_keys(overrides, document, table, report).items():
        for path in table[key]:
            keys[path] = key
            try:
                value = (plain_value if path[0] == "solver" else expression_value)(overrides[written])
            except Mistake as mistake:
                report.add(path, *mistake.args)
                continue
            section = _own_section(result, path)
            displaced.update(names_in(section.get(path[-1])))
            value = _number_or_text(value)
            kind = section_of(path)
            section[path[-1]] = [value, value] if kind == "controls" else value
            if kind == "until" and not is_optimal(value):
                displaced.update(_drop_choice(result, section, key, report))
    report.origin = dataclasses.replace(report.origin, displaced=frozenset(displaced))
    return result


def _number_or_text(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(
        r" *[+-]?[0-9]{1,15}(\.[0-9]*)?([eE][+-]?[0-9]{1,2})? *", value
    ):
        return int(value) if value.strip("+- ").isdigit() else float(value)
    return value


def _own_section(document: dict[str, Any], path: KeyPath) -> dict[str, Any]:
    """The mapping that holds `path`, copied on the way down so that it can be changed."""
    section, keys = document, path[:-1]
    if path[0] == "phases":
        phases = document["phases"] = list(document["phases"])
        index = [phase["name"] for phase in phases].index(path[1])
        section = phases[index] = dict(phases[index])
        keys = keys[2:]
    for key in keys:
        section[key] = dict(section[key]) if isinstance(section.get(key), Mapping) else {}
        section = section[key]
    return section


def _drop_choice(
    document: dict[str, Any], phase: dict[str, Any], key: str, report: Report
) -> tuple[str, ...]:
    """Remove what only served the solver's choice of a time that is now fixed. Gives the names in it."""
    guess = (document.get("solver") or {}).get("guess")
    if isinstance(guess, Mapping) and key in guess:
        del _own_section(document, ("solver", "guess", key))[key]
    if "duration" in phase:
        path = ("phases", phase["name"], "duration")
        report.warn(
            path, f"this `duration` is dropped, since the override {quote(key)} fixes the phase's end"
        )
    return names_in(phase.pop("duration", None))
