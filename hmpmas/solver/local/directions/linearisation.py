"""The derivatives of each stage, by the chain rule through its Runge-Kutta steps."""

from __future__ import annotations

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    add_chosen_rows,
    add_scaled,
    compiled,
    copy,
    fill,
    flat,
    new,
    shaped,
    struct,
    vector,
)
from hmpmas.model.system import Exit, Map
from hmpmas.solver.context import count_dense_operations
from hmpmas.solver.integration.implicit import STAGES
from hmpmas.solver.integration.step import retreat
from hmpmas.solver.integration.stepper import MOST_STAGES, Stepper, tableau_of
from hmpmas.solver.linear_algebra import padded, solve_lu
from hmpmas.solver.local.anchoring import length_slopes, time_slopes
from hmpmas.solver.local.backward import exit_weights
from hmpmas.solver.local.directions.hessians import (
    Hessians,
    add_at_knot,
    add_at_point,
    add_between_knots,
    add_by_duration,
    new_hessians,
    scale_entries,
)
from hmpmas.solver.local.directions.stages import Stage
from hmpmas.solver.local.means import shares_in_mean, tilted_mean
from hmpmas.solver.local.run import Row, Run, Track, of_step
from hmpmas.solver.local.schedule import Rule
from hmpmas.solver.status import Status


@struct
class Tangents(Struct):
    """Room for derivatives in a stage's variables."""

    stepper: Stepper
    hessians: Hessians
    # If not, the stages keep the Hessians that they have.
    with_hessians: bool
    # A corner's curvature is all at the few points that are near it, so no other points will do.
    is_smooth: bool
    # Of a point, of each Runge-Kutta stage's increment, and of the implicit stages' states.
    point: Vector
    increments: Vector
    states: Vector
    # Of what is watched at an interval's first knot.
    at_left: Vector
    # Those of the last interval's second knot, or empty.
    ties: Vector


@compiled
def new_tangents(arena: Arena, stepper: Stepper, constants: Vector) -> Tangents:
    tangents, width = new(arena, Tangents), padded(2 * stepper.width)
    tangents.stepper, tangents.hessians = stepper, new_hessians(arena, stepper, constants, width)
    tangents.point, tangents.increments = (
        vector(arena, width * width),
        vector(arena, MOST_STAGES * width * width),
    )
    tangents.states = vector(arena, STAGES * width * width)
    tangents.at_left = vector(arena, width * width)
    return tangents


@compiled
def linearise(run: Run, stages: list[Stage], tangents: Tangents) -> None:
    """Both passes must be up to date."""
    count = 0
    for index, track in enumerate(run.tracks):
        _entry(track, stages[count], tangents)
        for interval in range(len(track.controls) - 1):
            if run.stepper.context.stop != Status.RUNNING:
                return
            _interval(track, interval, stages[count + 1 + interval], tangents)
            if track.has_means:
                _take_means(run, track, interval, stages[count + 1 + interval], tangents)
        count += len(track.controls) + 1
        _exit(run, index, stages[count - 1], tangents)


@compiled
def _clear(stage: Stage, tangents: Tangents, unchanged: int) -> None:
    fill(flat(stage.dynamics), 0.0)
    fill(flat(stage.constraints), 0.0)
    if tangents.with_hessians:
        fill(flat(stage.hessian), 0.0)
    fill(stage.gradient, 0.0)
    for j in range(unchanged):
        stage.dynamics[j, j] = 1.0


@compiled
def _point_tangent(
    track: Track, tangents: Tangents, states: Matrix, node: int, past: float, share: float
) -> Matrix:
    """Of the point that is `past` a node by a share of a step, and `share` of the way through its interval."""
    n, m = track.model.states, track.model.controls
    point = shaped(tangents.point, n + m + 1, states.shape[1])
    copy(flat(point), flat(states[:n]))
    fill(flat(point[n:]), 0.0)
    for j in range(m):
        right = 0.0 if share == 0 or (len(tangents.ties) > 0 and tangents.ties[j] > 0) else share
        point[n + j, n + track.times + j] = 1 - right
        if right > 0:
            point[n + j, n + track.times + m + j] = right
    if track.times > 0:
        point[n + m, n], point[n + m, n + 1] = time_slopes(track.anchoring, node, past)
    return point


@compiled
def _add_jacobian(
    tangents: Tangents, function: Map, at: Vector, point: Matrix, factor: float, found: Matrix
) -> None:
    stepper, starts, columns = tangents.stepper, function.jacobian_starts, function.jacobian_columns
    function.jacobian(at, stepper.constants, stepper.constants, stepper.entries)
    scale_entries(stepper.entries[: len(columns)], factor)
    for row in range(function.outputs):
        add_chosen_rows(
            found[row], point, stepper.entries[starts[row] :], columns[starts[row] : starts[row + 1]]
        )


