"""Problems without controls: a large sample of switching times, relocation of whole spells, and SLSQP."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numba import njit
from scipy.optimize import Bounds, minimize

from optima.model import EFFORT, HARM, PEAK, Leg, Model, call
from optima.policy import Policy

# Days. The coarse step ranks policies to about 1e-3, and the fine one to 1e-6.
COARSE_STEP, FINE_STEP = 1.5, 0.25
SAMPLES_A_SWITCH = 4000
RELOCATIONS_A_PAIR = 200
# The best sample in each band of total intervention is polished, so that a broad basin cannot hide a narrow one.
BANDS = np.array([2, 5, 10, 20, 40, 70, 110, 160, 230, 320, 450, 600])
# SLSQP begins with a unit Hessian, which is about right in these units.
DAYS_A_UNIT, COST_IN_UNITS = 10.0, 10.0
# A sample that exceeds the cap by 10% ranks as 30% dearer; polishing then makes it feasible.
EXCESS_PRICE = 3.0


@njit(cache=True)
def run_all(
    advance: int,
    enter: int,
    initial: np.ndarray,
    parameters: np.ndarray,
    shortest: np.ndarray,
    end: float,
    durations: np.ndarray,
    step: float,
) -> np.ndarray:
    """For each row of durations: effort, harm, and the peak in each phase."""
    count = len(parameters)
    results = np.zeros((len(durations), 2 + count))
    for row in range(len(durations)):
        x, now, p = initial.copy(), 0.0, parameters[0]
        for k in range(count):
            p, last = parameters[k], k == count - 1 or now + shortest[k] > end
            stop = end if last else min(now + durations[row, k], end)
            call(enter, now, k, 0, 0, x, p)
            call(advance, now, stop - now, step, 0, x, p)
            results[row, 2 + k], now = x[PEAK], stop
            if last:
                break
        call(enter, end, count, 0, 0, x, p)
        results[row, 0], results[row, 1] = x[EFFORT], x[HARM]
    return results


class BruteForce:
    def __init__(self, model: Model, generator: np.random.Generator) -> None:
        self.model, self.generator = model, generator
        assert all(phase["until"] == "optimal" for phase in model.phases[:-1])
        limits = np.array([phase.get("duration", [0, "inf"]) for phase in model.phases[:-1]], float)
        self.shortest, self.longest = limits[:, 0].copy(), np.minimum(limits[:, 1], model.end + 1)
        self.active = model.parameters[:, list(model.values).index("active")]
        shape = SAMPLES_A_SWITCH * len(limits), len(limits)
        shares = generator.gamma(generator.choice([0.5, 1, 4], (shape[0], 1)), size=(shape[0], shape[1] + 1))
        shares[:, :-1] *= generator.random(shape) > 0.1
        spans = model.end * generator.uniform(0.3, 1.25, (shape[0], 1)) ** 2
        self.sample = self._allowed(spans * shares[:, :-1] / shares.sum(1, keepdims=True))
        self.sampled = self._run(self.sample, COARSE_STEP)

    def _allowed(self, durations: np.ndarray) -> np.ndarray:
        return np.clip(durations, self.shortest, self.longest)

    def _run(self, durations: np.ndarray, step: float) -> np.ndarray:
        m = self.model
        return run_all(m.advance, m.enter, m.initial, m.parameters, self.shortest, m.end, durations, step)

    def _edges(self, durations: np.ndarray) -> np.ndarray:
        times = np.minimum(np.cumsum(durations, -1), self.model.end)
        return np.insert(times, [0, times.shape[-1]], [0, self.model.end], axis=-1)

    def _merit(self, results: np.ndarray, weight: float) -> np.ndarray:
        excess = np.maximum(results[:, 2:].max(1) / self.model.cap - 1, 0)
        return (results[:, 0] + weight * results[:, 1]) * (1 + EXCESS_PRICE * excess)

    def starts(self, weights: Sequence[float]) -> list[list[np.ndarray]]:
        bands = np.digitize(np.diff(self._edges(self.sample)) @ self.active, BANDS)
        orders = [np.argsort(self._merit(self.sampled, weight)) for weight in weights]
        return [list(self.sample[o[np.sort(np.unique(bands[o], return_index=True)[1])]]) for o in orders]

    def moves(self, policy: Policy, weight: float) -> list[np.ndarray]:
        """Take out each pair of neighbouring switches, and put a pair where it pays most, or anywhere."""
        times, end, moved = self._edges(policy.values)[1:-1], self.model.end, []
        for k in range(len(times) - 1):
            first = self.generator.uniform(-0.05 * end, 1.05 * end, RELOCATIONS_A_PAIR)
            second = first + (end / 2) ** self.generator.random(RELOCATIONS_A_PAIR)
            kept = np.tile(np.delete(times, [k, k + 1]), (RELOCATIONS_A_PAIR, 1))
            trials = np.sort(np.column_stack([kept, first, second]).clip(0, end + 1))
            trials = self._allowed(np.diff(trials, prepend=0))
            moved += [trials[self._merit(self._run(trials, COARSE_STEP), weight).argmin()], trials[0]]
        return moved

    def polish(self, values: np.ndarray, weight: float) -> Policy:
        return self._descend(values, weight, self.model.cap, COARSE_STEP, 1e-5)

    def refine(self, values: np.ndarray, weight: float, margin: float) -> Policy:
        return self._descend(values, weight, self.model.cap * (1 - margin), FINE_STEP, 1e-9)

    def _descend(
        self, values: np.ndarray, weight: float, cap: float, step: float, tolerance: float
    ) -> Policy:
        nudge = 1e-6
        nudges = nudge * np.eye(len(values) + 1, len(values), -1)
        prices = np.array([1, weight]) * COST_IN_UNITS / self._merit(self._run(values[None], step), weight)

        @lru_cache(1)
        def at(*z: float) -> np.ndarray:
            return self._run(DAYS_A_UNIT * np.array([z]), step)[0]

        @lru_cache(1)
        def slopes(*z: float) -> np.ndarray:
            return (self._run(DAYS_A_UNIT * (z + nudges[1:]), step) - at(*z)).T / nudge

        room = {"type": "ineq", "fun": lambda z: 1 - at(*z)[2:] / cap, "jac": lambda z: -slopes(*z)[2:] / cap}
        found = minimize(
            lambda z: prices @ at(*z)[:2],
            values / DAYS_A_UNIT,
            jac=lambda z: prices @ slopes(*z)[:2],
            method="SLSQP",
            bounds=Bounds(self.shortest / DAYS_A_UNIT, self.longest / DAYS_A_UNIT),
            constraints=[room] if cap < np.inf else [],
            options={"ftol": tolerance, "maxiter": 150},
        )
        durations = self._allowed(DAYS_A_UNIT * found.x)
        effort, harm, *peaks = self._run(durations[None], step)[0]
        edges = self._edges(durations)
        so_far = np.append(0, np.cumsum(np.diff(edges) * self.active))
        profile = np.diff(np.interp(np.arange(self.model.end + 1), edges, so_far))
        return Policy(durations, profile, effort, harm, max(peaks) <= cap * 1.001)

    def legs(self, values: np.ndarray) -> list[Leg]:
        edges = self._edges(values)
        too_late = np.flatnonzero(edges[:-2] + self.shortest > self.model.end)
        last = too_late[0] if len(too_late) else len(values)
        return [(k, edges[k + 1], 0.0) for k in range(last + 1)]
