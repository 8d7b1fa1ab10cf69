"""One forward and one backward pass over a plan, on arrays that the kernels read and write in place."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from hmpmas.model.buffers import Array, Repeated, bind, over_rows
from hmpmas.solver.context import Context
from hmpmas.solver.plan import MOVABLE, TIMELESS, Leg, Mode, Plan
from hmpmas.solver.schedule import Schedule, Window
from hmpmas.solver.status import Obstacle

# A step this rough is unstable or nearly so, and its cost means nothing.
ROUGHNESS_LIMIT = 0.4
_NEWTON_STEPS = 10


class Mirrored:
    """A flat array that is dealt out in blocks, and its reversal for the backward pass."""

    def __init__(self, size: int) -> None:
        self.flat, self.mirror = np.zeros(size), np.zeros(size)
        self.used = 0

    def take(self, rows: int, columns: int) -> tuple[Array, Array]:
        begin, end, size = self.used, self.used + rows * columns, len(self.flat)
        self.used = end
        return self.flat[begin:end].reshape(rows, columns), self.mirror[size - end : size - begin].reshape(
            rows, columns
        )

    def reflect(self) -> None:
        self.mirror[:] = self.flat[::-1]


class Stage:
    """One leg's share of a sweep. Row 0 is the state on entry, and row i + 1 belongs to node i."""

    def __init__(self, sweep: Sweep, index: int, leg: Leg, window: Window, start: float) -> None:
        context = sweep.context
        self.index, self.mode, self.nodes, self.window = index, leg.mode, leg.nodes, window
        self.phase = context.phases[index]
        self.layout = layout = self.phase.layout
        self.start, self.end, self.tie = start, leg.end, leg.tie
        # `end` is the time asked for, and `finish` the time that the last pass came to.
        self.finish, self.duration = leg.end, leg.end - start
        # Whether the end moves with the start.
        self.follows = self.mode in TIMELESS
        # Below this d guard / d duration, the crossing is a graze and its time cannot be trusted.
        self.least_slope = self.roughness = 0.0

        count = len(leg.nodes)
        self.first_control = sweep.control_store.used
        self.rows, rows_back = sweep.row_store.take(count + 1, layout.width)
        self.controls, controls_back = sweep.control_store.take(count, layout.n_controls)
        self.gradient, gradient_back = sweep.gradient_store.take(count, layout.n_controls)
        self.curvature, curvature_back = sweep.curvature_store.take(count, layout.n_controls)
        self.first_watched = sweep.stiffness.used
        stiffness, stiffness_back = sweep.stiffness.take(count, 2 * layout.n_watched)
        shift, shift_back = sweep.shift.take(count, 2 * layout.n_watched)
        watched = sweep.excess[self.first_watched : sweep.stiffness.used].reshape(stiffness.shape)
        # The watched values at the nodes and the middles of the steps, in order.
        self.watched = watched.reshape(2 * count, layout.n_watched)[1:]
        self.controls[:] = leg.controls
        self.steps = np.zeros(count)
        np.subtract(leg.nodes[1:], leg.nodes[:-1], out=self.steps[1:])
        self._costates_back = np.zeros((count + 1, layout.n_costates))
        self.costates = self._costates_back[::-1]
        self.tangents = np.zeros((count + 1 if self.mode is Mode.CROSSED else 1, layout.width))
        self.tangents[0, layout.duration] = 1

        constants = context.constants
        self.step_inputs: tuple[Array, Array, Array, Array, Array, Repeated] = (
            self.rows[:-1],
            self.controls,
            self.steps,
            stiffness,
            shift,
            constants,
        )
        if self.mode is Mode.CROSSED:
            self._advance = over_rows(
                context.kernel(index, "advance_with_tangent"),
                [*self.step_inputs, self.tangents[:-1]],
                [self.rows[1:], watched, self.tangents[1:]],
            )
        else:
            self._advance = over_rows(
                context.kernel(index, "advance"), self.step_inputs, [self.rows[1:], watched]
            )
        back = [rows_back[1:], controls_back, self.steps[::-1].copy(), stiffness_back, shift_back]
        self._retreat = over_rows(
            context.kernel(index, "retreat"),
            [*back, constants, self._costates_back[:-1]],
            [self._costates_back[1:], gradient_back, curvature_back],
        )
        # Memory views, because single numbers are read and written in the hottest loop.
        self._entry, self._exit = self.rows[0].data, self.rows[-1].data
        self._entry_costate, self._exit_tangent = self._costates_back[-1].data, self.tangents[-1].data
        self._guard = watched[-1, -1:].data

    def connect(self, sweep: Sweep, following: Stage | None) -> None:
        """Tie this leg's exit to the next leg's entry, or to the run's totals."""
        self.exit_kernels = sweep.context.model.exit(self.index, ends_run=following is None)
        self.first_exit = sweep.stiffness.used
        count = 2 * self.layout.has_guard + (0 if following else len(sweep.context.problem.run_constraints))
        own = slice(self.first_exit, self.first_exit + count)
        sweep.stiffness.used = own.stop
        self.exit_inputs = [
            self.rows[-1],
            sweep.stiffness.flat[own],
            sweep.shift.flat[own],
            sweep.floor[own],
            sweep.context.constants.vector,
        ]
        self._exit_excess = sweep.excess[own].data
        self.costate_after = following.costates[0] if following else np.empty(0)
        self.multiplier, self._switch = np.zeros(1), np.array([0.0, self.mode is Mode.CROSSED])
        self._leave = bind(
            self.exit_kernels.leave,
            self.exit_inputs,
            [following.rows[0] if following else sweep.totals, sweep.excess[own]],
        )
        self._come_back = bind(
            self.exit_kernels.come_back,
            [*self.exit_inputs, self.costate_after, self.tangents[-1], self._switch],
            [self._costates_back[0], self.multiplier],
        )

    def place(self, start: float) -> None:
        """Settle when the leg starts and ends. For a crossing, that is a first guess."""
        shortest, longest, earliest, latest, _ = self.window
        if self.mode in MOVABLE:
            wanted = self.end if self.tie is None else self.tie
            wanted = min(max(wanted, earliest), latest)
            self.follows = not start + shortest < wanted < start + longest
            self.duration = min(max(wanted - start, shortest), longest)
            self.finish = start + self.duration if self.follows else wanted
        elif self.mode is Mode.CROSSED:
            self.finish = start + self.duration
        else:
            self.finish = start if self.follows else max(latest, start)
            self.duration = self.finish - start
        self.start = start

    def forward(self, precision: float) -> Obstacle | None:
        if self.mode is Mode.CROSSED:
            if obstacle := self._locate_guard(precision):
                return obstacle
        else:
            self._entry[self.layout.duration] = self.duration
            if not self._advance_smoothly():
                return Obstacle(self.index, at_guard=False)
        self._leave()
        return Obstacle(self.index, at_guard=True) if self.mode is Mode.CROSSED and self.grazes() else None

    def grazes(self) -> bool:
        """Whether the guard is too flat at the exit, in the duration or in time itself."""
        return not min(self._exit_tangent[self.layout.roughness], -self._exit_excess[1]) > self.least_slope

    def _advance_smoothly(self) -> bool:
        self._advance()
        self.roughness = self._exit[self.layout.roughness]
        return self.roughness < ROUGHNESS_LIMIT

    def _locate_guard(self, precision: float) -> Obstacle | None:
        """Newton's method on the duration, for the guard to be zero at the last node."""
        layout, duration = self.layout, self.duration
        room = self.window.latest - self.start
        for _ in range(_NEWTON_STEPS):
            self._entry[layout.duration] = duration = min(duration, room)
            if not self._advance_smoothly():
                return Obstacle(self.index, at_guard=False)
            slope = self._exit_tangent[layout.roughness]
            if not slope > self.least_slope:
                break
            change = -self._guard[0] / slope
            if abs(change) <= precision * duration:
                self.duration = duration + change
                self.finish = self.start + self.duration
                if not self.window.earliest <= self.finish <= self.window.latest:
                    break
                # The last Newton step is so small that the tangents can take it.
                self.rows += change * self.tangents
                return None
            if duration == room and change > 0:
                break
            duration = min(max(duration + change, 0.1 * duration), 2 * duration)
        return Obstacle(self.index, at_guard=True)

    def backward(self, wanted_before: float) -> tuple[float, float]:
        """The costates; and H at the leg's end and at its start, as d cost / d time.

        At a crossing, the multiplier is chosen so that H at the end is `wanted_before`.
        """
        self._switch[0] = wanted_before
        self._come_back()
        self._retreat()
        at_end = self._entry_costate[self.layout.duration]
        return at_end, at_end - self._entry_costate[self.layout.time]

    def leg(self) -> Leg:
        tie = None
        if self.follows and self.mode in MOVABLE:
            tie = -math.inf if self.duration == self.window.shortest else math.inf
        return Leg(self.mode, self.nodes, self.controls.copy(), self.finish, tie)

    @property
    def states(self) -> Array:
        return self.rows[1:, self.layout.states]

    @cached_property
    def weights(self) -> Array:
        """Each node's share of the leg, in normalised time."""
        weights = self.steps / 2
        weights[:-1] += weights[1:]
        return weights


