"""The conditions of the Hybrid Minimum Principle, for each phase, each switch and the end of the run."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import sympy as sp

from hmpmas.derive.algebra import Expr, Function, Named, Role, named, number
from hmpmas.derive.document import Line, formula, sentence
from hmpmas.derive.indexed_reading import IndexedReading
from hmpmas.derive.reading import Entry, Limit, PlainReading, Reading
from hmpmas.derive.scope import Letters, is_plain, marked, partial, subscripted
from hmpmas.problem.assembly import file_names
from hmpmas.problem.decisions import chosen_names
from hmpmas.problem.definition import Autonomous, Controlled, Exit, Fixed, Problem, exits_of
from hmpmas.problem.mistakes import Origin, Report
from hmpmas.problem.peaks import peaks_in
from hmpmas.result.words import cost_word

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
    for index in range(len(problem.phases)):
        lines += _phase(problem, index, read(index, letters, True), letters)
        for way in exits_of(problem, index):
            lines += _end_of_phase(problem, index, way, read(index, letters, False), letters)
    return lines + [sentence(meaning) for word, meaning in _MEANINGS.items() if _uses(word, lines)]


def _introduction(problem: Problem, letters: Letters) -> Iterator[Line]:
    yield Line("title", (problem.name,))
    best, aim = ("best", "maximised") if problem.maximises else ("cheapest", "minimised")
    cost = cost_word(problem)
    yield sentence(
        f"Necessary conditions for the {best} run, by the Hybrid Minimum Principle. The Hamiltonian ",
        *(letters.hamiltonian, f" is {aim}, and the costate ", letters.costate),
        f" is the slope of the {cost} to go in the state.",
    )
    if problem.has_exits:
        yield sentence(
            "A phase's conditions hold at each visit to it, and an exit's each time that it is taken. "
            "A guard that the run keeps just short of acts as a path constraint."
        )
    if peaks_in([problem.phases[0].terminal_cost]):
        yield sentence(
            "Each peak() is a decision with no bounds, which a path constraint keeps above what it measures."
        )
    if chosen_names(problem.document) or peaks_in([problem.phases[0].terminal_cost]):
        yield sentence(
            f"The slope of the {cost} in a decision is the sum of its shares below, over the whole run. "
            "It is 0 unless the decision is at a bound, or at an edge where the course changes."
        )


def _phase(problem: Problem, index: int, reading: Reading, letters: Letters) -> Iterator[Line]:
    rates, hamiltonian, limits = reading.dynamics()
    slopes = reading.gradient(hamiltonian, letters.hamiltonian)
    pairs = zip(reading.states, reading.costates, strict=True)
    masses = ", with any masses" if limits else ""
    body = [
        sentence("State equations:"),
        *(formula(_rate_of(state), "=", rate) for state, rate in zip(reading.states, rates, strict=True)),
        sentence("Hamiltonian:"),
        formula(letters.hamiltonian, "=", hamiltonian),
        sentence("Costate equations:"),
        *(formula(_rate_of(costate), "=", -slopes[state]) for state, costate in pairs),
        *(reading.control_laws(slopes) if reading.controls else ()),
        *(line for limit in limits for line in _path_constraint(limit, reading)),
        *_shares(slopes, reading, f"Shares of the slopes, to be integrated over each visit{masses}:"),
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
    is_last = not exits_of(problem, index)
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
    yield from _shares(slopes, reading)


def _shares(
    slopes: Mapping[Named, Expr], reading: Reading, lead: str = "Shares of the slopes:"
) -> list[Line]:
    shares = [formula(_share_of(x), "=", slopes[x]) for x in reading.chosen() if slopes[x] != 0]
    return [sentence(lead), *shares] if shares else []


def _share_of(symbol: Named) -> Named:
    return named(f"share({symbol.text})", rf"\operatorname{{share}}({symbol.tex})")


def _can_outlast(problem: Problem, index: int) -> bool:
    """Whether `time.end` can come before the phase's own end."""
    match problem.phases[index].until:
        case Fixed(time):
            return time.value > problem.end.value or bool(problem.decisions)
        case Controlled(duration):
            return duration.lower > 0 and not all(
                isinstance(p.until, Controlled) for p in problem.phases[:index]
            )
    return True


