"""From rough optima to the answer, with as few precise solves as will settle which is cheapest."""

from __future__ import annotations

from hmpmas.search.budget import Budget
from hmpmas.search.courses import Courses
from hmpmas.search.interface import LocalSolver, Solved
from hmpmas.search.optima import Optima

_MOST_REFINED = 30
# So many runs that rough costs cannot rank are sharpened, before one is chosen for the dearest solve.
_SHORTLIST = 4
# In a level valley any number of runs could be the cheapest. So many refinements in a row may gain nothing, or fewer
# if they only check a near tie. One that goes all the way to the tolerance counts as the third number.
_FRUITLESS, _FRUITLESS_FOR_TIES, _OF_A_FINAL = 10, 3, 3


def refine(
    solver: LocalSolver[Solved], optima: Optima[Solved], courses: Courses[Solved], budget: Budget
) -> None:
    """Solve precisely each optimum that could still be the cheapest, and then look again at the near ties."""
    sharpened, fruitless = _sharpen_shortlist(solver, optima, courses, budget), 0
    for _ in range(_MOST_REFINED):
        courses.expand(budget, widely=True)
        best, proven, rough = optima.best(), optima.proven_cost(), optima.promising()
        if best and best.final and fruitless >= (_FRUITLESS if rough else _FRUITLESS_FOR_TIES):
            return
        if rough is None and not budget.is_spent():
            rough = next((each for each in optima.near_ties() if each not in sharpened), None)
        if rough is None:
            return
        budget.out_of_time()
        precise = solver.refine(rough, proven)
        if precise is None or not (precise.feasible or precise.status == "infeasible"):
            # The rough run stands, so that nothing dearer is passed off as the answer.
            return
        optima.replace(rough, precise)
        sharpened.append(precise)
        if optima.proven_cost() < proven - precise.uncertainty:
            fruitless = 0
        else:
            fruitless += _OF_A_FINAL if precise.final else 1
        if not precise.final or (precise.feasible and not precise.may_press):
            courses.expanded.add(precise)
        if budget.out_of_time():
            return


def _sharpen_shortlist(
    solver: LocalSolver[Solved], optima: Optima[Solved], courses: Courses[Solved], budget: Budget
) -> list[Solved]:
    sharpened = list[Solved]()
    while len(sharpened) < _SHORTLIST and len(rivals := optima.contenders()) > 1:
        rough = next((each for each in rivals if each not in sharpened and not each.final), None)
        if rough is None or budget.out_of_time():
            break
        sharper = solver.refine(rough, rivals[0].cost + rivals[0].uncertainty)
        if sharper is None or not sharper.converged:
            break
        optima.replace(rough, sharper)
        sharpened.append(sharper)
        if not sharper.final or not sharper.may_press:
            courses.expanded.add(sharper)
    return sharpened
