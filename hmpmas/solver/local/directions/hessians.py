"""The parts of a stage's Hessian. A `point` is a matrix: the derivatives of a point in the stage's variables."""

from __future__ import annotations

import math

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    add_chosen_rows,
    add_rows,
    compiled,
    fill,
    flat,
    new,
    shaped,
    struct,
    vector,
)
from hmpmas.model.system import Map
from hmpmas.solver.integration.stepper import Stepper
from hmpmas.solver.linear_algebra import add_product
from hmpmas.solver.local.anchoring import length_slopes
from hmpmas.solver.local.run import Track


@struct
class Hessians(Struct):
    stepper: Stepper
    constants: Vector
    # Second derivatives in a point, times its derivatives. The rows that are not `used` are 0.
    product: Vector
    used: int
    by_duration: Vector


@compiled
def new_hessians(arena: Arena, stepper: Stepper, constants: Vector, width: int) -> Hessians:
    hessians = new(arena, Hessians)
    hessians.stepper, hessians.constants = stepper, constants
    hessians.product, hessians.by_duration = vector(arena, width * width), vector(arena, width)
    return hessians


@compiled
def scale_entries(entries: Vector, factor: float) -> None:
    """An infinite slope, as of sqrt at 0, counts as none."""
    for k, entry in enumerate(entries):
        entries[k] = factor * entry if math.isfinite(entry) else 0.0


@compiled
def _entries(hessians: Hessians, function: Map, at: Vector, weights: Vector, factor: float) -> Vector:
    entries = hessians.stepper.entries[: len(function.hessian_columns)]
    if len(entries) > 0:
        function.hessian(at, hessians.constants, weights, entries)
        scale_entries(entries, factor)
    return entries


@compiled
def _multiply(hessians: Hessians, function: Map, entries: Vector, point: Matrix) -> None:
    starts, columns = function.hessian_starts, function.hessian_columns
    product = shaped(hessians.product, len(point), point.shape[1])
    for row in range(len(point)):
        if starts[row] < starts[row + 1]:
            add_chosen_rows(
                product[row], point, entries[starts[row] :], columns[starts[row] : starts[row + 1]]
            )
            hessians.used = max(hessians.used, row + 1)


@compiled
def _add_product(hessians: Hessians, point: Matrix, found: Matrix) -> None:
    if hessians.used > 0:
        product, hessians.used = shaped(hessians.product, hessians.used, point.shape[1]), 0
        add_product(found, point, product, lower=True)
        fill(flat(product), 0.0)


@compiled
def add_at_point(
    hessians: Hessians,
    function: Map,
    at: Vector,
    weights: Vector,
    factor: float,
    point: Matrix,
    found: Matrix,
) -> None:
    _multiply(hessians, function, _entries(hessians, function, at, weights, factor), point)
    _add_product(hessians, point, found)


@compiled
def add_by_duration(
    hessians: Hessians,
    track: Track,
    first: int,
    last: int,
    share: float,
    gradient: Vector,
    point: Matrix,
    found: Matrix,
) -> None:
    """The flow is multiplied by a share of the time between two nodes, so its gradient is a second derivative too."""
    if track.times == 0:
        return
    slopes = hessians.by_duration[: point.shape[1]]
    fill(slopes, 0.0)
    add_rows(slopes, point, gradient, 1)
    with_start, with_end = length_slopes(track.anchoring, first, last)
    for j in range(len(found)):
        _add_with_times(
            track.model.states, j, share * with_start * slopes[j], share * with_end * slopes[j], found
        )


@compiled
def _add_with_times(states: int, variable: int, by_start: float, by_end: float, found: Matrix) -> None:
    """The leg's start and end are the two variables after the states."""
    start, end = states, states + 1
    found[max(variable, start), min(variable, start)] += 2 * by_start if variable == start else by_start
    found[max(variable, end), min(variable, end)] += 2 * by_end if variable == end else by_end


