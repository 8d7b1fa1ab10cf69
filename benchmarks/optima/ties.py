"""The weight at which two unlike policies, each a local optimum, cost the same."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from optima.policy import UNLIKE, Method, Policy

# The ladder only has to bracket a tie, so it is coarse, and its policies need not be the very best.
RUNGS, STARTS_A_RUNG = 8, 5
# Crossing two lines is Newton's method on the weight: a tie that is not found in this many steps is given up.
ITERATIONS = 10
# Relative, in cost: well inside the gap at the nearest weight that is drawn.
EQUAL = 3e-4
# Days. The gain from anything shorter is lost in the error of coarse steps.
SHORTEST_ACTION = 0.5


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


def onset(method: Method, idle: Policy, rungs: list[Policy]) -> tuple[float, Policy, Policy] | None:
    """The least weight at which some intervention is as cheap as none (Dinkelbach's iteration)."""

    def break_even(policy: Policy) -> float:
        acts = policy.profile.sum() > SHORTEST_ACTION and policy.harm < idle.harm
        return (policy.effort - idle.effort) / (idle.harm - policy.harm) if acts else np.inf

    best = min(rungs, key=break_even)
    if break_even(best) == np.inf:
        return None
    for _ in range(ITERATIONS):
        best = min(best, method.polish(best.values, break_even(best)), key=break_even)
    return break_even(best), idle, best


def find_tie(
    method: Method, rungs: list[Policy], generator: np.random.Generator
) -> tuple[float, Policy, Policy] | None:
    """One at random, if there are several."""
    pairs = list(pairwise(rungs))
    return next(
        filter(None, (tie_between(method, *pairs[k]) for k in generator.permutation(len(pairs)))), None
    )
