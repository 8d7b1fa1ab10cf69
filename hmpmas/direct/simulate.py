"""One run of a policy, integrated by SciPy, with guards looked for between the integrator's steps."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.integrate import DOP853, LSODA, DenseOutput, OdeSolution, OdeSolver, Radau
from scipy.optimize import brentq, minimize_scalar

from hmpmas.direct.course import ROUNDING, allowed_end
from hmpmas.direct.model import Model, PhaseModel, Points, instant, interpolate
from hmpmas.direct.sizes import Sizes
from hmpmas.model.buffers import bind
from hmpmas.problem.definition import Controlled, Fixed
from hmpmas.result.types import Array, Ending

# An explicit method that needs more steps than this between two kinks of the controls has met stiffness.
_EXPLICIT_STEPS = 40
# So has one that needs this many in all beyond a few for each kink, as on a fine grid.
_SPARE_EXPLICIT_STEPS, _FEW_STEPS = 2000, 3
# LSODA needs some forty steps to get going after a kink, which cost as much as this many of Radau's.
_RADAU_STEPS = 6
_MOST_STEPS = 50_000
# SciPy cannot take a step of a few roundings, such as the one across a jump in the data.
_TOO_SHORT = 8
_SAMPLES_PER_STEP = 8
_SAMPLES_PER_PHASE = 1000


class SimulationError(ArithmeticError):
    """The states left the range of numbers, or of an expression's domain."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What a policy says for one phase. The controls are linear between the points of `t`, and held beyond."""

    t: Array
    u: Array
    # A controlled switch comes at `end`, or without one, this share of the way through the times allowed.
    end: float | None = None
    share: float = 0.5
    # To start collocation on another course: end the phase this way, whatever the rules say.
    forced: Ending | None = None
    # Times that no step may pass over, besides the controls' kinks.
    stops: Array = field(default_factory=lambda: np.zeros(0))
    # Times at which the integration starts afresh from the given states.
    restarts: Mapping[float, Array] = field(default_factory=dict)
    # For each point of `t` and each entry of the path: the least and the most absolute tolerance there.
    tolerances: tuple[Array, Array] | None = None
    # By how much the guard must hold to count as met.
    allowance: float = 0.0


@dataclass(eq=False)
class Stretch:
    """One simulated phase. Its path holds the states, the phase's running cost and its integrals."""

    phase: PhaseModel
    plan: Plan
    start: float
    entry: Array
    end: float
    ending: Ending = Ending.HORIZON
    steps: list[float] = field(default_factory=list)
    pieces: list[DenseOutput] = field(default_factory=list)
    # At each restart: its time, and the states that had been reached.
    abandoned: list[tuple[float, Array]] = field(default_factory=list)

    @cached_property
    def _solution(self) -> OdeSolution:
        return OdeSolution([self.start, *self.steps], self.pieces)

    def path(self, t: Array) -> Array:
        if not self.steps:
            return np.tile(self.entry, (len(t), 1))
        return self._solution(np.clip(t, self.start, self.steps[-1])).T

    def points(self, t: Array) -> Points:
        states = self.path(t)[:, : len(self.phase.definition.states)]
        return Points(t, states, interpolate(t, self.plan.t, self.plan.u))

    def samples(self) -> Array:
        """Times from start to end that resolve whatever the integrator resolved."""
        edges = np.array([self.start, *(step for step in self.steps if step < self.end), self.end])
        within = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(_SAMPLES_PER_STEP) / _SAMPLES_PER_STEP
        return np.union1d(within, np.linspace(self.start, self.end, _SAMPLES_PER_PHASE))

    def limit(self, t: float, column: int) -> float:
        return float(self.phase.at(self.points(np.array([t])), "limits")[0, column])

    def peak(self, t: Array, index: int, column: int) -> tuple[float, float]:
        """The time and value of a limit's maximum around sample `index`."""
        low, high = t[max(index - 1, 0)], t[min(index + 1, len(t) - 1)]
        found = minimize_scalar(lambda s: -self.limit(low + s * (high - low), column), bounds=(0, 1))
        return low + found.x * (high - low), -found.fun


@dataclass(frozen=True, eq=False)
class Run:
    stretches: list[Stretch]
    # The cost so far on entering each phase, its entry cost included.
    entry_costs: list[float]
    terminal_cost: float
    cost: float
    # The value of each integral and final constraint.
    totals: Array