@compiled
def _watch(track: Track, node: int, stage: Stage, tangents: Tangents, point: Matrix, first: int) -> None:
    if track.model.watch.outputs > 0:
        _add_jacobian(tangents, track.model.watch, track.rows[node], point, 1.0, stage.constraints[first:])


@compiled
def _entry(track: Track, stage: Stage, tangents: Tangents) -> None:
    _clear(stage, tangents, len(stage.dynamics))
    if track.times > 0 and track.window.rule == Rule.FOLLOWS:
        stage.dynamics[track.model.states + 1, track.model.states] = 1.0
    _watch(track, 0, stage, tangents, _point_tangent(track, tangents, stage.dynamics, 0, 0.0, 0.0), 0)


@compiled
def _interval(track: Track, interval: int, stage: Stage, tangents: Tangents) -> None:
    n, m, hessians = track.model.states, track.model.controls, tangents.hessians
    _clear(stage, tangents, n + track.times)
    tangents.ties = track.ties[interval + 1] if len(track.ties) > 0 else tangents.ties[:0]
    for j in range(m):
        left = n + track.times + j
        stage.dynamics[left, left if len(tangents.ties) > 0 and tangents.ties[j] > 0 else left + m] = 1.0
    by_simpson = _is_by_simpson(track, tangents)
    if track.has_means:
        at_left = shaped(tangents.at_left, track.model.watch.outputs, len(stage.gradient))
        fill(flat(at_left), 0.0)
        point = _point_tangent(track, tangents, stage.dynamics, 2 * interval, 0.0, 0.0)
        _add_jacobian(tangents, track.model.watch, track.rows[2 * interval], point, 1.0, at_left)
    if tangents.with_hessians:
        add_at_knot(hessians, track, interval * track.stride, by_simpson, stage.hessian)
    for part in range(track.stride):
        node = interval * track.stride + part + 1
        _step(track, node - 1, part, stage, tangents, tangents.with_hessians and not by_simpson)
        inside = tangents.with_hessians and part + 1 < track.stride
        if inside or track.model.watch.outputs > 0:
            point = _point_tangent(track, tangents, stage.dynamics, node, 0.0, (part + 1) / track.stride)
            _watch(track, node, stage, tangents, point, part * track.model.watch.outputs)
            if inside:
                add_between_knots(hessians, track, node, by_simpson, point, stage.hessian)
    operations = MOST_STAGES * track.stride * n * len(flat(stage.hessian))
    count_dense_operations(tangents.stepper.context, operations, len(stage.hessian))


@compiled
def _take_means(run: Run, track: Track, interval: int, stage: Stage, tangents: Tangents) -> None:
    of_middle, of_far = shares_in_mean(run, track, interval)
    count = track.model.watch.outputs
    for place, left in enumerate(shaped(tangents.at_left, count, len(stage.gradient))):
        middle, right = stage.constraints[place], stage.constraints[count + place]
        for j in range(len(left) * track.model.steered[place]):
            second = tilted_mean(right[j], middle[j], left[j], of_middle, of_far)
            middle[j], right[j] = tilted_mean(left[j], middle[j], right[j], of_middle, of_far), second


@compiled
def _is_by_simpson(track: Track, tangents: Tangents) -> bool:
    """Simpson's rule takes one dense product for an interval, where its Runge-Kutta stages take eight."""
    return tangents.is_smooth and track.stride == 2 and not track.leg.implicit


@compiled
def _step(track: Track, step: int, part: int, stage: Stage, tangents: Tangents, with_hessian: bool) -> None:
    stepper, model, implicit = tangents.stepper, track.model, track.leg.implicit
    n, variables, width = model.states, len(stage.gradient), track.nodes[step + 1] - track.nodes[step]
    h, points, rates = (
        (track.end - track.start) * width,
        of_step(track.stages, step),
        of_step(track.rates, step),
    )
    tableau, before = tableau_of(stepper, implicit), stage.dynamics[:n]
    if implicit or with_hessian:
        retreat(stepper, model, implicit, h, points, track.adjoint.costates[step + 1], 1.0)
    states = _implicit_states(track, step, part, stage, tangents) if implicit else before
    increments = shaped(tangents.increments, MOST_STAGES, (n + 1) * variables)
    for i, share in enumerate(tableau.c):
        point = _point_tangent(
            track, tangents, states[i * n * implicit :], step, share, (part + share) / track.stride
        )
        if i > 0 and not implicit:
            add_scaled(flat(point), tableau.a[i, i - 1], increments[i - 1][: n * variables])
        _increment(track, tangents, points[i], rates[i], point, step, increments[i])
        if with_hessian:
            add_at_point(
                tangents.hessians, model.flow, points[i], stepper.weights[i], h, point, stage.hessian
            )
            add_by_duration(
                tangents.hessians, track, step, step + 1, 1.0, stepper.gradients[i], point, stage.hessian
            )
    for i, share in enumerate(tableau.b):
        add_scaled(flat(before), share, increments[i][: n * variables])
        add_scaled(stage.gradient, share, increments[i][n * variables :])
    if implicit:
        # The same, but for rounding, which fast rates magnify in the sum.
        copy(flat(before), flat(states[(STAGES - 1) * n :]))


