"""The integrator's errors, each weighed by its effect: on the cost by the costates, and on the states likewise."""

from __future__ import annotations

import math

from hmpmas.jit.language import Arena, Vector, compiled, copy, dot, duplicate, matrix, vector
from hmpmas.solver.linear_algebra import total
from hmpmas.solver.local.backward import backward_pass
from hmpmas.solver.local.constraints import Constraints, Kind, violation
from hmpmas.solver.local.forward import forward_pass
from hmpmas.solver.local.run import Row, by_node, of_step, run_length
from hmpmas.solver.local.workspace import Workspace
from hmpmas.solver.mesh.fine_run import Comparison, FineRun
from hmpmas.solver.plan import End
from hmpmas.solver.status import Status

# A state that passes through zero is measured by this share of its size.
_NEAR_ZERO = 1e-9
# Below this share of the error allowed, no grid will be refined for a deviation.
_WORTH_BLAMING = 0.1


@compiled
def _apart(leg: Comparison, node: int, state: int) -> float:
    """The fine state less the coarse, relative to its size, beyond what their different times explain."""
    fine, coarse = leg.fine.rows[node * leg.split], leg.rows[node]
    rate = of_step(leg.coarse.rates, max(node - 1, 0))[2, state]
    difference = fine[state] - coarse[state]
    unexplained = max(abs(difference) - 2 * abs(rate * (fine[-2] - coarse[-2])), 0.0)
    return (unexplained if difference > 0 else -unexplained) / leg.sizes[state]


@compiled
def deviation(fine: FineRun) -> float:
    """The largest relative difference between the two runs, in a state or a time."""
    worst = 1.0 if fine.strayed else 0.0
    for leg in fine.legs:
        worst = max(worst, abs(leg.fine.end - leg.rows[-1, -2]) / run_length(fine.run))
        for knot in range(len(leg.coarse.controls)):
            for state in range(len(leg.sizes)):
                worst = max(worst, abs(_apart(leg, knot * leg.coarse.stride, state)))
    return worst


@compiled
def local_state_errors(fine: FineRun, unit: float, found: Vector) -> None:
    """For each interval, relative to the states there."""
    for leg in fine.legs:
        for k, errors in enumerate(leg.local_errors):
            before, after = leg.rows[k * leg.coarse.stride], leg.rows[(k + 1) * leg.coarse.stride]
            worst, reached = 0.0, leg.fine.rows[(k + 1) * leg.fine.stride]
            for j, size in enumerate(leg.sizes):
                here = abs(before[j]) + max(abs(after[j]), abs(reached[j]))
                worst = max(worst, abs(errors[j]) / (here + _NEAR_ZERO * size))
            found[leg.first_interval + k] = worst / unit


@compiled
def local_cost_errors(fine: FineRun, unit: float, found: Vector) -> None:
    for leg in fine.legs:
        for k, errors in enumerate(leg.local_errors):
            costate = leg.coarse.adjoint.costates[(k + 1) * leg.coarse.stride]
            found[leg.first_interval + k] = abs(errors[-1] + dot(costate, errors)) / unit


@compiled
def costate_errors(arena: Arena, fine: FineRun, unit: float, scale: float, found: Vector) -> None:
    """The most that a leg's errors add up to, shared out over its intervals.

    A costate times its state is a cost, so all of a leg's costates share one measure. A state counts at its
    largest in any leg with as many states, since a costate also prices what an earlier phase could hand on.
    """
    for leg in fine.legs:
        effect, worst, sums = scale, 0.0, vector(arena, len(leg.sizes))
        sizes = duplicate(arena, leg.sizes)
        for other in fine.legs:
            for j in range(len(sizes) if len(other.sizes) == len(sizes) else 0):
                sizes[j] = max(sizes[j], other.sizes[j])
        shares = found[leg.first_interval : leg.first_interval + len(leg.failed)]
        for costates in leg.coarse.adjoint.costates:
            for j, size in enumerate(sizes):
                effect = max(effect, abs(costates[j]) * size)
        for k in reversed(range(len(shares))):
            for j, size in enumerate(sizes):
                sums[j] += leg.costate_errors[k, j] * size
                shares[k], worst = (
                    max(shares[k], abs(leg.costate_errors[k, j]) * size),
                    max(worst, abs(sums[j])),
                )
        whole = total(shares)
        for k, share in enumerate(shares):
            shares[k] = share / whole * worst / (effect * unit) if whole > 0 else 0.0


