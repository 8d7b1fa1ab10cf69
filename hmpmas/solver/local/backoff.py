"""Keeping a constraint on the controls between its nodes too.

Controls are linear between knots, so such a constraint bulges, most of all where they jump. Held back by a share of
that bulge, it holds throughout. Only the price of that then asks for a finer grid, and not each excursion.
"""

from __future__ import annotations

from hmpmas.jit.language import compiled
from hmpmas.solver.local.constraints import Kind
from hmpmas.solver.local.workspace import Workspace

# A parabola that is at most 0 at its ends and middle rises above 0 by at most a quarter of its bulge.
_OF_BULGE = 0.27
# The share of the error allowed that an excursion may keep.
_LEFT = 0.3


@compiled
def back_off(work: Workspace, aim: float) -> None:
    """After the constraints have been measured, which clears their offsets."""
    constraints = work.constraints
    for track in work.run.tracks if work.backs_off else work.run.tracks[:0]:
        count = track.model.watch.outputs
        for place in range(count if track.stride == 2 else 0):
            for interval in range((len(track.controls) - 1) * track.model.steered[place]):
                middle = track.first_value + (2 * interval + 1) * count + place
                if constraints.kinds[middle] != Kind.INEQUALITY:
                    continue
                values = work.run.values
                bulge = values[middle] - (values[middle - count] + values[middle + count]) / 2
                offset = _OF_BULGE * bulge - _LEFT * aim * constraints.scales[middle]
                for side in range(3):
                    row = middle + (side - 1) * count
                    constraints.offsets[row] = max(constraints.offsets[row], offset)