@compiled
def _increment(
    track: Track, tangents: Tangents, at: Vector, rates: Vector, point: Matrix, step: int, found: Vector
) -> None:
    """The derivative of the step's length times the flow."""
    n, increment = track.model.states, shaped(found, len(rates), point.shape[1])
    fill(flat(increment), 0.0)
    if track.times > 0:
        with_start, with_end = length_slopes(track.anchoring, step, step + 1)
        for j, rate in enumerate(rates):
            increment[j, n], increment[j, n + 1] = with_start * rate, with_end * rate
    h = (track.end - track.start) * (track.nodes[step + 1] - track.nodes[step])
    _add_jacobian(tangents, track.model.flow, at, point, h, increment)


@compiled
def _implicit_states(track: Track, step: int, part: int, stage: Stage, tangents: Tangents) -> Matrix:
    """The derivatives of the stages' states, through the Newton matrix that the step's adjoint has just left."""
    stepper, n, variables = tangents.stepper, track.model.states, len(stage.gradient)
    tableau = stepper.context.implicit
    states, increment = (
        shaped(tangents.states, STAGES * n, variables),
        tangents.increments[: (n + 1) * variables],
    )
    for i in range(STAGES):
        copy(flat(states[i * n :]), flat(stage.dynamics[:n]))
    for j, share in enumerate(tableau.c):
        point = _point_tangent(track, tangents, states, step, share, (part + share) / track.stride)
        fill(flat(point[:n]), 0.0)
        _increment(
            track,
            tangents,
            of_step(track.stages, step)[j],
            of_step(track.rates, step)[j],
            point,
            step,
            increment,
        )
        for i in range(STAGES):
            add_scaled(flat(states[i * n :]), tableau.a[i, j], increment[: n * variables])
    column = stepper.residual[: STAGES * n]
    for variable in range(variables):
        for i in range(len(column)):
            column[i] = states[i, variable]
        solve_lu(shaped(stepper.newton, len(column), len(column)), stepper.pivots, column)
        for i, value in enumerate(column):
            states[i, variable] = value
    return states


@compiled
def _exit(run: Run, index: int, stage: Stage, tangents: Tangents) -> None:
    track, variables = run.tracks[index], len(stage.gradient)
    n, outputs = track.model.states, shaped(tangents.increments, track.exit.outputs, variables)
    _clear(stage, tangents, 0)
    states = shaped(tangents.states, n, variables)
    fill(flat(states), 0.0)
    fill(flat(outputs), 0.0)
    for j in range(n):
        states[j, j] = 1.0
    point = _point_tangent(track, tangents, states, len(track.nodes) - 1, 0.0, 0.0)
    _add_jacobian(tangents, track.exit, track.rows[-1], point, 1.0, outputs)
    if tangents.with_hessians:
        weights, last = exit_weights(run, index, 1.0, 1.0), len(track.nodes) - 1
        add_at_point(tangents.hessians, track.exit, track.rows[-1], weights, 1.0, point, stage.hessian)
        add_at_knot(tangents.hessians, track, last, _is_by_simpson(track, tangents), stage.hessian)
    copy(stage.gradient, outputs[Exit.COST])
    copy(stage.constraints[Row.MET], outputs[Exit.SHORT_OF_GUARD])
    copy(stage.constraints[Row.RISING], outputs[Exit.FALL_OF_GUARD])
    goes_on = index + 1 < len(run.tracks)
    copy(flat(stage.dynamics if goes_on else stage.constraints[Row.FINALS :]), flat(outputs[Exit.REST :]))
    if track.times > 0:
        stage.constraints[Row.SHORTEST, n] = stage.constraints[Row.LONGEST, n + 1] = 1.0
        stage.constraints[Row.SHORTEST, n + 1] = stage.constraints[Row.LONGEST, n] = -1.0
        if goes_on:
            stage.dynamics[-1, n + 1] = 1.0
