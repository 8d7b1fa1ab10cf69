"""Solving one course on one mesh, while phases shrink to instants or open again."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hmpmas.direct.legs import Leg
from hmpmas.direct.model import Model
from hmpmas.direct.optimum import Optimum
from hmpmas.direct.radau import PhaseKernels
from hmpmas.direct.sizes import measure
from hmpmas.direct.transcription import Transcription
from hmpmas.problem.definition import Controlled, Problem
from hmpmas.problem.settings import Settings
from hmpmas.result.types import Ending

# A phase shorter than this share of the horizon is tried as an instant.
_COLLAPSED = 1e-5
_MOST_ITERATIONS = 300
# As IPOPT says it.
OUT_OF_TIME = "Maximum_WallTime_Exceeded"
# States and controls. Beyond this many, setting up one program takes minutes and gigabytes.
LARGEST = 150
# A switch presses on a break if the cost has this slope in it, and is then taken this far past. Both are relative.
_PRESSING, _PAST_A_BREAK = 1e-4, 3e-5


def size_of(problem: Problem) -> int:
    return max(len(phase.states) + len(phase.controls) for phase in problem.phases)


class Collocation:
    """What the solves of one problem share: its kernels, the clock and the count of work done."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.kernels = [PhaseKernels(phase) for phase in model.phases]
        self.began = time.monotonic()
        self.solves = self.iterations = 0
        self.margin = 2 * min(max(self.settings.tolerance, 1e-8), 1e-5)
        self.elastic = False

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    def out_of_time(self, share: float = 1.0) -> bool:
        return self.seconds > share * self.settings.time_limit

    def solve(self, legs: Sequence[Leg], warm: bool = False) -> Optimum:
        """`warm` says that `legs` are near an optimum already."""
        optimum = self._solve_scaled(legs, warm)
        for _ in legs:
            opened = self._opened(optimum) if optimum.solved else None
            if opened is None:
                break
            other = self._solve_scaled(opened, warm=True)
            if not (other.solved and other.objective < optimum.objective - 1e-9 * optimum.sizes.cost):
                break
            optimum = other
        optimum = self._across_breaks(optimum)
        if optimum.solved and self.out_of_time():
            # An instant or a break may have gone untried, so this need not be a local optimum.
            return Optimum(optimum.transcription, replace(optimum.solution, solved=False, status=OUT_OF_TIME))
        return optimum

    def _across_breaks(self, optimum: Optimum) -> Optimum:
        """Each switch that presses on a break tries its other side, for as long as that pays."""
        tried: set[tuple[int, float]] = set()
        while optimum.solved and not self.out_of_time():
            slopes = [(rule, optimum.time_slope(rule, row)) for rule, row in optimum.transcription.walls]
            least = _PRESSING * optimum.sizes.cost / self.model.horizon
            walls = [
                (rule.index, rule.lower if slope > 0 else rule.upper, slope)
                for rule, slope in slopes
                if abs(slope) > least
            ]
            walls = [
                (k, wall, slope)
                for k, wall, slope in walls
                if abs(wall - optimum.times[k]) < _COLLAPSED * self.model.horizon and (k, wall) not in tried
            ]
            if not walls:
                break
            index, wall, slope = walls[0]
            tried.add((index, wall))
            other = self._solve_scaled(self._shifted(optimum, index, -np.sign(slope)), warm=True)
            if other.solved and other.objective < optimum.objective - 1e-9 * optimum.sizes.cost:
                optimum = other
        return optimum

    def _shifted(self, optimum: Optimum, index: int, way: float) -> list[Leg]:
        """With the times that fixed durations tie to this one."""
        tied = {
            rule.index
            for rule, _ in optimum.transcription.rules
            if rule.is_duration and rule.lower == rule.upper
        }
        first, last, times = index, index, optimum.times.copy()
        while first in tied and first > 1:
            first -= 1
        while last + 1 in tied:
            last += 1
        times[first : last + 1] += way * _PAST_A_BREAK * self.model.horizon
        times = np.maximum.accumulate(times.clip(self.model.start, self.model.end))
        return [replace(leg, start=times[k], end=times[k + 1]) for k, leg in enumerate(optimum.legs)]

    def _solve_scaled(self, legs: Sequence[Leg], warm: bool) -> Optimum:
        """Solve again while the answer's sizes are far from those by which the program was scaled."""
        optimum = self._solve_once(legs, warm)
        if warm and not optimum.solved and not self.out_of_time():
            optimum = self._solve_once(legs, warm=False)
        for _ in range(4):
            if not optimum.solved or _well_scaled(optimum):
                break
            again = self._solve_once(optimum.legs, warm=True)
            if not again.solved:
                break
            optimum = again
        return self._collapse(optimum) if optimum.solved else optimum

    def _solve_once(self, legs: Sequence[Leg], warm: bool) -> Optimum:
        if breaks := self.model.breaks:
            legs = [
                leg if leg.is_instant else leg.on(breaks.pinned(leg.mesh, leg.start, leg.end)) for leg in legs
            ]
        transcription = Transcription(self.model, self.kernels, legs, self.margin, self.elastic)
        solution = transcription.solve(self._options(warm))
        self.solves += 1
        self.iterations += solution.iterations
        return Optimum(transcription, solution)

    def _options(self, warm: bool) -> dict[str, Any]:
        push = 1e-6 if warm else 1e-3
        tolerance = min(max(1e-2 * self.settings.tolerance, 1e-11), 1e-8)
        return {
            "tol": tolerance,
            "constr_viol_tol": tolerance / 10,
            "acceptable_tol": 100 * tolerance,
            "acceptable_constr_viol_tol": tolerance,
            "acceptable_compl_inf_tol": 100 * tolerance,
            "acceptable_iter": 8,
            "max_iter": min(self.settings.max_iterations, _MOST_ITERATIONS),
            "max_wall_time": min(max(self.settings.time_limit - self.seconds, 1e-3), 1e9),
            "mu_init": 1e-6 if warm else 1e-3,
            "bound_mult_init_method": "mu-based",
            "constr_mult_init_max": 1e8,
            "bound_push": push,
            "bound_frac": push,
            "slack_bound_push": push,
            "slack_bound_frac": push,
            "bound_relax_factor": 1e-12,
            # A start is a real run. Far from real runs, the cost means nothing.
            "theta_max_fact": 3,
            "mumps_permuting_scaling": 0,
            "min_refinement_steps": 0,
        }

    def _collapse(self, optimum: Optimum) -> Optimum:
        """An interior-point method never quite reaches a duration of zero."""
        legs, lengths = optimum.legs, {}
        for rule, row in optimum.transcription.rules:
            leg = legs[rule.index - 1]
            if not rule.is_duration or rule.lower > 0 or leg.is_instant or leg.ending is Ending.GUARD:
                continue
            length = (leg.end - leg.start) / self.model.horizon
            pressed = optimum.time_slope(rule, row) * self.model.horizon / optimum.sizes.cost > length
            if length < 1e-10 or (length < _COLLAPSED and pressed):
                lengths[rule.index - 1] = length
        for k, leg in enumerate(legs[:-1]):
            # A guard keeps its margin from the horizon, so some phase after it has to last.
            later = range(k + 1, len(legs))
            if leg.ending is Ending.GUARD and all(j in lengths or legs[j].is_instant for j in later):
                lengths.pop(max(later, key=lambda j: lengths.get(j, -1)), None)
        if not lengths:
            return optimum
        shrunk = [leg.on(np.zeros(1)) if k in lengths else leg for k, leg in enumerate(legs)]
        collapsed = self._solve_once(shrunk, warm=True)
        return collapsed if collapsed.solved else optimum

    def _opened(self, optimum: Optimum) -> list[Leg] | None:
        """With some time given to the instant that gains most by it, if any does.

        The controls of a collapsed phase have no say in the program, so IPOPT cannot see such a gain itself.
        """
        gains = {
            rule.index - 1: -optimum.time_slope(rule, row) * self.model.horizon / optimum.sizes.cost
            for rule, row in optimum.transcription.rules
            if rule.is_duration
            and optimum.legs[rule.index - 1].is_instant
            and self._may_last(optimum, rule.index - 1)
        }
        wanted = [k for k, gain in gains.items() if gain > 1e-4]
        if self.elastic or not wanted:
            return None
        legs = list(optimum.legs)
        durations = np.array([leg.end - leg.start for leg in legs])
        for k in wanted:
            legs[k] = legs[k].on(np.linspace(0, 1, self.settings.steps + 1))
            durations[k] = 1e-3 * self.model.horizon
            lasting = np.flatnonzero(durations > 3e-3 * self.model.horizon)
            if len(lasting):
                durations[lasting[np.argmin(np.abs(lasting - k))]] -= durations[k]
        times = self.model.start + np.append(0, np.cumsum(durations))
        return [replace(leg, start=times[k], end=times[k + 1]) for k, leg in enumerate(legs)]

    def _may_last(self, optimum: Optimum, k: int) -> bool:
        if optimum.endings[k] in (Ending.GUARD_ON_ENTRY, Ending.FIXED_PASSED):
            return False
        until = self.model.problem.phases[k].until
        return not isinstance(until, Controlled) or until.duration.upper > 0


def _well_scaled(optimum: Optimum) -> bool:
    used, found = optimum.sizes, measure(optimum.model, [leg.points() for leg in optimum.legs])
    ratios = np.concatenate([a / b for a, b in zip(used.states, found.states, strict=True)])
    return bool(used.cost < 10 * found.cost and (ratios < 100).all())
