"""The ways in which a solve can end, each with its remedy."""

from __future__ import annotations

from hmpmas.result.types import CONVERGED

MESSAGES = {
    CONVERGED: "The conditions of the Hybrid Minimum Principle hold to the tolerance.",
    "sweep_limit": "The sweeps ran out. Raise solver.max_sweeps, or go on from this result with --start.",
    "iteration_limit": (
        "The outer iterations ran out. Raise solver.max_iterations, or go on from this result with --start."
    ),
    "time_limit": "Time ran out. Raise solver.time_limit, or go on from this result with --start.",
    "search_incomplete": (
        "This run is a local optimum, but time ran out before the search had tried all its starts. "
        "Raise solver.time_limit, or set solver.search to false to accept a local optimum."
    ),
    "grid_limit": (
        "The finest grid allowed does not reach the tolerance: the model is very stiff, or the best control "
        "chatters or is an impulse. Raise solver.max_steps or solver.tolerance, or add a small quadratic "
        "cost on the controls."
    ),
    "stalled": (
        "No step lowers the cost, yet the optimality conditions do not hold. The optimum may rest on a corner "
        "of abs, min or max, or only just touch a guard or constraint. Smooth or shift it, raise "
        "solver.tolerance, or try --method direct."
    ),
    "infeasible": "No run that was tried can meet {culprit}. Relax it, or widen the controls' bounds.",
    "not_finite": (
        "Every run that was tried overflows, or meets a point where log, sqrt or a division has no "
        "finite value or slope. Check the "
        "dynamics and costs, bound the controls, or shorten the horizon."
    ),
    "unbounded": "The cost falls without limit. Bound the controls, or give them a cost that grows with them.",
}


# Ways in which a local solve gives way to another. No result has them as its status.
KNOWN = "known"  # it ran into an optimum that was found before
DOMINATED = "dominated"  # it is still infeasible, and sure to cost more than the best
OUTDONE = "outdone"  # it is an optimum, but no finer grid can make it the cheapest


class Stop(Exception):
    """Ends a local solve early. The sweep that it leaves holds the best iterate."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


class Obstacle(Exception):
    """A phase stands in the way of progress: its grid is too coarse, or its guard is not crossed cleanly."""

    def __init__(self, phase: int, at_guard: bool) -> None:
        super().__init__(phase, at_guard)
        self.phase, self.at_guard = phase, at_guard
