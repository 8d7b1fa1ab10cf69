"""Whether collocation, started from a result and kept to its course, finds a cheaper run."""

from __future__ import annotations

from dataclasses import replace

from hmpmas.direct.legs import legs_of
from hmpmas.direct.local import Collocation
from hmpmas.direct.refine import lowest_possible, refine
from hmpmas.direct.replay import Replay
from hmpmas.direct.simulate import Stretch
from hmpmas.problem.settings import Settings
from hmpmas.result.types import CONVERGED, Result
from hmpmas.verify.report import Check

NAME = "collocation"


def improvement(result: Result, again: Replay, grazes: bool) -> Check:
    # A solver's margin from a constraint or from the edge of a course has a price.
    on_edge = bool(result.constraints) or any(track.nodes.masses.any() for track in again.tracks)
    limit = 1e-4 if on_edge else 1e-5
    if grazes:
        # Where a guard is only just met, that price goes as the square root of the margin.
        limit = 1e-3
    own = result.problem.settings
    collocation = Collocation(again.model, Settings(time_limit=max(own.time_limit, Settings.time_limit)))
    stretches = [_as_stored(stretch, result) for stretch in again.run.stretches]
    optimum = collocation.solve(legs_of(replace(again.run, stretches=stretches), Settings.steps), warm=True)
    settled = optimum.solved
    if settled and lowest_possible(collocation, optimum) < result.cost - limit * again.sizes.cost:
        found = refine(collocation, optimum, lambda line: None)
        optimum, settled = found.optimum, found.status == CONVERGED
    if not settled:
        return Check(NAME, None, limit, "inconclusive: collocation did not converge")
    gain = (result.cost - optimum.cost) / again.sizes.cost
    return Check(NAME, max(gain, 0.0), limit, f"it reaches {optimum.cost:.10g}")


def _as_stored(stretch: Stretch, result: Result) -> Stretch:
    """At the edge of a course, the second integration may name a phase's ending differently."""
    stored = result.phases[stretch.phase.definition.name]
    return replace(
        stretch, ending=stored.ending, end=stretch.end if stored.end > stored.start else stretch.start
    )
