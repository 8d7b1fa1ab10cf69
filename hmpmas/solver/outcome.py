"""What a local solve came to, as the search and the report read it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hmpmas.result.types import Array
from hmpmas.search import interface
from hmpmas.search.interface import ENDINGS, GuardRecord, Visit
from hmpmas.solver.engine import Engine
from hmpmas.solver.integration.fitting import PERIODS
from hmpmas.solver.local.landmarks import Landmark
from hmpmas.solver.local.run import Row
from hmpmas.solver.local.schedule import MARGIN
from hmpmas.solver.mesh.audit import Residual
from hmpmas.solver.screening import Rival
from hmpmas.solver.solution import Solution
from hmpmas.solver.status import Status

# A run that has not converged still counts as a run if it breaks nothing, its dynamics included, by more than this.
_NEARLY_FEASIBLE = 0.02
# How much lower its cost may turn out.
_DOUBT_IF_UNSOLVED = 0.05


class Outcome(interface.Outcome):
    """Of a solution that has a run."""

    def __init__(self, engine: Engine, solution: Solution, aim: float) -> None:
        self.solution, self._engine, self.code = solution, engine, Status(solution.status)
        self.status, self.final = (
            self.code.name.lower(),
            aim <= engine.settings.tolerance and not solution.is_beaten,
        )
        self.legs, audit, self.aim = solution.legs, solution.audit, aim
        self.course = tuple([ENDINGS[leg.ending] for leg in self.legs])
        self.ends = [leg.end for leg in self.legs]
        self.residuals: list[float] = audit.residuals.tolist()
        # What the run would cost with its constraints met exactly.
        self.cost = audit.cost if self.converged else audit.fine.run.cost
        self.violation, self.scale = audit.violation, solution.work.scale
        self.uncertainty = solution.uncertainty if self.converged else _DOUBT_IF_UNSOLVED * self.scale
        error = 0.0 if self.code is Status.UNBOUNDED else self.residuals[Residual.INTEGRATION]
        self.feasible = (
            self.code not in (Status.INFEASIBLE, Status.NOT_FINITE)
            and max(self.violation, error) <= _NEARLY_FEASIBLE
        )
        self.is_smoothed = solution.work.barrier > 0
        self.may_pulse = self.is_smoothed and not solution.is_smooth
        self.may_press, self.cost_of_margins = solution.may_press, solution.cost_of_margins

    @cached_property
    def landmark(self) -> Landmark:
        landmark = Landmark(cost=self.cost, scale=self.scale)
        landmark.legs = self.legs
        return landmark

    @cached_property
    def _visits(self) -> list[Visit]:
        tables = [(track.rows, track.model.states) for track in self.solution.work.run.tracks]
        return [Visit(rows[:, -2], rows[:, :states], rows[:, states:-2]) for rows, states in tables]

    def visits(self) -> list[Visit]:
        return self._visits

    def spending(self) -> Array:
        t, cost = np.concatenate([track.rows[:, -2:] for track in self.solution.work.run.tracks]).T
        places = (PERIODS - 1) * (t[1:] + t[:-1]) / (2 * self._engine.horizon)
        nearness = (1 - abs(places - np.arange(PERIODS)[:, None])).clip(0.0)
        return nearness @ (abs(np.diff(cost)) * (np.diff(t) > 0))

    def guard_record(self, index: int) -> GuardRecord:
        track, fine = self.solution.work.run.tracks[index], self.solution.audit.fine.legs[index]
        prices, values = self.solution.prices, fine.fine.watched[:, -1]
        masses = np.zeros(len(values))
        masses[:: fine.split] = prices[track.first_value : track.first_exit].reshape(len(track.nodes), -1)[
            :, -1
        ]
        at_exit, margin = (
            prices[track.first_exit :],
            MARGIN * self._engine.settings.tolerance * self._engine.horizon,
        )
        return GuardRecord(
            fine.fine.rows[:, -2],
            values,
            masses,
            met_price=at_exit[Row.MET],
            rate=-self.solution.work.run.values[track.first_exit + Row.RISING],
            is_grazed=at_exit[Row.RISING] > 0,
            is_late=self.ends[index] >= track.window.latest - margin,
        )

    def hamiltonian(self, index: int, phase: int, controls: Array | None) -> Array:
        rival = Rival(leg=index)
        rival.phase, rival.hamiltonians = (
            self._engine.model.phases[phase],
            np.empty(len(self._visits[index].t)),
        )
        if controls is not None:
            rival.controls = controls
        self._engine.rival_hamiltonians(self.solution, rival)
        return rival.hamiltonians

    @property
    def breaks_guard(self) -> bool:
        return self.culprit is None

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
        limits = problem.phases[len(tracks) - 1].path_constraints
        labels = [*(None if each.purpose == "rival exit" else label for label, each in limits.items()), None]
        return labels[(row - track.first_value) % track.model.watch.outputs]
