"""How a problem file was read, in brief: what `hmpmas check` prints."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hmpmas.problem.decisions import chosen_names, depends_on, moved_keys
from hmpmas.problem.definition import (
    Autonomous,
    Exit,
    Fixed,
    Problem,
    Range,
    duration_of,
    exits_of,
    written_exit,
)
from hmpmas.problem.expression import Expression, IndexedParameter
from hmpmas.problem.indexing.members import base_name, by_base_name, split_member
from hmpmas.problem.tables.source import is_table
from hmpmas.result.text import TIE, counted, number, plain, wrapped
from hmpmas.result.words import Calendar

_MOST_LISTED = 40
# The rows and columns in the corner of a table, and the labels of a group, that are shown.
_CORNER, _LABELS = 4, 6
_WIDEST_LABEL = 14


def account(problem: Problem) -> Iterator[str]:
    doubts = f", {counted(len(problem.warnings), 'warning')}" if problem.warnings else ""
    yield plain(f"{problem.name}: no mistakes{doubts}")
    horizon = f"{_number(problem.start.value)} to {_number(problem.end.value)} {problem.time_unit}"
    calendar = Calendar("", problem.end.value - problem.start.value, problem.dating, problem.start.value)
    dates = " to ".join(filter(None, map(calendar.date, (problem.start.value, problem.end.value))))
    yield from _row(
        "time",
        [horizon, *filter(None, [dates, counted(len(problem.breaks), "break") * bool(problem.breaks)])],
    )
    yield from _row(
        "series",
        [f"{key} ({x['between']}{_from(x)})" for key, x in problem.document.get("series", {}).items()],
    )
    for position, (group, labels) in enumerate(problem.groups.items()):
        shown = list(labels) if len(labels) <= _LABELS else [*labels[: _LABELS - 2], "...", labels[-1]]
        yield from _row("" if position else "groups", [f"{group} ({len(labels):,}): {shown[0]}", *shown[1:]])
    yield from _row("initial", _values(problem, {name: x.value for name, x in problem.initial.items()}))
    yield from _row("objective", ["maximise"] * problem.maximises)
    yield from _row("decisions", _bounds(problem, problem.decisions, {}))
    moved = moved_keys(problem)
    yield from _row("parameters", _parameters(problem, problem.document, "", moved))
    yield from _row(
        "constraints", _conditions(problem, {x: c.text for x, c in problem.run_constraints.items()})
    )
    for key, parameter in problem.indexed.items():
        yield from () if key in moved else map(plain, _corner(problem, parameter))
    for index, phase in enumerate(problem.phases):
        yield ""
        yield plain(f"phase {index + 1}, {phase.name}: {_ending(problem, index)}")
        yield from _row("exits", list(_exits(problem, index)))
        yield from _row("states", [_general(problem, name) for name in by_base_name(phase.states)])
        chosen = {name: bounds for name, bounds in phase.controls.items() if name not in phase.rules}
        ruled = [f"{name} as it is set" for name in by_base_name(phase.rules)]
        yield from _row("controls", [*_bounds(problem, chosen, phase.periods), *ruled] or ["none"])
        yield from _row(
            "parameters", _parameters(problem, problem.document["phases"][index], f"{phase.name}.", moved)
        )
        yield from _row(
            "constraints", _conditions(problem, {x: c.text for x, c in phase.path_constraints.items()})
        )


def _bounds(problem: Problem, ranges: Mapping[str, Range], periods: Mapping[str, float]) -> list[str]:
    found = []
    for name, own in by_base_name(ranges).items():
        lower, upper = _span(ranges[x].lower for x in own), _span(ranges[x].upper for x in own)
        held = [periods[x] for x in own if x in periods]
        found.append(
            f"{_general(problem, name)} in [{lower}, {upper}]" + (f" every {_span(held)}" if held else "")
        )
    return found


def _from(value: object) -> str:
    return f", from {value['file']}" if isinstance(value, Mapping) and is_table(value) else ""


def _general(problem: Problem, name: str) -> str:
    shape = problem.indexing.shapes.get(name)
    return f"{name}[{', '.join(shape)}]" if shape else name


def _span(values: Iterable[float]) -> str:
    listed = list(values)
    return " to ".join(dict.fromkeys(map(_number, (min(listed), max(listed)))))


def _values(problem: Problem, values: Mapping[str, float]) -> list[str]:
    return [
        f"{_general(problem, x)} = {_span(values[member] for member in own)}"
        for x, own in by_base_name(values).items()
    ]


def _conditions(problem: Problem, texts: Mapping[str, str]) -> list[str]:
    families: dict[tuple[str, str], list[str]] = {}
    for label, text in texts.items():
        families.setdefault((split_member(label)[0] if problem.groups else label, text), []).append(label)
    return [
        f"{own[0] if len(own) == 1 else f'{name} ({len(own):,})'}: {text}"
        for (name, text), own in families.items()
    ]


def _corner(problem: Problem, parameter: IndexedParameter) -> Iterator[str]:
    """The last index runs along a row. With its labels, this shows whether a table was read as meant."""
    sizes, places = problem.indexing.sizes(parameter.shape), parameter.places
    sections = [problem.document, *problem.document["phases"]]
    written = (
        x
        for own in sections
        for key, x in own.get("parameters", {}).items()
        if base_name(key) == parameter.name
    )
    files = "".join(dict.fromkeys(map(_from, written)))
    stored = "" if places is None else f", {len(places):,} not 0"
    yield ""
    shape = " by ".join(f"{size:,}" for size in sizes)
    yield f"  {parameter.key}[{', '.join(parameter.shape)}]: {shape}{stored}{files}"
    values = dict(
        zip(range(len(parameter.value)) if places is None else places.tolist(), parameter.value, strict=True)
    )
    *down, across = (
        [_shortened(label) for label in problem.groups[group][:_CORNER]] for group in parameter.shape
    )
    more = ["..."] * (sizes[-1] > _CORNER)
    rows = [["", *across, *more]]
    for at in list(np.ndindex(*map(len, down)))[:_CORNER]:
        first = int(np.ravel_multi_index((*at, 0), sizes))
        label = ", ".join(labels[k] for labels, k in zip(down, at, strict=True))
        rows.append(
            [label, *(number(values.get(first + k, 0.0), 5) for k in range(len(across))), *[""] * len(more)]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield from (("    " + "  ".join(map(str.rjust, row, widths))).rstrip() for row in rows)


def _shortened(label: str) -> str:
    return label if len(label) <= _WIDEST_LABEL else label[: _WIDEST_LABEL - 1] + "…"


def _parameters(problem: Problem, section: Mapping[str, Any], prefix: str, moved: set[str]) -> list[str]:
    """Those without indices. One that is made of decisions is shown as written."""
    decisions = by_base_name(problem.decisions)
    return [
        f"{name} = {written if prefix + name in moved else _number(problem.parameters[prefix + name])}"
        for name, written in section.get("parameters", {}).items()
        if "[" not in name and prefix + name in problem.parameters and prefix + name not in decisions
    ]


def _ending(problem: Problem, index: int) -> str:
    ways, limits = exits_of(problem, index), lasting(problem, index)
    if not ways:
        return "until the end"
    if problem.has_exits:
        return limits or "lasting any time"
    return ", ".join(filter(None, [f"until {_when(problem, index, ways[0])} (t_s{index + 1})", limits]))


def _exits(problem: Problem, index: int) -> Iterator[str]:
    for way in problem.phases[index].exits:
        target = "the end" if way.target is None else problem.phases[way.target].name
        word = "when" if isinstance(way.trigger, Autonomous) else "at"
        yield f"to {target} {word} {_when(problem, index, way)}"


def _when(problem: Problem, index: int, way: Exit) -> str:
    if isinstance(way.trigger, Autonomous):
        return way.trigger.guard.text
    return f"t = {fixed_time(problem, index, way)}" if isinstance(way.trigger, Fixed) else "an optimal time"


def fixed_time(problem: Problem, index: int, way: Exit) -> str:
    assert isinstance(way.trigger, Fixed)
    return _constant(problem, way.trigger.time, way.trigger.time.value, written_exit(problem, index, way))


def lasting(problem: Problem, index: int) -> str:
    """Nothing if any duration will do."""
    if not (duration := duration_of(problem.phases[index])) or (duration.lower, duration.upper) == (
        0,
        math.inf,
    ):
        return ""
    written = problem.document["phases"][index]["duration"]
    lower = _constant(problem, duration.lower_expression, duration.lower, written[0])
    upper = _constant(problem, duration.upper_expression, duration.upper, written[1])
    return f"lasting {lower} to {upper}" if lower != upper else f"lasting {lower}"


def _constant(problem: Problem, node: Expression, value: float, written: object) -> str:
    """The value of one that rests on a decision is only a start."""
    return str(written) if depends_on(chosen_names(problem.document), [node]) else _number(value)


def _number(value: float) -> str:
    return number(value, digits=6)


def _row(label: str, items: Sequence[str]) -> list[str]:
    """Lines that break only between items, and none if there is no item."""
    shown = list(items[:_MOST_LISTED])
    if len(items) > _MOST_LISTED:
        shown.append(f"and {len(items) - _MOST_LISTED} more")
    tied = ", ".join(plain(item.strip()).replace(" ", TIE) for item in shown)
    return wrapped(tied, f"  {label:<13}", " " * 15).splitlines()
