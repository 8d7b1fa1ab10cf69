"""A problem's functions and their derivatives, compiled. No value of a parameter is in them."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import casadi as ca

from hmpmas.jit.language import Struct
from hmpmas.jit.machine import Code
from hmpmas.model.lowering import compile_kernels
from hmpmas.model.symbolic import SymbolicPhase, symbolic_phases
from hmpmas.model.system import Map, PhaseModel
from hmpmas.problem.definition import Autonomous, Problem

# CasADi's expression graphs are not safe to build from two threads.
lock = threading.RLock()
# Keep a corner's formula finite where a side is infinite, and where it is sharp and its sides are equal.
_FARTHEST, _SHARPEST = 1e100, 1e-200


class _Graph(NamedTuple):
    """The symbolic form of a `Map`."""

    target: Map
    point: ca.SX
    outputs: ca.SX
    weights: ca.SX

    @property
    def weighted(self) -> ca.SX:
        return ca.dot(self.weights, self.outputs)


class _Kernel(NamedTuple):
    owner: Struct
    field: str
    graph: _Graph
    answer: ca.SX


class Kernels:
    """The constants are the parameters, then `time.start`, then the rounding of each corner."""

    def __init__(self, problem: Problem) -> None:
        self._corners: defaultdict[int, list[tuple[ca.SX, ca.SX]]] = defaultdict(list)
        self._graphs: list[_Graph] = []
        self._code: list[Code] = []
        self._has_second_order = False
        phases = symbolic_phases(problem, self._rounded_maximum)
        self._origin = ca.SX.sym("origin")
        roundings = [width for index in range(len(phases)) for _, width in self._corners[index]]
        self._constants = ca.vertcat(phases[0].p, self._origin, *roundings)
        self.constant_count = self._constants.numel()
        self.phases = [PhaseModel() for _ in phases]
        self.has_explicit_time = self.has_wavy_conditions = False
        signs = [
            -1 if problem.run_constraints[label].relation == ">=" else 1 for label in run_labels(problem)
        ]
        kernels: list[_Kernel] = []
        first_rounding = phases[0].p.numel() + 1
        for index, (phase, model) in enumerate(zip(phases, self.phases, strict=True)):
            model.first_rounding, model.corner_count = first_rounding, len(self._corners[index])
            first_rounding += model.corner_count
            kernels += self._phase(index, phase, isinstance(problem.phases[index].until, Autonomous), signs)
        self._compile(kernels)

    def _rounded_maximum(self, index: int, a: ca.SX, b: ca.SX) -> ca.SX:
        """(a + b + sqrt((a - b)^2 + width^2)) / 2, in a form that is exact for a width of 0."""
        width, difference = ca.SX.sym("width"), a - b
        self._corners[index].append((difference, width))
        first = difference >= 0
        apart = ca.fmin(ca.if_else(first, difference, -difference), _FARTHEST)
        return ca.if_else(first, a, b) + width**2 / (2 * (ca.sqrt(apart**2 + width**2 + _SHARPEST) + apart))

    def _phase(
        self, index: int, phase: SymbolicPhase, guarded: bool, signs: Sequence[int]
    ) -> Iterator[_Kernel]:
        model, integrals, elapsed = (
            self.phases[index],
            ca.SX.sym("y", phase.integrands.numel()),
            ca.SX.sym("t"),
        )
        point = ca.vertcat(phase.x, integrals, phase.u, elapsed)

        def of_point(*parts: ca.SX) -> ca.SX:
            return ca.substitute(ca.vertcat(ca.SX(0, 1), *parts), phase.t, self._origin + elapsed)

        guard_rate = ca.jtimes(phase.guard, ca.vertcat(phase.x, phase.t), ca.vertcat(phase.rates, 1))
        finals = ca.vertcat(integrals, phase.finals) * ca.DM(signs) if signs else ca.SX(0, 1)
        outputs = {
            "flow": of_point(phase.rates, phase.integrands, phase.cost),
            "watch": of_point(phase.path, *[phase.guard] * guarded),
            "switch": of_point(phase.next_entry_cost, -phase.guard, -guard_rate, phase.next_state, integrals),
            "finish": of_point(phase.terminal_cost, -phase.guard, -guard_rate, finals),
        }
        graphs = {
            name: _Graph(Map(outputs=values.numel()), point, values, ca.SX.sym("weights", values.numel()))
            for name, values in outputs.items()
        }
        for name, graph in graphs.items():
            setattr(model, name, graph.target)
            self._graphs.append(graph)
            yield _Kernel(graph.target, "value", graph, graph.outputs)
            yield _Kernel(graph.target, "adjoint", graph, ca.gradient(graph.weighted, point))
            yield _Kernel(graph.target, "by_constants", graph, ca.gradient(graph.weighted, self._constants))

        flow, watch = graphs["flow"], outputs["watch"]
        curvature = ca.diag(ca.hessian(flow.weighted, phase.u)[0]) if phase.u.numel() else ca.SX(0, 1)
        yield _Kernel(model, "curvature", flow, curvature)
        differences = of_point(*(difference for difference, _ in self._corners[index]))
        yield _Kernel(model, "corners", flow, differences)
        model.states, model.controls = phase.x.numel() + integrals.numel(), phase.u.numel()
        model.quadratic = not ca.depends_on(curvature, phase.u)
        model.linear = [int(row.is_zero()) for row in ca.vertsplit(curvature)]
        model.steered = [int(ca.depends_on(row, phase.u)) for row in ca.vertsplit(watch)]
        model.corner_of_states = [int(ca.depends_on(row, phase.x)) for row in ca.vertsplit(differences)]
        model.state_in_corners = [
            int(ca.depends_on(differences, x)) for x in ca.vertsplit(point[: model.states])
        ]
        model.operations = ca.n_nodes(flow.outputs)
        self.has_explicit_time |= ca.depends_on(ca.vertcat(*outputs.values()), elapsed)
        self.has_wavy_conditions |= not all(ca.is_quadratic(row, point) for row in ca.vertsplit(watch))

    def add_second_order(self) -> None:
        """Jacobians and Hessians take the longest to compile, and many solves need neither."""
        with lock:
            if not self._has_second_order:
                self._compile([kernel for graph in self._graphs for kernel in _second_order(graph)])
                self._has_second_order = True

    def _compile(self, kernels: Sequence[_Kernel]) -> None:
        functions = [
            ca.Function(field, [graph.point, self._constants, graph.weights], [ca.cse(ca.densify(answer))])
            for _, field, graph, answer in kernels
        ]
        code, addresses = compile_kernels(functions)
        self._code.append(code)
        for kernel, address in zip(kernels, addresses, strict=True):
            setattr(kernel.owner, kernel.field, address)


def _second_order(graph: _Graph) -> Iterator[_Kernel]:
    jacobian, hessian = ca.jacobian(graph.outputs, graph.point), ca.hessian(graph.weighted, graph.point)[0]
    # CasADi goes column by column.
    for name, transposed in (("jacobian", jacobian.T), ("hessian", hessian)):
        starts, columns = transposed.sparsity().get_ccs()
        setattr(graph.target, f"{name}_starts", starts)
        setattr(graph.target, f"{name}_columns", columns)
        yield _Kernel(graph.target, name, graph, ca.vertcat(ca.SX(0, 1), *transposed.nonzeros()))


def run_labels(problem: Problem) -> list[str]:
    """The run constraints in the kernels' order: integrals, then finals."""
    return sorted(problem.run_constraints, key=lambda label: problem.run_constraints[label].kind == "final")
