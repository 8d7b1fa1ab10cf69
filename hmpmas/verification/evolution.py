"""The search from afar where a policy has decisions, exits, peaks or periods: differential evolution."""

from __future__ import annotations

import numpy as np

from hmpmas.direct.replay import Replay
from hmpmas.problem.definition import control_names
from hmpmas.result.metrics import timeline
from hmpmas.result.text import number
from hmpmas.result.types import Array, Result
from hmpmas.unrolled.legs import Catalogue
from hmpmas.verification.afar import LIMIT, NAME, NO_PROOF, REMEDY
from hmpmas.verification.automaton import Automaton, Outcomes, Policies
from hmpmas.verification.report import Check

_POPULATION, _MOST_GENERATIONS, _FEWEST_GENERATIONS = 256, 40, 5
# Arithmetic, and steps in Python, for all generations: each is a few seconds' worth.
_WORK, _MOST_ROUNDS = 1.5e9, 8000
# A child moves towards one of this share of the best, and takes each entry from the move by this chance.
_ELITE, _CROSSOVER = 0.1, 0.8
# Each control is linear between this many knots. With more entries in all than the second, evolution finds nothing.
_KNOTS, _MOST_ENTRIES = 5, 150
# An infinite bound is taken to be this many times as far as the result goes, or as 1.
_REACH = 4
# With `exits`, a policy may choose this many more switches than the result has.
_MORE_SWITCHES = 4
# A wait is the horizon times an entry to this power, since most are brief. The longest outlast the run.
_BRIEFNESS, _LONGEST = 3, 1.3
# The grid is fine enough once halving its steps moves this share of the trial runs by less than the accuracy.
_STEPS, _TRIALS, _MOST_TRIALS, _ACCURACY = (100, 200, 400, 800), 32, 0.7, 3e-3
# A rival is run again with steps this many times as many, and its costs must agree to this share of their size.
_FINER, _AGREEMENT = (8, 16), 2e-4
# The largest breach that a rival may have, as a share of the constraint's size.
_FEASIBLE = 1e-6
_NAMED = 6


def by_evolution(catalogue: Catalogue, result: Result, again: Replay) -> Check:
    if len(catalogue.extras.decisions) + _KNOTS * len(control_names(result.problem)) > _MOST_ENTRIES:
        return Check(NAME, None, LIMIT, "inconclusive: the model is too large")
    box, random = _Box(catalogue, result, again), np.random.default_rng(0)
    if not box.size:
        return Check(NAME, None, LIMIT, "nothing to choose")
    points = random.uniform(-0.1, 1.1, (_POPULATION, box.size)).clip(0, 1)
    steps = next((steps for steps in _STEPS if box.is_resolved(points[:_TRIALS], steps)), None)
    affordable = min(_WORK / _POPULATION / box.automaton.operations, _MOST_ROUNDS) / steps if steps else 0
    if steps is None or affordable < _FEWEST_GENERATIONS:
        return Check(NAME, None, LIMIT, "inconclusive: the model is too stiff or too large")
    leaders = _evolve(box, points, steps, min(int(affordable), _MOST_GENERATIONS), random)
    if not len(leaders):
        return Check(NAME, None, LIMIT, "inconclusive: no policy that it tried met the constraints")
    if len(leaders := leaders[box.judge(leaders, steps)[0] < -LIMIT]):
        (rough, _), (heights, breaches) = (box.judge(leaders, finer * steps) for finer in _FINER)
        heights[(breaches > _FEASIBLE) | ~(np.abs(rough - heights) <= _AGREEMENT)] = np.inf
        if heights.min() < -LIMIT:
            return Check(
                NAME, -heights.min(), LIMIT, box.describe(leaders[heights.argmin()], _FINER[-1] * steps)
            )
    return Check(NAME, 0.0, LIMIT, NO_PROOF)


