"""The lines of `--trace`."""

from __future__ import annotations

from collections.abc import Callable

from hmpmas.problem.definition import Problem
from hmpmas.solver.context import Direction, Loop, TraceLine
from hmpmas.solver.mesh.audit import Residual
from hmpmas.solver.plan import End, Plan
from hmpmas.solver.solution import Solution
from hmpmas.solver.status import Status

_HEADINGS = (
    "  iter  loop   direction     steps             cost  violation  remaining   barrier   damping  length"
)


class Tracer:
    def __init__(self, problem: Problem, write: Callable[[str], None]) -> None:
        self._problem, self._write = problem, write
        self._controlled: list[int] = []
        self._count = 0

    def local_solve(self, number: int, plan: Plan, aim: float) -> None:
        endings = [End(leg.ending) for leg in plan.legs]
        course = " > ".join(
            f"{phase.name} ({ending.name.lower()})"
            for phase, ending in zip(self._problem.phases, endings, strict=False)
        )
        self._controlled, self._count = [k for k, ending in enumerate(endings) if ending is End.OPTIMAL], 0
        self._write(f"local solve {number}, to {aim:g}: {course}")
        self._write(_HEADINGS + "  controlled times, and H(t-) - H(t+)" * bool(self._controlled))

    def iteration(self, line: TraceLine) -> None:
        if line.loop == Loop.GRID:
            residuals = zip(Residual, line.residuals.tolist(), strict=True)
            self._write(
                f"        audit of {line.steps} steps: "
                + ", ".join(f"{key.name.lower()} {x:.0e}" for key, x in residuals)
            )
            return
        self._count += 1
        loop, direction = (
            Loop(line.loop).name.lower(),
            Direction(line.direction).name.lower().replace("_", "-"),
        )
        times, jumps, origin = line.times, line.jumps, self._problem.start.value
        self._write(
            f"{self._count:6}  {loop}  {direction:<12} {line.steps:6} {line.cost:16.10g} {line.violation:10.1e} "
            f"{line.remaining:10.1e} {line.barrier:9.1e} {line.damping:9.1e} {line.step_length:7.2g}"
            + "".join(f"  t_s{k + 1} {origin + times[k]:.7g} {jumps[k]:+.1e}" for k in self._controlled)
        )

    def verdict(self, solution: Solution) -> None:
        status = Status(solution.status)
        text = "        " + (
            "at a known optimum" if status is Status.AT_A_KNOWN_OPTIMUM else status.name.lower()
        )
        self._write(text + (f", cost {solution.audit.fine.run.cost:.10g}" if solution.has_run else ""))
