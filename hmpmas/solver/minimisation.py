"""Hamiltonian minimisation: the controls that minimise H within their bounds, and how far off the present are."""

from __future__ import annotations

import itertools

import numpy as np

from hmpmas.model.buffers import Array, evaluate
from hmpmas.solver.sweep import Stage, Sweep

_ACROSS = np.linspace(0.0, 1.0, 17)
_AROUND = np.outer([-1.0, 1.0], [1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0, 3.0, 10.0]).ravel()
_MOST_CORNER_CONTROLS = 4
_SOME_NODES = 100
# Minima nearer than this part of a control's range are within reach of a parabola.
_FAR = 0.02


class ControlBox:
    """Bounds, ranges and time weights for a sweep's flat vector of controls."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self.lower, self.upper, self.reach, self._weights, self.linear = np.empty((5, len(sweep.controls)))
        for stage in sweep.stages:
            self.part(self.lower, stage)[:] = stage.phase.lower
            self.part(self.upper, stage)[:] = stage.phase.upper
            self.part(self._weights, stage)[:] = stage.weights[:, None]
            self.part(self.linear, stage)[:] = stage.phase.kernels.linear_controls
        self._unbounded = not all(stage.phase.all_bounded for stage in sweep.stages)
        self._per_range = 1 / np.maximum(self.upper - self.lower, 1e-150)
        self._counts = np.array([stage.controls.size for stage in sweep.stages])
        self._measure_reach()
        self.measure()

    @staticmethod
    def part(flat: Array, stage: Stage) -> Array:
        return flat[stage.first_control : stage.first_control + stage.controls.size].reshape(
            stage.controls.shape
        )

    def measure(self) -> None:
        """Catch up with the legs' durations, and with the size of unbounded controls."""
        self.spans = self._weights * np.array([stage.duration for stage in self._sweep.stages]).repeat(
            self._counts
        )
        if self._unbounded:
            self._measure_reach()

    def _measure_reach(self) -> None:
        for stage in self._sweep.stages:
            self.part(self.reach, stage)[:] = stage.phase.reach(stage.controls)

    def clip(self, controls: Array) -> Array:
        return np.minimum(np.maximum(controls, self.lower), self.upper)

    def hamiltonian_minimisation(self, gradient: Array) -> tuple[Array, Array, Array]:
        """The move of each control to the least H, the cost that it promises to save, and the curvature used.

        H is averaged around each node and taken as a parabola, which it is for a quadratic cost. Where it is
        flat or concave the move goes to a bound.
        """
        sweep, steepness = self._sweep, np.abs(gradient)
        curvature = np.fmax(sweep.curvature * self.spans, steepness * self._per_range)
        if self._unbounded:
            curvature = np.where(curvature > 0, curvature, steepness / self.reach)
        curvature += 1e-300
        move = self.clip(sweep.controls - gradient / curvature) - sweep.controls
        return move, -move * (gradient + 0.5 * curvature * move), curvature


def may_have_other_minima(stage: Stage) -> bool:
    """Whether slope and curvature at the present controls can miss the least H."""
    return not stage.phase.kernels.separable_quadratic or bool(np.count_nonzero(stage.curvature < 0))


