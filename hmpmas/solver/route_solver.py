"""The HMP method as the search among routes drives it. Each route is a plain problem, and all share kernels."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hmpmas.problem.definition import Controlled, Problem, exits_of
from hmpmas.result.types import Array, Result
from hmpmas.result.visits import exit_taken, phase_indices
from hmpmas.search.itineraries import Itinerary, Trial
from hmpmas.search.routes import Found
from hmpmas.search.space import Space
from hmpmas.solver.engine import Engine
from hmpmas.solver.integration.fitting import SMOOTH
from hmpmas.solver.integration.simulation import Recipe
from hmpmas.solver.integration.wandering import NONE, Journey, Level
from hmpmas.solver.local_solver import Sweeps, start_of
from hmpmas.solver.outcome import Outcome
from hmpmas.solver.plan import Plan
from hmpmas.unrolled.legs import Catalogue, Route

# Each closer look at a run has steps this many times as smooth, and at least so many more of them.
_SMOOTHER, _MORE_STEPS = 10.0, 300


class Routes:
    def __init__(self, problem: Problem, catalogue: Catalogue, engine: Engine) -> None:
        """`engine` has every leg as a phase."""
        self.problem, self.catalogue, self._engine = problem, catalogue, engine
        legs, phases = catalogue.legs, range(len(problem.phases))
        deciding = [leg.plain for leg in legs if leg.role == "decides"]
        self.space = Space((*deciding, *problem.phases), problem.start.value, problem.end.value)
        self._columns = dict(zip([-1] * len(deciding) + list(phases), self.space.columns, strict=True))
        for leg, phase in zip(legs, engine.model.phases, strict=True):
            phase.first_level = self._columns[leg.phase].start
        self._journey = Journey(most_switches=problem.settings.max_switches)
        self._route, self._ends = np.empty((2, 2 * problem.settings.max_switches + 3))
        self._journey.levels, self._journey.route, self._journey.ends = (
            list(map(self._level, phases)),
            self._route,
            self._ends,
        )
        self._whole = Sweeps(engine)
        self._solvers: dict[Route, tuple[Engine, Sweeps]] = {}
        # The phases and ends of the legs of the first run that chattered.
        self.chatter: tuple[list[int], Array] | None = None

    def _level(self, index: int) -> Level:
        places, exits = self.catalogue.places, exits_of(self.problem, index)
        level = Level(dwell=places.get(("dwells", index, None), NONE), stay=places["stays", index, None])
        level.leaves = leaves = [places["leaves", index, k] for k in range(len(exits))]
        level.at_once = [places.get(("leaves at once", index, k), leave) for k, leave in enumerate(leaves)]
        level.targets = [NONE if way.target is None else way.target for way in exits]
        return level

    def work(self) -> float:
        return self._whole.work()

    def out_of_time(self, share: float) -> bool:
        return self._whole.out_of_time(share)

    def _wander(self, itinerary: Itinerary, closeness: int) -> tuple[Plan, Route]:
        recipe = Recipe(smoothness=SMOOTH / _SMOOTHER**closeness, least_steps=_MORE_STEPS * closeness**2)
        recipe.levels, recipe.choices = itinerary
        self._journey.recipe = recipe
        plan = self._engine.wander(self._journey)
        return plan, tuple(self._route[: self._journey.count].astype(int).tolist())

    def simulate(self, itinerary: Itinerary, closeness: int = 0) -> Trial | None:
        plan, route = self._wander(itinerary, closeness)
        ends, phases = self._ends[: len(route)].copy(), [max(self.catalogue.legs[k].phase, 0) for k in route]
        if self._journey.chatters and self.chatter is None:
            self.chatter = phases, ends
        if not math.isfinite(plan.cost):
            return None
        return Trial(
            itinerary._replace(wishes=self._wishes(route, ends)),
            plan.cost,
            plan.violation,
            route,
            ends,
            tuple(phases),
            plan.spending.copy(),
        )

    def _wishes(self, route: Route, ends: Array | list[float]) -> Array:
        legs = (self.catalogue.legs[number] for number in route)
        ways = (
            (end, self.problem.phases[leg.phase].exits[leg.exit])
            for leg, end in zip(legs, ends, strict=True)
            if leg.exit is not None
        )
        wishes = [
            (end, NONE if way.target is None else way.target)
            for end, way in ways
            if isinstance(way.trigger, Controlled)
        ]
        return np.array(wishes, dtype=float).reshape(-1, 2)

    def along(self, route: Route) -> tuple[Engine, Sweeps]:
        if route not in self._solvers:
            problem = replace(self.catalogue.along(route), settings=self.problem.settings)
            self._solvers[route] = (engine := self._engine.along(problem, route)), Sweeps(engine)
        return self._solvers[route]

    def solve(self, itinerary: Itinerary, rough: bool, closeness: int = 0) -> Found | None:
        plan, route = self._wander(itinerary, closeness)
        if not math.isfinite(plan.cost):
            return None
        outcome = self.along(route)[1].solve(start_of(plan), rough, keen=False)
        return Found(route, outcome) if outcome else None

    def as_it_is(self, itinerary: Itinerary) -> Found | None:
        """Its run with no step taken."""
        plan, route = self._wander(itinerary, 1)
        outcome = self.along(route)[1].audit(plan) if math.isfinite(plan.cost) else None
        return Found(route, outcome) if outcome else None

    def refine(self, found: Found, to_beat: float) -> Found | None:
        assert isinstance(found.outcome, Outcome)
        outcome = self.along(found.route)[1].refine(found.outcome, to_beat)
        return Found(found.route, outcome) if outcome else None

    def itinerary_of(self, found: Found) -> Itinerary:
        legs, visits = (self.catalogue.legs[number] for number in found.route), found.outcome.visits()
        pieces = [(leg.phase, visit.t, visit.controls) for leg, visit in zip(legs, visits, strict=True)]
        return Itinerary(self._levels(pieces), self._wishes(found.route, found.outcome.ends))

    def given(self, result: Result | None) -> Itinerary:
        """An earlier result's policy as far as it fits, or else the decisions' starts."""
        space, problem, origin = self.space, self.problem, self.problem.start.value
        starts = {**problem.parameters, **(result.decisions if result else {})}
        pieces, wishes, names = [], [], [phase.name for phase in problem.phases]
        if -1 in self._columns:
            pieces.append(
                (-1, np.zeros(1), np.array([[starts.get(name, 0.0) for name in space.phases[0].controls]]))
            )
        for position, (old, run) in enumerate(
            zip(phase_indices(result), result.phases.values(), strict=True) if result else ()
        ):
            assert result is not None
            if (name := result.problem.phases[old].name) in names:
                phase = problem.phases[names.index(name)]
                controls = np.array([run.controls.get(x, 0 * run.t) for x in phase.controls]).reshape(
                    -1, len(run.t)
                )
                pieces.append((names.index(name), run.t - origin, controls.T))
                taken = exit_taken(result, position - 1) if position else None
                before = exits_of(result.problem, phase_indices(result)[position - 1])
                if taken is not None and isinstance(before[taken].trigger, Controlled):
                    wishes.append((run.start - origin, names.index(name)))
        return Itinerary(np.nan_to_num(self._levels(pieces)), np.array(wishes, dtype=float).reshape(-1, 2))

    def _levels(self, pieces: list[tuple[int, Array, Array]]) -> Array:
        """Between its visits a phase's controls go from the one to the next."""
        levels = np.tile(self.space.middling, (len(self.space.knots), 1))
        for index, columns in self._columns.items():
            if own := [(t, controls) for phase, t, controls in pieces if phase == index]:
                t, controls = (np.concatenate(part) for part in zip(*own, strict=True))
                for column, values in zip(range(columns.start, columns.stop), controls.T, strict=True):
                    levels[:, column] = np.interp(self.space.knots, t, values)
        return levels
