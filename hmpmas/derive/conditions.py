"""The conditions of the Hybrid Minimum Principle, for each phase, each switch and the end of the run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import sympy as sp

from hmpmas.derive.algebra import Expr, Function, Named, Role, named, number, paired
from hmpmas.derive.control_law import control_law, holding
from hmpmas.derive.document import Line, formula, sentence
from hmpmas.derive.scope import Letters, Scope, marked, partial, subscripted
from hmpmas.model.symbolic import excess
from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Phase, Problem

_ZERO = sp.S.Zero


def derivation(problem: Problem) -> list[Line]:
    letters = Letters.free_in(problem)
    lines = list(_introduction(problem, letters))
    for index, phase in enumerate(problem.phases):
        lines += _phase(problem, index, letters)
        if phase.until is not None:
            lines += _end_of_phase(problem, index, letters)
    if _uses_step(lines):
        lines.append(sentence("The function step is 1 where its argument is positive, and 0 where negative."))
    return lines


def _introduction(problem: Problem, letters: Letters) -> Iterator[Line]:
    scope = Scope(problem.initial)
    yield Line("title", (problem.name,))
    yield sentence(
        *("Necessary conditions for the cheapest run, by the Hybrid Minimum Principle. The Hamiltonian ",),
        *(letters.hamiltonian, " is minimised, and the costate ", letters.costate),
        " is the slope of the cost to go in the state.",
    )
    unit = f" ({problem.time_unit})" if problem.time_unit else ""
    yield sentence(
        *("Time ", scope.time, " runs from ", number(problem.start.value), " to ", number(problem.end.value)),
        *(
            f"{unit}. At the start, ",
            *_values([(scope.states[n], p.value) for n, p in problem.initial.items()]),
        ),
    )
    for position, (label, constraint) in enumerate(problem.run_constraints.items(), 1):
        meaning = (
            "of either sign." if constraint.relation == "==" else "at least 0, and 0 if it does not bind."
        )
        yield sentence(
            f"The constraint {label}, {constraint.text}, has the constant multiplier ",
            *(subscripted(letters.run, str(position), Role.MULTIPLIER), f", which is {meaning}"),
        )


def _phase(problem: Problem, index: int, letters: Letters) -> Iterator[Line]:
    phase = problem.phases[index]
    scope = Scope(phase.states, phase.controls)
    costates = _costates(phase, letters)
    rates = scope.translate([phase.rates[name] for name in phase.states])
    multipliers = [subscripted(letters.path, label, Role.MULTIPLIER) for label in phase.path_constraints]
    excesses = scope.translate([excess(condition) for condition in phase.path_constraints.values()])
    hamiltonian = sp.Add(
        *scope.translate([phase.cost]),
        paired(costates, rates),
        _priced(problem, phase, "integral", scope, letters),
        *(multiplier * value for multiplier, value in zip(multipliers, excesses, strict=True)),
    )
    slopes = scope.gradient(hamiltonian, letters.hamiltonian)
    states = list(scope.states.values())
    body = [
        sentence("State equations:"),
        *(formula(_rate_of(state), "=", rate) for state, rate in zip(states, rates, strict=True)),
        sentence("Hamiltonian:"),
        formula(letters.hamiltonian, "=", hamiltonian),
        sentence("Costate equations:"),
        *(formula(_rate_of(costate), "=", -slopes[x]) for x, costate in zip(states, costates, strict=True)),
        *_hamiltonian_minimisation(phase, scope, slopes, letters),
    ]
    for label, multiplier, value in zip(phase.path_constraints, multipliers, excesses, strict=True):
        body += _path_constraint(label, multiplier, value, costates, scope)
    body += _terminal_condition(problem, index, scope, letters)
    yield Line("heading", (f"Phase {index + 1}: {phase.name}",))
    yield from _glossary(scope)
    yield from body


def _hamiltonian_minimisation(
    phase: Phase, scope: Scope, slopes: Mapping[Named, Expr], letters: Letters
) -> Iterator[Line]:
    if not phase.controls:
        return
    free = {scope.controls[name] for name, bounds in phase.controls.items() if bounds.lower < bounds.upper}
    coupled = any(slopes[u].free_symbols & (free - {u} | holding(scope, free - {u})) for u in free)
    yield sentence("Control laws, which hold together:" if coupled else "Control laws:")
    for name, bounds in phase.controls.items():
        yield from control_law(scope, name, bounds, slopes[scope.controls[name]], letters)


def _path_constraint(
    label: str, multiplier: Named, value: Expr, costates: Sequence[Named], scope: Scope
) -> Iterator[Line]:
    yield sentence(f"The path constraint {label} has the multiplier ", multiplier, ", a function of time:")
    yield formula(
        value, "<=", _ZERO, "  and", multiplier, ">=", _ZERO, "  and", multiplier * value, "=", _ZERO
    )
    slopes = scope.gradient(value, named(f"g_{label}", "g"))
    if any(slopes[u] != 0 for u in scope.controls.values()):
        return
    mass = named(f"Δ{multiplier.text}", rf"\Delta {multiplier.tex}", Role.MULTIPLIER)
    yield sentence(
        "Where it binds, the multiplier may have a mass ", mass, " at one instant. Costates then jump:"
    )
    for state, costate in zip(scope.states.values(), costates, strict=True):
        if slopes[state] != 0:
            yield formula(marked(costate, "-"), "=", marked(costate, "+") + mass * slopes[state])


def _terminal_condition(problem: Problem, index: int, scope: Scope, letters: Letters) -> Iterator[Line]:
    phase = problem.phases[index]
    if not _can_outlast(problem, index):
        return
    slopes = scope.gradient(_final_cost(problem, phase, scope, letters), _added_cost(index))
    lead = "Terminal condition, at " if phase.until is None else "If the run is still in this phase at "
    yield sentence(lead, scope.time, " = ", number(problem.end.value), ":")
    zero = []
    for state, costate in zip(scope.states.values(), _costates(phase, letters), strict=True):
        if slopes[state] == 0:
            zero += [costate, "="]
        else:
            yield formula(costate, "=", slopes[state])
    if zero:
        yield formula(*zero, _ZERO)


def _can_outlast(problem: Problem, index: int) -> bool:
    """Whether `time.end` can come before the phase's own end."""
    match problem.phases[index].until:
        case Fixed(time):
            return time.value > problem.end.value
        case Controlled(duration):
            return duration.lower > 0 and not all(
                isinstance(p.until, Controlled) for p in problem.phases[:index]
            )
    return True


