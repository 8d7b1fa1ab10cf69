"""All that a policy can choose, and a portrait of a policy by which like can be told from unlike."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmpmas.problem.definition import Controlled, Phase, Problem
from hmpmas.problem.expression import (
    Constant,
    Control,
    Definition,
    Expression,
    Lookup,
    OfVectors,
    Operation,
    State,
    fold,
)
from hmpmas.result.types import Array
from hmpmas.search.interface import Indices, Outcome, Policies

# A policy's controls are given at this many times: as many as the first grid of one phase has knots.
KNOTS = 37
_GOLDEN = 0.618
# A rough solve leaves up to this share of the horizon to a phase that should take no time.
_NO_TIME = 3e-4


class Span(NamedTuple):
    kind: int
    start: float
    end: float


def merged(spans: list[Span]) -> list[Span]:
    found: list[Span] = []
    for span in spans:
        if span.end > span.start:
            goes_on = found and found[-1].kind == span.kind
            found.append(Span(span.kind, found.pop().start, span.end) if goes_on else span)
    return found


@cache
def _cell_edges(knots: int) -> Array:
    """Of the cells around so many even times from 0 to 1."""
    return np.clip((np.arange(knots + 1) - 0.5) / (knots - 1), 0.0, 1.0)


class Space:
    def __init__(self, phases: tuple[Phase, ...], origin: float, end: float) -> None:
        self.phases, self.origin = phases, origin
        self.horizon = end - origin
        self.controlled = [isinstance(phase.until, Controlled) for phase in self.phases]
        self.free = [
            index
            for index, phase in enumerate(self.phases)
            if isinstance(phase.until, Controlled) and phase.until.duration.lower < phase.until.duration.upper
        ]
        ranges = [bounds for phase in self.phases for bounds in phase.controls.values()]
        self.lower = np.array([bounds.lower for bounds in ranges], dtype=float)
        self.upper = np.array([bounds.upper for bounds in ranges], dtype=float)
        self._constants: dict[Hashable, list[Array]] = {}

    @cached_property
    def columns(self) -> list[slice]:
        """Where each phase's controls stand in a row of levels."""
        edges = np.cumsum([0, *(len(phase.controls) for phase in self.phases)]).tolist()
        return [slice(first, stop) for first, stop in pairwise(edges)]

    @cached_property
    def names(self) -> Indices:
        """For each column, a number that the same control has in every phase."""
        numbers: dict[str, int] = {}
        return np.array(
            [numbers.setdefault(name, len(numbers)) for phase in self.phases for name in phase.controls],
            dtype=int,
        )

    @cached_property
    def has_controls(self) -> bool:
        return bool((self.lower < self.upper)[self.decided :].any())

    @cached_property
    def decided(self) -> int:
        """So many of the first columns are constants to be chosen."""
        return len(self.phases[0].controls) * self.phases[0].decides

    @cached_property
    def is_peak(self) -> NDArray[np.bool_]:
        """For each column. A simulation sets those itself."""
        names = [name for phase in self.phases for name in phase.controls]
        return np.array(
            [k < self.decided and name.startswith("peak ") for k, name in enumerate(names)], dtype=bool
        )

    @cached_property
    def has_decisions(self) -> bool:
        return bool(((self.lower < self.upper) & ~self.is_peak)[: self.decided].any())

    @property
    def has_choices(self) -> bool:
        return self.has_controls or self.has_decisions or bool(self.free)

    @cached_property
    def knots(self) -> Array:
        return np.linspace(0.0, self.horizon, KNOTS if self.has_controls else 1)

    @cached_property
    def _edges(self) -> Array:
        return _cell_edges(KNOTS) * self.horizon

    @cached_property
    def apart(self) -> Array:
        """Each control of a phase is set a little apart, or a symmetric problem would never leave its saddle."""
        return np.array(
            [0.1 * (j * _GOLDEN % 1) for phase in self.phases for j in range(len(phase.controls))]
        )

    def constants(self, recipes: tuple[tuple[float | None, float], ...]) -> list[Array]:
        """For each, a level at a place in a bounded range, where None is nearest 0, or else at a value from 0."""
        if recipes not in self._constants:
            levels = (self._constant(*recipe) for recipe in recipes)
            self._constants[recipes] = list({each.tobytes(): each for each in levels}.values())
        return self._constants[recipes]

    def _constant(self, place: float | None, value: float) -> Array:
        lower, upper, bounded = self.lower, self.upper, np.isfinite(self.upper - self.lower)
        resting = np.clip(0.0, lower, upper)
        span = np.where(bounded, upper - lower, 0.0)
        ranged = resting if place is None else lower + abs(place - self.apart) * span
        return np.where(bounded, ranged, np.clip(resting + value * (1 - 20 * self.apart), lower, upper))

    def ranges(self, reach: Array | float = 1.0) -> tuple[Array, Array]:
        """The lowest level worth trying and the span above it. `reach` stands in for a missing bound."""
        resting = np.clip(0.0, self.lower, self.upper)
        lowest = np.where(np.isfinite(self.lower), self.lower, resting - reach)
        return lowest, np.where(np.isfinite(self.upper), self.upper, resting + reach) - lowest

    @cached_property
    def kinds(self) -> list[int]:
        """For each phase, the first with the same dynamics and cost, as repeated lockdowns have."""
        if len(self.free) < 2:
            return list(range(len(self.phases)))
        known: dict[Hashable, int] = {}

        def number(node: Expression, parts: list[int]) -> int:
            key: Hashable = type(node).__name__
            if isinstance(node, Constant):
                key = np.asarray(node.value, dtype=float).tobytes()
            elif isinstance(node, Lookup):
                key = (node.times.tobytes(), node.rows.tobytes())
            elif isinstance(node, OfVectors):
                key = (
                    key,
                    np.asarray(getattr(node, "positions", getattr(node, "position", 0))).tobytes(),
                    *parts,
                )
            elif isinstance(node, State | Control | Operation):
                key = (key, node.operator if isinstance(node, Operation) else node.name, *parts)
            return parts[0] if isinstance(node, Definition) else known.setdefault(key, len(known))

        forms = [
            (
                phase.states,
                [(name, bounds.lower, bounds.upper) for name, bounds in phase.controls.items()],
                fold([*phase.rates.values(), phase.cost], number),
            )
            for phase in self.phases
        ]
        return [forms.index(form) for form in forms]

    def spells(self, outcome: Outcome) -> list[Span]:
        """The kinds of phase that are in force, one after another."""
        spans = map(Span, self.kinds, outcome.starts, outcome.ends)
        return merged([span for span in spans if span.end - span.start > _NO_TIME * self.horizon])

    def policy_of(self, outcome: Outcome, knots: int = KNOTS) -> Policies:
        """Outside its visit a phase has its mean controls, and one without any has middling ones."""
        choices = np.full((len(self.phases), 2), np.nan)
        choices[: len(outcome.ends), 0] = outcome.ends
        choices[:, 1] = 1 / (len(self.phases) + 1 - np.arange(len(self.phases)))
        levels = np.tile(self.middling, (knots if self.has_controls else 1, 1))
        for columns, visit in zip(self.columns, outcome.visits() if len(self.lower) else (), strict=False):
            if visit.t[-1] > visit.t[0] and self.has_controls:
                levels[:, columns] = self._cell_means(visit.t, visit.controls, knots)
            else:
                levels[:, columns] = visit.controls[0]
        return Policies(choices, levels)

    @cached_property
    def middling(self) -> Array:
        return self._constant(0.5, 0.0)

    def _cell_means(self, t: Array, controls: Array, knots: int) -> Array:
        areas, edges = np.zeros(controls.shape), (self.horizon * _cell_edges(knots)).clip(t[0], t[-1])
        ((t[1:] - t[:-1])[:, None] / 2 * (controls[1:] + controls[:-1])).cumsum(axis=0, out=areas[1:])
        places = np.interp(edges, t, np.arange(len(t)))
        left = np.minimum(places.astype(int), len(t) - 2)
        totals = areas[left] + (places - left)[:, None] * (areas[1:] - areas[:-1])[left]
        widths, means = (edges[1:] - edges[:-1])[:, None], np.empty((knots, controls.shape[1]))
        means[:] = areas[-1] / (t[-1] - t[0])
        return np.divide(totals[1:] - totals[:-1], widths, out=means, where=widths > 0)

    def portraits(self, ends: Array, levels: Array) -> tuple[Array, Array]:
        """For each policy, along the cells of time: each kind of phase's share, and each control's of its range."""
        by_kind, by_name, owners = self._gathering
        ends = np.fmax.accumulate(np.fmax(ends, 0.0), axis=1)
        # Time runs along the last axis, since NumPy is slow along a short one.
        shares = ((ends[:, :, None] - self._edges[:-1]) / (self._edges[1:] - self._edges[:-1])).clip(0.0, 1.0)
        shares[:, 1:] -= shares[:, :-1].copy()
        in_force = shares[:, owners]
        in_force[:, : self.decided] = ~self.is_peak[: self.decided, None]
        in_force *= levels.mT
        return by_kind @ shares, by_name @ in_force

    @cached_property
    def _gathering(self) -> tuple[Array, Array, Indices]:
        kinds, spans = np.array(self.kinds), self.ranges()[1]
        by_kind = (kinds[:, None] == np.unique(kinds)).astype(float)
        by_name = (self.names[:, None] == np.unique(self.names)) / np.where(spans > 0, spans, np.inf)[:, None]
        owners = np.array(
            [index for index, phase in enumerate(self.phases) for _ in phase.controls], dtype=int
        )
        return by_kind.T, by_name.T, owners


_recalled = lru_cache(maxsize=4)(Space)


def space_of(problem: Problem) -> Space:
    """Problems that differ only in their settings share one."""
    return _recalled(problem.phases, problem.start.value, problem.end.value)
