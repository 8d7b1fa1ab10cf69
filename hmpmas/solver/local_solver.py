"""The HMP method as the search drives it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hmpmas.result.types import Ending, Result
from hmpmas.search.interface import ENDINGS, Policies, Runs, Start
from hmpmas.search.space import KNOTS, space_of
from hmpmas.solver.engine import Engine
from hmpmas.solver.integration.fitting import PERIODS
from hmpmas.solver.legs import forced_leg, old_legs, plan_of
from hmpmas.solver.local.interior import FIRST_BARRIER
from hmpmas.solver.local_solve import ROUGH
from hmpmas.solver.outcome import Outcome
from hmpmas.solver.plan import Plan
from hmpmas.solver.screening import Batch
from hmpmas.solver.sliding import slid
from hmpmas.solver.solution import Job
from hmpmas.solver.status import Status

# A solve that only ranks its optimum: its most sweeps, and the first iterations, which are cautious.
_ROUGH_SWEEPS, _CAUTIOUS = 600, 8
# A rival of the best run is solved to this first. Most are then seen to be that run, or dearer.
_SHARPER = 3e-5
# A refinement that ends so is begun afresh. If that ends dearer by this many times the doubt, it has gone astray.
_WORTH_ANOTHER_TRY, _ASTRAY = (Status.STALLED, Status.NOT_FINITE, Status.INFEASIBLE, Status.GRID_LIMIT), 3.0
# Finer controls seldom cost more than this share of the doubt about the rough ones.
_RISE = 0.1
# A feasible start's barrier is this share of how much dearer it is than the cheapest run, and at least the second.
_OF_EXCESS, _LOW_BARRIER = 0.03, 1e-4
# A keen solve's barrier at most, which also rounds corners less, its fewest steps, and its residuals.
_KEEN_BARRIER, _KEEN_STEPS, _KEEN_AIM = 1e-3, 140, 2.5e-4
# Its share of the excess, and a barrier so faint that it neither merges brief pulses nor moves a jump off its interval.
_KEEN_OF_EXCESS, _FAINT_BARRIER = 1e-3, 1e-5
# The work that sliding the jumps of one run may take.
_SLIDING_WORK = 1.5
# The operations that count as one unit of work.
_UNIT_OF_WORK = 2e9


class Sweeps:
    simulations_per_solve = 30

    def __init__(self, engine: Engine) -> None:
        self._engine, self.problem = engine, engine.problem
        # The least cost so far, and its scale.
        self._cheapest: tuple[float, float] | None = None
        # In the last solve.
        self._work_per_sweep = 1 / _UNIT_OF_WORK

    def work(self) -> float:
        return self._engine.context.operations / _UNIT_OF_WORK

    def out_of_time(self, share: float) -> bool:
        self._engine.clock.share = share
        return self._engine.clock.has_run_out()

    def simulate(self, policies: Policies, most_work: float) -> Runs:
        (count, knots, _), phases = policies.levels.shape, len(self.problem.phases)
        batch, runs = (
            Batch(knots=knots, least_steps=_least_steps(knots), most_operations=most_work * _UNIT_OF_WORK),
            np.empty((count, 2 + 2 * phases + PERIODS)),
        )
        runs[:, : 2 + phases], runs[:, 2 + phases :] = math.nan, -1
        batch.choices, batch.levels, batch.runs = (
            policies.choices.reshape(count, -1),
            policies.levels.reshape(count, -1),
            runs,
        )
        self._engine.clock.read()
        self._engine.simulate_batch(batch)
        return Runs(
            runs[:, 0],
            runs[:, 1],
            runs[:, 2 : 2 + phases],
            runs[:, 2 + phases : -PERIODS],
            runs[:, -PERIODS:],
        )

    def start(
        self,
        policy: Policies,
        forced: Sequence[tuple[Ending, float]] = (),
        kept: tuple[Outcome, int] | None = None,
    ) -> Start | None:
        engine, legs = self._engine, kept[0].legs[: kept[1]] if kept else []
        for index, (ending, end) in enumerate(forced, len(legs)):
            if kept and index == kept[1]:
                t, _, controls = kept[0].visits()[index]
            else:
                space = space_of(self.problem)
                t, controls = space.knots, policy.levels[:, space.columns[index]]
            legs.append(forced_leg(engine, index, ending, legs[-1].end if legs else 0.0, end, t, controls))
        plan = engine.simulate(legs, policy.levels, policy.choices, _least_steps(len(policy.levels)))
        plan.is_forced = bool(forced)
        return (
            start_of(plan) if math.isfinite(plan.cost) and (not forced or engine.is_possible(plan)) else None
        )

    def resume(self, result: Result) -> Start | None:
        legs = old_legs(self._engine, result)
        return start_of(plan) if legs and self._engine.is_possible(plan := plan_of(legs)) else None

    def solve(self, start: Start, rough: bool, keen: bool, known: Sequence[Outcome] = ()) -> Outcome | None:
        """A barrier levels any dip that is shallower than itself, so a good start gets a low one."""
        plan, barrier = start.run, _KEEN_BARRIER if keen else FIRST_BARRIER
        cost = plan.cost if plan.violation == 0 else math.inf
        if self._cheapest:
            excess = (cost - self._cheapest[0]) / self._cheapest[1]
            of_excess, least = (_KEEN_OF_EXCESS, _FAINT_BARRIER) if keen else (_OF_EXCESS, _LOW_BARRIER)
            barrier = max(least, min(barrier, of_excess * excess))
        # Where controls may pulse, optima lie too close together for one to be told before it is reached.
        known = [
            each
            for each in known
            if each.course == start.course and each.converged and each.solution.is_smooth
        ]
        outcome = self._from_start(plan, rough, keen, barrier, known)
        went_uphill = outcome and outcome.converged and outcome.cost - outcome.uncertainty > cost
        if outcome and went_uphill and barrier > _LOW_BARRIER and outcome.is_smoothed:
            again = self._from_start(plan, rough, keen, _LOW_BARRIER)
            outcome = again if again and again.converged and again.cost < outcome.cost else outcome
        is_out_of_reach = (
            plan.is_forced and outcome and outcome.code is Status.INFEASIBLE and outcome.breaks_guard
        )
        if cost < math.inf and outcome and outcome.code in _WORTH_ANOTHER_TRY and not is_out_of_reach:
            # The start was feasible, so the solve has strayed.
            plan.is_leashed = True
            again = self._from_start(plan, rough, keen, _FAINT_BARRIER)
            outcome = again if again and again.converged else outcome
        if outcome and outcome.converged and (not self._cheapest or outcome.cost < self._cheapest[0]):
            self._cheapest = outcome.cost, outcome.scale
        return outcome

    def audit(self, plan: Plan) -> Outcome | None:
        return self._solve(
            plan, self.problem.settings.tolerance, 0, math.inf, self.problem.settings.tolerance
        )

    def _from_start(
        self, plan: Plan, rough: bool, keen: bool, barrier: float, known: Sequence[Outcome] = ()
    ) -> Outcome | None:
        settings, context = self.problem.settings, self._engine.context
        context.cautious_until, plan.is_delicate = context.iterations + _CAUTIOUS * rough, keen
        aim, max_sweeps = settings.tolerance, settings.max_sweeps
        if rough and aim < ROUGH:
            aim, max_sweeps = max(aim, _KEEN_AIM) if keen else ROUGH, min(max_sweeps, _ROUGH_SWEEPS)
        return self._solve(
            plan,
            aim,
            max_sweeps,
            math.inf,
            barrier,
            _halvings(plan, self._engine.horizon) if keen else 0,
            known,
        )

    def refine(self, outcome: Outcome, to_beat: float) -> Outcome | None:
        tolerance, self._engine.context.cautious_until = self.problem.settings.tolerance, 0
        if outcome.converged and outcome.aim > max(_SHARPER, tolerance):
            if to_beat < math.inf:
                return self._again(outcome, max(_SHARPER, tolerance), to_beat)
            if self._may_slide(outcome) and tolerance < _SHARPER:
                sharper = self._again(outcome, _SHARPER, to_beat)
                outcome = sharper if sharper and sharper.converged else outcome
        # Sliding is cheaper before the last grids are laid.
        found = self._again(self._slid(outcome), tolerance, to_beat)
        return found and self._slid(found)

    def _again(self, outcome: Outcome, aim: float, to_beat: float) -> Outcome | None:
        plan, max_sweeps = (
            Plan(cost=outcome.cost, error=max(outcome.residuals)),
            self.problem.settings.max_sweeps,
        )
        plan.legs = outcome.legs
        found = self._solve(
            plan, aim, max_sweeps, to_beat, _LOW_BARRIER if outcome.converged else FIRST_BARRIER
        )
        if found and outcome.converged and outcome.is_smoothed and _is_uphill(outcome, found):
            plan.is_delicate = True
            gentler = self._solve(plan, aim, max_sweeps, to_beat, _FAINT_BARRIER)
            found = gentler if gentler and gentler.converged and gentler.cost < found.cost else found
        if outcome.converged and (found is None or found.code in _WORTH_ANOTHER_TRY):
            # The rough run's grid and multipliers may be to blame.
            policy = space_of(self.problem).policy_of(outcome)
            start = self.start(policy, list(zip(outcome.course, outcome.ends, strict=True)))
            afresh = start and self._solve(
                start.run, self.problem.settings.tolerance, max_sweeps, math.inf, ROUGH
            )
            if afresh and afresh.converged and afresh.cost <= outcome.cost + _ASTRAY * outcome.uncertainty:
                return afresh
        return found

    def _may_slide(self, outcome: Outcome) -> bool:
        """Only controls that may pulse have jumps."""
        is_held = any(phase.periods for phase in self.problem.phases if not phase.decides)
        return outcome.converged and outcome.may_pulse and space_of(self.problem).has_controls and not is_held

    def _slid(self, outcome: Outcome) -> Outcome:
        if outcome.aim > _SHARPER or outcome.solution.is_beaten or not self._may_slide(outcome):
            return outcome
        most_work = self.work() + _SLIDING_WORK

        def solve(plan: Plan) -> Outcome | None:
            sweeps = min(_ROUGH_SWEEPS, int((most_work - self.work()) / self._work_per_sweep))
            return self._solve(plan, outcome.aim, sweeps, math.inf, _FAINT_BARRIER) if sweeps > 0 else None

        return slid(self._engine, outcome, solve)

    def _solve(
        self,
        plan: Plan,
        aim: float,
        max_sweeps: int,
        to_beat: float,
        barrier: float,
        halvings: int = 0,
        known: Sequence[Outcome] = (),
    ) -> Outcome | None:
        """None if not even the first pass can be made."""
        engine = self._engine
        work, sweeps = self.work(), engine.context.sweeps
        job = Job(aim=aim, to_beat=to_beat, max_sweeps=max_sweeps, barrier=barrier, halvings=halvings)
        job.plan = plan
        if known:
            job.landmarks = [each.landmark for each in known]
        solution = engine.solve(job)
        if engine.context.sweeps > sweeps and self.work() > work:
            self._work_per_sweep = (self.work() - work) / (engine.context.sweeps - sweeps)
        if solution.status == Status.AT_A_KNOWN_OPTIMUM:
            return known[solution.landmark]
        if not solution.has_run:
            return None
        outcome = Outcome(engine, solution, aim)
        engine.report(f"local solve {engine.context.local_solves}: {outcome.status}, cost {outcome.cost:.7g}")
        return outcome if math.isfinite(outcome.cost) else None


def _is_uphill(rough: Outcome, sharper: Outcome) -> bool:
    return sharper.converged and sharper.cost > rough.cost + _RISE * rough.uncertainty


def _least_steps(knots: int) -> int:
    """A policy that is finer than usual is so for a reason."""
    return knots - 1 if knots > KNOTS else 0


def _halvings(plan: Plan, horizon: float) -> int:
    """For a keen solve."""
    durations = np.diff([0.0, *(leg.end for leg in plan.legs)])
    longest = max(
        duration * np.diff(leg.knots).max() for duration, leg in zip(durations, plan.legs, strict=True)
    )
    return math.ceil(math.log2(max(_KEEN_STEPS * longest / horizon, 1.0)))


def start_of(plan: Plan) -> Start:
    legs = plan.legs
    return Start(tuple([ENDINGS[leg.ending] for leg in legs]), [leg.end for leg in legs], plan)
