"""A `Problem` as a `System`. Problems that differ only in their values share their kernels."""

from __future__ import annotations

import copy
import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from itertools import accumulate, chain
from typing import TypeVar

import numpy as np

from hmpmas.model.chain_rule import ChainRule
from hmpmas.model.kernels import Kernels, lock, run_labels
from hmpmas.model.loops.algebra import Loops
from hmpmas.model.structure import structure_of
from hmpmas.model.symbolic import (
    SCALARS,
    exponent_of,
    input_parameters,
    input_values,
    phase_expressions,
)
from hmpmas.model.system import Phase, PhaseModel, Purpose, System, Until
from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Problem, has_vectors
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import (
    Control,
    Expression,
    State,
    Time,
    fold,
    walk,
)
from hmpmas.problem.indexing.members import by_base_name
from hmpmas.result.types import Array

T = TypeVar("T")

_KEPT = 8
# As a share of the horizon.
_INSTANT = 1e-11
# The length of the step that holds a jump in the data, in instants.
_SLIVER = 4
# How far inside its bounds a control stays where a formula may be infinite there, as a share of its range.
_HAIR = 1e-24
# Stands for any state: a value at which no usual formula is singular.
_ANY_STATE = 0.37


class Model:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.parameters = input_parameters(problem)
        algebra = Loops() if has_vectors(problem) else SCALARS
        self.kernels = _recall(_kernels, structure_of(problem), lambda: Kernels(problem, algebra))
        self.run_labels = run_labels(problem)
        self.origin = problem.start.value
        self.phases = [self._phase(*pair) for pair in enumerate(self.kernels.phases)]
        first_levels = accumulate((phase.model.controls for phase in self.phases), initial=0)
        for phase, first_level in zip(self.phases, first_levels, strict=False):
            phase.first_level = first_level
        self.system = self._system()

    def along(self, problem: Problem, route: Sequence[int]) -> Model:
        """For a problem that is these of the phases, in this order. Nothing is compiled again."""
        model = copy.copy(self)
        model._problem, model.phases = problem, [self.phases[number] for number in route]
        model.system = model._system()
        return model

    def _system(self) -> System:
        problem, system = self._problem, System()
        system.phases = self.phases
        constants = np.zeros(self.kernels.constant_count)
        values = input_values(self.parameters)
        constants[: len(values)], constants[len(values)] = values, self.origin
        initial = np.zeros(self.kernels.phases[0].states)
        initial[: len(problem.initial)] = [each.value for each in problem.initial.values()]
        system.constants, system.initial = constants, initial
        system.horizon = problem.end.value - self.origin
        system.instant = _INSTANT * system.horizon + 4 * math.ulp(
            max(abs(self.origin), abs(problem.end.value))
        )
        system.sliver = _SLIVER * system.instant
        sides = {True: (-system.sliver / 2, system.sliver / 2), False: (0.0,)}
        pins = np.sort(
            [time - self.origin + side for time, is_jump in problem.breaks for side in sides[is_jump]]
        )
        system.pins = pins[np.diff(pins, prepend=-math.inf) > system.sliver / 2]
        limits = [problem.run_constraints[label] for label in self.run_labels]
        system.final_bounds = np.array(
            [-each.bound if each.relation == ">=" else each.bound for each in limits]
        )
        system.integrals = sum(each.kind == "integral" for each in limits)
        system.peaks = sum(each.purpose == "peak" for each in problem.phases[-1].path_constraints.values())
        system.final_equalities = [int(each.relation == "==") for each in limits]
        system.may_hide_pulses = self.kernels.has_explicit_time or self.kernels.has_wavy_conditions
        return system

    def _phase(self, index: int, model: PhaseModel) -> Phase:
        written = self._problem.phases[index]
        longest, until = written.duration.upper if written.duration else math.inf, written.until
        phase = Phase(longest=longest, decides=written.decides)
        phase.periods = np.array([written.periods.get(name, 0.0) for name in written.controls], dtype=float)
        lower = np.array([bounds.lower for bounds in written.controls.values()], dtype=float)
        upper = np.array([bounds.upper for bounds in written.controls.values()], dtype=float)
        phase.model = model
        phase.lower, phase.upper = (
            (lower, upper) if model.quadratic else _safe_bounds(self._problem, index, lower, upper)
        )
        conditions = list(written.path_constraints.values())
        if isinstance(until, Autonomous):
            phase.until, phase.takes_room = Until.GUARD, until.takes_room
            conditions.append(until.guard)
        elif isinstance(until, Controlled):
            phase.until, phase.shortest, phase.longest = (
                Until.CHOICE,
                until.duration.lower,
                until.duration.upper,
            )
            phase.is_dwell = until.is_dwell
        elif isinstance(until, Fixed):
            phase.until, phase.fixed_time = Until.TIME, until.time.value - self.origin
        phase.thresholds = _constant_sizes([condition.right for condition in conditions])
        phase.purposes = [Purpose[each.purpose.upper().replace(" ", "_")] for each in conditions]
        return phase

    @cached_property
    def pinned_controls(self) -> list[str]:
        """Those that are held at one value in every phase that has them."""
        values: defaultdict[str, set[float]] = defaultdict(set)
        for phase in self._problem.phases:
            for name, bounds in () if phase.decides else phase.controls.items():
                values[name] |= {bounds.lower, bounds.upper}
        return [name for name in values if len(values[name]) == 1]

    @cached_property
    def chain_rule(self) -> ChainRule:
        """For every constant that the cost can depend on."""
        problem = self._problem
        constants: list[Expression] = [
            *self.parameters,
            *problem.initial.values(),
            problem.start,
            problem.end,
        ]
        constants += [limit.bound_expression for limit in problem.run_constraints.values()]
        for phase in problem.phases:
            ranges = [*phase.controls.values(), *filter(None, [phase.duration])]
            if isinstance(phase.until, Controlled):
                ranges.append(phase.until.duration)
            elif isinstance(phase.until, Fixed):
                constants.append(phase.until.time)
            constants += [
                bound for each in ranges for bound in (each.lower_expression, each.upper_expression)
            ]
        return ChainRule(problem, constants)