def _end_of_phase(problem: Problem, index: int, letters: Letters) -> Iterator[Line]:
    """A switch, or the end of the run by the last phase's `until`.

    Both follow from one function of the state and time: what is paid there, plus the next costates times the
    jump, plus the multiplier times the guard.
    """
    phase, following = problem.phases[index], next(iter(problem.phases[index + 1 :]), None)
    scope = Scope(phase.states)
    time = named(f"t_s{index + 1}", f"t_{{s_{{{index + 1}}}}}")
    body = list(_when(phase, time, scope))
    if following is None:
        heading, added = f"End of the run, at t_s{index + 1}", _final_cost(problem, phase, scope, letters)
    else:
        heading = f"Switch {index + 1}: {phase.name} to {following.name}"
        entry_cost, *jump = scope.translate(
            [following.entry_cost, *map(following.jump.__getitem__, following.states)]
        )
        added = entry_cost + paired([marked(costate, "+") for costate in _costates(following, letters)], jump)
        body += _jump(following, jump, entry_cost)
    multiplier = subscripted(letters.guard, str(index + 1), Role.MULTIPLIER)
    if isinstance(phase.until, Autonomous):
        left, right = scope.translate([phase.until.guard.left, phase.until.guard.right])
        added += multiplier * (left - right)
    slopes = scope.gradient(added, _added_cost(index))
    body.append(sentence("Costate jump:" if following else "Terminal condition:"))
    for state, costate in zip(scope.states.values(), _costates(phase, letters), strict=True):
        body.append(formula(marked(costate, "-"), "=", slopes[state]))
    after = marked(letters.hamiltonian, "+") if following else _ZERO
    body += _hamiltonian_continuity(phase, time, multiplier, after - slopes[scope.time], letters)
    yield Line("heading", (heading,))
    yield from _glossary(scope)
    yield from body