@compiled
def _simpson_weights(hessians: Hessians, track: Track, node: int) -> float:
    """Set the flow's weights at a node, and its gradient if times move. Returns the node's share of the leg."""
    stepper, n, nodes, watch = hessians.stepper, track.model.states, track.nodes, track.model.watch
    before, after = nodes[node] - nodes[max(node - 1, 0)], nodes[min(node + 1, len(nodes) - 1)] - nodes[node]
    weights, jump = stepper.weights[0], stepper.answer
    fill(jump[:n], 0.0)
    # The costate is a left limit, and on the right it lacks the jump of the node's own masses.
    if watch.outputs > 0 and node > 0:
        watch.adjoint(track.rows[node], stepper.constants, track.masses[node], jump)
    for j in range(n):
        weights[j] = track.adjoint.costates[node, j] - after / (before + after) * jump[j]
    weights[n] = 1.0
    if track.times > 0:
        track.model.flow.adjoint(track.rows[node], stepper.constants, weights, stepper.gradients[0])
    return (before + after) * _simpson_factor(node)


@compiled
def _simpson_factor(node: int) -> float:
    """Of the two steps beside the node."""
    return (1 + node % 2) / 3


@compiled
def add_between_knots(
    hessians: Hessians, track: Track, node: int, with_flow: bool, point: Matrix, found: Matrix
) -> None:
    """What is watched at a node, and `with_flow` the node's part in Simpson's rule."""
    stepper, model, row = hessians.stepper, track.model, track.rows[node]
    _multiply(hessians, model.watch, _entries(hessians, model.watch, row, track.masses[node], 1.0), point)
    if with_flow:
        share = _simpson_weights(hessians, track, node)
        entries = _entries(hessians, model.flow, row, stepper.weights[0], share * (track.end - track.start))
        _multiply(hessians, model.flow, entries, point)
        add_by_duration(
            hessians, track, node - 1, node + 1, _simpson_factor(node), stepper.gradients[0], point, found
        )
    _add_product(hessians, point, found)


@compiled
def add_at_knot(hessians: Hessians, track: Track, node: int, with_flow: bool, found: Matrix) -> None:
    """The same for the stage that starts at this knot. Its variables hold the point itself, so this is sparse."""
    stepper, model, row = hessians.stepper, track.model, track.rows[node]
    _scatter(track, model.watch, _entries(hessians, model.watch, row, track.masses[node], 1.0), node, found)
    if with_flow:
        share = _simpson_weights(hessians, track, node)
        entries = _entries(hessians, model.flow, row, stepper.weights[0], share * (track.end - track.start))
        _scatter(track, model.flow, entries, node, found)
        with_start, with_end = length_slopes(
            track.anchoring, max(node - 1, 0), min(node + 1, len(track.nodes) - 1)
        )
        for entry in range(len(row) if track.times > 0 else 0):
            variable, part = _source(track, entry, node)
            slope = _simpson_factor(node) * part * stepper.gradients[0, min(entry, len(row) - 2)]
            _add_with_times(model.states, variable, with_start * slope, with_end * slope, found)


@compiled
def _source(track: Track, entry: int, node: int) -> tuple[int, float]:
    """The variable that moves an entry of the point at a knot, and by how much. The time counts as two entries."""
    n, time = track.model.states, track.model.states + track.model.controls
    if entry < time:
        return entry if entry < n else entry + track.times, 1.0
    return n + entry - time, track.anchoring.with_start[node] if entry == time else track.anchoring.with_end[
        node
    ]


@compiled
def _scatter(track: Track, function: Map, entries: Vector, node: int, found: Matrix) -> None:
    starts, time = function.hessian_starts, track.model.states + track.model.controls
    for row in range(time + track.times if len(entries) > 0 else 0):
        variable, part = _source(track, row, node)
        for k in range(starts[min(row, time)], starts[min(row, time) + 1]):
            column = function.hessian_columns[k]
            for entry in range(column, column + (track.times if column == time else 1)):
                other, its_part = _source(track, entry, node)
                found[variable, other] += part * its_part * entries[k]
