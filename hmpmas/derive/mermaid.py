"""The hybrid automaton and each phase's flows as Mermaid flowcharts. Nodes get our ids, never the user's."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from hmpmas.derive.account import fixed_time, lasting
from hmpmas.derive.algebra import Expr
from hmpmas.derive.printing import printed
from hmpmas.derive.scope import Scope, is_plain
from hmpmas.problem.definition import Autonomous, Controlled, Exit, Fixed, Phase, Problem, exits_of
from hmpmas.problem.expression import Control, State, walk
from hmpmas.problem.indexing.members import base_name, by_base_name
from hmpmas.result.text import counted, plain

_COLOURS = {Autonomous: "#D55E00", Controlled: "#009E73", Fixed: "#777777", Control: "#CC3399"}
_LONGEST_LABEL = 60
_MOST_LINES = 6
_MARKDOWN = re.compile(r"[\\`*<>\[\]$#&~]|\b_|_\b")
_UNSAFE = re.compile(r"[^\w ,=/^()·≥≤…:.+-]|\b_|_\b|:(?![ =])|\.(?!\w)|^[ +-]")


def diagrams(problem: Problem) -> str:
    """Markdown with a fenced block for each diagram."""
    sections = [
        _section(
            "Hybrid automaton",
            "Autonomous switches are red, controlled ones green and fixed ones grey.",
            automaton(problem),
        )
    ]
    for phase in problem.phases:
        key = ["Flows that a control acts on are magenta."] if phase.flows else []
        if phase.has_raw_dynamics:
            key.append(
                "A dashed arrow says that a state's rate depends on another state, other than by a flow."
            )
        name = _MARKDOWN.sub(r"\\\g<0>", plain(phase.name))
        sections.append(_section(f"Flows in {name}", " ".join(key), flows(problem, phase)))
    return "\n".join(sections)


def _section(heading: str, key: str, diagram: Iterator[str]) -> str:
    return "\n".join([f"## {heading}", "", key, "", "```mermaid", "flowchart LR", *diagram, "```", ""])


def automaton(problem: Problem) -> Iterator[str]:
    for index, phase in enumerate(problem.phases):
        size = f"{counted(len(phase.states), 'state')}, {counted(len(phase.controls), 'control')}"
        lines = [phase.name, size, lasting(problem, index) if problem.has_exits else ""]
        yield f"    q{index}([{_label(list(filter(None, lines)))}])"
    ways = [(index, way) for index in range(len(problem.phases)) for way in exits_of(problem, index)]
    for link, (index, way) in enumerate(ways):
        target = 'finish((("end")))' if way.target is None else f"q{way.target}"
        yield f"    q{index} -->|{_label(_switch(problem, index, way))}| {target}"
        yield f"    linkStyle {link} stroke:{_COLOURS[type(way.trigger)]},stroke-width:2px"


def _switch(problem: Problem, index: int, way: Exit) -> list[str]:
    match way.trigger:
        case Autonomous(guard):
            when = guard.text.replace(">=", "≥").replace("<=", "≤")
        case Fixed():
            when = f"t = {fixed_time(problem, index, way)}"
        case _:
            when = "optimal"
    lines = [when if problem.has_exits else f"t_s{index + 1}: {when}"]
    if way.target is None:
        return lines
    if not is_plain(problem):
        jump = problem.document["phases"][way.target].get("jump", {})
        return lines + [f"{name} := {_as_written(value)}" for name, value in jump.items()]
    scope = Scope(problem.phases[index].states)
    for name, value in zip(way.jump, scope.translate(list(way.jump.values())), strict=True):
        if value != scope.states.get(name):
            lines.append(f"{name} := {_formula(value)}")
    return lines


def _rates(problem: Problem, phase: Phase) -> list[list[str]]:
    if is_plain(problem):
        rates = Scope(phase.states, phase.controls).translate([flow.rate for flow in phase.flows])
        return [[_formula(rate)] for rate in rates]
    written = problem.document.get("flows", {}) | problem.document["phases"][problem.phases.index(phase)].get(
        "flows", {}
    )
    keys = (flow.key or f"{flow.source or ''} -> {flow.target or ''}".strip() for flow in phase.flows)
    return [[*[key.replace("->", "to")] * ("[" in key), _as_written(written[key])] for key in keys]


def _as_written(value: object) -> str:
    return str(value).replace("**", "^").replace(" * ", "·").replace("*", "·")


def flows(problem: Problem, phase: Phase) -> Iterator[str]:
    ids = {name: f"x{index}" for index, name in enumerate(by_base_name(phase.states))}
    yield from (f"    {node}(({_label([name])}))" for name, node in ids.items())
    for index, (flow, rate) in enumerate(zip(phase.flows, _rates(problem, phase), strict=True)):
        source, target = (ids[end] if end else f'outside{index}[" "]' for end in (flow.source, flow.target))
        yield f"    {source} -->|{_label(rate)}| {target}"
        if not (flow.source and flow.target):
            yield f"    style outside{index} fill:none,stroke:none"
        if any(isinstance(node, Control) for node in walk([flow.rate])):
            yield f"    linkStyle {index} stroke:{_COLOURS[Control]},stroke-width:2px"
    if phase.has_raw_dynamics:
        yield from (f"    {ids[source]} -.-> {ids[target]}" for source, target in _influences(phase))


def _influences(phase: Phase) -> Iterator[tuple[str, str]]:
    states = by_base_name(phase.states)
    for name, members in states.items():
        by_flows = walk(flow.rate for flow in phase.flows if name in (flow.source, flow.target))
        shown = {name} | {base_name(node.name) for node in by_flows if isinstance(node, State)}
        used = {
            base_name(node.name)
            for node in walk(map(phase.rates.__getitem__, members))
            if isinstance(node, State)
        }
        yield from ((source, name) for source in states if source in used - shown)


def _label(lines: Sequence[str]) -> str:
    """Mermaid reads HTML, Markdown and TeX in labels, so their signs go in as entity codes."""
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES - 1], f"and {len(lines) - _MOST_LINES + 1} more"]
    shortened = [line if len(line) <= _LONGEST_LABEL else line[: _LONGEST_LABEL - 1] + "…" for line in lines]
    return '"' + "<br>".join(_escaped(plain(line)) for line in shortened) + '"'


def _escaped(line: str) -> str:
    return _UNSAFE.sub(lambda match: f"#{ord(match[0])};", line)


def _formula(expression: Expr) -> str:
    return printed(expression).text.replace("*", "·")
