"""What makes conjugate gradients converge in few steps under a barrier, whatever the grid and the model's size.

It is the diagonal of the Hamiltonian's and the bounds' curvature, plus the normals of the stiffest constraints, and
is inverted by Woodbury's identity. Each normal costs a backward pass, so they are kept until they fit too badly.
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
    fill,
    matrix,
    new,
    new_list,
    shaped,
    struct,
    vector,
)
from hmpmas.solver.context import count_operations
from hmpmas.solver.linear_algebra import factorise_lu, solve_lu
from hmpmas.solver.local.backward import backward_pass
from hmpmas.solver.local.workspace import Role, Workspace, damping_curvature, hamiltonian_curvatures, moves
from hmpmas.solver.status import Status

# The work of inverting grows with the square of the normals, and they may take 160 MB. Where more constraints are
# stiff, neighbours in time share a normal.
_MOST_NORMALS, _MOST_ENTRIES = 300, 20_000_000
# A constraint is stiff if its penalty's curvature is this many times the cost's, both on their own scales.
_STIFF = 30.0
# The curvature that the states lend a control and a time, on the same scales. It is a guess, as any will do.
_OF_A_CONTROL, _OF_A_TIME = 1e-3, 100.0
# A normal costs about this share of a product with the Hessian.
_COST_OF_A_NORMAL = 0.3


@struct
class Preconditioner(Struct):
    # It is 0 for a decision that is held.
    inverse_diagonal: Vector
    # Each normal is the mean of a group of rows. For each row: its group, and its share in it, which is 0 if none.
    groups: list[int]
    shares: Vector
    # The first `count` are in use.
    normals: Matrix
    count: int
    # The products with the Hessian since the normals were made.
    products: int
    # The small matrix of Woodbury's identity, factorised.
    core: Vector
    pivots: list[int]
    weights: Vector
    spare: Vector


@compiled
def new_preconditioner(arena: Arena, work: Workspace) -> Preconditioner:
    found, decisions = new(arena, Preconditioner), len(work.step)
    most = min(_MOST_NORMALS, len(work.changes), _MOST_ENTRIES // decisions)
    found.inverse_diagonal, found.spare = vector(arena, decisions), vector(arena, decisions)
    found.groups, found.shares = new_list(arena, int, len(work.changes)), vector(arena, len(work.changes))
    found.normals = matrix(arena, most, decisions)
    found.core, found.pivots, found.weights = (
        vector(arena, most * most),
        new_list(arena, int, most),
        vector(arena, most),
    )
    return found


@compiled
def prepare_preconditioner(work: Workspace, found: Preconditioner, outer: bool, damping: float) -> bool:
    """Overwrites the run's multipliers and costates. False if it was stopped."""
    inverse = found.inverse_diagonal
    fill(inverse, 0.0)
    hamiltonian_curvatures(work, inverse)
    for i, curvature in enumerate(inverse):
        guess = damping + (_OF_A_CONTROL if work.roles[i] == Role.CONTROL else _OF_A_TIME)
        own = work.bound_stiffnesses[i] + 2 * work.viscosities[i] + damping_curvature(work, i, guess)
        inverse[i] = 1 / (max(curvature, 0.0) + own) if moves(work, i, outer) else 0.0
    if found.count == 0 or found.products > _COST_OF_A_NORMAL * found.count:
        _make_normals(work, found)
    core = shaped(found.core, found.count, found.count)
    _sum_by_group(found, work.stiffnesses)
    for k in range(found.count):
        for i, entry in enumerate(found.normals[k]):
            found.spare[i] = entry * inverse[i]
        for j in range(k + 1):
            core[k, j] = core[j, k] = dot(found.spare, found.normals[j])
        core[k, k] += 1 / max(found.weights[k], 1e-200)
        count_operations(work.context, k * len(inverse))
        if work.context.stop != Status.RUNNING:
            return False
    return factorise_lu(core, found.pivots)


@compiled
def _is_stiff(work: Workspace, row: int) -> bool:
    scale, weight = work.constraints.scales[row], work.constraints.weights[row]
    return work.stiffnesses[row] * scale * scale > _STIFF * weight * work.effort_scale


@compiled
def _sum_by_group(found: Preconditioner, values: Vector) -> None:
    fill(found.weights, 0.0)
    for row, share in enumerate(found.shares):
        if share > 0:
            found.weights[found.groups[row]] += values[row]


@compiled
def _group_rows(work: Workspace, found: Preconditioner, size: int) -> bool:
    """Each constraint's stiff rows, `size` at a time. False if there are too few normals for that."""
    fill(found.shares, 0.0)
    found.count = 0
    for track in work.run.tracks:
        watched = track.model.watch.outputs
        for column in range(watched + track.stop_value - track.first_exit):
            along, members = column < watched, size
            first = track.first_value + column if along else track.first_exit + column - watched
            for node in range(len(track.nodes) if along else 1):
                row = first + node * watched
                if not _is_stiff(work, row):
                    continue
                if members == size:
                    if found.count == len(found.normals):
                        return False
                    found.count, members = found.count + 1, 0
                found.groups[row], found.shares[row], members = found.count - 1, 1.0, members + 1
    return True


@compiled
def _make_normals(work: Workspace, found: Preconditioner) -> None:
    size, found.products = 1, 0
    while not _group_rows(work, found, size) and size < len(found.shares):
        size += max(size // 2, 1)
    _sum_by_group(found, work.stiffnesses)
    for row, share in enumerate(found.shares):
        found.shares[row] = work.stiffnesses[row] / found.weights[found.groups[row]] if share > 0 else 0.0
    for group in range(found.count):
        if work.context.stop != Status.RUNNING:
            return
        for row, share in enumerate(found.shares):
            work.run.prices[row] = share if found.groups[row] == group else 0.0
        backward_pass(work.run, 0.0)
        copy(found.normals[group], work.run.gradient)


@compiled
def precondition(found: Preconditioner, residual: Vector, answer: Vector) -> None:
    for i, inverse in enumerate(found.inverse_diagonal):
        answer[i] = inverse * residual[i]
    for k in range(found.count):
        found.weights[k] = dot(found.normals[k], answer)
    solve_lu(shaped(found.core, found.count, found.count), found.pivots, found.weights[: found.count])
    copy(answer, residual)
    for k in range(found.count):
        add_scaled(answer, -found.weights[k], found.normals[k])
    for i, inverse in enumerate(found.inverse_diagonal):
        answer[i] *= inverse


@compiled
def second_order_correction(work: Workspace, found: Preconditioner, length: float) -> Vector:
    """The trial's step, plus the least change that brings the stiff constraints back to where they were promised."""
    step = found.spare
    fill(found.weights, 0.0)
    for row, share in enumerate(found.shares):
        if share > 0:
            missed = work.run.values[row] + length * work.changes[row] - work.trial.values[row]
            found.weights[found.groups[row]] += share * missed
    solve_lu(shaped(found.core, found.count, found.count), found.pivots, found.weights[: found.count])
    fill(step, 0.0)
    for k in range(found.count):
        add_scaled(step, found.weights[k], found.normals[k])
    for i, inverse in enumerate(found.inverse_diagonal):
        step[i] = inverse * step[i] + work.trial.decisions[i] - work.run.decisions[i]
    return step
