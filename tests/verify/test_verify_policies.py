"""Runs that are true to their equations, but break a rule of exits or leave a saving."""

from dataclasses import replace

import numpy as np
import pytest
from written_results import failed, leg, load, written

import hmpmas
from hmpmas.result.types import ConstraintResult, Ending
from hmpmas.verification import verify

pytestmark = pytest.mark.usefixtures("only_nearby")


def leaving(exits):
    return load(
        "time: {end: 2}, initial: {x: 1}, dynamics: {x: -1},"
        f"phases: [{{name: a, exits: {{{exits}}}}}, {{name: b, cost: 1}}, {{name: c, cost: 2, entry_cost: 1}}]"
    )


@pytest.mark.parametrize(
    ("taken", "rules", "cost"),
    [
        ("b: x <= 0.3, c: x <= 0.3", "c: x <= 0.3, b: x <= 0.3", 1.3),
        ("b: x <= 0, c: x <= 0", "c: x <= 0, b: x <= 0", 1),
        ("b: 1, c: 1", "c: 1, b: 1", 1),
        ("b: 1, c: x >= 2", "b: 1, c: x >= 1", 1),
        ("b: 3, c: 3", "b: 3, c: 2", 0),
    ],
    ids=["one condition", "one threshold of zero", "one time", "equality on entry", "a time at the horizon"],
)
def test_an_exit_that_wins_a_tie_must_be_taken(taken, rules, cost):
    result = hmpmas.solve(leaving(taken))
    assert result.cost == pytest.approx(cost) and failed(result) == set()
    assert failed(replace(result, problem=leaving(rules))) == {"exits"}


def test_a_price_on_a_budget_that_is_not_spent_fails():
    """u = 1 is best under a budget of 2, at a price of 2."""

    def spending(budget):
        problem = load(
            "time: {end: 2}, initial: {x: 0}, controls: {u: [0, 9]}, dynamics: {x: u}, cost: (u - 2)^2,"
            f"constraints: {{budget: integral(u) <= {budget}}}"
        )
        t = np.linspace(0, 2, 9)
        result = written(problem, leg(t, {"x": t}, {"x": 0}, t, {"u": 1}))
        phase = replace(result.phases["main"], hamiltonian=3 + 0 * t)
        priced = replace(
            result, phases={"main": phase}, constraints={"budget": ConstraintResult("integral", 0, 2)}
        )
        return verify(priced, collocation=False)

    assert spending(2).verified
    (failure,) = spending(2.5).failures
    assert (failure.name, failure.error) == ("multipliers", pytest.approx(0.5 / 2.5))


@pytest.mark.parametrize(
    ("members", "every", "check"), [(1, ", every: 2", "held controls"), (40, "", "Hamiltonian minimisation")]
)
def test_an_unused_control_is_tried_over_its_whole_range(members, every, check):
    """Each x could be t, which would save 2 of its 10."""
    problem = load(
        f"time: {{end: 2}}, groups: {{g: {members}}}, initial: {{'x[g]': 0}},"
        f"controls: {{'u[g]': {{bounds: [0, 1e7]{every}}}}}, dynamics: {{'x[g]': 'u[g]/1e7'}}, cost: 'sum(5 - x[g])'"
    )
    t, (phase,) = np.linspace(0, 2, 9), problem.phases
    states, controls = dict.fromkeys(phase.states, 0), dict.fromkeys(phase.controls, 0)
    idle = written(problem, leg(t, states, dict.fromkeys(states, t - 2), 5 * members * t, controls))
    (failure,) = verify(idle, collocation=False).failures
    assert (failure.name, failure.error) == (check, pytest.approx(0.2))


def switching_at_two(before, after, levels=()):
    """The move that would pay. Nothing changes, so H is the running cost. A held control takes `levels` in turn."""
    held = "controls: {u: {bounds: [0, 9], every: 2}}," if levels else ""
    problem = load(
        f"time: {{end: 4}}, initial: {{x: 1}}, dynamics: {{x: 0}}, terminal_cost: -1, {held}"
        f"phases: [{{name: a, until: optimal, {before}}}, {{name: b, {after}}}]"
    )
    first, second = ({"u": level} for level in levels) if levels else ({}, {})
    result = written(
        problem,
        leg(np.linspace(0, 2 - 1e-12, 9), {"x": 1}, {"x": 0}, 0, first, Ending.OPTIMAL),
        leg(np.r_[2 - 1e-12, np.linspace(2, 4, 9)], {"x": 1}, {"x": 0}, 0, second),
    )
    (check,) = (x for x in verify(result, collocation=False).checks if x.name == "Hamiltonian continuity")
    return "" if check.passed else check.detail


@pytest.mark.parametrize(
    ("before", "after", "fault"),
    [
        ("cost: 'if(t < 2, -1, 1)'", "cost: 0", ""),
        ("cost: 'if(t < 2, -1, -0.1)'", "cost: 0", "ending a later"),
        ("cost: 'if(t < 2, 0.1, 1)'", "cost: 0", "ending a earlier"),
        ("cost: 'if(t < 2, 1, -0.5)'", "cost: 0", "ending a earlier"),
        ("cost: 'if(t < 2, 0.1, -1)', duration: [2, 2]", "cost: 0", ""),
        ("cost: -1", "entry_cost: 'if(t < 2, 0, 5)'", ""),
    ],
)
def test_a_switch_on_a_jump_in_the_data_is_tried_on_each_side(before, after, fault):
    assert switching_at_two(before, after) == fault


@pytest.mark.parametrize(("saving", "fault"), [(3.9, ""), (4.1, "ending a later")])
def test_a_switch_on_the_border_of_a_period_is_tried_at_the_level_held(saving, fault):
    """Staying in the first phase would cost (3 - 1)^2 less the saving."""
    assert switching_at_two(f"cost: (u - 1)^2 - {saving}", "cost: (u - 3)^2", levels=(1, 3)) == fault
