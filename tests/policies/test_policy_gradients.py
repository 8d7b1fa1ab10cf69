"""Slopes in decisions over random cyclic automata, against central differences of a simulation by SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hmpmas

END = 9.0
NAMES = ("top", "bottom", "pull", "kick", "first", "wait")


def automaton(seed):
    """A ring of levels that raise and lower x by turns. A large y is a second way out, to any level."""
    random = np.random.default_rng(seed)
    count = random.choice([2, 4])
    levels = [
        {
            "slope": (-1) ** k * random.uniform(0.8, 1.6),
            "weight": random.uniform(0.5, 2),
            "share": random.uniform(0.8, 1),
            "shortest": random.uniform(0.2, 1.2),
            "alarm": random.uniform(0.5, 1),
            "escape": (k + random.integers(2, count)) % count if count > 2 else None,
        }
        for k in range(count)
    ]
    values = random.uniform([0.9, 0.1, 0.5, 0.3, 0.1, 0.6], [1.3, 0.4, 1.5, 0.6, 0.5, 1.0])
    return levels, dict(zip(NAMES, values.tolist(), strict=True))


def document(levels, values):
    phases = []
    for k, level in enumerate(levels):
        guard = "x <= share * bottom" if k % 2 else "x >= share * top"
        exits = {f"level{(k + 1) % len(levels)}": guard}
        if level["escape"] is not None:
            exits[f"level{level['escape']}"] = "y >= alarm"
        phases.append(
            {
                "name": f"level{k}",
                "parameters": {key: float(level[key]) for key in ("slope", "weight", "share")}
                | ({} if level["escape"] is None else {"alarm": float(level["alarm"])}),
                "duration": [f"{level['shortest']} * wait", "inf"],
                "jump": {"y": "kick * y"},
                "entry_cost": "x * y",
                "exits": exits,
            }
        )
    return {
        "time": {"end": END},
        "parameters": values,
        "initial": {"x": "first", "y": 0},
        "dynamics": {"x": "slope * (1 + 0.3 * sin(y + t))", "y": "pull * x - y / 2"},
        "cost": "weight * x^2 + y^2",
        "terminal_cost": "x * y",
        "phases": phases,
    }


def simulated(levels, values):
    """The cost, and the levels visited."""
    top, bottom, pull, kick, first, wait = (values[name] for name in NAMES)
    t, state, visited = 0.0, np.array([first, 0.0, 0.0]), [0]

    def run(level, until, events=None):
        def rates(t, s):
            return (
                level["slope"] * (1 + 0.3 * math.sin(s[1] + t)),
                pull * s[0] - s[1] / 2,
                level["weight"] * s[0] ** 2 + s[1] ** 2,
            )

        found = solve_ivp(
            rates, (t, until), state, "DOP853", events=events, rtol=1e-12, atol=1e-12, max_step=0.2
        )
        return found.t[-1], found.y[:, -1].copy()

    while True:
        k = visited[-1]
        level = levels[k]
        guards = {
            (k + 1) % len(levels): lambda _, s, k=k, share=level["share"]: (
                share * bottom - s[0] if k % 2 else s[0] - share * top
            )
        }
        if level["escape"] is not None:
            guards[level["escape"]] = lambda _, s, alarm=level["alarm"]: s[1] - alarm
        for guard in guards.values():
            guard.terminal = True
        t, state = run(level, min(t + level["shortest"] * wait, END))
        if t < END and all(guard(t, state) < 0 for guard in guards.values()):
            t, state = run(level, END, list(guards.values()))
        if t >= END:
            return state[2] + state[0] * state[1], visited
        visited.append(next(target for target, guard in guards.items() if guard(t, state) > -1e-9))
        state[2] += state[0] * state[1]
        state[1] *= kick


@pytest.mark.parametrize("seed", range(8))
def test_slopes_agree_with_central_differences(seed):
    levels, values = automaton(seed)
    (cost, visited), slopes = simulated(levels, values), {}
    assert len(visited) > len(set(visited))
    for name, value in values.items():
        low, high = (simulated(levels, values | {name: value + step})[0] for step in (-1e-5, 1e-5))
        slopes[name] = float(high - low) / 2e-5
    problem, steepest = document(levels, values), max(map(abs, slopes.values()))

    fixed = hmpmas.solve(hmpmas.load(problem))
    assert [name.partition("#")[0] for name in fixed.phases] == [f"level{k}" for k in visited]
    assert (fixed.status, fixed.cost) == ("converged", pytest.approx(cost, rel=1e-5))
    assert {name: fixed.sensitivities[name] for name in NAMES} == pytest.approx(slopes, abs=1e-3 * steepest)

    # In a bowl that is tilted by those slopes, the optimum is off centre by the error of the solver's own.
    bowl = 1e3 * steepest
    problem["decisions"] = {name: [value - 1e-3, value + 2e-3] for name, value in values.items()}
    problem["parameters"] = {name: value + 3e-4 for name, value in values.items()}
    for name, value in values.items():
        problem["terminal_cost"] += (
            f" + ({name} - {value}) * ({bowl / 2} * ({name} - {value}) - ({slopes[name]}))"
        )
    chosen = hmpmas.solve(hmpmas.load(problem), search=False, tolerance=1e-9)
    assert chosen.converged
    assert chosen.decisions == pytest.approx(values, abs=5e-3 * steepest / bowl)