@dataclass(frozen=True)
class Simulator:
    model: Model
    tolerance: float = 1e-6
    sizes: Sizes | None = None
    # For a first guess on unstable modes: states that have grown by this factor in a phase stay where they are.
    ceiling: float = np.inf
    # Of the cost and of each integral, in place of those of `sizes`.
    sum_sizes: Array | None = None

    def run(self, plans: Sequence[Plan], first: int = 0, entry: Points | None = None) -> Run:
        """From the start of the problem, or from the `entry` of phase `first`. `plans` covers every phase."""
        model = self.model
        entry = entry or instant(model.start, model.initial)
        t, x = float(entry.t[0]), entry.x[0]
        stretches, entry_costs, sums = [], [], np.zeros(1 + model.integrals)
        for k in range(first, len(model.phases)):
            phase = model.phases[k]
            entry_costs.append(float(sums[0]))
            stretch = self.phase(k, plans[k], t, x, self._scheduled_end(k, plans[k], t))
            stretches.append(stretch)
            t, reached = stretch.end, stretch.path(np.array([stretch.end]))[0]
            sums += reached[len(x) :]
            exit_point = instant(t, reached[: len(x)])
            if stretch.ending is Ending.HORIZON or phase is model.phases[-1]:
                break
            sums[0] += phase.at(exit_point, "next_entry_cost")[0, 0]
            x = phase.at(exit_point, "next_state")[0]
        terminal = float(phase.at(exit_point, "terminal_cost")[0, 0])
        totals = np.concatenate([sums[1:], phase.at(exit_point, "finals")[0]])
        if not np.isfinite(sums[0] + terminal):
            raise SimulationError(f"the cost is not finite at t = {model.origin + t:g}")
        return Run(stretches, entry_costs, terminal, float(sums[0]) + terminal, totals)

    def phase(self, k: int, plan: Plan, start: float, x: Array, scheduled: tuple[float, Ending]) -> Stretch:
        """To the `scheduled` end, unless its guard comes first."""
        phase = self.model.phases[k]
        if not np.isfinite(x).all():
            raise SimulationError(f"the states are not finite on entering {phase.definition.name}")
        entry = np.concatenate([x, np.zeros(1 + self.model.integrals)])
        stretch = Stretch(phase, plan, start, entry, *scheduled)
        watched = phase.has_guard and plan.forced in (None, Ending.GUARD)
        if watched and self._met_on_entry(k, start, x):
            if plan.forced is None:
                stretch.end, stretch.ending = start, Ending.GUARD_ON_ENTRY
                return stretch
            stretch.end, stretch.ending, watched = start + 0.02 * (stretch.end - start), Ending.GUARD, False
        complete = self._integrate(k, stretch, watched)
        if watched:
            _end_at_guard(stretch)
        if not complete and stretch.end > max(stretch.steps, default=start):
            name, t = phase.definition.name, max(stretch.steps, default=start)
            raise SimulationError(
                f"the states of {name} cannot be integrated beyond t = {self.model.origin + t:g}"
            )
        return stretch

    def _met_on_entry(self, k: int, t: float, x: Array) -> bool:
        phase, initial = self.model.phases[k], self.model.problem.initial
        if self.sizes is not None and k < len(self.sizes.states):
            sizes = self.sizes.states[k]
        else:
            at_start = [initial[name].value if name in initial else 0 for name in phase.definition.states]
            sizes = np.maximum(np.abs(x), np.abs(at_start))
        return bool(phase.at(instant(t, x), "guard")[0, 0] >= 0) or guard_is_exact(phase, t, x, sizes)

    def _scheduled_end(self, k: int, plan: Plan, start: float) -> tuple[float, Ending]:
        until, end = self.model.problem.phases[k].until, self.model.end
        if plan.forced in (Ending.GUARD_ON_ENTRY, Ending.FIXED_PASSED):
            return start, plan.forced
        if plan.forced is Ending.HORIZON:
            return end, Ending.HORIZON
        if isinstance(until, Fixed) and until.time.value <= end:
            if until.time.value >= start:
                return until.time.value, Ending.FIXED
            if plan.forced is None:
                return start, Ending.FIXED_PASSED
            return start + 0.02 * self.model.horizon, Ending.FIXED
        if isinstance(until, Controlled):
            allowed = allowed_end(self.model.problem, k, start)
            if allowed is None:
                return end, plan.forced or Ending.HORIZON
            earliest, latest = allowed
            wish = earliest + plan.share * (latest - earliest) if plan.end is None else plan.end
            return min(max(wish, earliest), latest), Ending.OPTIMAL
        return end, Ending.HORIZON

    def _integrate(self, k: int, stretch: Stretch, watched: bool) -> bool:
        """Step to the stretch's end, or to a step where the guard holds. False if the integrator gave up."""
        plan, y, size = stretch.plan, stretch.entry, len(stretch.phase.definition.states)
        motion = _Motion(stretch.phase)
        ceiling = self.ceiling * max(np.abs(y).max(), 1)
        stops = np.unique(
            np.concatenate([_kinks(plan), list(plan.restarts), plan.stops, self.model.breaks.stops])
        )
        breaks = [t for t in stops if stretch.start < t < stretch.end]
        edges = np.array([stretch.start, *breaks, stretch.end])
        tolerances = _within_plan(plan, edges, self._absolute_tolerance(k, y[:size]))
        stepper = _Stepper(motion, self.tolerance)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for (t, until), u, atol in zip(pairwise(edges), _controls(plan, edges), tolerances, strict=True):
                if t in plan.restarts:
                    stretch.abandoned.append((t, y[:size]))
                    y = np.concatenate([plan.restarts[t], y[size:]])
                if until == t or (self.model.breaks and until - t <= _TOO_SHORT * self.model.breaks.rounding):
                    continue
                motion.steer(t, until, *u)
                for solver in stepper.steps(t, y, until, atol):
                    if solver.status == "failed" or not np.isfinite(solver.y).all() or solver.t <= t:
                        return False
                    t, y = solver.t, solver.y.copy()
                    stretch.steps.append(t)
                    stretch.pieces.append(solver.dense_output())
                    if (watched and motion.guard(t, y) > plan.allowance) or np.abs(y[:size]).max() > ceiling:
                        return True
                    if solver.status == "finished":
                        break
                else:
                    return False
        return True

    def _absolute_tolerance(self, k: int, x: Array) -> Array:
        """Small enough that a state far below its size, which may grow again, keeps its relative accuracy."""
        if self.sizes is None or k >= len(self.sizes.states):
            states = np.full(len(x), np.abs(x).max() or 1.0)
        else:
            states = self.sizes.states[k]
        sums = np.full(1 + self.model.integrals, 1e100) if self.sum_sizes is None else 1e-2 * self.sum_sizes
        if self.sizes is not None:
            sums = 1e-2 * np.append(self.sizes.cost, self.sizes.run_constraints[: self.model.integrals])
        floor = 1e-4 * np.where(x == 0, states, np.clip(np.abs(x), 1e-4 * states, states))
        return self.tolerance * np.concatenate([floor, sums])


