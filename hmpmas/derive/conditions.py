"""The conditions of the Hybrid Minimum Principle, for each phase, each switch and the end of the run."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence

import sympy as sp

from hmpmas.derive.algebra import Expr, Function, Named, Role, named, number
from hmpmas.derive.document import Line, formula, sentence
from hmpmas.derive.indexed_reading import IndexedReading
from hmpmas.derive.reading import Entry, Limit, PlainReading, Reading
from hmpmas.derive.scope import Letters, is_plain, marked, partial, subscripted
from hmpmas.problem.assembly import file_names
from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Phase, Problem
from hmpmas.problem.mistakes import Origin, Report

_ZERO = sp.S.Zero
_MEANINGS = {
    "step": "The function step is 1 where its argument is positive, and 0 where negative.",
    "attains": "The function attains is 1 for the member that has the largest or least value, and else 0.",
}


def derivation(problem: Problem) -> list[Line]:
    letters = Letters.free_in(problem)
    read: Callable[[int, Letters, bool], Reading] = functools.partial(PlainReading, problem)
    if not is_plain(problem):
        file, _, _ = file_names(problem.document, Report(Origin()), problem.files.again())
        read = functools.partial(IndexedReading, problem, file)
    lines = [*_introduction(problem, letters), *read(0, letters, False).introduction()]
    for index, phase in enumerate(problem.phases):
        lines += _phase(problem, index, read(index, letters, True), letters)
        if phase.until is not None:
            lines += _end_of_phase(problem, index, read(index, letters, False), letters)
    return lines + [sentence(meaning) for word, meaning in _MEANINGS.items() if _uses(word, lines)]


def _introduction(problem: Problem, letters: Letters) -> Iterator[Line]:
    yield Line("title", (problem.name,))
    yield sentence(
        *("Necessary conditions for the cheapest run, by the Hybrid Minimum Principle. The Hamiltonian ",),
        *(letters.hamiltonian, " is minimised, and the costate ", letters.costate),
        " is the slope of the cost to go in the state.",
    )


def _phase(problem: Problem, index: int, reading: Reading, letters: Letters) -> Iterator[Line]:
    rates, hamiltonian, limits = reading.dynamics()
    slopes = reading.gradient(hamiltonian, letters.hamiltonian)
    pairs = zip(reading.states, reading.costates, strict=True)
    body = [
        sentence("State equations:"),
        *(formula(_rate_of(state), "=", rate) for state, rate in zip(reading.states, rates, strict=True)),
        sentence("Hamiltonian:"),
        formula(letters.hamiltonian, "=", hamiltonian),
        sentence("Costate equations:"),
        *(formula(_rate_of(costate), "=", -slopes[state]) for state, costate in pairs),
        *(reading.control_laws(slopes) if reading.controls else ()),
        *(line for limit in limits for line in _path_constraint(limit, reading)),
        *_terminal_condition(problem, index, reading),
    ]
    yield Line("heading", (f"Phase {index + 1}: {problem.phases[index].name}",))
    yield from reading.with_glossary(body)


def _path_constraint(limit: Limit, reading: Reading) -> Iterator[Line]:
    label, multiplier, value, mass, pushed, during = limit
    ending = f".{during} Otherwise:" if during else ":"
    yield sentence(
        f"The path constraint {label} has the multiplier ", multiplier, f", a function of time{ending}"
    )
    yield formula(
        value, "<=", _ZERO, "  and", multiplier, ">=", _ZERO, "  and", multiplier * value, "=", _ZERO
    )
    slopes = reading.gradient(pushed, named(f"g_{label}", "g"))
    if any(slopes[u] != 0 for u in reading.controls):
        return
    yield sentence(
        "Where it binds, the multiplier may have a mass ", mass, " at one instant. Costates then jump:"
    )
    for state, costate in zip(reading.states, reading.costates, strict=True):
        if slopes[state] != 0:
            yield formula(marked(costate, "-"), "=", marked(costate, "+") + slopes[state])


def _terminal_condition(problem: Problem, index: int, reading: Reading) -> Iterator[Line]:
    if not _can_outlast(problem, index):
        return
    slopes = reading.gradient(reading.final_cost(), _added_cost(index))
    is_last = problem.phases[index].until is None
    lead = "Terminal condition, at " if is_last else "If the run is still in this phase at "
    yield sentence(lead, reading.time, " = ", number(problem.end.value), ":")
    zero = []
    for state, costate in zip(reading.states, reading.costates, strict=True):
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


def _end_of_phase(problem: Problem, index: int, reading: Reading, letters: Letters) -> Iterator[Line]:
    """A switch, or the end of the run by the last phase's `until`.

    Both follow from one function of the state and time: what is paid there, plus the next costates times the
    jump, plus the multiplier times the guard.
    """
    phase, following = problem.phases[index], next(iter(problem.phases[index + 1 :]), None)
    time = named(f"t_s{index + 1}", f"t_{{s_{{{index + 1}}}}}")
    body = list(_when(phase, time, reading))
    if following is None:
        heading, added = f"End of the run, at t_s{index + 1}", reading.final_cost()
    else:
        heading = f"Switch {index + 1}: {phase.name} to {following.name}"
        entry = reading.entry()
        added = entry.cost + entry.priced
        body += _jump(entry)
    multiplier = subscripted(letters.guard, str(index + 1), Role.MULTIPLIER)
    if isinstance(phase.until, Autonomous):
        left, right = reading.guard()
        added += multiplier * (left - right)
    slopes = reading.gradient(added, _added_cost(index))
    body.append(sentence("Costate jump:" if following else "Terminal condition:"))
    for state, costate in zip(reading.states, reading.costates, strict=True):
        body.append(formula(marked(costate, "-"), "=", slopes[state]))
    after = marked(letters.hamiltonian, "+") if following else _ZERO
    body += _hamiltonian_continuity(phase, time, multiplier, after - slopes[reading.time], letters)
    yield Line("heading", (heading,))
    yield from reading.with_glossary(body)


def _when(phase: Phase, time: Named, reading: Reading) -> Iterator[Line]:
    match phase.until:
        case Autonomous(guard):
            left, right = reading.guard()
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


def _jump(entry: Entry) -> Iterator[Line]:
    yield sentence("Jump, from the states just before (-) to those just after (+):")
    for state, value in entry.jump:
        yield formula(marked(state, "+"), "=", value)
    if entry.cost != 0:
        yield sentence("Entry cost:")
        yield formula(entry.cost)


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


def _added_cost(index: int) -> Named:
    """Seen only in the shorthand for a large derivative."""
    return named(f"G{index + 1}", f"G_{{{index + 1}}}")


def _rate_of(symbol: Named) -> Named:
    stem, underscore, subscript = symbol.tex.partition("_{")
    if stem.startswith(r"\textit") or "{" in stem:
        return named(f"d{symbol.text}/dt", rf"\frac{{d\,{symbol.tex}}}{{dt}}")
    return named(f"d{symbol.text}/dt", rf"\dot{{{stem}}}{underscore}{subscript}")


def _uses(word: str, lines: Sequence[Line]) -> bool:
    expressions = (part for line in lines for part in line.parts if not isinstance(part, str))
    return any(call.word == word for expression in expressions for call in expression.atoms(Function))
