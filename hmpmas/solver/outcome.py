"""What a local solve came to, as the search and the report read it."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmpmas.result.types import Array, Ending
from hmpmas.solver.engine import Engine
from hmpmas.solver.local.run import Row
from hmpmas.solver.plan import Plan
from hmpmas.solver.solution import Solution
from hmpmas.solver.status import Status

ENDINGS = list(Ending)
Course = tuple[Ending, ...]

# A run that has not converged still counts as a run if it breaks nothing by more than this.
_NEARLY_FEASIBLE = 0.02
# How much lower a cost may turn out on a fine grid: in residuals, and for a solve that did not converge.
_RESIDUALS_OF_DOUBT, _LEAST_DOUBT, _DOUBT_IF_UNSOLVED = 5.0, 1e-5, 0.05


def course_of(plan: Plan) -> Course:
    return tuple(ENDINGS[leg.ending] for leg in plan.legs)


class GuardRecord(NamedTuple):
    """How a leg stands to its guard."""

    times: Array
    values: Array
    # Where the run is held off the guard.
    masses: Array
    met_price: float
    rate_price: float
    # The guard's rate at the exit.
    rate: float


class Outcome:
    """Of a solution that has a run."""

    def __init__(self, engine: Engine, solution: Solution, aim: float) -> None:
        self.solution, self._engine = solution, engine
        self.status, self.final = Status(solution.status), aim <= engine.settings.tolerance
        self.legs, audit = solution.legs, solution.audit
        self.course: Course = tuple([ENDINGS[leg.ending] for leg in self.legs])
        self.ends: list[float] = [leg.end for leg in self.legs]
        self.residuals: list[float] = audit.residuals.tolist()
        # What the run would cost with its constraints met exactly.
        self.cost: float = audit.cost if self.converged else audit.fine.run.cost
        self.violation: float = audit.violation
        self.scale: float = solution.work.scale
        self.feasible = (
            self.status not in (Status.INFEASIBLE, Status.NOT_FINITE) and self.violation <= _NEARLY_FEASIBLE
        )

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def uncertainty(self) -> float:
        """How much lower the cost may turn out on a fine grid."""
        if not self.converged:
            return _DOUBT_IF_UNSOLVED * self.scale
        return (_RESIDUALS_OF_DOUBT * max(self.residuals) + _LEAST_DOUBT) * self.scale

    @property
    def starts(self) -> list[float]:
        return [0.0, *self.ends[:-1]]

    @cached_property
    def plan(self) -> Plan:
        """To go on from."""
        plan = Plan(cost=self.cost, error=max(self.residuals))
        plan.legs = self.legs
        return plan

    def guard_record(self, index: int) -> GuardRecord:
        track, fine = self.solution.work.run.tracks[index], self.solution.audit.fine.legs[index]
        prices, values = self.solution.prices, fine.fine.watched[:, -1]
        masses = np.zeros(len(values))
        masses[:: fine.split] = prices[track.first_value : track.first_exit].reshape(len(track.nodes), -1)[
            :, -1
        ]
        at_exit = prices[track.first_exit :]
        rate = -self.solution.work.run.values[track.first_exit + Row.RISING]
        return GuardRecord(fine.fine.rows[:, -2], values, masses, at_exit[Row.MET], at_exit[Row.RISING], rate)

    @cached_property
    def culprit(self) -> str | None:
        """The label of the user's constraint that is broken most, unless a guard is broken more."""
        row, problem = self.solution.audit.culprit, self._engine.problem
        tracks = [track for track in self.solution.audit.fine.run.tracks if track.first_value <= row]
        if not tracks:
            return None
        track = tracks[-1]
        if row >= track.first_exit:
            place = row - track.first_exit - Row.FINALS
            return self._engine.model.run_labels[place] if place >= 0 else None
        labels = [*problem.phases[len(tracks) - 1].path_constraints, None]
        return labels[(row - track.first_value) % track.model.watch.outputs]


def solve_plan(engine: Engine, plan: Plan, aim: float, max_sweeps: int) -> Outcome | None:
    """None if not even the first pass can be made."""
    solution = engine.solve(plan, aim, max_sweeps)
    if not solution.has_run:
        return None
    outcome = Outcome(engine, solution, aim)
    engine.report(
        f"local solve {engine.local_solves}: {outcome.status.name.lower()}, cost {outcome.cost:.7g}"
    )
    return outcome if np.isfinite(outcome.cost) else None
