"""Limited-memory BFGS from the Hamiltonian's own curvature: the cheapest step, for when only bounds bind.

Its first step is the classical one of the forward-backward sweep, which minimises the Hamiltonian at each time.
"""

from __future__ import annotations

from hmpmas.jit.language import (
    Arena,
    Matrix,
    Struct,
    Vector,
    add_scaled,
    compiled,
    copy,
    dot,
    matrix,
    new,
    struct,
    vector,
)
from hmpmas.solver.linear_algebra import clipped
from hmpmas.solver.local.run import Track, by_knot, cell, new_adjoint
from hmpmas.solver.local.workspace import LEAST_CURVATURE, Role, Workspace, is_convex, moves
from hmpmas.solver.plan import End, is_timeless

_MEMORY = 16
# Before anything is known of the cost's curvature in a time, a step moves it by this share of the horizon.
_FIRST_TIME_STEP = 0.02


@struct
class QuasiNewton(Struct):
    # Each row is a step and the change of the gradient over it. The rows are a ring, with `count` written so far.
    steps: Matrix
    changes: Matrix
    products: Vector
    # For each row, 1 if it moved controlled times.
    outer: Vector
    count: int
    curvatures: Vector
    # What the last steps say of the curvature: as a multiple of the Hamiltonian's, and in a controlled time.
    stiffness: float
    time_curvature: float
    free: Vector
    alphas: Vector
    spare: Vector


@compiled
def new_quasi_newton(arena: Arena, work: Workspace) -> QuasiNewton:
    """Also makes the runs locate their guards."""
    memory, count = new(arena, QuasiNewton), len(work.step)
    memory.steps, memory.changes = matrix(arena, _MEMORY, count), matrix(arena, _MEMORY, count)
    memory.products, memory.outer, memory.alphas = (
        vector(arena, _MEMORY),
        vector(arena, _MEMORY),
        vector(arena, _MEMORY),
    )
    memory.curvatures, memory.free, memory.spare = (
        vector(arena, count),
        vector(arena, count),
        vector(arena, count),
    )
    memory.stiffness = 1.0
    work.run.locates = work.trial.locates = True
    for index, track in enumerate(work.run.tracks):
        _make_room_for_guard(arena, track)
        _make_room_for_guard(arena, work.trial.tracks[index])
    return memory


@compiled
def _make_room_for_guard(arena: Arena, track: Track) -> None:
    if track.leg.ending == End.GUARD:
        track.shortfall = new_adjoint(arena, track, matrix(arena, len(track.controls), track.model.controls))


@compiled
def take_curvatures(work: Workspace, memory: QuasiNewton) -> bool:
    """False unless the Hamiltonian is clearly convex in every control."""
    for track in work.run.tracks:
        first = track.first_decision + 1
        for i in range(first, first + len(track.controls) * track.model.controls * is_timeless(track.leg)):
            work.roles[i] = Role.HELD
    return is_convex(work, memory.curvatures)


@compiled
def quasi_newton_step(work: Workspace, memory: QuasiNewton, outer: bool) -> None:
    """The two-loop recursion on the decisions that no bound holds, and then the projection on the bounds."""
    run, step = work.run, work.step
    for i, slope in enumerate(run.gradient):
        blocked = run.decisions[i] <= work.lower[i] if slope > 0 else run.decisions[i] >= work.upper[i]
        memory.free[i] = moves(work, i, outer) and work.roles[i] != Role.CROSSING and not blocked
        step[i] = -slope * memory.free[i]
    oldest = max(memory.count - _MEMORY, 0)
    for number in reversed(range(oldest, memory.count)):
        k = number % _MEMORY
        if outer or memory.outer[k] == 0:
            memory.alphas[k] = dot(memory.steps[k], step) / memory.products[k]
            add_scaled(step, -memory.alphas[k], memory.changes[k])
    _divide_by_curvature(work, memory, step)
    for number in range(oldest, memory.count):
        k = number % _MEMORY
        if outer or memory.outer[k] == 0:
            add_scaled(
                step, memory.alphas[k] - dot(memory.changes[k], step) / memory.products[k], memory.steps[k]
            )
    _project(work, memory)
    if not work.slope < 0:
        # The projection has spoilt the step. That cannot happen with a diagonal curvature.
        for i, slope in enumerate(run.gradient):
            step[i] = -slope / _own_curvature(work, memory, i) if memory.free[i] > 0 else 0.0
        _project(work, memory)