@compiled
def share_out_deviation(
    arena: Arena,
    work: Workspace,
    fine: FineRun,
    constraints: Constraints,
    of_states: float,
    aim: float,
    found: Vector,
) -> float:
    """Blame the intervals for what the finer steps change in the states and in the constraints that are near.

    One backward pass gives the effect of each local error on the sum of the squares of those changes.
    """
    probe, prices, worst = work.trial, vector(arena, len(work.run.prices)), of_states
    for leg in fine.legs:
        coarse, count = leg.coarse, leg.coarse.model.watch.outputs
        for row in range(coarse.first_value, coarse.stop_value):
            twin = leg.fine.first_exit + row - coarse.first_exit
            if row < coarse.first_exit:
                node, place = (row - coarse.first_value) // count, (row - coarse.first_value) % count
                twin = leg.fine.first_value + node * leg.split * count + place
            kind, yardstick = constraints.kinds[twin], constraints.yardsticks[twin]
            change = (fine.run.values[twin] - work.run.values[row]) / yardstick
            broken = violation(constraints, twin, fine.run.values[twin])
            if kind != Kind.ABSENT and kind != Kind.STRICT and broken > 0 and math.isfinite(change):
                change = min(abs(change), broken) * (1.0 if change > 0 else -1.0)
                prices[row], worst = change / yardstick, max(worst, abs(change))
    owed = abs(dot(fine.run.prices, fine.run.values) - dot(work.run.prices, work.run.values)) / work.scale
    if max(worst, owed) <= _WORTH_BLAMING * aim:
        return worst
    for row, price in enumerate(work.run.prices):
        prices[row] = prices[row] / max(worst, 1e-300) + (price / work.scale if owed > worst else 0.0)
    copy(probe.decisions, work.run.decisions)
    locates, shared = probe.locates, probe.prices
    probe.locates = False
    if forward_pass(probe, probe) == Status.RUNNING:
        _probe(arena, work, fine, prices, of_states / max(worst, owed))
    probe.locates = locates
    _use_prices(work, shared)
    for index, leg in enumerate(fine.legs):
        for k, errors in enumerate(leg.local_errors):
            effect = abs(dot(probe.tracks[index].adjoint.costates[(k + 1) * leg.coarse.stride], errors))
            found[leg.first_interval + k] = effect if math.isfinite(effect) else 0.0
    whole = total(found)
    for k, effect in enumerate(found):
        found[k] = max(worst, owed) * (effect / whole if whole > 0 else 1 / len(found))
    return worst


@compiled
def _use_prices(work: Workspace, prices: Vector) -> None:
    work.trial.prices = prices
    for track in work.trial.tracks:
        track.masses = track.masses if track.has_means else by_node(track, prices)


@compiled
def _probe(arena: Arena, work: Workspace, fine: FineRun, prices: Vector, weight: float) -> None:
    probe, most = work.trial, max(deviation(fine), 1e-300)
    _use_prices(work, prices)
    for index, leg in enumerate(fine.legs):
        track = probe.tracks[index]
        track.probes = matrix(arena, len(track.nodes), len(leg.sizes))
        for knot in range(1, len(track.controls)):
            for j, size in enumerate(leg.sizes):
                track.probes[knot * track.stride, j] = (
                    weight * _apart(leg, knot * track.stride, j) / (most * size)
                )
        delay = (leg.fine.end - leg.rows[-1, -2]) / run_length(fine.run)
        fall = work.run.values[track.first_exit + Row.RISING]
        if delay != 0 and track.leg.ending == End.GUARD and fall < 0:
            prices[track.first_exit + Row.MET] -= weight * delay / (most * fall * run_length(fine.run))
    probe.closed_loop = False
    backward_pass(probe, 0.0)
    for track in probe.tracks:
        track.probes = track.probes[:0]
