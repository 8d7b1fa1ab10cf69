"""Whether a policy can be followed without feedback."""

from __future__ import annotations

from hmpmas.jit.language import compiled, copy
from hmpmas.solver.local.forward import advance_interval, enter_leg, leave_leg, open_leg
from hmpmas.solver.local.scaling import state_sizes
from hmpmas.solver.local.workspace import Workspace

# A run is unstable if relative disturbances of this size in all grow by this factor.
_DISTURBANCE, _UNSTABLE = 1e-10, 1e5


@compiled
def is_unstable(work: Workspace) -> bool:
    """Then errors at the level of rounding would carry it away, and no grid could reproduce it."""
    probe = work.trial
    copy(probe.decisions, work.run.decisions)
    for index, own in enumerate(work.run.tracks):
        track, sizes, intervals = probe.tracks[index], state_sizes(work.arena, own), len(own.controls) - 1
        enter_leg(probe, index)
        open_leg(probe, track)
        for interval in range(intervals):
            node = interval * track.stride
            for j, size in enumerate(sizes):
                if abs(track.rows[node, j] - own.rows[node, j]) > _UNSTABLE * _DISTURBANCE * size:
                    return True
                track.rows[node, j] *= 1 + _DISTURBANCE * (1 + j) / (len(sizes) * intervals)
            if not advance_interval(probe, track, interval):
                return True
        leave_leg(probe, track)
    return False