class _Stepper:
    """Steps from one kink of the controls to the next, by whichever of SciPy's methods has been doing well."""

    def __init__(self, motion: _Motion, tolerance: float) -> None:
        self._motion, self._tolerance = motion, tolerance
        self._stiff, self._spare = False, _SPARE_EXPLICIT_STEPS
        # Each time that Radau is too slow, it sits out twice as many kinks.
        self._rest, self._next_rest = 0, 1

    def steps(self, t: float, y: Array, until: float, atol: Array) -> Iterator[OdeSolver]:
        """The solver after each step, for as long as the caller goes on."""
        motion, options = self._motion, {"rtol": self._tolerance, "atol": atol}
        # LSODA cannot start on an interval that is all but rounding.
        if not self._stiff or until - t <= 1e3 * ROUNDING * max(abs(t), abs(until)):
            solver = DOP853(motion, t, y, until, first_step=until - t, **options)
            for count in range(_EXPLICIT_STEPS):
                solver.step()
                self._spare -= count >= _FEW_STEPS
                self._stiff |= self._spare < 0
                yield solver
            self._stiff, t, y = True, solver.t, solver.y
        elif self._rest:
            self._rest -= 1
        else:
            solver = Radau(motion, t, y, until, first_step=until - t, jac=motion.jacobian, **options)
            for _ in range(_RADAU_STEPS):
                try:
                    solver.step()
                except ValueError:
                    # Its linear algebra refuses rates that are not finite.
                    break
                if solver.status == "failed":
                    break
                if solver.status == "finished":
                    self._next_rest = 1
                yield solver
            self._rest, self._next_rest = self._next_rest, 2 * self._next_rest
            t, y = solver.t, solver.y
        solver = LSODA(motion, t, y, until, jac=motion.jacobian, **options)
        for _ in range(_MOST_STEPS):
            solver.step()
            yield solver


