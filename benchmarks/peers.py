"""The peers of benchmarks/speed.py: textbook Radau collocation in CasADi with IPOPT, and YAPSS.

Each solves one given course of a problem, from a given run. Only the first takes path constraints, and neither
takes integral or final ones.
"""

from __future__ import annotations

import functools
import operator
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from unittest import mock

import casadi as ca
import numpy as np

from hmpmas.direct.model import Model
from hmpmas.direct.simulate import Stretch
from hmpmas.model.symbolic import input_parameters, input_values, phase_expressions
from hmpmas.problem import expression as ex
from hmpmas.problem.definition import Problem
from hmpmas.result.types import Ending

# A small first barrier suits a good guess, and these problems need none of the scaling that MUMPS would do.
IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "mu_init": 1e-3,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "min_refinement_steps": 0,
    "max_iter": 300,
}
# Of the pivots in MUMPS. Which is faster depends on the size, and by up to ten times.
ORDERINGS = {"METIS": 5, "AMD": 0}
BARRIERS = {
    "monotone": {},
    "monotone from 0.1": {"mu_init": 0.1},
    "monotone from 1e-5": {"mu_init": 1e-5},
    "adaptive": {"mu_strategy": "adaptive"},
    "probing": {"mu_strategy": "adaptive", "mu_oracle": "probing"},
    "LOQO": {"mu_strategy": "adaptive", "mu_oracle": "loqo"},
}
WARM_START = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
    "max_iter": 50,
}


@dataclass(frozen=True)
class Settings:
    intervals: int
    degree: int
    tolerance: float
    ordering: str = "METIS"
    barrier: str = "monotone"
    # These two are for CasadiPeer alone. States are bounded below by 0.
    nonnegative: bool = False
    # States, controls and path constraints are divided by their sizes.
    scaled: bool = False

    @property
    def options(self) -> dict[str, Any]:
        chosen = {"tol": self.tolerance, "mumps_pivot_order": ORDERINGS[self.ordering]}
        return IPOPT | BARRIERS[self.barrier] | chosen

    def __str__(self) -> str:
        mesh = f"{self.intervals} intervals of degree {self.degree} a phase"
        switches = [name for name in ("nonnegative", "scaled") if getattr(self, name)]
        return ", ".join([mesh, f"tol {self.tolerance:g}", self.ordering, self.barrier, *switches])


