"""A scenario's own text as compiled Runge-Kutta steps, and as a right-hand side for `solve_ivp`.

It reads only what the families write: one control `u` or none, a cap on one state, and phases that differ in their
parameters, jump and entry cost. After the states, a vector holds the cost at weight 0, the cost per unit of weight,
and the peak of the capped state.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import cfunc, types
from numba.extending import intrinsic
from scipy.integrate import solve_ivp

from optima.scenario import Document

EFFORT, HARM, PEAK = -3, -2, -1
FUNCTIONS = {name: getattr(math, name) for name in ("exp", "cos", "tanh", "pi", "inf")}
PHASE_KEYS = {"name", "parameters", "until", "duration", "entry_cost", "jump"}
# Enough to see a peak between two samples to about 1e-6.
SAMPLES_A_DAY = 40

# A phase, the time at which this stretch of it ends, and the control.
Leg = tuple[int, float, float]


@intrinsic
def call(_context: Any, address: Any, a: Any, b: Any, c: Any, d: Any, x: Any, p: Any) -> Any:
    """Call a model's function by its address, so that the searches are compiled once for all models."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = [context.make_array(signature.args[i])(context, builder, values[i]).data for i in (5, 6)]
        arguments = [*values[1:5], *arrays]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return types.void(types.int64, *[types.float64] * 4, x, p), emit


def define(arguments: str, body: Iterable[str]) -> Callable[..., Any]:
    scope = dict(FUNCTIONS)
    exec("\n    ".join([f"def function({arguments}):", *body]).replace("^", "**"), scope)
    return scope["function"]


@cache
def compiled(arguments: str, *body: str) -> Any:
    signature = types.void(*[types.float64] * 4, *[types.CPointer(types.float64)] * 2)
    return cfunc(signature, fastmath=True, error_model="numpy")(define(arguments, body))


def evaluate(expression: object, values: dict[str, float]) -> float:
    return float(eval(str(expression), FUNCTIONS | values))


def split(cost: object) -> list[str]:
    """The two parts of a cost that is affine in the weight."""
    without, once = (re.sub(r"\bweight\b", value, str(cost)) for value in ("0.0", "1.0"))
    return [without, f"({once}) - ({without})"]


class Model:
    def __init__(self, document: Document) -> None:
        self.document, self.phases = document, document.get("phases", [{}])
        assert all(phase.keys() <= PHASE_KEYS for phase in self.phases)
        self.end, self.states = float(document["time"]["end"]), list(document["initial"])
        self.values: dict[str, float] = {}
        for name, value in document["parameters"].items():
            self.values[name] = evaluate(value, self.values)
        rows = [(self.values | phase.get("parameters", {})).values() for phase in self.phases]
        self.parameters = np.array([list(row) for row in rows], float)
        self.initial = np.array([evaluate(x, self.values) for x in document["initial"].values()] + [0] * 3)
        self.capped, self.cap = 0, math.inf
        if "constraints" in document:
            (constraint,) = document["constraints"].values()
            state, bound = constraint.split(" <= ")
            self.capped, self.cap = self.states.index(state), evaluate(bound, self.values)

        self._definitions = [f"{name} = {text}" for name, text in document["definitions"].items()]
        self._rates = [*map(self._rate, self.states), *split(document["cost"])]
        self.reads_time = bool(re.search(r"\bt\b", " ".join(self._definitions + self._rates)))
        load = [f"{name} = p[{i}]" for i, name in enumerate(self.values)]
        unpack = load + [f"{name} = x[{i}]" for i, name in enumerate(self.states)]
        self._slope = define("t, x, u, p", [*unpack, *self._definitions, f"return {', '.join(self._rates)}"])
        self._enter = define("t, phase, x, p", unpack + self._entries())
        # advance(now, length, step, u, x, p) and enter(t, phase, 0, 0, x, p) change x in place.
        self.advance = compiled("now, length, step, u, x, p", *load, *self._steps()).address
        self.enter = compiled("t, phase, _a, _b, x, p", *unpack, *self._entries()).address

    def _rate(self, state: str) -> str:
        terms = [self.document.get("dynamics", {}).get(state, "0.0")]
        for flow, rate in self.document["flows"].items():
            ends = [side.strip() for side in flow.split("->")]
            terms += [f"{sign} ({rate})" for sign, side in zip("-+", ends, strict=True) if side == state]
        return " ".join(terms)

    def _steps(self) -> list[str]:
        slots, c = range(len(self._rates)), self.capped
        loop = ["h = min(step, stop - now)"]
        for stage, offset in enumerate((0, 0.5, 0.5, 1)):
            loop.append(f"t = now + {offset} * h")
            for i, name in enumerate(self.states):
                loop.append(f"{name} = x{i}" + (f" + {offset} * h * k{stage - 1}_{i}" if stage else ""))
            loop += self._definitions + [f"k{stage}_{i} = {self._rates[i]}" for i in slots]
        loop.append(f"if k0_{c} > 0 > k3_{c}: peak = max(peak, x{c} + h * k0_{c}^2 / (k0_{c} - k3_{c}) / 2)")
        loop += [f"x{i} += h / 6 * (k0_{i} + 2 * (k1_{i} + k2_{i}) + k3_{i})" for i in slots]
        loop += [f"peak = max(peak, x{c})", "now += h"]
        return [
            *(f"x{i} = x[{i}]" for i in slots),
            f"stop, peak = now + length, x{c}",
            "while now < stop - 1e-11:",
            *(f"    {line}" for line in loop),
            *(f"x[{i}] = x{i}" for i in slots),
            f"x[{len(slots)}] = peak",
        ]

    def _entries(self) -> list[str]:
        """The terminal cost is the entry cost of one phase more."""
        lines = []
        for k, phase in enumerate([*self.phases, {"entry_cost": self.document.get("terminal_cost", 0)}]):
            for i, part in enumerate(split(phase.get("entry_cost", 0)), len(self.states)):
                lines.append(f"if phase == {k}: x[{i}] += {part}")
            for state, value in phase.get("jump", {}).items():
                lines.append(f"if phase == {k}: x[{self.states.index(state)}] = {value}")
        return lines

    def accurately(self, legs: Iterable[Leg], weight: float) -> tuple[float, float]:
        """The cost of a policy, and the share by which it exceeds the cap."""
        x, now, current, peak = self.initial[:PEAK].copy(), 0.0, 0, 0.0
        # Infections must keep their relative accuracy however rare they get, since they grow back.
        floor = np.array([1e-30 if name in "IEV" else 1e-12 for name in self.states] + [1e-11] * 2)
        for phase, stop, u in legs:
            p = self.parameters[phase].tolist()
            if phase != current:
                self._enter(now, current := phase, x, p)
            if stop > now:
                run = solve_ivp(
                    lambda t, y, u=float(u), p=p: self._slope(t, y.tolist(), u, p),
                    (now, stop),
                    x,
                    "DOP853",
                    dense_output=self.cap < math.inf,
                    first_step=min(stop - now, 1),
                    rtol=1e-9,
                    atol=floor * self.values["N"],
                )
                assert run.success
                if run.sol:
                    times = np.linspace(now, stop, 2 + int(SAMPLES_A_DAY * (stop - now)))
                    peak = max(peak, run.sol(times)[self.capped].max())
                x, now = run.y[:, -1].copy(), stop
        assert now == self.end
        self._enter(now, len(self.phases), x, self.parameters[current])
        return float(x[-2] + weight * x[-1]), peak / self.cap - 1
