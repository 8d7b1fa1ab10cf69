"""A problem's quantities and their derivatives, evaluated at many points at once."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from hmpmas.direct.breaks import Breaks
from hmpmas.model.buffers import evaluate
from hmpmas.model.symbolic import Larger, SymbolicPhase, input_parameters, input_values, symbolic_phases
from hmpmas.problem.definition import Autonomous, Fixed, Phase, Problem, RunConstraint, time_rounding
from hmpmas.problem.expression import Parameter
from hmpmas.result.types import Array

# A start this many horizons from zero costs the times digits that a short step needs. Subtracting it is exact.
_FAR = 100


def _zero() -> Array:
    return np.zeros(())


@dataclass(frozen=True, eq=False)
class Points:
    """Instants of one phase, a row each. What is left out is zero, and a single row holds for all."""

    t: Array
    x: Array
    u: Array = field(default_factory=_zero)
    costate: Array = field(default_factory=_zero)
    # A multiplier for each limit.
    masses: Array = field(default_factory=_zero)
    # A multiplier for each of the problem's integral constraints, and then for each final one.
    prices: Array = field(default_factory=_zero)
    # The next phase's costate.
    after: Array = field(default_factory=_zero)

    def __getitem__(self, rows: Any) -> Points:
        taken = {
            name: value[rows]
            for name in ("x", "u", "costate", "masses")
            if (value := getattr(self, name)).ndim == 2
        }
        return replace(self, t=self.t[rows], **taken)


class PhaseModel:
    """One phase. Its *limits* are the excess of each path constraint, and then the guard if it has one."""

    def __init__(
        self, definition: Phase, symbols: SymbolicPhase, parameters: Array, resolution: float, breaks: Breaks
    ) -> None:
        self.symbols, self.resolution = symbols, resolution
        self._set_values(definition, parameters, breaks)
        self.has_guard = isinstance(definition.until, Autonomous)
        self.limits = ca.vertcat(symbols.path, symbols.guard) if self.has_guard else symbols.path
        self.limits_controls = bool(symbols.u.numel() and ca.depends_on(symbols.path, symbols.u))
        self.depends_on_time = bool(ca.depends_on(_motion(symbols), symbols.t))
        self.guard_watches_states = bool(ca.depends_on(symbols.guard, symbols.x))
        self.costate = ca.SX.sym("costate", symbols.x.numel())
        self.masses = ca.SX.sym("masses", self.limits.numel())
        self.prices = ca.SX.sym("prices", symbols.integrands.numel() + symbols.finals.numel())
        self.after = ca.SX.sym("after", symbols.next_state.numel())
        multipliers = [self.costate, self.masses, self.prices, self.after]
        self.inputs = [symbols.t, symbols.x, symbols.u, *multipliers, symbols.p]
        self._widths = [symbol.numel() for symbol in self.inputs]
        self._functions: dict[tuple[str, str], ca.Function] = {}

    def _set_values(self, definition: Phase, parameters: Array, breaks: Breaks) -> None:
        self.definition, self.parameters, self.breaks = definition, parameters, breaks
        self.lower = np.array([bounds.lower for bounds in definition.controls.values()], dtype=float)
        self.upper = np.array([bounds.upper for bounds in definition.controls.values()], dtype=float)
        self.is_held = np.array([name in definition.periods for name in definition.controls], dtype=bool)

    def with_values(self, definition: Phase, parameters: Array, breaks: Breaks) -> PhaseModel:
        """The two share their graphs and functions."""
        other = copy.copy(self)
        other._set_values(definition, parameters, breaks)
        return other

    def at(self, points: Points, quantity: str, by: str = "") -> Array:
        """A row for each point: `quantity`, differentiated by each letter of `by` (t, x or u)."""
        return evaluate(self.function(quantity, by), *self.arguments(points))[0]

    def arguments(self, points: Points) -> list[Array]:
        """A row for each point, for each of `inputs`."""
        given = [points.t[:, None], *(getattr(points, part.name) for part in fields(Points)[1:])]
        arrays = [np.empty((len(points.t), width)) for width in self._widths]
        for array, value in zip(arrays, [*given, self.parameters], strict=True):
            array[:] = value
        return arrays

    def expression(self, quantity: str) -> ca.SX:
        return _QUANTITIES[quantity](self) if quantity in _QUANTITIES else getattr(self.symbols, quantity)

    def function(self, quantity: str, by: str = "") -> ca.Function:
        """Of each field of `Points`, and the parameters."""
        if (quantity, by) not in self._functions:
            value = self.expression(quantity)
            for letter in by:
                value = ca.vec(ca.jacobian(value, getattr(self.symbols, letter)).T)
            self._functions[quantity, by] = ca.Function(quantity, self.inputs, [ca.densify(value)])
        return self._functions[quantity, by]

    def limit_terms(self, points: Points, sizes: Array) -> list[Array]:
        """The limits, their linear terms in the states and controls, how far those move them, and their slopes by time.

        `sizes` has the move of each state and then each control. A slope that is not finite counts as zero.
        """
        return evaluate(self._limit_terms, *self.arguments(points), np.tile(sizes, (len(points.t), 1)))

    @cached_property
    def _limit_terms(self) -> ca.Function:
        s = self.symbols
        variables = ca.vertcat(s.x, s.u)
        sizes = ca.SX.sym("sizes", variables.numel())
        slopes, by_time = (_finite(ca.jacobian(self.limits, by)) for by in (variables, s.t))
        outputs = [self.limits, ca.mtimes(slopes, variables), ca.mtimes(ca.fabs(slopes), sizes), by_time]
        return ca.Function("limit_terms", [*self.inputs, sizes], [*map(ca.densify, outputs)])


def _finite(matrix: ca.SX) -> ca.SX:
    """As sparse as it was."""
    entries = ca.vertcat(ca.SX(0, 1), *matrix.nonzeros())
    return ca.SX(matrix.sparsity(), ca.if_else(ca.fabs(entries) < np.inf, entries, 0))


def _motion(symbols: SymbolicPhase) -> ca.SX:
    return ca.vertcat(symbols.rates, symbols.cost, symbols.integrands)


def _priced(phase: PhaseModel, integrands: ca.SX, finals: ca.SX) -> ca.SX:
    return ca.dot(phase.prices, ca.vertcat(integrands, finals))


def _hamiltonian(phase: PhaseModel) -> ca.SX:
    s = phase.symbols
    return s.cost + ca.dot(phase.costate, s.rates) + _priced(phase, s.integrands, 0 * s.finals)


def _final_value(phase: PhaseModel) -> ca.SX:
    s = phase.symbols
    return s.terminal_cost + _priced(phase, 0 * s.integrands, s.finals)


def _guard_rate(phase: PhaseModel) -> ca.SX:
    s = phase.symbols
    return ca.jtimes(s.guard, ca.vertcat(s.t, s.x), ca.vertcat(1, s.rates))


def _rounding(phase: PhaseModel) -> ca.SX:
    """How far the rates and integrands may be off because their arguments are rounded."""
    s, epsilon = phase.symbols, float(np.finfo(float).eps)
    arguments = ca.vertcat(s.t, s.x, s.u)
    errors = epsilon * ca.fabs(arguments)
    errors[0] += phase.resolution
    return ca.mtimes(ca.fabs(ca.jacobian(_motion(s), arguments)), errors)


# Besides these, each field of a `SymbolicPhase` is a quantity.
_QUANTITIES: dict[str, Callable[[PhaseModel], ca.SX]] = {
    "hamiltonian": _hamiltonian,
    "final_value": _final_value,
    "switch_value": lambda m: m.symbols.next_entry_cost + ca.dot(m.after, m.symbols.next_state),
    "limits": lambda m: m.limits,
    "pressure": lambda m: ca.dot(m.masses, m.limits),
    "guard_rate": _guard_rate,
    "motion": lambda m: _motion(m.symbols),
    "rounding": _rounding,
    "own_curvatures": lambda m: ca.diag(ca.hessian(_hamiltonian(m), m.symbols.u)[0]),
    "own_rates": lambda m: ca.diag(ca.jacobian(m.symbols.rates, m.symbols.x)),
}


class Model:
    """Its times, and those of `problem`, count from `origin`. That is zero unless the start is far from zero."""

    def __init__(self, stated: Problem, larger: Larger | None = None, like: Model | None = None) -> None:
        """`like` is the model of a problem with the same structure, whose graphs then serve again."""
        start, end = float(stated.start.value), float(stated.end.value)
        self.origin: float = start if abs(start) > _FAR * (end - start) else 0.0
        # How coarsely times are rounded once the origin is added, as in a result and in the expressions.
        self.resolution: float = float(np.spacing(max(abs(start), abs(end)))) if self.origin else 0.0
        self.stated = stated
        self.problem = problem = _counted_from(self.origin, stated) if self.origin else stated
        jumps, kinks = (
            [x.time - self.origin for x in stated.breaks if x.is_jump == kind] for kind in (True, False)
        )
        self.breaks = Breaks(np.array(jumps), np.array(kinks), end - start, time_rounding(start, end))
        self.inputs = input_parameters(problem)
        self.parameters = input_values(self.inputs)
        if like and (like.origin, like.resolution) == (self.origin, self.resolution):
            pairs = zip(like.phases, problem.phases, strict=True)
            self.phases: list[PhaseModel] = [
                old.with_values(phase, self.parameters, self.breaks) for old, phase in pairs
            ]
        else:
            self.phases = [
                PhaseModel(phase, symbols, self.parameters, self.resolution, self.breaks)
                for phase, symbols in zip(problem.phases, self.symbolic_phases(larger), strict=True)
            ]
        self.start, self.end = float(problem.start.value), float(problem.end.value)
        self.horizon = self.end - self.start
        self.initial = np.array([parameter.value for parameter in problem.initial.values()], dtype=float)
        # In the order of `Points.prices`.
        self.run_constraints = dict(
            sorted(problem.run_constraints.items(), key=lambda item: item[1].kind == "final")
        )
        self.integrals = self.phases[0].symbols.integrands.numel()

    def symbolic_phases(self, larger: Larger | None = None) -> list[SymbolicPhase]:
        phases = symbolic_phases(self.problem, larger)
        return [_with_origin(self.origin, phase) for phase in phases] if self.origin else phases


def _counted_from(origin: float, problem: Problem) -> Problem:
    def moved(time: Parameter) -> Parameter:
        return replace(time, value=time.value - origin)

    phases = tuple(
        replace(phase, until=Fixed(moved(phase.until.time))) if isinstance(phase.until, Fixed) else phase
        for phase in problem.phases
    )
    return replace(problem, start=moved(problem.start), end=moved(problem.end), phases=phases)


def _with_origin(origin: float, symbols: SymbolicPhase) -> SymbolicPhase:
    names = [part.name for part in fields(symbols) if part.name not in ("x", "u", "t", "p")]
    moved = ca.substitute([getattr(symbols, name) for name in names], [symbols.t], [symbols.t + origin])
    return replace(symbols, **dict(zip(names, moved, strict=True)))


def excess_of(limit: RunConstraint, totals: Array) -> Array:
    """At most 0 where the constraint holds."""
    above = totals - limit.bound
    return {"<=": above, ">=": -above, "==": np.abs(above)}[limit.relation]


def instant(t: float, x: Array, **more: Any) -> Points:
    return Points(np.array([t]), x[None, :], **more)


def interpolate(times: Array, t: Array, values: Array) -> Array:
    """Each column of `values`, linear between the points of `t` and held beyond them."""
    return np.array([np.interp(times, t, column) for column in values.T]).reshape(-1, len(times)).T
