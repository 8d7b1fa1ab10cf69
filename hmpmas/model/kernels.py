"""A problem's functions and their derivatives, compiled. No value of a parameter is in them."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hmpmas.jit.language import Struct
from hmpmas.model.algebra import Algebra, Column
from hmpmas.model.instructions import compile_kernels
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
    point: Column
    outputs: Column
    weights: Column


class _Kernel(NamedTuple):
    owner: Struct
    field: str
    graph: _Graph
    answer: Column


class Kernels:
    """The constants are the parameters, then `time.start`, then the rounding of each corner."""

    def __init__(self, problem: Problem, algebra: Algebra) -> None:
        self._algebra = algebra
        self._corners: defaultdict[int, list[tuple[Column, Column]]] = defaultdict(list)
        self._graphs: list[_Graph] = []
        self._code: list[object] = []
        self._has_second_order = False
        origin = algebra.symbol(1)
        phases = symbolic_phases(problem, self._rounded_maximum, algebra, origin)
        roundings = [width for index in range(len(phases)) for _, width in self._corners[index]]
        self._constants = algebra.stack([phases[0].p, origin, *roundings])
        self.constant_count = algebra.size(self._constants)
        self.phases = [PhaseModel() for _ in phases]
        self.has_explicit_time = self.has_wavy_conditions = False
        signs = [
            -1 if problem.run_constraints[label].relation == ">=" else 1 for label in run_labels(problem)
        ]
        kernels: list[_Kernel] = []
        first_rounding = algebra.size(phases[0].p) + 1
        for index, (phase, model) in enumerate(zip(phases, self.phases, strict=True)):
            model.first_rounding = first_rounding
            model.corner_count = sum(algebra.size(width) for _, width in self._corners[index])
            first_rounding += model.corner_count
            kernels += self._phase(index, phase, isinstance(problem.phases[index].until, Autonomous), signs)
        self._compile(kernels)

    def _rounded_maximum(self, index: int, a: Column, b: Column) -> Column:
        """(a + b + sqrt((a - b)^2 + width^2)) / 2, in a form that is exact for a width of 0."""
        apply, difference = self._algebra.apply, a - b
        width = self._algebra.symbol(self._algebra.size(difference))
        self._corners[index].append((difference, width))
        apart = apply("min", apply("choice", difference, difference, -difference), _FARTHEST)
        rounding = width**2 / (2 * (apply("sqrt", apart**2 + width**2 + _SHARPEST) + apart))
        return apply("choice", difference, a, b) + rounding

    def _phase(
        self, index: int, phase: SymbolicPhase, guarded: bool, signs: Sequence[int]
    ) -> Iterator[_Kernel]:
        algebra, model, stack = self._algebra, self.phases[index], self._algebra.stack
        integrals = algebra.symbol(algebra.size(phase.integrands))
        point = stack([phase.x, integrals, phase.u, phase.t])
        guard_rate = algebra.along(
            phase.guard, stack([phase.x, phase.t]), stack([phase.rates, algebra.constant(1.0)])
        )
        finals = stack([integrals, phase.finals]) * algebra.constant(signs) if signs else stack([])
        outputs = {
            "flow": stack([phase.rates, phase.integrands, phase.cost]),
            "watch": stack([phase.path, *[phase.guard] * guarded]),
            "switch": stack([phase.next_entry_cost, -phase.guard, -guard_rate, phase.next_state, integrals]),
            "finish": stack([phase.terminal_cost, -phase.guard, -guard_rate, finals]),
        }
        graphs = {
            name: _Graph(
                Map(outputs=algebra.size(values)), point, values, algebra.symbol(algebra.size(values))
            )
            for name, values in outputs.items()
        }
        for name, graph in graphs.items():
            setattr(model, name, graph.target)
            self._graphs.append(graph)
            yield _Kernel(graph.target, "value", graph, graph.outputs)
            for field, symbols in (("adjoint", point), ("by_constants", self._constants)):
                yield _Kernel(
                    graph.target, field, graph, algebra.gradient(graph.outputs, graph.weights, symbols)
                )

        flow, watch = graphs["flow"], outputs["watch"]
        curvature, is_linear = algebra.curvature(flow.outputs, flow.weights, phase.u)
        yield _Kernel(model, "curvature", flow, curvature)
        differences = stack(difference for difference, _ in self._corners[index])
        yield _Kernel(model, "corners", flow, differences)
        model.states, model.controls = algebra.size(phase.x) + algebra.size(integrals), algebra.size(phase.u)
        model.quadratic = not algebra.depends(curvature, phase.u)
        model.linear = list(map(int, is_linear))
        model.steered = list(map(int, algebra.dependent(watch, phase.u)))
        model.corner_of_states = list(map(int, algebra.dependent(differences, phase.x)))
        model.state_in_corners = list(map(int, algebra.reached(differences, stack([phase.x, integrals]))))
        model.operations = algebra.operations(flow.outputs)
        self.has_explicit_time |= any(algebra.depends(values, phase.t) for values in outputs.values())
        self.has_wavy_conditions |= not algebra.is_quadratic(watch, point)

    def add_second_order(self) -> None:
        """Jacobians and Hessians take the longest to compile, and many solves need neither."""
        with lock:
            if not self._has_second_order:
                self._compile([kernel for graph in self._graphs for kernel in self._second_order(graph)])
                self._has_second_order = True

    def _second_order(self, graph: _Graph) -> Iterator[_Kernel]:
        jacobian = self._algebra.jacobian(graph.outputs, graph.point)
        hessian = self._algebra.hessian(graph.outputs, graph.weights, graph.point)
        for name, (starts, columns, entries) in (("jacobian", jacobian), ("hessian", hessian)):
            setattr(graph.target, f"{name}_starts", starts)
            setattr(graph.target, f"{name}_columns", columns)
            yield _Kernel(graph.target, name, graph, entries)

    def _compile(self, kernels: Sequence[_Kernel]) -> None:
        code, addresses = compile_kernels(
            self._algebra.body([graph.point, self._constants, graph.weights], answer)
            for _, _, graph, answer in kernels
        )
        self._code.append(code)
        for kernel, address in zip(kernels, addresses, strict=True):
            setattr(kernel.owner, kernel.field, address)


def run_labels(problem: Problem) -> list[str]:
    """The run constraints in the kernels' order: integrals, then finals."""
    return sorted(problem.run_constraints, key=lambda label: problem.run_constraints[label].kind == "final")
