"""What controls that are linear between the knots lose against the best ones, interval by interval."""

from __future__ import annotations

from hmpmas.jit.language import Arena, Vector, compiled, flat
from hmpmas.solver.linear_algebra import total
from hmpmas.solver.local.crossover import constraint_binds
from hmpmas.solver.local.run import by_knot, holds_a_jump
from hmpmas.solver.local.scaling import knot_duration
from hmpmas.solver.local.viscosity import price_of_ripples
from hmpmas.solver.local.workspace import Workspace
from hmpmas.solver.mesh.fine_run import Comparison, FineRun
from hmpmas.solver.mesh.hamiltonian import (
    Minimiser,
    expand_hamiltonian,
    hamiltonian_minimisation,
    new_minimiser,
)

# The mean square of a line's distance from a curve, over that of the curve's second difference. It is 1/720 for a
# parabola, and more at a kink.
_BENDING = 1 / 360
# A control that enters linearly is singular if it is this share of its reach inside its bounds. Its gap then counts
# for this share, or for all of it at a junction, where the control moves by the last share from knot to knot.
_INSIDE, LEVEL, _JUNCTION = 1e-3, 0.03, 0.25


@compiled
def control_errors(arena: Arena, work: Workspace, fine: FineRun, smooth: Vector, sharp: Vector) -> float:
    """Fill in those that fall fast with the interval's length, and the rest. Returns the part beyond a rise of H."""
    beyond = 0.0
    for leg in fine.legs:
        track = leg.fine
        if track.model.controls == 0 or track.end == track.start:
            continue
        minimiser = new_minimiser(arena, fine.run.stepper, track)
        for k in range(len(leg.failed)):
            if holds_a_jump(fine.run, track, k):
                continue
            place, node = leg.first_interval + k, k * track.stride
            expand_hamiltonian(minimiser, track.rows[node], track.adjoint.costates[node])
            curved, binds = _is_curved(minimiser), _binds_near(work, leg, k, steered_only=False)
            if binds:
                smooth[place] = _bending(work, minimiser, leg, k) / work.scale
                loss = _scallop(work, leg, k) + max(_release(leg, k) - _not_the_grids(work, leg, k), 0.0)
                curved = curved and not _binds_near(work, leg, k, steered_only=True)
            else:
                worth = _worth_of_gap(minimiser, leg, k)
                loss, leap = _gap(minimiser, leg, k)
                loss = max(worth * (loss - _not_the_grids(work, leg, k)), leap)
                # On a corner the costates are only right to first order.
                beyond, curved = beyond + leap / work.scale, curved and leg.on_corner[k] == 0
            (smooth if curved else sharp)[place] += loss / work.scale
            sharp[place] += price_of_ripples(work, leg.coarse, k)
    return beyond


@compiled
def _is_curved(minimiser: Minimiser) -> bool:
    curved = True
    for curvature in minimiser.curvatures:
        curved = curved and curvature > 0
    return curved


@compiled
def _not_the_grids(work: Workspace, leg: Comparison, k: int) -> float:
    if len(work.first_order_gains) == 0:
        return 0.0
    return total(flat(by_knot(leg.coarse, work.first_order_gains)[k : k + 2])) / 2


@compiled
def _worth_of_gap(minimiser: Minimiser, leg: Comparison, k: int) -> float:
    """On a singular arc H is level in the control, so a ripple in its slope is worth far less than the gap says."""
    u, phase, singular, worth = leg.coarse.controls, leg.coarse.leg.phase, False, LEVEL
    for j, reach in enumerate(minimiser.reaches):
        room = min(u[k, j] - phase.lower[j], phase.upper[j] - u[k, j])
        singular = singular or (minimiser.curvatures[j] == 0 and room > _INSIDE * reach)
        for knot in range(max(k - 1, 0), min(k + 2, len(u) - 1)):
            worth = max(worth, abs(u[knot + 1, j] - u[knot, j]) / (_JUNCTION * reach))
    return min(worth, 1.0) if singular else 1.0


