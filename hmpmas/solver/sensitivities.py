"""d cost / d value for every override key, read off the costates with no further solve."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from hmpmas.model.buffers import evaluate
from hmpmas.model.chain_rule import by_override_key
from hmpmas.model.compiled import run_labels
from hmpmas.problem.expression import Expression
from hmpmas.solver.audit import Audit
from hmpmas.solver.plan import Key
from hmpmas.solver.sweep import Sweep


def sensitivities(audit: Audit) -> dict[str, float]:
    """At an optimum the policy's own response drops out, so each slope is that of the Lagrangian."""
    sweep = audit.coarse
    problem, first = sweep.context.problem, sweep.stages[0]
    slopes = [
        *_through_kernels(sweep),
        *zip(problem.initial.values(), first.costates[0, first.layout.states].tolist(), strict=True),
        *_through_control_bounds(audit.fine),
        *sweep.schedule.slopes(sweep.times, sweep.jumps),
    ]
    for place, label in enumerate(run_labels(problem)):
        limit, price = (
            problem.run_constraints[label],
            audit.plan.multipliers.get(Key("run", -1, place), np.zeros(1))[0],
        )
        slopes.append((limit.bound_expression, float(price if limit.relation == ">=" else -price)))
    return by_override_key(problem, slopes) | _of_pinned_controls(audit.fine)


def _of_pinned_controls(sweep: Sweep) -> dict[str, float]:
    """For each control that is held at one value in every phase that has it."""
    phases = sweep.context.problem.phases
    values: defaultdict[str, set[float]] = defaultdict(set)
    for phase in phases:
        for name, bounds in phase.controls.items():
            values[name] |= {bounds.lower, bounds.upper}
    slopes = {name: 0.0 for name in values if len(values[name]) == 1}
    for stage, phase in zip(sweep.stages, phases, strict=False):
        for column, name in enumerate(phase.controls):
            if name in slopes:
                slopes[name] += float(stage.gradient[:, column].sum())
    return slopes


def _through_kernels(sweep: Sweep) -> Iterator[tuple[Expression, float]]:
    parameters = sweep.context.parameters
    total = np.zeros(len(parameters))
    for stage in sweep.stages if parameters else ():
        total += evaluate(stage.phase.kernels.parameter_gradient, *stage.step_inputs, stage.costates[1:])[
            0
        ].sum(axis=0)
        at_exit = [array[None] for array in (*stage.exit_inputs, stage.costate_after, stage.multiplier)]
        total += evaluate(stage.exit_kernels.parameter_gradient, *at_exit)[0][0]
    return zip(parameters, total.tolist(), strict=True)


def _through_control_bounds(sweep: Sweep) -> Iterator[tuple[Expression, float]]:
    """Where a control presses on a bound, it would follow that bound."""
    for stage, phase in zip(sweep.stages, sweep.context.problem.phases, strict=False):
        near = 1e-12 * stage.phase.reach(stage.controls)
        lower = (np.maximum(stage.gradient, 0.0) * (stage.controls <= stage.phase.lower + near)).sum(axis=0)
        upper = (np.minimum(stage.gradient, 0.0) * (stage.controls >= stage.phase.upper - near)).sum(axis=0)
        for bounds, at_lower, at_upper in zip(
            phase.controls.values(), lower.tolist(), upper.tolist(), strict=True
        ):
            yield bounds.lower_expression, at_lower
            yield bounds.upper_expression, at_upper
