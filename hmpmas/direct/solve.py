"""The direct method from end to end: search on coarse meshes, refine what is promising, and name the outcome."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hmpmas.direct.local import Collocation
from hmpmas.direct.model import Model
from hmpmas.direct.optimum import Optimum
from hmpmas.direct.refine import Refinement, lowest_possible, refine
from hmpmas.direct.report import build_result, effort, local_optimum
from hmpmas.direct.search import Search, same_optimum
from hmpmas.problem.definition import Problem
from hmpmas.result.no_run import result_without_run
from hmpmas.result.types import CONVERGED, Result

_MOST_REFINED = 6
_INFEASIBLE = "Infeasible_Problem_Detected"

_MESSAGES = {
    CONVERGED: "Collocation converged, and a second integration reproduces the run.",
    "time_limit": "The time limit was reached. Raise solver.time_limit, or set solver.search to false.",
    "search_incomplete": "This run is a local optimum, but time ran out in the search. Raise solver.time_limit.",
    "grid_limit": "The mesh could not be refined to the tolerance. Raise solver.max_steps or solver.tolerance.",
    "iteration_limit": "IPOPT ran out of iterations. Smooth any kink (abs, min, max), or give a guess or a start.",
    "unbounded": "The cost falls without end. Bound the controls, or charge for them in the cost.",
    "not_reproduced": "A second integration does not reproduce the run. Look for a guard that is only grazed.",
    "stalled": "IPOPT could make no progress. Smooth any kink (abs, min, max), or give a guess or a start.",
}
_IPOPT_STATUSES = {
    "Maximum_WallTime_Exceeded": "time_limit",
    "Maximum_Iterations_Exceeded": "iteration_limit",
    "Diverging_Iterates": "unbounded",
}


def solve_direct(
    problem: Problem, start: Result | None = None, progress: Callable[[str], None] | None = None
) -> Result:
    # Trial points may overflow. What comes of them is judged by value.
    with np.errstate(all="ignore"):
        return _solve(Collocation(Model(problem), problem.settings), start, progress or (lambda line: None))


def _solve(collocation: Collocation, start: Result | None, say: Callable[[str], None]) -> Result:
    search = Search(collocation, say)
    search.run(start, collocation.settings.search)
    if not search.optima and not search.failures:
        message = (
            f"No run with constant controls can be simulated: {search.simulation_error}. "
            "Check the dynamics and the cost, or give a start."
        )
        return result_without_run(collocation.model.stated, "not_finite", message, effort(collocation))
    refined = _refine_promising(collocation, search, say)
    if not any(found.status == CONVERGED for found in refined) and _seems_infeasible(search, refined):
        closest = _least_breach(collocation, start, say)
        if closest is not None and closest.objective > collocation.settings.tolerance:
            return _infeasible(collocation, closest)
        if closest is not None and (feasible := collocation.solve(closest.legs)).solved:
            refined.append(refine(collocation, feasible, say))
    return _conclude(collocation, search, refined)


def _refine_promising(
    collocation: Collocation, search: Search, say: Callable[[str], None]
) -> list[Refinement]:
    """Each coarse optimum that its mesh's error could make the best."""
    refined: list[Refinement] = []
    for optimum in search.optima:
        best = min((found.optimum.cost for found in refined if found.status == CONVERGED), default=np.inf)
        if len(refined) == _MOST_REFINED or optimum.cost > best + 0.1 * optimum.sizes.cost:
            break
        if lowest_possible(collocation, optimum) < best + 1e-5 * optimum.sizes.cost:
            refined.append(refine(collocation, optimum, say))
    return refined


def _seems_infeasible(search: Search, refined: list[Refinement]) -> bool:
    problem = search.model.problem
    constrained = bool(problem.run_constraints) or any(phase.path_constraints for phase in problem.phases)
    return constrained and not search.collocation.out_of_time() and all(_lost(found) for found in refined)


def _lost(found: Refinement) -> bool:
    """Whether the optimum was an artefact of a coarse mesh."""
    return found.status == _INFEASIBLE


def _least_breach(
    collocation: Collocation, start: Result | None, say: Callable[[str], None]
) -> Optimum | None:
    collocation.elastic = True
    try:
        search = Search(collocation, say)
        search.run(start, collocation.settings.search)
        if not search.optima:
            return None
        closest = search.optima[0]
        for _ in range(2):
            finer = collocation.solve(
                [leg.split([3] * (len(leg.mesh) - 1)) for leg in closest.legs], warm=True
            )
            closest = finer if finer.solved else closest
        return closest
    finally:
        collocation.elastic = False


def _infeasible(collocation: Collocation, closest: Optimum) -> Result:
    worst = max(closest.breaches.values())
    names = ", ".join(repr(label) for label, breach in closest.breaches.items() if breach > 1e-3 * worst)
    message = (
        f"No run was found that meets the constraint {names}; this one comes closest. "
        "Relax the constraint, or widen the controls' bounds."
    )
    return build_result(
        collocation, Refinement(closest, residuals={"constraints": worst}), "infeasible", message
    )


def _conclude(collocation: Collocation, search: Search, refined: list[Refinement]) -> Result:
    diverged = [found for found in search.failures if _diverged(found)]
    if diverged or not refined:
        last = (diverged or search.failures)[0]
        status = "unbounded" if diverged else _status(last.solution.status)
        return build_result(collocation, Refinement(last), status, _MESSAGES[status])

    def rank(found: Refinement) -> tuple[bool, float]:
        # A run that did not converge is preferred only if it is clearly cheaper, and then the status says so.
        doubt = 0 if found.status == CONVERGED else 1e-4 + 3 * sum(found.residuals.values())
        # Of runs that cost the same but for the margins, the one with fewer switches.
        doubt += collocation.margin * len(found.optimum.endings)
        return _lost(found), found.optimum.cost + doubt * found.optimum.sizes.cost

    best = min(refined, key=rank)
    status = "search_incomplete" if search.cut_short and best.status == CONVERGED else _status(best.status)
    others = [(found.optimum, found.status == CONVERGED) for found in refined if not _lost(found)]
    others += [(coarse, False) for coarse in search.optima if all(coarse is not f.rounds[0] for f in refined)]
    listed, alternatives = [best.optimum], []
    for optimum, is_refined in others:
        if not any(same_optimum(optimum, known) for known in listed):
            listed.append(optimum)
            alternatives.append(local_optimum(optimum, is_refined))
    alternatives.sort(key=lambda other: other.cost)
    return build_result(collocation, best, status, _MESSAGES[status], alternatives)


def _diverged(failure: Optimum) -> bool:
    """Whether IPOPT left along runs that meet the constraints, with a cost that fell without end."""
    return failure.cost < -1e6 * failure.sizes.cost and failure.solution.feasible


def _status(name: str) -> str:
    return name if name in _MESSAGES else _IPOPT_STATUSES.get(name, "stalled")
