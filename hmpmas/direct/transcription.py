"""One course as one smooth nonlinear program, and what its multipliers say."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hmpmas.direct.course import TimeRule, time_rules
from hmpmas.direct.legs import Leg
from hmpmas.direct.model import Model
from hmpmas.direct.nlp import Block, Indices, Program, Solution
from hmpmas.direct.radau import DEGREE, PhaseKernels, point_positions
from hmpmas.direct.simulate import guard_is_exact
from hmpmas.direct.sizes import measure, point_sizes
from hmpmas.problem.definition import OUT_OF_FORCE, Controlled
from hmpmas.result.types import Array, Ending

# Path constraints are eased by this share of their size, so that one met exactly leaves IPOPT an interior.
_EASE = 2e-9
# The cost that IPOPT sees. At 1, its last barrier terms would add up to more than the tolerance.
_SCALED_COST = 100


@dataclass(frozen=True, eq=False)
class Part:
    """Where a leg stands in the program. `limits` has a row for each of its points."""

    x: Indices
    u: Indices
    limits: Indices
    # What each limit must stay below.
    ceilings: Array
    intervals: Block | None
    exit: Block


class Transcription:
    """`margin` keeps a run that share of each size away from the edges of its course, beyond which the cost may
    jump. With `elastic`, the constraints may be broken, and the aim is to break them least.
    """

    def __init__(
        self, model: Model, kernels: Sequence[PhaseKernels], legs: Sequence[Leg], margin: float, elastic: bool
    ) -> None:
        self.model, self.kernels, self.legs, self.margin, self.elastic = model, kernels, legs, margin, elastic
        run = [leg.points() for leg in legs]
        self.sizes = measure(model, run)
        self.point_sizes = point_sizes(model, run, self.sizes)
        self.program = Program(model.parameters, 1e-5 if elastic else 1.0)
        times = [model.start, *(leg.end for leg in legs)]
        self.times = self.program.variables.add(-math.inf, math.inf, model.horizon, times)
        self.anchors = [model.breaks.anchors(leg.mesh, leg.start, leg.end) for leg in legs]
        self.rules = [(rule, self._add_time_rule(rule)) for rule in self._time_rules()]
        # The rules that keep each switch between the same two breaks.
        self.walls = [(rule, self._add_time_rule(rule)) for rule in self._walls()]
        # By label: the variables by which an elastic constraint is broken, as a share of its size.
        self.breaches: dict[str, list[int]] = {}
        self.totals = self._add_run_constraints()
        self.states = [self._add_states(k) for k in range(len(legs))]
        self.parts = [self._add_leg(k) for k in range(len(legs))]

    def solve(self, options: dict[str, Any]) -> Solution:
        return self.program.solve(self.sizes.cost / _SCALED_COST, options)

    def worth_of_ease(self, solution: Solution) -> float:
        """What the solution saves because its inequalities are eased, to first order."""
        prices = np.abs(solution.multipliers)
        eased = [limit.relation != "==" for limit in self.model.run_constraints.values()]
        worth = prices[self.totals] @ np.where(eased, self.sizes.run_constraints, 0)
        for phase, part, sizes in zip(self.model.phases, self.parts, self.sizes.limits, strict=False):
            paths = len(phase.definition.path_constraints)
            worth += prices[part.limits[:, :paths]].sum(axis=0) @ sizes[:paths]
        return float(_EASE * worth)

    def _time_rules(self) -> list[TimeRule]:
        """The course's rules, with instants held to no time and with the margins at its edges."""
        model, legs, rules = self.model, self.legs, []
        gap = self.margin * model.horizon
        for rule in time_rules(model.problem, [leg.ending for leg in legs]):
            leg, until = legs[rule.index - 1], model.problem.phases[rule.index - 1].until
            if rule.is_duration and leg.is_instant and rule.lower == 0:
                rule = replace(rule, upper=0)
            elif rule.is_duration and leg.ending is Ending.HORIZON and isinstance(until, Controlled):
                rule = replace(rule, upper=max(rule.upper - gap, rule.upper / 2))
            rules.append(rule)
        for k, leg in enumerate(legs):
            if leg.ending is Ending.GUARD and model.phases[k].guard_watches_states:
                rules.append(TimeRule(k + 1, False, -math.inf, model.end - gap, None, model.problem.end))
        return rules

    def _walls(self) -> Iterator[TimeRule]:
        for k, leg in enumerate(self.legs if self.model.breaks else ()):
            if leg.ending in (Ending.OPTIMAL, Ending.GUARD):
                yield TimeRule(k + 1, False, *self.model.breaks.room(leg.end))

    def _add_time_rule(self, rule: TimeRule) -> int:
        row = int(self.program.rows.add(rule.lower, rule.upper, self.model.horizon))
        self.program.add_linear(row, self.times[rule.index], 1)
        if rule.is_duration:
            self.program.add_linear(row, self.times[rule.index - 1], -1)
        return row

    def _allow_breach(self, label: str, rows: Indices, size: float) -> None:
        if self.elastic:
            breach = int(self.program.variables.add(0, math.inf, 1, 0.1))
            self.breaches.setdefault(label, []).append(breach)
            self.program.add_linear(rows, breach, -size)
            self.program.charge(breach, self.sizes.cost)

    def _add_run_constraints(self) -> Indices:
        rows = []
        for (label, limit), size in zip(
            self.model.run_constraints.items(), self.sizes.run_constraints, strict=True
        ):
            ease = 0 if limit.relation == "==" else _EASE * size
            lower = -math.inf if limit.relation == "<=" else limit.bound - ease
            upper = math.inf if limit.relation == ">=" else limit.bound + ease
            rows.append(self.program.rows.add(lower, upper, size))
            for sign, relation in ((1, ">="), (-1, "<=")):
                if limit.relation != relation:
                    self._allow_breach(label, rows[-1], sign * size)
        return np.array(rows, dtype=np.intp)

    def _add_states(self, k: int) -> Indices:
        x = self.legs[k].x
        lower, upper = np.full(x.shape, -math.inf), np.full(x.shape, math.inf)
        if k == 0:
            lower[0] = upper[0] = self.model.initial
        return self.program.variables.add(lower, upper, self.point_sizes[k], x)

    def _add_leg(self, k: int) -> Part:
        program, leg, phase, x = self.program, self.legs[k], self.model.phases[k], self.states[k]
        # In an instant the controls matter only to constraints on them.
        held = leg.is_instant and not phase.limits_controls
        lower, upper = (leg.u, leg.u) if held else (phase.lower, phase.upper)
        u = program.variables.add(lower, upper, self.sizes.controls[k], leg.u)
        floors, ceilings = self._limit_bounds(k)
        limits = program.rows.add(floors, ceilings, self.sizes.limits[k])
        for column, label in enumerate(phase.definition.path_constraints):
            self._allow_breach(label, limits[:, column], self.sizes.limits[k][column])
        program.add(self.kernels[k].entry, np.hstack([x[0], u[0], self.times[k]]), limits[0])
        intervals = None if leg.is_instant else self._add_intervals(k, u, limits)
        return Part(x, u, limits, ceilings, intervals, self._add_exit(k))

    def _add_intervals(self, k: int, u: Indices, limits: Indices) -> Block:
        mesh, x = self.legs[k].mesh, self.states[k]
        count = len(mesh) - 1

        def by_interval(by_point: Any) -> Any:
            return by_point[1:].reshape(count, DEGREE * by_point.shape[1])

        def repeated(indices: Indices) -> Indices:
            return np.tile(indices, (count, 1))

        defects = self.program.rows.add(0, 0, by_interval(self.point_sizes[k]))
        variables = np.hstack([x[:-1:DEGREE], by_interval(x), u[:-1], u[1:], repeated(self.times[k : k + 2])])
        rows = np.hstack([defects, by_interval(limits), repeated(self.totals[: self.model.integrals])])
        return self.program.add(
            self.kernels[k].interval, variables, rows, np.c_[self.anchors[k][:-1], self.anchors[k][1:]]
        )

    def _add_exit(self, k: int) -> Block:
        variables = np.append(self.states[k][-1], self.times[k + 1])
        if k == len(self.legs) - 1:
            return self.program.add(self.kernels[k].final, variables, self.totals[self.model.integrals :])
        jumps = self.program.rows.add(0, 0, self.point_sizes[k + 1][0])
        self.program.add_linear(jumps, self.states[k + 1][0], -1)
        return self.program.add(self.kernels[k].switch, variables, jumps)

    def _limit_bounds(self, k: int) -> tuple[Array, Array]:
        leg, phase, sizes = self.legs[k], self.model.phases[k], self.sizes.limits[k]
        ceilings = np.tile(_EASE * sizes, (len(leg.x), 1))
        floors = np.full(ceilings.shape, -math.inf)
        if self.model.breaks or any(each.during for each in phase.definition.path_constraints.values()):
            ceilings[phase.at(leg.points(), "limits") <= OUT_OF_FORCE] = math.inf
            # Within a sliver, the controls are between those of the jump's two sides.
            for interval in np.flatnonzero(self.model.breaks.slivers(leg.times(leg.mesh))):
                ceilings[DEGREE * interval + 1 : DEGREE * (interval + 1)] = math.inf
        if phase.has_guard:
            floors[:, -1], ceilings[:, -1] = self._guard_bounds(k, sizes[-1])
        return floors, ceilings

    def _guard_bounds(self, k: int, size: float) -> tuple[Array, Array]:
        """Met on entry, or else not met until the end, and then only if the guard ends the phase."""
        leg, phase = self.legs[k], self.model.phases[k]
        floors, ceilings = np.full(len(leg.x), -math.inf), np.full(len(leg.x), -self.margin * size)
        if leg.ending is Ending.GUARD_ON_ENTRY:
            exact = k == 0 or guard_is_exact(phase, leg.start, leg.x[0], self.sizes.states[k], _EASE)
            return np.array([(-_EASE if exact else self.margin) * size]), np.array([math.inf])
        if leg.ending is Ending.GUARD:
            # The margin tapers at a slope that makes the crossing clear.
            reach = min(size, np.nanmax(np.abs(phase.at(leg.points(), "guard")), initial=0))
            taper = 2 * math.sqrt(self.margin) * reach * (1 - point_positions(leg.mesh))
            ceilings[1:] = np.maximum(ceilings, -taper)[1:]
            floors[-1] = 0
        if k == 0:
            # The first state is given, so it cannot keep a margin that it lacks.
            given = float(phase.at(leg.nodes()[:1], "guard")[0, 0])
            ceilings, ceilings[0] = np.maximum(ceilings, min(given, 0) / 2), math.inf
        return floors, ceilings
