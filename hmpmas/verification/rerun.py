"""Checks against a second integration of the stored controls, by SciPy with its own event detection."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hmpmas.direct.replay import Replay
from hmpmas.result.types import Result
from hmpmas.verification.report import Check, fact, worst

STATE_LIMIT = 1e-4


def rerun_checks(result: Result, again: Replay, is_reward: bool) -> list[Check]:
    names = [stretch.phase.definition.name for stretch in again.run.stretches]
    other_course = f"the run ends in {names[-1]}, not in {list(result.phases)[-1]}"
    lead = f"{again.model.origin:.15g} + " if again.model.origin else ""
    switches = [
        (error, f"{name} ends at {lead}{stretch.end:.9g}, stored {lead}{track.nodes.t[-1]:.9g}")
        for error, name, (track, stretch) in zip(again.switch_errors, names, again.pairs, strict=False)
    ]
    states = [
        (error, f"{state} in {name}")
        for errors, name, track in zip(again.state_errors, names, again.tracks, strict=False)
        for state, error in zip(track.phase.definition.states, errors, strict=True)
    ]
    restarts = f", with {again.restarts} restarts on unstable modes" if again.restarts else ""
    sign = -1 if is_reward else 1
    cost = f"{sign * again.run.cost:.10g}, stored {sign * result.cost:.10g}{restarts}"
    breaches = [(breach, label) for label, breach in again.breaches.items()]
    return [
        fact("course", [] if again.same_phases else [other_course]),
        worst("switching times", 1e-5, switches),
        worst("states", STATE_LIMIT, states),
        Check("cost", again.cost_error(result.cost), 1e-5, cost),
        worst("accumulated cost", STATE_LIMIT, _accumulated_errors(result, again)),
        worst("constraints", 1e-4, breaches),
    ]


def _accumulated_errors(result: Result, again: Replay) -> Iterator[tuple[float, str]]:
    explained = 0.0
    for phase, (track, stretch), entry_cost, delay in zip(
        result.phases.values(), again.pairs, again.run.entry_costs, again.delays, strict=False
    ):
        found = (
            entry_cost + stretch.path(track.nodes.t.clip(stretch.start, stretch.end))[:, len(phase.states)]
        )
        explained += 2 * delay * np.abs(track.phase.at(track.nodes, "cost")).max()
        yield (
            np.maximum(np.abs(found - phase.cost).max() - explained, 0) / again.sizes.cost,
            f"in {phase.name}",
        )
