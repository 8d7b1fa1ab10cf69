"""Where collocation ended, as the search reads it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hmpmas.direct.local import OUT_OF_TIME, Collocation
from hmpmas.direct.refine import BEATEN, Refinement, lowest_possible
from hmpmas.result.types import CONVERGED, Array
from hmpmas.search import interface
from hmpmas.search.interface import GuardRecord, Visit

_STATUSES = {
    BEATEN: CONVERGED,
    "Infeasible_Problem_Detected": "infeasible",
    OUT_OF_TIME: "time_limit",
    "Maximum_Iterations_Exceeded": "iteration_limit",
}
_OWN_STATUSES = (CONVERGED, "grid_limit", "not_reproduced")
# How much lower a cost may turn out on a fine mesh, at least and at most, and how much lower a breach.
_LEAST_DOUBT, _MOST_DOUBT, _DOUBT_OF_BREACH = 1e-5, 0.1, 1e-3
# A cost has no floor if it falls to this many times its first size below zero, along runs that meet the constraints.
_BOTTOMLESS = 1e6
# A guard is met as late as it may be if that is within this many margins of the horizon.
_LATE = 10


class Outcome(interface.Outcome):
    def __init__(self, collocation: Collocation, found: Refinement, refined: bool) -> None:
        self.found, self.optimum = found, (optimum := found.optimum)
        reason = found.status if refined else CONVERGED if optimum.solved else optimum.solution.status
        self.status = reason if reason in _OWN_STATUSES else _STATUSES.get(reason, "stalled")
        self.final, self.feasible = (
            refined and reason != BEATEN,
            optimum.solved and self.status != "infeasible",
        )
        self.course, self.ends = optimum.endings, (optimum.times[1:] - optimum.model.start).tolist()
        self.cost, self.scale = optimum.objective, 1.0 if collocation.elastic else optimum.sizes.cost
        self.violation = max(found.residuals.values(), default=0.0)
        self.uncertainty = (_DOUBT_OF_BREACH if collocation.elastic else _LEAST_DOUBT) * self.scale
        if not optimum.solved and optimum.solution.feasible and self.cost < -_BOTTOMLESS * self.scale:
            self.status, self.final, self.feasible, self.may_press = "unbounded", True, True, False
        elif optimum.solved and not self.final and not collocation.elastic:
            self.uncertainty += min(
                self.cost - lowest_possible(collocation, optimum), _MOST_DOUBT * self.scale
            )

    def visits(self) -> list[Visit]:
        nodes = [track.nodes for track in self.optimum.tracks]
        return [Visit(each.t - self.optimum.model.start, each.x, each.u) for each in nodes]

    def guard_record(self, index: int) -> GuardRecord:
        optimum, model = self.optimum, self.optimum.model
        points, phase = optimum.legs[index].points(), model.phases[index]
        return GuardRecord(
            points.t - model.start,
            phase.at(points, "guard")[:, 0],
            optimum.masses(index)[:, -1],
            met_price=optimum.guard_multiplier(index),
            rate=float(phase.at(points[-1:], "guard_rate")[0, 0]),
            is_grazed=False,
            is_late=model.end - points.t[-1] < _LATE * optimum.transcription.margin * model.horizon,
        )

    def hamiltonian(self, index: int, phase: int, controls: Array | None) -> Array:
        nodes = replace(self.optimum.tracks[index].nodes, masses=np.zeros(()))
        points = nodes if controls is None else replace(nodes, u=controls)
        return self.optimum.model.phases[phase].at(points, "hamiltonian")[:, 0]
