"""From an audited outcome to the parts of a `Result`."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hmpmas.model.compiled import run_labels
from hmpmas.problem.definition import Autonomous, Problem
from hmpmas.result.types import CONVERGED, ConstraintResult, LocalOptimum, PhaseResult, Switch, course_label
from hmpmas.solver.audit import Audit
from hmpmas.solver.local import Outcome
from hmpmas.solver.plan import ENDINGS, Key
from hmpmas.solver.sweep import Stage


def phase_result(audit: Audit, stage: Stage) -> PhaseResult:
    phase, layout = audit.fine.context.problem.phases[stage.index], stage.layout
    nodes, masses = audit.nodes[stage.index], audit.masses(stage)
    rows, costates, hamiltonian = stage.rows[1:], nodes.costates, nodes.hamiltonian
    t = stage.start + stage.duration * stage.nodes
    t[-1] = stage.finish
    if stage.duration == 0:
        ends = [0, -1]
        t, rows, hamiltonian = t[ends], rows[ends], hamiltonian[ends]
        costates, masses = costates[ends], np.outer([0.0, 1.0], masses.sum(axis=0))
    binding = masses.sum(axis=0) > 0
    return PhaseResult(
        name=phase.name,
        ending=ENDINGS[stage.mode],
        t=t,
        states=dict(zip(phase.states, rows[:, layout.states].T.copy(), strict=True)),
        controls={
            name: np.clip(series, bounds.lower, bounds.upper)
            for (name, bounds), series in zip(phase.controls.items(), rows[:, layout.controls].T, strict=True)
        },
        costates=dict(zip(phase.states, costates[:, layout.states].T.copy(), strict=True)),
        hamiltonian=hamiltonian.copy(),
        cost=rows[:, layout.cost].copy(),
        path_multipliers={
            label: masses[:, place].copy()
            for place, label in enumerate(phase.path_constraints)
            if binding[place]
        },
        guard_multipliers=masses[:, -1].copy() if layout.has_guard and binding[-1] else None,
    )


def switches(audit: Audit, phases: list[PhaseResult]) -> Iterator[Switch]:
    for stage, before, after in zip(audit.fine.stages, phases, phases[1:], strict=False):
        until = audit.fine.context.problem.phases[stage.index].until
        multiplier = stage.multiplier[0] - audit.plan.multipliers.get(Key("met", stage.index), np.zeros(1))[0]
        if isinstance(until, Autonomous) and until.guard.relation == "<=":
            multiplier = -multiplier
        yield Switch(
            before.end, float(before.hamiltonian[-1]), float(after.hamiltonian[0]), float(multiplier) + 0.0
        )


def constraint_label(problem: Problem, key: Key) -> str:
    if key.kind == "run":
        return run_labels(problem)[key.place]
    return list(problem.phases[key.phase].path_constraints)[key.place]


def constraint_results(audit: Audit, priced: bool) -> dict[str, ConstraintResult]:
    """Multipliers are shadow prices only at an optimum."""
    problem, results = audit.fine.context.problem, {}
    for constraint in audit.constraints.all:
        if constraint.key.kind not in ("path", "run"):
            continue
        label, excess = constraint_label(problem, constraint.key), audit.peaks(constraint) + constraint.bound
        slack = -float(np.abs(excess[0]) if constraint.equality else excess.max())
        price = float(audit.constraints.multipliers[constraint.places].sum()) if priced else math.nan
        if constraint.key.kind == "run":
            results[label] = ConstraintResult(problem.run_constraints[label].kind, slack, price)
        else:
            earlier = results.get(label, ConstraintResult("path", np.inf, 0.0))
            results[label] = ConstraintResult("path", min(slack, earlier.slack), price + earlier.shadow_price)
    return results


def local_optimum(outcome: Outcome) -> LocalOptimum:
    sweep = outcome.descent.sweep
    course = course_label(sweep.context.problem, [stage.duration for stage in sweep.stages])
    return LocalOptimum(
        outcome.cost, tuple(sweep.times[1:-1]), course, refined=outcome.final and outcome.status == CONVERGED
    )


def warnings(audit: Audit, phases: list[PhaseResult]) -> Iterator[str]:
    problem, negative = audit.fine.context.problem, set()
    if (
        margins := audit.descent.constraints.cost_of_margins()
    ) > 100 * problem.settings.tolerance * audit.scale:
        yield f"Keeping clear of a guard adds about {margins:.2g} to the cost. A smaller solver.tolerance lessens that."
    for index, (phase, result) in enumerate(zip(problem.phases, phases, strict=False)):
        if isinstance(phase.until, Autonomous):
            guard = f"'{phase.until.guard.text}' in phase {phase.name}"
            held, grazes = result.guard_multipliers is not None, Key("rate", index) in audit.plan.multipliers
            if held:
                yield f"The policy holds the state just short of {guard}. A small error would end the phase early."
            elif grazes:
                yield f"The policy only just meets {guard}. A small error would miss it."
        compartments = {end for flow in phase.flows for end in (flow.source, flow.target)}
        largest = max(float(np.abs(series).max()) for series in result.states.values())
        for name, series in result.states.items():
            if name in compartments and name not in negative and series.min() < -1e-6 * largest:
                negative.add(name)
                yield (
                    f"Compartment {name} goes negative in phase {phase.name} ({series.min():.3g} at "
                    f"t = {result.t[series.argmin()]:.4g}). Does each flow out of it stop when it is empty?"
                )
