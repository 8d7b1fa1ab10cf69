"""The HMP method's entry point."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from hmpmas.model.compiled import lock
from hmpmas.problem.definition import Problem
from hmpmas.result.no_run import result_without_run
from hmpmas.result.types import CONVERGED, Result
from hmpmas.solver import report
from hmpmas.solver.audit import Audit
from hmpmas.solver.context import Context
from hmpmas.solver.descent import Accuracy
from hmpmas.solver.local import Outcome
from hmpmas.solver.search import Search
from hmpmas.solver.sensitivities import sensitivities
from hmpmas.solver.status import DOMINATED, MESSAGES, OUTDONE, Obstacle


def solve_hmp(problem: Problem, start: Result | None, progress: Callable[[str], None] | None) -> Result:
    # Trial steps may overflow; they are then rejected.
    with lock, np.errstate(all="ignore"):
        context = Context(problem, progress)
        search = Search(context)
        search.run(start)
        outcome = search.optima.best()
        audit = _final_audit(outcome) if outcome else None
        if outcome is None or audit is None:
            status = _verdict(outcome, search.cut_short)[0] if outcome else "not_finite"
            status = status if status == "unbounded" or status.endswith("_limit") else "not_finite"
            return result_without_run(problem, status, MESSAGES[status], _effort(context))
        phases = [report.phase_result(audit, stage) for stage in audit.fine.stages]
        status, message = _verdict(outcome, search.cut_short)
        return Result(
            problem=problem,
            method="hmp",
            status=status,
            message=message,
            cost=audit.fine.cost,
            terminal_cost=audit.nodes[-1].terminal_cost,
            phases={phase.name: phase for phase in phases},
            switches=tuple(report.switches(audit, phases)),
            residuals=audit.residuals(),
            # Away from an optimum the costates do not give them.
            sensitivities=sensitivities(audit) if status == CONVERGED else {},
            constraints=report.constraint_results(audit, priced=status == CONVERGED),
            alternatives=tuple(map(report.local_optimum, search.optima.others(outcome))),
            history=outcome.plan.history,
            warnings=tuple(report.warnings(audit, phases)),
            effort=_effort(context),
        )


def _final_audit(outcome: Outcome) -> Audit | None:
    if outcome.audit and outcome.final:
        return outcome.audit
    try:
        return Audit(outcome.descent, Accuracy.for_answer(outcome.descent.sweep.context.settings.tolerance))
    except Obstacle:
        return None


def _verdict(outcome: Outcome, cut_short: bool) -> tuple[str, str]:
    status, culprit = outcome.status, outcome.culprit
    if status == CONVERGED and not outcome.final:
        # A rough optimum that could not be refined.
        status = "time_limit" if outcome.descent.sweep.context.out_of_time() else "stalled"
    elif cut_short and status in (CONVERGED, "infeasible", DOMINATED):
        status = "search_incomplete" if status == CONVERGED else "time_limit"
    elif status == OUTDONE:
        status = "stalled"
    if status in ("infeasible", DOMINATED):
        if culprit and culprit.key.kind in ("path", "run"):
            label = report.constraint_label(outcome.descent.sweep.context.problem, culprit.key)
            return "infeasible", MESSAGES["infeasible"].format(culprit=f"the constraint '{label}'")
        status = "stalled"
    return status, MESSAGES[status]


def _effort(context: Context) -> dict[str, float]:
    return {
        "sweeps": context.sweeps,
        "local_solves": context.local_solves,
        "seconds": time.monotonic() - context.began,
        "native": int(context.native),
    }
