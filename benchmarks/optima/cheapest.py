"""The reference cost at one weight: that of the best feasible policy found, integrated accurately."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from optima.policy import Method, Policy, cheapest_unlike

# The best few are rearranged and refined, if coarse steps leave them this close to the very best.
CONTENDERS, WORTH_MOVING, WORTH_REFINING = 3, 1.05, 1.01
# Finer than UNLIKE, since one lockdown of five that is elsewhere makes another local optimum.
APART = 0.08
# A relative gain below this is only a better polish of the same policy.
PROGRESS = 1e-4
TIGHTENINGS = 6


def contenders(policies: Iterable[Policy], weight: float, within: float) -> list[Policy]:
    best = cheapest_unlike(policies, weight, APART)[:CONTENDERS]
    return [policy for policy in best if policy.cost(weight) <= within * best[0].cost(weight)]


def rearranged(method: Method, policy: Policy, weight: float) -> list[Policy]:
    found = [method.polish(values, weight) for values in method.moves(policy, weight)]
    best = min(found, key=lambda other: other.cost(weight))
    if best.cost(weight) < (1 - PROGRESS) * policy.cost(weight):
        found += rearranged(method, best, weight)
    return found


def feasible_cost(method: Method, policy: Policy, weight: float) -> float:
    """Lower the cap that the optimiser sees until the accurate run keeps to the true one."""
    margin = 2e-5
    for _ in range(TIGHTENINGS):
        policy = method.refine(policy.values, weight, margin)
        cost, excess = method.model.accurately(method.legs(policy.values), weight)
        if excess <= 0:
            return cost
        margin += 1.5 * min(excess, 1e-3) + 1e-5
    return np.inf


def cheapest_cost(method: Method, starts: Iterable[np.ndarray], weight: float) -> float:
    policies = [method.polish(start, weight) for start in starts]
    for policy in contenders(policies, weight, WORTH_MOVING):
        policies += rearranged(method, policy, weight)
    return min(
        feasible_cost(method, policy, weight) for policy in contenders(policies, weight, WORTH_REFINING)
    )
