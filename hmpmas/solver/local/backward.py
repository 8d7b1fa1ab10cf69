"""The backward pass: the costates, by the conditions of the Hybrid Minimum Principle.

Each condition is the exact adjoint of the forward pass, so every gradient is exact for the cost that is computed.
"""

from __future__ import annotations

from hmpmas.jit.language import Arena, Vector, add_scaled, compiled, copy, dot, fill, flat, vector
from hmpmas.model.system import Exit, Map
from hmpmas.solver.integration.step import retreat
from hmpmas.solver.integration.stepper import tableau_of
from hmpmas.solver.linear_algebra import largest
from hmpmas.solver.local.anchoring import length_slopes, time_slopes
from hmpmas.solver.local.forward import is_located
from hmpmas.solver.local.means import spread_prices
from hmpmas.solver.local.run import Adjoint, Row, Run, Track, by_knot, by_node, of_step
from hmpmas.solver.local.schedule import Rule
from hmpmas.solver.local.ties import gather
from hmpmas.solver.status import Status


@compiled
def backward_pass(run: Run, cost_weight: float) -> None:
    """The gradient of cost_weight * cost + prices . values."""
    for index in reversed(range(len(run.tracks))):
        track = run.tracks[index]
        if track.has_means:
            spread_prices(run, track, by_node(track, run.prices), track.masses)
        if is_located(run, track):
            met = track.first_exit + Row.MET
            run.prices[met] = 1.0
            _retreat_leg(run, index, track.shortfall, 0.0, 0.0)
            run.prices[met] = 0.0
        _retreat_leg(run, index, track.adjoint, cost_weight, 1.0)
        hamiltonian_discontinuity(run, index)
        if is_located(run, track):
            hamiltonian_continuity(run, track)


@compiled
def slopes_in_constants(arena: Arena, run: Run) -> Vector:
    """Of the Lagrangian, with every multiplier as it stands."""
    count, locates = len(run.stepper.constants), run.locates
    slopes = run.by_constants = vector(arena, 2 * count)
    run.locates = False
    backward_pass(run, 1.0)
    run.by_constants, run.locates = slopes[:0], locates
    return slopes[:count]


