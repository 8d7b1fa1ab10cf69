"""Runge-Kutta steps of one phase across one cell of a time grid, for many runs at once."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from hmpmas.direct.model import PhaseModel
from hmpmas.model.buffers import Call, bind
from hmpmas.result.types import Array

# Rows for one call of CasADi: enough to hide the call's cost, and few enough to waste little on the last.
_CHUNK = 16
# A secant through a bracket halved this often leaves a guard within about 1e-9 of its terms.
_BISECTIONS = 14
_GUARD_ROUNDING = 1e-9


class Rowwise:
    """A function of one vector, applied to each row of an array through buffers that are bound once."""

    def __init__(self, given: ca.SX, found: ca.SX) -> None:
        function = ca.Function("rowwise", [given], [ca.densify(found)], {"cse": True})
        self.operations = function.n_instructions()
        self._mapped = function.map(_CHUNK)
        self._given, self._found = np.zeros((0, given.numel())), np.zeros((0, found.numel()))
        self._calls: list[Call] = []

    def __call__(self, *columns: Array) -> Array:
        """The arrays side by side make the rows. The next call overwrites the answer."""
        count = len(columns[0])
        if count > len(self._given):
            self._grow(max(count, 2 * len(self._given)))
        np.concatenate(columns, axis=1, out=self._given[:count])
        for call in self._calls[: -(-count // _CHUNK)]:
            call()
        return self._found[:count]

    def _grow(self, count: int) -> None:
        shape = -(-count // _CHUNK), _CHUNK
        given, found = (np.zeros((*shape, each.shape[1])) for each in (self._given, self._found))
        self._calls = [bind(self._mapped, [a], [b]) for a, b in zip(given, found, strict=True)]
        self._given, self._found = (each.reshape(shape[0] * _CHUNK, -1) for each in (given, found))


class Cells:
    """A run is a row: its time, then the columns that the slices name.

    A *piece* is the time to reach, and the controls' line: the times of its two ends, and the controls at each.
    """

    def __init__(self, phase: PhaseModel) -> None:
        self._phase, symbols = phase, phase.symbols
        states = symbols.x.numel()
        widths = [1, states, 1 + symbols.integrands.numel(), symbols.path.numel(), states, states]
        edges = np.cumsum(widths).tolist()
        # `sums` are the cost and the integrals, and `excesses` the worst of each path constraint so far.
        self.states, self.sums, self.excesses, self.errors, self.peaks = map(slice, edges, edges[1:])
        self.width = edges[-1]
        self._row, self._piece = ca.SX.sym("row", self.width), ca.SX.sym("piece", 3 + 2 * symbols.u.numel())
        self._t, self._y = self._row[0], self._row[1 : self.sums.stop]
        self._motion, self._limits = (self._of(phase.expression(name)) for name in ("motion", "limits"))
        self.operations = self._motion.n_instructions()
        self._advances: dict[int, Rowwise] = {}

    def _of(self, value: ca.SX) -> ca.Function:
        s = self._phase.symbols
        return ca.Function("of", [s.t, s.x, s.u], [ca.substitute(value, s.p, ca.SX(self._phase.parameters))])

    def _at(self, function: ca.Function, t: ca.SX, y: ca.SX, u: ca.SX) -> ca.SX:
        return function(t, y[: self.states.stop - 1], u)

    def _controls(self, t: ca.SX) -> ca.SX:
        _, start, end, first, last = ca.vertsplit(
            self._piece, [0, 1, 2, 3, 3 + len(self._phase.lower), self._piece.numel()]
        )
        # Rounding must not carry a control past its ends, where an expression's domain may stop.
        between = first + (t - start) / (end - start) * (last - first)
        return ca.fmin(ca.fmax(between, ca.fmin(first, last)), ca.fmax(first, last))

    def _step(self, t: ca.SX, y: ca.SX, h: ca.SX, ua: ca.SX, ub: ca.SX, k1: ca.SX) -> tuple[ca.SX, ...]:
        """The classical step's end, the rates there, and how far they are from its last stage's."""
        half, middle = h / 2, (ua + ub) / 2
        k2 = self._at(self._motion, t + half, y + half * k1, middle)
        k3 = self._at(self._motion, t + half, y + half * k2, middle)
        k4 = self._at(self._motion, t + h, y + h * k3, ub)
        reached = y + h / 6 * (k1 + k4 + 2 * (k2 + k3))
        rates = self._at(self._motion, t + h, reached, ub)
        return reached, rates, rates - k4

    @cached_property
    def enter(self) -> Rowwise:
        """Of a row and a piece: whether the guard holds but for rounding, and each path constraint's excess."""
        s = self._phase.symbols
        arguments = ca.vertcat(s.t, s.x)
        terms = ca.mtimes(ca.fabs(ca.jacobian(s.guard, arguments)), ca.fabs(arguments))
        met = ca.logic_or(s.guard >= 0, ca.logic_and(s.guard >= -_GUARD_ROUNDING * terms, terms < np.inf))
        found = self._at(self._of(ca.vertcat(met, s.path)), self._t, self._y, self._controls(self._t))
        return Rowwise(ca.vertcat(self._row, self._piece), found)

    @cached_property
    def leave(self) -> Rowwise:
        """Of a row: the terminal cost, the final constraints, the next entry cost and the next states."""
        s = self._phase.symbols
        function = self._of(ca.vertcat(s.terminal_cost, s.finals, s.next_entry_cost, s.next_state))
        return Rowwise(self._row, self._at(function, self._t, self._y, ca.SX.zeros(s.u.numel())))

    def advance(self, steps: int) -> Rowwise:
        """Of a row and a piece: the row at the piece's end, and two times around the guard's first crossing.

        Those are infinite if the guard is not met.
        """
        if steps not in self._advances:
            self._advances[steps] = Rowwise(ca.vertcat(self._row, self._piece), self._advanced(steps))
        return self._advances[steps]

    def _advanced(self, steps: int) -> ca.SX:
        t, y, end, count = self._t, self._y, self._piece[0], self.states.stop - 1
        h, first, last = (end - t) / steps, self._controls(t), self._controls(end)
        u, excesses, bracket = first, self._row[self.excesses, 0], ca.SX([np.inf, np.inf])
        rates, limits = (self._at(function, t, y, u) for function in (self._motion, self._limits))
        defects = ca.SX.zeros(count)
        for done in range(1, steps + 1):
            next_u = last if done == steps else first + done / steps * (last - first)
            reached, next_rates, defect = self._step(t, y, h, u, next_u, rates)
            middle = (y + reached) / 2 + h / 8 * (rates - next_rates)
            next_limits = self._at(self._limits, t + h, reached, next_u)
            halfway = self._at(self._limits, t + h / 2, middle, (u + next_u) / 2)
            defects = ca.fmax(defects, ca.fabs(defect[:count]))
            place, top = _summit(limits, halfway, next_limits)
            excesses = ca.fmax(excesses, top[: excesses.numel(), 0])
            if self._phase.has_guard:
                crosses = ca.logic_and(top[-1] >= 0, bracket[0] == np.inf)
                bracket = ca.if_else(crosses, ca.vertcat(t, t + place[-1] * h), bracket)
            t, y, u, rates, limits = t + h, reached, next_u, next_rates, next_limits
        errors = ca.fmax(self._row[self.errors], h / 6 * defects)
        return ca.vertcat(end, y, excesses, errors, self._peaks(y), bracket)

    def _peaks(self, y: ca.SX) -> ca.SX:
        return ca.fmax(self._row[self.peaks], ca.fabs(y[: self.states.stop - 1]))

    @cached_property
    def cross(self) -> Rowwise:
        """Of a row and a piece of one step that ends beyond the guard: the row where the guard is met."""
        t, y, h = self._t, self._y, self._piece[0] - self._t
        first, last = self._controls(t), self._controls(t + h)
        rates = self._at(self._motion, t, y, first)
        reached, last_rates, _ = self._step(t, y, h, first, last, rates)
        rise, slope = reached - y, h * rates
        cubic = slope + h * last_rates - 2 * rise

        def path(s: ca.SX) -> ca.SX:
            return y + s * (slope + s * (rise - slope - cubic + s * cubic))

        def limits(s: ca.SX) -> ca.SX:
            return self._at(self._limits, t + s * h, path(s), first + s * (last - first))

        low = ca.SX(0)
        for width in 0.5 ** np.arange(1, _BISECTIONS + 1):
            low += width * (limits(low + width)[-1] < 0)
        below, above = limits(low)[-1], limits(low + width)[-1]
        share = low + width * ca.fmin(ca.fmax(below / (below - above), 0), 1)
        top = _summit(limits(ca.SX(0)), limits(share / 2), limits(share))[1]
        excesses = ca.fmax(self._row[self.excesses, 0], top[: top.numel() - 1, 0])
        row = ca.vertcat(
            t + share * h, path(share), excesses, self._row[self.errors], self._peaks(path(share))
        )
        return Rowwise(ca.vertcat(self._row, self._piece), row)


def _summit(first: ca.SX, middle: ca.SX, last: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Where in (0, 1] the parabola through values at 0, 1/2 and 1 has its peak, or else 1, and its value there."""
    bend = 2 * (first + last) - 4 * middle
    slope = last - first - bend
    place = ca.if_else(ca.logic_and(slope > 0, slope < -2 * bend), slope / (-2 * bend), 1)
    return place, last + (place - 1) * (slope + (place + 1) * bend)
