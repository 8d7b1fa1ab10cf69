"""What a local solve records as it goes: the outer iterations for the result, and every iteration for `--trace`."""

from __future__ import annotations

import math

from hmpmas.jit.language import Arena, Matrix, Struct, compiled, copy, fill, flat, matrix, struct, vector
from hmpmas.solver.context import Call, call_listener
from hmpmas.solver.local.constraints import worst_violation
from hmpmas.solver.local.workspace import Workspace

_FIRST_ROWS = 16


@struct
class History(Struct):
    """A row has the cost, the sweeps since the row before, each switch's time, and the Hamiltonian's jump there."""

    arena: Arena
    rows: Matrix
    count: int
    sweeps: int


@compiled
def add_to_history(history: History, work: Workspace) -> None:
    switches = len(work.context.system.phases) - 1
    if history.count == len(history.rows):
        more = matrix(history.arena, max(2 * history.count, _FIRST_ROWS), 2 + 2 * switches)
        copy(flat(more), flat(history.rows))
        history.rows = more
    row = history.rows[history.count]
    fill(row, math.nan)
    row[0], row[1] = work.run.cost, work.context.sweeps - history.sweeps
    for index, track in enumerate(work.run.tracks[:-1]):
        row[2 + index], row[2 + switches + index] = track.end, track.hamiltonian_jump
    history.count += 1
    history.sweeps = work.context.sweeps


@compiled
def trace(work: Workspace, loop: int, direction: int, remaining: float, step_length: float) -> None:
    if not work.context.tracing:
        return
    line, count = work.context.line, len(work.run.tracks)
    line.loop, line.direction, line.cost = loop, direction, work.run.cost
    line.violation, _ = worst_violation(work.constraints, work.run)
    line.remaining, line.barrier, line.step_length = remaining, work.barrier / work.scale, step_length
    line.times, line.jumps, line.steps = vector(work.arena, count), vector(work.arena, count), 0
    for index, track in enumerate(work.run.tracks):
        line.times[index], line.jumps[index] = track.end, track.hamiltonian_jump
        line.steps += len(track.nodes) - 1
    call_listener(work.context, Call.TRACE)
