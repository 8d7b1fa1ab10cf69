"""Where each quantity sits in the rows that the kernels pass from step to step."""

from __future__ import annotations

from hmpmas.problem.definition import Autonomous, Problem


class Layout:
    """A row is: states, constrained integrals, controls, time, the phase's duration; then cost, penalty and
    roughness, which nothing depends on. A costate row covers the part before them.

    Carrying time, duration and the last control makes every step a function of the row before it alone.
    """

    def __init__(self, problem: Problem, index: int) -> None:
        phase = problem.phases[index]
        self.n_states = len(phase.states)
        self.n_controls = len(phase.controls)
        self.n_integrals = sum(limit.kind == "integral" for limit in problem.run_constraints.values())
        self.has_guard = isinstance(phase.until, Autonomous)
        # What must stay below zero along the phase: its path constraints, then its guard.
        self.n_watched = len(phase.path_constraints) + self.has_guard

        integrated = self.n_states + self.n_integrals
        self.states = slice(0, self.n_states)
        self.integrated = slice(0, integrated)
        self.controls = slice(integrated, integrated + self.n_controls)
        self.time = self.controls.stop
        self.duration = self.time + 1
        self.n_costates = self.cost = self.time + 2
        self.penalty = self.cost + 1
        self.roughness = self.cost + 2
        self.width = self.cost + 3
