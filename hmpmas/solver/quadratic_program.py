"""The small quadratic programs of the outer loop. SciPy's would cost more to import than a solve takes."""

from __future__ import annotations

import numpy as np

from hmpmas.model.buffers import Array


def constrained_step(hessian: Array, gradient: Array, matrix: Array, slack: Array) -> Array:
    """Minimise gradient @ step + step @ hessian @ step / 2 subject to matrix @ step <= slack."""
    step = np.asarray(
        -gradient / hessian[0] if len(gradient) == 1 else -np.linalg.solve(hessian, gradient), float
    )
    left = slack - matrix @ step
    if left.min(initial=0.0) >= 0:
        return step
    responses = np.linalg.solve(hessian, matrix.T)
    return step - responses @ multipliers(matrix @ responses, left)


def unexplained(gradient: Array, matrix: Array, slack: Array) -> Array:
    """The part of a gradient that the limits with no slack do not account for."""
    if slack.all():
        return gradient
    binding = matrix[slack == 0]
    return gradient + multipliers(binding @ binding.T, binding @ gradient) @ binding


def multipliers(coupling: Array, slack: Array) -> Array:
    """The prices >= 0 that leave slack + coupling @ prices >= 0, and 0 wherever a price is positive.

    An active-set method: price the worst violation, and free any limit whose price would turn negative.
    """
    count = len(slack)
    # Limits may depend on one another, as when several times meet at the horizon.
    coupling = coupling + np.diag(1e-13 * coupling.diagonal())
    prices, active = np.zeros(count), np.zeros(count, dtype=bool)
    negligible = 1e-11 * np.abs(slack).max(initial=0.0)
    for _ in range(4 * count):
        left = np.where(active, 0.0, slack + coupling @ prices)
        if left.min() >= -negligible:
            break
        active[left.argmin()] = True
        while active.any():
            wanted = np.zeros(count)
            wanted[active] = np.linalg.solve(coupling[active][:, active], -slack[active])
            falling = np.flatnonzero(wanted < 0)
            if not falling.size:
                prices = wanted
                break
            fractions = prices[falling] / (prices[falling] - wanted[falling])
            prices += fractions.min() * (wanted - prices)
            active[falling[fractions.argmin()]] = False
            prices = np.where(active, np.maximum(prices, 0.0), 0.0)
    return prices
