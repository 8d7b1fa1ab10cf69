"""Whether each visit takes the earliest of its exits, and of those that tie, the first listed."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hmpmas.direct.course import ROUNDING
from hmpmas.direct.replay import Replay
from hmpmas.direct.simulate import Stretch
from hmpmas.problem.definition import Fixed, exits_of
from hmpmas.problem.labels import rival_label
from hmpmas.result.types import Ending, Result
from hmpmas.result.visits import exit_taken, phase_indices
from hmpmas.verification.report import Check, worst

# A share of a threshold that the second integration cannot resolve.
_UNRESOLVED = 1e-8


def exits_check(stated: Result, again: Replay) -> Check:
    """Unlike a constraint, an exit that holds ever so slightly would be taken."""
    phases = again.model.problem.phases
    rivals = {
        label for phase in phases for label, x in phase.path_constraints.items() if x.purpose == "rival exit"
    }
    breaches = [(x, f"the {label} holds") for label, x in again.breaches.items() if label in rivals]
    return worst("exits", _UNRESOLVED, [*breaches, *((math.inf, tie) for tie in _lost_ties(stated, again))])


def _lost_ties(stated: Result, again: Replay) -> Iterator[str]:
    """Exits that hold with equality as a visit's exits open or as it ends, which breaks no constraint."""
    problem = stated.problem
    # A visit's last leg has its name, unless the horizon cuts its shortest duration.
    legs = {track.phase.definition.name: (track, stretch) for track, stretch in again.pairs}
    for position, (name, index) in enumerate(zip(stated.phases, phase_indices(stated), strict=True)):
        if name not in legs:
            continue
        (track, stretch), taken = legs[name], exit_taken(stated, position)
        at_start, at_end = (_holding(stretch, t, again.model.horizon) for t in (stretch.start, stretch.end))
        for place, way in enumerate(exits_of(problem, index)):
            label = rival_label(problem, way)
            # Rounding decides whether a condition is met at the very horizon, but not whether a time is.
            wins = isinstance(way.trigger, Fixed) if taken is None else place < taken
            if (label in at_start and track.steps.any()) or (label in at_end and wins):
                yield f"the {label} comes first in {name}"


def _holding(stretch: Stretch, t: float, horizon: float) -> set[str]:
    """The labels of the path constraints that have no slack at this time, but for rounding."""
    phase, point = stretch.phase, stretch.points(np.array([t]))
    sizes = np.append(np.abs(point.x), 0 * point.u)
    values, _, terms, by_time = (part[0] for part in phase.limit_terms(point, sizes))
    rounding = ROUNDING * (terms + np.abs(by_time) * horizon)
    if stretch.ending is Ending.GUARD and t == stretch.end:
        # A threshold of zero has no terms, but the same guard falls just as short of it.
        rounding[values == values[-1]] = np.inf
    return {
        x for x, holds in zip(phase.definition.path_constraints, values >= -rounding, strict=False) if holds
    }