class _Motion:
    """The right-hand side for SciPy, between two kinks of the controls."""

    def __init__(self, phase: PhaseModel) -> None:
        rates = phase.function("motion")
        inputs = [np.zeros(rates.nnz_in(index)) for index in range(rates.n_in() - 1)]
        self._t, self._x, self._u = inputs[:3]
        self._rates, self._guard = np.zeros(rates.nnz_out(0)), np.zeros(1)
        self._find_rates = bind(rates, [*inputs, phase.parameters], [self._rates])
        self._find_guard = bind(phase.function("guard"), [*inputs, phase.parameters], [self._guard])
        self._phase, self._inputs = phase, inputs
        self._slopes = np.zeros((len(self._rates), len(self._x)))

    @cached_property
    def _find_slopes(self) -> Callable[[], object]:
        slopes = self._phase.function("motion", "x")
        return bind(slopes, [*self._inputs, self._phase.parameters], [self._slopes])

    def steer(self, start: float, end: float, first: Array, last: Array) -> None:
        self._start, self._first, self._slope = start, first, (last - first) / (end - start)
        self._least, self._most = np.minimum(first, last), np.maximum(first, last)

    def _move_to(self, t: float, y: Array) -> None:
        self._t[0], self._x[:] = t, y[: len(self._x)]
        # Rounding must not carry a control past its ends, where an expression's domain may stop.
        u = self._first + (t - self._start) * self._slope
        np.minimum(np.maximum(u, self._least), self._most, out=self._u)

    def __call__(self, t: float, y: Array) -> Array:
        self._move_to(t, y)
        self._find_rates()
        return self._rates.copy()

    def jacobian(self, t: float, y: Array) -> Array:
        """It only steers Newton's method, so an infinite slope can be left out."""
        self._move_to(t, y)
        self._find_slopes()
        jacobian = np.zeros((len(y), len(y)))
        np.copyto(jacobian[:, : len(self._x)], self._slopes, where=np.isfinite(self._slopes))
        return jacobian

    def guard(self, t: float, y: Array) -> float:
        self._t[0], self._x[:] = t, y[: len(self._x)]
        self._find_guard()
        return self._guard[0]


def _controls(plan: Plan, edges: Array) -> Iterator[tuple[Array, Array]]:
    """Just after each edge and just before the next. They jump where rounding has made two times equal."""
    after = interpolate(edges[:-1], plan.t, plan.u)
    before = interpolate(-edges[1:], -plan.t[::-1], plan.u[::-1])
    return zip(after, before, strict=True)


def _within_plan(plan: Plan, edges: Array, tolerance: Array) -> Array:
    """The absolute tolerances between each edge and the next."""
    if plan.tolerances is None:
        return np.broadcast_to(tolerance, (len(edges) - 1, len(tolerance)))
    least, most = (interpolate(edges, plan.t, bound) for bound in plan.tolerances)
    tight = np.minimum(tolerance, np.minimum(most[:-1], most[1:]))
    return np.maximum(tight, np.maximum(least[:-1], least[1:]))


def _kinks(plan: Plan) -> Array:
    changes = (np.diff(plan.u, axis=0) != 0).any(axis=1)
    return plan.t[np.append(changes, False) | np.append(False, changes)]


def guard_is_exact(phase: PhaseModel, t: float, x: Array, sizes: Array, tolerance: float = ROUNDING) -> bool:
    """Whether the guard's sides are equal but for rounding, as when the phase before had the same guard."""
    point = instant(t, x)
    by_time = abs(phase.at(point, "guard", "t")[0, 0])
    terms = np.abs(phase.at(point, "guard", "x")[0]) @ sizes + by_time * abs(t)
    rounding = np.nan_to_num(tolerance * terms + by_time * phase.resolution, posinf=0)
    return bool(abs(phase.at(point, "guard")[0, 0]) <= rounding)


def _end_at_guard(stretch: Stretch) -> None:
    """At the first instant when the guard holds; for a forced ending, at its closest approach otherwise."""
    t, allowance = stretch.samples(), stretch.plan.allowance
    guard = stretch.phase.at(stretch.points(t), "guard")[:, 0] - allowance
    met = np.flatnonzero(guard >= 0)
    first = met[0] if len(met) else len(t)
    bracket = (t[first - 1], t[first]) if len(met) else None
    # Between samples the guard may rise above zero and fall again.
    padded = np.concatenate([guard[1:2], guard, guard[-2:-1]]) if len(t) > 1 else np.repeat(guard, 3)
    lowest, highest = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    widths = np.diff(t, prepend=t[0], append=t[-1])
    uneven = np.maximum(widths[:-1], widths[1:]) / np.maximum(np.minimum(widths[:-1], widths[1:]), 1e-300)
    could_reach = guard + np.clip(uneven, 1, 1e3) * (guard - lowest) >= 0
    for index in np.flatnonzero(((guard >= highest) & could_reach)[:first]).tolist():
        top, value = stretch.peak(t, index, -1)
        if value >= allowance:
            bracket = (t[max(index - 1, 0)], top)
            break
    if bracket is not None:
        precision = 1e-16 * (stretch.end - stretch.start)
        stretch.end = brentq(lambda s: stretch.limit(s, -1) - allowance, *bracket, xtol=precision, disp=False)
        stretch.ending = Ending.GUARD
    elif stretch.plan.forced is Ending.GUARD:
        share = (t[np.argmax(guard)] - stretch.start) / ((stretch.end - stretch.start) or 1)
        stretch.end = stretch.start + np.clip(share, 0.05, 0.95) * (stretch.end - stretch.start)
        stretch.ending = Ending.GUARD
