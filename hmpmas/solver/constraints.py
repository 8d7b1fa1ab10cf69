"""The constraints of a course, the user's and the guards', held by the method of multipliers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hmpmas.model.buffers import Array
from hmpmas.model.compiled import run_labels
from hmpmas.solver import scales
from hmpmas.solver.plan import Key, Mode, Plan
from hmpmas.solver.sweep import Stage, Sweep

GUARD_TIE = 1e-10
# Penalties start this many times stiffer than the cost, both taken on their own scales.
_FIRST_STIFFNESS = 40.0
_MOST_INHERITED_STIFFNESS = 1e3
_MOST_STIFFNESS = 1e15
# Near a graze a small error in the guard is a large error in the time.
_GRAZE_STRICTNESS = 30.0
_SHALLOW = 0.05


@dataclass
class Constraint:
    """`excess + bound + margin <= 0` at some places in the sweep's flat arrays."""

    key: Key
    places: slice
    scale: float
    bound: float = 0.0
    # Keeps a guard's side beyond doubt when the run is integrated again.
    margin: Array | float = 0.0
    equality: bool = False
    # Violations count this many times over.
    strictness: Array | float = 1.0
    stiffness: float = 0.0
    last_violation: float = math.inf
    rounds_stuck: int = 0
    # A pull far stronger than the cost has not moved it.
    immovable: bool = False


