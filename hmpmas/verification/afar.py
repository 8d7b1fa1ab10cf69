"""Whether a search from starts that owe nothing to the result finds a cheaper run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from hmpmas.direct.ensemble import Ensemble
from hmpmas.direct.model import Model, interpolate
from hmpmas.direct.replay import Replay
from hmpmas.direct.simulate import Run, Stretch
from hmpmas.problem.definition import Controlled
from hmpmas.result.types import Array, Result
from hmpmas.verification.basins import basins, ridges, round_work
from hmpmas.verification.descent import descend
from hmpmas.verification.landscape import Landscape
from hmpmas.verification.report import Check
from hmpmas.verification.rival import Rival, polished, rival, shadow_prices

NAME = "from afar"
NO_PROOF = "it found no cheaper run, which is no proof that there is none"
REMEDY = "Solve again with the search on and a higher solver.effort"
# Where a guard is only just met, the price of a solver's margin goes as its square root.
LIMIT, _GRAZING_LIMIT = 1e-3, 5e-3
# Arithmetic for finding basins, about two seconds' worth. Half as much again may go on the best of them.
_WORK = 8e8
# A gain that the ensemble's errors cannot explain, so that there is no need to look further.
_CLEAR_GAIN = 0.01
# With fewer runs than this, a pass would mean nothing.
_FEWEST_RUNS = 100
# Nor would it if all were this high, ten times the cost above the result, as when an unstable mode needs feedback.
_OUT_OF_REACH = 3.0
# Knots of each control. A brief burst needs many, so basins are sought with the most that allow this many rounds.
_KNOTS, _ROUNDS = (9, 17, 33), 3
# Knots of all controls together, since a descent keeps the square of this number.
_MOST_LEVELS = 400
# Basins that get the finer knots, the steps of descent on those, and basins that collocation may polish.
_FINALISTS, _STEPS, _POLISHED = 3, 40, 2
# What polish may gain where descents stall, along a constraint or a corner: about half the cost.
_ROUGH_PROMISE = 1.0
# Descents that end further apart than this in cost may be in two basins, even if no ridge shows between them.
_SAME = 0.01
# Collocation's time grows faster than a run's, and beyond this many operations in a step it takes minutes.
_LARGEST_TO_POLISH = 5000
# Controls that the detail names for one phase.
_NAMED = 4


def from_afar(result: Result, again: Replay, grazes: bool, room: float, is_reward: bool) -> Check:
    """`room` is what any run could save at most, as a share of the cost's size."""
    model, limit = again.model, _GRAZING_LIMIT if grazes else LIMIT
    if not _has_choices(model):
        return Check(NAME, None, limit, "nothing to choose")
    if room <= limit:
        return Check(NAME, room, limit, "no run costs less than 0")
    ensemble = Ensemble(model)
    if ensemble.too_stiff or _FEWEST_RUNS * ensemble.operations > _WORK:
        return Check(NAME, None, limit, "inconclusive: the model is too stiff or too large")
    prices = shadow_prices(result)
    landscape = Landscape(ensemble, again, prices)
    choices = [_knots(landscape, wanted) for wanted in _KNOTS]
    affordable = (knots for knots in choices if _ROUNDS * round_work(landscape, knots) <= _WORK)
    lows = basins(landscape, max(affordable, default=choices[0]), _WORK, -_CLEAR_GAIN)
    if not len(lows):
        return Check(NAME, None, limit, "inconclusive: no policy that it tried could be integrated")
    to_beat = result.cost - limit * again.sizes.cost
    for found in _rivals(landscape, lows, prices, limit, to_beat):
        if found is not None and found.cost < to_beat:
            verb, cost, own = (
                ("earns", -found.run.cost, -result.cost)
                if is_reward
                else ("costs", found.run.cost, result.cost)
            )
            detail = f"another policy {verb} {cost:.7g}, not {own:.7g}: {_policy(model, found.run)}. {REMEDY}"
            return Check(NAME, (result.cost - found.cost) / again.sizes.cost, limit, detail)
    heights, penalties, _ = landscape.survey(lows)
    if not (heights - penalties < _OUT_OF_REACH).any():
        return Check(NAME, None, limit, "inconclusive: no policy that it tried came near the result's cost")
    return Check(NAME, 0.0, limit, NO_PROOF)


def _has_choices(model: Model) -> bool:
    untils = [phase.until for phase in model.problem.phases]
    timed = any(isinstance(u, Controlled) and u.duration.lower < u.duration.upper for u in untils)
    return timed or any((phase.lower < phase.upper).any() for phase in model.phases)


def _knots(landscape: Landscape, wanted: int) -> int:
    return min(wanted, _MOST_LEVELS // max(len(landscape.free), 1) or 1)


def _rivals(
    landscape: Landscape, lows: Array, prices: Mapping[str, float], limit: float, to_beat: float
) -> Iterator[Rival | None]:
    """The work for each is done only if those before it did not beat the result."""
    ensemble, judged = landscape.ensemble, -limit / 2

    def cheapest() -> Iterator[Rival | None]:
        nonlocal judged
        if landscape.cheapest is not None and landscape.least < judged:
            judged = landscape.least
            yield rival(ensemble.model, landscape.cheapest, prices)

    yield from cheapest()
    fine = _knots(landscape, _KNOTS[-1])
    starts = np.vstack([landscape.home(fine), landscape.on(fine, lows[:_FINALISTS])])
    points = descend(landscape, starts, _STEPS, landscape.work + _WORK / 2)
    yield from cheapest()
    if ensemble.operations / ensemble.steps <= _LARGEST_TO_POLISH:
        for point in _worth_polishing(landscape, starts, points, limit)[:_POLISHED]:
            yield polished(ensemble.model, landscape.plans(point), prices, to_beat)


def _worth_polishing(landscape: Landscape, starts: Array, points: Array, limit: float) -> Array:
    """The first point is the result's own basin, which shows how much these knots cost and needs no polish."""
    heights, penalties, _ = landscape.survey(points)
    # To first order, mending a breach costs twice its penalty.
    outlooks = heights + penalties
    home = np.clip(outlooks[0], 0, _ROUGH_PROMISE)
    # Elsewhere, still finer knots gain less than these did.
    promise = (landscape.survey(starts).heights - heights) / 2 if landscape.smooth else _ROUGH_PROMISE
    elsewhere = ridges(landscape, points[0], points) | (np.abs(outlooks - home) > _SAME)
    worth = np.where(elsewhere, outlooks < home + promise - limit / 2, outlooks < -limit)
    worth[0] &= outlooks[0] < -limit
    order = np.argsort(outlooks, kind="stable")
    return points[order[worth[order]]]


def _policy(model: Model, run: Run) -> str:
    return "; ".join(_phase(model, stretch) for stretch in run.stretches)


def _phase(model: Model, stretch: Stretch) -> str:
    definition, plan = stretch.phase.definition, stretch.plan
    text = f"{definition.name} until {model.origin + stretch.end:.{15 if model.origin else 6}g}"
    if stretch.end == stretch.start:
        return text
    t = stretch.samples()
    means = np.trapezoid(interpolate(t, plan.t, plan.u), t, axis=0) / (t[-1] - t[0])
    named = [f", mean {name} {mean:.3g}" for name, mean in zip(definition.controls, means, strict=True)]
    return text + "".join(named[:_NAMED])
