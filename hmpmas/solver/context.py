"""What all the sweeps of one solve share: the problem's numbers, the kernels, and the budget."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import casadi as ca
import numpy as np

from hmpmas.model import native
from hmpmas.model.buffers import Array, Repeated
from hmpmas.model.compiled import Model, model_for
from hmpmas.problem.definition import Autonomous, Controlled, Fixed, Phase, Problem
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import Control, Expression, State, Time, walk
from hmpmas.solver.status import Stop


class PhaseNumbers:
    """A phase's bounds as arrays, beside its kernels."""

    def __init__(self, phase: Phase, index: int, model: Model) -> None:
        self.layout, self.kernels = model.layouts[index], model.steps[index]
        self.lower = np.array([bounds.lower for bounds in phase.controls.values()], dtype=float)
        self.upper = np.array([bounds.upper for bounds in phase.controls.values()], dtype=float)
        self.span = self.upper - self.lower
        self.bounded = np.isfinite(self.span)
        self.all_bounded = bool(self.bounded.all())
        self._ranges = np.where(self.span > 0, self.span, 1.0)
        inset = 1e-3 * np.minimum(self.span, 1.0)
        self.inner_lower, self.inner_upper = self.lower + inset, self.upper - inset
        if not self.kernels.separable_quadratic:
            # sqrt(u) and u^1.5 have infinite derivatives at 0, so stay a rounding error inside the bounds.
            self.lower = self.lower + _hair(self.lower, inset)
            self.upper = self.upper - _hair(self.upper, inset)
            off = (self.span == 0) & (self.lower == 0)
            self.lower[off] = self.upper[off] = self.inner_lower[off] = self.inner_upper[off] = 1e-30
        until = phase.until
        self.controlled = isinstance(until, Controlled)
        self.shortest = until.duration.lower if isinstance(until, Controlled) else 0.0
        self.longest = until.duration.upper if isinstance(until, Controlled) else math.inf
        self.fixed_time = until.time.value if isinstance(until, Fixed) else None
        self.state_scales = np.empty(0)
        # The steps per unit of time that simulation has needed to stay stable.
        self.density = 0.0
        conditions = [
            *phase.path_constraints.values(),
            *([until.guard] if isinstance(until, Autonomous) else []),
        ]
        # The size of each watched condition's constant side, or 0 if it has none.
        self.thresholds = [_constant_size(condition.right) for condition in conditions]

    def reach(self, controls: Array) -> Array:
        """How far each control can sensibly move: its range, or else its size."""
        if self.all_bounded:
            return self._ranges
        size = np.abs(controls).max(axis=0)
        return np.where(self.bounded, self._ranges, np.where(size > 0, size, 1.0))


def _constant_size(expression: Expression) -> float:
    if any(isinstance(node, State | Control | Time) for node in walk([expression])):
        return 0.0
    size = abs(float(evaluate([expression])[0]))
    return size if math.isfinite(size) else 0.0


def _hair(bound: Array, inset: Array) -> Array:
    spacing = np.spacing(np.abs(np.where(np.isfinite(bound), bound, 0.0)))
    return np.minimum(inset, np.maximum(2 * spacing, 1e-21 * inset))


class Context:
    def __init__(self, problem: Problem, progress: Callable[[str], None] | None = None) -> None:
        self.began = time.monotonic()
        self.problem, self.settings = problem, problem.settings
        self.progress = progress
        self.model, self.parameters = model_for(problem)
        self.native = native.choose(self.model, self.settings.native)
        self.start, self.end = problem.start.value, problem.end.value
        self.horizon = self.end - self.start
        # Times closer than this are one instant.
        self.instant = 1e-11 * self.horizon + 4 * math.ulp(max(abs(self.start), abs(self.end)))
        self.phases = [PhaseNumbers(phase, index, self.model) for index, phase in enumerate(problem.phases)]
        self.first_row = self._first_row()
        self._lay_out_constants()
        # The size of the cost on runs that do not try to be cheap; it stands in while a cost is 0.
        self.typical_cost = 0.0
        self.sweeps = self.local_solves = 0
        self.sweep_limit = self.settings.max_sweeps
        self.deadline = time.monotonic() + self.settings.time_limit

    def _first_row(self) -> Array:
        first = self.phases[0]
        row = np.zeros(first.layout.width)
        row[first.layout.states] = [parameter.value for parameter in self.problem.initial.values()]
        row[first.layout.controls] = np.clip(0.0, first.inner_lower, first.inner_upper)
        row[first.layout.time] = self.start
        return row

    def _lay_out_constants(self) -> None:
        sizes = {name: abs(parameter.value) for name, parameter in self.problem.initial.items()}
        largest = max(sizes.values()) or 1.0
        parts = [np.array([parameter.value for parameter in self.parameters], dtype=float)]
        for phase, numbers in zip(self.problem.phases, self.phases, strict=True):
            scales = np.array([sizes.get(name) or largest for name in phase.states])
            parts += [scales, numbers.inner_lower, numbers.inner_upper]
        self.constants = Repeated(np.concatenate(parts))
        offset = len(self.parameters)
        for numbers in self.phases:
            numbers.state_scales = self.constants.vector[offset : offset + numbers.layout.n_states]
            offset += numbers.layout.n_states + 2 * numbers.layout.n_controls

    def widen_scales(self, index: int, states: Array) -> None:
        """Note that a phase's states really grow this large, so that growing is not taken for roughness."""
        scales = self.phases[index].state_scales
        np.maximum(scales, np.abs(states).max(axis=0), out=scales)
        self.constants.refresh()

    def kernel(self, index: int, name: str) -> ca.Function:
        return self.model.kernel(index, name, self.native)

    def consider_compiling(self) -> None:
        if not self.native:
            before = time.monotonic()
            self.native = native.upgrade(self.model, self.settings.native)
            self.deadline += time.monotonic() - before

    def count_sweep(self, steps: int) -> None:
        self.sweeps += 1
        if not self.native:
            self.model.interpreted_steps += steps

    def check_budget(self) -> None:
        if self.sweeps >= self.sweep_limit:
            raise Stop("sweep_limit")
        if self.out_of_time():
            raise Stop("time_limit")

    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def report(self, text: str) -> None:
        if self.progress:
            self.progress(text)
