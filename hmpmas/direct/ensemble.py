"""Many policies simulated at once, fast and roughly, on one grid of fixed Runge-Kutta steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
from numpy.typing import NDArray

from hmpmas.direct.cells import Cells
from hmpmas.direct.course import ROUNDING
from hmpmas.direct.model import Model, excess_of
from hmpmas.direct.simulate import Plan
from hmpmas.problem.definition import Condition, Controlled, Fixed, state_names
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import Control, State, walk
from hmpmas.result.types import Array, Ending

Indices = NDArray[np.intp]

_CODES = {ending: code for code, ending in enumerate(Ending)}
# Steps for each return to Python, which costs as much as a few hundred of them.
_STEPS_PER_CELL = 4
# A pulse in time could hide between the steps of two coarse grids that agree.
_FEWEST_STEPS, _FEWEST_STEPS_WITH_TIME = 32, 128
# Beyond either, a search could afford too few runs to be of use.
_MOST_STEPS, _MOST_OPERATIONS = 4096, 2e7
# The grid is fine enough once halving its steps moves this share of the trial runs by less than the accuracy.
_TRIALS, _MOST_TRIALS, _ACCURACY = 32, 0.8, 5e-4
# A step whose error is this share of a state's largest value is unstable, or nearly so.
_WILD = 0.2
# A state this far below the largest may hold only rounding errors, and so may a breach this small.
_NOISE = 1e-9


@dataclass(frozen=True, eq=False)
class Runs:
    """A row for each policy. Times count from `time.start`."""

    # NaN where the run is not finite, or its steps are too long for it.
    costs: Array
    # A column for each path constraint of each phase, and each run constraint: its breach as a share of its bound.
    breaches: Array
    # A column for each phase: NaN and -1 if it is not reached. An ending is its index in `list(Ending)`.
    ends: Array
    endings: Indices
    # The share of its allowed room at which each controlled phase ended. Elsewhere, the share that was given.
    shares: Array

    @property
    def violations(self) -> Array:
        return self.breaches.max(axis=1, initial=0)


class Ensemble:
    """`steps` span the horizon, and a run takes about `operations` of arithmetic, at 2 or 3 ns each.

    If the model is `too_stiff`, or too large, no grid that is affordable gave a run that could be trusted.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._cells = [Cells(phase) for phase in model.phases]
        # The bounds of each column of `levels`, and the columns of each phase.
        self.lower = np.concatenate([phase.lower for phase in model.phases])
        self.upper = np.concatenate([phase.upper for phase in model.phases])
        edges = np.cumsum([0, *(len(phase.lower) for phase in model.phases)]).tolist()
        self.columns = list(map(slice, edges, edges[1:]))
        names = {name: index for index, name in enumerate(state_names(model.problem))}
        self._states = [np.array([names[name] for name in phase.states]) for phase in model.problem.phases]
        self._state_count = len(names)
        paths = [pair for phase in model.problem.phases for pair in phase.path_constraints.items()]
        # For each column of `Runs.breaches`: its constraint, and the size by which it is divided.
        self.labels = [*(label for label, _ in paths), *model.run_constraints]
        totals = [limit.bound for limit in model.run_constraints.values()]
        self.bounds = np.abs([*(_bound(model, condition) for _, condition in paths), *totals])
        # Four stages, and about as much again for each state to combine them.
        self._step_operations = max(4 * cells.operations + 4 * cells.width for cells in self._cells)
        self.steps, self.too_stiff = _FEWEST_STEPS, True
        with np.errstate(all="ignore"):
            self._choose_steps()

    @property
    def operations(self) -> int:
        return (self.steps + _STEPS_PER_CELL * len(self._cells)) * self._step_operations

    def run(self, choices: Array, levels: Array) -> Runs:
        """`choices[b, k]` is for controlled phase k: the end wished for, or NaN and the share of its room to take.

        `levels[b]` has the controls of all phases side by side, at even times over the horizon and linear between.
        """
        with np.errstate(all="ignore"):
            runs = self._run(choices, levels, self.steps)
            breaches = runs.breaches / self.bounds
            return replace(runs, breaches=np.where(breaches <= _NOISE, 0, breaches))

    def plans(self, choices: Array, levels: Array) -> list[Plan]:
        """One policy, for `Simulator`. Steps no longer than the grid's keep a tiny state's relative accuracy."""
        start = self.model.start
        t, u = np.linspace(start, self.model.end, len(levels)), np.clip(levels, self.lower, self.upper)
        stops = np.linspace(start, self.model.end, self.steps + 1)
        return [
            Plan(t, u[:, columns], None if math.isnan(wish) else start + wish, share, stops=stops)
            for columns, (wish, share) in zip(self.columns, choices.tolist(), strict=True)
        ]

    def _choose_steps(self) -> None:
        """The coarsest grid that suits most trial runs, or most of those that any grid suits."""
        timed = any(phase.depends_on_time for phase in self.model.phases)
        steps = _FEWEST_STEPS_WITH_TIME if timed else _FEWEST_STEPS
        most, trials = min(_MOST_STEPS, _MOST_OPERATIONS / self._step_operations), self._trials()
        suited: dict[int, float] = {}
        fine = None
        while steps <= most and max(suited.values(), default=0) < _MOST_TRIALS:
            coarse, fine = fine or self._run(*trials, steps), self._run(*trials, 2 * steps)
            suited[steps] = self._agreement(coarse, fine)
            steps *= 2
        if fine is not None and (best := max(suited.values())):
            self.steps = min(steps for steps, share in suited.items() if share >= _MOST_TRIALS * best)
            self.too_stiff = False
            # A bound of zero is no measure, so what is usual for the constraint stands in.
            usual = [_typical(column[np.isfinite(fine.costs)]) for column in fine.breaches.T]
            self.bounds = np.where(self.bounds > 0, self.bounds, usual)
        self.bounds[self.bounds == 0] = 1

    def _trials(self) -> tuple[Array, Array]:
        random, phases = np.random.default_rng(0), len(self._cells)
        choices = random.random((_TRIALS, phases, 2))
        choices[..., 0] = np.sort(choices[..., 0], axis=1) * self.model.horizon
        choices[::2, :, 0] = np.nan
        rest = np.clip(0, self.lower, self.upper)
        low = np.where(np.isfinite(self.lower), self.lower, rest - 1)
        high = np.where(np.isfinite(self.upper), self.upper, rest + 1)
        levels = random.uniform(low, high, (_TRIALS, 3, len(rest)))
        # Doing little gives the fastest epidemics, and is all that can be integrated if the bounds are very wide.
        strength = np.append(np.geomspace(1e-4, 1, _TRIALS // 2), np.ones(_TRIALS // 2))
        return choices, rest + strength[:, None, None] * (levels - rest)

    def _agreement(self, coarse: Runs, fine: Runs) -> float:
        size = np.maximum(np.abs(fine.costs), 0.1 * _typical(fine.costs))
        close = np.abs(coarse.costs - fine.costs) <= _ACCURACY * size
        close &= ~(np.abs(coarse.ends - fine.ends) > _ACCURACY * self.model.horizon).any(axis=1)
        # A peak between steps is known less well than an integral.
        size = np.maximum(np.abs(fine.breaches), self.bounds)
        close &= ~(np.abs(coarse.breaches - fine.breaches) > 4 * _ACCURACY * size).any(axis=1)
        return float(close.mean())

    def _run(self, choices: Array, levels: Array, steps: int) -> Runs:
        """Its `breaches` are each constraint's worst excess, with its sign and in its own units."""
        model, count = self.model, len(choices)
        grid = _Grid(model, np.clip(levels, self.lower, self.upper), steps)
        ends, shares = np.full(choices.shape[:2], np.nan), np.array(choices[..., 1], dtype=float)
        endings = np.full(ends.shape, -1)
        totals = np.zeros((count, 1 + len(model.run_constraints)))
        errors, peaks = np.zeros((2, count, self._state_count))
        excesses = [np.full((count, phase.symbols.path.numel()), -np.inf) for phase in model.phases]
        runs, t, x = np.arange(count), np.full(count, model.start), np.tile(model.initial, (count, 1))
        for k, cells in enumerate(self._cells):
            rows = np.zeros((len(runs), cells.width))
            rows[:, 0], rows[:, cells.states], rows[:, cells.peaks] = t, x, np.abs(x)
            stops, codes, shares[runs, k] = self._schedule(k, t, choices[runs, k])
            grid.traverse(cells, self.columns[k], runs, rows, stops, codes)
            ends[runs, k], endings[runs, k] = rows[:, 0] - model.start, codes
            excesses[k][runs], named = rows[:, cells.excesses], np.ix_(runs, self._states[k])
            errors[named] = np.maximum(errors[named], rows[:, cells.errors])
            peaks[named] = np.maximum(peaks[named], rows[:, cells.peaks])
            totals[runs, : 1 + model.integrals] += rows[:, cells.sums]
            totals[runs[~np.isfinite(rows[:, cells.states]).all(axis=1)], 0] = np.nan
            over = (codes == _CODES[Ending.HORIZON]) | (cells is self._cells[-1])
            leaving, entry = cells.leave(rows), totals.shape[1] - model.integrals
            totals[runs, 0] += np.where(over, leaving[:, 0], leaving[:, entry])
            totals[runs, 1 + model.integrals :] = leaving[:, 1:entry]
            runs, t, x = runs[~over], rows[~over, 0], leaving[~over, entry + 1 :]
            if not len(runs):
                break
        for limit, total in zip(model.run_constraints.values(), totals.T[1:], strict=True):
            excesses.append(excess_of(limit, total[:, None]))
        tame = errors <= _WILD * np.maximum(peaks, _NOISE * peaks.max(axis=1, keepdims=True))
        worst = np.hstack(excesses)
        trusted = tame.all(axis=1) & np.isfinite(totals).all(axis=1) & (worst < np.inf).all(axis=1)
        return Runs(np.where(trusted, totals[:, 0], np.nan), worst, ends, endings, shares)

    def _schedule(self, k: int, t: Array, choices: Array) -> tuple[Array, Indices, Array]:
        """When and how phase k ends unless a guard comes first, and at which share of its room."""
        model, until = self.model, self.model.problem.phases[k].until
        wishes, shares = choices.T
        if isinstance(until, Fixed) and until.time.value <= model.end:
            codes = np.where(t <= until.time.value, _CODES[Ending.FIXED], _CODES[Ending.FIXED_PASSED])
            return np.maximum(t, until.time.value), codes, shares
        if not isinstance(until, Controlled):
            return np.full(len(t), model.end), np.full(len(t), _CODES[Ending.HORIZON]), shares
        earliest, latest, cut = self._room(k, t)
        room = latest - earliest
        stops = np.where(np.isnan(wishes), earliest + shares * room, model.start + wishes).clip(
            earliest, latest
        )
        codes = np.where(cut, _CODES[Ending.HORIZON], _CODES[Ending.OPTIMAL])
        return stops, codes, np.where(room > 0, (stops - earliest) / room, shares)

    def _room(self, k: int, t: Array) -> tuple[Array, Array, NDArray[np.bool_]]:
        """`allowed_end` for many starts, and whether the horizon cuts the phase."""
        model = self.model
        chain = takewhile(lambda phase: isinstance(phase.until, Controlled), model.problem.phases[k:])
        own, *later = (phase.until.duration for phase in chain if isinstance(phase.until, Controlled))
        earliest = np.minimum(t + own.lower, model.end)
        latest = np.minimum(t + own.upper, model.end - sum(duration.lower for duration in later))
        cut = t + own.lower > model.end + 1e3 * ROUNDING * model.horizon
        return earliest, np.maximum(earliest, latest), cut


class _Grid:
    """Even cells over the horizon, none of which spans a kink of the controls."""

    def __init__(self, model: Model, levels: Array, steps: int) -> None:
        self._levels = np.repeat(levels, 2, axis=1) if levels.shape[1] == 1 else levels
        lines = self._levels.shape[1] - 1
        self._cells_per_line = math.ceil(steps / lines / _STEPS_PER_CELL)
        self._steps = math.ceil(steps / lines / self._cells_per_line)
        self._edges = np.linspace(model.start, model.end, lines * self._cells_per_line + 1)
        knots, self._line = self._edges[:: self._cells_per_line], np.arange(len(self._edges) - 1)
        self._line //= self._cells_per_line
        self._times = np.c_[self._edges[1:], knots[self._line], knots[self._line + 1]]

    def traverse(
        self, cells: Cells, columns: slice, runs: Indices, rows: Array, stops: Array, codes: Indices
    ) -> None:
        """Take `rows` to their `stops` or their guard, and in that case change their `codes`."""
        own = self._levels[runs, :, columns]
        lines = np.concatenate([own[:, :-1], own[:, 1:]], axis=2)
        cell = (np.searchsorted(self._edges, rows[:, 0], "right") - 1).clip(0, len(self._line) - 1)

        def piece(which: Indices, where: Indices, until: Array) -> tuple[Array, Array]:
            times = self._times[where]
            np.minimum(times[:, 0], until, out=times[:, 0])
            return times, lines[which, self._line[where]]

        entry = cells.enter(rows, *piece(np.arange(len(rows)), cell, stops))
        met, rows[:, cells.excesses] = entry[:, 0] > 0, entry[:, 1:]
        codes[met] = _CODES[Ending.GUARD_ON_ENTRY]
        advance, brackets = cells.advance(self._steps), np.full((len(rows), 2), np.inf)
        going = np.flatnonzero(~met & (stops > rows[:, 0]))
        now, where, until = rows[going], cell[going], stops[going]
        while len(going):
            found = advance(now, *piece(going, where, until))
            crossed = found[:, -1] < np.inf
            done = crossed | (found[:, 0] >= until)
            if done.any():
                # A run that crosses its guard waits at the start of that cell.
                rows[going[done]] = np.where(crossed[done, None], now[done], found[done, :-2])
                brackets[going[done]], cell[going[done]] = found[done, -2:], where[done]
                going, found, where, until = going[~done], found[~done], where[~done], until[~done]
            now, where = found[:, :-2].copy(), where + 1
        if len(hit := np.flatnonzero(brackets[:, 1] < np.inf)):
            before = advance(rows[hit], *piece(hit, cell[hit], brackets[hit, 0]))[:, :-2]
            rows[hit] = cells.cross(before, *piece(hit, cell[hit], brackets[hit, 1]))
            codes[hit] = _CODES[Ending.GUARD]


def _bound(model: Model, condition: Condition) -> float:
    """The largest size of its right side, or 0 if that depends on the run."""
    if any(isinstance(node, State | Control) for node in walk([condition.right])):
        return 0.0
    times = model.origin + np.linspace(model.start, model.end, _FEWEST_STEPS)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.abs(evaluate([condition.right], times)[0]), posinf=0).max())


def _typical(values: Array) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 0.0