class Sweep:
    """A plan laid out for passes. `controls` and `gradient` run over all phases, nodes and controls."""

    def __init__(self, context: Context, plan: Plan) -> None:
        context.consider_compiling()
        self.context, self.plan, self.steps = context, plan, plan.steps
        self.schedule = Schedule(context, [leg.mode for leg in plan.legs], plan.without_margin)
        shapes = [
            (leg.steps + 1, phase.layout) for leg, phase in zip(plan.legs, context.phases, strict=False)
        ]
        self.row_store = Mirrored(sum((count + 1) * layout.width for count, layout in shapes))
        self.control_store, self.gradient_store, self.curvature_store = (
            Mirrored(sum(count * layout.n_controls for count, layout in shapes)) for _ in range(3)
        )
        constraints = len(context.problem.run_constraints)
        constraints += sum(2 * count * layout.n_watched + 2 * layout.has_guard for count, layout in shapes)
        self.stiffness, self.shift = Mirrored(constraints), Mirrored(constraints)
        self.excess, self.floor = np.zeros(constraints), np.zeros(constraints)
        self.controls, self.gradient = self.control_store.flat, self.gradient_store.flat
        # d2H / du2 at each node.
        self.curvature = self.curvature_store.flat
        self.totals = np.zeros(3)

        starts = [context.start, *plan.ends]
        self.stages = [
            Stage(self, index, leg, self.schedule.windows[index], starts[index])
            for index, leg in enumerate(plan.legs)
        ]
        for stage, following in zip(self.stages, [*self.stages[1:], None], strict=True):
            stage.connect(self, following)
        self.stages[0].rows[0] = context.first_row
        self.cost = self.penalty = self.merit = math.nan
        # H(t-) - H(t+) at the start of the run and at the end of each leg.
        self.jumps = [0.0] * (len(self.stages) + 1)
        # How closely crossings are located, relative to their phase's duration.
        self.event_precision = 1e-7
        # How much rounding in the states can change the merit, where that is known to matter.
        self.state_rounding = 0.0

    @property
    def times(self) -> list[float]:
        return [self.context.start, *(stage.finish for stage in self.stages)]

    def forward(self, steer: Callable[[Stage], None] | None = None) -> Obstacle | None:
        """Integrate the states. `steer` may set each leg's controls once its entry state is known."""
        time = self.context.start
        for stage in self.stages:
            stage.place(time)
            if steer:
                steer(stage)
            if obstacle := stage.forward(self.event_precision):
                return obstacle
            time = stage.finish
        self.cost, self.penalty, _ = self.totals.tolist()
        self.merit = self.cost + self.penalty
        return None if math.isfinite(self.merit) else Obstacle(self.stages[-1].index, at_guard=False)

    def backward(self) -> None:
        """Integrate the costates, for the gradient in the controls and the jumps of the Hamiltonian."""
        self.row_store.reflect()
        self.control_store.reflect()
        after = dragged = 0.0
        for stage in reversed(self.stages):
            # Later switches that are tied to this one move with it, so their jumps count as its own.
            before, at_start = stage.backward(after - dragged)
            self.jumps[stage.index + 1] = before - after
            dragged = dragged + before - after if stage.follows else 0.0
            after = at_start
        self.jumps[0] = -after
        self.gradient[:] = self.gradient_store.mirror[::-1]
        self.curvature[:] = self.curvature_store.mirror[::-1]
        self.context.count_sweep(self.steps)

    def run(self) -> None:
        """Both passes, where no obstacle is expected."""
        if obstacle := self.forward():
            raise obstacle
        self.backward()

    def save(self) -> tuple[Array, list[tuple[float, float | None, float]]]:
        return self.controls.copy(), [(stage.end, stage.tie, stage.duration) for stage in self.stages]

    def restore(self, saved: tuple[Array, list[tuple[float, float | None, float]]]) -> None:
        self.controls[:] = saved[0]
        for stage, timing in zip(self.stages, saved[1], strict=True):
            stage.end, stage.tie, stage.duration = timing

    def snapshot(self) -> Plan:
        return replace(self.plan, legs=tuple(stage.leg() for stage in self.stages))
