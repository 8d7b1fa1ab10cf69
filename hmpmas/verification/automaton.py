"""Many policies run at once by the file's own rules for exits, decisions, peaks and periods, in fixed steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from hmpmas.direct.course import ROUNDING
from hmpmas.direct.model import Model, PhaseModel, Points, excess_of
from hmpmas.model.buffers import evaluate
from hmpmas.problem.definition import Controlled, Fixed, control_names, state_names
from hmpmas.problem.evaluate import along
from hmpmas.problem.expression import Expression
from hmpmas.problem.ledger import ZERO
from hmpmas.result.types import Array
from hmpmas.unrolled.legs import Catalogue

Rows = NDArray[np.intp]

# In place of a phase once a run is over, and of an exit while none is due.
_NONE = -1
# A step's last stage comes this share of it early, so that it has the data from before a jump.
_SHORT = 1e-9


@dataclass(frozen=True)
class Policies:
    """A row for each."""

    decisions: Array
    # For each visit that has an `optimal` exit, in turn: the wait beyond its shortest duration, and a share that
    # picks among those exits.
    waits: Array
    picks: Array
    # By knot and control name, as shares of the bounds. The knots are even over the horizon.
    levels: Array


@dataclass(frozen=True)
class Outcomes:
    # NaN if the run is not finite, or chatters.
    costs: Array
    # By label, the worst excess of each constraint.
    excesses: dict[str, Array]
    # For each policy, the phases entered and when.
    visits: list[list[tuple[int, float]]]


class Level:
    """One phase: `own` has its motion, and `ways` the guard and the jump of each exit."""

    def __init__(self, own: PhaseModel, ways: list[PhaseModel], model: Model, reach: Array) -> None:
        self.own, self.ways, self.phase = own, ways, own.definition
        states, controls = state_names(model.problem), control_names(model.problem)
        self.states = np.array([states.index(name) for name in self.phase.states])
        self.controls = np.array([controls.index(name) for name in self.phase.controls], dtype=int)
        self.periods = np.array([self.phase.periods.get(name, 0.0) for name in self.phase.controls])
        rest = np.clip(0, own.lower, own.upper)
        self.low = np.where(np.isfinite(own.lower), own.lower, rest - reach[self.controls])
        self.span = np.where(np.isfinite(own.upper), own.upper, rest + reach[self.controls]) - self.low
        self.optimal = np.flatnonzero([isinstance(way.trigger, Controlled) for way in self.phase.exits])
        triggers = [way.trigger for way in self.phase.exits]
        self.fixed = np.array(
            [x.time.value - model.origin if isinstance(x, Fixed) else math.inf for x in triggers]
        )
        self.step = self._step()

    def _step(self) -> ca.Function:
        """Runge-Kutta's, with the limits and guards at both its ends."""
        s, length = self.own.symbols, ca.SX.sym("length")
        count, given = s.x.numel(), [s.t, s.x, s.u, s.p]
        motion = ca.Function("motion", given, [self.own.expression("motion")])
        guards = [
            ca.Function("guard", [w.symbols.t, w.symbols.x, w.symbols.p], [w.symbols.guard])
            for w in self.ways
        ]
        path, stages = ca.Function("path", given, [s.path]), [motion(*given)]
        for share in (0.5, 0.5, 1 - _SHORT):
            stages.append(motion(s.t + share * length, s.x + share * length * stages[-1][:count], s.u, s.p))
        change = length / 6 * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3])
        t, x = s.t + (1 - _SHORT) * length, s.x + change[:count]
        outputs = [
            *(x, change[count:], ca.fmax(s.path, path(t, x, s.u, s.p))),
            *(
                ca.vertcat(ca.SX(0, 1), *(guard(*end, s.p) for guard in guards))
                for end in ((s.t, s.x), (t, x))
            ),
        ]
        return ca.Function("step", [*given, length], [ca.densify(each) for each in outputs])


