"""The optimum of one course on one grid: the outer loop, repeated while the multipliers change."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hmpmas.solver.constraints import Constraint, Constraints
from hmpmas.solver.context import Context
from hmpmas.solver.inner import InnerLoop, Rival
from hmpmas.solver.outer import OuterLoop
from hmpmas.solver.plan import Key, Mode, Plan
from hmpmas.solver.scales import cost_scale, state_rounding
from hmpmas.solver.status import DOMINATED, Obstacle, Stop
from hmpmas.solver.sweep import Sweep

_MOST_ROUNDS = 60
_NUDGE = 1e-3
# Multipliers are not improved once the run is sure to cost this much more than its rival.
_BEATEN = 0.01
# Such a run still counts as an optimum of its course if it breaks no constraint by more than this.
NEARLY_FEASIBLE = 0.02


@dataclass(frozen=True)
class Accuracy:
    """Relative targets. The audit checks `tolerance`; the loops aim lower, since times move as its square root."""

    tolerance: float
    feasibility: float
    precision: float
    final: bool

    @classmethod
    def for_answer(cls, tolerance: float) -> Accuracy:
        return cls(tolerance, 0.3 * tolerance, max(1e-5 * tolerance, 1e-14), final=True)

    @classmethod
    def for_ranking(cls, feasibility: float) -> Accuracy:
        return cls(1e-2, feasibility, 1e-6, final=False)


class Remodel(Exception):
    """A touched guard is better met in another way, as in `plan`."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan = plan


class Descent:
    def __init__(
        self,
        context: Context,
        plan: Plan,
        may_cross: Callable[[int], bool],
        rival: Rival,
        watch: Callable[[Sweep], None] | None,
    ) -> None:
        """`watch` sees each outer iterate, and may raise `Stop`."""
        self._may_cross, self._rival, self._watch = may_cross, rival, watch
        self.sweep = sweep = Sweep(context, plan)
        if obstacle := sweep.forward():
            raise obstacle
        self.constraints = Constraints(sweep)
        if self.constraints.impose() and (obstacle := sweep.forward()):
            raise obstacle
        for stage in sweep.stages:
            if stage.mode is Mode.CROSSED and stage.grazes():
                raise Obstacle(stage.index, at_guard=True)
        sweep.backward()
        self.inner = InnerLoop(sweep, rival)
        self.inner.cost_scale = cost_scale(sweep)
        self.outer = OuterLoop(sweep, self.inner, self._inspect)
        # The constraint that could not be met, if the descent stopped for that.
        self.culprit: Constraint | None = None

    def plan(self) -> Plan:
        return replace(
            self.constraints.saved_in(self.sweep.snapshot()),
            time_hessian=self.outer.hessian,
            needs_riccati=self.inner.needs_riccati,
            history=tuple(self.outer.history),
        )

    def solve(self, accuracy: Accuracy) -> None:
        """Raises `Stop` if the course is infeasible, or still is when it is sure to lose to the rival."""
        sweep, constraints, inner = self.sweep, self.constraints, self.inner
        feasible, precision = False, accuracy.precision
        for _ in range(_MOST_ROUNDS):
            scale, estimates = inner.cost_scale, constraints.estimates()
            binds = bool(estimates.any())
            # While the multipliers still move, solving precisely for them is wasted.
            wanted = (
                max(precision, min(1e-4 * constraints.unrest() / scale, 1e-6))
                if binds and not feasible
                else precision
            )
            inner.path_binds = binds and any(
                c.key.along_path and estimates[c.places].any() for c in constraints.all
            )
            sweep.event_precision = math.sqrt(wanted) * (1e-3 if binds else 0.1)
            sweep.state_rounding = state_rounding(sweep) if binds else 0.0
            self.outer.solve(wanted)
            inner.cost_scale = cost_scale(sweep)
            violation, worst = constraints.worst()
            feasible = violation <= accuracy.feasibility
            settled = feasible and constraints.priced_excess()[1] <= accuracy.feasibility * inner.cost_scale
            if (
                settled
                and (wanted == precision or inner.indifference > wanted * scale)
                and inner.cost_scale > 0.3 * scale
            ):
                return
            if not feasible and constraints.lower_bound() > self._rival.cost + _BEATEN * inner.cost_scale:
                if violation <= NEARLY_FEASIBLE:
                    return
                self.culprit = worst
                raise Stop(DOMINATED)
            sweep.context.check_budget()
            self._remodel_touches()
            # A feasible run is still unsettled when its small errors are dear.
            self.culprit = constraints.update(accuracy.feasibility * (0.03 if feasible else 1))
            if self.culprit:
                raise Stop("infeasible")
            sweep.event_precision = 1e-8
            if violation > _NUDGE / 10 and any(each.rounds_stuck == 2 for each in constraints.all):
                self._nudge()
            sweep.run()
            inner.restart()
        raise Stop("stalled")

    def _nudge(self) -> None:
        """A violation that no pull moves may be at its maximum, where it has no slope. Step off that point."""
        sweep, box = self.sweep, self.inner.box
        saved = sweep.save()
        sweep.controls[:] = box.clip(
            sweep.controls + _NUDGE * box.reach * np.cos(np.arange(len(box.reach))) ** 2
        )
        for stage in sweep.stages:
            if stage.mode is Mode.CHOSEN and not stage.follows:
                stage.end = stage.finish + _NUDGE * stage.duration
        self.outer.hessian = None
        if sweep.forward():
            sweep.restore(saved)

    def _inspect(self) -> None:
        if self._watch:
            self._watch(self.sweep)
        rival, overdue = self._rival, self.sweep.context.sweeps > self._rival.patience
        if overdue and rival.far_cheaper_than(self.constraints.lower_bound(), self.inner.cost_scale):
            raise Stop(DOMINATED)
        self._remodel_touches()

    def _remodel_touches(self) -> None:
        for stage in self.sweep.stages:
            if stage.mode is not Mode.TOUCHED:
                continue
            if stage.duration == 0 and stage.index:
                raise Remodel(self.plan().with_mode(stage.index, Mode.INSTANT))
            miss, rate = -self.sweep.excess[stage.first_exit : stage.first_exit + 2]
            room = min(
                stage.duration, stage.window.latest - stage.finish, stage.finish - stage.window.earliest
            )
            if (
                rate > 3 * stage.least_slope
                and abs(miss) < 0.3 * rate * room
                and self._may_cross(stage.index)
            ):
                raise Remodel(self.plan().with_mode(stage.index, Mode.CROSSED))
            short_by_margin = 0 < -miss < 1.01 * rate * self.sweep.schedule.end_margins[stage.index]
            if (
                stage.finish == stage.window.latest
                and short_by_margin
                and self.constraints.immovable(Key("met", stage.index))
            ):
                plan = self.plan().with_mode(stage.index, Mode.TOUCHED)
                raise Remodel(replace(plan, without_margin=plan.without_margin | {Key("end", stage.index)}))