def _when(phase: Phase, time: Named, scope: Scope) -> Iterator[Line]:
    match phase.until:
        case Autonomous(guard):
            left, right = scope.translate([guard.left, guard.right])
            yield sentence("Autonomous: ", time, " is the first instant when")
            yield formula(left, guard.relation, right)
        case Controlled(duration) if duration.lower == duration.upper:
            yield sentence("Controlled: ", time, " is ", number(duration.lower), " after the phase's start.")
        case Controlled(duration):
            limits = [
                ", with the phase lasting from ",
                number(duration.lower),
                " to ",
                number(duration.upper),
            ]
            is_limited = duration.lower > 0 or duration.upper < float("inf")
            yield sentence("Controlled: ", time, " is chosen", *(limits if is_limited else []), ".")
        case Fixed(moment):
            yield sentence(
                "Fixed: ", time, " is ", number(moment.value), ", or the phase's start if that is later."
            )


def _jump(following: Phase, jump: Sequence[Expr], entry_cost: Expr) -> Iterator[Line]:
    yield sentence("Jump, from the states just before (-) to those just after (+):")
    for state, value in zip(Scope(following.states).states.values(), jump, strict=True):
        yield formula(marked(state, "+"), "=", value)
    if entry_cost != 0:
        yield sentence("Entry cost:")
        yield formula(entry_cost)


def _hamiltonian_continuity(
    phase: Phase, time: Named, multiplier: Named, required: Expr, letters: Letters
) -> Iterator[Line]:
    before = marked(letters.hamiltonian, "-")
    if isinstance(phase.until, Autonomous):
        yield sentence("Hamiltonian condition, which determines ", multiplier, ":")
        yield formula(before, "=", required)
        yield sentence(
            "If the state is already past the guard on entry, the phase takes no time and ",
            multiplier,
            " is 0.",
        )
    elif isinstance(phase.until, Controlled):
        yield sentence("Hamiltonian condition, which determines ", time, " where it is free to move:")
        yield formula(before, "=", required)
        yield sentence(
            *("The left side less the right is the slope of the cost in ", time, ". At a limit on ", time),
            " the slope need only favour the limit, and times that must move together add their slopes.",
        )
    else:
        yield sentence("The Hamiltonian is free to jump. The slope of the cost in ", time, " is:")
        yield formula(partial(named("cost", r"\textit{cost}"), time), "=", before - required)


def _costates(phase: Phase, letters: Letters) -> list[Named]:
    return [subscripted(letters.costate, name, Role.COSTATE) for name in phase.states]


def _priced(problem: Problem, phase: Phase, kind: str, scope: Scope, letters: Letters) -> Expr:
    """The multiplier terms of the run's constraints of one kind, signed so that a multiplier is a price."""
    total = _ZERO
    for position, (label, constraint) in enumerate(problem.run_constraints.items(), 1):
        if constraint.kind == kind:
            multiplier = subscripted(letters.run, str(position), Role.MULTIPLIER)
            sign = -1 if constraint.relation == ">=" else 1
            total += sign * multiplier * scope.translate([phase.run_terms[label]])[0]
    return total


def _final_cost(problem: Problem, phase: Phase, scope: Scope, letters: Letters) -> Expr:
    return scope.translate([phase.terminal_cost])[0] + _priced(problem, phase, "final", scope, letters)


def _added_cost(index: int) -> Named:
    """Seen only in the shorthand for a large derivative."""
    return named(f"G{index + 1}", f"G_{{{index + 1}}}")


def _rate_of(symbol: Named) -> Named:
    stem, underscore, subscript = symbol.tex.partition("_{")
    if stem.startswith(r"\textit") or "{" in stem:
        return named(f"d{symbol.text}/dt", rf"\frac{{d\,{symbol.tex}}}{{dt}}")
    return named(f"d{symbol.text}/dt", rf"\dot{{{stem}}}{underscore}{subscript}")


def _glossary(scope: Scope) -> Iterator[Line]:
    if scope.parameters:
        yield sentence(
            "Parameters: ", *_values([(symbol, symbol.value) for symbol in scope.parameters.values()])
        )
    if scope.definitions:
        yield sentence("Definitions:")
        yield from (formula(name, "=", body) for name, body in scope.definitions.items())


def _values(pairs: Sequence[tuple[Named, float]]) -> list[str | Expr]:
    parts = [part for symbol, value in pairs for part in (symbol, " = ", number(value), ", ")]
    return [*parts[:-1], "."]


def _uses_step(lines: Sequence[Line]) -> bool:
    expressions = (part for line in lines for part in line.parts if not isinstance(part, str))
    return any(call.word == "step" for expression in expressions for call in expression.atoms(Function))
