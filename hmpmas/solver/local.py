"""A local solve of one course: descend, audit, refine the grid, and again, until the audit passes."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

from hmpmas.result.types import CONVERGED
from hmpmas.solver.audit import Audit
from hmpmas.solver.context import Context
from hmpmas.solver.descent import NEARLY_FEASIBLE, Accuracy, Descent, Remodel
from hmpmas.solver.inner import Rival
from hmpmas.solver.plan import Mode, Plan
from hmpmas.solver.refinement import Aims, cut, refined
from hmpmas.solver.status import DOMINATED, OUTDONE, Obstacle, Stop
from hmpmas.solver.sweep import Sweep

_MOST_GRIDS = 60
_MOST_ROUGH_GRIDS = 3
_MOST_SETBACKS = 4
# A grid that meets the tolerance is refined once more for the times' sake, if it is smaller than this.
_CHEAP_GRID = 1500
# A crossing this near the start of its phase, as a part of the horizon, is about to vanish.
_VANISHING = 0.02


@dataclass(eq=False)
class Outcome:
    status: str
    descent: Descent
    # Missing where the solve stopped before it was worth making.
    audit: Audit | None
    accuracy: Accuracy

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
    def final(self) -> bool:
        return self.accuracy.final

    @property
    def feasible(self) -> bool:
        return (
            self.status not in ("infeasible", DOMINATED, "not_finite") and self.violation <= NEARLY_FEASIBLE
        )

    @property
    def uncertainty(self) -> float:
        """How much lower the cost may turn out on a fine grid."""
        if self.audit is None or self.status not in (CONVERGED, OUTDONE):
            return 0.05 * self.scale
        audit = self.audit
        relative = 4 * audit.gap + 2 * audit.cost_difference + 30 * self.accuracy.precision
        priced = self.descent.constraints.priced_excess()[1]
        return (
            self.scale * (relative + 3e-4 * bool(audit.on_arc.any()))
            + priced
            + 5 * self.descent.inner.indifference
        )


class LocalSolve:
    def __init__(
        self,
        context: Context,
        accuracy: Accuracy,
        rival: Rival,
        watch: Callable[[Sweep], None] | None = None,
    ) -> None:
        self._context, self._accuracy, self._rival, self._watch = context, accuracy, rival, watch
        self._guard_troubles: Counter[int] = Counter()
        self._rough_grids, self._polished = 0, False
        # How far from optimal the loops were, each time that they gave up.
        self._setbacks: list[float] = []
        # For each grid so far: the number of steps on which a path constraint binds, and the cost.
        self._grids: list[tuple[int, float]] = []
        self._halved: list[float] = []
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
        return Outcome(status, self._descent, self._audit, self._accuracy) if self._descent else None

    def _attempt(self, plan: Plan) -> Plan | None:
        """Solve on one grid. Returns the plan to try next, or None if this one is good."""
        descent = None
        try:
            descent = Descent(
                self._context,
                plan,
                lambda index: self._guard_troubles[index] < 2,
                Rival() if self._accuracy.final else self._rival,
                self._watch,
            )
            self._descent, self._audit = descent, None
            descent.solve(self._accuracy)
            self._audit = Audit(descent, self._accuracy)
            return self._judge(self._audit) if self._accuracy.final else self._judge_roughly(self._audit)
        except Obstacle as obstacle:
            return self._around(obstacle, descent.plan() if descent else plan, descent)
        except Remodel as remodel:
            return remodel.plan

    def _around(self, obstacle: Obstacle, plan: Plan, descent: Descent | None) -> Plan:
        index = obstacle.phase
        duration = plan.ends[index] - [self._context.start, *plan.ends][index]
        if obstacle.at_guard:
            self._guard_troubles[index] += 1
            vanishes = descent and index and duration < _VANISHING * self._context.horizon
            first_time = self._guard_troubles[index] == 1 and not self._accuracy.final
            return plan.with_mode(index, Mode.INSTANT if vanishes and first_time else Mode.TOUCHED)
        if descent:
            self._context.widen_scales(index, descent.sweep.stages[index].states)
        # In a stiff model, make room at once for the phase to grow.
        wanted = max(phase.density for phase in self._context.phases) * (
            duration + 0.25 * self._context.horizon
        )
        pieces = max(2, int(wanted / plan.legs[index].steps))
        return plan.split([pieces if own == index else 1 for own in range(len(plan.legs))])

    def _judge_roughly(self, audit: Audit) -> Plan | None:
        tolerance = self._accuracy.tolerance
        self._rough_grids += 1
        if audit.descent.inner.gap > max(tolerance * audit.scale, 0.5 * audit.gap * audit.scale):
            raise Stop("stalled")
        if (
            self._rough_grids > _MOST_ROUGH_GRIDS
            or audit.cost - self._rival.cost > 10 * audit.gap * audit.scale
        ):
            return None
        if audit.state_difference > tolerance or audit.excursions.max() > tolerance:
            return _finer(audit, Aims.rough(tolerance / 10))
        return _finer(audit, Aims.rough(tolerance)) if audit.gap > tolerance else None

    def _judge(self, audit: Audit) -> Plan | None:
        tolerance = self._accuracy.tolerance
        needed, wanted = Aims.needed(tolerance), Aims.wanted(tolerance, audit)
        residuals = audit.residuals().values()
        if not all(map(math.isfinite, residuals)):
            raise Stop("not_finite")
        doubt = (5 * max(residuals) + 10 * tolerance) * audit.scale
        if audit.cost - doubt > self._rival.cost and not needed.met_by(audit):
            raise Stop(OUTDONE)
        if audit.descent.inner.gap > needed.gap / 2 * audit.scale or audit.unexplained_jump > needed.jump:
            # The loops gave up. Kinks in the dynamics do that, and a finer grid makes them smaller.
            self._setbacks.append(audit.descent.inner.gap / audit.scale + audit.unexplained_jump**2)
            hopeless = len(self._setbacks) > 2 and self._setbacks[-1] > max(
                self._setbacks[-3] / 3, 100 * tolerance
            )
            if hopeless or len(self._setbacks) > _MOST_SETBACKS:
                raise Stop("stalled")
            return replace(_grown(audit, cut(audit, 2)), time_hessian=None)
        self._grids.append((int(audit.on_arc.sum()), audit.cost))
        if not needed.met_by(audit):
            return _finer(audit, wanted)
        if not self._polished and not wanted.met_by(audit) and audit.plan.steps < _CHEAP_GRID:
            self._polished = True
            return refined(audit, wanted)
        return self._confirm_arcs(audit) if audit.on_arc.any() else None

    def _confirm_arcs(self, audit: Audit) -> Plan | None:
        """Where a path constraint binds the gap is an estimate, which a grid about half as fine must bear out."""
        binding = int(audit.on_arc.sum())
        coarser = [cost for steps, cost in self._grids if steps <= 0.6 * binding] + self._halved[-1:]
        # Halving removes three quarters of the error, or more.
        error = abs(audit.cost - coarser[-1]) / audit.scale / 3 if coarser else math.inf
        if error > self._accuracy.tolerance:
            # Where the constraint binds at single points, halving does not double the count.
            self._halved.append(audit.cost)
            return _grown(audit, cut(audit, 1 + audit.on_arc), at_least=binding)
        audit.gap = max(audit.gap, error)
        return None


def _finer(audit: Audit, aims: Aims) -> Plan:
    plan = refined(audit, aims)
    return _grown(audit, plan if plan.steps > audit.plan.steps else cut(audit, 2))


def _grown(audit: Audit, plan: Plan, at_least: int = 1) -> Plan:
    if plan.steps < audit.plan.steps + at_least:
        raise Stop("grid_limit")
    return plan


def first_precise_plan(rough: Outcome, tolerance: float) -> Plan:
    """A rough optimum on the grid that its audit asks for."""
    return refined(rough.audit, Aims.wanted(tolerance, rough.audit)) if rough.audit else rough.plan
