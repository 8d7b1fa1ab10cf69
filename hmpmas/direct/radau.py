"""Radau IIA collocation with three points (order 5), as the blocks of a nonlinear program."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from hmpmas.direct.model import PhaseModel
from hmpmas.direct.nlp import Kernel
from hmpmas.problem.definition import OUT_OF_FORCE
from hmpmas.result.types import Array

POINTS = np.array(ca.collocation_points(3, "radau"))
DEGREE = len(POINTS)
# The slope at each collocation point from the values at 0 and at the points, and the quadrature weights.
_SLOPES, _, _WEIGHTS = (np.array(part) for part in ca.collocation_coeff(POINTS.tolist()))


def point_positions(mesh: Array) -> Array:
    """The start of the mesh, and the collocation points of each interval. Every third is a node."""
    inner = mesh[:-1, None] * (1 - POINTS) + mesh[1:, None] * POINTS
    return np.append(mesh[0], inner)


def interpolate_states(mesh: Array, x: Array, positions: Array) -> Array:
    """The collocation polynomials through `x`, which has a row for each of `point_positions(mesh)`."""
    interval = np.clip(np.searchsorted(mesh, positions, side="right") - 1, 0, len(mesh) - 2)
    s = (positions - mesh[interval]) / np.diff(mesh)[interval]
    basis = np.vander(s, DEGREE + 1) @ np.linalg.inv(np.vander(np.append(0, POINTS)))
    return np.einsum("pk,pkn->pn", basis, x[DEGREE * interval[:, None] + np.arange(DEGREE + 1)])


@dataclass(frozen=True, eq=False)
class PhaseKernels:
    phase: PhaseModel

    @cached_property
    def _limits(self) -> ca.SX:
        """One that is not in force is 0 here, and has no bound in the program."""
        limits = self.phase.limits
        has_windows = any(each.during for each in self.phase.definition.path_constraints.values())
        return ca.if_else(limits > OUT_OF_FORCE, limits, 0) if has_windows else limits

    def _collocate(self, x: ca.SX, u: ca.SX, start: ca.SX, end: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The defects, the limits, and the integrals of the cost and the integrands, over one interval.

        `x` has a column for the start and for each point, and `u` one for each end.
        """
        s = self.phase.symbols
        outputs = [s.rates, self._limits, ca.vertcat(s.cost, s.integrands)]
        at = ca.Function("at", [s.t, s.x, s.u, s.p], outputs)
        found = [
            at(start + c * (end - start), x[:, j + 1], (1 - c) * u[:, 0] + c * u[:, 1], s.p)
            for j, c in enumerate(POINTS)
        ]
        rates, limits, integrands = (ca.horzcat(*parts) for parts in zip(*found, strict=True))
        defects = (end - start) * rates - ca.mtimes(x, _SLOPES)
        return ca.vec(defects), ca.vec(limits), (end - start) * ca.mtimes(integrands, _WEIGHTS)

    def _symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        s = self.phase.symbols
        return ca.SX.sym("x", s.x.numel(), DEGREE + 1), ca.SX.sym("u", s.u.numel(), 2), ca.SX.sym("t", 2)

    @cached_property
    def interval(self) -> Kernel:
        """Of the states, the controls, and the phase's start and end. The data are the anchors of its two ends."""
        x, u, t = self._symbols()
        place = ca.SX.sym("place", 6)
        ends = (ca.dot(anchor, ca.vertcat(t, 1)) for anchor in ca.vertsplit(place, 3))
        defects, limits, integrals = self._collocate(x, u, *ends)
        rows = ca.vertcat(defects, limits, *ca.vertsplit(integrals)[1:])
        return Kernel(ca.vertcat(ca.vec(x), ca.vec(u), t), place, self.phase.symbols.p, integrals[0], rows)

    @cached_property
    def entry(self) -> Kernel:
        s = self.phase.symbols
        return Kernel(ca.vertcat(s.x, s.u, s.t), ca.SX(0, 1), s.p, ca.SX(0), self._limits)

    @cached_property
    def switch(self) -> Kernel:
        s = self.phase.symbols
        return Kernel(ca.vertcat(s.x, s.t), ca.SX(0, 1), s.p, s.next_entry_cost, s.next_state)

    @cached_property
    def final(self) -> Kernel:
        s = self.phase.symbols
        return Kernel(ca.vertcat(s.x, s.t), ca.SX(0, 1), s.p, s.terminal_cost, s.finals)

    @cached_property
    def step(self) -> ca.Function:
        """One interval as an integrator's step, from a guess at its states: those states, limits and integrals."""
        x, u, t = self._symbols()
        defects, limits, integrals = self._collocate(x, u, t[0], t[1])
        unknown = ca.vec(x[:, 1:])
        inputs = [unknown, x[:, 0], ca.vec(u), t, self.phase.symbols.p]
        linearised = ca.Function("linearised", inputs, [ca.jacobian(defects, unknown), defects])
        outcome = ca.Function("outcome", inputs, [limits, integrals])
        states, *given = arguments = [ca.MX.sym("input", part.numel()) for part in inputs]
        # The guess is the coarser solution, so Newton's method starts within the error to be measured.
        for _ in range(2):
            states = states - ca.solve(*linearised(states, *given), "qr")
        return ca.Function("step", arguments, [states, *map(ca.densify, outcome(states, *given))])