class Automaton:
    """`reach` stands in for the infinite bounds of each control."""

    def __init__(self, catalogue: Catalogue, reach: Array) -> None:
        self.catalogue, phases = catalogue, catalogue.extras.phases
        ways = [
            replace(phase, until=way.trigger, handover=way if way.target is not None else None)
            for phase in phases
            for way in phase.exits
        ]
        initial = catalogue.initial_with(dict.fromkeys(catalogue.extras.choices, 0.0))
        self.model = Model(
            replace(catalogue.problem, phases=(*phases, *ways), initial=initial, has_exits=True)
        )
        of_ways = iter(self.model.phases[len(phases) :])
        self.levels = [
            Level(own, [next(of_ways) for _ in phase.exits], self.model, reach)
            for phase, own in zip(phases, self.model.phases, strict=False)
        ]
        self.operations = max(level.step.n_instructions() for level in self.levels)

    def run(self, policies: Policies, steps: int) -> Outcomes:
        model = self.model
        edges = np.union1d(
            np.linspace(model.start, model.end, steps + 1), [*model.breaks.jumps, *model.breaks.kinks]
        )
        runs = _Runs(self, policies, edges)
        while (runs.at != _NONE).any():
            for index, level in enumerate(self.levels):
                if len(rows := np.flatnonzero(runs.at == index)):
                    runs.advance(level, rows)
        return Outcomes(runs.sums[:, 0], runs.excesses, runs.visits)

    def duration(self, index: int) -> tuple[Expression, Expression] | None:
        phase = self.levels[index].phase
        chosen = (way.trigger.duration for way in phase.exits if isinstance(way.trigger, Controlled))
        allowed = phase.duration or next(chosen, None)
        return (allowed.lower_expression, allowed.upper_expression) if allowed else None

    def room_after(self, index: int) -> list[Expression] | None:
        """Without `exits`, an `optimal` switch must come, in time for these shortest durations of the next phases."""
        if self.catalogue.problem.has_exits:
            return None
        later = []
        for phase in (level.phase for level in self.levels[index + 1 :]):
            if not (phase.exits and isinstance(trigger := phase.exits[0].trigger, Controlled)):
                break
            later.append(trigger.duration.lower_expression)
        return later


