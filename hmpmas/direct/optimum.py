"""A solved course, read in the terms of the minimum principle: costates, multipliers and sensitivities."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hmpmas.direct.course import TimeRule
from hmpmas.direct.legs import Leg
from hmpmas.direct.nlp import Solution
from hmpmas.direct.radau import DEGREE, POINTS
from hmpmas.direct.track import Track, best_controls
from hmpmas.direct.transcription import Transcription
from hmpmas.model.chain_rule import by_override_key
from hmpmas.model.symbolic import by_input
from hmpmas.problem.expression import Expression
from hmpmas.result.types import Array, Ending

# Below this share of the cost per size of its limit, a multiplier is the barrier's and not the constraint's.
_IDLE = 1e-7


class Optimum:
    """Where IPOPT stopped. It is a local optimum of the course only if `solved`."""

    def __init__(self, transcription: Transcription, solution: Solution) -> None:
        self.transcription, self.solution = transcription, solution
        self.model, self.sizes, self.solved = transcription.model, transcription.sizes, solution.solved
        self.endings = tuple(leg.ending for leg in transcription.legs)
        self.prices = solution.multipliers[transcription.totals]
        self.times = self._exact_times()
        self.cost = float(sum(solution.outputs(block)[0].sum() for block in transcription.program.blocks))
        # By label, as a share of the constraint's size. Empty unless the program is elastic.
        self.breaches = {label: solution.values[at].sum() for label, at in transcription.breaches.items()}
        self.objective = float(sum(self.breaches.values())) if transcription.elastic else self.cost

    def _exact_times(self) -> Array:
        """IPOPT meets the rules on times only to its tolerance."""
        model = self.model
        times = self.solution.values[self.transcription.times].clip(model.start, model.end)
        rules = sorted(
            (rule for rule, _ in self.transcription.rules), key=lambda r: (r.index, not r.is_duration)
        )
        for rule in rules:
            origin = times[rule.index - 1] if rule.is_duration else 0
            times[rule.index] = np.clip(times[rule.index], origin + rule.lower, origin + rule.upper)
            for bound in (origin + rule.lower, origin + rule.upper):
                if abs(times[rule.index] - bound) < 1e-9 * model.horizon and not rule.is_duration:
                    times[rule.index] = bound
        times = np.minimum.accumulate(times[::-1])[::-1]
        for k in reversed(range(1, len(times) - 1)):
            if self.transcription.legs[k].is_instant and times[k + 1] - times[k] < 1e-8 * model.horizon:
                times[k] = times[k + 1]
        return times

    @cached_property
    def _solved_legs(self) -> list[Leg]:
        values, times = self.solution.values, self.times.tolist()
        return [
            replace(
                leg, start=times[k], end=times[k + 1], mesh=self._mesh(k), x=values[part.x], u=values[part.u]
            )
            for k, (leg, part) in enumerate(
                zip(self.transcription.legs, self.transcription.parts, strict=True)
            )
        ]

    def _mesh(self, k: int) -> Array:
        leg, (start, end) = self.transcription.legs[k], self.times[k : k + 2]
        if not len(self.model.breaks.within(leg.start, leg.end)):
            return leg.mesh
        inner = (self.transcription.anchors[k][1:-1] @ [start, end, 1] - start) / (end - start)
        return np.concatenate([[0], inner, [1]])

    @cached_property
    def legs(self) -> list[Leg]:
        """An instant's controls are those that minimise the Hamiltonian."""
        return [
            replace(leg, u=self.tracks[k].nodes.u[:1]) if leg.is_instant and self.solved else leg
            for k, leg in enumerate(self._solved_legs)
        ]

    def guard_multiplier(self, k: int) -> float:
        """For the guard that ends phase k, written so that it holds at 0 and above."""
        if self.endings[k] not in (Ending.GUARD, Ending.GUARD_ON_ENTRY):
            return 0.0
        multiplier = float(self.solution.multipliers[self.transcription.parts[k].limits[-1, -1]])
        idle = abs(multiplier) * self.sizes.limits[k][-1] < _IDLE * self.sizes.cost
        return 0.0 if idle and self.endings[k] is Ending.GUARD_ON_ENTRY else multiplier

    def masses(self, k: int) -> Array:
        """Each limit's multiplier at each point of leg k, without that of a guard which ends the phase."""
        masses = self.solution.multipliers[self.transcription.parts[k].limits]
        if self.endings[k] in (Ending.GUARD, Ending.GUARD_ON_ENTRY):
            masses[-1, -1] = 0
        shares = masses * self.sizes.limits[k] / self.sizes.cost
        return np.where((shares > 1e-2 * _IDLE) & (shares.max(axis=0) > _IDLE), masses, 0)

    @cached_property
    def tracks(self) -> list[Track]:
        return [self._track(k) for k in range(len(self.endings))]

    def _track(self, k: int) -> Track:
        leg, part, phase = self._solved_legs[k], self.transcription.parts[k], self.model.phases[k]
        nodes, masses, n = leg.nodes(), self.masses(k), leg.x.shape[1]
        nodes = replace(nodes, t=self.model.breaks.closed_up(nodes.t))
        last = self.solution.slopes(part.exit)[0][:, :n]
        if multiplier := self.guard_multiplier(k):
            last = last + multiplier * phase.at(nodes[-1:], "guard", "x")
        if part.intervals is None:
            both = replace(nodes[[0, 0]], costate=np.repeat(last, 2, axis=0), prices=self.prices)
            u = best_controls(phase, both[:1], self.sizes.controls[k], self.sizes.limits[k])
            return Track(
                phase, replace(both, u=np.repeat(u, 2, axis=0), masses=np.vstack([masses, 0 * masses]))
            )
        # An interval's multipliers give the cost to go from its start: the costate just after each node.
        after = np.vstack([self.solution.slopes(part.intervals)[0][:, :n], last])
        # A mass between two nodes is shared between them.
        inner = masses[1:].reshape(len(leg.mesh) - 1, DEGREE, masses.shape[1])
        behind, ahead = POINTS @ inner, (1 - POINTS) @ inner
        crossed = np.vstack([-ahead[:1], behind])
        costate = after + phase.at(replace(nodes, masses=crossed), "pressure", "x") if masses.any() else after
        at_nodes = np.vstack([masses[:1], behind]) + np.vstack([ahead, 0 * masses[:1]])
        return Track(phase, replace(nodes, costate=costate, masses=at_nodes, prices=self.prices))

    @property
    def worth_of_ease(self) -> float:
        return self.transcription.worth_of_ease(self.solution)

    def time_slope(self, rule: TimeRule, row: int) -> float:
        """d cost / d (the bound at which the rule holds)."""
        slope = -float(self.solution.multipliers[row])
        if rule.is_duration and self.transcription.legs[rule.index - 1].is_instant:
            # The program moves the clock alone, but in a phase that lasted, the states and cost would move too.
            track = self.tracks[rule.index - 1]
            slope += float(track.phase.at(track.nodes[:1], "hamiltonian")[0, 0])
        return slope

    def accumulated_costs(self) -> tuple[list[Array], float]:
        """The cost so far at each track's nodes, and the terminal cost."""
        series, total, exit_cost = [], 0.0, 0.0
        for part in self.transcription.parts:
            steps = np.zeros(1) if part.intervals is None else self.solution.outputs(part.intervals)[0][:, 0]
            series.append(total + exit_cost + np.append(0, np.cumsum(steps)))
            total, exit_cost = series[-1][-1], float(self.solution.outputs(part.exit)[0][0, 0])
        return series, exit_cost

    def sensitivities(self) -> dict[str, float]:
        """The Lagrangian's derivative by each parameter, bound and initial state."""
        transcription, model = self.transcription, self.model
        by_variable, by_parameter = np.zeros(len(self.solution.values)), np.zeros(len(model.parameters))
        for block in transcription.program.blocks:
            variables, parameters = self.solution.slopes(block)
            np.add.at(by_variable, block.variables, variables)
            by_parameter += parameters.sum(axis=0)
        slopes: list[tuple[Expression, Any]] = [*by_input(model.inputs, by_parameter)]
        slopes += zip(model.problem.initial.values(), by_variable[transcription.parts[0].x[0]], strict=True)
        bounds = (limit.bound_expression for limit in model.run_constraints.values())
        slopes += zip(bounds, -self.prices, strict=True)
        for phase, part in zip(model.problem.phases, transcription.parts, strict=False):
            for allowed, column in zip(phase.controls.values(), by_variable[part.u].T, strict=True):
                for expression, bound, pushes in (
                    (allowed.lower_expression, allowed.lower, column > 0),
                    (allowed.upper_expression, allowed.upper, column < 0),
                ):
                    slopes.append((expression, column[pushes].sum() if np.isfinite(bound) else 0.0))
        for rule, row in transcription.rules:
            slope = self.time_slope(rule, row)
            if (pressed := rule.lower_expression if slope > 0 else rule.upper_expression) is not None:
                slopes.append((pressed, slope))
        return by_override_key(model.problem, slopes)
