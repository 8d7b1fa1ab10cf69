"""A chosen switch on a jump in the data. The cost has a kink there, so each side has its own slope."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from hmpmas.direct.model import interpolate
from hmpmas.direct.sizes import Sizes
from hmpmas.direct.track import Track, best_controls
from hmpmas.unrolled.extras import is_same_hold


def hamiltonian_drop(tracks: Sequence[Track], sizes: Sizes, k: int, move: float, near: float) -> float:
    """H of phase k less H of the next, with the data of `move` after the switch between them.

    It is NaN where single points cannot tell: in a phase briefer than the move, on a corner, or where a limit is
    within the share `near` of binding.
    """
    pair, t = tracks[k : k + 2], tracks[k].nodes.t[-1:] + move
    controls = [interpolate(t, track.nodes.t, track.nodes.u) for track in pair]
    if len(pair) == 2:
        # The phase that gains time keeps a held control at the level of the phase that loses it.
        gains, loses = (0, 1) if move > 0 else (1, 0)
        own, other = pair[gains].phase.definition, pair[loses].phase.definition
        levels = dict(zip(other.controls, controls[loses][0], strict=True))
        for column, name in enumerate(own.controls):
            if is_same_hold(own, other, name):
                controls[gains][0, column] = levels[name]
    drop = 0.0
    for side, (track, u) in enumerate(zip(pair, controls, strict=True)):
        phase, limits = track.phase, sizes.limits[k + side]
        point = replace(track.nodes[:1] if side else track.nodes[-1:], t=t, u=u)
        point = replace(point, u=best_controls(phase, point, sizes.controls[k + side], limits))
        binds = (phase.at(point, "limits") > -near * limits).any()
        if track.steps.sum() < abs(move) or binds or (track.corners and track.corners.near(point).any()):
            return math.nan
        drop += (-1) ** side * phase.at(point, "hamiltonian")[0, 0]
    return drop
