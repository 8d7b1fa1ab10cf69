"""The conditions on what is constant: decisions and peaks over the run, and held controls over their periods."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from hmpmas.direct.track import Track
from hmpmas.problem.decisions import depends_on
from hmpmas.problem.indexing.members import by_base_name
from hmpmas.result.types import Array
from hmpmas.unrolled.extras import is_same_hold
from hmpmas.unrolled.legs import Catalogue
from hmpmas.verification.principle import Principle
from hmpmas.verification.report import EXACT, Check, worst

# A decision's nudge, as a share of its size, for the slopes of the initial state.
_NUDGE = 1e-6
# A decision's size is at least this share of its range.
_LEAST_SIZE = 0.01


def with_extra_costates(principle: Principle) -> tuple[Principle, Array]:
    """The extra states' costates are not stored. They follow from the others, up to the leeway of any corners."""
    tracks, extra = list(principle.tracks), slice(-principle.extra_states, None)
    leeway = np.zeros(principle.extra_states)
    for k in reversed(range(len(tracks)) if principle.extra_states else ()):
        missing, width = replace(principle, tracks=tracks).jump_defect(k)
        (defects, widths), nodes = tracks[k].costate_defects(), tracks[k].nodes
        costate = nodes.costate.copy()
        costate[:, extra] = -np.cumsum(np.vstack([defects, missing])[::-1, extra], axis=0)[::-1]
        tracks[k] = replace(tracks[k], nodes=replace(nodes, costate=costate))
        leeway += (width + widths.sum(axis=0))[extra]
    return replace(principle, tracks=tracks), leeway


def decision_slopes(
    catalogue: Catalogue, principle: Principle, chosen: Mapping[str, float]
) -> dict[str, float]:
    """d cost / d decision, with the constraints priced in. The same for each peak."""
    first, extras = principle.tracks[0], catalogue.extras
    costate = first.nodes.costate[0] + first.pressure_slopes("x")[0][0]
    slopes = dict(zip(first.phase.definition.states, costate.tolist(), strict=True))
    moves_the_start = depends_on(by_base_name(extras.decisions), catalogue.problem.initial)
    for name in extras.decisions if moves_the_start else ():
        bounds, nudge = extras.decisions[name], _NUDGE * (abs(chosen[name]) or 1)
        sides = max(chosen[name] - nudge, bounds.lower), min(chosen[name] + nudge, bounds.upper)
        low, high = (
            np.array([x.value for x in catalogue.initial_with({**chosen, name: side}).values()])
            for side in sides
        )
        slopes[name] = costate @ (high - low) / (sides[1] - sides[0] or 1)
    return {name: slopes[name] for name in extras.choices}


def decisions(
    catalogue: Catalogue, principle: Principle, chosen: Mapping[str, float], leeway: Array
) -> Check:
    """What a move downhill by the constant's own size, or as far as its bounds allow, would save at that slope."""
    errors, widths = [], dict(zip(catalogue.extras.states, leeway, strict=True))
    for name, slope in decision_slopes(catalogue, principle, chosen).items():
        bounds, value = catalogue.extras.choices[name], chosen[name]
        room = value - bounds.lower if slope > 0 else bounds.upper - value
        size = max(abs(value), np.nan_to_num(_LEAST_SIZE * (bounds.upper - bounds.lower), posinf=0)) or 1.0
        gain = max(abs(slope) - widths[name], 0) * min(room, size) / principle.sizes.hamiltonian
        errors.append(
            (float(np.minimum(gain, principle.room)), f"{'lowering' if slope > 0 else 'raising'} {name}")
        )
    return worst("decisions", 1e-3, errors)


def held_controls(principle: Principle) -> Iterator[Check]:
    """Each is constant in each period, where the integral of H has no slope that the bounds leave open."""
    holds: defaultdict[tuple[str, int, int], list[Array]] = defaultdict(list)
    began: dict[str, int] = {}
    for k, track in enumerate(principle.tracks):
        phase, before = track.phase.definition, principle.tracks[k - 1].phase.definition
        began = {x: began[x] if k and is_same_hold(before, phase, x) else k for x in phase.periods}
        for name, period, figures in _periods(track, principle.sizes.controls[k], principle.model.start):
            holds[name, began[name], period].append(figures)
    spreads, gains = [], []
    for (name, _, period), parts in holds.items():
        least, most, lower, upper, size = np.array(parts)[:, 3:].T
        slope, width, curvature = np.array(parts)[:, :3].sum(axis=0)
        steepness, place = max(abs(slope) - width, 0), f"{name} in period {period + 1}"
        room = least[0] - lower[0] if slope > 0 else upper[0] - most[0]
        move = min(room if room < np.inf else size[0], steepness / curvature if curvature > 0 else np.inf)
        spreads.append(((most.max() - least.min()) / size.max(), place))
        gains.append((move * (steepness - max(curvature, 0) * move / 2) / principle.sizes.hamiltonian, place))
    yield worst("periods", EXACT, spreads)
    check = worst("held controls", 1e-4, gains)
    yield (
        replace(check, error=float(np.minimum(sum(gain for gain, _ in gains), principle.room)))
        if gains
        else check
    )


def _periods(track: Track, sizes: Array, origin: float) -> Iterator[tuple[str, int, Array]]:
    """For each held control and period: H's slope, its width and curvature, the extremes, the bounds and the size."""
    phase, t, u = track.phase, track.nodes.t, track.nodes.u
    lasting = np.flatnonzero((track.steps > 0) & ~track.slivers)
    if not phase.definition.periods or not len(lasting):
        return
    slopes, widths = map(track.integrate, track.hamiltonian_slopes("u"))
    # A mass belongs to the step that it ends or begins.
    nearest = np.minimum(np.searchsorted(lasting + 1, np.arange(len(t))), len(lasting) - 1)
    for by_step, at_nodes in zip((slopes, widths), track.pressure_slopes("u"), strict=True):
        np.add.at(by_step, lasting[nearest], at_nodes)
    terms = np.stack([slopes, widths, track.integrate(phase.at(track.inside, "own_curvatures"))], axis=2)[
        lasting
    ]
    least, most = np.minimum(u[:-1], u[1:])[lasting], np.maximum(u[:-1], u[1:])[lasting]
    for j, name in enumerate(phase.definition.controls):
        if length := phase.definition.periods.get(name):
            periods, firsts = np.unique(
                ((t[lasting] + t[lasting + 1]) / 2 - origin) // length, return_index=True
            )
            extremes = np.c_[
                np.minimum.reduceat(least[:, j], firsts), np.maximum.reduceat(most[:, j], firsts)
            ]
            for period, sums, ends in zip(
                periods, np.add.reduceat(terms[:, j], firsts), extremes, strict=True
            ):
                yield name, int(period), np.array([*sums, *ends, phase.lower[j], phase.upper[j], sizes[j]])
