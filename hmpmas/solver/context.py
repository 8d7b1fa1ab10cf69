"""What all the compiled work of one solve shares: the system, the settings, and its line back to Python."""

from __future__ import annotations

from enum import IntEnum

from hmpmas.jit.language import Matrix, Struct, Vector, call_python, compiled, struct
from hmpmas.model.system import System
from hmpmas.solver.status import Status

# Some 10 to 100 ms of arithmetic.
_OPERATIONS_BETWEEN_CALLS = 30_000_000
# Beyond this many entries, a row's arithmetic takes less time than a model's does, down to the second share of it.
_SHORT_ROW, _AT_BEST = 24, 0.2


class Call(IntEnum):
    """Why compiled code calls Python."""

    # So that the clock is read and Ctrl-C is heard.
    ROUTINE = 0
    TRACE = 1
    SECOND_ORDER = 2


class Loop(IntEnum):
    INNER = 0
    OUTER = 1
    GRID = 2


class Direction(IntEnum):
    QUASI_NEWTON = 0
    RICCATI = 1
    MATRIX_FREE = 2


@struct
class TraceLine(Struct):
    loop: int
    direction: int
    steps: int
    cost: float
    # These three are relative. `remaining` is the gain that the step promised.
    violation: float
    remaining: float
    barrier: float
    damping: float
    step_length: float
    # The end of each leg, and the Hamiltonian's jump there.
    times: Vector
    jumps: Vector
    # Of an audit.
    residuals: Vector


@struct
class Tableau(Struct):
    """Butcher's, of a Runge-Kutta method."""

    a: Matrix
    b: Vector
    c: Vector


@struct
class Context(Struct):
    system: System
    explicit: Tableau
    implicit: Tableau
    # Settings, as under `solver`.
    tolerance: float
    steps: int
    max_steps: int
    max_iterations: int
    # Take matrix-free steps however small the model is.
    matrix_free: bool
    # Up to this count of iterations, steps are kept short so that they stay in their basin.
    cautious_until: int
    # The effort so far.
    local_solves: int
    sweeps: int
    iterations: int
    operations: int
    operations_at_call: int
    # The `id` of a Python function, which reads `call` and `line`, and may set `stop` to a status.
    listener: int
    call: int
    tracing: bool
    line: TraceLine
    has_second_order: bool
    stop: int


@compiled
def call_listener(context: Context, call: int) -> None:
    context.call = call
    if context.stop != Status.INTERRUPTED and not call_python(context.listener):
        context.stop = Status.INTERRUPTED


@compiled
def count_operations(context: Context, operations: int) -> None:
    context.operations += operations
    if context.operations > context.operations_at_call + _OPERATIONS_BETWEEN_CALLS:
        context.operations_at_call = context.operations
        call_listener(context, Call.ROUTINE)


@compiled
def count_dense_operations(context: Context, operations: int, width: int) -> None:
    """Those on the rows of a matrix, which go faster the longer the rows are."""
    count_operations(context, int(operations * max(min(_SHORT_ROW / width, 1.0), _AT_BEST)))


@compiled
def require_second_order(context: Context) -> bool:
    """False if the kernels are not to be had, because the solve was interrupted."""
    if not context.has_second_order:
        call_listener(context, Call.SECOND_ORDER)
    return context.has_second_order
