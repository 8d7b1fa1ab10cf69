"""The ways in which a solve can end, each with its remedy."""

from __future__ import annotations

from enum import IntEnum


class Status(IntEnum):
    """A result's `status` is the name in lower case."""

    # These eight pass between the solver's own loops, and no result has them.
    RUNNING = 0
    NEEDS_FINER_STEPS = 1
    NEEDS_SECOND_ORDER = 2
    NEEDS_NEW_MARGINS = 3
    OUTGROWN = 4
    PASSED_PINS = 5
    INTERRUPTED = 6
    AT_A_KNOWN_OPTIMUM = 7

    CONVERGED = 8
    SWEEP_LIMIT = 9
    ITERATION_LIMIT = 10
    TIME_LIMIT = 11
    GRID_LIMIT = 12
    SEARCH_INCOMPLETE = 13
    STALLED = 14
    INFEASIBLE = 15
    NOT_FINITE = 16
    UNBOUNDED = 17
    IMPULSE = 18
    CHATTERS = 19


MESSAGES = {
    Status.CONVERGED: "The conditions of the Hybrid Minimum Principle hold to the tolerance.",
    Status.SWEEP_LIMIT: (
        "The forward-backward passes ran out{residual}. Raise solver.max_sweeps, or go on from here with --start."
    ),
    Status.ITERATION_LIMIT: (
        "The outer iterations ran out{residual}. Raise solver.max_iterations, or go on from this result with "
        "--start."
    ),
    Status.TIME_LIMIT: "Time ran out{residual}. Raise solver.time_limit, or go on from this result with --start.",
    Status.SEARCH_INCOMPLETE: (
        "This run is a local optimum, but time ran out before the search had tried all its starts. "
        "Raise solver.time_limit, or set solver.search to false to accept a local optimum."
    ),
    Status.GRID_LIMIT: (
        "The grid can be made no finer{residual}. Raise solver.max_steps or solver.tolerance. If the control "
        "chatters, add a small quadratic cost on it."
    ),
    Status.STALLED: (
        "No step lowers the cost{residual}. The run may only just touch a guard or constraint, or rest where a "
        "slope is infinite. Shift it a little, raise solver.tolerance, or try --method direct."
    ),
    Status.INFEASIBLE: (
        "A search for a feasible run found none that meets {culprit}. Relax it, or widen the controls' bounds."
    ),
    Status.NOT_FINITE: (
        "Every run that was tried overflows, or meets a point where log, sqrt or a division has no finite value "
        "or slope. Check the dynamics and costs, bound the controls, or shorten the horizon."
    ),
    Status.UNBOUNDED: (
        "The cost falls without limit. Bound the controls, or give them a cost that grows with them."
    ),
    Status.IMPULSE: (
        "The optimum needs an impulse in {culprit}: the finer the grid, the higher its peak. Bound that control, "
        "give it a quadratic cost, or write the impulse as a controlled switch with a jump."
    ),
}
