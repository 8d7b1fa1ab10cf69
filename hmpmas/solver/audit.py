"""The check behind `converged`: the policy is run again on a finer grid, and the HMP is tested there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hmpmas.model.buffers import Array, evaluate
from hmpmas.solver.constraints import Constraint, Constraints
from hmpmas.solver.descent import Accuracy, Descent
from hmpmas.solver.minimisation import (
    ControlBox,
    minimise_in_empty_legs,
    other_minima,
)
from hmpmas.solver.plan import MOVABLE, TIMELESS, Mode, Plan
from hmpmas.solver.quadratic_program import unexplained
from hmpmas.solver.scales import run_length, state_sizes
from hmpmas.solver.sweep import Stage, Sweep

# Grids up to this size are audited, and so stored, four times finer; larger ones twice.
_SMALL_GRID = 500


class Audit:
    """Measures what is wrong, and where. Arrays by step run over the coarse steps of all legs."""

    def __init__(self, descent: Descent, accuracy: Accuracy) -> None:
        self.descent, self.coarse, self.plan = descent, descent.sweep, descent.plan()
        self._final_split = 4 if self.plan.steps <= _SMALL_GRID else 2
        self.split = self._final_split if accuracy.final else 2
        self.scale = descent.inner.cost_scale
        self._run_finer()
        self.cost = self.fine.cost + self.constraints.priced_excess()[0]
        self.on_arc = self._arcs()
        self.box = ControlBox(self.fine)
        self._sampled_gaps = [
            other_minima(self.fine, stage)[1] * stage.weights * stage.duration for stage in self.fine.stages
        ]
        self._arc_gaps = self._gaps_on_arcs()
        self.gaps = self.hamiltonian_gaps(self.fine.gradient)
        self.gap = float(self.gaps.sum()) + descent.inner.gap / self.scale * bool(self.on_arc.any())
        self._compare_grids()
        self._check_constraints()
        self.unexplained_jump = self.jump_error = self.jump_difference = 0.0
        self.nodes: list[_Nodes] = []
        self.costate_errors, self.costate_error = np.empty(0), 0.0
        if accuracy.final:
            self.nodes = [_Nodes(self.fine, stage, self.masses(stage)) for stage in self.fine.stages]
            self._check_continuity()
            self._compare_costates()

    def residuals(self) -> dict[str, float]:
        return {
            "hamiltonian_minimisation": self.gap,
            # Squared, it is the part of the cost that the jump can be worth.
            "hamiltonian_continuity": max(self.unexplained_jump, self.jump_error) ** 2,
            "guards": self.guard_violation,
            "constraints": self.constraint_violation,
            "integration": self.integration_error,
        }

    def _run_finer(self) -> None:
        plan = replace(self.plan, multipliers={}).split([self.split] * len(self.plan.legs))
        self.fine = fine = Sweep(self.coarse.context, _with_masses_in_place(plan, self.plan, self.split))
        if obstacle := fine.forward():
            raise obstacle
        self.constraints = Constraints(fine)
        for stage in fine.stages:
            stage.least_slope = 0.0
        if self.plan.multipliers:
            self.constraints.freeze()
            fine.run()
        else:
            fine.backward()
        if minimise_in_empty_legs(fine, [stage for stage in fine.stages if stage.mode in TIMELESS]):
            fine.run()

    def masses(self, stage: Stage) -> Array:
        """The path multipliers at a fine leg's nodes, a column for each watched value."""
        flat = self.constraints.multipliers[stage.first_watched + stage.layout.n_watched :]
        return flat[: stage.watched.size].reshape(stage.watched.shape)[::2]

    def _arcs(self) -> NDArray[np.bool_]:
        """Steps on or beside which a path constraint binds. There the costate is saw-toothed."""
        arcs = [np.zeros(leg.steps, dtype=bool) for leg in self.plan.legs]
        for constraint in self.descent.constraints.all:
            key = constraint.key
            if key.along_path and key in self.plan.multipliers and self.coarse.stages[key.phase].duration > 0:
                binds = (self.plan.multipliers[key] > 0) | (
                    self.descent.constraints.violations(constraint) > -1e-5
                )
                arcs[key.phase] |= binds[:-1:2] | binds[1::2] | binds[2::2]
        return np.concatenate(arcs)

    def _gaps_on_arcs(self) -> Array:
        """What is lost, or unfairly gained, as the run scallops along a constraint between the points held."""
        gaps = [np.zeros(leg.steps) for leg in self.plan.legs]
        for constraint in self.constraints.all:
            key = constraint.key
            if key.along_path and key in self.plan.multipliers and self.coarse.stages[key.phase].duration > 0:
                masses, values = self.plan.multipliers[key].copy(), self.constraints.values(constraint)
                # A mass at either end is a true point mass, and a crossing's last point is not held.
                masses[[0, -1]], values[-1] = 0, values[-2]
                means = (values[:-1] + values[1:]).reshape(len(gaps[key.phase]), -1).mean(axis=1) / 2
                held = masses * values[:: self.split]
                gaps[key.phase] += np.abs(means * _by_step(masses) - _by_step(held))
        return np.concatenate(gaps)

    def hamiltonian_gaps(self, gradient: Array) -> Array:
        """The integral of H - min H over each step, relative to the cost."""
        savings, gaps = self.box.hamiltonian_minimisation(gradient)[1], []
        for stage, sampled in zip(self.fine.stages, self._sampled_gaps, strict=True):
            at_nodes = np.maximum(self.box.part(savings, stage).sum(axis=1), sampled)
            at_nodes[1:-1] /= 2
            gaps.append(at_nodes[:-1] + at_nodes[1:])
        by_step = np.concatenate(gaps).reshape(-1, self.split).sum(axis=1)
        return np.where(self.on_arc, self._arc_gaps, by_step) / self.scale

    def _compare_grids(self) -> None:
        coarse_cost = self.coarse.cost + self.descent.constraints.priced_excess()[0]
        self.cost_difference = abs(self.cost - coarse_cost) / self.scale
        self.state_difference, length = 0.0, run_length(self.fine)
        for coarse, fine in zip(self.coarse.stages, self.fine.stages, strict=True):
            # What follows from a leg lasting a little longer is counted as an error in its end time.
            stretch = abs(fine.duration - coarse.duration) / max(fine.duration, coarse.duration, 1e-300)
            apart = np.abs(fine.states[:: self.split] - coarse.states)
            apart = (apart - 2 * stretch * np.abs(fine.states - fine.states[0])[:: self.split]) / state_sizes(
                fine
            )
            self.state_difference = max(
                self.state_difference, float(apart.max()), abs(fine.finish - coarse.finish) / length
            )
        # RK4 would gain the split to the fourth power; these allow for kinks in the dynamics.
        split = self._final_split
        self.integration_error = max(
            self.cost_difference / (split**2 - 1), self.state_difference / (split**3 - 1)
        )

    def _compare_costates(self) -> None:
        """A costate has boundary layers of its own, after a jump in a fast state's."""
        errors, worst = [], 0.0
        for coarse, fine in zip(self.coarse.stages, self.fine.stages, strict=True):
            own, sizes = fine.layout.states, state_sizes(fine)
            effects = np.abs(fine.costates[:, own]).max(axis=0) * sizes
            yardstick = np.maximum(effects, 1e-2 * max(effects.max(), self.scale)) / sizes
            apart = (fine.costates[1 :: self.split, own] - coarse.costates[1:, own]) / yardstick
            errors.append(np.abs(apart[1:] - apart[:-1]).max(axis=1))
            worst = max(worst, float(np.abs(apart - apart[-1]).max()))
        self.costate_errors, self.costate_error = np.concatenate(errors), worst / (self.split**3 - 1)

    def _check_constraints(self) -> None:
        self.guard_violation = self.constraint_violation = self.constraint_difference = 0.0
        self.excursions = np.zeros(self.plan.steps)
        first_steps = np.cumsum([0, *(leg.steps for leg in self.plan.legs)])
        for coarse, fine in zip(self.descent.constraints.all, self.constraints.all, strict=True):
            violations = self.constraints.violations(fine, self.peaks(fine))
            worst = max(float(violations.max()), 0.0)
            if fine.key.kind in ("path", "run"):
                self.constraint_violation = max(self.constraint_violation, worst)
            else:
                self.guard_violation = max(self.guard_violation, worst)
            if not worst and fine.key not in self.plan.multipliers:
                continue
            shared = self.fine.excess[fine.places][:: self.split]
            apart = np.abs(shared - self.coarse.excess[coarse.places]) * coarse.strictness / coarse.scale
            near = self.descent.constraints.violations(coarse) > -2 * apart - 1e-5
            self.constraint_difference = max(self.constraint_difference, float(apart[near].max(initial=0.0)))
            if fine.key.along_path:
                # Only what the coarse points do not see is the grid's fault.
                violations -= self.descent.constraints.violation(coarse)
                own = self.excursions[first_steps[fine.key.phase] : first_steps[fine.key.phase + 1]]
                np.maximum(
                    own,
                    np.maximum(violations[:-1], violations[1:]).reshape(len(own), -1).max(axis=1),
                    out=own,
                )
        self.constraint_violation = max(
            self.constraint_violation, abs(self.constraints.priced_excess()[0]) / self.scale
        )

    def peaks(self, constraint: Constraint) -> Array:
        """The excess, with each step's middle value raised to the top of the parabola through its three."""
        excess = self.fine.excess[constraint.places].copy()
        if constraint.key.along_path:
            left, middle, right = excess[:-1:2], excess[1::2], excess[2::2]
            slope, bend = (right - left) / 2, 2 * middle - left - right
            inside = np.abs(slope) < bend
            middle[inside] += slope[inside] ** 2 / (2 * bend[inside])
        return excess

    def _check_continuity(self) -> None:
        """H itself, on both sides of each free switch, against the gradient that the loops drove to zero."""
        coarse, rate = self.coarse, self.scale / run_length(self.coarse)
        if coarse.schedule.movable:
            left = unexplained(coarse.jumps @ coarse.schedule.moves, *coarse.schedule.room(coarse.times))
            self.unexplained_jump = float(np.abs(left).max()) / rate
        for stage, nodes in zip(self.fine.stages, self.nodes, strict=True):
            if stage.mode not in (Mode.CROSSED, *MOVABLE):
                continue
            # Legs that take no time are passed over: the switch moves them with it.
            last = stage.index
            while last + 1 < len(self.nodes) and self.fine.stages[last + 1].mode in TIMELESS:
                last += 1
            following = self.nodes[last + 1 : last + 2]
            drift = nodes.error_at(-1) - sum(each.error_at(0) for each in following)
            own = slice(stage.index + 1, last + 2)
            strayed = sum(self.fine.jumps[own]) - sum(coarse.jumps[own])
            size = max(rate, nodes.size_at(-1), *(each.size_at(0) for each in following))
            self.jump_error = max(self.jump_error, abs(drift + strayed) / size)
            self.jump_difference = max(self.jump_difference, abs(strayed) / size)


