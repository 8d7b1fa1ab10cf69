"""The outer loop: quasi-Newton steps in the controlled times, with H(t-) - H(t+) as the gradient."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hmpmas.model.buffers import Array
from hmpmas.result.types import Iteration
from hmpmas.solver.inner import InnerLoop
from hmpmas.solver.quadratic_program import constrained_step, unexplained
from hmpmas.solver.safeguard import Safeguard
from hmpmas.solver.scales import run_length
from hmpmas.solver.status import Obstacle, Stop
from hmpmas.solver.sweep import Sweep

# The first and the longest step, as parts of the run. Longer ones would leave the optimum nearest the start.
_FIRST_STEP, _LONGEST_STEP = 0.04, 0.25
# The inner loop's gap may be this part of the saving that the next outer step promises.
_FORCING = 3e-3


class OuterLoop:
    def __init__(self, sweep: Sweep, inner: InnerLoop, inspect: Callable[[], None]) -> None:
        self._sweep, self._inner, self._inspect = sweep, inner, inspect
        self._schedule = sweep.schedule
        self._safeguard = Safeguard(sweep, moves_times=True)
        self.hessian = sweep.plan.time_hessian
        # False if the loop ended on a plateau, or because no step helped.
        self.at_minimum = True
        self.history = list(sweep.plan.history)
        self._sweeps_counted = sweep.context.sweeps - 1

    def solve(self, precision: float) -> None:
        """Move the times until the Hamiltonian is continuous; `precision` is relative to the cost."""
        try:
            if self._schedule.movable:
                self._iterate(precision)
            else:
                self._inner.solve(precision * self._inner.cost_scale)
        finally:
            self._record()

    def _iterate(self, precision: float) -> None:
        sweep, inner = self._sweep, self._inner
        tolerance = precision * inner.cost_scale
        accuracy = max(tolerance, (1e-4 if self.hessian is None else 1e-6) * inner.cost_scale)
        inner.solve(accuracy)
        last: tuple[Array, Array] | None = None
        while True:
            if self._tie_pressed_times():
                inner.solve(accuracy)
            times, gradient = self._movable_times(), sweep.jumps @ self._schedule.moves
            if not np.isfinite(gradient).all():
                raise Stop("not_finite")
            room = self._schedule.room(sweep.times)
            jump = float(np.abs(unexplained(gradient, *room)).max())
            hessian = (
                self.hessian if last is None else self._updated(times - last[0], gradient - last[1], jump)
            )
            step = self._step(hessian, gradient, jump, room)
            promised = -float(gradient @ step) / 2
            done = self._hamiltonian_continuity(
                jump, precision, promised if hessian is not None else math.inf
            )
            wanted = tolerance if done else max(tolerance, min(_FORCING * promised, 1e-4 * inner.cost_scale))
            if accuracy > wanted and inner.gap > (1 if done else 3) * wanted:
                inner.solve(accuracy := wanted)
                continue
            held = jump < 1e-9 * np.abs(gradient).max()
            curved = hessian is not None and promised <= max(10 * tolerance, inner.indifference)
            self.hessian, self.at_minimum = hessian, done and (held or curved)
            if done:
                return None
            if last is not None:
                self._inspect()
            sweep.context.check_budget()
            if len(self.history) + 1 >= sweep.context.settings.max_iterations:
                raise Stop("iteration_limit")
            self._record()
            last, accuracy = (times, gradient), wanted
            if not self._take(step, 2 * promised, accuracy):
                if self.hessian is None or promised < 100 * tolerance:
                    return inner.solve(tolerance)
                self.hessian = last = None

    def _hamiltonian_continuity(self, jump: float, precision: float, promised: float) -> bool:
        """Whether the largest jump of H that no bound accounts for is negligible."""
        scale, indifference = self._inner.cost_scale, self._inner.indifference
        worth = jump * run_length(self._sweep)
        # A larger jump will do once the curvature shows that little can be gained from it.
        return (
            worth <= 0.1 * precision**0.5 * scale
            or (worth <= 30 * precision**0.5 * scale and promised <= precision * scale)
            # The inner loop can do no better, so the jump is its noise.
            or (
                worth <= 100 * precision**0.5 * scale
                and promised <= min(self._inner.gap, 1e3 * precision * scale)
            )
            or (worth <= 200 * indifference and promised <= indifference)
        )

    def _tie_pressed_times(self) -> bool:
        """Let a time that presses on its duration's bound follow the crossing before it, not stand in its way."""
        sweep, tied = self._sweep, False
        for index, slope in zip(self._schedule.movable, sweep.jumps @ self._schedule.moves, strict=True):
            stage = sweep.stages[index]
            bound = stage.window.shortest if slope > 0 else stage.window.longest
            if stage.tie is None and abs(stage.duration - bound) <= sweep.context.instant:
                stage.tie, tied = -math.copysign(math.inf, slope), True
        if tied:
            sweep.run()
        return tied

    def _movable_times(self) -> Array:
        return np.array([self._sweep.stages[index].finish for index in self._schedule.movable])

    def _step(self, hessian: Array | None, gradient: Array, jump: float, room: tuple[Array, Array]) -> Array:
        length = max(run_length(self._sweep), 0.02 * self._sweep.context.horizon)
        if hessian is None:
            steepest = max(jump, 1e-9 * np.abs(gradient).max())
            hessian = np.eye(len(gradient)) * (steepest / (_FIRST_STEP * length) or 1.0)
        step = constrained_step(hessian, gradient, *room)
        return step * (_LONGEST_STEP * length / max(np.abs(step).max(), _LONGEST_STEP * length))

    def _updated(self, step: Array, change: Array, jump: float) -> Array | None:
        """BFGS, damped as Powell proposed so that it stays positive definite."""
        squared, curvature = float(step @ step), float(step @ change)
        if not squared > 0:
            return self.hessian
        hessian = self.hessian
        if hessian is None:
            # With no curvature seen yet, aim at a step three times as long.
            scale = max(curvature / squared, jump / (3 * squared**0.5))
            if not scale > 0:
                return None
            hessian = np.eye(len(step)) * scale
        response = hessian @ step
        expected = float(step @ response)
        if curvature < 0.2 * expected:
            blend = 0.8 * expected / (expected - curvature)
            change, curvature = blend * change + (1 - blend) * response, 0.2 * expected
        hessian = hessian + change[:, None] * (change / curvature) - response[:, None] * (response / expected)
        return hessian + np.diag(1e-10 * hessian.diagonal())

    def _take(self, step: Array, promised: float, accuracy: float) -> bool:
        sweep = self._sweep
        all_times, all_steps = np.array(sweep.times), self._schedule.moves @ step
        near = 1e-9 * sweep.context.horizon

        def propose(length: float) -> float:
            moved = (all_times + length * all_steps).tolist()
            for index in self._schedule.movable:
                stage, start, end = sweep.stages[index], moved[index], moved[index + 1]
                shortest, longest, earliest, latest, _ = stage.window
                stage.end = latest if end > latest - near else earliest if end < earliest + near else end
                stage.tie = (
                    -math.inf
                    if end < start + shortest + near
                    else math.inf
                    if end > start + longest - near
                    else None
                )
            return length * promised

        def attempt() -> Obstacle | None:
            if obstacle := sweep.forward():
                return obstacle
            sweep.backward()
            try:
                self._inner.solve(accuracy)
            except Obstacle as met:
                return met
            return None

        return self._safeguard.search(propose, attempt, trials=10, slack=min(accuracy, self._inner.gap)) > 0

    def _record(self) -> None:
        sweep, context = self._sweep, self._sweep.context
        if context.sweeps == self._sweeps_counted:
            return
        unreached = (math.nan,) * (len(context.phases) - len(sweep.stages))
        times, jumps = (*sweep.times[1:-1], *unreached), (*sweep.jumps[1:-1], *unreached)
        self.history.append(Iteration(times, sweep.cost, jumps, context.sweeps - self._sweeps_counted))
        self._sweeps_counted = context.sweeps
        if context.progress:
            shown = ", ".join(f"{time:.5g}" for time in sweep.times[1:-1])
            context.report(
                f"run {context.local_solves}, cost {sweep.cost:.8g}"
                + (f", switches at {shown}" if shown else "")
            )
