"""Collocation as the search drives it. Every start is a simulated run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hmpmas.direct.course import possible_endings
from hmpmas.direct.ensemble import Ensemble
from hmpmas.direct.legs import Leg, legs_of
from hmpmas.direct.local import Collocation
from hmpmas.direct.model import Points
from hmpmas.direct.optimum import Optimum
from hmpmas.direct.outcome import Outcome
from hmpmas.direct.refine import Refinement, refine
from hmpmas.direct.simulate import Plan, Run, SimulationError, Simulator
from hmpmas.direct.track import best_controls
from hmpmas.result.types import CONVERGED, Ending, Result
from hmpmas.search.interface import ENDINGS, Policies, Runs, Start
from hmpmas.search.space import space_of

# What counts as one unit of work: the ensemble's operations, SciPy's steps, or IPOPT's iterations times its variables.
_OPERATIONS, _STEPS, _VARIABLE_ITERATIONS = 1e9, 2e4, 1e6
# Up to this many policies are not worth setting up the ensemble for. Where it fails, SciPy takes the second number.
_FEW, _MOST_BY_SCIPY = 12, 32
# The share of the cost by which other controls must lower the Hamiltonian's integral to be worth a new start.
_WORTH_A_LEAP = 1e-3
# The run that breaks the constraints least is solved on this many meshes, each so many times finer.
_ELASTIC_MESHES, _ELASTIC_SPLIT = 2, 3
# A keen solve cuts each interval of its start into so many.
_KEEN_SPLIT = 3


class Transcriptions:
    simulations_per_solve = 60

    def __init__(self, collocation: Collocation, say: Callable[[str], None], ceiling: float) -> None:
        self._collocation, self._model, self._say = collocation, collocation.model, say
        self.problem, self._space = self._model.stated, space_of(self._model.stated)
        self._simulator, self._work = Simulator(self._model, ceiling=ceiling), 0.0
        self.simulation_error: SimulationError | None = None

    def work(self) -> float:
        return self._work

    def out_of_time(self, share: float) -> bool:
        return self._collocation.out_of_time(share)

    @cached_property
    def _ensemble(self) -> Ensemble:
        return Ensemble(self._model)

    def simulate(self, policies: Policies, most_work: float) -> Runs:
        count, phases = policies.choices.shape[:2]
        ends, endings = np.full((count, phases), np.nan), np.full((count, phases), -1.0)
        runs = Runs(np.full(count, np.nan), np.zeros(count), ends, endings, np.empty((count, 0)))
        limit = self._work + most_work
        if count > _FEW and not self._ensemble.too_stiff:
            price = self._ensemble.operations / _OPERATIONS
            rows = slice(math.ceil(min(most_work / price, count)))
            found = self._ensemble.run(*policies.take(rows))
            for whole, part in zip(
                runs[:-1], (found.costs, found.violations, found.ends, found.endings), strict=True
            ):
                whole[rows] = part
            self._work += price * len(found.costs)
            if np.isfinite(runs.costs).any():
                return runs
        for row in range(min(count, _MOST_BY_SCIPY)):
            if self._work > limit or (np.isfinite(runs.costs).any() and self.out_of_time(1.0)):
                break
            if run := self._run(self._plans(policies.take(row))):
                runs.costs[row], ends[row], endings[row] = run.cost, np.nan, -1
                for index, stretch in enumerate(run.stretches):
                    ends[row, index], endings[row, index] = (
                        stretch.end - self._model.start,
                        ENDINGS.index(stretch.ending),
                    )
        return runs

    def _plans(self, policy: Policies) -> list[Plan]:
        model = self._model
        t = np.linspace(model.start, model.end, len(policy.levels))
        levels = policy.levels.clip(self._space.lower, self._space.upper)
        return [
            Plan(t, levels[:, columns], None if math.isnan(wish) else model.start + wish, share)
            for columns, (wish, share) in zip(self._space.columns, policy.choices.tolist(), strict=True)
        ]

    def _run(self, plans: Sequence[Plan], first: int = 0, entry: Points | None = None) -> Run | None:
        try:
            run = self._simulator.run(plans, first, entry)
        except SimulationError as error:
            self.simulation_error = error
            return None
        self._work += sum(len(stretch.steps) for stretch in run.stretches) / _STEPS
        return run

    def start(
        self,
        policy: Policies,
        forced: Sequence[tuple[Ending, float]] = (),
        kept: tuple[Outcome, int] | None = None,
    ) -> Start | None:
        plans, model = self._plans(policy), self._model
        legs, first = (kept[0].optimum.legs, kept[1]) if kept else ([], 0)
        if legs:
            plans[first] = legs[first].plan()
        for index, (ending, end) in enumerate(forced, first):
            if ending not in possible_endings(model.problem, index):
                return None
            plans[index] = replace(plans[index], forced=ending, end=model.start + end)
        return self._start(plans, legs[:first], legs[first].nodes()[:1] if legs else None)

    def _start(
        self, plans: Sequence[Plan], kept: Sequence[Leg] = (), entry: Points | None = None
    ) -> Start | None:
        if (run := self._run(plans, len(kept), entry)) is None:
            return None
        legs = [*kept, *legs_of(run, self.problem.settings.steps)]
        return Start(tuple(leg.ending for leg in legs), [leg.end - self._model.start for leg in legs], legs)

    def resume(self, result: Result) -> Start | None:
        """What it did in the phases and controls that it shares with this problem."""
        origin, middling = self._model.origin, self._space.middling
        plans = self._plans(Policies(np.tile([np.nan, 0.5], (len(self._model.phases), 1)), middling[None]))
        for index, phase in enumerate(self._model.phases):
            if old := result.phases.get(phase.definition.name):
                u = np.tile(plans[index].u, (len(old.t), 1))
                for column, name in enumerate(phase.definition.controls):
                    u[:, column] = np.nan_to_num(old.controls.get(name, u[:, column]))
                plans[index] = Plan(old.t - origin, u.clip(phase.lower, phase.upper), old.end - origin)
        return self._start(plans)

    def solve(self, start: Start, rough: bool, keen: bool, known: Sequence[Outcome] = ()) -> Outcome | None:
        legs = [leg.split([_KEEN_SPLIT] * (len(leg.mesh) - 1)) for leg in start.run] if keen else start.run
        outcome = Outcome(self._collocation, Refinement(self._solve(legs)), refined=False)
        self._say(
            f"local solve {self._collocation.solves}: {outcome.status}, cost {outcome.optimum.cost:.7g}"
        )
        return outcome if rough or not outcome.converged else self.refine(outcome, math.inf)

    def _solve(self, legs: Sequence[Leg], warm: bool = False) -> Optimum:
        before = self._collocation.iterations
        optimum = self._collocation.solve(legs, warm)
        self._work += (
            (self._collocation.iterations - before) * len(optimum.solution.values) / _VARIABLE_ITERATIONS
        )
        return optimum

    def refine(self, outcome: Outcome, to_beat: float) -> Outcome | None:
        collocation, optimum = self._collocation, outcome.optimum
        if not collocation.elastic:
            return Outcome(
                collocation, refine(collocation, self._leap(optimum), self._say, to_beat), refined=True
            )
        for _ in range(_ELASTIC_MESHES):
            finer = self._solve(
                [leg.split([_ELASTIC_SPLIT] * (len(leg.mesh) - 1)) for leg in optimum.legs], True
            )
            optimum = finer if finer.solved else optimum
        return Outcome(collocation, Refinement(optimum, CONVERGED), refined=True)

    def _leap(self, optimum: Optimum) -> Optimum:
        """Where H has several minima in the controls, IPOPT may have stopped at a higher one."""
        legs, sizes, gap = [], optimum.sizes, 0.0
        for leg, track, *scales in zip(
            optimum.legs, optimum.tracks, sizes.controls, sizes.limits, strict=True
        ):
            if not leg.is_instant and not track.on_arc.any():
                gap += track.hamiltonian_gaps(*scales).sum()
                leg = replace(leg, u=best_controls(track.phase, track.nodes, *scales))
            legs.append(leg)
        if gap <= _WORTH_A_LEAP * sizes.cost:
            return optimum
        other = self._solve(legs)
        return (
            self._leap(other)
            if other.solved and other.cost < optimum.cost - _WORTH_A_LEAP * sizes.cost
            else optimum
        )
