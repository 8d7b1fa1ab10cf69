"""From a solution's tables to the parts of a `Result`."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hmpmas.problem.definition import Autonomous, Phase, time_rounding
from hmpmas.problem.indexing.members import base_name
from hmpmas.result.types import (
    Array,
    ConstraintResult,
    Ending,
    Iteration,
    PhaseResult,
    Switch,
)
from hmpmas.solver.engine import Engine
from hmpmas.solver.outcome import Outcome
from hmpmas.solver.tables import Fact, Series

# A compartment is reported as negative below this share of the largest state.
_NEGATIVE = 1e-6
# A node that is farther than this share of the way from a jump to its pin is on the pin.
_NEAR_A_PIN = 0.99
# Margins from guards are reported if they cost more than this many tolerances.
_DEAR_MARGINS = 100


class Report:
    def __init__(self, engine: Engine, outcome: Outcome) -> None:
        self._engine, self._problem, self._outcome = engine, engine.problem, outcome
        self.tables = engine.tabulate(outcome.solution)
        self.facts: list[list[float]] = self.tables.facts.tolist()
        legs = self.tables.legs
        # For each leg and watched value: its largest, and its price.
        self._limits: list[list[list[float]]] = [leg.limits.tolist() for leg in legs]
        self.phases = [self._phase(index, leg.series.copy()) for index, leg in enumerate(legs)]

    def _phase(self, index: int, series: Array) -> PhaseResult:
        series, at_jumps = self._without_slivers(series)
        problem, limits, rows = self._problem, self._limits[index], list(series)
        phase, origin = problem.phases[index], self._engine.model.origin
        masses = rows[len(rows) - len(limits) :]
        states = (len(rows) - len(limits) - Series.STATES - len(phase.controls)) // 2
        controls = Series.STATES + states
        costates = controls + len(phase.controls)
        t = rows[Series.TIME]
        if origin:
            ends_run = t[-1] == self._engine.horizon
            t += origin
            t[-1] = problem.end.value if ends_run else t[-1]
        for point, time in at_jumps.items():
            t[point] = time
        return PhaseResult(
            name=phase.name,
            ending=self._outcome.course[index],
            t=t,
            states=dict(zip(phase.states, rows[Series.STATES : controls], strict=False)),
            controls=_within_bounds(phase, rows[controls:costates]),
            costates=dict(zip(phase.states, rows[costates:], strict=False)),
            hamiltonian=rows[Series.HAMILTONIAN],
            cost=rows[Series.COST],
            path_multipliers={
                label: mass
                for label, mass, (_, price) in zip(phase.path_constraints, masses, limits, strict=False)
                if price
            },
            guard_multipliers=masses[-1] if isinstance(phase.until, Autonomous) and limits[-1][1] else None,
        )

    def _without_slivers(self, series: Array) -> tuple[Array, dict[int, float]]:
        """A jump in the data keeps two points: the last instant before it, and its own. With the time for each."""
        problem, sliver = self._problem, self._engine.model.system.sliver
        jumps = np.array([time for time, is_jump in problem.breaks if is_jump])
        if not len(jumps):
            return series, {}
        t, places = series[Series.TIME], jumps - self._engine.model.origin
        nearest = np.searchsorted((places[1:] + places[:-1]) / 2, t)
        sides = (t - places[nearest]) / (sliver / 2)
        sides[[0, -1]] = math.inf
        kept = abs(sides) > _NEAR_A_PIN
        sides, times = sides[kept], jumps[nearest[kept]]
        step = 2 * time_rounding(problem.start.value, problem.end.value)
        before, after = (np.flatnonzero(abs(sides - side) < 1 - _NEAR_A_PIN).tolist() for side in (-1, 1))
        return series[:, kept].copy(), {k: times[k] - step for k in before} | {k: times[k] for k in after}

    def switches(self) -> Iterator[Switch]:
        for phase, facts, before, after in zip(
            self._problem.phases, self.facts, self.phases, self.phases[1:], strict=False
        ):
            rising = isinstance(phase.until, Autonomous) and phase.until.guard.relation == ">="
            multiplier = -facts[Fact.GUARD_PRICE] if rising else facts[Fact.GUARD_PRICE]
            yield Switch(
                before.end, float(before.hamiltonian[-1]), float(after.hamiltonian[0]), multiplier + 0.0
            )

    def constraints(self, priced: bool) -> dict[str, ConstraintResult]:
        """Multipliers are shadow prices only at an optimum."""
        problem, unit = self._problem, 1.0 if priced else math.nan
        results: dict[str, ConstraintResult] = {}
        for phase, limits in zip(problem.phases, self._limits, strict=False):
            for label, (excess, price) in zip(phase.path_constraints, limits, strict=False):
                earlier = results.get(label, ConstraintResult("path", math.inf, 0.0))
                results[label] = ConstraintResult(
                    "path", min(-excess, earlier.slack), unit * price + earlier.shadow_price
                )
        finals = self.tables.finals.tolist() if problem.run_constraints else []
        for label, (excess, price) in zip(self._engine.model.run_labels, finals, strict=True):
            limit = problem.run_constraints[label]
            results[label] = ConstraintResult(
                limit.kind, -abs(excess) if limit.relation == "==" else -excess, unit * price
            )
        return results

    def history(self) -> Iterator[Iteration]:
        history, switches, origin = (
            self._outcome.solution.history,
            len(self._problem.phases) - 1,
            self._engine.model.origin,
        )
        for cost, sweeps, *rest in history.rows[: history.count].tolist():
            yield Iteration(
                tuple([origin + time for time in rest[:switches]]), cost, tuple(rest[switches:]), int(sweeps)
            )

    def warnings(self) -> Iterator[str]:
        problem, margins = self._problem, self._outcome.solution.cost_of_margins
        negative: set[str] = set()
        if (
            self._outcome.converged
            and margins > _DEAR_MARGINS * problem.settings.tolerance * self._outcome.scale
        ):
            remedy = "A smaller solver.tolerance lessens that."
            yield f"Keeping clear of a guard adds about {margins:.2g} to the cost. {remedy}"
        doubt = problem.settings.tolerance * self._outcome.scale
        paid = abs(self.tables.terminal_cost) + max(float(abs(phase.cost).max()) for phase in self.phases)
        if self._outcome.converged and 0 < paid < doubt:
            yield (
                f"The cost is known only to within {doubt:.2g}, so it cannot be told from 0. If it has a very heavy "
                "penalty, the policy may be far from the best: write that as a constraint."
            )
        for phase, result, facts in zip(problem.phases, self.phases, self.facts, strict=False):
            if isinstance(phase.until, Autonomous):
                guard = f"'{phase.until.guard.text}' in phase {phase.name}"
                if result.guard_multipliers is not None:
                    yield f"The policy holds the state just short of {guard}. A small error would end the phase early."
                elif facts[Fact.RATE_PRICE] and result.ending is Ending.GUARD:
                    yield f"The policy only just meets {guard}. A small error would miss it."
            if facts[Fact.LOWEST_STATE] < -_NEGATIVE:
                yield from _negative_compartments(phase, result, negative)


def _within_bounds(phase: Phase, rows: list[Array]) -> dict[str, Array]:
    """A control that is pinned at 0 is solved a hair above it."""
    for row, bounds in zip(rows, phase.controls.values(), strict=True):
        if bounds.lower == bounds.upper:
            row[:] = bounds.lower
    return dict(zip(phase.controls, rows, strict=True))


def _negative_compartments(phase: Phase, result: PhaseResult, reported: set[str]) -> Iterator[str]:
    compartments = {end for flow in phase.flows for end in (flow.source, flow.target)}
    largest = max(float(abs(series).max()) for series in result.states.values())
    for name, series in result.states.items():
        if base_name(name) in compartments - reported and series.min() < -_NEGATIVE * largest:
            reported.add(base_name(name))
            yield (
                f"Compartment {name} goes negative in phase {phase.name} ({series.min():.3g} at "
                f"t = {result.t[series.argmin()]:.4g}). Does each flow out of it stop when it is empty?"
            )
