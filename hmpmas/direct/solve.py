"""The direct method's entry point: the search with collocation as its local solver, and the name of the outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hmpmas.direct.local import LARGEST, Collocation, size_of
from hmpmas.direct.local_solver import Transcriptions
from hmpmas.direct.model import Model
from hmpmas.direct.optimum import Optimum
from hmpmas.direct.outcome import Outcome
from hmpmas.direct.refine import Refinement
from hmpmas.direct.report import build_result, effort
from hmpmas.errors import InputError
from hmpmas.problem.definition import Problem
from hmpmas.result.no_run import result_without_run
from hmpmas.result.types import CONVERGED, Result
from hmpmas.search.budget import Stop
from hmpmas.search.evidence import findings
from hmpmas.search.interface import Start
from hmpmas.search.search import Search
from hmpmas.unrolled.folding import folded_in_order
from hmpmas.unrolled.legs import catalogue_of, features_of, is_plain
from hmpmas.unrolled.unfolding import as_start

# A start's states stop growing at this factor. The second is for unstable modes, if the first leads to nothing.
_CEILINGS = (1e12, 10.0)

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


def solve_direct(
    problem: Problem, start: Result | None = None, progress: Callable[[str], None] | None = None
) -> Result:
    if problem.groups and (size := size_of(problem)) > LARGEST:
        raise InputError(
            f"the direct method holds at most {LARGEST} states and controls of a model with groups, and this has "
            f"{size:,}; use the default method, or try the direct one with fewer members"
        )
    if features := features_of(problem):
        raise InputError(f"the direct method cannot take {' or '.join(features)}; use the default method")
    if not is_plain(problem):
        catalogue = catalogue_of(problem)
        plain = solve_direct(
            catalogue.with_settings(problem.settings), start and as_start(catalogue, start), progress
        )
        return folded_in_order(catalogue, problem, plain)
    # Trial points may overflow. What comes of them is judged by value.
    with np.errstate(all="ignore"):
        return _solve(Collocation(Model(problem), problem.settings), start, progress or (lambda line: None))


def _solve(collocation: Collocation, start: Result | None, say: Callable[[str], None]) -> Result:
    solver, search = _search(collocation, start, say)
    if (best := search.optima.best()) is None:
        message = (
            f"No run with constant controls can be simulated: {solver.simulation_error}. "
            "Check the dynamics and the cost, or give a start."
        )
        return result_without_run(solver.problem, "not_finite", message, effort(collocation))
    if not best.feasible and _has_constraints(solver.problem) and not collocation.out_of_time():
        closest = _least_breach(collocation, start, say)
        if closest and closest.cost > collocation.settings.tolerance:
            return _infeasible(collocation, closest.optimum)
        found = closest and solver.solve(
            Start(closest.course, closest.ends, closest.optimum.legs), rough=False, keen=False
        )
        if found and found.feasible:
            best = search.optima.add(found)
    status = "stalled" if best.status == "infeasible" else best.status
    if best.converged and (search.budget.stop is Stop.TIME_LIMIT or not best.final):
        status = "search_incomplete" if best.final else "time_limit"
    evidence, runners_up = findings(search, best)
    result = build_result(collocation, best.found, status, _MESSAGES[status])
    return replace(result, alternatives=runners_up, search=evidence)


def _search(
    collocation: Collocation, start: Result | None, say: Callable[[str], None]
) -> tuple[Transcriptions, Search[Outcome]]:
    for ceiling in _CEILINGS:
        search = Search(solver := Transcriptions(collocation, say, ceiling))
        search.run(start)
        if search.optima.standing() or search.budget.stop is Stop.TIME_LIMIT:
            break
    return solver, search


def _has_constraints(problem: Problem) -> bool:
    return bool(problem.run_constraints) or any(phase.path_constraints for phase in problem.phases)


def _least_breach(
    collocation: Collocation, start: Result | None, say: Callable[[str], None]
) -> Outcome | None:
    collocation.elastic = True
    try:
        return _search(collocation, start, say)[1].optima.cheapest()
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
