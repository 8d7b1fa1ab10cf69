"""The keys that `--set`, `--vary` and the Python API share, applied to a document."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

from hmpmas.problem.indexing.members import base_name, by_base_name, subscripts_at
from hmpmas.problem.mistakes import KeyPath, Mistake, Report, listing, quote, section_of, suggestion
from hmpmas.problem.phases import is_optimal
from hmpmas.problem.schema import checked_series, checked_values, expression_value, plain_value
from hmpmas.problem.solver_section import SETTING_NAMES
from hmpmas.problem.syntax import Varied, names_in, plain_signs
from hmpmas.problem.tables.source import is_table

_PARTS_OF_A_TABLE = ("file", "sheet")
_WITH_MEMBERS = ("parameters", "initial", "controls", "decisions")


def targets(document: Mapping[str, Any]) -> dict[str, list[KeyPath]]:
    """Every override key but those of single members, with the values of the document that it sets."""
    top = by_base_name(document.get("parameters", ()))
    table: dict[str, list[KeyPath]] = {name: [("parameters", x) for x in keys] for name, keys in top.items()}
    for name, keys in by_base_name(document.get("controls", ())).items():
        table[name] = [path for key in keys for path in _control_paths(document, key)]
    for name, keys in by_base_name(document.get("decisions", ())).items():
        table[name] = [("decisions", key) for key in keys]
    for name, keys in by_base_name(document.get("series", ())).items():
        table[name] = [("series", key) for key in keys]
    in_order = not any("exits" in phase for phase in document["phases"])
    for number, phase in enumerate(document["phases"], start=1):
        path, own = ("phases", phase["name"]), by_base_name(phase.get("parameters", ()))
        for name in (*own, *top):
            general = [key for key in top.get(name, ()) if key not in own.get(name, ())]
            table[f"{phase['name']}.{name}"] = [
                (*path, "parameters", x) for x in (*general, *own.get(name, ()))
            ]
        for key in phase.get("controls", ()):
            table.setdefault(base_name(key), []).append((*path, "controls", key))
        if in_order and ("until" in phase or number < len(document["phases"])):
            table.setdefault(f"t_s{number}", [(*path, "until")])
        if in_order and is_optimal(phase.get("until")):
            table[f"solver.guess.t_s{number}"] = [("solver", "guess", f"t_s{number}")]
    for name, keys in by_base_name(document["initial"]).items():
        table[f"initial.{name}"] = [("initial", key) for key in keys]
    table |= {
        f"time.{name}": [("time", name)]
        for name in ("start", "end", *["date"] * ("date" in document.get("time", ())))
    }
    table |= {f"solver.{name}": [("solver", name)] for name in SETTING_NAMES if name != "guess"}
    return table | {key: paths for key, paths in _table_keys(document).items() if key not in table}


def _table_keys(document: Mapping[str, Any]) -> dict[str, list[KeyPath]]:
    sections: list[tuple[str, KeyPath, Any]] = [
        ("", (key,), document) for key in ("groups", "parameters", "series")
    ]
    sections.append(("initial.", ("initial",), document))
    sections += [
        (f"{each['name']}.", ("phases", each["name"], "parameters"), each) for each in document["phases"]
    ]
    found: dict[str, list[KeyPath]] = {}
    for prefix, path, owner in sections:
        for key in (key for key, value in owner.get(path[-1], {}).items() if is_table(value)):
            for part in _PARTS_OF_A_TABLE:
                found.setdefault(f"{prefix}{base_name(key)}.{part}", []).append((*path, key, part))
    return found


def _paths(key: str, table: Mapping[str, list[KeyPath]]) -> list[KeyPath]:
    """A member gets an entry of its own, beside each of the name's."""
    if key in table:
        return table[key]
    name, subscripts = _split(key)
    paths = [path for path in table.get(name, ()) if subscripts and path[-2] in _WITH_MEMBERS]
    return list({(*path[:-1], f"{base_name(path[-1])}[{', '.join(subscripts)}]"): None for path in paths})


def _split(key: str) -> tuple[str, tuple[str, ...]]:
    """A phase's name may have brackets of its own."""
    for bracket in re.finditer(r"(?<=\w)\[", key):
        if (found := subscripts_at(key, bracket.start())) and found[1] == len(key):
            return key[: bracket.start()], found[0]
    return key, ()


def _control_paths(document: Mapping[str, Any], key: str) -> list[KeyPath]:
    """A top-level control whose bounds are a phase's parameters exists only there, and so must its pin."""
    own = {phase["name"]: by_base_name(phase.get("parameters", ())) for phase in document["phases"]}
    needs = [
        x
        for x in names_in(document["controls"][key])
        if x not in by_base_name(document.get("parameters", ()))
    ]
    needs = [x for x in needs if any(x in parameters for parameters in own.values())]
    if not needs:
        return [("controls", key)]
    return [("phases", phase, "controls", key) for phase in own if all(x in own[phase] for x in needs)]


