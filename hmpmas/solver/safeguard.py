"""The step length, for controls and times alike: a step is taken only if the cost falls."""

from __future__ import annotations

from collections.abc import Callable

from hmpmas.solver.status import Obstacle, Stop
from hmpmas.solver.sweep import ROUGHNESS_LIMIT, Sweep

# A phase that shortens this many steps in a row is in the way, not just overshot.
_TIMES_BLOCKED = 3


class Safeguard:
    def __init__(self, sweep: Sweep, moves_times: bool = False) -> None:
        self._sweep, self._moves_times = sweep, moves_times
        self._blocked = 0

    @property
    def noise(self) -> float:
        """Changes of the merit that rounding and event location can cause."""
        sweep = self._sweep
        return (1e-14 + sweep.event_precision**2) * (abs(sweep.cost) + sweep.penalty) + sweep.state_rounding

    def search(
        self,
        propose: Callable[[float], float],
        attempt: Callable[[], Obstacle | None],
        trials: int,
        slack: float = 0.0,
    ) -> float:
        """Backtrack from a full step. Returns the length taken, or 0 with the sweep as it was.

        `propose(length)` changes the sweep and returns the saving that the slope promises, and `attempt`
        brings its merit up to date. A trial that overflows or loses its guard is rejected like any other.
        """
        sweep = self._sweep
        saved, before, allowance = sweep.save(), sweep.merit, self.noise + slack
        length, obstacle, failed = 1.0, None, None
        for _ in range(trials):
            promised = propose(length)
            try:
                failed = attempt() if promised > 0 else None
            except Stop:
                sweep.restore(saved)
                sweep.run()
                raise
            saving = before - sweep.merit
            if promised > 0 and not failed and saving >= 1e-4 * promised - allowance:
                break
            obstacle = failed or obstacle
            sweep.restore(saved)
            # The minimum of the parabola through what is known, kept within reason.
            fitted = 0.25 if failed or not promised > 0 else promised / (2 * (promised - saving))
            length *= min(max(fitted, 0.1), 0.5)
            if 0 < promised < allowance:
                length = 0.0
                break
        else:
            length = 0.0
        if not length:
            sweep.run()
        self._blocked = self._blocked + 1 if obstacle and self._is_real(obstacle) else 0
        if obstacle and (self._blocked >= _TIMES_BLOCKED or (self._blocked and failed and not length)):
            sweep.backward()
            raise obstacle
        return length

    def _is_real(self, obstacle: Obstacle) -> bool:
        """Wild controls are rough on any grid. The grid is to blame only if the accepted run is rough too."""
        roughness = self._sweep.stages[obstacle.phase].roughness
        return obstacle.at_guard or self._moves_times or roughness > ROUGHNESS_LIMIT / 8
