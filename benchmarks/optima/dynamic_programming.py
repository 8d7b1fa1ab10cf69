"""Bellman's recursion on a grid of states, for several weights at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numba import njit

from optima.model import EFFORT, HARM, PEAK, Model, call
from optima.scenario import Axis

# Days between decisions. Every horizon and set day is a multiple.
STAGE = 5
STEP = STAGE / 2
LEVELS = 7
# Points along S and I, by the number of further axes. The grid picks a basin; it does not give the cost.
POINTS = {0: (48, 80), 1: (24, 44), 2: (18, 30)}
# The share of people infectious. Suppression rarely goes lower, and no epidemic here goes higher.
RAREST, COMMONEST = 1e-10, 0.5
# For each stage over the cap, in days of full intervention per unit of relative excess.
EXCESS_PRICE = 30.0
LINEAR, LOG, RATIO = range(3)


@njit(cache=True, fastmath=True)
def transitions(
    advance: int, points: np.ndarray, now: float, levels: np.ndarray, p: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each point at each level: where it lands, the corners of that cell, and their shares."""
    shape = len(points), len(levels)
    landed = np.empty((*shape, points.shape[1]))
    corners = np.zeros((*shape, 2 ** len(axes)), np.int32)
    shares = np.ones((*shape, 2 ** len(axes)), np.float32)
    x, infectious = points[0].copy(), int(axes[1, 0])
    for i, j in np.ndindex(shape):
        for s in range(len(x)):
            x[s] = points[i, s]
        call(advance, now, STAGE, STEP, levels[j], x, p)
        for s in range(len(x)):
            landed[i, j, s] = x[s]
        for a in range(len(axes)):
            value, kind, count = x[int(axes[a, 0])], axes[a, 1], int(axes[a, 4])
            if kind != LINEAR:
                value = np.log(max(value, 1e-100) / (max(x[infectious], 1e-100) if kind == RATIO else 1))
            place = min(max((value - axes[a, 2]) / (axes[a, 3] - axes[a, 2]), 0), 1 - 1e-9) * (count - 1)
            below = int(place)
            for c in range(2**a):
                corners[i, j, c] = corners[i, j, c] * count + below
                corners[i, j, c + 2**a] = corners[i, j, c] + 1
                shares[i, j, c + 2**a] = shares[i, j, c] * (place - below)
                shares[i, j, c] *= 1 - (place - below)
    return landed, corners, shares


@njit(cache=True, fastmath=True)
def look_ahead(
    landed: np.ndarray,
    corners: np.ndarray,
    shares: np.ndarray,
    later: np.ndarray,
    weights: np.ndarray,
    cap: float,
    price: float,
) -> tuple[np.ndarray, np.ndarray]:
    """For each point and weight, the least cost to go and the level that gives it."""
    least = np.full((len(landed), len(weights)), 1e30, np.float32)
    best, total = np.zeros(least.shape, np.int32), np.empty(len(weights), np.float32)
    for i, j in np.ndindex(landed.shape[:2]):
        effort = landed[i, j, EFFORT] + price * max(landed[i, j, PEAK] / cap - 1, 0)
        for w in range(len(weights)):
            total[w] = effort + weights[w] * landed[i, j, HARM]
        for c in range(corners.shape[2]):
            corner, share = corners[i, j, c], shares[i, j, c]
            for w in range(len(weights)):
                total[w] += share * later[corner, w]
        for w in range(len(weights)):
            if total[w] < least[i, w]:
                least[i, w], best[i, w] = total[w], j
    return least, best


@njit(cache=True)
def terminal_costs(enter: int, points: np.ndarray, end: float, parameters: np.ndarray) -> np.ndarray:
    ended = points.copy()
    for x in ended:
        call(enter, end, len(parameters), 0, 0, x, parameters[-1])
    return ended


def grid(model: Model, further: dict[str, Axis]) -> tuple[np.ndarray, np.ndarray]:
    """The points, and a row for each axis: its state, kind, low, high and count."""
    people, index = model.values["N"], model.states.index
    along_s, along_i = POINTS[len(further)]
    axes = [
        (index("S"), LINEAR, 0, people, along_s),
        (index("I"), LOG, np.log(RAREST * people), np.log(COMMONEST * people), along_i),
    ]
    for name, axis in further.items():
        ends = np.log([axis.low, axis.high]) if axis.ratio else (axis.low, axis.high)
        axes.append((index(name), RATIO if axis.ratio else LINEAR, *ends, axis.points))
    mesh = np.meshgrid(*(np.linspace(*axis[2:]) for axis in axes), indexing="ij")
    points = np.zeros((mesh[0].size, len(model.initial)))
    for (state, kind, *_), place in zip(axes, mesh, strict=True):
        points[:, state] = (place if kind == LINEAR else np.exp(place + (kind == RATIO) * mesh[1])).ravel()
    points[:, index("R")] = people - sum(points[:, index(name)] for name in model.states if name in "SEIH")
    return points, np.array(axes, float)


def controls(
    model: Model, further: dict[str, Axis], phases: np.ndarray, most: float, weights: Sequence[float]
) -> np.ndarray:
    """For each weight, the control in each stage. `phases` says which phase each stage is in."""
    points, axes = grid(model, further)
    levels, prices = np.linspace(0, most, LEVELS), np.array(weights)
    terms = prices, model.cap, EXCESS_PRICE * model.values["N"]
    ended = terminal_costs(model.enter, points, model.end, model.parameters)
    to_go = {len(phases): (ended[:, [EFFORT]] + prices * ended[:, [HARM]]).astype(np.float32)}
    for k in reversed(range(len(phases))):
        if model.reads_time or k == len(phases) - 1 or phases[k] != phases[k + 1]:
            moves = transitions(model.advance, points, STAGE * k, levels, model.parameters[phases[k]], axes)
        to_go[k] = look_ahead(*moves, to_go[k + 1], *terms)[0]
    states, chosen = np.tile(model.initial, (len(prices), 1)), []
    for k, phase in enumerate(phases):
        moves = transitions(model.advance, states, STAGE * k, levels, model.parameters[phase], axes)
        best = look_ahead(*moves, to_go[k + 1], *terms)[1].diagonal()
        states = moves[0][np.arange(len(prices)), best]
        states[:, EFFORT:] = 0
        chosen.append(levels[best])
    return np.array(chosen).T.copy()
