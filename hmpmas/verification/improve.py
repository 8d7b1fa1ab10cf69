"""Whether collocation, started from a result and kept to its course, finds a cheaper run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from hmpmas.direct.corners import rounded
from hmpmas.direct.legs import legs_of
from hmpmas.direct.local import LARGEST, Collocation, size_of
from hmpmas.direct.model import Model
from hmpmas.direct.optimum import Optimum
from hmpmas.direct.refine import BEATEN, refine
from hmpmas.direct.replay import Replay, replay
from hmpmas.direct.simulate import SimulationError, Stretch
from hmpmas.problem.settings import Settings
from hmpmas.result.types import CONVERGED, Result
from hmpmas.verification.report import Check
from hmpmas.verification.rival import price_of_breaches, shadow_prices

NAME = "collocation"
# Seconds for collocation, unless the result's own time limit was raised above the default.
_PATIENCE = 20.0
# IPOPT cannot be stopped while it sets up, so a mesh too fine for the time is not begun.
_INTERVALS_PER_SECOND = 300
# The shares of their size over which corners are rounded. IPOPT meets the finer only from the coarser's optimum.
_ROUNDINGS = (1e-2, 1e-3)
# For a run with rounded corners or a coarse mesh: the accuracy of its replay, and the breach that its gain may rest on.
_ACCURACY, _FEASIBLE = 1e-9, 1e-6


def improvement(result: Result, again: Replay, grazes: bool, room: float, is_reward: bool) -> Check:
    """`room` is what any run could save at most, as a share of the cost's size."""
    # A solver's margin from a constraint or from the edge of a course has a price.
    on_edge = bool(result.constraints) or any(track.nodes.masses.any() for track in again.tracks)
    limit = 1e-4 if on_edge else 1e-5
    if grazes:
        # Where a guard is only just met, that price goes as the square root of the margin.
        limit = 1e-3
    if room <= limit:
        return Check(NAME, room, limit, "no run costs less than 0")
    if size_of(result.problem) > LARGEST:
        return Check(NAME, None, limit, "inconclusive: the model is too large")
    phases = result.problem.phases
    if any(
        phase.periods or any(x.purpose == "peak" for x in phase.path_constraints.values()) for phase in phases
    ):
        return Check(NAME, None, limit, "inconclusive: it cannot take `every` or peak()")
    corners = [track.corners for track in again.tracks]
    models = [rounded(again.model, corners, share) for share in _ROUNDINGS] if any(corners) else [again.model]
    collocation, optimum = _solve_in_turn(models, result, again)
    settled = optimum.solved
    too_cheap = result.cost - limit * again.sizes.cost
    if settled:
        found = refine(collocation, optimum, lambda line: None, too_cheap)
        optimum, settled = found.optimum, found.status in (CONVERGED, BEATEN)
    cost = optimum.cost + optimum.worth_of_ease if settled else None
    claims_gain = optimum.cost < too_cheap
    if any(corners) or (claims_gain and not settled):
        # Only a run of the true problem can count against the result, and then any will do.
        true_cost = _true_cost(result, again, optimum)
        if true_cost is not None and (settled or true_cost < too_cheap):
            cost = true_cost
        elif settled and claims_gain:
            return Check(NAME, None, limit, "inconclusive: its run holds only with the corners rounded")
    if cost is None:
        return Check(NAME, None, limit, "inconclusive: collocation did not converge")
    return Check(
        NAME,
        max((result.cost - cost) / again.sizes.cost, 0.0),
        limit,
        f"it reaches {-cost if is_reward else cost:.10g}",
    )


def _solve_in_turn(models: Sequence[Model], result: Result, again: Replay) -> tuple[Collocation, Optimum]:
    """Each from the optimum of the one before, until one is not solved. The first starts from the result."""
    granted = result.problem.settings.time_limit
    seconds = granted if granted > Settings.time_limit else _PATIENCE
    most = int(min(_INTERVALS_PER_SECOND * seconds, Settings.max_steps))
    settings = Settings(time_limit=seconds, max_steps=most)
    stretches = [_as_stored(stretch, result) for stretch in again.run.stretches]
    first, *others = (Collocation(model, settings) for model in models)
    last = first, first.solve(legs_of(replace(again.run, stretches=stretches), Settings.steps), warm=True)
    for collocation in others:
        if not last[1].solved or not (optimum := collocation.solve(last[1].legs, warm=True)).solved:
            break
        last = collocation, optimum
    return last


def _true_cost(result: Result, again: Replay, optimum: Optimum) -> float | None:
    """Of the policy found, if it keeps to the course and the constraints with the true corners and no mesh."""
    model = again.model
    tracks = [replace(track, phase=phase) for track, phase in zip(optimum.tracks, model.phases, strict=False)]
    try:
        found = replay(model, tracks, again.sizes, _ACCURACY, drift=math.inf)
    except SimulationError:
        return None
    feasible = all(breach <= _FEASIBLE for breach in found.breaches.values())
    if not (found.same_phases and feasible) or found.restarts:
        return None
    return found.run.cost + price_of_breaches(found, shadow_prices(result))


def _as_stored(stretch: Stretch, result: Result) -> Stretch:
    """At the edge of a course, the second integration may name a phase's ending differently."""
    stored = result.phases[stretch.phase.definition.name]
    return replace(
        stretch, ending=stored.ending, end=stretch.end if stored.end > stored.start else stretch.start
    )