class Constraints:
    def __init__(self, sweep: Sweep) -> None:
        """The sweep has made a forward pass, which gives the scales."""
        self._sweep, self._context = sweep, sweep.context
        self._sizes: dict[int, Array] = {}
        self._without_margin: set[Key] = set()
        size, typical = scales.cost_size(sweep), self._context.typical_cost
        self._natural = max(size, 1e-6 * typical) if size else typical or 1.0
        self.all = [constraint for stage in sweep.stages for constraint in self._of_stage(stage)]
        self.all += self._of_run()
        self.multipliers = np.zeros(len(sweep.excess))
        self._offsets = np.full(len(sweep.excess), -np.inf)
        for constraint in self.all:
            self._offsets[constraint.places] = constraint.bound + constraint.margin
            self.multipliers[constraint.places] = sweep.plan.multipliers.get(constraint.key, 0.0)
            if constraint.equality:
                sweep.floor[constraint.places] = -np.inf
            if constraint.key in sweep.plan.without_margin:
                self._drop_margin(constraint)

    def _size(self, stage: Stage, place: int) -> float:
        if stage.index not in self._sizes:
            self._sizes[stage.index] = scales.constraint_sizes(self._sweep, stage)
        return float(self._sizes[stage.index][place])

    def _scale(self, stage: Stage, place: int) -> float:
        """The size of the bound, unless that is 0 or far larger than the run's movement, as a year is."""
        bound, reach = stage.phase.thresholds[place], 3 * float(np.abs(stage.watched[:, place]).max())
        if 0 < bound <= reach:
            return bound
        moves = 3 * self._size(stage, place)
        return (min(bound, max(moves, reach)) if bound else moves) or bound or 1.0

    def _of_stage(self, stage: Stage) -> Iterator[Constraint]:
        width = stage.layout.n_watched
        first, stop = stage.first_watched + width, stage.first_watched + width + stage.watched.size
        for place in range(width - stage.layout.has_guard):
            key = Key("path", stage.index, place)
            yield Constraint(key, slice(first + place, stop, width), self._scale(stage, place))
        if not stage.layout.has_guard:
            return
        scale = self._scale(stage, width - 1)
        tolerance = self._context.settings.tolerance
        length = scales.run_length(self._sweep)
        margin, least_rate = 2 * tolerance * scale, math.sqrt(tolerance) * scale / length

        inside, met = slice(first + width - 1, stop, width), slice(stage.first_exit, stage.first_exit + 1)
        if stage.mode is Mode.INSTANT:
            yield Constraint(Key("met", stage.index), met, scale, margin=margin)
        elif stage.mode is Mode.HORIZON:
            yield Constraint(Key("clear", stage.index), inside, scale, margin=margin)
        else:
            # The margin fades as the crossing nears, and the last node, where the guard is met, is left out.
            time_left = stage.duration * (1 - self._sweep.plan.legs[stage.index].points())
            fading = np.minimum(1.0, time_left * (least_rate / 2 / margin))
            margins, strictness = margin * fading, 1 / np.maximum(fading, 1 / _GRAZE_STRICTNESS)
            margins[-1] = -1e6 * scale
            yield Constraint(Key("clear", stage.index), inside, scale, margin=margins, strictness=strictness)
            # Where controls act, a shallow crossing is better held by a constraint than located.
            steered = stage.first_control + stage.controls.size > 0
            stage.least_slope = _SHALLOW * scale / length if steered else least_rate / 2
        if stage.mode is Mode.TOUCHED:
            yield Constraint(Key("met", stage.index), met, scale, equality=True, strictness=_GRAZE_STRICTNESS)
            rate = slice(met.stop, met.stop + 1)
            yield Constraint(
                Key("rate", stage.index), rate, scale / length, margin=least_rate, strictness=0.1
            )

    def _of_run(self) -> list[Constraint]:
        problem, stages = self._context.problem, self._sweep.stages
        constraints = []
        for place, label in enumerate(run_labels(problem)):
            limit = problem.run_constraints[label]
            moves = 3 * max(self._size(stage, stage.layout.n_watched + place) for stage in stages)
            if limit.kind == "integral":
                scale = abs(limit.bound) or moves * scales.run_length(self._sweep) or 1.0
            else:
                scale = min(abs(limit.bound) or moves, moves or math.inf) or 1.0
            at = stages[-1].first_exit + 2 * stages[-1].layout.has_guard + place
            bound = limit.bound if limit.relation == ">=" else -limit.bound
            constraints.append(
                Constraint(
                    Key("run", -1, place), slice(at, at + 1), scale, bound, equality=limit.relation == "=="
                )
            )
        return constraints

    def values(self, constraint: Constraint) -> Array:
        """Positive where the constraint, with its margin, is broken."""
        return self._sweep.excess[constraint.places] + self._offsets[constraint.places]

    def violations(self, constraint: Constraint, excess: Array | None = None) -> Array:
        """By how much the constraint, with its margin, is broken at each place, relative to its scale."""
        values = (self._sweep.excess[constraint.places] if excess is None else excess) + self._offsets[
            constraint.places
        ]
        return (np.abs(values) if constraint.equality else values) * (
            constraint.strictness / constraint.scale
        )

    def violation(self, constraint: Constraint) -> float:
        return max(float(self.violations(constraint).max()), 0.0)

    def worst(self) -> tuple[float, Constraint | None]:
        return max(
            ((self.violation(each), each) for each in self.all), key=lambda pair: pair[0], default=(0.0, None)
        )

    def impose(self) -> bool:
        """Put the penalties into the sweep. True if that changes its merit."""
        for constraint in self.all:
            # Far from feasible, a stiff penalty would drown the cost.
            values = self._sweep.excess[constraint.places] + constraint.bound
            distance = max(
                constraint.scale, 3 * float(abs(values[0]) if constraint.equality else values.max())
            )
            first = _FIRST_STIFFNESS * self._natural / distance**2
            constraint.stiffness = self._sweep.plan.stiffness.get(constraint.key, first)
            if constraint.key.along_path:
                # On a new grid other points bind, and Newton steps find them slowly under a stiff penalty.
                most = _MOST_INHERITED_STIFFNESS * self._natural / constraint.scale**2
                constraint.stiffness = min(constraint.stiffness, most)
        self._write()
        return bool(self.multipliers.any() or self.estimates().any())

    def freeze(self) -> None:
        """Make the penalties linear, so that passes use these very multipliers whatever the excess."""
        sweep = self._sweep
        for constraint in self.all:
            multipliers = self.multipliers[constraint.places]
            if stiffness := 1e-30 * np.abs(multipliers).max() / constraint.scale:
                sweep.stiffness.flat[constraint.places] = stiffness * (multipliers != 0)
                sweep.shift.flat[constraint.places] = multipliers / stiffness
        sweep.stiffness.reflect()
        sweep.shift.reflect()

    def _write(self) -> None:
        sweep = self._sweep
        for constraint in self.all:
            places = constraint.places
            multipliers = self.multipliers[places]
            each = constraint.stiffness / len(multipliers) ** 0.5
            sweep.stiffness.flat[places] = each
            sweep.shift.flat[places] = self._offsets[places] + multipliers / each
        sweep.stiffness.reflect()
        sweep.shift.reflect()

    def estimates(self) -> Array:
        """The multipliers that the last pass in effect used."""
        sweep = self._sweep
        return sweep.stiffness.flat * np.maximum(sweep.excess + sweep.shift.flat, sweep.floor)

    def priced_excess(self) -> tuple[float, float]:
        """What meeting the constraints exactly would add to the cost, and the same summed as magnitudes."""
        estimates = self.estimates()
        binding = estimates != 0
        terms = estimates[binding] * (self._sweep.excess[binding] + self._offsets[binding])
        return float(terms.sum()), float(np.abs(terms).sum())

    def cost_of_margins(self) -> float:
        estimates = self.estimates()
        return sum(
            float((estimates[each.places] * each.margin).sum())
            for each in self.all
            if each.key.kind != "rate"
        )

    def lower_bound(self) -> float:
        """The dual value: no nearby run that meets the constraints costs less."""
        stiffness = self._sweep.stiffness.flat
        imposed = stiffness > 0
        return self._sweep.merit - float((self.multipliers[imposed] ** 2 / stiffness[imposed]).sum()) / 2

    def unrest(self) -> float:
        """The energy of the next change of the multipliers: how far the round is from the last."""
        stiffness = self._sweep.stiffness.flat
        imposed = stiffness > 0
        return float(((self.estimates() - self.multipliers)[imposed] ** 2 / stiffness[imposed]).sum())

    def update(self, feasibility: float) -> Constraint | None:
        """Take the next multipliers, and stiffen what closes too slowly. Returns a constraint that cannot hold."""
        estimates, hopeless = self.estimates(), None
        self._natural = max(self._natural, scales.cost_size(self._sweep))
        dear = max(self._natural, min(self._context.typical_cost, 1e6 * self._natural))
        for constraint in self.all:
            violation = self.violation(constraint)
            change = np.abs(estimates[constraint.places] - self.multipliers[constraint.places]).max()
            # A multiplier that is too large shows as slack, not as a violation.
            each = constraint.stiffness / len(estimates[constraint.places]) ** 0.5
            error = max(violation, float(change) / each / constraint.scale)
            if error > feasibility and error > 0.1 * constraint.last_violation:
                stuck = violation > 0.9 * constraint.last_violation
                constraint.rounds_stuck = constraint.rounds_stuck + 1 if stuck else 0
                pull = constraint.stiffness * constraint.scale**2 * violation / dear
                constraint.immovable = constraint.rounds_stuck >= 2 and pull > 100
                if constraint.immovable and self._give_up_margin(constraint):
                    estimates[constraint.places] = 0.0
                elif constraint.rounds_stuck >= 3 and pull > 1e4:
                    hopeless = hopeless or constraint
                elif constraint.stiffness * constraint.scale**2 < _MOST_STIFFNESS * self._natural:
                    constraint.stiffness *= 100 if constraint.rounds_stuck > 1 else 10
            constraint.last_violation = error
        self.multipliers = estimates
        self._write()
        return hopeless

    def immovable(self, key: Key) -> bool:
        return any(each.key == key and each.immovable for each in self.all)

    def _give_up_margin(self, constraint: Constraint) -> bool:
        """Drop a margin if it alone is broken, as when a phase starts exactly on its guard."""
        if constraint.key in self._without_margin or not np.max(constraint.margin) > 0:
            return False
        excess = (
            self._sweep.excess[constraint.places] + np.minimum(constraint.margin, 0.0)
        ) / constraint.scale
        # A guard that is met to within rounding is met, unless the state only tends to it.
        close = excess > -GUARD_TIE
        tends = close.sum() > 2 and not close[0] and excess.max() < 0
        if excess.max() > GUARD_TIE if constraint.key.kind == "met" else close.any() and not tends:
            return False
        self._drop_margin(constraint)
        return True

    def _drop_margin(self, constraint: Constraint) -> None:
        self._without_margin.add(constraint.key)
        constraint.margin = self._offsets[constraint.places] = np.minimum(constraint.margin, 0.0)
        constraint.strictness, constraint.rounds_stuck = 300.0, 0

    def saved_in(self, plan: Plan) -> Plan:
        estimates = self.estimates()
        binding = [each for each in self.all if estimates[each.places].any()]
        return replace(
            plan,
            multipliers={each.key: estimates[each.places].copy() for each in binding},
            stiffness={each.key: each.stiffness for each in binding},
            without_margin=plan.without_margin | self._without_margin,
        )