class _Runs:
    def __init__(self, automaton: Automaton, policies: Policies, edges: Array) -> None:
        self.automaton, self.policies, self.edges, count = automaton, policies, edges, len(policies.decisions)
        self.model, extras, first = automaton.model, automaton.catalogue.extras, automaton.levels[0]
        self.t, self.sums = np.full(count, self.model.start), np.zeros((count, 1 + self.model.integrals))
        self.x = np.zeros((count, len(state_names(self.model.problem))))
        self.x[:, first.states] = self.model.initial
        if way := automaton.catalogue.legs[0].plain.handover if extras.choices else None:
            chosen = dict.fromkeys(extras.choices, 0.0) | dict(
                zip(extras.decisions, policies.decisions.T, strict=True)
            )
            before = {name: value.value for name, value in extras.problem.initial.items()}
            self.x[:, first.states] = along(way.jump.values(), self.t, before, chosen).T
        self.peaks = np.full((count, sum(map(len, extras.peaks))), -np.inf)
        self.excesses: dict[str, Array] = {}
        self.visits: list[list[tuple[int, float]]] = [[] for _ in range(count)]
        # Each run's phase, the exit that is due at `due`, and the waits used.
        self.at, self.way, self.used = np.zeros((3, count), dtype=int)
        # When exits open, when one is due, and the visit's latest end.
        self.opens, self.due, self.closes = np.zeros((3, count))
        self._enter(0, np.arange(count))

    def _enter(self, index: int, rows: Rows) -> None:
        level, t = self.automaton.levels[index], self.t[rows]
        states = dict(zip(level.phase.states, self.x[np.ix_(rows, level.states)].T, strict=True))
        bounds = self.automaton.duration(index)
        shortest, longest = along(bounds or (ZERO, ZERO), t, states, {})
        opens, closes, end = t + shortest, t + (longest if bounds else math.inf), self.model.end
        # Rounding must not let the horizon cut a phase for which there is just room.
        opens[np.abs(opens - end) <= ROUNDING * self.model.horizon] = end
        dues = np.maximum(np.append(level.fixed, math.inf), opens[:, None])
        if len(level.optimal):
            waits, turn = self.policies.waits, np.minimum(self.used[rows], self.policies.waits.shape[1] - 1)
            wait = np.where(self.used[rows] < waits.shape[1], waits[rows, turn], math.inf)
            picks = level.optimal[
                (self.policies.picks[rows, turn] * len(level.optimal)).astype(int) % len(level.optimal)
            ]
            latest, later = closes, self.automaton.room_after(index)
            if later is not None:
                latest = np.minimum(closes, end - along(later, t, states, {}).sum(axis=0))
            dues[np.arange(len(rows)), picks] = np.maximum(np.minimum(opens + wait, latest), opens)
            self.used[rows] += 1
        self.at[rows], self.opens[rows], self.closes[rows] = index, opens, closes
        self.due[rows] = dues.min(axis=1)
        self.way[rows] = np.where(np.isfinite(self.due[rows]), dues.argmin(axis=1), _NONE)
        for row in rows.tolist():
            self.visits[row].append((index, self.model.origin + self.t[row]))
            if len(self.visits[row]) > self.model.problem.settings.max_switches + 1:
                self.sums[row], self.at[row] = math.nan, _NONE

    def advance(self, level: Level, rows: Rows) -> None:
        """One step. Where a guard is met within it, the run stays, and its exit falls due at the crossing."""
        t, opens, x = self.t[rows], self.opens[rows], self.x[np.ix_(rows, level.states)]
        edge = self.edges[np.searchsorted(self.edges, t, "right").clip(max=len(self.edges) - 1)]
        stop = np.minimum(np.minimum(edge, self.due[rows]), np.where(t < opens, opens, math.inf))
        constants = np.broadcast_to(self.model.parameters, (len(rows), len(self.model.parameters)))
        given = t[:, None], x, self._controls(level, rows, (t + stop) / 2), constants, (stop - t)[:, None]
        after, gains, excess, first, last = evaluate(level.step, *given)
        shares = np.where(first >= 0, 0.0, np.where(last >= 0, first / (first - last), math.inf))
        as_it_opens = np.where((stop >= opens)[:, None] & (last >= 0), stop[:, None], math.inf)
        crossings = np.where((t < opens)[:, None], as_it_opens, t[:, None] + shares * (stop - t)[:, None])
        crossings = np.c_[np.fmin(crossings, math.inf), np.full(len(t), math.inf)]
        when, way = crossings.min(axis=1), crossings.argmin(axis=1)
        # The step to a crossing is taken as it stands, and the first listed wins a tie.
        is_met = np.where(when == self.due[rows], way < self.way[rows], when < self.due[rows])
        is_met &= way != self.way[rows]
        self.way[rows[is_met]], self.due[rows[is_met]] = way[is_met], when[is_met]
        if is_met.any():
            rows, after, gains, excess, stop = (part[~is_met] for part in (rows, after, gains, excess, stop))
        self.t[rows], self.x[np.ix_(rows, level.states)] = stop, after
        self.sums[rows] += gains
        self._note(level, rows, excess)
        is_due, is_lost = stop >= self.due[rows], ~np.isfinite(after).all(axis=1)
        self.sums[rows[is_lost]], self.at[rows[is_lost]] = math.nan, _NONE
        if len(over := rows[~is_due & (stop >= self.model.end) & ~is_lost]):
            self._finish(level, over)
        due, ways = rows[is_due & ~is_lost], self.way[rows[is_due & ~is_lost]]
        for way in set(ways.tolist()):
            self._leave(level, way, due[ways == way])

    def _controls(self, level: Level, rows: Rows, t: Array) -> Array:
        since, knots = (t - self.model.start)[:, None], self.policies.levels.shape[1]
        since = np.where(level.periods > 0, np.floor(since / level.periods) * level.periods, since)
        place = since / self.model.horizon * (knots - 1)
        knot = place.astype(int).clip(0, knots - 2)
        before, after = (self.policies.levels[rows[:, None], knot + k, level.controls] for k in (0, 1))
        return level.low + level.span * (before + (place - knot) * (after - before))

    def _note(self, level: Level, rows: Rows, excess: Array) -> None:
        """The peaks' states are 0 until the end, so that their excess is what they are the peak of."""
        count = self.peaks.shape[1]
        self.peaks[rows] = np.maximum(self.peaks[rows], excess[:, :count])
        for label, column in zip(list(level.phase.path_constraints)[count:], excess.T[count:], strict=True):
            self._exceed(label, rows, column)
        self.sums[rows[self.t[rows] > self.closes[rows]]] = math.nan

    def _exceed(self, label: str, rows: Rows, excess: Array) -> None:
        if label not in self.excesses:
            self.excesses[label] = np.full(len(self.t), -np.inf)
        self.excesses[label][rows] = np.maximum(self.excesses[label][rows], excess)

    def _leave(self, level: Level, way: int, rows: Rows) -> None:
        if (target := level.phase.exits[way].target) is None:
            self._finish(level, rows)
            return
        points = Points(self.t[rows], self.x[np.ix_(rows, level.states)])
        self.sums[rows, 0] += level.ways[way].at(points, "next_entry_cost")[:, 0]
        self.x[np.ix_(rows, self.automaton.levels[target].states)] = level.ways[way].at(points, "next_state")
        self._enter(target, rows)

    def _finish(self, level: Level, rows: Rows) -> None:
        x = self.x[np.ix_(rows, level.states)]
        x[:, x.shape[1] - self.peaks.shape[1] :] = self.peaks[rows]
        points, self.at[rows] = Points(self.t[rows], x), _NONE
        totals = np.c_[self.sums[rows, 1:], level.own.at(points, "finals")]
        self.sums[rows, 0] += level.own.at(points, "terminal_cost")[:, 0]
        for (label, limit), total in zip(self.model.run_constraints.items(), totals.T, strict=True):
            self._exceed(label, rows, excess_of(limit, total))
