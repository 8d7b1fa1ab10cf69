"""`hmpmas check`: every mistake in a problem file, or else an account of what it says."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from hmpmas.cli.common import PATH, print_warning, set_option
from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Phase, Problem
from hmpmas.result.text import number, plain

_MOST_LISTED = 40
_WIDTH = 100


@click.command("check")
@click.argument("file", type=PATH)
@set_option
def command(file: Path, overrides: dict[str, str]) -> None:
    """Report all the mistakes in a problem FILE, without solving it. If it has none, say how it was read.

    \b
    Example:
      hmpmas check workplace.yaml --set beta_s=0.32
    """
    from hmpmas.problem.loader import load_problem

    problem = load_problem(file, overrides)
    for warning in problem.warnings:
        print_warning(warning)
    if "sweep" in problem.document:
        from hmpmas.batch.section import check_section

        check_section(problem, file.parent)
    for line in _account(problem):
        click.echo(plain(line))


def _account(problem: Problem) -> Iterator[str]:
    count = len(problem.warnings)
    yield f"{problem.name}: no mistakes" + (f", {count} warning{'s' * (count > 1)}" if count else "")
    horizon = f"{_number(problem.start.value)} to {_number(problem.end.value)} {problem.time_unit}"
    yield from _row("time", [horizon])
    yield from _row("initial", [f"{name} = {_number(x.value)}" for name, x in problem.initial.items()])
    own = [_own_parameters(problem, index) for index in range(len(problem.phases))]
    shared = [key for key in problem.parameters if key in problem.document.get("parameters", ())]
    yield from _row("parameters", [f"{key} = {_number(problem.parameters[key])}" for key in shared])
    yield from _row("constraints", [f"{label}: {x.text}" for label, x in problem.run_constraints.items()])
    for index, phase in enumerate(problem.phases):
        yield ""
        yield f"phase {index + 1}, {phase.name}: {_ending(phase, f't_s{index + 1}')}"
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
    # Spaces inside an item are hidden from textwrap, so that lines break only between items.
    shown = [item.strip().replace(" ", "\0") for item in items[:_MOST_LISTED]]
    if len(items) > _MOST_LISTED:
        shown.append(f"and\0{len(items) - _MOST_LISTED}\0more")
    lines = textwrap.wrap(
        ", ".join(shown),
        _WIDTH,
        initial_indent=f"  {label:<13}",
        subsequent_indent=" " * 15,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace("\0", " ") for line in lines]
