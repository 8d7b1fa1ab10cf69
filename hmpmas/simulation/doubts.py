"""The warnings of a simulation: where its policy does not fit the problem."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from hmpmas.problem.definition import Controlled, Phase, Problem, exits_of, time_rounding
from hmpmas.problem.indexing.members import base_name, by_base_name
from hmpmas.problem.mistakes import listing, quote
from hmpmas.result.types import PhaseResult, Result
from hmpmas.result.visits import phase_indices
from hmpmas.simulation.policy import Policy
from hmpmas.unrolled.extras import is_same_hold

# A warning lists at most so many names.
NAMED = 4
# Times differ beyond this share of the horizon and so many roundings, and a control's values beyond that of their size.
_SAME, _ROUNDINGS = 1e-9, 32


def unset_decisions(problem: Problem, policy: Policy) -> Iterator[str]:
    unset = [
        x
        for x, bounds in problem.decisions.items()
        if bounds.lower < bounds.upper and x not in policy.decisions
    ]
    if unset := [
        x for x in unset if base_name(x) not in by_base_name(problem.document.get("parameters", ()))
    ]:
        values = ", ".join(f"{name} = {problem.parameters[name]:g}" for name in unset[:NAMED])
        yield f"No value was given for {listing(by_base_name(unset))}, so this run has {values}."


def departures(result: Result, policy: Policy) -> Iterator[str]:
    """`policy` is in the result's times."""
    if not policy.visits:
        return
    problem, indices = result.problem, phase_indices(result)
    runs = [(problem.phases[index], run) for index, run in zip(indices, result.phases.values(), strict=True)]
    if policy.dating and problem.dating and policy.dating.days != problem.dating.days:
        yield "The policy has another unit of time. Its dates are kept, and its values are not converted."
    yield from _silences(result, policy, [phase for phase, run in runs if run.end > run.start])
    for index in dict.fromkeys(indices):
        yield from _lost_switches(problem, index, policy)
    if unheld := list(dict.fromkeys(_unheld(problem, runs))):
        yield f"The policy changes {listing(unheld, NAMED)} more often than `every` allows. It was followed as given."


def _instant(problem: Problem) -> float:
    start, end = problem.start.value, problem.end.value
    return _SAME * (end - start) + _ROUNDINGS * time_rounding(start, end)


def _silences(result: Result, policy: Policy, lasting: Sequence[Phase]) -> Iterator[str]:
    """Where the run needed a control that the policy does not give."""
    free = {
        x: None
        for each in lasting
        for x, r in each.controls.items()
        if r.lower < r.upper and x not in each.rules
    }
    if not free:
        return
    if lacking := [name for name in free if not policy.has(name)]:
        yield f"The policy never sets {listing(lacking, NAMED)}. What it does not set stays as near to 0 as it may."
    first, last, instant = policy.visits[0], policy.visits[-1], _instant(result.problem)
    if first.t[0] > result.problem.start.value + instant:
        yield f"The policy begins at t = {first.t[0]:g}. Its first values hold until then."
    if not last.has_ended and last.t[-1] < result.final_time - instant:
        yield f"The policy ends at t = {last.t[-1]:g}. Its last values hold from then on."


def _lost_switches(problem: Problem, index: int, policy: Policy) -> Iterator[str]:
    """Where a switch was left to choice, and the policy's names do not match."""
    name, ways = problem.phases[index].name, exits_of(problem, index)
    if not any(isinstance(way.trigger, Controlled) for way in ways):
        return
    if all(visit.phase != name for visit in policy.visits):
        yield f"The policy never visits a phase called {quote(name)}, so the switch from it is put off."
    elif problem.has_exits:
        targets = {"" if way.target is None else problem.phases[way.target].name for way in ways}
        for following in dict.fromkeys(x for _, x in policy.switches_from(name) if x not in targets):
            target = quote(following) if following else "the end"
            yield f"The policy switches from {quote(name)} to {target}, but this problem has no such exit."


def _unheld(problem: Problem, runs: Sequence[tuple[Phase, PhaseResult]]) -> Iterator[str]:
    """The controls that change within a period, in a visit or at a switch across which they are held."""
    instant = _instant(problem)
    for place, (phase, run) in enumerate(runs):
        for name, period in phase.periods.items():
            if name in phase.rules or run.end - run.start <= instant:
                continue
            t, u = run.t, run.controls[name]
            before, earlier = runs[place - 1]
            if place and is_same_hold(before, phase, name) and earlier.end - earlier.start > instant:
                t, u = np.r_[earlier.end, t], np.r_[earlier.controls[name][-1], u]
            elapsed = t - problem.start.value
            is_border = abs(elapsed - period * np.round(elapsed / period)) <= instant
            may_change = is_border[1:] & (np.diff(t) <= instant)
            if (abs(np.diff(u))[~may_change] > _SAME * abs(u).max()).any():
                yield name
