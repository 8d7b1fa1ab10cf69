"""The CasADi functions that make up a sweep, for one phase. Each is built when first used.

A phase runs in normalised time. Its controls are linear between nodes, and one RK4 step joins two nodes.
The first step has length zero and only takes up the first control. Constraints enter as the penalty
stiffness / 2 * max(excess + shift, 0)^2, at the middle and the end of each step and at the exit.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from hmpmas.model import principle
from hmpmas.model.layout import Layout
from hmpmas.model.symbolic import SymbolicPhase


@dataclass(frozen=True)
class Constants:
    """The symbols of a solve's vector of constants, and the parts of it that one phase reads."""

    vector: ca.SX
    state_scales: ca.SX
    # A box just inside the control bounds, where powers and logarithms of a control are finite.
    inner_lower: ca.SX
    inner_upper: ca.SX
    next_resting_controls: ca.SX


def _function(name: str, inputs: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
    return ca.Function(name, inputs, [ca.densify(output) for output in outputs], {"cse": True})


def _mirrored(vector: ca.SX) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *ca.vertsplit(vector)[::-1])


def _penalty(excess: ca.SX, stiffness: ca.SX, shift: ca.SX, floor: ca.SX | float = 0.0) -> ca.SX:
    return ca.dot(stiffness, ca.fmax(excess + shift, floor) ** 2) / 2


def _is_quadratic(value: ca.SX, unknowns: ca.SX) -> bool:
    """CasADi alone would say yes to abs, min and max, whose second derivatives are zero."""
    return bool(ca.is_quadratic(value, unknowns) and ca.gradient(value, unknowns).is_smooth())


def _rows(matrix: ca.SX) -> ca.SX:
    """Flattened in NumPy's order."""
    return ca.vec(ca.densify(matrix).T)


