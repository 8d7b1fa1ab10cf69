"""A plan: a course, with the controls, times and multipliers that the solver has reached on it.

The cost is smooth while every phase keeps its way of ending, so the solver works on one course at a time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmpmas.model.buffers import Array
from hmpmas.result.types import Ending, Iteration


class Mode(Enum):
    """How a phase's end is found."""

    # At its guard, by event location.
    CROSSED = "crossed"
    # At its guard, which is grazed or not yet reached: the outer loop moves the time and a constraint meets it.
    TOUCHED = "touched"
    INSTANT = "instant"
    CHOSEN = "chosen"
    FIXED = "fixed"
    PASSED = "passed"
    HORIZON = "horizon"


ENDINGS = {
    Mode.CROSSED: Ending.GUARD,
    Mode.TOUCHED: Ending.GUARD,
    Mode.INSTANT: Ending.GUARD_ON_ENTRY,
    Mode.CHOSEN: Ending.OPTIMAL,
    Mode.FIXED: Ending.FIXED,
    Mode.PASSED: Ending.FIXED_PASSED,
    Mode.HORIZON: Ending.HORIZON,
}
Course = tuple[Ending, ...]
MOVABLE = (Mode.CHOSEN, Mode.TOUCHED)
TIMELESS = (Mode.INSTANT, Mode.PASSED)


class Key(NamedTuple):
    """Names one constraint of a course.

    `path` is a user's, by its place in the phase, and `run` is an integral or final one. Of the guard, `clear`
    keeps it unmet inside the phase, `met` meets it at the exit, `rate` makes that a real crossing,
    and `end` keeps it short of the horizon.
    """

    kind: str
    phase: int
    place: int = 0

    @property
    def along_path(self) -> bool:
        return self.kind in ("path", "clear")


@dataclass(frozen=True)
class Leg:
    """One phase of a plan. The controls are linear between the nodes, which run from 0 to 1."""

    mode: Mode
    nodes: Array
    controls: Array
    end: float
    # For a movable end, -inf or inf holds the phase at its shortest or longest; None holds it at `end`.
    tie: float | None = None

    @property
    def steps(self) -> int:
        return len(self.nodes) - 1

    def points(self) -> Array:
        """Where path constraints are imposed: the nodes and the middles of the steps."""
        return subdivide(self.nodes, 2)


@dataclass(frozen=True)
class Plan:
    legs: tuple[Leg, ...]
    multipliers: dict[Key, Array] = field(default_factory=dict)
    stiffness: dict[Key, float] = field(default_factory=dict)
    # Guard constraints whose safety margin nothing can provide.
    without_margin: frozenset[Key] = frozenset()
    # The outer loop's estimate of the cost's Hessian in the movable times.
    time_hessian: Array | None = None
    needs_riccati: bool = False
    history: tuple[Iteration, ...] = ()

    @property
    def course(self) -> Course:
        return tuple(ENDINGS[leg.mode] for leg in self.legs)

    @property
    def ends(self) -> list[float]:
        return [leg.end for leg in self.legs]

    @property
    def steps(self) -> int:
        return sum(leg.steps for leg in self.legs)

    def with_mode(self, index: int, mode: Mode) -> Plan:
        """The plan with another way to meet one guard."""
        legs = list(self.legs)
        old = legs[index]
        legs[index] = (
            level_leg(mode, 1, old.controls[0], old.end)
            if mode in TIMELESS
            else replace(old, mode=mode, tie=None)
        )
        dropped = ("met", "rate", "clear", "path") if mode in TIMELESS else ("met", "rate")
        multipliers = {
            key: value
            for key, value in self.multipliers.items()
            if key.phase != index or key.kind not in dropped
        }
        return replace(self, legs=tuple(legs), multipliers=multipliers, time_hessian=None)

    def split(self, pieces: Sequence[int | NDArray[np.int64]]) -> Plan:
        """The same policy with each leg's steps cut into equal pieces. Multipliers keep their distribution."""
        legs = tuple(
            Leg(leg.mode, subdivide(leg.nodes, count), subdivide(leg.controls, count), leg.end, leg.tie)
            for leg, count in zip(self.legs, pieces, strict=True)
        )
        multipliers = {
            key: _spread(masses, self.legs[key.phase], legs[key.phase]) if key.along_path else masses
            for key, masses in self.multipliers.items()
        }
        return replace(self, legs=legs, multipliers=multipliers)


def level_leg(mode: Mode, steps: int, level: Array, end: float) -> Leg:
    """A leg with constant controls on an even grid."""
    steps = 1 if mode in TIMELESS else steps
    controls = np.empty((steps + 1, len(level)))
    controls[:] = level
    return Leg(mode, np.arange(steps + 1) / steps, controls, end)


def steps_for(duration: float, horizon: float, per_phase: int) -> int:
    """A first grid. Phases that take more than a third of the horizon get steps in proportion."""
    return max(per_phase, math.ceil(3 * per_phase * duration / horizon))


def subdivide(values: Array, pieces: int | NDArray[np.int64]) -> Array:
    """Linear interpolation between consecutive rows."""
    steps = len(values) - 1
    index, fraction = _even_places(steps, pieces) if isinstance(pieces, int) else _places(pieces)
    changes = np.zeros(values.shape)
    np.subtract(values[1:], values[:-1], out=changes[:-1])
    return values[index] + changes[index] * (fraction if values.ndim == 1 else fraction[:, None])


def _places(pieces: NDArray[np.int64]) -> tuple[NDArray[np.int64], Array]:
    """For each new node, the old node before it and how far it lies towards the next."""
    pieces = np.concatenate([pieces, [1]])
    index = np.arange(len(pieces)).repeat(pieces)
    return index, (np.arange(len(index)) - (pieces.cumsum() - pieces)[index]) / pieces[index]


@functools.lru_cache(maxsize=128)
def _even_places(steps: int, pieces: int) -> tuple[NDArray[np.int64], Array]:
    return _places(np.full(steps, pieces))


def _spread(masses: Array, old: Leg, new: Leg) -> Array:
    def cell_edges(leg: Leg) -> Array:
        points = leg.points()
        return np.concatenate([[0.0], (points[:-1] + points[1:]) / 2, [1.0]])

    return np.diff(np.interp(cell_edges(new), cell_edges(old), np.concatenate([[0.0], np.cumsum(masses)])))
