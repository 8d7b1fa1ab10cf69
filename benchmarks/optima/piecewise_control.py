"""Problems with a control: dynamic programming's policy, polished by L-BFGS-B on constant pieces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numba import njit
from scipy.optimize import Bounds, minimize

from optima import dynamic_programming
from optima.dynamic_programming import STAGE
from optima.model import EFFORT, HARM, Leg, Model, call
from optima.policy import Policy
from optima.scenario import Axis

# Days. Holding the control for a fine piece costs under 1e-4, relative, even where it jumps.
COARSE_PIECE, FINE_PIECE = STAGE / 2, 0.5
# Days. The fine step is short for the sake of rates with a kink.
COARSE_STEP, FINE_STEP = COARSE_PIECE / 2, FINE_PIECE / 4
# The tolerance on the cost and the slack in the cap: enough to rank policies, and enough for a reference.
COARSE_TOLERANCES, FINE_TOLERANCES = (1e-7, 3e-3), (1e-12, 1e-5)
# A policy this little over the cap stays in the running, since refining brings it under.
TOLERATED_EXCESS = 0.01
# In coarse pieces: from a short push at the peak to most of a year.
STRETCHES = (4, 8, 16, 32, 64, 128)
# The grid's error can tip it into the wrong basin, so its policies for these multiples of the weight are tried too.
NEARBY = (1, 0.93, 1.07, 0.8, 1.25)
# The augmented Lagrangian's price in each round, per day and squared relative excess; the cost counts in horizons.
STIFFNESSES = np.minimum(30 * 3.0 ** np.arange(14), 3e4)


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
    prices: np.ndarray,
    capped: int,
    cap: float,
    u: np.ndarray,
    multipliers: np.ndarray,
    stiffness: float,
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
            push = max(multipliers[k] + stiffness * (path[k + 1, capped] / cap - 1), 0)
            total += piece * push**2 / (2 * stiffness)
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
        nearby = np.outer(weights, NEARBY).ravel()
        found = dynamic_programming.controls(self.model, self.axes, phases, self.most, list(nearby))
        found = np.repeat(found, int(STAGE / COARSE_PIECE), axis=1)
        plain = [np.full_like(found[0], share * self.most) for share in (0, 0.8)]
        return [[*group, *plain] for group in np.split(found, len(weights))]

    def moves(self, policy: Policy, weight: float) -> list[np.ndarray]:
        """For stretches of each length: turn the control on where it pays most, and on or off anywhere."""
        count, moved = len(policy.values), []
        sweep_of = self._sweeper(count, COARSE_STEP, np.array([1, weight]) / policy.cost(weight), np.inf)
        for length in STRETCHES:
            since = np.arange(count) - np.arange(1 - length, count, 1 + length // 4)[:, None]
            stretches = (since >= 0) & (since < length)
            anywhere = np.where(
                self.generator.choice(stretches), self.generator.choice([0, self.most]), policy.values
            )
            level = self.most * self.generator.uniform(0.6, 1)
            raised = [u for u in np.where(stretches, level, policy.values) if (u - policy.values).max() > 0.1]
            moved += [anywhere, *sorted(raised, key=lambda u: sweep_of(u, np.zeros(count), 1.0)[0])[:1]]
        return moved

    def _sweeper(self, pieces: int, step: float, prices: np.ndarray, cap: float) -> Callable[..., Any]:
        m = self.model
        run = m.advance, m.enter, m.initial, m.parameters, self._phases(pieces), m.end, step
        return partial(sweep, *run, self.floors, prices, m.capped, cap)

    def polish(self, values: np.ndarray, weight: float) -> Policy:
        return self._descend(values, weight, self.model.cap, COARSE_STEP, *COARSE_TOLERANCES)

    def refine(self, values: np.ndarray, weight: float, margin: float) -> Policy:
        values = np.repeat(values, int(self.model.end / FINE_PIECE) // len(values))
        return self._descend(values, weight, self.model.cap * (1 - margin), FINE_STEP, *FINE_TOLERANCES)

    def _descend(
        self, u: np.ndarray, weight: float, cap: float, step: float, tolerance: float, slack: float
    ) -> Policy:
        m, multipliers, prices = self.model, np.zeros(len(u)), np.array([1.0, weight])
        prices *= m.end / self._sweeper(len(u), step, prices, np.inf)(u, multipliers, 1.0)[0]
        sweep_of = self._sweeper(len(u), step, prices, cap)
        # L-BFGS-B's first step has length 1, which must not leave the basin.
        unit = 0.1

        def objective(z: np.ndarray, stiffness: float) -> tuple[float, np.ndarray]:
            total, gradient, _ = sweep_of(unit * z, multipliers, stiffness)
            return total, unit * gradient

        options, bounds = {"ftol": tolerance, "gtol": 0, "maxiter": 1000}, Bounds(0, self.most / unit)
        for stiffness in STIFFNESSES:
            found = minimize(objective, u / unit, stiffness, "L-BFGS-B", True, bounds=bounds, options=options)
            u = np.clip(unit * found.x, 0, self.most)
            path = sweep_of(u, multipliers, stiffness)[2]
            change = np.maximum(path[:-1, m.capped] / cap - 1, -multipliers / stiffness)
            multipliers += stiffness * change
            if np.abs(change).max() < slack:
                break
        profile = u[np.arange(int(m.end)) * len(u) // int(m.end)] / self.most
        return Policy(u, profile, path[:, EFFORT].sum(), path[:, HARM].sum(), change.max() < TOLERATED_EXCESS)

    def legs(self, values: np.ndarray) -> list[Leg]:
        phases, stops = self._phases(len(values)), np.linspace(0, self.model.end, len(values) + 1)[1:]
        ends = np.append(np.flatnonzero((np.diff(values) != 0) | (np.diff(phases) != 0)), -1)
        return list(zip(phases[ends], stops[ends], values[ends], strict=True))
