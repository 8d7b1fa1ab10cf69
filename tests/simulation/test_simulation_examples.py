"""Every shipped example against `solve_ivp`, which gets its rates from NumPy where a simulation has CasADi's."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hmpmas
from hmpmas.problem.definition import Autonomous, exits_of
from hmpmas.problem.evaluate import Evaluator, evaluate
from hmpmas.result.visits import exit_taken, phase_indices

EXAMPLES = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))


def level(t):
    return 0.01 + 0.005 * np.sin(t / 9)


def by_scipy(result):
    """The end time, states and cost of each visit. Only the times that are no guard's come from the result."""
    problem = result.problem
    t, x, cost = problem.start.value, [each.value for each in problem.initial.values()], 0.0
    for place, (index, run) in enumerate(zip(phase_indices(result), result.phases.values(), strict=True)):
        phase, taken = problem.phases[index], exit_taken(result, place)
        way = None if taken is None else exits_of(problem, index)[taken]
        rates = Evaluator([*phase.rates.values(), phase.cost])

        def at(t, y, phase=phase):
            return t, dict(zip(phase.states, y, strict=False)), dict.fromkeys(phase.controls, level(t))

        def crossing(t, y, way=way):
            return np.subtract(*evaluate([way.trigger.guard.left, way.trigger.guard.right], *at(t, y)))

        y, shortest = [*x, cost], phase.duration.lower if phase.duration else 0
        is_met = way and isinstance(way.trigger, Autonomous) and run.end - run.start > shortest + 1e-9
        end, crossing.terminal = problem.end.value if is_met else max(run.end, t), True
        for stop in sorted(
            {min(max(time, t), end) for time in (t + shortest, *(x.time for x in problem.breaks), end)}
        ):
            if stop > t:
                events = crossing if is_met and stop > run.start + shortest + 1e-6 else None
                found = solve_ivp(
                    lambda t, y, rates=rates: rates(*at(t, y)),
                    (t, stop),
                    y,
                    "DOP853",
                    events=events,
                    rtol=1e-11,
                    atol=1e-14,
                )
                t, y = found.t[-1], found.y[:, -1]
                if found.status == 1:
                    break
        yield t, y[:-1], y[-1]
        if way and way.target is not None:
            *x, fee = evaluate([*way.jump.values(), way.entry_cost], *at(t, y))
            cost = y[-1] + fee


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_agrees_with_scipy(path):
    problem = hmpmas.load(path)
    rules = {
        name.partition("[")[0]: "0.01 + 0.005 * sin(t / 9)"
        for phase in problem.phases
        for name in phase.controls
    }
    result = hmpmas.simulate(problem, overrides=rules)
    assert result.status == "simulated"
    for run, (end, states, cost) in zip(result.phases.values(), by_scipy(result), strict=True):
        assert (run.end, run.cost[-1]) == pytest.approx((end, cost), rel=1e-7)
        assert [x[-1] for x in run.states.values()] == pytest.approx(states, rel=1e-7)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_a_replayed_policy_has_its_own_cost(path):
    """A stored policy is the very one whose cost is reported, however roughly it was optimised."""
    problem = hmpmas.load(path)
    result = hmpmas.solve(problem, search=False, tolerance=1e-4 if problem.groups else 1e-6)
    again = hmpmas.simulate(problem, policy=result)
    assert again.course == result.course
    assert again.cost == pytest.approx(result.cost, rel=result.problem.settings.tolerance)
    assert not [warning for warning in again.warnings if warning.startswith("The policy")]
