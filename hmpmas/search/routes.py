"""The search for a problem with `exits`, which also chooses the sequence of phases and the number of switches.

The cost jumps between routes, so simulations are bred to cross those borders. Local solves then polish the best of
each kind within its route.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, cycle, islice
from typing import NamedTuple, Protocol

import numpy as np

from hmpmas.problem.definition import Problem
from hmpmas.search.budget import Stop
from hmpmas.search.interface import Outcome
from hmpmas.search.itineraries import Itineraries, Itinerary, Trial
from hmpmas.search.optima import is_gain
from hmpmas.search.route_pool import Pool, rank
from hmpmas.search.space import Space

# Simulations: drawn at first, and bred in each round. The rounds before any solve, and the work that those may take.
_DRAWN, _BRED, _FIRST_ROUNDS, _OF_BREEDING = 1500, 200, 10, 0.25
# Local solves before any move, solves in a row that may gain nothing, the most solves, and the most work.
_FIRST_STARTS, _PATIENCE, _MOST_STARTS, _MOST_WORK = 6, 20, 400, 8.0
# The patience grows by this for each switch of the best run that the solver chooses.
_PER_WISH = 4
_EXPLORING_SHARE = 0.5
# Runs of one route are one optimum if their switches are this near, as a share of the horizon.
_SAME_TIMES = 0.015
# Parents come from so many of the best kinds, the first far more often.
_PARENTS, _GREED = 30, 3
# The neighbours of so many of the best optima are tried.
_FOLLOWED = 3
# A simulation is this exact, relative to the cost's scale.
_OF_A_SIMULATION = 1e-3
# A run whose route proves impossible is simulated again, this many times and ever more closely.
_CLOSER_LOOKS = 2
_MOST_REFINED = 12


class Found(NamedTuple):
    route: tuple[int, ...]
    outcome: Outcome


class RouteSolver(Protocol):
    problem: Problem
    space: Space

    def work(self) -> float: ...

    def out_of_time(self, share: float) -> bool: ...

    def simulate(self, itinerary: Itinerary, closeness: int = 0) -> Trial | None:
        """None if the run chatters or is not finite."""

    def solve(self, itinerary: Itinerary, rough: bool, closeness: int = 0) -> Found | None: ...

    def as_it_is(self, itinerary: Itinerary) -> Found | None: ...

    def refine(self, found: Found, to_beat: float) -> Found | None: ...

    def itinerary_of(self, found: Found) -> Itinerary: ...


class RouteSearch:
    def __init__(self, solver: RouteSolver) -> None:
        self._solver, self._space, self._settings = solver, solver.space, solver.problem.settings
        self._random = np.random.RandomState(0)
        self._itineraries = Itineraries(solver.problem, solver.space, self._random)
        self._most_work = self._settings.effort * _MOST_WORK
        self._pool = Pool(solver.space)
        # For an optimum: the runs with a visit more or fewer.
        self._neighbours: dict[Found, list[Trial]] = {}
        self.hits: Counter[Found] = Counter()
        self._failures: list[Found] = []
        self.simulations = self.starts = 0
        self.stop = Stop.OFF

    def run(self, given: Itinerary, is_guess: bool) -> None:
        """Unless the start `is_guess`, a single solve keeps its switches too."""
        first = self._simulate([given])
        needs_wishes = is_guess and self._itineraries.has_wishes
        if not self._itineraries.has_choices or not (self._settings.search or needs_wishes):
            if first:
                self._solve(first[0], rough=False)
            if self.optima() or not self._itineraries.has_choices:
                return
        self._explore(first)
        self._solver.out_of_time(1.0)
        self._refine()

    def _explore(self, given: list[Trial]) -> None:
        effort, pool = self._settings.effort, self._pool
        self._simulate(
            self._itineraries.drawn(math.ceil(_DRAWN * effort)), _OF_BREEDING * self._most_work / 2
        )
        for turn in range(math.ceil(_FIRST_ROUNDS * effort)):
            self._breed(pool.ranked() if turn % 2 else pool.leaders(), _OF_BREEDING * self._most_work)
        picks, idle = chain(pool.ranked()[:1], given, self._picks()), 0
        while not self._stops(idle):
            best = self.optima()[:1]
            if (trial := next(picks, None)) is None:
                self.stop = Stop.REPEATS
                return
            found = self._solve(trial, rough=True)
            if found and not self._settings.search:
                return
            gains = found is not None and (not best or is_gain(found.outcome, best[0].outcome))
            idle = 0 if gains or self.starts < effort * _FIRST_STARTS else idle + 1
            if self.starts >= effort * _FIRST_STARTS / 2 and idle < effort * _PATIENCE / 2:
                parents = self._simulate(map(self._solver.itinerary_of, self.optima()[:_GREED]))
                self._breed(parents or pool.ranked(), self._solver.work() + self._most_work / 100)

    def _stops(self, idle: int) -> bool:
        effort, best = self._settings.effort, self.optima()[:1]
        wishes = sum(
            len(self._solver.itinerary_of(found).wishes) for found in best if self._itineraries.has_wishes
        )
        if self.starts and self._solver.out_of_time(_EXPLORING_SHARE):
            self.stop = Stop.TIME_LIMIT
        elif idle >= effort * (_PATIENCE + _PER_WISH * wishes):
            self.stop = Stop.REPEATS
        elif self.starts >= effort * _MOST_STARTS or (self.starts and self._solver.work() > self._most_work):
            self.stop = Stop.EFFORT
        return self.stop is not Stop.OFF

    def _simulate(self, itineraries: Iterable[Itinerary], most_work: float = math.inf) -> list[Trial]:
        trials = []
        for itinerary in itineraries:
            is_spent = self._solver.work() > most_work
            if self._pool.least_broken and (is_spent or self._solver.out_of_time(_EXPLORING_SHARE)):
                break
            self.simulations += 1
            if trial := self._solver.simulate(itinerary):
                trials.append(trial)
                self._pool.add(trial)
            elif is_spent:
                break
        return trials

    def _breed(self, parents: list[Trial], most_work: float) -> None:
        places = min(len(parents), _PARENTS) * self._random.rand(_BRED if parents else 0) ** _GREED
        self._simulate((self._itineraries.varied(parents[int(place)]) for place in places), most_work)

    def _picks(self) -> Iterator[Trial]:
        """Any that is cheaper than every optimum, and otherwise one from each source by turns."""
        pool, isolated = self._pool, self._pool.isolated()

        def of_a_new_route() -> Trial | None:
            routes = {trial.route for trial in pool.tried}
            return next((trial for trial in pool.leaders() if trial.route not in routes), None)

        sources = [
            lambda: next(filter(pool.is_new, isolated), None),
            self._neighbour,
            of_a_new_route,
            self._neighbour,
            lambda: next(filter(pool.is_new, pool.ranked()), None),
        ]
        turns = cycle(sources)
        while True:
            cheaper = self._cheaper_than(best[0].outcome) if (best := self.optima()) else None
            if cheaper and all(cheaper is not tried for tried in pool.tried):
                yield cheaper
            elif trial := next(filter(None, (source() for source in islice(turns, len(sources)))), None):
                yield trial
            else:
                return

    def _neighbour(self) -> Trial | None:
        """By turns the best and the cheapest, since a local solve can mend a broken constraint."""
        for found in self.optima()[:_FOLLOWED] if self._itineraries.has_wishes else ():
            if found not in self._neighbours:
                own = self._simulate([self._solver.itinerary_of(found)])
                self._neighbours[found] = self._simulate(self._itineraries.neighbours(own[0])) if own else []
            if left := list(filter(self._pool.is_new, self._neighbours[found])):
                return min(left, key=rank if self.starts % 2 else lambda trial: (0.0, trial.cost))
        return None

    def _cheaper_than(self, best: Outcome) -> Trial | None:
        return trial if (trial := self._pool.least_broken) and _beats(trial, best) else None

    def _solve(self, trial: Trial, rough: bool) -> Found | None:
        self.starts += 1
        self._pool.avoid(trial)
        for closeness in range(_CLOSER_LOOKS + 1):
            closer = self._solver.simulate(trial.itinerary, closeness) if closeness else trial
            if closeness and (closer is None or closer.route == trial.route):
                continue
            assert closer is not None
            found, trial = self._solver.solve(trial.itinerary, rough, closeness), closer
            if (
                found
                and found.outcome.feasible
                and (found.outcome.converged or closeness == _CLOSER_LOOKS or rough)
            ):
                if rough and (reached := self._solver.simulate(self._solver.itinerary_of(found))):
                    self._pool.avoid(reached)
                return self._keep(found, 1)
            self._failures += filter(None, [found])
        return None

    def _keep(self, found: Found, hits: int) -> Found:
        """Or else the one that it repeats."""
        twin = next((other for other in self.hits if self._is_same(found, other)), None)
        if twin and not _is_better(found.outcome, twin.outcome):
            found = twin
        elif twin:
            hits += self.hits.pop(twin)
        self.hits[found] += hits
        return found

    def _is_same(self, first: Found, second: Found) -> bool:
        a, b = first.outcome, second.outcome
        if first.route != second.route or abs(a.cost - b.cost) > a.uncertainty + b.uncertainty:
            return False
        return bool(np.abs(np.subtract(a.ends, b.ends)).max() <= _SAME_TIMES * self._space.horizon)

    def optima(self) -> list[Found]:
        """Cheapest first. One that did not converge counts as dear as it may be."""
        return sorted(
            self.hits,
            key=lambda found: found.outcome.cost + found.outcome.uncertainty * (not found.outcome.converged),
        )

    def _refine(self) -> None:
        for _ in range(_MOST_REFINED):
            outcomes = [found.outcome for found in self.hits]
            proven = min((each.cost for each in outcomes if each.final and each.converged), default=math.inf)
            promising = (
                found
                for found in self.optima()
                if not found.outcome.final
                and found.outcome.cost - found.outcome.uncertainty * found.outcome.converged < proven
            )
            if (rough := next(promising, None)) is None or self._solver.out_of_time(1.0):
                return
            precise, hits = self._solver.refine(rough, proven), self.hits.pop(rough)
            if precise and precise.outcome.feasible and precise.outcome.converged:
                self._keep(precise, hits)
            else:
                self._failures += filter(None, [precise, rough])

    def best(self) -> Found | None:
        """A run that did not converge wins if it is clearly cheaper, since that is the truth."""
        final = [found for found in self.optima() if found.outcome.final and found.outcome.converged]
        others = [found for found in (*self.optima(), *self._failures) if found.outcome.feasible]
        cheapest = min(others, key=lambda found: found.outcome.cost, default=None)
        if final:
            best = final[0].outcome
            is_beaten = (
                cheapest
                and cheapest.outcome.violation <= self._settings.tolerance
                and cheapest.outcome.cost < best.cost - _OF_A_SIMULATION * best.scale
            )
            return cheapest if is_beaten else final[0]
        if (
            not cheapest
            and (trial := self._pool.least_broken)
            and (run := self._solver.as_it_is(trial.itinerary))
        ):
            # A solve that failed may have left its route, and is then no run at all.
            return run
        return cheapest or min(self._failures, key=lambda found: found.outcome.violation, default=None)

    def has_found_nothing_feasible(self) -> bool:
        least = self._pool.least_broken
        solved = any(found.outcome.feasible for found in (*self.hits, *self._failures))
        return bool(least and least.violation > 0 and not solved)

    def is_beaten(self, best: Outcome) -> bool:
        """By a simulation that no local solve could confirm."""
        cheaper = self._cheaper_than(best) if self._settings.search else None
        closer = cheaper and self._solver.simulate(cheaper.itinerary, _CLOSER_LOOKS)
        return closer is not None and _beats(closer, best)


def _beats(trial: Trial, best: Outcome) -> bool:
    return trial.violation <= 0 and trial.cost < best.cost - _OF_A_SIMULATION * best.scale


def _is_better(first: Outcome, second: Outcome) -> bool:
    return (first.converged, first.final, -first.uncertainty) > (
        second.converged,
        second.final,
        -second.uncertainty,
    )