@compiled
def _retreat_leg(run: Run, index: int, adjoint: Adjoint, cost_weight: float, later_weight: float) -> None:
    track = run.tracks[index]
    costate_jump(run, index, adjoint, cost_weight, later_weight)
    for step in reversed(range(len(track.nodes) - 1)):
        if run.stepper.context.stop == Status.INTERRUPTED:
            return
        add_masses(run, track, adjoint, step + 1)
        if cost_weight == 0 and largest(adjoint.costates[step + 1]) == 0:
            # A constraint feels nothing that comes after it.
            fill(adjoint.costates[step], 0.0)
        else:
            costate_equation(run, track, adjoint, step, cost_weight)
        if step % track.stride == 0:
            gather(track, adjoint.by_controls, step // track.stride + 1)
        if run.closed_loop and step % track.stride == 0:
            _follow_feedback(run, track, step // track.stride)
    add_masses(run, track, adjoint, 0)


@compiled
def exit_weights(run: Run, index: int, cost_weight: float, later_weight: float) -> Vector:
    """Of what a leg's exit gives: the switching or terminal cost, the guard, and the next state or the finals."""
    track, weights = run.tracks[index], run.stepper.seed
    prices = run.prices[track.first_exit :]
    fill(weights, 0.0)
    weights[Exit.COST] = cost_weight
    weights[Exit.SHORT_OF_GUARD], weights[Exit.FALL_OF_GUARD] = prices[Row.MET], prices[Row.RISING]
    later = run.tracks[index + 1].adjoint.entering if index + 1 < len(run.tracks) else prices[Row.FINALS :]
    add_scaled(weights[Exit.REST :], later_weight, later)
    return weights


@compiled
def costate_jump(run: Run, index: int, adjoint: Adjoint, cost_weight: float, later_weight: float) -> None:
    """costate(t-) = grad jump' costate(t+) + grad switching cost + multiplier grad guard, or the terminal form."""
    track, prices = run.tracks[index], run.prices[run.tracks[index].first_exit :]
    fill(flat(adjoint.by_controls), 0.0)
    fill(adjoint.costates[-1], 0.0)
    adjoint.by_start = prices[Row.SHORTEST] - prices[Row.LONGEST]
    adjoint.by_end = -adjoint.by_start
    weights = exit_weights(run, index, cost_weight, later_weight)
    _pull_back(run, track, adjoint, track.exit, len(track.nodes) - 1, weights, adjoint.costates[-1])


@compiled
def costate_equation(run: Run, track: Track, adjoint: Adjoint, step: int, cost_weight: float) -> None:
    """One step of d costate / dt = -dH/dx, backward, and that step's part of dH/du and of H."""
    stepper, model, implicit = run.stepper, track.model, track.leg.implicit
    n, width = model.states, track.nodes[step + 1] - track.nodes[step]
    h, stages, rates = (
        (track.end - track.start) * width,
        of_step(track.stages, step),
        of_step(track.rates, step),
    )
    retreat(stepper, model, implicit, h, stages, adjoint.costates[step + 1], cost_weight)
    costate, interval = adjoint.costates[step], step // track.stride
    left, right = adjoint.by_controls[interval], adjoint.by_controls[interval + 1]
    copy(costate, adjoint.costates[step + 1])
    hamiltonian, by_start, by_end = 0.0, 0.0, 0.0
    for i, share in enumerate(tableau_of(stepper, implicit).c):
        gradient = stepper.gradients[i]
        with_start, with_end = time_slopes(track.anchoring, step, share)
        later = h * (step - interval * track.stride + share) / track.stride
        add_scaled(costate, h, gradient[:n])
        for j in range(model.controls):
            left[j] += (h - later) * gradient[n + j]
            right[j] += later * gradient[n + j]
        hamiltonian += dot(rates[i], stepper.weights[i])
        by_start += with_start * gradient[n + model.controls]
        by_end += with_end * gradient[n + model.controls]
        if len(run.by_constants) > 0:
            _add_by_constants(run, model.flow, stages[i], stepper.weights[i], h)
    with_start, with_end = length_slopes(track.anchoring, step, step + 1)
    adjoint.by_start += h * by_start + with_start * hamiltonian
    adjoint.by_end += h * by_end + with_end * hamiltonian


@compiled
def add_masses(run: Run, track: Track, adjoint: Adjoint, node: int) -> None:
    """The costate jumps where a path constraint's multiplier has a mass."""
    costate = adjoint.costates[node]
    if node == 0:
        copy(adjoint.entering, costate)
        costate = adjoint.entering
    if len(track.probes) > 0:
        add_scaled(costate, 1.0, track.probes[node])
    for mass in track.masses[node]:
        if mass != 0:
            _pull_back(run, track, adjoint, track.model.watch, node, track.masses[node], costate)
            return


@compiled
def hamiltonian_discontinuity(run: Run, index: int) -> None:
    """The slope of the cost in a leg's end: H(t-) - H(t+), and the same for the ends that move with it."""
    track = run.tracks[index]
    track.hamiltonian_jump, carried = track.adjoint.by_end, 0.0
    if index + 1 < len(run.tracks):
        following = run.tracks[index + 1]
        track.hamiltonian_jump += following.adjoint.by_start
        if following.window.rule == Rule.FOLLOWS:
            carried = run.gradient[following.first_decision]
    run.gradient[track.first_decision] = track.hamiltonian_jump + carried


@compiled
def hamiltonian_continuity(run: Run, track: Track) -> None:
    """At an autonomous switch, the guard's multiplier is the one that makes H(t-) = H(t+)."""
    adjoint, shortfall = track.adjoint, track.shortfall
    multiplier = -run.gradient[track.first_decision] / shortfall.by_end
    add_scaled(flat(adjoint.costates), multiplier, flat(shortfall.costates))
    add_scaled(adjoint.entering, multiplier, shortfall.entering)
    add_scaled(flat(adjoint.by_controls), multiplier, flat(shortfall.by_controls))
    adjoint.by_start += multiplier * shortfall.by_start
    adjoint.by_end += multiplier * shortfall.by_end
    track.hamiltonian_jump += multiplier * shortfall.by_end
    run.prices[track.first_exit + Row.MET], run.gradient[track.first_decision] = multiplier, 0.0


@compiled
def _pull_back(
    run: Run, track: Track, adjoint: Adjoint, function: Map, node: int, weights: Vector, costate: Vector
) -> None:
    """Add the gradient of a weighted function of one node."""
    n, m, gradient = track.model.states, track.model.controls, run.stepper.answer
    function.adjoint(track.rows[node], run.stepper.constants, weights, gradient)
    add_scaled(costate, 1.0, gradient[:n])
    interval = min(node // track.stride, len(track.controls) - 2)
    share = (node - interval * track.stride) / track.stride
    add_scaled(adjoint.by_controls[interval], 1 - share, gradient[n : n + m])
    add_scaled(adjoint.by_controls[interval + 1], share, gradient[n : n + m])
    adjoint.by_start += track.anchoring.with_start[node] * gradient[n + m]
    adjoint.by_end += track.anchoring.with_end[node] * gradient[n + m]
    if len(run.by_constants) > 0:
        _add_by_constants(run, function, track.rows[node], weights, 1.0)


@compiled
def _add_by_constants(run: Run, function: Map, point: Vector, weights: Vector, factor: float) -> None:
    """The second half of `by_constants` is room for the kernel's answer."""
    count = len(run.stepper.constants)
    function.by_constants(point, run.stepper.constants, weights, run.by_constants[count:])
    add_scaled(run.by_constants, factor, run.by_constants[count:])


@compiled
def _follow_feedback(run: Run, track: Track, interval: int) -> None:
    """Let the next knot's controls answer a change of state, as they do in the forward pass.

    At an optimum this adds nothing. It keeps an unstable mode from amplifying rounding in the costates.
    """
    adjoint, n, m = track.adjoint, track.model.states, track.model.controls
    left, right = n + track.times, n + track.times + m
    forces, passed = by_knot(track, run.bound_forces)[interval + 1], run.stepper.feedback[: right + m]
    fill(passed, 0.0)
    for j in reversed(range(m)):
        slope = adjoint.by_controls[interval + 1, j] + forces[j] + passed[right + j]
        add_scaled(passed, slope, track.gains[interval * m + j][: right + j])
    add_scaled(adjoint.costates[interval * track.stride], 1.0, passed[:n])
    copy(track.corrections[interval], passed[:n])
    if track.times > 0:
        adjoint.by_start += passed[n]
        adjoint.by_end += passed[n + 1]
    add_scaled(adjoint.by_controls[interval], 1.0, passed[left:right])
