"""What the two ways of finding policies have in common."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from optima.model import Leg, Model

# Policies are unlike if this share of their intervention falls on different days,
UNLIKE = 0.25
# counting as at least this many days in all, so that a vanishing lockdown is like none.
FEWEST_DAYS = 12


@dataclass(frozen=True)
class Policy:
    # Durations of phases, or a control that is constant on equal pieces.
    values: np.ndarray
    # How hard it intervenes on each day.
    profile: np.ndarray
    effort: float
    harm: float
    feasible: bool

    def cost(self, weight: float) -> float:
        return self.effort + weight * self.harm if self.feasible else np.inf

    def distance(self, other: Policy) -> float:
        days = max(self.profile.sum(), other.profile.sum(), FEWEST_DAYS)
        return float(np.abs(self.profile - other.profile).sum() / days)


class Method(Protocol):
    model: Model

    def starts(self, weights: Sequence[float]) -> list[list[np.ndarray]]:
        """For each weight, promising policies from a global method, best first."""

    def polish(self, values: np.ndarray, weight: float) -> Policy:
        """The nearby local optimum, on coarse steps."""

    def moves(self, policy: Policy, weight: float) -> list[np.ndarray]:
        """Rearrangements that polishing would not reach."""

    def refine(self, values: np.ndarray, weight: float, margin: float) -> Policy:
        """The nearby local optimum on fine steps, with the cap lowered by the share `margin`."""

    def legs(self, values: np.ndarray) -> list[Leg]: ...


def cheapest_unlike(policies: Iterable[Policy], weight: float, apart: float = UNLIKE) -> list[Policy]:
    kept: list[Policy] = []
    for policy in sorted(policies, key=lambda policy: policy.cost(weight)):
        if policy.feasible and all(policy.distance(other) > apart for other in kept):
            kept.append(policy)
    return kept
