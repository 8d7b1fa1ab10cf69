"""The direction for hard problems: a Riccati pass gives a Newton step as feedback on the state.

It costs the cube of the number of states for each step, and in return is not slowed by unstable modes,
controls that enter linearly, or stiff penalties.
"""

from __future__ import annotations

import math

import numpy as np

from hmpmas.model.buffers import Array, Repeated, evaluate, over_rows
from hmpmas.solver.minimisation import ControlBox
from hmpmas.solver.plan import Mode
from hmpmas.solver.scales import run_length
from hmpmas.solver.sweep import Stage, Sweep

# How much stiffer than the cost the linearised guard is held at a crossing.
_GUARD_STIFFNESS = 1e5
_BLOCK = 256


class Riccati:
    """Matrices act on (change of the row, 1, change of the control), so one holds both slope and curvature."""

    def __init__(self, sweep: Sweep, box: ControlBox) -> None:
        self._sweep, self._box = sweep, box
        self._stages = [_StageFeedback(sweep, stage) for stage in sweep.stages]
        self.length = 1.0

    def backward(self, damping: float, cost_scale: float) -> float:
        """Compute the feedback about the present run. Returns the saving that a full step promises."""
        sweep, box = self._sweep, self._box
        natural = np.fmax(sweep.curvature, cost_scale / run_length(sweep) / box.reach**2) * box.spans
        value = np.zeros((1, 1))
        for feedback in reversed(self._stages):
            value = feedback.through_exit(value, cost_scale)
            value = feedback.through_steps(value, damping * box.part(natural, feedback.stage))
            value = feedback.through_entry(value)
        return -float(value[-1, -1]) / 2

    def steer(self, stage: Stage) -> None:
        """Set a leg's controls by the feedback, for a step of `length`."""
        self._stages[stage.index].steer(self.length)