class StepKernels:
    """Functions of one step or one node, which are mapped over a grid."""

    def __init__(self, name: str, phase: SymbolicPhase, layout: Layout, constants: Constants) -> None:
        self._name, self._phase, self._layout, self._constants = name, phase, layout, constants
        self._row = ca.SX.sym("row", layout.width)
        self._costate = ca.SX.sym("costate", layout.n_costates)
        self._control = ca.SX.sym("control", layout.n_controls)
        self._step = ca.SX.sym("step")
        self._stiffness = ca.SX.sym("stiffness", 2 * layout.n_watched)
        self._shift = ca.SX.sym("shift", 2 * layout.n_watched)
        self._inputs = [self._row, self._control, self._step, self._stiffness, self._shift, constants.vector]
        self._live = self._row[: layout.n_costates]
        self._decided = ca.vertcat(self._live, self._control)
        self._rates = ca.vertcat(phase.rates, phase.integrands)
        self._watched = ca.vertcat(phase.path, phase.guard) if layout.has_guard else phase.path
        self._node = (self._row[layout.states], self._row[layout.controls, 0], self._row[layout.time])

    def _at(self, expression: ca.SX, x: ca.SX, u: ca.SX, t: ca.SX) -> ca.SX:
        phase = self._phase
        return ca.substitute(expression, ca.vertcat(phase.x, phase.u, phase.t), ca.vertcat(x, u, t))

    @cached_property
    def _runge_kutta(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The next row, what the step adds to cost and penalty, and the watched values."""
        layout, row = self._layout, self._row
        x, u, t = self._node
        h = self._step * row[layout.duration]
        half, middle_u = h / 2, (u + self._control) / 2
        everything, own = ca.vertcat(self._rates, self._phase.cost), layout.states
        k1 = self._at(everything, x, u, t)
        k2 = self._at(everything, x + half * k1[own], middle_u, t + half)
        k3 = self._at(everything, x + half * k2[own], middle_u, t + half)
        k4 = self._at(everything, x + h * k3[own], self._control, t + h)
        outer, inner = k1 + k4, k2 + k3
        change = h / 6 * (outer + inner + inner)
        after = row[layout.integrated] + change[layout.integrated]
        middle_x = x + h / 24 * (5 * k1 + 4 * inner - k4)[own]
        excess = ca.vertcat(
            self._at(self._watched, middle_x, middle_u, t + half),
            self._at(self._watched, after[own], self._control, t + h),
        )
        penalty = _penalty(excess, self._stiffness, self._shift)
        # The stages' second difference explodes when the step is too long to be stable.
        relative = (outer - inner)[own] / (self._constants.state_scales + ca.fabs(x))
        roughness = h * ca.norm_2(relative)
        next_row = ca.vertcat(
            after,
            self._control,
            t + h,
            row[layout.duration],
            row[layout.cost] + change[-1],
            row[layout.penalty] + penalty,
            # Unlike fmax, this passes a NaN on.
            ca.if_else(roughness <= row[layout.roughness], row[layout.roughness], roughness),
        )
        return next_row, change[-1] + penalty, excess

    @cached_property
    def _step_hamiltonian(self) -> ca.SX:
        next_row, step_cost, _ = self._runge_kutta
        return principle.hamiltonian(step_cost, self._costate, next_row[: self._layout.n_costates])

    @cached_property
    def _hamiltonian(self) -> ca.SX:
        return principle.hamiltonian(self._phase.cost, self._costate[self._layout.integrated], self._rates)

    @cached_property
    def _control_hessian(self) -> ca.SX:
        u = self._phase.u
        return ca.hessian(self._hamiltonian, u)[0] if u.numel() else ca.SX(0, 0)

    @cached_property
    def linear_controls(self) -> list[bool]:
        return [self._control_hessian[j, j].is_zero() for j in range(self._layout.n_controls)]

    @cached_property
    def separable_quadratic(self) -> bool:
        """Whether H is a sum of parabolas, one for each control, so that slope and curvature tell all."""
        if not self._layout.n_controls:
            return True
        diagonal = ca.Sparsity.diag(self._layout.n_controls)
        return bool(
            _is_quadratic(self._hamiltonian, self._phase.u)
            and ca.sparsify(self._control_hessian).sparsity().is_subset(diagonal)
        )

    @cached_property
    def hides_events(self) -> bool:
        """Whether something can happen between nodes with no trace in the states at the nodes."""
        phase = self._phase
        timed = ca.depends_on(ca.vertcat(self._rates, phase.cost, self._watched), phase.t)
        unknowns = ca.vertcat(phase.x, phase.u)
        return bool(timed) or not all(_is_quadratic(value, unknowns) for value in ca.vertsplit(self._watched))

    def _curvature(self, x: ca.SX, u: ca.SX, t: ca.SX) -> ca.SX:
        inside = ca.fmin(ca.fmax(u, self._constants.inner_lower), self._constants.inner_upper)
        return self._at(ca.vertcat(ca.SX(0, 1), ca.diag(self._control_hessian)), x, inside, t)

    @cached_property
    def advance(self) -> ca.Function:
        """(row, control, step, stiffness, shift, constants) -> next row, watched values."""
        next_row, _, excess = self._runge_kutta
        return _function(f"{self._name}_advance", self._inputs, [next_row, excess])

    @cached_property
    def advance_with_tangent(self) -> ca.Function:
        """`advance` that also carries d row / d duration, with the guard's slope in roughness's place."""
        next_row, _, excess = self._runge_kutta
        tangent = ca.SX.sym("tangent", self._layout.width)
        next_tangent = ca.jtimes(ca.vertcat(next_row[:-1], excess[-1]), self._row, tangent)
        return _function(
            f"{self._name}_advance_with_tangent", [*self._inputs, tangent], [next_row, excess, next_tangent]
        )

    @cached_property
    def retreat(self) -> ca.Function:
        """(`advance`'s inputs, costate after) -> costate before, d cost / d control, d2H / d control2.

        All but the costates and constants are mirrored, so one flat reversal puts a whole run in the order
        in which the backward pass visits it.
        """
        layout = self._layout
        next_row, step_cost, _ = self._runge_kutta
        gradient = principle.costate_equation(
            step_cost, next_row[: layout.n_costates], self._costate, self._decided
        )
        curvature = self._curvature(next_row[layout.states], self._control, next_row[layout.time])
        return _function(
            f"{self._name}_retreat",
            [*map(_mirrored, self._inputs[:-1]), self._constants.vector, self._costate],
            [
                gradient[: layout.n_costates],
                _mirrored(gradient[layout.n_costates :, 0]),
                _mirrored(curvature),
            ],
        )

    @cached_property
    def node(self) -> ca.Function:
        """(row, costate, constants) -> H, running cost, terminal cost, dH/du, d2H/du2, watched values."""
        phase = self._phase
        values = [
            self._hamiltonian,
            phase.cost,
            phase.terminal_cost,
            ca.gradient(self._hamiltonian, phase.u),
        ]
        outputs = [self._at(value, *self._node) for value in values]
        outputs += [self._curvature(*self._node), self._at(self._watched, *self._node)]
        return _function(f"{self._name}_node", [self._row, self._costate, self._constants.vector], outputs)

    @cached_property
    def costate_before_mass(self) -> ca.Function:
        """(row, costate, mass, constants) -> the costate just before a path multiplier's point mass."""
        mass = ca.SX.sym("mass", self._layout.n_watched)
        push = ca.gradient(ca.dot(mass, self._at(self._watched, *self._node)), self._live)
        return _function(
            "mass", [self._row, self._costate, mass, self._constants.vector], [self._costate + push]
        )

    @cached_property
    def constraint_sizes(self) -> ca.Function:
        """(row, typical row, constants) -> how much watched values, integrands and finals typically vary."""
        phase = self._phase
        typical = ca.SX.sym("typical", self._layout.n_costates)
        values = self._at(ca.vertcat(self._watched, phase.integrands, phase.finals), *self._node)
        sizes = ca.mtimes(ca.fabs(ca.jacobian(values, self._live)), typical)
        return _function("sizes", [self._row, typical, self._constants.vector], [sizes])

    @cached_property
    def parameter_gradient(self) -> ca.Function:
        """(`advance`'s inputs, costate after) -> this step's share of d cost / d parameters."""
        gradient = ca.gradient(self._step_hamiltonian, self._phase.p)
        return _function(f"{self._name}_parameters", [*self._inputs, self._costate], [gradient])

    @cached_property
    def expand(self) -> ca.Function:
        """(`advance`'s inputs, costate after) -> Jacobian and Hessian in (row, control), for Riccati passes."""
        jacobian = ca.jacobian(self._runge_kutta[0][: self._layout.n_costates], self._decided)
        hessian = ca.hessian(self._step_hamiltonian, self._decided)[0]
        return _function("expand", [*self._inputs, self._costate], [_rows(jacobian), _rows(hessian)])

    @cached_property
    def steer(self) -> ca.Function:
        """`advance` under clipped feedback: (its inputs, old row, gain, lower, upper) -> next row, control."""
        layout = self._layout
        old_row = ca.SX.sym("old", layout.width)
        gain = ca.SX.sym("gain", layout.n_costates, layout.n_controls)
        lower, upper = ca.SX.sym("lower", layout.n_controls), ca.SX.sym("upper", layout.n_controls)
        wanted = self._control + ca.mtimes(gain.T, self._live - old_row[: layout.n_costates])
        control = ca.fmin(ca.fmax(wanted, lower), upper)
        next_row = ca.substitute(self._runge_kutta[0], self._control, control)
        return _function("steer", [*self._inputs, old_row, gain, lower, upper], [next_row, control])


class ExitKernels:
    """The end of a phase: a jump into the next one, or the end of the run when `following` is None.

    The exit's constraints are minus the guard and minus its rate, where there is a guard, and then at the end
    of the run the integral and final constraints, each times its entry in `signs`.
    """

    def __init__(
        self,
        phase: SymbolicPhase,
        layout: Layout,
        following: Layout | None,
        constants: Constants,
        signs: list[float],
    ) -> None:
        self._phase, self._layout = phase, layout
        integrals = ca.SX.sym("integrals", layout.n_integrals)
        cost, penalty, roughness, duration = ca.vertsplit(ca.SX.sym("rest", 4))
        self._live = ca.vertcat(phase.x, integrals, phase.u, phase.t, duration)
        row = ca.vertcat(self._live, cost, penalty, roughness)

        excess = ca.SX(0, 1)
        if layout.has_guard:
            rate = ca.jtimes(phase.guard, ca.vertcat(phase.x, phase.t), ca.vertcat(phase.rates, 1))
            excess = ca.vertcat(-phase.guard, -rate)
        if following is None:
            excess = ca.vertcat(excess, ca.DM(signs) * ca.vertcat(integrals, phase.finals))
            self._jump, fee = ca.SX(0, 1), phase.terminal_cost
        else:
            self._jump = ca.vertcat(phase.next_state, integrals, constants.next_resting_controls, phase.t, 0)
            fee = phase.next_entry_cost
        stiffness, shift, floor = (
            ca.SX.sym(name, excess.numel()) for name in ("stiffness", "shift", "floor")
        )
        added_penalty = _penalty(excess, stiffness, shift, floor)
        self._charge = fee + added_penalty
        self._inputs = [row, stiffness, shift, floor, constants.vector]
        self._costate = ca.SX.sym("costate", self._jump.numel())
        self._multiplier = ca.SX.sym("multiplier")
        self._lagrangian = self._charge + ca.dot(self._costate, self._jump) + self._multiplier * phase.guard
        # (row, stiffness, shift, floor, constants) -> the next phase's first row, the exit's constraints.
        self.leave = _function(
            "leave", self._inputs, [ca.vertcat(self._jump, cost + fee, penalty + added_penalty, 0), excess]
        )

    @cached_property
    def come_back(self) -> ca.Function:
        """(`leave`'s inputs, costate after, tangent, [H after, whether located]) -> costate, multiplier."""
        layout = self._layout
        tangent, switch = ca.SX.sym("tangent", layout.width), ca.SX.sym("switch", 2)
        # The next phase's start time is accounted for in H after, not here.
        timeless = ca.vertcat(self._costate[:-2], 0, 0) if self._costate.numel() else self._costate

        def costate(multiplier: ca.SX) -> ca.SX:
            jumped = principle.costate_jump(
                self._charge, self._jump, timeless, self._multiplier, self._phase.guard, self._live
            )
            return ca.substitute(jumped, self._multiplier, multiplier)

        multiplier = ca.SX(0)
        if layout.has_guard:
            before = ca.dot(costate(multiplier), tangent[: layout.n_costates])
            before += tangent[layout.cost] + tangent[layout.penalty]
            located = principle.hamiltonian_continuity(before, switch[0], tangent[layout.roughness])
            multiplier = ca.if_else(switch[1], located, 0)
        inputs = [*self._inputs, self._costate, tangent, switch]
        return _function("come_back", inputs, [costate(multiplier), multiplier])

    @cached_property
    def parameter_gradient(self) -> ca.Function:
        """(`leave`'s inputs, costate after, multiplier) -> the exit's share of d cost / d parameters."""
        gradient = ca.gradient(self._lagrangian, self._phase.p)
        return _function("exit_parameters", [*self._inputs, self._costate, self._multiplier], [gradient])

    @cached_property
    def expand(self) -> ca.Function:
        """(`leave`'s inputs, costate after, multiplier) -> jump's Jacobian, Hessian, guard's gradient."""
        outputs = [
            _rows(ca.jacobian(self._jump, self._live)),
            _rows(ca.hessian(self._lagrangian, self._live)[0]),
            ca.gradient(self._phase.guard, self._live),
        ]
        return _function("exit_expand", [*self._inputs, self._costate, self._multiplier], outputs)
