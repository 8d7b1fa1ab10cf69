"""A visit to a phase as one or two *legs*, each a plain phase with one way to end. A *route* is a sequence of legs.

A visit first *dwells* for its shortest duration, if anything could end it sooner. It then *leaves* by one exit, or
*stays* to the end, while a path constraint keeps each rival exit from holding. The constants to be chosen are the
controls of a leg that comes first and takes no time.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, reduce
from typing import Literal, NamedTuple

from hmpmas.problem.definition import (
    Autonomous,
    Condition,
    Controlled,
    Exit,
    Fixed,
    Phase,
    Problem,
    Range,
    Trigger,
    may_leave_at_once,
)
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import (
    Control,
    Expression,
    Number,
    Operation,
    Parameter,
    State,
    Time,
    rewritten,
)
from hmpmas.problem.labels import LONGEST, ROOM, rival_label
from hmpmas.problem.ledger import ZERO
from hmpmas.problem.peaks import peaks_in
from hmpmas.problem.settings import Settings
from hmpmas.result.visits import visit_name
from hmpmas.unrolled.extras import Extras, as_input, difference, varies

Route = tuple[int, ...]
Role = Literal["decides", "dwells", "leaves", "leaves at once", "stays"]
# Room to spare, in tolerances of the horizon. A limit may be broken by a hair, which would cut the last phase short.
_ROOM_MARGIN = 2
_ANY_DURATION, _NO_DURATION = Range(ZERO, Number(math.inf), 0.0, math.inf), Range(ZERO, ZERO, 0.0, 0.0)


class Leg(NamedTuple):
    role: Role
    # Its phase in the problem, and the exit of that which it takes.
    phase: int
    exit: int | None
    plain: Phase


def features_of(problem: Problem) -> list[str]:
    """Those that a plain problem lacks, but for `objective`."""
    has = {
        "`exits`": problem.has_exits,
        "`decisions`": any(bounds.lower < bounds.upper for bounds in problem.decisions.values()),
        "peak()": bool(peaks_in([problem.phases[0].terminal_cost])),
        "`every`": any(phase.periods for phase in problem.phases),
    }
    return [name for name, is_there in has.items() if is_there]


def is_plain(problem: Problem) -> bool:
    return not (problem.maximises or problem.decisions or features_of(problem))


class Catalogue:
    """Every leg that a run can have. Without `exits` they are also its one route."""

    def __init__(self, problem: Problem, carries: bool) -> None:
        self.problem, self.extras = problem, Extras(problem, carries)
        self.legs = [self._deciding()] if self.extras.choices else []
        for index, phase in enumerate(self.extras.phases):
            self.legs += self._legs_of(index, phase)
        self.places = {leg[:3]: place for place, leg in enumerate(self.legs)}

    def _deciding(self) -> Leg:
        problem, extras = self.problem, self.extras
        new = rewritten(problem.initial.values(), lambda node: extras.as_kind(Control, node))
        jump: dict[str, Expression] = {
            name: State(name) if new[value] is value else new[value]
            for name, value in problem.initial.items()
        }
        jump |= {name: Number(value) for name, value in extras.others.items()}
        jump |= {name: Control(name) for name in extras.choices}
        before = 2 * problem.start.value - problem.end.value
        plain = Phase(
            name="(decisions)",
            states=tuple(problem.initial),
            controls=extras.choices,
            flows=(),
            rates=dict.fromkeys(problem.initial, ZERO),
            has_raw_dynamics=False,
            cost=ZERO,
            jump={},
            entry_cost=ZERO,
            until=(until := Fixed(as_input(before))),
            path_constraints={},
            run_terms=dict.fromkeys(problem.run_constraints, ZERO),
            terminal_cost=ZERO,
            periods=dict.fromkeys(extras.choices, math.inf),
            decides=True,
            handover=Exit(0, until, jump, ZERO),
        )
        return Leg("decides", -1, None, plain)

    def _legs_of(self, index: int, phase: Phase) -> Iterator[Leg]:
        chosen = [way.trigger.duration for way in phase.exits if isinstance(way.trigger, Controlled)]
        duration = phase.duration or next(iter(chosen), _ANY_DURATION)
        lower, upper = duration.lower_expression, duration.upper_expression
        plain = replace(phase, exits=(), duration=None, jump={}, entry_cost=ZERO)
        waits = Autonomous(
            Condition(self.extras.time_in_visit(), ">=", lower, "its shortest duration has passed"),
            takes_room=bool(chosen) and not self.problem.has_exits,
        )
        if varies(lower) and lower is upper and len(phase.exits) == 1:
            yield Leg("leaves", index, 0, replace(plain, until=waits, handover=phase.exits[0]))
            if self.problem.has_exits:
                stays = {
                    LONGEST: Condition(
                        self.extras.time_in_visit(), "<=", upper, LONGEST, purpose="rival exit"
                    )
                }
                yield Leg(
                    "stays", index, None, replace(plain, path_constraints={**plain.path_constraints, **stays})
                )
            return
        if phase.exits and (varies(lower) or (duration.lower > 0 and len(chosen) < len(phase.exits))):
            until = (
                waits
                if varies(lower)
                else Controlled(Range(lower, lower, duration.lower, duration.lower), is_dwell=True)
            )
            same = {name: State(name) for name in phase.states} | self.extras.kept(index, index)
            yield Leg(
                "dwells", index, None, replace(plain, until=until, handover=Exit(index, until, same, ZERO))
            )
            duration = _after_the_shortest(duration)
        if varies(upper) or (varies(lower) and phase.exits and chosen and chosen[0].upper < math.inf):
            longest = Condition(self.extras.time_in_visit(), "<=", upper, LONGEST)
            plain = replace(plain, path_constraints={**plain.path_constraints, LONGEST: longest})
            duration = replace(duration, upper_expression=Number(math.inf), upper=math.inf)
        if chosen and not self.problem.has_exits:
            plain = replace(plain, path_constraints={**plain.path_constraints, **self._room(index, lower)})
        yield from self._endings(index, plain, phase.exits, duration)

    def _room(self, index: int, own_shortest: Expression) -> dict[str, Condition]:
        """A controlled switch leaves room where it can. If decisions say how much, that takes a constraint."""
        later: list[Expression] = []
        for phase in self.extras.phases[index + 1 :]:
            if not (phase.exits and isinstance(trigger := phase.exits[0].trigger, Controlled)):
                break
            later.append(trigger.duration.lower_expression)
        if not any(map(varies, later)):
            return {}
        problem = self.problem
        margin = _ROOM_MARGIN * problem.settings.tolerance * (problem.end.value - problem.start.value)
        overrun = difference(Time(), reduce(difference, later, difference(problem.end, as_input(margin))))
        excess = Operation("min", (overrun, difference(self.extras.time_in_visit(), own_shortest)))
        return {ROOM: Condition(excess, "<=", ZERO, ROOM)}

    def _endings(self, index: int, plain: Phase, exits: Sequence[Exit], duration: Range) -> Iterator[Leg]:
        def leg(role: Role, taken: int | None, rivals: Sequence[Exit]) -> Leg:
            way = None if taken is None else exits[taken]
            until = way.trigger if way else None
            limits = {rival_label(self.problem, x): limit for x in rivals if (limit := _kept_from(x.trigger))}
            found = replace(
                plain,
                until=Controlled(duration if role == "leaves" else _NO_DURATION)
                if isinstance(until, Controlled)
                else until,
                handover=way if way and way.target is not None else None,
                path_constraints={**plain.path_constraints, **limits},
                duration=duration if self.problem.has_exits and duration.upper < math.inf else None,
            )
            return Leg(role, index, taken, found)

        for taken, way in enumerate(exits):
            # The first listed wins a tie.
            later = [other for other in exits[taken + 1 :] if not _is_same(way.trigger, other.trigger)]
            yield leg("leaves", taken, [*exits[:taken], *later])
            if self.problem.has_exits and may_leave_at_once(exits, taken):
                yield leg("leaves at once", taken, exits[:taken])
        if self.problem.has_exits or not exits:
            yield leg("stays", None, exits)

    @cached_property
    def whole(self) -> Problem:
        """With every leg as a phase. If there are `exits`, it is only good for compiling."""
        if self.problem.has_exits:
            return replace(self._problem([leg.plain for leg in self.legs], self._initial()), has_exits=True)
        return self.along(range(len(self.legs)))

    def with_settings(self, settings: Settings) -> Problem:
        """`whole`, with the guesses for the legs that end the visits."""
        ends = [places[-1] for _, places in self.visits(range(len(self.legs)))]
        guess = {f"t_s{ends[int(key[3:]) - 1] + 1}": time for key, time in settings.guess.items()}
        return replace(self.whole, settings=replace(settings, guess=guess))

    def visits(self, route: Sequence[int]) -> list[tuple[str, list[int]]]:
        """The name of each, and the places of its legs in the route."""
        visits: list[tuple[str, list[int]]] = []
        counts, goes_on = Counter[int](), False
        for place, leg in enumerate(self.legs[number] for number in route):
            if goes_on:
                visits[-1][1].append(place)
            elif leg.role != "decides":
                counts[leg.phase] += 1
                name = self.problem.phases[leg.phase].name
                visits.append((visit_name(name, counts[leg.phase]), [place]))
            goes_on = leg.role == "dwells"
        return visits

    def along(self, route: Sequence[int], chosen: Mapping[str, float] | None = None) -> Problem:
        """With the constants `chosen` already, the route has no leg for them."""
        legs, names = [self.legs[number] for number in route], {0: "(decisions)"}
        for name, places in self.visits(route):
            names |= {
                place: name + " (shortest duration)" * (legs[place].role == "dwells") for place in places
            }
        phases = []
        for place, leg in enumerate(legs):
            way = legs[place - 1].plain.handover if place else None
            jump, cost = (way.jump, way.entry_cost) if way else ({}, ZERO)
            phases.append(replace(leg.plain, name=names[place], jump=jump, entry_cost=cost, handover=None))
        return self._problem(phases, self._initial() if chosen is None else self.initial_with(chosen))

    def _initial(self) -> dict[str, Parameter]:
        others = {} if self.extras.choices else self.extras.others
        return {**self.problem.initial, **_constants(others)}

    def initial_with(self, chosen: Mapping[str, float]) -> dict[str, Parameter]:
        if not (way := self.legs[0].plain.handover if self.extras.choices else None):
            return self._initial()
        states = {name: value.value for name, value in self.problem.initial.items()}
        values = evaluate(way.jump.values(), self.problem.start.value, states, chosen)
        return _constants(dict(zip(way.jump, map(float, values), strict=True)))

    def _problem(self, phases: Sequence[Phase], initial: Mapping[str, Parameter]) -> Problem:
        return replace(
            self.problem,
            phases=tuple(phases),
            initial=initial,
            decisions={},
            maximises=False,
            has_exits=False,
        )


def catalogue_of(problem: Problem, carries: bool = True) -> Catalogue:
    """Problems that differ only in their settings, other than the tolerance, share one."""
    return _recalled(_Key(problem), carries)


class _Key:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._parts = problem, (problem.phases, problem.settings.tolerance)

    def __hash__(self) -> int:
        return hash(self._parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._parts == other._parts


@lru_cache(maxsize=4)
def _recalled(key: _Key, carries: bool) -> Catalogue:
    return Catalogue(key.problem, carries)


def _constants(values: Mapping[str, float]) -> dict[str, Parameter]:
    return {name: Parameter(name, "", Number(value), value) for name, value in values.items()}


def _after_the_shortest(duration: Range) -> Range:
    if varies(duration.lower_expression) or varies(duration.upper_expression) or math.isinf(duration.upper):
        return _ANY_DURATION
    rest = difference(duration.upper_expression, duration.lower_expression)
    return Range(ZERO, rest, 0.0, duration.upper - duration.lower)


def _kept_from(trigger: Trigger) -> Condition | None:
    if isinstance(trigger, Fixed):
        return Condition(Time(), "<=", trigger.time, "its time", purpose="rival exit")
    if isinstance(trigger, Autonomous):
        return replace(
            trigger.guard, relation="<=" if trigger.guard.relation == ">=" else ">=", purpose="rival exit"
        )
    return None


def _is_same(first: Trigger, second: Trigger) -> bool:
    if isinstance(first, Autonomous) and isinstance(second, Autonomous):
        return first.guard.text == second.guard.text
    return isinstance(first, Fixed) and isinstance(second, Fixed) and first.time.value == second.time.value
