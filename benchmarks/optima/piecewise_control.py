"""Problems with a control: dynamic programming's policy, polished by L-BFGS-B on constant pieces."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numba import njit
from scipy.optimize import Bounds, minimize

from optima import dynamic_programming
from optima.dynamic_programming import STAGE
from optima.model import EFFORT, HARM, Leg, Model, call
from optima.policy import Policy
from optima.scenario import Axis

# Days. Holding the control for a day costs about 1e-5, relative.
FINE_PIECE = 1
COARSE_STEP, FINE_STEP = STAGE / 3, 0.5
RANDOM_MOVES = 4
# Of the augmented Lagrangian, per day and squared relative excess, with the cost counted in horizons.
STIFFNESS = 10.0
ROUNDS = 12


@njit(cache=True)
def sweep(
    advance: int,
    enter: int,
    initial: np.ndarray,
    parameters: np.ndarray,
    phases: np.ndarray,
    end: float,
    step: float,
    floors: np.ndarray,
    u: np.ndarray,
    prices: np.ndarray,
    capped: int,
    cap: float,
    multipliers: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The augmented cost, its gradient, and the path. Each piece is differenced, and the chain rule joins them."""
    count, n, piece, nudge = len(u), len(floors), end / len(u), 1e-7
    path, x = np.empty((count + 2, len(initial))), initial.copy()
    # Row s has the derivatives by state s, and row n by the control.
    slopes = np.zeros((count + 1, n + 1, n + 2))
    path[0] = initial
    for k in range(count + 1):
        p = parameters[phases[min(k, count - 1)]]
        for s in range(-1, n + 1):
            for i in range(len(x)):
                x[i] = path[k, i] if i < n else 0
            change = nudge * (abs(x[s]) + floors[s]) if 0 <= s < n else nudge
            if 0 <= s < n:
                x[s] += change
            if k < count:
                call(advance, k * piece, piece, step, u[k] + nudge * (s == n), x, p)
            else:
                call(enter, end, len(parameters), 0, 0, x, p)
            for i in range(n + 2):
                if s < 0:
                    path[k + 1, i] = x[i]
                else:
                    slopes[k, s, i] = (x[i] - path[k + 1, i]) / change
    total, gradient, costate, earlier = 0.0, np.empty(count + 1), np.zeros(n + 2), np.empty(n + 1)
    costate[n:] = prices
    for k in range(count, -1, -1):
        total += prices[0] * path[k + 1, EFFORT] + prices[1] * path[k + 1, HARM]
        if k < count:
            push = max(multipliers[k] + STIFFNESS * (path[k + 1, capped] / cap - 1), 0)
            total += piece * push**2 / (2 * STIFFNESS)
            costate[capped] += piece * push / cap
        for s in range(n + 1):
            earlier[s] = 0
            for i in range(n + 2):
                earlier[s] += slopes[k, s, i] * costate[i]
        for s in range(n):
            costate[s] = earlier[s]
        gradient[k] = earlier[n]
    return total, gradient[:count], path[1:]


class PiecewiseControl:
    def __init__(self, model: Model, generator: np.random.Generator, axes: dict[str, Axis]) -> None:
        self.model, self.generator, self.axes = model, generator, axes
        self.most = float(model.document["controls"]["u"][1])
        self.set_days = np.array([phase["until"] for phase in model.phases[:-1]], float)
        assert not np.any(np.append(self.set_days, model.end) % STAGE)
        assert not any("jump" in phase or "entry_cost" in phase for phase in model.phases)
        # Infections are nudged in proportion, however rare; a level that starts at 0 needs a size.
        self.floors = np.array([1.0 if s in axes and not axes[s].ratio else 1e-100 for s in model.states])
        self.floors[model.states.index("R")] = model.values["N"]

    def _phases(self, pieces: int) -> np.ndarray:
        return np.searchsorted(self.set_days, (np.arange(pieces) + 0.5) * self.model.end / pieces)

    def starts(self, weights: Sequence[float]) -> list[list[np.ndarray]]:
        phases = self._phases(int(self.model.end / STAGE))
        found = dynamic_programming.controls(self.model, self.axes, phases, self.most, weights)
        return [[u, np.zeros_like(u), np.full_like(u, 0.8 * self.most)] for u in found]

    def moves(self, policy: Policy, weight: float) -> list[np.ndarray]:
        """Turn the control off, or fully on, over a random stretch."""
        moved = [policy.values.copy() for _ in range(RANDOM_MOVES)]
        for k, u in enumerate(moved):
            middle, reach = self.generator.integers(len(u)), self.generator.integers(2, len(u) // 3)
            u[max(middle - reach, 0) : middle + reach] = self.most * (k % 2)
        return moved

    def polish(self, values: np.ndarray, weight: float) -> Policy:
        return self._descend(values, weight, self.model.cap, COARSE_STEP, 1e-7, 3e-3)

    def refine(self, values: np.ndarray, weight: float, margin: float) -> Policy:
        values = np.repeat(values, int(self.model.end / FINE_PIECE) // len(values))
        return self._descend(values, weight, self.model.cap * (1 - margin), FINE_STEP, 1e-10, 2e-5)

    def _descend(
        self, u: np.ndarray, weight: float, cap: float, step: float, tolerance: float, slack: float
    ) -> Policy:
        m, multipliers, prices = self.model, np.zeros(len(u)), np.array([1.0, weight])
        fixed = m.advance, m.enter, m.initial, m.parameters, self._phases(len(u)), m.end, step, self.floors
        prices *= m.end / sweep(*fixed, u, prices, m.capped, np.inf, multipliers)[0]
        # L-BFGS-B's first step has length 1, which must not leave the basin.
        unit = 0.1

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            total, gradient, _ = sweep(*fixed, unit * z, prices, m.capped, cap, multipliers)
            return total, unit * gradient

        for _ in range(ROUNDS):
            options = {"ftol": tolerance, "gtol": 0, "maxiter": 1000}
            bounds = Bounds(0, self.most / unit)
            found = minimize(objective, u / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            u = np.clip(unit * found.x, 0, self.most)
            path = sweep(*fixed, u, prices, m.capped, cap, multipliers)[2]
            change = np.maximum(path[:-1, m.capped] / cap - 1, -multipliers / STIFFNESS)
            multipliers += STIFFNESS * change
            if np.abs(change).max() < slack:
                break
        profile = np.repeat(u, int(m.end) // len(u)) / self.most
        return Policy(u, profile, path[:, EFFORT].sum(), path[:, HARM].sum(), change.max() < 0.01)

    def legs(self, values: np.ndarray) -> list[Leg]:
        phases, stops = self._phases(len(values)), np.linspace(0, self.model.end, len(values) + 1)[1:]
        ends = np.append(np.flatnonzero((np.diff(values) != 0) | (np.diff(phases) != 0)), -1)
        return list(zip(phases[ends], stops[ends], values[ends], strict=True))
