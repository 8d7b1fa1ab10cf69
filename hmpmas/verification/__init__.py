"""Checking a result by means that share nothing with the HMP solver but the model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from os import PathLike

import numpy as np

from hmpmas.direct.corners import corners_of
from hmpmas.direct.model import Model
from hmpmas.direct.replay import replay
from hmpmas.direct.simulate import SimulationError
from hmpmas.direct.sizes import measure
from hmpmas.errors import InputError
from hmpmas.result.types import SIMULATION, Result
from hmpmas.unrolled.legs import Catalogue, features_of, is_plain
from hmpmas.unrolled.unfolding import chosen_constants, unfolded
from hmpmas.verification import stored
from hmpmas.verification.afar import from_afar
from hmpmas.verification.bound import most_to_save
from hmpmas.verification.constants import decisions, held_controls, with_extra_costates
from hmpmas.verification.evolution import by_evolution
from hmpmas.verification.exits import exits_check
from hmpmas.verification.improve import improvement
from hmpmas.verification.principle import Principle
from hmpmas.verification.report import Check, Report, fact
from hmpmas.verification.rerun import STATE_LIMIT, rerun_checks

__all__ = ["Check", "Report", "verify", "verify_file"]

_ACCURACY = 1e-10
# A failed solve may leave a huge grid, and its verdict is known already.
_MOST_POINTS_OF_A_FAILURE = 10_000


def verify(result: Result, *, collocation: bool = True) -> Report:
    """Every check of a result; without `collocation`, all but the two searches for a cheaper run."""
    if result.method == SIMULATION:
        raise InputError("this is a simulation, which claims no optimum; verify checks the result of a solve")
    with np.errstate(all="ignore"):
        return Report(tuple(_checks(result, collocation)))


def verify_file(path: str | PathLike[str]) -> Report:
    """`verify`, and that the file's timeline repeats its phases."""
    from hmpmas.result.hdf5 import open_file, read_group
    from hmpmas.verification.timeline import timeline_check

    with open_file(path, "result") as file:
        result = read_group(file)
        timeline = timeline_check(file, result)
    first, *rest = verify(result).checks
    return Report((first, timeline, *rest))


def _checks(stated: Result, collocation: bool) -> Iterator[Check]:
    yield fact("status", [] if stated.converged else [f"{stated.status}: {stated.message}"])
    catalogue, result, is_reward = None, stated, stated.problem.maximises
    if not is_plain(stated.problem):
        if not (readable := fact("structure", stored.policy_faults(stated))).passed:
            yield readable
            return
        catalogue, result = unfolded(stated)
    yield (structure := stored.structure(result))
    points = sum(len(phase.t) for phase in result.phases.values())
    if not structure.passed or (not result.converged and points > _MOST_POINTS_OF_A_FAILURE):
        return
    model = Model(result.problem)
    tracks = stored.tracks_of(model, result)
    run = [track.nodes for track in tracks]
    sizes = measure(model, run)
    tracks = [
        replace(track, corners=corners)
        for track, corners in zip(tracks, corners_of(model, run, sizes), strict=True)
    ]
    recorded = [
        stored.bookkeeping(model, result, tracks, sizes),
        stored.control_bounds(tracks, sizes),
        stored.durations(model, result),
    ]
    yield from recorded

    def eased(check: Check) -> Check:
        """A solve to a loose tolerance promises less."""
        return replace(check, limit=check.limit and max(check.limit, 10 * result.problem.settings.tolerance))

    try:
        again = replay(model, tracks, sizes, _ACCURACY, STATE_LIMIT / 10)
    except SimulationError as error:
        yield fact("course", [str(error)])
        return
    rerun = [eased(check) for check in rerun_checks(result, again, is_reward)]
    rerun += [exits_check(stated, again)] if stated.problem.has_exits else []
    yield from rerun
    principle = Principle(model, result, tracks, sizes, most_to_save(result) / sizes.cost, again.slacks)
    conditions = [
        eased(check)
        for check in (_of_policy(catalogue, stated, principle) if catalogue else principle.checks())
    ]
    yield from conditions
    if collocation and result.converged and Report(tuple(rerun)).verified:
        grazes = any(map(principle.only_just_meets_guard, range(len(tracks))))
        yield (nearby := eased(improvement(result, again, grazes, principle.room, is_reward)))
        if not Report((*recorded, *conditions, nearby)).verified:
            return
        if catalogue and features_of(stated.problem):
            yield eased(by_evolution(catalogue, stated, again))
        else:
            yield eased(from_afar(result, again, grazes, principle.room, is_reward))


def _of_policy(catalogue: Catalogue, stated: Result, principle: Principle) -> Iterator[Check]:
    principle, leeway = with_extra_costates(replace(principle, extra_states=len(catalogue.extras.states)))
    yield from principle.checks()
    if catalogue.extras.choices:
        yield decisions(catalogue, principle, chosen_constants(stated), leeway)
    if any(phase.periods for phase in stated.problem.phases):
        yield from held_controls(principle)