def other_minima(sweep: Sweep, stage: Stage) -> tuple[Array, Array]:
    """For each node, the best controls and how much lower H is there, where they lie far from the present.

    Sampling is dear, so on a long leg it starts with some of the nodes and those beside a jump of a control.
    """
    controls, far = stage.controls, _FAR * stage.phase.reach(stage.controls)
    best, lowered = controls.copy(), np.zeros(len(controls))
    if stage.duration == 0 or not may_have_other_minima(stage):
        return best, lowered
    jumps = np.flatnonzero((np.abs(np.diff(controls, axis=0)) > far).any(axis=1))
    some = np.unique(
        np.concatenate([np.arange(0, len(controls), 1 + len(controls) // _SOME_NODES), jumps, jumps + 1])
    )
    for nodes in (some, np.arange(len(controls))):
        best[nodes], lowered[nodes] = _global_minimum(
            sweep, stage, stage.rows[1:][nodes], stage.costates[1:][nodes]
        )
        lowered *= (np.abs(best - controls) > far).any(axis=1)
        if len(nodes) == len(controls) or not lowered.any():
            break
    return best, lowered


def _global_minimum(
    sweep: Sweep, stage: Stage, rows: Array, costates: Array, rounds: int = 1
) -> tuple[Array, Array]:
    """For each row, the best controls found by sampling the whole box, and how much lower H is there.

    Samples that would break a path constraint are left out.
    """
    layout, phase, context = stage.layout, stage.phase, sweep.context
    node, own = context.kernel(stage.index, "node"), layout.controls
    rows, reach = rows.copy(), phase.reach(stage.controls)

    def probe(points: Array, repeats: int) -> list[Array]:
        return evaluate(node, points, np.repeat(costates, repeats, axis=0), context.constants)

    first, *_, watched = probe(rows, 1)
    allowed = np.maximum(watched, 0.0)[:, None, :]
    least, everyone = first[:, 0].copy(), np.arange(len(rows))

    def try_out(samples: Array, columns: slice) -> None:
        count = samples.shape[1]
        points = np.repeat(rows, count, axis=0)
        points[:, columns] = samples.reshape(len(points), -1)
        values, *_, excess = probe(points, count)
        usable = np.isfinite(values.reshape(-1, count)) & (
            excess.reshape(len(rows), count, -1) <= allowed
        ).all(axis=2)
        values = np.where(usable, values.reshape(-1, count), np.inf)
        best = values.argmin(axis=1)
        better = values[everyone, best] < least
        rows[better] = points[(everyone * count + best)[better]]
        least[better] = values[everyone, best][better]

    if 1 < layout.n_controls <= _MOST_CORNER_CONTROLS and phase.all_bounded and may_have_other_minima(stage):
        corners = np.array(list(itertools.product(*zip(phase.lower, phase.upper, strict=True))))
        try_out(np.broadcast_to(corners, (len(rows), *corners.shape)), own)
    for _ in range(rounds):
        before = least.copy()
        for j in range(layout.n_controls):
            _, _, _, slope, curvature, _ = probe(rows, 1)
            now = rows[:, own.start + j, None]
            newton = np.divide(
                -slope[:, j], curvature[:, j], out=np.zeros(len(rows)), where=curvature[:, j] > 0
            )
            samples = [now + newton[:, None], now + reach[j] * _AROUND]
            if phase.bounded[j]:
                samples.append(
                    np.broadcast_to(phase.lower[j] + reach[j] * _ACROSS, (len(rows), len(_ACROSS)))
                )
            try_out(
                np.clip(np.hstack(samples), phase.lower[j], phase.upper[j]),
                slice(own.start + j, own.start + j + 1),
            )
        if (before - least <= 1e-12 * np.abs(least)).all():
            break
    return rows[:, own], first[:, 0] - least


def minimise_in_empty_legs(sweep: Sweep, stages: list[Stage]) -> bool:
    """Give legs that take no time the controls they would start with, on which their H depends.

    The cost does not feel these controls, so no descent moves them. True if any changed.
    """
    changed = False
    for stage in stages:
        if stage.duration > 0 or not stage.layout.n_controls:
            continue
        row, costate = stage.rows[1:2], stage.costates[:1]
        if may_have_other_minima(stage) or stage.layout.n_watched > stage.layout.has_guard:
            best = _global_minimum(sweep, stage, row, costate, rounds=20)[0][0]
        else:
            best = _vertex(sweep, stage, row, costate)
        if (np.abs(stage.controls - best) > 1e-7 * stage.phase.reach(stage.controls)).any():
            stage.controls[:] = best
            changed = True
    return changed


def _vertex(sweep: Sweep, stage: Stage, row: Array, costate: Array) -> Array:
    """The exact minimiser of a convex sum of parabolas."""
    context, phase = sweep.context, stage.phase
    *_, slope, curvature, _ = evaluate(context.kernel(stage.index, "node"), row, costate, context.constants)
    now = stage.controls[0]
    flat = -np.sign(slope[0]) * np.where(phase.bounded, phase.span, 0.0)
    return np.clip(
        now + np.divide(-slope[0], curvature[0], out=flat, where=curvature[0] > 0), phase.lower, phase.upper
    )
