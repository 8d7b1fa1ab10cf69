"""A run known in closed form, with every field of a result filled. It is feasible, not optimal.

fill:  x = t until x = 1.          drain: x = exp(1 - t) and y = sin(t - 1) until t = 4.
pause: skipped, as x <= 1 holds.   rest:  y stays below 2 until t = 10, so `never` is not reached.
The running cost is 1, `drain` costs 2 to enter, and the terminal cost is 8: 20 in all.
"""

import math

import numpy as np

import hmpmas
from hmpmas import Result
from hmpmas.result.types import ConstraintResult, Ending, Iteration, LocalOptimum, PhaseResult, Switch

NAMES = ("fill", "drain", "pause", "rest", "never")


def closed_form_result(names=NAMES, x="x", label="cap", steps=30):
    problem = hmpmas.load(
        {
            "name": "tank",
            "time": {"end": 10, "unit": "days"},
            "parameters": {"level": 1, "rate": 1, "fee": 8},
            "initial": {x: 0},
            "cost": 1,
            "terminal_cost": "fee",
            "constraints": {"stock": f"integral({x}) <= 5"},
            "phases": [
                {
                    "name": names[0],
                    "controls": {"u": [0, 1]},
                    "dynamics": {x: "u"},
                    "constraints": {label: f"{x} <= 3"},
                    "until": f"{x} >= level",
                },
                {
                    "name": names[1],
                    "states": [x, "y"],
                    "jump": {"y": 0},
                    "entry_cost": 2,
                    "dynamics": {x: f"-rate * {x}", "y": "cos(t - 1)"},
                    "until": "optimal",
                },
                {"name": names[2], "dynamics": {x: 0, "y": 0}, "until": f"{x} <= level"},
                {"name": names[3], "states": ["y"], "dynamics": {"y": 0}, "until": "y >= 2"},
                {"name": names[4], "dynamics": {"y": 0}},
            ],
        }
    )
    a, b, c, d = np.linspace(0, 1, 5), np.linspace(1, 4, steps + 1), np.full(2, 4.0), np.linspace(4, 10, 4)
    left = {x: np.full(2, math.exp(-3)), "y": np.full(2, math.sin(3))}
    multipliers = {"path_multipliers": {label: a / 7}}
    phases = [
        _phase(names[0], Ending.GUARD, a, {x: a}, {"u": np.ones(5)}, a, **multipliers),
        _phase(names[1], Ending.OPTIMAL, b, {x: np.exp(1 - b), "y": np.sin(b - 1)}, {}, b + 2),
        _phase(names[2], Ending.GUARD_ON_ENTRY, c, left, {}, c + 2),
        _phase(
            names[3], Ending.HORIZON, d, {"y": np.full(4, math.sin(3))}, {}, d + 2, guard_multipliers=0 * d
        ),
    ]
    return Result(
        problem=problem,
        method="hmp",
        status="converged",
        message="All conditions hold.",
        cost=20.0,
        terminal_cost=8.0,
        phases={phase.name: phase for phase in phases},
        switches=(Switch(1.0, 0.1, 0.2, -3.0), Switch(4.0, 0.3, 0.4, 0.0), Switch(4.0, 0.5, 0.6, 0.0)),
        residuals={"minimisation": 1e-9, "integration": 2e-8},
        sensitivities={"level": -1.0, "fee": 1.0, "rate": 0.0, f"initial.{x}": 5.0, "time.end": 1.0},
        constraints={
            label: ConstraintResult("path", 2.0, 0.0),
            "stock": ConstraintResult("integral", 3.55, 0.25),
        },
        alternatives=(
            LocalOptimum(21.5, (1.0, 10.0), "fill > drain > pause (no time)", True),
            LocalOptimum(30.25, (), "fill", False),
        ),
        history=(
            Iteration((1.0, 3.0, 3.0, math.nan), 20.5, (0.0, -0.5, 0.0, math.nan), 7),
            Iteration((1.0, 4.0, 4.0, math.nan), 20.0, (0.0, 1e-9, 0.0, math.nan), 3),
        ),
        warnings=("β is odd.", "So is this."),
        effort={"sweeps": 10, "seconds": 0.5},
    )


def _phase(name, ending, t, states, controls, cost, **multipliers):
    costates = {state: values / 3 - t for state, values in states.items()}
    return PhaseResult(name, ending, t, states, controls, costates, t / 9, cost, **multipliers)
