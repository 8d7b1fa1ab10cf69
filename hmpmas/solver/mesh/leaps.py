"""Where the Hamiltonian has several minima in a control, descent stays in the nearest. A leap reaches the lowest."""

from __future__ import annotations

from hmpmas.jit.language import Arena, Vector, compiled, copy, duplicate, flat, vector
from hmpmas.solver.linear_algebra import largest
from hmpmas.solver.local.constraints import priced_excess
from hmpmas.solver.local.forward import forward_pass
from hmpmas.solver.local.run import by_knot
from hmpmas.solver.local.workspace import Workspace
from hmpmas.solver.mesh.hamiltonian import hamiltonian_minimisation, new_minimiser
from hmpmas.solver.plan import forget_solution
from hmpmas.solver.status import Status

# Leaps change the costates, so if all of them together do not pay, ever fewer of the best are tried.
_ATTEMPTS = 8


@compiled
def leap(arena: Arena, work: Workspace, least_gain: float) -> bool:
    """True if leaps lower the cost. The legs then have the new controls."""
    run, trial = work.run, work.trial
    targets, savings = duplicate(arena, run.decisions), vector(arena, len(run.decisions))
    widths = vector(arena, len(run.decisions))
    for track in run.tracks:
        knots = track.leg.knots
        minimiser, n = new_minimiser(arena, work.stepper, track), track.model.states
        for knot, controls in enumerate(by_knot(track, targets)):
            node = knot * track.stride
            hamiltonian_minimisation(minimiser, track.rows[node], track.adjoint.costates[node], False)
            copy(controls, minimiser.point[n : n + len(controls)])
            for j in range(len(controls)):
                by_knot(track, savings)[knot, j] = minimiser.beyond_a_rise
                by_knot(track, widths)[knot, j] = (track.end - track.start) * (
                    knots[min(knot + 1, len(knots) - 1)] - knots[max(knot - 1, 0)]
                )
    before, least = run.cost + priced_excess(work.constraints, run), 0.0
    for _ in range(_ATTEMPTS if largest(savings) > 0 else 0):
        for i, saving in enumerate(savings):
            trial.decisions[i] = targets[i] if saving > least else run.decisions[i]
        if (
            forward_pass(trial, run) == Status.RUNNING
            and trial.cost + priced_excess(work.constraints, trial) < before - least_gain
        ):
            for track in trial.tracks:
                copy(flat(track.leg.controls), flat(track.controls))
                forget_solution(track.leg)
            return True
        least = _mean_above(savings, widths, least)
    return False


@compiled
def _mean_above(savings: Vector, widths: Vector, least: float) -> float:
    """Over time, so that the large savings within a jump of the control, which take none, do not set the measure."""
    saved, time = 0.0, 0.0
    for i, saving in enumerate(savings):
        if saving > least:
            saved, time = saved + saving * widths[i], time + widths[i]
    return saved / time if time > 0 else least
