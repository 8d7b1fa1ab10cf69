"""From visit to visit by the file's rules, with SciPy's integrators in between."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hmpmas.direct.course import ROUNDING, allowed_end
from hmpmas.direct.model import Model, interpolate
from hmpmas.direct.simulate import Plan, Simulator, Stretch
from hmpmas.model.structure import structure_of
from hmpmas.problem.definition import (
    Autonomous,
    Condition,
    Controlled,
    Exit,
    Fixed,
    Phase,
    Problem,
    exits_of,
    expressions_in,
    with_expressions,
)
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import Control, Expression, Operation, rewritten
from hmpmas.problem.ledger import ZERO
from hmpmas.problem.peaks import peaks_of
from hmpmas.result.types import Array, Ending
from hmpmas.simulation.policy import Policy
from hmpmas.unrolled.extras import difference

# No step is longer than the horizon over this, so that a brief pulse in time is seen.
_LEAST_STEPS = 100
# A rough walk reads the policy at so many times.
_ROUGH_KNOTS = 30

# The last model by its structure, so that the points of a sweep share their graphs.
_latest: dict[Hashable, Model] = {}


@dataclass(frozen=True, eq=False)
class Visit:
    index: int
    # Its shortest duration, if it has one, and the rest.
    stretches: list[Stretch]
    ending: Ending
    way: Exit | None
    entry_cost: float = 0.0

    @property
    def end(self) -> float:
        return self.stretches[-1].end

    def sums(self) -> Array:
        """Its running cost, and its integrals."""
        size = len(self.stretches[0].phase.definition.states)
        return np.sum([each.path(np.array([each.end]))[0, size:] for each in self.stretches], axis=0)

    def last_states(self) -> Array:
        return self.stretches[-1].points(np.array([self.end])).x[0]


def _excess(guard: Condition) -> Expression:
    return (
        difference(guard.left, guard.right) if guard.relation == ">=" else difference(guard.right, guard.left)
    )


def _on_its_own(problem: Problem, index: int) -> Phase:
    """With its rules in place of their controls, one guard for all its exits, and a limit for each peak."""
    phase, guards = problem.phases[index], [way.trigger for way in exits_of(problem, index)]
    excesses = tuple(_excess(trigger.guard) for trigger in guards if isinstance(trigger, Autonomous))
    nearest = Operation("max", excesses) if len(excesses) > 1 else next(iter(excesses), ZERO)
    limits = dict(phase.path_constraints)
    for peak in peaks_of(phase):
        limits |= peak.limits(lambda label: ZERO)
    phase = replace(
        phase,
        until=Autonomous(Condition(nearest, ">=", ZERO, "")) if excesses else None,
        path_constraints=limits,
        jump=dict.fromkeys(phase.states, ZERO),
        entry_cost=ZERO,
        terminal_cost=ZERO,
        flows=(),
        exits=(),
    )
    if rules := phase.rules:
        new = rewritten(
            expressions_in(phase), lambda x: rules.get(x.name) if isinstance(x, Control) else None
        )
        return with_expressions(phase, new)
    return phase


def _model_of(problem: Problem) -> Model:
    structure = structure_of(problem)
    model = Model(problem, like=_latest.get(structure))
    _latest.clear()
    _latest[structure] = model
    return model


class Walker:
    """All times count from the model's origin."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self._problem, self._policy = problem, policy
        phases = tuple(_on_its_own(problem, index) for index in range(len(problem.phases)))
        self.model = _model_of(replace(problem, phases=phases, has_exits=False))
        stops, self._plans = np.linspace(self.model.start, self.model.end, _LEAST_STEPS + 1), list[Plan]()
        for phase in problem.phases:
            t, u = policy.controls_in(phase)
            self._plans.append(Plan(t - self.model.origin, u, stops=stops))

    def visits(self, simulator: Simulator, is_rough: bool) -> Iterator[Visit]:
        """Without end if the run chatters. Raises `SimulationError`."""
        model, problem = self.model, self._problem
        plans = list(map(self._thinned, self._plans)) if is_rough else self._plans
        wishes = [self._wishes(index) for index in range(len(problem.phases))]
        index, t, x, entry_cost = 0, model.start, model.initial, 0.0
        while True:
            visit = self._visit(simulator, index, plans[index], t, x, wishes[index])
            yield replace(visit, entry_cost=entry_cost)
            if visit.way is None or visit.way.target is None:
                return
            t, states = visit.end, dict(zip(problem.phases[index].states, visit.last_states(), strict=True))
            index, jump = visit.way.target, visit.way.jump
            after = [visit.way.entry_cost, *(jump[name] for name in problem.phases[index].states)]
            values = np.array(evaluate(after, model.origin + t, states), dtype=float)
            entry_cost, x = float(values[0]), values[1:]

    def _thinned(self, plan: Plan) -> Plan:
        t = np.linspace(self.model.start, self.model.end, _ROUGH_KNOTS)
        return Plan(t, interpolate(t, plan.t, plan.u), stops=t)

    def _wishes(self, index: int) -> list[tuple[float, int]]:
        """The policy's switches from a phase that are left to choice here: when, and by which exit."""
        problem, ways = self._problem, exits_of(self._problem, index)
        chosen = {
            "" if way.target is None else problem.phases[way.target].name: place
            for place, way in enumerate(ways)
            if isinstance(way.trigger, Controlled)
        }
        return [
            (time, chosen.get(following, 0))
            for time, following in self._policy.switches_from(problem.phases[index].name)
            if following in chosen or (chosen and not problem.has_exits)
        ]

    def _visit(
        self,
        simulator: Simulator,
        index: int,
        plan: Plan,
        start: float,
        x: Array,
        wishes: list[tuple[float, int]],
    ) -> Visit:
        model, duration, ways = (
            self.model,
            self._problem.phases[index].duration,
            exits_of(self._problem, index),
        )
        opening, stretches = start + (duration.lower if duration else 0.0), []
        if opening > start:
            wait = min(opening, model.end), Ending.HORIZON
            stretches.append(simulator.phase(index, replace(plan, forced=Ending.HORIZON), start, x, wait))
            if opening > model.end + ROUNDING * model.horizon:
                return Visit(index, stretches, Ending.HORIZON, None)
            opening, x = wait[0], stretches[0].points(np.array([wait[0]])).x[0]
        due = sorted(self._due(index, start, opening, wishes))[:1]
        stretches.append(
            simulator.phase(index, plan, opening, x, (due[0][0] if due else model.end, Ending.HORIZON))
        )
        if (last := stretches[-1]).ending is not Ending.HORIZON:
            ending = Ending.GUARD_ON_ENTRY if last.end == start else Ending.GUARD
            due.append((last.end, self._guard_met(ways, last), ending))
        if not due:
            return Visit(index, stretches, Ending.HORIZON, None)
        _, place, ending = min(due)
        if wishes and wishes[0][1] == place:
            del wishes[0]
        return Visit(index, stretches, ending, ways[place])

    def _due(
        self, index: int, start: float, opening: float, wishes: Sequence[tuple[float, int]]
    ) -> Iterator[tuple[float, int, Ending]]:
        """The exits that are set for a time within the horizon."""
        model, problem = self.model, self._problem
        for place, way in enumerate(exits_of(problem, index)):
            if (
                isinstance(way.trigger, Fixed)
                and (time := way.trigger.time.value - model.origin) <= model.end
            ):
                yield (
                    max(time, opening),
                    place,
                    Ending.FIXED_PASSED if time < start == opening else Ending.FIXED,
                )
            elif isinstance(way.trigger, Controlled) and (not wishes or wishes[0][1] == place):
                wish = wishes[0][0] - model.origin if wishes else math.inf
                if problem.has_exits:
                    time = min(max(wish, opening), start + way.trigger.duration.upper)
                    if time < model.end or wish == model.end:
                        yield min(time, model.end), place, Ending.OPTIMAL
                elif allowed := allowed_end(problem, index, model.origin + start):
                    earliest, latest = (max(each - model.origin, start) for each in allowed)
                    yield min(max(wish, earliest), latest), place, Ending.OPTIMAL

    def _guard_met(self, ways: Sequence[Exit], stretch: Stretch) -> int:
        """The first listed wins a tie."""
        guards = {k: way.trigger.guard for k, way in enumerate(ways) if isinstance(way.trigger, Autonomous)}
        states: Mapping[str, float] = dict(
            zip(stretch.phase.definition.states, stretch.points(np.array([stretch.end])).x[0], strict=True)
        )
        parts = [part for guard in guards.values() for part in (_excess(guard), guard.right)]
        excesses, bounds = np.reshape(evaluate(parts, self.model.origin + stretch.end, states), (-1, 2)).T
        return list(guards)[int(np.argmax(excesses >= min(excesses.max(), 0) - ROUNDING * abs(bounds)))]
