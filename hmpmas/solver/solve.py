"""The HMP method's entry point."""

from __future__ import annotations

import time
from dataclasses import replace

from hmpmas.problem.definition import Problem
from hmpmas.result.no_run import chatter_message, result_without_run
from hmpmas.result.types import Result
from hmpmas.search.budget import Stop
from hmpmas.search.evidence import findings
from hmpmas.search.route_evidence import route_findings
from hmpmas.search.routes import RouteSearch
from hmpmas.search.search import Search
from hmpmas.solver.engine import Engine, Listener
from hmpmas.solver.local_solver import Sweeps
from hmpmas.solver.mesh.audit import Residual
from hmpmas.solver.outcome import Outcome
from hmpmas.solver.report import Report
from hmpmas.solver.route_solver import Routes
from hmpmas.solver.sensitivities import sensitivities
from hmpmas.solver.status import MESSAGES, Status
from hmpmas.unrolled.folding import folded, folded_in_order
from hmpmas.unrolled.legs import catalogue_of, is_plain
from hmpmas.unrolled.unfolding import as_start

_RESIDUALS = [residual.name.lower() for residual in Residual]
_BEATEN = (
    "A simulated policy costs less than this run, but no local solve converged from it. It may chatter or only just "
    "touch a threshold. Give the phases shortest durations, or raise solver.effort."
)


def solve_hmp(
    problem: Problem, start: Result | None, progress: Listener | None, trace: Listener | None
) -> Result:
    engine = engine_for(problem, progress, trace)
    if is_plain(problem):
        return _solve_in_order(engine, start)
    catalogue = catalogue_of(problem)
    if problem.has_exits:
        return _solve_among_routes(Routes(problem, catalogue, engine), engine, start)
    return folded_in_order(catalogue, problem, _solve_in_order(engine, start and as_start(catalogue, start)))


def engine_for(problem: Problem, progress: Listener | None = None, trace: Listener | None = None) -> Engine:
    plain = problem if is_plain(problem) else catalogue_of(problem).with_settings(problem.settings)
    return Engine(plain, progress, trace)


def _solve_in_order(engine: Engine, start: Result | None) -> Result:
    search = Search(Sweeps(engine))
    search.run(start)
    outcome = search.optima.best()
    if outcome is None:
        return _no_run(engine.problem, engine)
    evidence, runners_up = findings(search, outcome)
    status = _verdict(engine, outcome, search.budget.stop is Stop.TIME_LIMIT)
    return replace(_result(engine, outcome, status), alternatives=runners_up, search=evidence)


def _solve_among_routes(routes: Routes, engine: Engine, start: Result | None) -> Result:
    search, problem = RouteSearch(routes), routes.problem
    search.run(routes.given(start), is_guess=start is None)
    if (best := search.best()) is None and routes.chatter:
        phases, ends = routes.chatter
        message = chatter_message(problem, phases, problem.start.value + ends[-1])
        return result_without_run(problem, Status.CHATTERS.name.lower(), message, _effort(engine))
    if best is None:
        return _no_run(problem, engine)
    assert isinstance(best.outcome, Outcome)
    own = routes.along(best.route)[0]
    status = _verdict(own, best.outcome, search.stop is Stop.TIME_LIMIT)
    if search.has_found_nothing_feasible() and best.outcome.culprit and search.stop is not Stop.TIME_LIMIT:
        status = Status.INFEASIBLE
    plain = _result(own, best.outcome, status)
    if plain.converged and search.is_beaten(best.outcome):
        plain = replace(plain, status=Status.STALLED.name.lower(), message=_BEATEN, sensitivities={})
    evidence, runners_up = route_findings(routes.catalogue, search, best)
    return folded(
        routes.catalogue, problem, best.route, replace(plain, alternatives=runners_up, search=evidence)
    )


def _no_run(problem: Problem, engine: Engine) -> Result:
    status = Status.TIME_LIMIT if engine.clock.has_run_out() else Status.NOT_FINITE
    message = MESSAGES[status].format(residual=" before any run was found")
    return result_without_run(problem, status.name.lower(), message, _effort(engine))


def _result(engine: Engine, outcome: Outcome, status: Status) -> Result:
    report = Report(engine, outcome)
    return Result(
        problem=engine.problem,
        method="hmp",
        status=status.name.lower(),
        message=_message(engine.problem, status, outcome),
        cost=report.tables.cost,
        terminal_cost=report.tables.terminal_cost,
        phases={phase.name: phase for phase in report.phases},
        switches=tuple(report.switches()),
        residuals=dict(zip(_RESIDUALS, outcome.residuals, strict=True)),
        # Away from an optimum the costates do not give them.
        sensitivities=sensitivities(engine, outcome, report) if status is Status.CONVERGED else {},
        constraints=report.constraints(priced=status is Status.CONVERGED),
        alternatives=(),
        history=tuple(report.history()),
        warnings=tuple(report.warnings()),
        effort=_effort(engine),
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
        "local_solves": engine.context.local_solves,
        "seconds": time.monotonic() - engine.began,
        "native": 1,
    }
