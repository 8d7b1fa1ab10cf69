"""A solution as the few arrays that a result is made of."""

from __future__ import annotations

import math
from enum import IntEnum

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    compiled,
    copy,
    matrix,
    new,
    new_list,
    struct,
)
from hmpmas.model.system import Exit
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.local.backward import slopes_in_constants
from hmpmas.solver.local.means import spread_prices
from hmpmas.solver.local.run import Row, Run, Track, by_knot, by_node
from hmpmas.solver.local.scaling import control_reach
from hmpmas.solver.local.workspace import Workspace, final_decisions
from hmpmas.solver.mesh.fine_run import Comparison
from hmpmas.solver.mesh.hamiltonian import hamiltonian, hamiltonian_minimisation, new_minimiser
from hmpmas.solver.solution import Solution

# Rounds of minimising control by control, in a leg that takes no time.
_ROUNDS = 4
# A control this near a bound, as a share of its reach, would follow it. Under a barrier it stays farther off.
_AT_BOUND = 1e-12


class Series(IntEnum):
    """The first rows of a leg's table. The states, controls, costates and path multipliers follow."""

    TIME = 0
    COST = 1
    HAMILTONIAN = 2
    STATES = 3


class Fact(IntEnum):
    """The columns of `Tables.facts`."""

    ENDING = 0
    GUARD_PRICE = 1
    RATE_PRICE = 2
    HAMILTONIAN_JUMP = 3
    # The lowest that any state is, relative to the largest.
    LOWEST_STATE = 4


FACTS = len(Fact)


@struct
class Table(Struct):
    series: Matrix
    # For each watched value: its largest, and the sum of its multiplier's masses.
    limits: Matrix


@struct
class Tables(Struct):
    legs: list[Table]
    facts: Matrix
    cost: float
    terminal_cost: float
    # For each final constraint: its excess and its price.
    finals: Matrix
    # The slopes of the cost: in the constants, the initial state and the start, and in each control's two bounds.
    by_constants: Vector
    by_initial: Vector
    by_start: float
    by_bounds: Matrix


@compiled
def tabulate(arena: Arena, solution: Solution) -> Tables:
    work, audit, tables = solution.work, solution.audit, new(arena, Tables)
    fine, count, prices = audit.fine.run, len(audit.fine.legs), solution.prices
    tables.legs, tables.facts = new_list(arena, Table, count), matrix(arena, count, FACTS)
    tables.cost, tables.terminal_cost = fine.cost, fine.tracks[-1].exit_outputs[Exit.COST]
    _slopes(arena, work, tables)
    for index, leg in enumerate(audit.fine.legs):
        table, facts, first_exit = new(arena, Table), tables.facts[index], leg.coarse.first_exit
        table.series, table.limits = (
            _series(arena, prices, fine, leg),
            matrix(arena, leg.fine.model.watch.outputs, 2),
        )
        for place, limit in enumerate(table.limits):
            limit[0] = -math.inf
            for node in range(len(leg.fine.nodes)):
                limit[0] = max(limit[0], audit.peaks[leg.fine.first_value + node * len(table.limits) + place])
            for mass in table.series[len(table.series) - len(table.limits) + place]:
                limit[1] += mass
        facts[Fact.ENDING], facts[Fact.HAMILTONIAN_JUMP] = leg.fine.leg.ending, leg.coarse.hamiltonian_jump
        facts[Fact.HAMILTONIAN_JUMP] += _duration_price(work.run, index) - _duration_price(
            work.run, index + 1
        )
        facts[Fact.GUARD_PRICE], facts[Fact.RATE_PRICE] = (
            prices[first_exit + Row.MET],
            prices[first_exit + Row.RISING],
        )
        lowest, top = 0.0, 1e-300
        for j, size in enumerate(leg.sizes):
            top = max(top, size)
            for value in table.series[Series.STATES + j]:
                lowest = min(lowest, value)
        facts[Fact.LOWEST_STATE], tables.legs[index] = lowest / top, table
    bounds = work.context.system.final_bounds
    tables.finals = matrix(arena, len(bounds), 2)
    for place, final in enumerate(tables.finals):
        final[0] = fine.tracks[-1].exit_outputs[Exit.REST + place] - bounds[place]
        final[1] = prices[work.run.tracks[-1].first_exit + Row.FINALS + place]
    return tables


