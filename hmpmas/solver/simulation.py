"""Plain runs with constant controls, which find out what course a choice of times leads to."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hmpmas.model.buffers import Array, evaluate, over_rows
from hmpmas.solver.constraints import GUARD_TIE
from hmpmas.solver.context import Context
from hmpmas.solver.plan import Leg, Mode, level_leg, steps_for
from hmpmas.solver.sweep import ROUGHNESS_LIMIT

# (phase, earliest end, latest end) -> when a controlled phase ends.
Chooser = Callable[[int, float, float], float]


@dataclass(frozen=True)
class Run:
    legs: tuple[Leg, ...]
    cost: float


class _Integrator:
    """One phase on an even grid of a given size."""

    def __init__(self, context: Context, index: int, steps: int) -> None:
        layout = self._layout = context.phases[index].layout
        self.rows, self._controls = (
            np.zeros((steps + 2, layout.width)),
            np.zeros((steps + 1, layout.n_controls)),
        )
        watched, lengths = np.zeros((steps + 1, 2 * layout.n_watched)), np.full(steps + 1, 1 / steps)
        lengths[0] = 0
        # The guard at the nodes and the middles of the steps.
        self.guard = watched.ravel()[2 * layout.n_watched - 1 :: layout.n_watched or 1]
        unused = np.zeros_like(watched)
        inputs = (self.rows[:-1], self._controls, lengths, unused, unused, context.constants)
        self._call = over_rows(context.kernel(index, "advance"), inputs, [self.rows[1:], watched])

    def run(self, row: Array, level: Array, duration: float) -> None:
        self.rows[0], self._controls[:] = row, level
        self.rows[0, self._layout.duration] = duration
        self._call()


class Simulator:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._integrators: dict[tuple[int, int], _Integrator] = {}

    def steps(self, index: int, duration: float) -> int:
        context = self._context
        return max(
            steps_for(duration, context.horizon, context.settings.steps),
            math.ceil(context.phases[index].density * duration),
        )

    def run(self, levels: Sequence[Array], choose: Chooser) -> Run | None:
        """None if the run overflows."""
        return self._unfold(0, self._context.first_row, self._context.start, levels, choose)

    def after(
        self, index: int, row: Array, time: float, levels: Sequence[Array], choose: Chooser
    ) -> Run | None:
        """The rest of a run whose phase `index` ends in `row`."""
        if index + 1 == len(self._context.phases):
            return Run((), 0.0)
        return self._unfold(index + 1, self._leave(index, row, ends_run=False), time, levels, choose)

    def _unfold(
        self, first: int, row: Array, time: float, levels: Sequence[Array], choose: Chooser
    ) -> Run | None:
        context, legs = self._context, []
        for index in range(first, len(context.phases)):
            mode, end = self._scheduled_end(index, time, choose)
            reached = self._integrate(index, row, levels[index], end - time)
            if reached is None:
                return None
            last_row, crossing = reached
            if crossing is not None:
                mode, end = Mode.CROSSED if crossing > 0 else Mode.INSTANT, time + crossing
            legs.append(level_leg(mode, self.steps(index, end - time), levels[index], end))
            ends_run = mode is Mode.HORIZON or index + 1 == len(context.phases)
            row, time = self._leave(index, last_row, ends_run), end
            if ends_run:
                break
        return Run(tuple(legs), float(row[0])) if math.isfinite(row[0]) else None

    def _scheduled_end(self, index: int, time: float, choose: Chooser) -> tuple[Mode, float]:
        context, phase = self._context, self._context.phases[index]
        if phase.fixed_time is not None and phase.fixed_time <= context.end:
            return (Mode.FIXED, phase.fixed_time) if phase.fixed_time >= time else (Mode.PASSED, time)
        earliest = time + phase.shortest
        if not phase.controlled or earliest > context.end + context.instant:
            return Mode.HORIZON, context.end
        latest = context.end
        for later in context.phases[index + 1 :]:
            if not later.controlled:
                break
            latest -= later.shortest
        latest = max(min(latest, time + phase.longest), earliest)
        return Mode.CHOSEN, min(max(choose(index, earliest, latest), earliest), latest, context.end)

    def _leave(self, index: int, row: Array, ends_run: bool) -> Array:
        leave = self._context.model.exit(index, ends_run).leave
        unused = np.zeros((1, leave.nnz_in(1)))
        return evaluate(leave, row[None], unused, unused, unused, self._context.constants)[0][0]

    def _integrate(
        self, index: int, row: Array, level: Array, duration: float
    ) -> tuple[Array, float | None] | None:
        """The last row, and how long the guard took to be met if it was. Steps double until they are stable."""
        context, phase = self._context, self._context.phases[index]
        layout = phase.layout
        steps, previous = 2 ** math.ceil(math.log2(self.steps(index, duration))), None
        while True:
            if (index, steps) not in self._integrators:
                self._integrators[index, steps] = _Integrator(context, index, steps)
            integrator = self._integrators[index, steps]
            integrator.run(row, level, duration)
            rows, guard = integrator.rows[1:], integrator.guard
            met = None
            if layout.has_guard:
                size = phase.thresholds[-1] or np.abs(guard[:9][np.isfinite(guard[:9])]).max(initial=0.0)
                if guard[0] >= -GUARD_TIE * size:
                    return rows[0].copy(), 0.0
                met = int(np.argmax(guard >= 0)) or None
            last = steps if met is None else (met + 1) // 2
            if rows[last, layout.roughness] < ROUGHNESS_LIMIT / 2:
                if previous is not None:
                    phase.density = max(phase.density, steps / duration)
                if met is None:
                    return rows[-1].copy(), None
                if last > steps // 8:
                    return self._crossing(rows, guard, met, duration / steps)
                # The guard was met early on a grid made for the whole horizon: look closer.
                return self._closer(index, row, level, duration * (last + 1) / steps) or self._crossing(
                    rows, guard, met, duration / steps
                )
            states = rows[: last + 1, layout.states]
            if previous is not None and _agree(previous, states[-1]):
                context.widen_scales(index, states)
            steps, previous = 2 * steps, states[-1].copy()
            if steps > context.settings.max_steps or not duration > 0:
                return None

    def _closer(
        self, index: int, row: Array, level: Array, duration: float
    ) -> tuple[Array, float | None] | None:
        reached = self._integrate(index, row, level, duration) if duration > self._context.instant else None
        return reached if reached and reached[1] is not None else None

    @staticmethod
    def _crossing(rows: Array, guard: Array, met: int, step: float) -> tuple[Array, float]:
        node = (met - 1) // 2
        # Between the nodes where possible, so that the state lands exactly on a linear guard.
        before, after = (2 * node, 2 * node + 2) if guard[2 * node + 2] >= 0 else (met - 1, met)
        place = (before + (after - before) * guard[before] / (guard[before] - guard[after])) / 2
        return rows[node] + (place - node) * (rows[node + 1] - rows[node]), float(place * step)


def _agree(first: Array, second: Array) -> bool:
    return bool((np.abs(first - second) <= 0.01 * np.abs(second).max()).all() and np.isfinite(second).all())
