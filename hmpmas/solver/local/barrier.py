"""The merit function of the primal-dual interior point method, and the multipliers that go with it.

Bounds get a logarithmic barrier. A constraint with excess c gets a slack s > 0 under such a barrier, and a proximal
penalty on c + s. The best slack has a closed form, so the merit is a smooth function of the decisions alone, and is
defined on runs that break their constraints too.
"""

from __future__ import annotations

import math

from hmpmas.jit.language import Vector, compiled
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.local.constraints import Kind, is_imposed
from hmpmas.solver.local.run import Run
from hmpmas.solver.local.viscosity import add_viscous_forces, viscous_price
from hmpmas.solver.local.workspace import Role, Workspace

# One step leaves a slack or a multiplier at least this share of itself.
LEAST_LEFT = 0.01
# A multiplier stays within this factor of the one that its slack implies.
_MOST_OFF_CENTRE = 1e8


@compiled
def _give(work: Workspace, row: int) -> float:
    """The excess that a unit of price buys. Many rows along a path are together about as stiff as a few alone."""
    constraints = work.constraints
    if constraints.kinds[row] == Kind.STRICT:
        return 0.0
    return (
        work.softness
        * constraints.scales[row]
        * constraints.scales[row]
        / math.sqrt(constraints.weights[row])
    )


@compiled
def _penalty(work: Workspace, row: int, value: float) -> tuple[float, float, float]:
    """One constraint's part of the merit, its derivative, and its slack."""
    constraints, give, anchor = work.constraints, _give(work, row), work.anchors[row]
    excess, barrier = value + constraints.offsets[row], work.barrier_density * constraints.weights[row]
    if constraints.kinds[row] == Kind.EQUALITY:
        return excess * (anchor + excess / (2 * give)), anchor + excess / give, 0.0
    shifted = excess + give * anchor
    root = math.sqrt(shifted * shifted + 4 * barrier * give)
    slack = 2 * barrier * give / (root + shifted) if shifted > 0 else (root - shifted) / 2
    pull = barrier / slack
    return (
        give * (pull - anchor) * (pull + anchor) / 2 - barrier * math.log(slack / constraints.scales[row]),
        pull,
        slack,
    )


@compiled
def merit(work: Workspace, run: Run) -> float:
    found = 0.0
    for row, value in enumerate(run.values):
        if is_imposed(work.constraints, row):
            part, _, _ = _penalty(work, row, value)
            found += part
    for i, decision in enumerate(run.decisions):
        if work.roles[i] != Role.HELD:
            below, above = (
                (decision - work.lower[i]) / work.reach[i],
                (work.upper[i] - decision) / work.reach[i],
            )
            room = (below if below < math.inf else 1.0) * (above if above < math.inf else 1.0)
            found += work.barrier_density * work.weights[i] * (_drift(work, i) * decision - math.log(room))
    return run.cost + found + viscous_price(work, run.decisions)


@compiled
def _drift(work: Workspace, i: int) -> float:
    """A slope towards a control's only bound, without which the barrier would push it to infinity."""
    if work.roles[i] != Role.CONTROL:
        return 0.0
    return (float(work.lower[i] > -math.inf) - float(work.upper[i] < math.inf)) / work.reach[i]


