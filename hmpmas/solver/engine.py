"""The way into the compiled solver, for one call of `hmpmas.solve`."""

from __future__ import annotations

import copy
import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hmpmas.jit.language import Arena, compiled, release
from hmpmas.jit.library import Library
from hmpmas.model import system
from hmpmas.model.compiled import model_for
from hmpmas.model.kernels import lock
from hmpmas.problem.definition import Problem
from hmpmas.result.types import Array
from hmpmas.solver.context import Call, Context, TraceLine
from hmpmas.solver.integration.fitting import SMOOTH
from hmpmas.solver.integration.simulation import Recipe, simulate
from hmpmas.solver.integration.stepper import CLASSICAL, RADAU
from hmpmas.solver.integration.wandering import Journey, wander
from hmpmas.solver.local.schedule import course_is_possible
from hmpmas.solver.local_solve import solve_locally
from hmpmas.solver.mesh.levels import Levels, measure_levels
from hmpmas.solver.plan import Leg, Plan
from hmpmas.solver.screening import Batch, Rival, rival_hamiltonians, simulate_batch
from hmpmas.solver.solution import Job, Solution
from hmpmas.solver.status import Status
from hmpmas.solver.tables import Tables, tabulate
from hmpmas.solver.trace_text import Tracer

Listener = Callable[[str], None]
F = TypeVar("F", bound=Callable[..., Any])


@compiled
def _free(arena: Arena) -> None:
    release(arena)


@functools.cache
def library() -> Library:
    entries: list[Callable[..., Any]] = [
        simulate,
        simulate_batch,
        wander,
        course_is_possible,
        solve_locally,
        rival_hamiltonians,
        measure_levels,
        tabulate,
        _free,
    ]
    found = Library(entries, sources=[Path(__file__).parent, Path(system.__file__).parent])
    Memory.__del__ = found.finaliser(_free)  # type: ignore[attr-defined]
    return found


class Memory(Arena):
    """An arena that is released with the last view of anything in it."""


class Clock:
    """Answers the calls of compiled code. It holds no run, so that runs are freed as soon as they are dropped."""

    def __init__(self, context: Context, seconds: float, compile_more: Callable[[], None]) -> None:
        self._context, self._compile_more = context, compile_more
        self._began, self._seconds = time.monotonic(), seconds
        # Of those seconds.
        self.share = 1.0
        self.tracer: Tracer | None = None

    def __call__(self) -> None:
        context = self._context
        if context.call == Call.TRACE and self.tracer:
            self.tracer.iteration(context.line)
        elif context.call == Call.SECOND_ORDER:
            began = time.monotonic()
            self._compile_more()
            context.has_second_order = True
            self._began += time.monotonic() - began
        self.read()

    def read(self) -> None:
        self._context.stop = Status.TIME_LIMIT if self.has_run_out() else Status.RUNNING

    def has_run_out(self) -> bool:
        return time.monotonic() - self._began > self.share * self._seconds


class Engine:
    def __init__(
        self, problem: Problem, progress: Listener | None = None, trace: Listener | None = None
    ) -> None:
        self.began = time.monotonic()
        self.problem, self.settings, self._progress = problem, problem.settings, progress
        with lock:
            self._library = library()
        self.model = model_for(problem)
        self.horizon: float = self.model.system.horizon
        settings = problem.settings
        self.context = context = Context(
            tolerance=settings.tolerance,
            steps=settings.steps,
            max_steps=settings.max_steps,
            max_iterations=settings.max_iterations,
        )
        context.system, context.explicit, context.implicit = self.model.system, CLASSICAL, RADAU
        self.clock = Clock(context, settings.time_limit, self.model.kernels.add_second_order)
        context.listener = id(self.clock)
        self._trace = trace
        self._tracer: Tracer | None = None
        if trace:
            context.tracing, context.line = True, TraceLine()
            self._tracer = Tracer(problem, trace)

    def along(self, problem: Problem, route: Sequence[int]) -> Engine:
        """For a problem that is these of the phases, in this order. The two share their clock and their counts."""
        engine = copy.copy(self)
        engine.problem, engine.model = problem, self.model.along(problem, route)
        engine._tracer = Tracer(problem, self._trace) if self._trace else None
        return engine

    def _call(self, function: F) -> F:
        self.context.system, self.clock.tracer = self.model.system, self._tracer
        return self._library[function]

    def wander(self, journey: Journey) -> Plan:
        return self._call(wander)(Memory(), self.context, journey)

    def simulate(self, legs: Sequence[Leg], levels: Array, choices: Array, least_steps: int) -> Plan:
        """The arguments are the fields of a `Recipe`."""
        recipe = Recipe(smoothness=SMOOTH, least_steps=least_steps)
        recipe.levels, recipe.choices = levels, choices
        if legs:
            recipe.legs = list(legs)
        return self._call(simulate)(Memory(), self.context, recipe)

    def simulate_batch(self, batch: Batch) -> None:
        self._call(simulate_batch)(Memory(), self.context, batch)

    def rival_hamiltonians(self, solution: Solution, rival: Rival) -> None:
        self._call(rival_hamiltonians)(Memory(), solution, rival)

    def is_possible(self, plan: Plan) -> bool:
        return self._call(course_is_possible)(Memory(), self.context, plan)

    def solve(self, job: Job) -> Solution:
        self.context.local_solves += 1
        job.grid = Memory()
        if self._tracer:
            self._tracer.local_solve(self.context.local_solves, job.plan, job.aim)
        self.clock.read()
        solution = self._call(solve_locally)(Memory(), self.context, job)
        if self._tracer:
            self._tracer.verdict(solution)
        return solution

    def levels(self, solution: Solution, knots: int) -> Array:
        levels, values = Levels(), np.empty(knots)
        levels.values = values
        self._call(measure_levels)(Memory(), solution, levels)
        return values

    def tabulate(self, solution: Solution) -> Tables:
        return self._call(tabulate)(Memory(), solution)

    def report(self, text: str) -> None:
        if self._progress:
            self._progress(text)
