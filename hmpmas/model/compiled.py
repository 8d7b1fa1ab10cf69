"""A problem's kernels. They hold no parameter value, so problems that differ only in values share them."""

from __future__ import annotations

import functools
import hashlib
import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from hmpmas.model.kernels import Constants, ExitKernels, StepKernels
from hmpmas.model.layout import Layout
from hmpmas.model.symbolic import all_expressions, symbolic_phases
from hmpmas.problem.definition import Phase, Problem
from hmpmas.problem.expression import (
    Control,
    Definition,
    Expression,
    Number,
    Operation,
    Parameter,
    State,
    Time,
    walk,
)

_MODELS_KEPT = 8
_models: OrderedDict[str, Model] = OrderedDict()
# CasADi's expression graphs are not safe to build from two threads.
lock = threading.RLock()


class Model:
    """The vector of constants is: parameters, then for each phase its state scales and inner control box."""

    def __init__(self, problem: Problem, signature: str) -> None:
        self.signature = signature
        self.layouts = [Layout(problem, index) for index in range(len(problem.phases))]
        self._phases = symbolic_phases(problem)
        self._signs = [
            -1.0 if problem.run_constraints[label].relation == ">=" else 1.0 for label in run_labels(problem)
        ]
        self.has_explicit_time = any(type(node) is Time for node in walk(all_expressions(problem)))
        self._constants = self._constant_symbols()
        self.steps = [
            StepKernels(f"phase{index}", *parts)
            for index, parts in enumerate(zip(self._phases, self.layouts, self._constants, strict=True))
        ]
        self._exits: dict[tuple[int, bool], ExitKernels] = {}
        # Compiled twins of the kernels in `hot_kernels`, once `native` has loaded them.
        self.compiled: dict[tuple[int, str], ca.Function] = {}
        # Steps taken on the virtual machine in this process, which is what compiling would have sped up.
        self.interpreted_steps = 0

    def _constant_symbols(self) -> list[Constants]:
        parts = [
            (
                ca.SX.sym("scale", layout.n_states),
                ca.SX.sym("lower", layout.n_controls),
                ca.SX.sym("upper", layout.n_controls),
            )
            for layout in self.layouts
        ]
        vector = ca.vertcat(self._phases[0].p, *(symbol for part in parts for symbol in part))
        resting = [ca.fmin(ca.fmax(0, lower), upper) for _, lower, upper in parts[1:]] + [ca.SX(0, 1)]
        return [Constants(vector, *part, rest) for part, rest in zip(parts, resting, strict=True)]

    def exit(self, index: int, ends_run: bool) -> ExitKernels:
        if (index, ends_run) not in self._exits:
            following = None if ends_run else self.layouts[index + 1]
            self._exits[index, ends_run] = ExitKernels(
                self._phases[index], self.layouts[index], following, self._constants[index], self._signs
            )
        return self._exits[index, ends_run]

    @cached_property
    def hot_kernels(self) -> list[tuple[int, str]]:
        """The kernels worth compiling, as (phase, attribute of `StepKernels`)."""
        return [
            (index, name)
            for index, layout in enumerate(self.layouts)
            for name in ("advance", "retreat", "node", "advance_with_tangent")
            if layout.has_guard or name != "advance_with_tangent"
        ]

    def kernel(self, index: int, name: str, native: bool) -> ca.Function:
        return self.compiled[index, name] if native else getattr(self.steps[index], name)


def run_labels(problem: Problem) -> list[str]:
    """The run constraints in the kernels' order: integrals, then finals."""
    return sorted(problem.run_constraints, key=lambda label: problem.run_constraints[label].kind == "final")


def model_for(problem: Problem) -> tuple[Model, list[Parameter]]:
    """The problem's model, and the parameters whose values it takes."""
    signature, parameters = _structure(_ByPhases(problem.phases, problem))
    with lock:
        if signature not in _models:
            _models[signature] = Model(problem, signature)
            if len(_models) > _MODELS_KEPT:
                _models.popitem(last=False)
        _models.move_to_end(signature)
        return _models[signature], parameters


@dataclass(frozen=True)
class _ByPhases:
    """A cache key that ignores a problem's settings."""

    phases: tuple[Phase, ...]
    problem: Problem

    def __hash__(self) -> int:
        return hash(self.phases)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByPhases) and self.phases == other.phases


@functools.lru_cache(maxsize=4)
def _structure(key: _ByPhases) -> tuple[str, list[Parameter]]:
    """A digest of all that the kernels depend on, and the parameters in the order of `input_parameters`."""
    problem = key.problem
    roots = all_expressions(problem)
    number: dict[Expression, int] = {}
    parameters: list[Parameter] = []
    parts: list[object] = []
    for node in walk(roots):
        number[node] = len(number)
        if type(node) is Operation:
            parts.append((node.operator, *[number[operand] for operand in node.operands]))
        elif type(node) is Parameter:
            parameters.append(node)
            parts.append(None)
        elif type(node) is Number:
            parts.append(float(node.value))
        elif type(node) is Definition:
            parts.append([number[node.body]])
        else:
            parts.append(node.name if isinstance(node, State | Control) else ())
    parts.append([number[root] for root in roots])
    parts += [
        (phase.states, tuple(phase.controls), Layout(problem, index).has_guard, len(phase.path_constraints))
        for index, phase in enumerate(problem.phases)
    ]
    parts += [(limit.kind, limit.relation) for limit in problem.run_constraints.values()]
    return hashlib.sha256(repr(parts).encode()).hexdigest(), parameters
