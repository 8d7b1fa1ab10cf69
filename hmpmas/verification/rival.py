"""What a rough policy truly costs, as it is or after collocation has polished it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hmpmas.direct.corners import corners_of, rounded
from hmpmas.direct.legs import legs_of
from hmpmas.direct.local import Collocation
from hmpmas.direct.model import Model
from hmpmas.direct.optimum import Optimum
from hmpmas.direct.refine import refine
from hmpmas.direct.replay import Replay, replay
from hmpmas.direct.simulate import Plan, Run, SimulationError, Simulator
from hmpmas.direct.sizes import measure
from hmpmas.direct.track import Track
from hmpmas.problem.settings import Settings
from hmpmas.result.types import Result

# A policy is integrated at each of these in turn, and the costs must agree to this share of their size.
_ACCURACIES, _AGREEMENT = (1e-8, 1e-10), 1e-4
# The largest breach that a rival may have, as a share of the constraint's size. A result may have ten times that.
_FEASIBLE = 1e-5
# It pays for a breach at this multiple of the result's shadow price, which holds only to first order.
_SURCHARGE = 2
# The time limit is only a safeguard: iterations and intervals bound the work.
_POLISH = Settings(tolerance=_FEASIBLE, max_iterations=150, max_steps=1000, time_limit=60)
# Enough intervals for a wave of infection that takes a tenth of its phase.
_INTERVALS = 40
# The share of their size over which corners are rounded, for IPOPT needs two derivatives.
_ROUNDING = 1e-2


@dataclass(frozen=True)
class Rival:
    """A feasible run. Its `cost` includes the price of its breaches."""

    cost: float
    run: Run


def rival(model: Model, plans: Sequence[Plan], prices: Mapping[str, float]) -> Rival | None:
    """None unless the policy is feasible, and its cost does not depend on the integration's accuracy."""
    try:
        return _confirmed(model, _tracks(Simulator(model).run(plans)), prices)
    except SimulationError:
        return None


def polished(
    model: Model, plans: Sequence[Plan], prices: Mapping[str, float], to_beat: float
) -> Rival | None:
    """The optimum that collocation reaches from this policy, if that is a run which may cost less than `to_beat`."""
    try:
        legs = legs_of(Simulator(model).run(plans), _INTERVALS)
    except SimulationError:
        return None
    run = [leg.points() for leg in legs]
    corners = corners_of(model, run, measure(model, run))
    collocation = Collocation(rounded(model, corners, _ROUNDING) if any(corners) else model, _POLISH)

    def judged(optimum: Optimum) -> Rival | None:
        nodes = (leg.nodes()[[0, 0]] if leg.is_instant else leg.nodes() for leg in optimum.legs)
        tracks = [Track(*pair) for pair in zip(model.phases, nodes, strict=False)]
        return _confirmed(model, tracks, prices) if optimum.cost < to_beat else None

    optimum = collocation.solve(legs)
    found = judged(optimum)
    if optimum.solved and optimum.cost < to_beat and (found is None or found.cost >= to_beat):
        found = judged(refine(collocation, optimum, lambda line: None, to_beat).optimum)
    return found


def _tracks(run: Run) -> list[Track]:
    """With a node at each step, so also at each kink of the controls."""
    tracks = []
    for stretch in run.stretches:
        t = np.array([stretch.start, *(step for step in stretch.steps if step < stretch.end), stretch.end])
        tracks.append(Track(stretch.phase, stretch.points(t)))
    return tracks


def _confirmed(model: Model, tracks: Sequence[Track], prices: Mapping[str, float]) -> Rival | None:
    sizes, costs = measure(model, [track.nodes for track in tracks]), []
    for accuracy in _ACCURACIES:
        try:
            again = replay(model, tracks, sizes, accuracy, drift=math.inf)
        except SimulationError:
            return None
        if (
            again.restarts
            or not again.same_phases
            or not all(b <= _FEASIBLE for b in again.breaches.values())
        ):
            return None
        costs.append(again.run.cost)
    if np.ptp(costs) > _AGREEMENT * sizes.cost:
        return None
    return Rival(max(costs) + price_of_breaches(again, prices), again.run)


def shadow_prices(result: Result) -> dict[str, float]:
    """Without their signs."""
    return {label: abs(constraint.shadow_price) for label, constraint in result.constraints.items()}


def price_of_breaches(again: Replay, prices: Mapping[str, float]) -> float:
    return _SURCHARGE * sum(
        prices.get(label, 0) * max(-slack, 0) for label, (slack, _) in again.slacks.items()
    )