@compiled
def _duration_price(run: Run, index: int) -> float:
    """The push of a leg's bounds on its duration. The sensitivities need the Hamiltonian's jumps without it."""
    if index == len(run.tracks):
        return 0.0
    return (
        run.prices[run.tracks[index].first_exit + Row.SHORTEST]
        - run.prices[run.tracks[index].first_exit + Row.LONGEST]
    )


@compiled
def _series(arena: Arena, prices: Vector, fine: Run, leg: Comparison) -> Matrix:
    """A leg that takes no time has two points, and any masses at the second."""
    track, phase, timeless = leg.fine, leg.fine.leg.phase, leg.fine.end == leg.fine.start
    n, m, watched = track.model.states, track.model.controls, track.model.watch.outputs
    series = matrix(arena, Series.STATES + 2 * n + m + watched, 2 if timeless else len(track.nodes))
    integrals = fine.stepper.context.system.integrals
    final_prices = prices[len(prices) - len(fine.stepper.context.system.final_bounds) :]
    if timeless:
        _best_controls_for_an_instant(arena, fine, track)
    for column in range(series.shape[1]):
        row = track.rows[0 if timeless else column]
        costate = track.adjoint.entering if timeless else track.adjoint.costates[column]
        # An integral's costate is its price, which the result holds only once.
        copy(costate[n - integrals :], final_prices[:integrals])
        for j in range(m):
            row[n + j] = clipped(row[n + j], phase.lower[j], phase.upper[j])
        series[Series.TIME, column], series[Series.COST, column] = row[-2], row[-1]
        series[Series.HAMILTONIAN, column] = hamiltonian(fine.stepper, track, row, costate)
        for j in range(n + m):
            series[Series.STATES + j, column] = row[j]
        for j in range(n):
            series[Series.STATES + n + m + j, column] = costate[j]
    masses = matrix(arena, len(leg.coarse.nodes), watched)
    spread_prices(fine, leg.coarse, by_node(leg.coarse, prices), masses)
    for node, at_node in enumerate(masses):
        for place, mass in enumerate(at_node):
            series[Series.STATES + 2 * n + m + place, 1 if timeless else node * leg.split] += mass
    return series


@compiled
def _best_controls_for_an_instant(arena: Arena, fine: Run, track: Track) -> None:
    minimiser, row = new_minimiser(arena, fine.stepper, track), track.rows[0]
    mindful = False
    for steered in track.model.steered:
        mindful = mindful or steered == 1
    for _ in range(_ROUNDS):
        if hamiltonian_minimisation(minimiser, row, track.adjoint.entering, mindful) > 0:
            copy(row, minimiser.point[: len(row)])


@compiled
def _slopes(arena: Arena, work: Workspace, tables: Tables) -> None:
    """At an optimum the policy's own response drops out, so each slope is that of the Lagrangian."""
    run, controls = work.run, 0
    tables.by_constants = slopes_in_constants(arena, run)
    tables.by_initial, tables.by_start = run.tracks[0].adjoint.entering, run.tracks[0].adjoint.by_start
    for track in run.tracks:
        controls += track.model.controls
    tables.by_bounds, controls = matrix(arena, controls, 2), 0
    for track in run.tracks:
        for j in range(track.model.controls):
            near, phase = (
                max(_AT_BOUND, math.sqrt(work.barrier / work.scale)) * control_reach(track, j),
                track.leg.phase,
            )
            chosen = by_knot(track, final_decisions(work))
            for knot, slopes in enumerate(track.adjoint.by_controls):
                if slopes[j] > 0 and chosen[knot, j] <= phase.lower[j] + near:
                    tables.by_bounds[controls, 0] += slopes[j]
                elif slopes[j] < 0 and chosen[knot, j] >= phase.upper[j] - near:
                    tables.by_bounds[controls, 1] += slopes[j]
            controls += 1