def _end_of_phase(
    problem: Problem, index: int, way: Exit, reading: Reading, letters: Letters
) -> Iterator[Line]:
    """A switch, or the end of the run by the last phase's `until`.

    Both follow from one function of the state and time: what is paid there, plus the next costates times the
    jump, plus the multiplier times the guard.
    """
    time = named(f"t_s{index + 1}", f"t_{{s_{{{index + 1}}}}}")
    multiplier, switch = subscripted(letters.guard, str(index + 1), Role.MULTIPLIER), f"Switch {index + 1}"
    if problem.has_exits:
        time, switch = named("t_s", "t_{s}"), "Exit"
        multiplier = named(letters.guard.text, letters.guard.tex, Role.MULTIPLIER)
    timing, goes_on = reading.timing(way), way.target is not None
    body = list(_when(way, time, timing, reading))
    if way.target is None:
        heading, added = f"End of the run, at {time.text}", reading.final_cost()
    else:
        heading = f"{switch}: {problem.phases[index].name} to {problem.phases[way.target].name}"
        entry = reading.entry(way)
        added = entry.cost + entry.priced
        body += _jump(entry)
    if isinstance(way.trigger, Autonomous):
        left, right = reading.guard(way)
        added += multiplier * (left - right)
    slopes = reading.gradient(added, _added_cost(index))
    body.append(sentence("Costate jump:" if goes_on else "Terminal condition:"))
    for state, costate in zip(reading.states, reading.costates, strict=True):
        body.append(formula(marked(costate, "-"), "=", slopes[state]))
    required = (marked(letters.hamiltonian, "+") if goes_on else _ZERO) - slopes[reading.time]
    body += _hamiltonian_continuity(way, time, multiplier, required, letters, cost_word(problem))
    if isinstance(way.trigger, Autonomous):
        body.append(_already_past(time, multiplier, timing[0]))
    body += _shares(slopes, reading)
    if any(each.free_symbols for each in timing):
        body.append(
            sentence(
                *("Where a decision sets ", time, ", it has a share of the slope in ", time),
                ", times the slope of that time in the decision.",
            )
        )
    yield Line("heading", (heading,))
    yield from reading.with_glossary(body)


def _when(way: Exit, time: Named, timing: Sequence[Expr], reading: Reading) -> Iterator[Line]:
    shortest, longest = timing
    if isinstance(way.trigger, Fixed):
        wait = [shortest, " after "] if shortest != 0 else []
        yield sentence(
            "Fixed: ", time, " is ", timing[1], ", or ", *wait, "the phase's start if that is later."
        )
        return
    if isinstance(way.trigger, Autonomous):
        left, right = reading.guard(way)
        wait = [", once the visit has lasted ", shortest, ","] if shortest != 0 else []
        yield sentence("Autonomous: ", time, " is the first instant", *wait, " when")
        yield formula(left, way.trigger.guard.relation, right)
    elif shortest == longest:
        yield sentence("Controlled: ", time, " is ", shortest, " after the phase's start.")
    else:
        limits = [", with the phase lasting from ", shortest, " to ", longest]
        is_limited = shortest != 0 or longest != sp.oo
        yield sentence("Controlled: ", time, " is chosen", *(limits if is_limited else []), ".")


def _already_past(time: Named, multiplier: Named, shortest: Expr) -> Line:
    if shortest == 0:
        return sentence(
            "If the state is already past the guard on entry, the phase takes no time and ",
            multiplier,
            " is 0.",
        )
    return sentence(
        *(
            "If the state is already past the guard after ",
            shortest,
            ", then ",
            multiplier,
            " is 0 and ",
            time,
        ),
        " moves with the switch before. The left side less the right is then added to that of its condition.",
    )


def _jump(entry: Entry) -> Iterator[Line]:
    yield sentence("Jump, from the states just before (-) to those just after (+):")
    for state, value in entry.jump:
        yield formula(marked(state, "+"), "=", value)
    if entry.cost != 0:
        yield sentence("Entry cost:")
        yield formula(entry.cost)


def _hamiltonian_continuity(
    way: Exit, time: Named, multiplier: Named, required: Expr, letters: Letters, cost: str
) -> Iterator[Line]:
    before = marked(letters.hamiltonian, "-")
    if isinstance(way.trigger, Autonomous):
        yield sentence("Hamiltonian condition, which determines ", multiplier, ":")
        yield formula(before, "=", required)
    elif isinstance(way.trigger, Controlled):
        yield sentence("Hamiltonian condition, which determines ", time, " where it is free to move:")
        yield formula(before, "=", required)
        yield sentence(
            *(f"The left side less the right is the slope of the {cost} in ", time, ". At a limit on ", time),
            " the slope need only favour the limit, and times that must move together add their slopes.",
        )
    else:
        yield sentence(f"The Hamiltonian is free to jump. The slope of the {cost} in ", time, " is:")
        yield formula(partial(named(cost, rf"\textit{{{cost}}}"), time), "=", before - required)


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
