"""Constants that the solver chooses. While a file is read, each is a parameter whose value is only a start."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from hmpmas.problem.definition import Problem, Range, expressions_in
from hmpmas.problem.evaluate import CHOICE
from hmpmas.problem.expression import Expression, IndexedParameter, Operation, Parameter, Radius, fold, walk
from hmpmas.problem.indexing.members import base_name, by_base_name
from hmpmas.problem.mistakes import quote
from hmpmas.problem.names import FileNames
from hmpmas.problem.phases import PhaseBuilder
from hmpmas.problem.scope import Entry


def chosen_names(document: Mapping[str, Any]) -> set[str]:
    """Without those that are pinned, by equal bounds, for every member."""
    return {
        base_name(key)
        for key, pair in document.get("decisions", {}).items()
        if not pair or pair[0] != pair[1]
    }


def depends_on(names: Collection[str], part: Any) -> bool:
    """Whether a part of a problem holds one of these decisions, or a parameter that is made of one."""
    nodes = walk(expressions_in(part), into_parameters=True) if names else ()
    return any(isinstance(node, Parameter | IndexedParameter) and node.key in names for node in nodes)


def moved_keys(problem: Problem) -> set[str]:
    """Those of the decisions, and of the parameters that are made of them."""
    keys = chosen_names(problem.document)

    def visit(node: Expression, parts: list[bool]) -> bool:
        if not isinstance(node, Parameter | IndexedParameter):
            return any(parts)
        if is_moved := any(parts) or node.key in chosen:
            keys.add(node.key)
        return is_moved

    if chosen := frozenset(keys):
        fold(list(expressions_in([problem.phases, problem.initial])), visit, into_parameters=True)
    return keys


def with_starts(document: Mapping[str, Any]) -> Mapping[str, Any]:
    if not document.get("decisions"):
        return document
    pinned = by_base_name(document["decisions"]).keys() - chosen_names(document)
    parameters = {
        key: value for key, value in document.get("parameters", {}).items() if base_name(key) not in pinned
    }
    given = by_base_name(parameters)
    for key, pair in document["decisions"].items():
        if pair and pair[0] == pair[1]:
            parameters.pop(key, None)
            parameters[key] = pair[0]
        elif base_name(key) not in given:
            parameters[key] = pair and _between(*pair)
    return {**document, "parameters": parameters}


def _between(lower: Any, upper: Any) -> str:
    if any("inf" in str(bound).lower() or "∞" in str(bound) for bound in (lower, upper)):
        return f"min(max(1, {lower}), {upper})"
    return f"(({lower}) + ({upper})) / 2"


def decision_bounds(file: FileNames) -> dict[str, Range]:
    builder = PhaseBuilder(file.phases[0], 0)
    builder.constants = file.constants
    return {
        member: bounds
        for name, value in file.document.get("decisions", {}).items()
        for member, bounds in builder.control(name, Entry(("decisions", name), value)).items()
    }


def check_uses(file: FileNames, problem: Problem, in_breaks: set[str]) -> None:
    """A decision can stand only where the cost has a slope in it."""
    chosen, report = file.ledger.decisions, file.report

    def refuse(names: Iterable[str], place: str, fix: str) -> None:
        for name in sorted(names):
            report.add(
                ("decisions", name), f"the decision {quote(name)} in {place}", "a parameter there", fix
            )

    def visit(node: Expression, parts: list[frozenset[str]]) -> frozenset[str]:
        if isinstance(node, Parameter | IndexedParameter) and node.key in chosen:
            return frozenset([node.key])
        if isinstance(node, Radius):
            refuse(parts[0], "spectral_radius()", "multiply the radius by it instead")
        elif isinstance(node, Operation) and node.operator == CHOICE:
            refuse(parts[0] - in_breaks, "the condition of an if()", "use min, max or logistic")
        return frozenset().union(*parts)

    if chosen:
        refuse(
            in_breaks.intersection(chosen), "a time of the data", "end a phase at that time, as in `until: T`"
        )
        refuse(file.whole_numbers.intersection(chosen), "a count or a subscript", "sweep it instead")
        fold(list(expressions_in([problem.phases, problem.initial])), visit, into_parameters=True)
        for part, place, fix in _constant_places(problem):
            refuse(
                frozenset().union(*fold(list(expressions_in(part)), visit, into_parameters=True)), place, fix
            )


def _constant_places(problem: Problem) -> Iterator[tuple[Any, str, str]]:
    yield (
        [problem.start, problem.end],
        "`time`",
        "for a free final time, give the last phase `until: optimal`",
    )
    fix = "give the control wide bounds, and add a constraint such as `limit: u <= most`"
    yield [phase.controls for phase in problem.phases], "a control's bound", fix
    yield problem.decisions, "a decision's bound", "add a constraint such as `order: low <= high`"
    fix = "move it inside, as in `final(x - level) <= 0`"
    yield problem.run_constraints, "the bound of integral() or final()", fix