def _evolve(box: _Box, points: Array, steps: int, generations: int, random: np.random.Generator) -> Array:
    """The best feasible point of each generation. Less breach beats less cost."""
    (heights, breaches), leaders, count = box.judge(points, steps), [], len(points)
    for _ in range(generations):
        order = np.lexsort((heights, breaches))
        elite, (first, second) = (
            order[random.integers(int(_ELITE * count), size=count)],
            random.integers(count, size=(2, count)),
        )
        moved = points + random.uniform(0.3, 0.9, (count, 1)) * (
            points[elite] - points + points[first] - points[second]
        )
        trials = np.where(random.random(points.shape) < _CROSSOVER, moved, points).clip(0, 1)
        tried, broken = box.judge(trials, steps)
        wins = (broken < breaches) | ((broken == breaches) & (tried <= heights))
        points[wins], heights[wins], breaches[wins] = trials[wins], tried[wins], broken[wins]
        if (breaches == 0).any():
            leaders.append(points[np.lexsort((heights, breaches))[0]].copy())
    return np.unique(np.array(leaders).reshape(-1, box.size), axis=0)


class _Box:
    """Policies as points of the unit box: the decisions, the waits, the picks, and the controls' levels."""

    def __init__(self, catalogue: Catalogue, result: Result, again: Replay) -> None:
        self._result, self._again, problem = result, again, result.problem
        used, self._names = timeline(result).controls, list(catalogue.extras.decisions)
        reach = [max(np.nanmax(np.abs(used[x])), 1) if x in used else 1 for x in control_names(problem)]
        self.automaton = Automaton(catalogue, _REACH * np.array(reach))
        chosen, bounds = (
            np.array([result.decisions[x] for x in self._names]),
            catalogue.extras.decisions.values(),
        )
        far = _REACH * np.maximum(np.abs(chosen), 1)
        lower, upper = np.array([x.lower for x in bounds]), np.array([x.upper for x in bounds])
        self._low = np.where(np.isfinite(lower), lower, chosen - far)
        self._span = np.where(np.isfinite(upper), upper, chosen + far) - self._low
        choices = [len(level.optimal) for level in self.automaton.levels]
        waits = len(result.switches) + _MORE_SWITCHES if problem.has_exits and any(choices) else sum(choices)
        self._edges = np.cumsum([len(self._names), waits, waits * (max(choices) > 1)])
        self.size = self._edges[-1] + _KNOTS * len(reach)

    def _policies(self, points: Array) -> Policies:
        decisions, waits, picks, levels = np.split(points, self._edges, axis=1)
        return Policies(
            self._low + self._span * decisions,
            _LONGEST * self.automaton.model.horizon * waits**_BRIEFNESS,
            picks if picks.size else 0 * waits,
            levels.reshape(len(points), _KNOTS, levels.shape[1] // _KNOTS),
        )

    def _run(self, points: Array, steps: int) -> Outcomes:
        return self.automaton.run(self._policies(points), steps)

    def judge(self, points: Array, steps: int) -> tuple[Array, Array]:
        """The cost above the result's and the breach, each as a share of its size."""
        found, again, breaches = self._run(points, steps), self._again, np.zeros(len(points))
        for label, excess in found.excesses.items():
            breaches += np.maximum(excess, 0) / (again.slacks[label][1] if label in again.slacks else 1)
        heights = (found.costs - again.run.cost) / again.sizes.cost
        is_lost = ~np.isfinite(heights + breaches)
        return np.where(is_lost, np.inf, heights), np.where(is_lost, np.inf, breaches)

    def is_resolved(self, points: Array, steps: int) -> bool:
        coarse, fine = self.judge(points, steps)[0], self.judge(points, 2 * steps)[0]
        agree = np.abs(coarse - fine) <= _ACCURACY * (1 + np.abs(fine))
        return bool(agree.sum() > _MOST_TRIALS * np.isfinite(fine).sum())

    def describe(self, point: Array, steps: int) -> str:
        found, problem = self._run(point[None], steps), self._result.problem
        parts = [
            f"{x} = {number(value)}"
            for x, value in zip(self._names, self._policies(point[None]).decisions[0], strict=True)
        ]
        visits = [f"{problem.phases[index].name} from {time:.6g}" for index, time in found.visits[0]]
        parts = [*parts[:_NAMED], *visits[:_NAMED], *["and so on"] * (len(visits) > _NAMED)]
        cost = -found.costs[0] if problem.maximises else found.costs[0]
        verb = "earns" if problem.maximises else "costs"
        return f"another policy {verb} {cost:.7g}, not {self._result.cost:.7g}: {', '.join(parts)}. {REMEDY}"
