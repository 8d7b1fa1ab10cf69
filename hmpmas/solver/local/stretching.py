"""A leg's grid stretches with it. Long steps understate growth, and the times would go after that error."""

from __future__ import annotations

from hmpmas.jit.language import compiled
from hmpmas.solver.integration.fitting import SHORTEST_FOR_TRACES
from hmpmas.solver.local.run import Track
from hmpmas.solver.local.workspace import Workspace
from hmpmas.solver.pins import pins_within

# A leg is looked at again when it has grown by the first factor. No state may then grow by the second in one step.
_STRETCH, _MOST_GROWTH = 1.25, 2.5


@compiled
def has_outgrown_grid(work: Workspace) -> bool:
    shortest = SHORTEST_FOR_TRACES * work.context.system.horizon
    for index, track in enumerate(work.run.tracks):
        stretched = track.end - track.start > _STRETCH * work.fitted_durations[index]
        if stretched and not track.leg.implicit and _grows_too_fast(track, shortest):
            return True
    return False


@compiled
def has_passed_pins(work: Workspace) -> bool:
    system = work.context.system
    for track in work.run.tracks:
        first, stop = pins_within(system, track.start, track.end)
        anchoring = track.anchoring
        if (first < stop or anchoring.first_pin < anchoring.stop_pin) and (
            first != anchoring.first_pin or stop != anchoring.stop_pin
        ):
            return True
    return False


@compiled
def _grows_too_fast(track: Track, shortest: float) -> bool:
    """A state that starts at 0 grows by any factor, however short the step."""
    for step in range(len(track.nodes) - 1):
        before, after = track.rows[step], track.rows[step + 1]
        for j in range(track.model.states if after[-2] - before[-2] > shortest else 0):
            if track.rows[0, j] > 0 and after[j] > _MOST_GROWTH * before[j] > 0:
                return True
    return False