@compiled
def expand_merit(work: Workspace) -> None:
    """The merit's slope and primal-dual curvature in each value and decision, at the current run."""
    run, work.tension = work.run, 0.0
    for row, value in enumerate(run.values):
        if is_imposed(work.constraints, row):
            _, pull, slack = _penalty(work, row, value)
            work.tension += _give(work, row) * (pull - work.anchors[row]) * (pull - work.anchors[row]) / 2
            if slack > 0:
                run.prices[row] = clipped(run.prices[row], pull / _MOST_OFF_CENTRE, pull * _MOST_OFF_CENTRE)
            work.pulls[row], work.slacks[row] = pull, slack
            work.stiffnesses[row] = 1 / (_give(work, row) + (slack / run.prices[row] if slack > 0 else 0.0))
        else:
            work.pulls[row] = work.stiffnesses[row] = run.prices[row] = 0.0
    for i, decision in enumerate(run.decisions):
        work.bound_pulls[i] = work.bound_stiffnesses[i] = 0.0
        if work.roles[i] != Role.HELD:
            work.bound_pulls[i] = work.barrier_density * work.weights[i] * _drift(work, i)
            _expand_bound(work, i, work.lower_prices, decision - work.lower[i], -1.0)
            _expand_bound(work, i, work.upper_prices, work.upper[i] - decision, 1.0)
    add_viscous_forces(work, run.decisions, work.bound_pulls)
    sum_bound_forces(work)
    work.merit = merit(work, run)


@compiled
def _expand_bound(work: Workspace, i: int, prices: Vector, slack: float, sign: float) -> None:
    if slack < math.inf:
        pull = work.barrier_density * work.weights[i] / slack
        prices[i] = clipped(prices[i], pull / _MOST_OFF_CENTRE, pull * _MOST_OFF_CENTRE)
        work.bound_pulls[i] += sign * pull
        work.bound_stiffnesses[i] += prices[i] / slack


@compiled
def move_multipliers(work: Workspace, length: float) -> None:
    """Along the Newton step. The current run is still the one that the step starts from.

    An inequality's multiplier rises by the whole step, so that the next step respects what cut this one short.
    """
    run = work.run
    for row, price in enumerate(run.prices):
        if is_imposed(work.constraints, row):
            change = work.pulls[row] + work.stiffnesses[row] * work.changes[row] - price
            moved = price + (1.0 if change > 0 and work.slacks[row] > 0 else length) * change
            run.prices[row] = (
                moved if work.constraints.kinds[row] == Kind.EQUALITY else max(moved, LEAST_LEFT * price)
            )
    for i, decision in enumerate(run.decisions):
        if work.roles[i] != Role.HELD:
            _move_bound_price(work, i, work.lower_prices, decision - work.lower[i], work.step[i], length)
            _move_bound_price(work, i, work.upper_prices, work.upper[i] - decision, -work.step[i], length)


@compiled
def _move_bound_price(
    work: Workspace, i: int, prices: Vector, slack: float, change: float, length: float
) -> None:
    if slack < math.inf:
        aim = (work.barrier_density * work.weights[i] - prices[i] * change) / slack
        prices[i] = max(aim, prices[i] + length * (aim - prices[i]), LEAST_LEFT * prices[i])


@compiled
def centre_prices(work: Workspace) -> None:
    """Give each multiplier at least the value that its slack implies, and each bound the force that the run shows."""
    run = work.run
    for row, value in enumerate(run.values):
        if is_imposed(work.constraints, row):
            _, pull, slack = _penalty(work, row, value)
            if run.prices[row] == 0:
                run.prices[row] = pull
            elif slack > 0:
                room = max(slack, work.barrier / work.scale * work.constraints.scales[row])
                run.prices[row] = max(
                    run.prices[row], work.barrier_density * work.constraints.weights[row] / room
                )
    for i, decision in enumerate(run.decisions):
        barrier, slope = work.barrier_density * work.weights[i], run.gradient[i]
        below, above = decision - work.lower[i], work.upper[i] - decision
        near = math.sqrt(work.barrier / work.scale) * work.reach[i]
        work.lower_prices[i] = max(barrier / below, slope if below < near else 0.0)
        work.upper_prices[i] = max(barrier / above, -slope if above < near else 0.0)


@compiled
def sum_bound_forces(work: Workspace) -> None:
    for i, role in enumerate(work.roles):
        force = (
            work.barrier_density * work.weights[i] * _drift(work, i)
            + work.upper_prices[i]
            - work.lower_prices[i]
        )
        work.run.bound_forces[i] = 0.0 if role == Role.HELD else force
    add_viscous_forces(work, work.run.decisions, work.run.bound_forces)