@compiled
def _project(work: Workspace, memory: QuasiNewton) -> None:
    for i, decision in enumerate(work.run.decisions):
        moved = clipped(decision + work.step[i], work.lower[i], work.upper[i])
        work.step[i] = moved - decision if memory.free[i] > 0 else 0.0
    work.slope = dot(work.step, work.run.gradient)


@compiled
def _own_curvature(work: Workspace, memory: QuasiNewton, i: int) -> float:
    if work.roles[i] == Role.CONTROL:
        return memory.stiffness * memory.curvatures[i]
    if memory.time_curvature > 0:
        return memory.time_curvature
    return max(abs(work.run.gradient[i]), LEAST_CURVATURE * work.scale / work.reach[i]) / (
        _FIRST_TIME_STEP * work.reach[i]
    )


@compiled
def _divide_by_curvature(work: Workspace, memory: QuasiNewton, values: Vector) -> None:
    """Controls are linear between knots, so the Hamiltonian's curvature in each is a tridiagonal matrix."""
    for track in work.run.tracks:
        end, knots = track.first_decision, track.leg.knots
        values[end] = values[end] / _own_curvature(work, memory, end) if memory.free[end] > 0 else 0.0
        right, free = by_knot(track, values), by_knot(track, memory.free)
        curvatures, ratios = by_knot(track, memory.curvatures), by_knot(track, memory.spare)
        for k in range(len(knots)):
            left_share = (knots[k] - knots[max(k - 1, 0)]) / (6 * cell(knots, k))
            for j in range(track.model.controls):
                if free[k, j] == 0:
                    right[k, j] = ratios[k, j] = 0.0
                    continue
                pivot = 1.0 if track.leg.phase.periods[j] > 0 else 2 / 3
                right[k, j] /= memory.stiffness * curvatures[k, j]
                if k > 0:
                    pivot -= left_share * ratios[k - 1, j]
                    right[k, j] -= left_share * right[k - 1, j]
                right[k, j] /= pivot
                ratios[k, j] = (1 / 3 - left_share) / pivot
        for k in reversed(range(len(knots) - 1)):
            for j in range(track.model.controls):
                right[k, j] -= ratios[k, j] * right[k + 1, j]


@compiled
def learn(work: Workspace, memory: QuasiNewton, outer: bool) -> None:
    """From the step that led from `work.trial` to `work.run`."""
    step, change = work.step, memory.spare
    along_time, time_squared, own = 0.0, 0.0, 0.0
    for i, role in enumerate(work.roles):
        counts = memory.free[i] > 0 or role == Role.CONTROLLED_TIME
        step[i] = work.run.decisions[i] - work.trial.decisions[i] if counts else 0.0
        change[i] = work.run.gradient[i] - work.trial.gradient[i] if counts else 0.0
        if role == Role.CONTROLLED_TIME:
            along_time, time_squared = along_time + step[i] * change[i], time_squared + step[i] * step[i]
        elif counts:
            own += change[i] * change[i] / memory.curvatures[i]
    product = dot(step, change)
    if outer and time_squared > 0:
        # Where the cost is concave in the times, take longer steps.
        memory.time_curvature = along_time / time_squared if along_time > 0 else memory.time_curvature / 4
    if product > 0:
        k = memory.count % _MEMORY
        copy(memory.steps[k], step)
        copy(memory.changes[k], change)
        memory.products[k], memory.outer[k] = product, outer
        memory.count += 1
        if not outer:
            memory.stiffness = max(own / product, 1.0)