def known_keys(
    keys: Iterable[object], document: Mapping[str, Any], table: Mapping[str, list[KeyPath]], report: Report
) -> dict[Any, str]:
    """Each of `keys` that is in `table`, with its spelling there. The others are reported."""
    known: dict[Any, str] = {}
    for written in keys:
        key, subscripts = _split(str(written).strip())
        phase, dot, name = key.rpartition(".")
        key = key if key in table else phase + dot + plain_signs(name)
        if subscripts and key in table and not any("[" in path[-1] for path in table[key]):
            report.add(
                0, f"the override key {quote(written)}", quote(key), "leave out the brackets: it has no index"
            )
            continue
        key += f"[{plain_signs(','.join(subscripts))}]" if subscripts else ""
        if not _paths(key, table):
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
    key = _split(key)[0]
    name = key.rpartition(".")[2]
    if re.fullmatch(r"t_s[0-9]+", name) and any("exits" in phase for phase in document["phases"]):
        return "with `exits` a switch has no number until it happens; give its exit a time, or a parameter"
    if key.startswith("solver.guess"):
        guesses = listing(known for known in table if known.startswith("solver.guess."))
        return f"only a switch with `until: optimal` takes a guess: {guesses or 'this problem has none'}"
    if re.fullmatch(r"t_s[0-9]+", name):
        switches = [known for known in table if re.fullmatch(r"t_s[0-9]+", known)]
        return f"the switches are {listing(switches)}" if switches else "this problem has no switch"
    if any(
        name in by_base_name(section.get("definitions", ())) for section in (document, *document["phases"])
    ):
        return f"{quote(name)} is a definition: set the parameters in it, or make it a parameter"
    # Before a top-level parameter, a prefix is more likely a misspelt phase than one too many.
    if name in table and (key.startswith("parameters.") or name not in document.get("parameters", ())):
        return f"did you mean {quote(name)}?"
    if name == key and (longer := [known for known in table if known.endswith("." + key)]):
        return f"did you mean {' or '.join(map(quote, longer[:6]))}?"
    return suggestion(key, table, "`hmpmas check` lists this problem's parameters and controls")


def apply_overrides(
    document: Mapping[str, Any], overrides: Mapping[str, Any], report: Report, marks: bool = False
) -> dict[str, Any]:
    """A document with the overrides in it. What they do not touch is shared with `document`.

    If it `marks` them, each float is a `Varied` of its own.
    """
    result = dict(document)
    if not overrides:
        return result
    table = targets(document)
    keys, displaced = dict(report.origin.overrides), set(report.origin.displaced)
    report.origin = dataclasses.replace(report.origin, overrides=keys)
    # A name comes before its members, whatever the order in which they were given.
    known = known_keys(overrides, document, table, report)
    for written, key in sorted(known.items(), key=lambda item: item[1] not in table):
        for path in _paths(key, table):
            keys[path] = key
            try:
                value = _checked(overrides[written], path, document, report)
            except Mistake as mistake:
                report.add(path, *mistake.args)
                continue
            value = Varied(value) if marks and type(value) is float else value
            section = _own_section(result, path)
            # A member's entry goes last, where it wins over one that spells the same member in another way.
            displaced.update(names_in(section.get(path[-1]) if key in table else section.pop(path[-1], None)))
            kind = section_of(path)
            section[path[-1]] = [value, value] if kind in ("controls", "decisions") else value
            if kind == "until" and not is_optimal(value):
                displaced.update(_drop_choice(result, section, key, report))
    report.origin = dataclasses.replace(report.origin, displaced=frozenset(displaced))
    return result


def _checked(value: Any, path: KeyPath, document: Mapping[str, Any], report: Report) -> Any:
    """Raises `Mistake`."""
    if path[:-1] == ("series",):
        return checked_series(value, path, document["series"][path[-1]], report)
    if path[0] == "solver":
        return _number_or_text(plain_value(value))
    if (
        len(path) > 2
        and path[-1] in _PARTS_OF_A_TABLE
        and path[-3] in ("groups", "parameters", "initial", "series")
    ):
        return str(expression_value(value))
    if path == ("time", "date"):
        return str(expression_value(value))
    if "[" in path[-1] and path[-2] in ("parameters", "initial"):
        return _number_or_text(checked_values(value, path, report))
    return _number_or_text(expression_value(value))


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