@compiled
def _binds_near(work: Workspace, leg: Comparison, k: int, steered_only: bool) -> bool:
    """There the multiplier's point masses make the costates saw-toothed, and H means little at any one time."""
    track, count = leg.coarse, leg.coarse.model.watch.outputs
    first, last = max(k * track.stride - 1, 0), min((k + 1) * track.stride + 1, len(track.nodes) - 1)
    for row in range(track.first_value + first * count, track.first_value + (last + 1) * count):
        if constraint_binds(work, row) and (
            not steered_only or track.model.steered[(row - track.first_value) % count] == 1
        ):
            return True
    return False


@compiled
def _gap(minimiser: Minimiser, leg: Comparison, k: int) -> tuple[float, float]:
    """The integral of H(u) - min H by the trapezoidal rule, and the part of it that lies beyond a rise."""
    track, gap, leap = leg.fine, 0.0, 0.0
    for part in range(track.stride + 1):
        node, weight = k * track.stride + part, 0.5 if part % track.stride == 0 else 1.0
        gap += weight * hamiltonian_minimisation(
            minimiser, track.rows[node], track.adjoint.costates[node], False
        )
        leap += weight * minimiser.beyond_a_rise
    h = (track.end - track.start) * (track.leg.knots[k + 1] - track.leg.knots[k]) / track.stride
    return h * gap, h * leap


@compiled
def _scallop(work: Workspace, leg: Comparison, k: int) -> float:
    """What is lost, or unfairly gained, as the run leaves a constraint between the nodes at which it is held."""
    coarse, fine, lost = leg.coarse, leg.fine, 0.0
    for place in range(coarse.model.watch.outputs):
        mass, held, mean = 0.0, 0.0, 0.0
        for node in range(k * coarse.stride, (k + 1) * coarse.stride + 1):
            # A mass at either end of the leg is a true point mass.
            share = 0.0 if node % (len(coarse.nodes) - 1) == 0 else 0.5 if node % coarse.stride == 0 else 1.0
            if node % coarse.stride == 0 and holds_a_jump(
                work.run, coarse, k - 1 if node == k * coarse.stride else k + 1
            ):
                share = 0.0
            mass += share * coarse.masses[node, place]
            held += share * coarse.masses[node, place] * fine.watched[node * leg.split, place]
        for part in range(fine.stride + 1):
            simpson = 1.0 if part % fine.stride == 0 else 2.0 + 2 * (part % 2)
            mean += simpson * fine.watched[k * fine.stride + part, place] / (3 * fine.stride)
        lost += abs(mass * mean - held)
    return lost


@compiled
def _release(leg: Comparison, k: int) -> float:
    """What a control loses by leaving its bound gradually, from dH/du as the knots have it, multipliers included."""
    track, lost = leg.coarse, 0.0
    h = (track.end - track.start) * (track.leg.knots[k + 1] - track.leg.knots[k])
    for j in range(track.model.controls):
        slope = 0.0
        for knot in range(k, k + 2):
            slope += abs(track.adjoint.by_controls[knot, j]) / knot_duration(track, knot)
        lost += h * slope * abs(track.controls[k + 1, j] - track.controls[k, j]) / 6
    return lost


@compiled
def _bending(work: Workspace, minimiser: Minimiser, leg: Comparison, k: int) -> float:
    track, knots, lost = leg.coarse, leg.coarse.leg.knots, 0.0
    width, u = knots[k + 1] - knots[k], track.controls
    for j, curvature in enumerate(minimiser.curvatures):
        for knot in range(max(k, 1), min(k + 2, len(knots) - 1)):
            before, after = knots[knot] - knots[knot - 1], knots[knot + 1] - knots[knot]
            turn = (u[knot + 1, j] - u[knot, j]) / after - (u[knot, j] - u[knot - 1, j]) / before
            second_difference = 2 * turn * width * width / (before + after)
            at_a_jump = holds_a_jump(work.run, track, knot - 1) or holds_a_jump(work.run, track, knot)
            if curvature > 0 and not at_a_jump:
                lost += _BENDING * curvature * second_difference * second_difference / 4
    return lost * width * (track.end - track.start)
