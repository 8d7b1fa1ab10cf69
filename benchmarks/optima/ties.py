"""The weight at which two unlike policies, each a local optimum, cost the same."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from optima.policy import UNLIKE, Method, Policy

RUNGS = 8
STARTS_A_RUNG = 2
ITERATIONS = 10
# Relative, in cost: well inside the gap at the nearest weight that is drawn.
EQUAL = 3e-4


def ladder(method: Method, low: float, high: float) -> list[Policy]:
    """A good policy at each of a range of weights."""
    weights, policies = np.geomspace(low, high, RUNGS), []
    for weight, starts in zip(weights, method.starts(list(weights)), strict=True):
        policies += [method.polish(start, weight) for start in starts[:STARTS_A_RUNG]]
    return [min(policies, key=lambda policy: policy.cost(weight)) for weight in weights]


def tie_between(method: Method, mild: Policy, strict: Policy) -> tuple[float, Policy, Policy] | None:
    """Each policy's cost is a line in the weight: go to where they cross, and polish both there."""
    for _ in range(ITERATIONS):
        if mild.distance(strict) < UNLIKE or mild.harm <= strict.harm or mild.effort >= strict.effort:
            return None
        weight = (strict.effort - mild.effort) / (mild.harm - strict.harm)
        one, other = (method.polish(policy.values, weight) for policy in (mild, strict))
        if not (one.feasible and other.feasible):
            return None
        if one.distance(other) > UNLIKE:
            mild, strict = sorted((one, other), key=lambda policy: -policy.harm)
            if abs(one.cost(weight) / other.cost(weight) - 1) < EQUAL:
                return weight, mild, strict
        elif one.distance(mild) < one.distance(strict):
            mild = one
        else:
            strict = one
    return None


def find_tie(
    method: Method, rungs: list[Policy], generator: np.random.Generator
) -> tuple[float, Policy, Policy] | None:
    """One at random, if there are several."""
    pairs = list(pairwise(rungs))
    return next(
        filter(None, (tie_between(method, *pairs[k]) for k in generator.permutation(len(pairs)))), None
    )
