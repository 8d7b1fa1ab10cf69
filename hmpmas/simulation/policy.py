"""What a result did, in the form in which another run follows it."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hmpmas.errors import InputError
from hmpmas.problem.dates import Dating
from hmpmas.problem.definition import Phase, Problem, Range, time_rounding
from hmpmas.result.types import Array, Ending, Result
from hmpmas.result.visits import phase_of

# Times this many roundings apart are the two sides of one jump.
_ONE_INSTANT = 16


class Visit(NamedTuple):
    phase: str
    t: Array
    controls: Mapping[str, Array]
    # False if the horizon cut it short. The phase after it is "" at the end of the run.
    has_ended: bool
    following: str


@dataclass(frozen=True, eq=False)
class Policy:
    """With no visits, it leaves everything undone."""

    visits: Sequence[Visit] = ()
    decisions: Mapping[str, float] = field(default_factory=dict)
    # Its date is that of the first visit's start.
    dating: Dating | None = None

    def digest(self) -> bytes:
        digest = hashlib.sha256(repr(dict(self.decisions)).encode())
        if self.dating:
            digest.update(repr((self.dating.first.isoformat(), self.dating.days)).encode())
        for visit in self.visits:
            digest.update(repr((visit.phase, visit.has_ended, list(visit.controls))).encode())
            digest.update(np.array([visit.t, *visit.controls.values()], dtype="<f8").tobytes())
        return digest.digest()

    def in_times_of(self, problem: Problem) -> Policy:
        """With everything on the date it had, if both have dates."""
        if not (self.dating and problem.dating):
            return self
        scale = self.dating.days / problem.dating.days
        start = problem.start.value + problem.dating.elapsed(self.dating.first)
        shift = start - scale * self.visits[0].t[0]
        return replace(self, visits=[visit._replace(t=scale * visit.t + shift) for visit in self.visits])

    def switches_from(self, phase: str) -> list[tuple[float, str]]:
        """When, and to which phase."""
        return [(float(x.t[-1]), x.following) for x in self.visits if x.phase == phase and x.has_ended]

    def has(self, control: str) -> bool:
        return any(control in visit.controls for visit in self.visits)

    def controls_in(self, phase: Phase) -> tuple[Array, Array]:
        """Times, and a row of the phase's controls for each. A time stands twice at a jump."""
        joined: dict[tuple[int, ...], list[str]] = {}
        for name in phase.controls:
            joined.setdefault(self._sources(phase.name, name), []).append(name)
        tracks = [self._track(places, names, phase.controls) for places, names in joined.items()]
        times = np.unique(np.concatenate([np.zeros(0), *(t for t, _ in tracks)]))
        jumps = np.unique(np.concatenate([np.zeros(0), *(t[1:][np.diff(t) == 0] for t, _ in tracks)]))
        times = np.sort(np.append(times, jumps), kind="stable") if len(times) else np.zeros(1)
        is_before = np.diff(times, append=math.inf) == 0
        columns = {
            name: np.where(is_before, np.interp(-times, -t[::-1], u[::-1]), np.interp(times, t, u))
            for t, own in tracks
            for name, u in own.items()
        }
        return times, np.array([columns[name] for name in phase.controls]).reshape(-1, len(times)).T

    def _sources(self, phase: str, control: str) -> tuple[int, ...]:
        """The visits to that phase, or failing those, to any that has the control."""
        places = [k for k, x in enumerate(self.visits) if control in x.controls and x.t[-1] > x.t[0]]
        return tuple([k for k in places if self.visits[k].phase == phase] or places)

    def _track(
        self, places: Sequence[int], names: Sequence[str], bounds: Mapping[str, Range]
    ) -> tuple[Array, dict[str, Array]]:
        """Between two visits, the nearer one's value holds."""
        visits = [self.visits[k] for k in places]
        if not visits:
            return np.zeros(1), {x: np.clip([0.0], bounds[x].lower, bounds[x].upper) for x in names}
        middles = [(before.t[-1] + after.t[0]) / 2 for before, after in pairwise(visits)]
        edges = pairwise([visits[0].t[0], *middles, visits[-1].t[-1]])
        t = np.concatenate([[first, *x.t, last] for x, (first, last) in zip(visits, edges, strict=True)])
        for place in np.flatnonzero(np.diff(t) <= _ONE_INSTANT * time_rounding(t[0], t[-1]))[::-1]:
            t[place] = t[place + 1]
        values = {x: np.concatenate([np.pad(each.controls[x], 1, "edge") for each in visits]) for x in names}
        return t, {x: u.clip(bounds[x].lower, bounds[x].upper) for x, u in values.items()}


def policy_of(result: Result | None) -> Policy:
    if result is None:
        return Policy()
    if not isinstance(result, Result):
        raise InputError(f"policy must be a Result, not {type(result).__name__}: pass hmpmas.read(...)")
    if math.isnan(result.cost):
        raise InputError(f"the policy is of a result that has no run ({result.status})")
    phases = [phase_of(result.problem, name) for name in result.phases]
    visits = [
        Visit(phase, run.t, dict(run.controls), run.ending is not Ending.HORIZON, following)
        for (phase, following), run in zip(pairwise([*phases, ""]), result.phases.values(), strict=True)
    ]
    return Policy(visits, dict(result.decisions), result.problem.dating)
