"""New times from a run's: a phase is inserted where its Hamiltonian is low, and one that does little is removed.

Controlled phases in a row, with the one after them, are a *block*. What happens in it is a *schedule*: the kinds of
phase in force, one after another. A schedule is edited freely, and then laid back on the block's phases.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hmpmas.result.types import Array
from hmpmas.search.interface import Outcome, Policies
from hmpmas.search.space import Space, Span, merged

if TYPE_CHECKING:
    from numpy.random import RandomState

# Hamiltonians are compared at this many times. A phase is inserted at one of so many of their deepest dips.
_LOOKS, _DIPS = 200, 4
# An inserted phase lasts for a share of its block between these powers of ten. A fee may pay only at a finite length.
_SHORTEST, _LONGEST = -2.3, -0.2
# The shares of the edits that insert at a dip, that insert anywhere, and that remove a phase though there is room.
_AT_A_DIP, _ANYWHERE, _REMOVING = 0.4, 0.45, 0.3
# A brief phase takes at most this share of its block, and the second of the phase that it interrupts.
_BRIEF, _OF_ITS_HOST = 0.01, 0.25
# The phase to remove is the cheapest by the Hamiltonian, with each price blurred by this many powers of e.
_BLUR = 1.5


class Block:
    def __init__(self, space: Space, outcome: Outcome, policy: Policies, phases: range) -> None:
        self._phases, self._kinds = phases, space.kinds[phases.start : phases.stop]
        reached = range(phases.start, min(phases.stop, len(outcome.ends)))
        starts = outcome.starts
        self._spans = merged([Span(space.kinds[k], starts[k], outcome.ends[k]) for k in reached])
        self._start, self._end = starts[phases.start], outcome.ends[reached[-1]]
        self._times = self._start + (np.arange(_LOOKS) + 0.5) / _LOOKS * (self._end - self._start)
        self._rises = {
            kind: self._rise(space, outcome, policy, reached, kind) for kind in sorted(set(self._kinds))
        }
        # As lists, which are quicker in small pieces. The rises are shares of their largest.
        self._looks: list[float] = self._times.tolist()
        self._shares: dict[int, list[float]] = {
            kind: (rise / (np.fmax.reduce(abs(rise)) or 1.0)).tolist() for kind, rise in self._rises.items()
        }
        self._dips = sorted(dip for kind in self._rises for dip in self._dips_of(kind))[:_DIPS]

    def _rise(self, space: Space, outcome: Outcome, policy: Policies, reached: range, kind: int) -> Array:
        """How much H would rise with this kind of phase in force: the mode insertion gradient. NaN if unknown."""
        rise, columns = np.full(_LOOKS, np.nan), space.columns[kind]
        lowest, span = (each[columns] for each in space.ranges())
        levels = [policy.levels[:, columns].mean(axis=0), *([lowest, lowest + span] if span.any() else [])]
        for index, visit in enumerate(outcome.visits()):
            inside = (visit.t[0] <= self._times) & (self._times < visit.t[-1])
            comparable = (
                space.phases[index].states == space.phases[kind].states and space.kinds[index] != kind
            )
            if index in reached and comparable and inside.any():
                rival = np.fmin.reduce([outcome.hamiltonian(index, kind, level) for level in levels])
                rise[inside] = np.interp(
                    self._times[inside], visit.t, rival - outcome.hamiltonian(index, index, None)
                )
        return rise

    def _dips_of(self, kind: int) -> Iterator[tuple[float, int, float]]:
        rise = np.concatenate([[np.inf], np.nan_to_num(self._rises[kind], nan=np.inf), [np.inf]])
        for look in np.flatnonzero((rise[1:-1] < rise[:-2]) & (rise[1:-1] <= rise[2:])):
            # At a switch the Hamiltonians are equal, which is no dip.
            if rise[look + 1] < 0 or np.isfinite(rise[look : look + 3]).all():
                yield float(rise[look + 1]), kind, float(self._times[look])

    def insertions(self, wishes: Array) -> Iterator[Array]:
        """The ends with a brief phase at each dip where H says that it pays, and without the phases that do least."""
        for rise, kind, time in self._dips:
            if rise < 0:
                around = next(span for span in self._spans if span.start <= time <= span.end)
                half = min(_BRIEF * (self._end - self._start), _OF_ITS_HOST * (around.end - around.start)) / 2
                new = Span(kind, max(time - half, around.start), min(time + half, around.end))
                spans, edited = _painted(self._spans, new), wishes.copy()
                self._lay_out(spans, edited, time, None)
                yield edited

    def edit(self, wishes: Array, random: RandomState) -> None:
        """Change the ends of the block's phases, but for the last."""
        how, which, where, size, lead, removing = random.rand(6).tolist()
        spans, length = (
            self._spans,
            (self._end - self._start) * 10 ** (_SHORTEST + size * (_LONGEST - _SHORTEST)),
        )
        kind, time = (
            self._kinds[int(which * len(self._kinds))],
            self._start + where * (self._end - self._start),
        )
        if how < _AT_A_DIP and self._dips:
            _, kind, time = self._dips[int(which * len(self._dips))]
        inserts = how < _AT_A_DIP + _ANYWHERE
        if removing < _REMOVING or not inserts:
            spans = self._without_one(spans, None, random)
        if inserts:
            first = max(time - lead * length, self._start)
            spans = _painted(spans, Span(kind, first, min(first + length, self._end)))
        self._lay_out(spans, wishes, time, random)

    def _lay_out(self, spans: list[Span], wishes: Array, spared: float, random: RandomState | None) -> None:
        while (ends := self._laid_out(spans)) is None:
            spans = self._without_one(spans, spared, random)
        wishes[self._phases.start : self._phases.stop - 1] = ends[:-1]

    def _without_one(self, spans: list[Span], spared: float | None, random: RandomState | None) -> list[Span]:
        """A neighbour takes its time."""
        prices, blurs = [], np.exp(_BLUR * random.randn(2 * len(spans))).tolist() if random else []
        for place, span in enumerate(spans):
            for heir in spans[max(place - 1, 0) : place] + spans[place + 1 : place + 2]:
                is_spared = spared is not None and span.start <= spared <= span.end
                price = self._price(heir.kind, span) * (blurs.pop() if blurs else 1.0)
                prices.append((is_spared, price, heir.kind, span.start, span.end))
        return _painted(spans, Span(*min(prices)[2:])) if prices else spans

    def _price(self, kind: int, span: Span) -> float:
        """Of giving a span to another kind of phase, as a share of the most that H could charge for the whole block."""
        rise, share = self._shares[kind], (span.end - span.start) / (self._end - self._start)
        own = rise[bisect_left(self._looks, span.start) : bisect_left(self._looks, span.end)]
        mean = abs(sum(own)) / len(own) if own else 0.0
        return share * (mean if mean > 0 else 1.0)

    def _laid_out(self, spans: list[Span]) -> list[float] | None:
        """Each on the first phase of its kind that is left. None if they run out."""
        ends: list[float] = []
        for span in spans:
            if span.kind not in self._kinds[len(ends) :]:
                return None
            ends += [span.start] * (self._kinds.index(span.kind, len(ends)) - len(ends)) + [span.end]
        return ends + [self._end] * (len(self._kinds) - len(ends))


def blocks_of(space: Space, outcome: Outcome, policy: Policies) -> list[Block]:
    """Those that the run reaches and spends time in."""
    blocks, first = [], 0
    for index, controlled in enumerate(space.controlled):
        if not controlled or index + 1 == len(space.phases):
            reached = outcome.ends[first : index + 1]
            if index > first and reached and reached[-1] > outcome.starts[first]:
                blocks.append(Block(space, outcome, policy, range(first, index + 1)))
            first = index + 1
    return blocks


def _painted(spans: list[Span], new: Span) -> list[Span]:
    before = [span for span in spans if span.start < new.start]
    after = [span for span in spans if span.end > new.end]
    if before and before[-1].end > new.start:
        before[-1] = Span(before[-1].kind, before[-1].start, new.start)
    if after and after[0].start < new.end:
        after[0] = Span(after[0].kind, new.end, after[0].end)
    return merged([*before, new, *after])