class _StageFeedback:
    def __init__(self, sweep: Sweep, stage: Stage) -> None:
        self.stage, layout, count = stage, stage.layout, len(stage.nodes)
        self._size = layout.n_costates
        self._old_rows, self._old_controls = np.empty_like(stage.rows), np.empty_like(stage.controls)
        self._wanted, self._moves = np.empty_like(stage.controls), np.empty_like(stage.controls)
        self._gains = np.empty((count, layout.n_controls, self._size))
        self._duration_gain = np.zeros(self._size + 1)
        rows, rest = stage.step_inputs[0], stage.step_inputs[2:]
        bounds = [Repeated(bound) for bound in (stage.phase.lower, stage.phase.upper)]
        self._steer = over_rows(
            stage.phase.kernels.steer,
            [rows, self._wanted, *rest, self._old_rows[:-1], self._gains, *bounds],
            [stage.rows[1:], stage.controls],
        )

    def through_exit(self, value: Array, cost_scale: float) -> Array:
        stage, size = self.stage, self._size
        self._old_rows[:], self._old_controls[:] = stage.rows, stage.controls
        inputs = [array[None] for array in (*stage.exit_inputs, stage.costate_after, stage.multiplier)]
        jacobian, hessian, normal = evaluate(stage.exit_kernels.expand, *inputs)
        jump = np.zeros((len(value), size + 1))
        jump[:-1, :-1], jump[-1, -1] = jacobian.reshape(-1, size), 1
        value = jump.T @ value @ jump
        value[:-1, :-1] += hessian.reshape(size, size)
        if stage.mode is Mode.CROSSED:
            normal /= stage.tangents[-1, stage.layout.roughness] * stage.duration
            value[:-1, :-1] += _GUARD_STIFFNESS * cost_scale * normal.T * normal
        return value

    def through_steps(self, value: Array, damping: Array) -> Array:
        stage, one = self.stage, self._size
        count, controls = stage.controls.shape
        below, above = (
            (stage.phase.lower - stage.controls).tolist(),
            (stage.phase.upper - stage.controls).tolist(),
        )
        laws, extra = np.zeros((count, controls, one + 1 + controls)), damping.tolist()
        for stop in range(count, 0, -_BLOCK):
            block = slice(max(stop - _BLOCK, 0), stop)
            jacobians, hessians = self._expand(block)
            for i in reversed(range(block.start, stop)):
                jacobian = jacobians[i - block.start]
                value = jacobian.T.dot(value.dot(jacobian))
                value += hessians[i - block.start]
                for j in reversed(range(controls)):
                    value = _minimise_last(value, one, extra[i][j], below[i][j], above[i][j], laws[i, j])
            value = (value + value.T) / 2
        # Each control's law may use the controls before it: put theirs in.
        for j in range(1, controls):
            laws[:, j : j + 1, : one + 1] += (
                laws[:, j : j + 1, one + 1 : one + 1 + j] @ laws[:, :j, : one + 1]
            )
        self._gains[:], self._moves[:] = laws[:, :, :one], laws[:, :, one]
        return value

    def _expand(self, block: slice) -> tuple[Array, Array]:
        stage, size = self.stage, self._size
        rows, others = stage.step_inputs[0], stage.step_inputs[1:]
        jacobian, hessian = evaluate(
            stage.phase.kernels.expand,
            rows[block],
            *(each[block] for each in others),
            stage.costates[1:][block],
        )
        count, full = len(jacobian), size + 1 + stage.layout.n_controls
        real = np.delete(np.arange(full), size)
        jacobians, hessians = np.zeros((count, size + 1, full)), np.zeros((count, full, full))
        jacobians[:, :size, real], jacobians[:, size, size] = jacobian.reshape(count, size, -1), 1
        hessians[:, real[:, None], real] = hessian.reshape(count, full - 1, full - 1)
        hessians[:, size, size + 1 :] = hessians[:, size + 1 :, size] = stage.gradient[block]
        return jacobians, hessians

    def through_entry(self, value: Array) -> Array:
        """Replace the change of the duration by what determines it."""
        stage, duration = self.stage, self.stage.layout.duration
        self._duration_gain[:] = 0
        if stage.mode is Mode.CROSSED:
            self._duration_gain[:] = -value[duration] / abs(value[duration, duration])
            self._duration_gain[duration] = 0
        elif not stage.follows:
            self._duration_gain[stage.layout.time] = -1
        substitution = np.eye(len(value))
        substitution[duration] = self._duration_gain
        return substitution.T @ value @ substitution

    def steer(self, length: float) -> None:
        stage, size, duration = self.stage, self._size, self.stage.layout.duration
        if stage.mode is Mode.CROSSED:
            moved = stage.rows[0, :size] - self._old_rows[0, :size]
            change = float(self._duration_gain[:-1] @ moved + length * self._duration_gain[-1])
            if math.isfinite(change):
                stage.duration = min(max(stage.duration + change, stage.duration / 2), 2 * stage.duration)
        stage.rows[0, duration] = stage.duration
        self._wanted[:] = self._old_controls + length * self._moves
        self._steer()


def _minimise_last(value: Array, one: int, damping: float, below: float, above: float, law: Array) -> Array:
    """Minimise a quadratic form over its last variable, within bounds, and write that variable's law."""
    row, rest = value[-1, :-1], value[:-1, :-1]
    slope, curvature = value.item(-1, one), value.item(-1, -1)
    if below == above or (slope > 0 and below == 0) or (slope < 0 and above == 0):
        return rest
    curvature = abs(curvature) + damping
    if not curvature > 0:
        return rest
    move = -slope / curvature
    if below <= move <= above:
        gain = np.multiply(row, -1 / curvature, out=law[: len(row)])
        return rest + row[:, None] * gain
    law[one] = move = min(max(move, below), above)
    push = move * row
    rest[one] += push
    rest[:, one] += push
    rest[one, one] += move * move * curvature
    return rest
