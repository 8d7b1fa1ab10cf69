"""A local solve of one course: descend, audit, refine the grid, and again, until the audit passes."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace


from hmpmas.result.types import CONVERGED
from hmpmas.solver.audit import Audit
from hmpmas.solver.context import Context
from hmpmas.solver.descent import Accuracy, Descent, Remodel
from hmpmas.solver.plan import Mode, Plan
from hmpmas.solver.refinement import GAP_SHARE, refined
from hmpmas.solver.status import Obstacle, Stop
from hmpmas.solver.sweep import Sweep

_MOST_GRIDS = 60
_MOST_SETBACKS = 4
# The first grid is seldom the last, so it is not worth the full precision.
_FIRST_PRECISION = 1e-7


@dataclass(eq=False)
class Outcome:
    status: str
    descent: Descent
    # Missing where the solve stopped before it was worth making.
    audit: Audit | None
    final: bool

    def __post_init__(self) -> None:
        self.plan = self.descent.plan()
        constraints = self.descent.constraints
        self.violation, worst = constraints.worst()
        self.culprit = self.descent.culprit or worst
        self.scale = self.descent.inner.cost_scale
        # What the run would cost with its constraints met exactly.
        self.cost = (
            self.audit.cost if self.audit else self.descent.sweep.cost + constraints.priced_excess()[0]
        )

    @property
    def feasible(self) -> bool:
        return self.status not in ("infeasible", "dominated", "not_finite") and self.violation <= 1e-3

    @property
    def uncertainty(self) -> float:
        """How much lower the cost may turn out on a fine grid."""
        if self.audit is None or self.status != CONVERGED:
            return 0.05 * self.scale
        arcs = 2e-3 * bool(self.audit.on_arc.any())
        return self.scale * (
            4 * self.audit.gap + 2 * self.audit.cost_difference + arcs + 30 * self.descent.precision
        )


class LocalSolve:
    def __init__(
        self,
        context: Context,
        accuracy: Accuracy,
        cutoff: float = math.inf,
        watch: Callable[[Sweep], None] | None = None,
    ) -> None:
        self._context, self._accuracy, self._cutoff, self._watch = context, accuracy, cutoff, watch
        self._precision = max(accuracy.precision, _FIRST_PRECISION)
        self._guard_troubles: Counter[int] = Counter()
        self._setbacks = 0
        # The cost before the steps on which a path constraint binds were last halved.
        self._cost_before_halving = math.nan
        self._descent: Descent | None = None
        self._audit: Audit | None = None

    def run(self, plan: Plan) -> Outcome | None:
        """None if not even the first pass can be made."""
        self._context.local_solves += 1
        try:
            for _ in range(_MOST_GRIDS):
                if (following := self._attempt(plan)) is None:
                    return self._outcome(CONVERGED)
                plan = following
                if plan.steps > self._context.settings.max_steps:
                    break
                self._context.check_budget()
            return self._outcome("grid_limit")
        except Stop as stop:
            return self._outcome(stop.status)

    def _outcome(self, status: str) -> Outcome | None:
        return self._descent and Outcome(status, self._descent, self._audit, self._accuracy.final)

    def _attempt(self, plan: Plan) -> Plan | None:
        """Solve on one grid. Returns the plan to try next, or None if this one is good."""
        descent = None
        try:
            descent = Descent(self._context, plan, self._watch)
            self._descent, self._audit = descent, None
            while True:
                descent.solve(
                    self._accuracy, self._precision, self._cutoff, lambda k: self._guard_troubles[k] < 3
                )
                precise, self._precision = (
                    self._precision == self._accuracy.precision,
                    self._accuracy.precision,
                )
                self._audit = Audit(descent, self._accuracy)
                following = self._judge(self._audit, precise)
                if following or precise:
                    return following
                self._audit = None
        except Obstacle as obstacle:
            return self._around(obstacle, descent.plan() if descent else plan, descent)
        except Remodel as remodel:
            assert descent
            return descent.plan().with_mode(remodel.phase, remodel.mode)

    def _around(self, obstacle: Obstacle, plan: Plan, descent: Descent | None) -> Plan:
        index = obstacle.phase
        if obstacle.at_guard:
            self._guard_troubles[index] += 1
            # Near a graze the multiplier from Hamiltonian continuity is wild, so the constraint starts afresh.
            return plan.with_mode(index, Mode.TOUCHED)
        if descent:
            self._context.widen_scales(index, descent.sweep.stages[index].states)
        return plan.split([2 if own == index else 1 for own in range(len(plan.legs))])

    def _judge(self, audit: Audit, precise: bool) -> Plan | None:
        tolerance = self._accuracy.tolerance
        if not self._accuracy.final:
            coarse = (
                audit.gap > tolerance
                or audit.state_difference > tolerance
                or audit.excursions.max() > tolerance
            )
            return self._finer(audit, tolerance / 10) if coarse else None
        residuals = audit.residuals()
        if not all(map(math.isfinite, residuals.values())):
            raise Stop("not_finite")
        if (
            precise
            and max(audit.descent.inner.gap / audit.scale / (GAP_SHARE / 2), audit.unexplained_jump**2)
            > tolerance
        ):
            # The loops gave up. Kinks in the dynamics do that, and a finer grid makes them smaller.
            self._setbacks += 1
            if self._setbacks > _MOST_SETBACKS:
                raise Stop("stalled")
            return replace(refined(audit, math.inf, 2), time_hessian=None)
        if audit.gap > GAP_SHARE * tolerance or max(residuals.values()) > tolerance:
            self._cost_before_halving = math.nan
            return (
                self._finer(audit, tolerance)
                if precise or not audit.unexplained_jump**2 > tolerance
                else None
            )
        if audit.on_arc.any():
            # The gap cannot be measured on such steps, so halving them must leave the cost alone.
            change = abs(audit.cost - self._cost_before_halving) / audit.scale
            if not change <= tolerance:
                self._cost_before_halving = audit.cost
                return refined(audit, math.inf, 1 + audit.on_arc)
            audit.gap = max(audit.gap, change)
        return None

    def _finer(self, audit: Audit, tolerance: float) -> Plan:
        plan = refined(audit, tolerance)
        return plan if plan.steps > audit.plan.steps else refined(audit, math.inf, 2)
