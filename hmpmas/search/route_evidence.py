"""What a search among routes has to show for its answer."""

from __future__ import annotations

from hmpmas.result.types import Evidence, LocalOptimum
from hmpmas.search.evidence import Figures, figures_of, runner_up
from hmpmas.search.interface import Outcome
from hmpmas.search.routes import Found, RouteSearch
from hmpmas.search.space import Space, Span, merged, space_of
from hmpmas.unrolled.folding import folded_optimum
from hmpmas.unrolled.legs import Catalogue

# A visit shorter than this share of the horizon is what a rough solve leaves of one that does not pay.
_NO_TIME = 1e-3
# Routes with the same visits are one policy if their switches are this near, as a share of the horizon.
_SAME_TIMES = 0.015


def route_findings(
    catalogue: Catalogue, search: RouteSearch, best: Found
) -> tuple[Evidence, tuple[LocalOptimum, ...]]:
    horizon = catalogue.problem.end.value - catalogue.problem.start.value
    hits = {best: search.hits[best]}
    for found in search.optima():
        alike = [other for other in hits if _have_like_visits(catalogue, found, other, horizon)]
        twin = next((other for other in alike if _cost_alike(found.outcome, other.outcome)), None)
        # Such a run only adds a visit that takes no time, and pays its fee.
        is_padded = any(len(found.route) > len(other.route) for other in alike)
        if twin and twin is not found:
            hits[twin] += search.hits[found]
        elif not twin and not is_padded and found.outcome.converged:
            hits[found] = search.hits[found]
    (_, own), *others = hits.items()
    runners_up, usual = [], _figures(catalogue, best, horizon)[1]
    for found, starts in others:
        space, figures = _figures(catalogue, found, horizon)
        described = runner_up(space, best.outcome, found.outcome, starts, (usual, figures))
        runners_up.append(folded_optimum(catalogue, found.route, described))
    return Evidence(search.simulations, search.starts, own, search.stop.value), tuple(runners_up)


def _spans(catalogue: Catalogue, found: Found, horizon: float) -> list[Span]:
    phases = (catalogue.legs[number].phase for number in found.route)
    spans = merged(list(map(Span, phases, found.outcome.starts, found.outcome.ends)))
    return merged([span for span in spans if span.end - span.start > _NO_TIME * horizon])


def _cost_alike(first: Outcome, second: Outcome) -> bool:
    return abs(first.cost - second.cost) <= first.uncertainty + second.uncertainty


def _have_like_visits(catalogue: Catalogue, first: Found, second: Found, horizon: float) -> bool:
    spans, others = _spans(catalogue, first, horizon), _spans(catalogue, second, horizon)
    return len(spans) == len(others) and all(
        x.kind == y.kind and abs(x.end - y.end) <= _SAME_TIMES * horizon
        for x, y in zip(spans, others, strict=True)
    )


def _figures(catalogue: Catalogue, found: Found, horizon: float) -> tuple[Space, Figures]:
    space, phases = space_of(catalogue.along(found.route)), dict[str, list[Span]]()
    for span in _spans(catalogue, found, horizon):
        phases.setdefault(catalogue.problem.phases[span.kind].name, []).append(span)
    return space, figures_of(space, found.outcome)._replace(phases=phases)
