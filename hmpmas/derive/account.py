"""How a problem file was read, in brief: what `hmpmas check` prints."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Phase, Problem
from hmpmas.result.text import TIE, counted, number, plain, wrapped

_MOST_LISTED = 40


def account(problem: Problem) -> Iterator[str]:
    doubts = f", {counted(len(problem.warnings), 'warning')}" if problem.warnings else ""
    yield plain(f"{problem.name}: no mistakes{doubts}")
    horizon = f"{_number(problem.start.value)} to {_number(problem.end.value)} {problem.time_unit}"
    yield from _row("time", [horizon])
    yield from _row("initial", [f"{name} = {_number(x.value)}" for name, x in problem.initial.items()])
    own = [_own_parameters(problem, index) for index in range(len(problem.phases))]
    shared = [key for key in problem.parameters if key in problem.document.get("parameters", ())]
    yield from _row("parameters", [f"{key} = {_number(problem.parameters[key])}" for key in shared])
    yield from _row("constraints", [f"{label}: {x.text}" for label, x in problem.run_constraints.items()])
    for index, phase in enumerate(problem.phases):
        yield ""
        yield plain(f"phase {index + 1}, {phase.name}: {_ending(phase, f't_s{index + 1}')}")
        bounds = [f"{x} in [{_number(r.lower)}, {_number(r.upper)}]" for x, r in phase.controls.items()]
        yield from _row("states", phase.states)
        yield from _row("controls", bounds or ["none"])
        yield from _row("parameters", own[index])
        yield from _row("constraints", [f"{label}: {x.text}" for label, x in phase.path_constraints.items()])


def _own_parameters(problem: Problem, index: int) -> list[str]:
    section = problem.document["phases"][index]
    values = {name: problem.parameters[f"{section['name']}.{name}"] for name in section.get("parameters", ())}
    return [f"{name} = {_number(value)}" for name, value in values.items()]


def _ending(phase: Phase, switch: str) -> str:
    match phase.until:
        case Autonomous(guard):
            return f"until {guard.text} ({switch})"
        case Fixed(time):
            return f"until t = {_number(time.value)} ({switch})"
        case Controlled(duration) if (duration.lower, duration.upper) != (0, float("inf")):
            lasting = " to ".join(dict.fromkeys(map(_number, (duration.lower, duration.upper))))
            return f"until an optimal time ({switch}), lasting {lasting}"
        case Controlled():
            return f"until an optimal time ({switch})"
    return "until the end"


def _number(value: float) -> str:
    return number(value, digits=6)


def _row(label: str, items: Sequence[str]) -> list[str]:
    """Lines that break only between items, and none if there is no item."""
    shown = list(items[:_MOST_LISTED])
    if len(items) > _MOST_LISTED:
        shown.append(f"and {len(items) - _MOST_LISTED} more")
    tied = ", ".join(plain(item.strip()).replace(" ", TIE) for item in shown)
    return wrapped(tied, f"  {label:<13}", " " * 15).splitlines()