class _Nodes:
    """A fine leg's Hamiltonian and costates. Where a multiplier has a mass, these are the inner limits."""

    def __init__(self, sweep: Sweep, stage: Stage, masses: Array) -> None:
        context, layout, rows = sweep.context, stage.layout, stage.rows[1:]
        constants = context.constants
        self.costates = stage.costates[1:].copy()
        if stage.duration == 0:
            self.costates[:] = stage.costates[0]
        elif masses[1:].any():
            inputs = (rows[1:], self.costates[1:], masses[1:], constants[1:])
            self.costates[1:] = evaluate(stage.phase.kernels.costate_before_mass, *inputs)[0]
        hamiltonian, running, terminal, *_ = evaluate(
            context.kernel(stage.index, "node"), rows, self.costates, constants
        )
        self.hamiltonian, self._running, self.terminal_cost = (
            hamiltonian[:, 0],
            running[:, 0],
            float(terminal[-1, 0]),
        )
        # H plus the costate of time is constant along an optimal leg, and equals d cost / d duration.
        self.drift = self.hamiltonian + self.costates[:, layout.time] - stage.costates[0, layout.duration]
        if stage.duration == 0:
            self.drift[:] = 0

    def error_at(self, index: int) -> float:
        return float(self.drift[index])

    def size_at(self, index: int) -> float:
        """H's own size, unless it is a small difference of its terms."""
        return float(max(abs(self.hamiltonian[index]), 0.02 * abs(self._running[index])))


def _by_step(at_points: Array) -> Array:
    return at_points[:-1:2] / 2 + at_points[1::2] + at_points[2::2] / 2


def _with_masses_in_place(fine: Plan, coarse: Plan, split: int) -> Plan:
    multipliers = dict(coarse.multipliers)
    for key, masses in coarse.multipliers.items():
        if key.along_path:
            multipliers[key] = np.zeros(2 * fine.legs[key.phase].steps + 1)
            multipliers[key][::split] = masses
    return replace(fine, multipliers=multipliers)