_models: OrderedDict[Hashable, Model] = OrderedDict()
_kernels: OrderedDict[Hashable, Kernels] = OrderedDict()


def model_for(problem: Problem) -> Model:
    """Problems that differ only in their settings hold the very same objects, which compare by identity."""
    return _recall(_models, (problem.phases, *problem.run_constraints.values()), lambda: Model(problem))


def _recall(kept: OrderedDict[Hashable, T], key: Hashable, make: Callable[[], T]) -> T:
    with lock:
        if key not in kept:
            kept[key] = make()
            if len(kept) > _KEPT:
                kept.popitem(last=False)
        kept.move_to_end(key)
        return kept[key]


def _safe_bounds(problem: Problem, index: int, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A hair inside. But a root would magnify that, so with one each bound is exact where all is finite there."""
    phase, bounds = problem.phases[index], _a_hair_inside(lower, upper)
    nodes = list(walk(chain(*phase_expressions(problem, index).values())))
    steered = fold(nodes, lambda node, parts: isinstance(node, Control) or any(parts))
    nodes = [node for node, is_steered in zip(nodes, steered, strict=True) if is_steered]

    def at(controls: Array, expressions: list[Expression]) -> Array:
        named = dict.fromkeys(phase.states, _ANY_STATE), dict(zip(phase.controls, controls, strict=True))
        return np.hstack([np.zeros(0), *evaluate(expressions, problem.end.value, *named)])

    exponents = at(bounds[0], [exponent for exponent in map(exponent_of, nodes) if exponent])
    if not ((exponents > 0) & (exponents < 1)).any():
        return bounds
    for exact, safe in zip((lower, upper), bounds, strict=True):
        for members in by_base_name(phase.controls).values():
            trial = np.where(np.isin(list(phase.controls), members), exact, safe)
            if (np.isfinite(at(trial, nodes)) >= np.isfinite(at(safe, nodes))).all():
                safe[:] = trial
    return bounds[0], np.where(lower == upper, *bounds)


def _a_hair_inside(lower: Array, upper: Array) -> tuple[Array, Array]:
    """log(u) and 1 / u are infinite at 0."""
    span = upper - lower

    def hair(bound: Array) -> Array:
        spacing = np.spacing(np.abs(np.where(np.isfinite(bound), bound, 0.0)))
        return np.minimum(span / 4, np.maximum(2 * spacing, _HAIR * np.minimum(span, 1.0)))

    pinned_at_zero = _HAIR * ((span == 0) & (lower == 0))
    return lower + hair(lower) + pinned_at_zero, upper - hair(upper) + pinned_at_zero


def _constant_sizes(expressions: list[Expression]) -> Array:
    """0 for one that is not a finite constant."""
    varies = fold(expressions, lambda node, parts: isinstance(node, State | Control | Time) or any(parts))
    sizes, constant = np.zeros(len(expressions)), np.logical_not(varies)
    sizes[constant] = evaluate(each for each, moves in zip(expressions, varies, strict=True) if not moves)
    return np.where(np.isfinite(sizes), abs(sizes), 0.0)
