"""The HMP method's entry point."""

from __future__ import annotations

import time

from hmpmas.problem.definition import Problem
from hmpmas.result.no_run import result_without_run
from hmpmas.result.types import Result
from hmpmas.search.budget import Stop
from hmpmas.search.evidence import findings
from hmpmas.search.search import Search
from hmpmas.solver.engine import Engine, Listener
from hmpmas.solver.local_solver import Sweeps
from hmpmas.solver.mesh.audit import Residual
from hmpmas.solver.outcome import Outcome
from hmpmas.solver.report import Report
from hmpmas.solver.sensitivities import sensitivities
from hmpmas.solver.status import MESSAGES, Status

_RESIDUALS = [residual.name.lower() for residual in Residual]


def solve_hmp(
    problem: Problem, start: Result | None, progress: Listener | None, trace: Listener | None
) -> Result:
    engine = Engine(problem, progress, trace)
    search = Search(solver := Sweeps(engine))
    search.run(start)
    outcome = search.optima.best()
    if outcome is None:
        status = Status.TIME_LIMIT if engine.clock.has_run_out() else Status.NOT_FINITE
        message = MESSAGES[status].format(residual=" before any run was found")
        return result_without_run(problem, status.name.lower(), message, _effort(engine))
    status, report = _verdict(engine, outcome, search.budget.stop is Stop.TIME_LIMIT), Report(engine, outcome)
    evidence, runners_up = findings(solver, search, outcome)
    return Result(
        problem=problem,
        method="hmp",
        status=status.name.lower(),
        message=_message(problem, status, outcome),
        cost=report.tables.cost,
        terminal_cost=report.tables.terminal_cost,
        phases={phase.name: phase for phase in report.phases},
        switches=tuple(report.switches()),
        residuals=dict(zip(_RESIDUALS, outcome.residuals, strict=True)),
        # Away from an optimum the costates do not give them.
        sensitivities=sensitivities(engine, outcome, report) if status is Status.CONVERGED else {},
        constraints=report.constraints(priced=status is Status.CONVERGED),
        alternatives=runners_up,
        history=tuple(report.history()),
        warnings=tuple(report.warnings()),
        effort=_effort(engine),
        search=evidence,
    )


def _verdict(engine: Engine, outcome: Outcome, cut_short: bool) -> Status:
    if outcome.converged and not outcome.final:
        # A rough optimum that could not be refined.
        return Status.TIME_LIMIT if engine.clock.has_run_out() else Status.STALLED
    if outcome.converged and cut_short:
        return Status.SEARCH_INCOMPLETE
    if outcome.code is Status.INFEASIBLE and cut_short:
        return Status.TIME_LIMIT
    if outcome.code is Status.INFEASIBLE and outcome.culprit is None:
        # Every policy has some course, so a guard cannot make a problem infeasible.
        return Status.STALLED
    return outcome.code


def _message(problem: Problem, status: Status, outcome: Outcome) -> str:
    if status is Status.CONVERGED:
        return MESSAGES[status]
    largest, name = max(zip(outcome.residuals, _RESIDUALS, strict=True))
    tolerance = problem.settings.tolerance
    residual = f", and the residual {name} is {largest:.2g} against a tolerance of {tolerance:g}"
    if largest <= tolerance:
        residual = f" before the run had settled, though its largest residual, {name}, is only {largest:.2g}"
    culprit = f"the constraint '{outcome.culprit}'"
    if status is Status.IMPULSE:
        phase = problem.phases[outcome.solution.impulse_leg]
        culprit = (
            f"the control '{list(phase.controls)[outcome.solution.impulse_control]}' in phase {phase.name}"
        )
    return MESSAGES[status].format(residual=residual, culprit=culprit)


def _effort(engine: Engine) -> dict[str, float]:
    return {
        "sweeps": engine.context.sweeps,
        "iterations": engine.context.iterations,
        "local_solves": engine.local_solves,
        "seconds": time.monotonic() - engine.began,
        "native": 1,
    }
