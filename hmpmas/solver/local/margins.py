"""Giving up a margin from a guard that nothing can provide, as when a phase starts exactly on its guard."""

from __future__ import annotations

from hmpmas.jit.language import Vector, compiled
from hmpmas.model.system import Until
from hmpmas.solver.local.run import Row, Track
from hmpmas.solver.local.schedule import MARGIN
from hmpmas.solver.local.workspace import Workspace
from hmpmas.solver.plan import End

# A margin is out of reach if this share of it is still missing at such a price, on the scales of cost and guard.
_MISSING, _HIGH_PRICE = 0.2, 100.0


@compiled
def waive_margins(work: Workspace, earlier: Vector) -> bool:
    """True if a leg has given one up. `earlier` has the values of the round before."""
    waived = False
    for track in work.run.tracks:
        leg, count = track.leg, track.model.watch.outputs
        if leg.phase.until != Until.GUARD:
            continue
        for node in range(len(track.nodes)):
            row = track.first_value + (node + 1) * count - 1
            if _is_out_of_reach(work, earlier, row, work.constraints.margins[row]):
                leg.waives_entry, leg.waives_inside, waived = leg.waives_entry or node == 0, node > 0, True
        row = track.first_exit + (Row.RISING if leg.ending == End.GUARD else Row.MET)
        if _is_out_of_reach(work, earlier, row, work.constraints.margins[row]):
            leg.waives_exit, waived = True, True
        if leg.ending == End.GUARD and not leg.waives_latest and _is_met_just_too_late(work, earlier, track):
            leg.waives_latest, waived = True, True
    return waived


@compiled
def _is_met_just_too_late(work: Workspace, earlier: Vector, track: Track) -> bool:
    margin = MARGIN * work.context.tolerance * work.context.system.horizon
    rate = -work.run.values[track.first_exit + Row.RISING]
    at_latest = track.end > track.window.latest - margin
    return at_latest and _is_out_of_reach(work, earlier, track.first_exit + Row.MET, margin * rate)


@compiled
def _is_out_of_reach(work: Workspace, earlier: Vector, row: int, margin: float) -> bool:
    """Whether the margin alone is broken, and stays so."""
    offset, price = work.constraints.offsets[row], work.run.prices[row] * work.constraints.scales[row]
    excess, dear = work.run.values[row] + offset, price > _HIGH_PRICE * work.effort_scale
    return (
        dear and _MISSING * margin < excess < (2 - _MISSING) * margin and 2 * excess > earlier[row] + offset
    )
