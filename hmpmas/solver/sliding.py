"""Moving a solved run along the time axis, together with its grid.

A grid is fine only around the jumps of the controls, and so holds them where they are. A whole pulse can then be stuck
early or late though each of its edges is right. H shows this: it steps up or down across the pulse.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hmpmas.result.types import Array, Ending
from hmpmas.solver.engine import Engine
from hmpmas.solver.legs import new_leg, plan_of
from hmpmas.solver.outcome import Outcome
from hmpmas.solver.plan import Leg, Plan

# No interval shrinks by more than this share.
_MOST_SHRINKING = 0.8
# A knot this near to its leg's end, as a share of the leg, is dropped.
_AT_AN_END = 1e-7
# A run first slides by this share of the horizon, if that promises so many tolerances. It does so a few times at most.
_FIRST_SHIFT, _WORTH_A_SLIDE, _MOST_SLIDES = 0.005, 10.0, 8
# On a gentle slope, a run that is not final goes up to this share to gain what is worthwhile.
_MOST_FIRST_SHIFT = 0.03
# A slide that changes the cost by less than this share of its promise has been undone, as by a constraint.
_UNDONE = 0.1


def slid(engine: Engine, outcome: Outcome, solve: Callable[[Plan], Outcome | None]) -> Outcome:
    """The cheapest run that sliding leads to."""
    if outcome.ends[-1] == 0:
        return outcome
    shift = _FIRST_SHIFT * engine.horizon
    worthwhile = max(_WORTH_A_SLIDE * engine.settings.tolerance, outcome.aim) * outcome.scale
    for count in range(_MOST_SLIDES):
        slide = _Slide(engine, outcome)
        if count == 0 and not outcome.final and slide.slope > 0:
            shift = max(shift, min(2 * worthwhile / slide.slope, _MOST_FIRST_SHIFT * engine.horizon))
        shift = min(shift, slide.longest)
        if not (promise := slide.slope * shift) > worthwhile:
            break
        moved = solve(plan) if engine.is_possible(plan := slide.plan(shift)) else None
        if moved is None or not moved.converged or abs(gain := outcome.cost - moved.cost) < _UNDONE * promise:
            break
        shift *= 2.0 if gain > promise / 2 else 0.5 if gain > 0 else 0.25
        outcome = moved if gain > 0 else outcome
    return outcome


class _Slide:
    """Lengthens the intervals where H is low, and shortens those where it is high. Fine ones stay nearly rigid."""

    def __init__(self, engine: Engine, outcome: Outcome) -> None:
        self._engine, self._outcome = engine, outcome
        spans = zip(outcome.legs, outcome.starts, outcome.ends, strict=True)
        self._knots = [start + leg.knots * (end - start) for leg, start, end in spans]
        self._times = np.concatenate(self._knots)
        levels, widths = engine.levels(outcome.solution, len(self._times)), np.diff(self._times).clip(0.0)
        levels = (levels[1:] + levels[:-1]) / 2
        stretches = widths**2 * (np.average(levels, weights=widths**2) - levels)
        shifts = np.append(0.0, stretches.cumsum())
        unit = float(abs(shifts).max()) or 1.0
        self._shifts = shifts / unit
        # The cost saved, to first order, for each unit of the largest shift. And the most that this shift may be.
        self.slope = -float(levels @ stretches) / unit
        shrinking = (-stretches[widths > 0] / widths[widths > 0]).max()
        self.longest = _MOST_SHRINKING * unit / shrinking if shrinking > 0 else 0.0

    def plan(self, shift: float) -> Plan:
        """Fixed times stay, so the controls slide past them."""
        outcome, moved, start, legs = self._outcome, self._times + shift * self._shifts, 0.0, list[Leg]()
        for index, (ending, end) in enumerate(zip(outcome.course, outcome.ends, strict=True)):
            if outcome.starts[index] == end:
                end = start
            elif ending not in (Ending.FIXED, Ending.HORIZON) and end < self._engine.horizon:
                end = float(np.interp(end, self._times, moved))
            end, old = max(end, start), outcome.legs[index]
            knots, controls = old.knots, old.controls
            if end > start:
                knots = np.unique((moved - start) / (end - start))
                knots = np.concatenate([[0.0], knots[(knots > _AT_AN_END) & (knots < 1 - _AT_AN_END)], [1.0]])
                controls = self._controls(index, np.interp(start + knots * (end - start), moved, self._times))
            legs.append(new_leg(self._engine, index, ending, end, knots, controls))
            legs[-1].implicit, legs[-1].stride, start = old.implicit, old.stride, end
        plan = plan_of(legs)
        plan.is_resolved = True
        return plan

    def _controls(self, index: int, times: Array) -> Array:
        """Those of a phase at these old times, from every leg that has them."""
        phases, legs = self._engine.problem.phases, self._outcome.legs
        found = np.empty((len(times), len(phases[index].controls)))
        for column, name in enumerate(phases[index].controls):
            pieces = [
                np.stack([knots, leg.controls[:, list(phase.controls).index(name)]])
                for phase, leg, knots in zip(phases, legs, self._knots, strict=False)
                if name in phase.controls and (knots[-1] > knots[0] or leg is legs[index])
            ]
            found[:, column] = np.interp(times, *np.hstack(pieces))
        return found
