"""What a course demands of its switching times: ordering, durations, fixed times and the horizon."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmpmas.model.buffers import Array
from hmpmas.problem.definition import Controlled, Fixed
from hmpmas.problem.expression import Expression, Parameter
from hmpmas.solver.context import Context
from hmpmas.solver.plan import MOVABLE, TIMELESS, Key, Mode
from hmpmas.solver.quadratic_program import multipliers

Terms = tuple[tuple[Expression, int], ...]


class Window(NamedTuple):
    """Bounds on one leg's duration and on its end, the demands of later legs included."""

    shortest: float
    longest: float
    earliest: float
    latest: float
    # The constants that `latest` is made of, each with its sign.
    latest_terms: Terms


class Limit(NamedTuple):
    """sign * (time[at] - time[at - 1] if relative else time[at]) <= sign * value."""

    at: int
    relative: bool
    sign: int
    value: float
    terms: Terms = ()


class Schedule:
    """Times are numbered from the start of the run, 0, so that time k + 1 is the end of leg k."""

    def __init__(
        self, context: Context, modes: Sequence[Mode], without_margin: frozenset[Key] = frozenset()
    ) -> None:
        self._context, self._modes = context, modes
        self.movable = [index for index, mode in enumerate(modes) if mode in MOVABLE]
        self.windows: list[Window] = []
        self.possible = True
        earliest, latest, cut_short = -math.inf, context.end, False
        # A guard met in the very last instant that its course allows would be missed when the run is integrated again.
        self.end_margins = [
            2 * context.settings.tolerance * context.horizon
            if mode in (Mode.CROSSED, Mode.TOUCHED) and Key("end", index) not in without_margin
            else 0.0
            for index, mode in enumerate(modes)
        ]
        terms: Terms = ((context.problem.end, 1),)
        for index in reversed(range(len(modes))):
            mode, phase, until = modes[index], context.phases[index], context.problem.phases[index].until
            shortest, longest = 0.0, 0.0 if mode in TIMELESS else math.inf
            if mode is Mode.CHOSEN:
                # Before a phase that the horizon cuts short there is no time to spare.
                shortest, longest = phase.shortest, phase.shortest if cut_short else phase.longest
            else:
                cut_short = mode is Mode.HORIZON and phase.controlled
                longest = phase.shortest - 1e3 * context.instant if cut_short else longest
            latest -= self.end_margins[index]
            if mode is Mode.HORIZON:
                earliest = context.end
            elif isinstance(until, Fixed):
                earliest = max(earliest, until.time.value)
                if mode is Mode.FIXED and until.time.value <= latest:
                    latest, terms = until.time.value, ((until.time, 1),)
            self.possible &= earliest <= latest + context.instant and shortest <= longest
            self.windows.insert(0, Window(shortest, longest, earliest, latest, terms))
            earliest, latest = earliest - longest, latest - shortest
            if mode is Mode.CHOSEN and isinstance(until, Controlled):
                terms += ((until.duration.lower_expression, -1),)
        self.possible &= earliest - context.instant <= context.start <= latest + context.instant

    @cached_property
    def limits(self) -> list[Limit]:
        problem = self._context.problem

        def at_constant(at: int, time: Parameter, signs: Sequence[int]) -> list[Limit]:
            return [Limit(at, False, sign, time.value, ((time, 1),)) for sign in signs]

        limits = at_constant(0, problem.start, (1, -1))
        for at, (mode, window) in enumerate(zip(self._modes, self.windows, strict=True), 1):
            until = problem.phases[at - 1].until
            shortest: Terms = ()
            longest: Terms = ()
            if mode is Mode.CHOSEN and isinstance(until, Controlled):
                shortest, longest = (
                    ((until.duration.lower_expression, 1),),
                    ((until.duration.upper_expression, 1),),
                )
            if mode is not Mode.CROSSED:
                limits.append(Limit(at, True, -1, window.shortest, shortest))
            if math.isfinite(window.longest):
                limits.append(Limit(at, True, 1, window.longest, longest))
            if mode is Mode.TOUCHED:
                limits.append(Limit(at, False, 1, window.latest, window.latest_terms))
            elif mode is Mode.HORIZON:
                limits += at_constant(at, problem.end, (-1,))
            elif isinstance(until, Fixed):
                limits += at_constant(at, until.time, (1, -1) if mode is Mode.FIXED else (-1,))
        return limits + at_constant(len(self._modes), problem.end, (1,))

    @cached_property
    def _matrix(self) -> tuple[Array, Array]:
        matrix = np.zeros((len(self.limits), len(self._modes) + 1))
        for row, limit in zip(matrix, self.limits, strict=True):
            row[limit.at] = limit.sign
            if limit.relative:
                row[limit.at - 1] = -limit.sign
        return matrix, np.array([limit.sign * limit.value for limit in self.limits])

    @cached_property
    def moves(self) -> Array:
        """How each time moves with each movable one: a leg that takes no time follows the leg before it."""
        moves = np.zeros((len(self._modes) + 1, len(self.movable)))
        for index, mode in enumerate(self._modes):
            if mode in MOVABLE:
                moves[index + 1, self.movable.index(index)] = 1
            elif mode in TIMELESS:
                moves[index + 1] = moves[index]
        return moves

    @cached_property
    def _on_steps(self) -> tuple[Array, NDArray[np.intp]]:
        matrix = self._matrix[0] @ self.moves
        relevant = np.flatnonzero(matrix.any(axis=1))
        return matrix[relevant], relevant

    def _slack(self, times: Sequence[float]) -> Array:
        matrix, bounds = self._matrix
        slack = bounds - matrix @ times
        slack[slack < self._context.instant] = 0.0
        return slack

    def room(self, times: Sequence[float]) -> tuple[Array, Array]:
        """A matrix and a slack: a step in the movable times is allowed where matrix @ step <= slack."""
        matrix, relevant = self._on_steps
        return matrix, self._slack(times)[relevant]

    def slopes(self, times: Sequence[float], jumps: Sequence[float]) -> list[tuple[Expression, float]]:
        """d cost / d (each constant that holds a time in place)."""
        binding = np.flatnonzero(self._slack(times) == 0)
        matrix = self._matrix[0][binding]
        prices = multipliers(matrix @ matrix.T, matrix @ jumps)
        limits = [self.limits[index] for index in binding]
        return [
            (constant, -limit.sign * factor * float(price))
            for limit, price in zip(limits, prices, strict=True)
            for constant, factor in limit.terms
        ]
