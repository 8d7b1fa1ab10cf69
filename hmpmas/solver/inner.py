"""The inner loop: forward-backward sweeps that find the controls for fixed controlled times."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hmpmas.model.buffers import Array
from hmpmas.solver.minimisation import (
    ControlBox,
    may_have_other_minima,
    minimise_in_empty_legs,
    other_minima,
)
from hmpmas.solver.plan import TIMELESS
from hmpmas.solver.quasi_newton import QuasiNewton
from hmpmas.solver.riccati import Riccati
from hmpmas.solver.safeguard import Safeguard
from hmpmas.solver.status import Stop
from hmpmas.solver.sweep import Sweep

_LARGEST_RICCATI_MATRIX = 160
# Sweeps are given up when this many in a row have saved next to nothing.
_STAGNANT_SWEEPS, _STAGNANT_DEAR_SWEEPS = 25, 6
_INDIFFERENCE = 2e-3
_FAR_DEARER = 0.04


class Rival(NamedTuple):
    """The best run known. One that stays far dearer is worth neither precision nor patience."""

    cost: float = math.inf
    needed_riccati: bool = False
    # The count of sweeps at which a run that is still far dearer is given up.
    patience: float = math.inf

    def far_cheaper_than(self, cost: float, scale: float) -> bool:
        return cost > self.cost + _FAR_DEARER * scale


class InnerLoop:
    def __init__(self, sweep: Sweep, rival: Rival) -> None:
        self._sweep, self._rival = sweep, rival
        self.box = ControlBox(sweep)
        self._quasi_newton = QuasiNewton(len(sweep.controls))
        self._riccati: Riccati | None = None
        self._damping = 1e-2
        self._safeguard = Safeguard(sweep)
        self.needs_riccati = sweep.plan.needs_riccati
        # The time integral of H - min H, as of the last sweep.
        self.gap = math.inf
        self.cost_scale = 1.0
        self.path_binds = False
        size = max(stage.layout.n_costates + stage.layout.n_controls for stage in sweep.stages)
        # About the number of ordinary sweeps that a few Riccati passes cost.
        self._patience = 40 + size * size // 4 if size <= _LARGEST_RICCATI_MATRIX else math.inf
        self._has_linear = bool(self.box.linear.any())

    @property
    def indifference(self) -> float:
        """Savings below this cannot matter to how the run ranks."""
        return _INDIFFERENCE * max(self._sweep.merit - self._rival.cost, 0.0)

    def restart(self) -> None:
        """After a change of the penalties."""
        self._quasi_newton.forget()

    def solve(self, tolerance: float) -> None:
        """Sweep until the gap is within `tolerance`, or no sweep helps. Both passes are up to date."""
        sweep = self._sweep
        self.box.measure()
        self._descend(tolerance)
        while self._leap(tolerance):
            self._descend(tolerance)
        if minimise_in_empty_legs(sweep, [stage for stage in sweep.stages if stage.mode not in TIMELESS]):
            sweep.run()

    def _descend(self, tolerance: float) -> None:
        sweep = self._sweep
        patience = self._patience / 3 if self._has_linear or self.path_binds else self._patience
        merits: list[float] = []
        while True:
            move, savings, curvature = self.box.hamiltonian_minimisation(sweep.gradient)
            self.gap = float(savings.sum())
            if not math.isfinite(self.gap):
                raise Stop("not_finite")
            indifference = self.indifference
            if self.gap <= max(tolerance, indifference / 4):
                return
            sweep.context.check_budget()
            if sweep.merit < -1e13 * max(self.cost_scale, sweep.context.typical_cost):
                raise Stop("unbounded")
            merits.append(sweep.merit)
            if _saving(merits, _STAGNANT_DEAR_SWEEPS) < indifference and self.gap < 5 * indifference:
                return
            if self.needs_riccati:
                stagnant = _saving(merits, _STAGNANT_SWEEPS) < max(
                    10 * tolerance, 1e-3 * min(self.gap, self.cost_scale)
                )
                if stagnant or not self._riccati_step(tolerance):
                    return
            elif len(merits) > patience or not self._quasi_newton_step(move, curvature):
                if math.isinf(patience) or (
                    self._rival.far_cheaper_than(sweep.merit, self.cost_scale)
                    and not self._rival.needed_riccati
                ):
                    return
                self.needs_riccati, merits = True, []

    def _quasi_newton_step(self, move: Array, curvature: Array) -> bool:
        sweep, box = self._sweep, self.box
        controls, gradient = sweep.controls.copy(), sweep.gradient.copy()
        if self._has_linear:
            # A proximal term, for H has no curvature in these controls.
            proximal = self.cost_scale / sweep.context.horizon * box.linear * box.spans / box.reach**2
            curvature = np.maximum(curvature, proximal)
        while True:
            direction = self._quasi_newton.direction(gradient, curvature, move != 0)

            def propose(length: float, direction: Array = direction) -> float:
                sweep.controls[:] = box.clip(controls + length * direction)
                return float(gradient @ (controls - sweep.controls))

            if self._safeguard.search(propose, sweep.forward, trials=25):
                sweep.backward()
                self._quasi_newton.learn(sweep.controls - controls, sweep.gradient - gradient)
                return True
            if not self._quasi_newton:
                return False
            self._quasi_newton.forget()

    def _riccati_step(self, tolerance: float) -> bool:
        sweep = self._sweep
        riccati = self._riccati = self._riccati or Riccati(sweep, self.box)
        self.box.measure()
        while self._damping < 1e9:
            promised = riccati.backward(self._damping, self.cost_scale)
            # With unstable modes or stiff penalties the gap overstates what is left to gain.
            if 0 <= promised <= 0.01 * tolerance and self._damping < 1e-5 and self.gap <= 1e3 * tolerance:
                return False

            def propose(length: float, promised: float = promised) -> float:
                riccati.length = length
                return 2 * length * promised

            before = sweep.merit
            length = promised > 0 and self._safeguard.search(
                propose, lambda: sweep.forward(riccati.steer), trials=5
            )
            if length:
                sweep.backward()
                trusted = length == 1 and before - sweep.merit > 0.3 * promised - self._safeguard.noise
                self._damping = (
                    max(self._damping / 10, 1e-11) if trusted else self._damping * (1 if length > 0.3 else 4)
                )
                return True
            sweep.context.check_budget()
            self._damping = max(30 * self._damping, 1e-6)
        self._damping = 1.0
        return False

    def _leap(self, tolerance: float) -> bool:
        """Move controls that sit in a local minimum of H to the global one, at as many nodes as pays."""
        sweep, box = self._sweep, self.box
        stages = [stage for stage in sweep.stages if stage.duration > 0 and may_have_other_minima(stage)]
        if not stages:
            return False
        controls, best, savings = sweep.controls.copy(), sweep.controls.copy(), np.zeros(len(sweep.controls))
        for stage in stages:
            box.part(best, stage)[:], lowered = other_minima(sweep, stage)
            box.part(savings, stage)[:] = lowered[:, None] * box.part(box.spans, stage)
        worthwhile = np.sort(savings[savings > tolerance])[::-1]
        if not worthwhile.size:
            return False
        sweep.context.check_budget()

        def propose(length: float) -> float:
            moved = savings >= worthwhile[int(length * (len(worthwhile) - 1))]
            sweep.controls[:] = np.where(moved, best, controls)
            return float(savings[moved].sum())

        before = sweep.merit
        if not self._safeguard.search(propose, sweep.forward, trials=6):
            return False
        sweep.backward()
        self._quasi_newton.forget()
        return sweep.merit < before


def _saving(merits: list[float], sweeps: int) -> float:
    return merits[-1 - sweeps] - merits[-1] if len(merits) > sweeps else math.inf