class CasadiPeer:
    """Controls and path constraints at the collocation points, in SX, with exact Hessians."""

    def __init__(
        self, model: Model, guess: Sequence[Stretch], settings: Settings, warm: bool = False
    ) -> None:
        self.settings, self.warm = settings, warm
        self._variables: list[ca.SX] = []
        self._start: list[np.ndarray] = []
        self._sizes: list[np.ndarray] = []
        self._floors: list[float] = []
        # For each variable: the phase and position of the control that it is, or None.
        self._controls: list[tuple[int, int] | None] = []
        self._rows: list[tuple[ca.SX, float, float]] = []
        p = model.phases[0].symbols.p
        cost = self._transcribe(model, guess, p)
        nlp = {
            "x": ca.vertcat(*self._variables),
            "p": p,
            "f": cost,
            "g": ca.vertcat(*(r[0] for r in self._rows)),
        }
        ipopt = settings.options | (WARM_START if warm else {})
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "ipopt": ipopt}
        # A cap on one state becomes a bound, which IPOPT handles faster than a row.
        options["detect_simple_bounds"] = any(stretch.phase.symbols.path.numel() for stretch in guess)
        self.solver = ca.nlpsol("peer", "ipopt", nlp, options)
        counts = [row.numel() for row, _, _ in self._rows]
        self.inputs = {
            "x0": ca.DM(np.concatenate(self._start)),
            "lbg": ca.DM(np.repeat([row[1] for row in self._rows], counts)),
            "ubg": ca.DM(np.repeat([row[2] for row in self._rows], counts)),
        }

    def _variable(
        self, guess: np.ndarray, sizes: np.ndarray, floor: float = -np.inf, phase: int | None = None
    ) -> ca.SX:
        self._variables.append(ca.SX.sym("z", len(guess)))
        self._start.append(guess / sizes)
        self._sizes.append(sizes)
        self._floors += [floor] * len(guess)
        self._controls += [None if phase is None else (phase, j) for j in range(len(guess))]
        return self._variables[-1] * ca.DM(sizes)

    def _sizes_in(self, stretch: Stretch) -> list[np.ndarray]:
        """Of the states and the path constraints in the guess, and of the controls' ranges."""
        phase, run = stretch.phase, stretch.points(stretch.samples())
        found = [
            np.abs(run.x).max(axis=0),
            np.abs(phase.at(run, "path")).max(axis=0),
            phase.upper - phase.lower,
        ]
        return [np.where(self.settings.scaled & (size > 0) & (size < np.inf), size, 1.0) for size in found]

    def _transcribe(self, model: Model, guess: Sequence[Stretch], p: ca.SX) -> ca.SX:
        x, t, cost = ca.SX(model.initial), ca.SX(model.start), 0
        for k, stretch in enumerate(guess):
            s = stretch.phase.symbols
            leave = ca.Function(
                "leave", [s.t, s.x, p], [s.guard, s.next_state, s.next_entry_cost, s.terminal_cost]
            )
            if stretch.ending is not Ending.GUARD_ON_ENTRY:
                free = stretch.ending is not Ending.HORIZON
                end = self._variable(np.array([stretch.end]), np.ones(1)) if free else model.end
                self._rows.append((end - t, 0, np.inf))
                x, paid = self._collocate(k, stretch, x, t, end)
                t, cost = end, cost + paid
            guard, x_next, entry_cost, terminal_cost = leave(t, x, p)
            if stretch.ending is Ending.GUARD_ON_ENTRY:
                self._rows.append((guard, 0, np.inf))
            elif stretch.phase.has_guard:
                self._rows.append((guard, 0 if stretch.ending is Ending.GUARD else -np.inf, 0))
            x, cost = x_next, cost + (terminal_cost if stretch is guess[-1] else entry_cost)
        return cost

    def _collocate(self, k: int, stretch: Stretch, x: ca.SX, start: Any, end: Any) -> tuple[ca.SX, ca.SX]:
        s, count = stretch.phase.symbols, self.settings.intervals
        at = ca.Function("at", [s.t, s.x, s.u, s.p], [s.rates, s.cost, s.guard, s.path])
        points = ca.collocation_points(self.settings.degree, "radau")
        slopes, _, weights = ca.collocation_coeff(points)
        x_sizes, path_sizes, u_sizes = self._sizes_in(stretch)
        floor = 0 if self.settings.nonnegative else -np.inf
        step, cost = (end - start) / count, 0
        for i in range(count):
            positions = (i + np.array(points)) / count
            guess = stretch.points(stretch.start + positions * (stretch.end - stretch.start))
            states = ca.horzcat(*(self._variable(state, x_sizes, floor) for state in guess.x))
            controls = ca.horzcat(*(self._variable(u, u_sizes, phase=k) for u in guess.u))
            times = (start + ca.DM(positions) * (end - start)).T
            rates, costs, guards, excesses = at(times, states, controls, s.p)
            defects = ca.mtimes(ca.horzcat(x, states), slopes) - step * rates
            self._rows.append((ca.vec(defects) / np.tile(x_sizes, len(points)), 0, 0))
            if excesses.numel():
                self._rows.append((ca.vec(excesses) / np.tile(path_sizes, len(points)), -np.inf, 0))
            if stretch.phase.has_guard and i < count - 1:
                self._rows.append((guards[-1], -np.inf, 0))
            x, cost = states[:, -1], cost + step * ca.mtimes(costs, weights)
        return x, cost

    def data(self, problem: Problem) -> dict[str, ca.DM]:
        """What changes with the problem's parameters."""
        ranges = [list(phase.controls.values()) for phase in problem.phases]
        chosen = [place and ranges[place[0]][place[1]] for place in self._controls]
        lower = [
            bounds.lower if bounds else floor for bounds, floor in zip(chosen, self._floors, strict=True)
        ]
        upper = [bounds.upper if bounds else np.inf for bounds in chosen]
        sizes = np.concatenate(self._sizes)
        return {
            "p": ca.DM(input_values(input_parameters(problem))),
            "lbx": ca.DM(lower / sizes),
            "ubx": ca.DM(upper / sizes),
        }

    def solve(self, data: dict[str, ca.DM]) -> float:
        """The cost, or infinity if IPOPT fails. A warm peer starts its next solve from this one."""
        found = self.solver(**self.inputs, **data)
        if not self.solver.stats()["success"]:
            return np.inf
        if self.warm:
            self.inputs |= {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        return float(found["f"])


class YapssPeer:
    """For a course in which every phase takes time. Derivatives are exact, by its automatic differentiation."""

    def __init__(self, model: Model, guess: Sequence[Stretch], settings: Settings) -> None:
        import yapss

        self.model, self.guess = model, guess
        phases = [stretch.phase for stretch in guess]
        sizes = [len(phase.definition.states) for phase in phases]
        self.guarded = [k for k, stretch in enumerate(guess) if stretch.ending is Ending.GUARD]
        self.ocp = ocp = yapss.Problem(
            name="peer",
            nx=sizes,
            nu=[len(phase.lower) for phase in phases],
            nq=[1] * len(phases),
            nd=sum(sizes[1:]) + len(phases) - 1 + len(self.guarded),
        )
        ocp.functions.objective, ocp.functions.discrete = self._objective, self._discrete
        ocp.functions.continuous = self._continuous
        ocp.bounds.discrete.lower[:] = ocp.bounds.discrete.upper[:] = 0
        first, last = ocp.bounds.phase[0], ocp.bounds.phase[-1]
        first.initial_time.lower = first.initial_time.upper = model.start
        first.initial_state.lower[:] = first.initial_state.upper[:] = model.initial
        last.final_time.lower = last.final_time.upper = model.end
        for k, stretch in enumerate(guess):
            ocp.bounds.phase[k].control.lower[:] = stretch.phase.lower
            ocp.bounds.phase[k].control.upper[:] = stretch.phase.upper
            run = stretch.points(np.linspace(stretch.start, stretch.end, 50))
            start = ocp.guess.phase[k]
            start.time, start.state, start.control = run.t, run.x.T, run.u.T
            start.integral = [stretch.path(run.t[-1:])[0, sizes[k]]]
            ocp.mesh.phase[k].collocation_points = [settings.degree] * settings.intervals
            ocp.mesh.phase[k].fraction = [1 / settings.intervals] * settings.intervals
        # YAPSS turns IPOPT's own scaling off, and leaves it to the user.
        cost = sum(abs(start.integral[0]) for start in ocp.guess.phase)
        ocp.scale.objective = cost / 100
        for scale in ocp.scale.phase:
            scale.integral, scale.time = [cost], model.horizon
        ocp.spectral_method, ocp.derivatives.method, ocp.derivatives.order = "lgr", "auto", "second"
        for name, value in (settings.options | {"max_iter": 60, "max_wall_time": 30.0}).items():
            setattr(ocp.ipopt_options, name, value)

    def _evaluate(self, k: int, group: str, t: Any, x: Any, u: Any = ()) -> list[Any]:
        from yapss import math

        phase = self.model.problem.phases[k]
        values = dict(zip(phase.states, x, strict=True)) | dict(zip(phase.controls, u, strict=False))
        binary = {"+": operator.add, "*": operator.mul, "/": operator.truediv, "^": operator.pow}

        def visit(node: ex.Expression, operands: list[Any]) -> Any:
            match node:
                case ex.Number() | ex.Parameter():
                    return node.value
                case ex.State() | ex.Control():
                    return values[node.name]
                case ex.Operation(operator="neg"):
                    return -operands[0]
                case ex.Operation(operator=name):
                    return (
                        functools.reduce(binary[name], operands)
                        if name in binary
                        else getattr(math, name)(*operands)
                    )
            return operands[0] if operands else t

        return ex.fold(phase_expressions(self.model.problem, k)[group], visit)

    def _at_end(self, arg: Any, k: int, group: str) -> list[Any]:
        return self._evaluate(k, group, arg.phase[k].final_time, arg.phase[k].final_state)

    def _continuous(self, arg: Any) -> None:
        for k in arg.phase_list:
            phase = arg.phase[k]
            phase.dynamics[:] = self._evaluate(k, "rates", phase.time, phase.state, phase.control)
            phase.integrand[:] = self._evaluate(k, "cost", phase.time, phase.state, phase.control)

    def _objective(self, arg: Any) -> None:
        last = len(self.guess) - 1
        arg.objective = sum(
            arg.phase[k].integral[0]
            + self._at_end(arg, k, "terminal_cost" if k == last else "next_entry_cost")[0]
            for k in range(last + 1)
        )

    def _discrete(self, arg: Any) -> None:
        rows = [self._at_end(arg, k, "guard")[0] for k in self.guarded]
        for k in range(len(self.guess) - 1):
            after = arg.phase[k + 1]
            rows.append(after.initial_time - arg.phase[k].final_time)
            rows += [
                a - b for a, b in zip(after.initial_state, self._at_end(arg, k, "next_state"), strict=True)
            ]
        arg.discrete = rows

    def solve(self) -> tuple[float, float, float]:
        """The cost, the seconds inside IPOPT, and the seconds of set-up, which YAPSS repeats in each solve."""
        from yapss._private import solver

        inner, spent = solver._solve_ipopt_problem, []

        def timed(*arguments: Any) -> Any:
            began = time.perf_counter()
            found = inner(*arguments)
            spent.append(time.perf_counter() - began)
            return found

        began = time.perf_counter()
        with mock.patch.object(solver, "_solve_ipopt_problem", timed):
            solution = self.ocp.solve()
        cost = solution.objective if solution.nlp_info.ipopt_status in (0, 1) else np.inf
        return cost, spent[0], time.perf_counter() - began - spent[0]
