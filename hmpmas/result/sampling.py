"""A result at evenly spaced times."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from numbers import Real

import numpy as np

from hmpmas.errors import InputError
from hmpmas.problem.definition import Phase, time_rounding
from hmpmas.problem.evaluate import along
from hmpmas.result.metrics import cubics
from hmpmas.result.outputs import KINDS, expressions_of
from hmpmas.result.types import Array, PhaseResult, Result
from hmpmas.result.visits import as_run

_MOST_VALUES = 100_000_000
# A switch this near to a row, as a share of the run, is at that row's time.
_SAME_TIME = 1e-9


def sampled(result: Result, every: float | None) -> Result:
    """Only its series mean anything. At the time of a switch they are those just after it."""
    if every is None:
        return result
    if not isinstance(every, Real) or not 0 < every < math.inf:
        raise InputError(f"every: found {every!r}, expected a positive time")
    start, runs = result.problem.start.value, list(result.phases.values())
    length = result.final_time - start
    near = _SAME_TIME * length + time_rounding(start, result.final_time)
    if length / every * len(runs[0].states) > _MOST_VALUES:
        raise InputError(f"every: {every:g} would give {length / every:.3g} rows; take a longer time")
    # So that a tenth gives 0.3, and not 0.30000000000000004.
    decimals = -min(int(Decimal(repr(float(x))).as_tuple().exponent) for x in (every, start))
    times = (start + float(every) * np.arange(int((length + near) / every) + 1)).round(min(decimals, 15))
    places, phases = np.searchsorted(np.subtract(result.switching_times, near), times, "right"), {}
    with np.errstate(all="ignore"):
        for place, (phase, run) in enumerate(zip(as_run(result).phases, runs, strict=False)):
            run = _at(phase, run, times[places == place])
            outputs = {kind: expressions_of(result, place, kind) for kind in KINDS}
            definitions, flows = (
                dict(zip(nodes, along(nodes.values(), run.t, run.states, run.controls), strict=True))
                for nodes in outputs.values()
            )
            phases[run.name] = replace(run, definitions=definitions, flows=flows)
    return replace(result, phases=phases)


def _at(phase: Phase, run: PhaseResult, times: Array) -> PhaseResult:
    """States and the cost follow the cubics through their values and rates, and the rest straight lines."""
    values = np.array([*run.states.values(), run.cost])
    rates = along([*phase.rates.values(), phase.cost], run.t, run.states, run.controls)
    steps = (np.searchsorted(run.t, times, "right") - 1).clip(0, len(run.t) - 2)
    shares = np.nan_to_num((times - run.t[steps]) / np.diff(run.t)[steps]).clip(0, 1)
    *states, cost = np.polynomial.polynomial.polyval(shares, cubics(run.t, values, rates)[..., steps], False)

    def straight(series: Mapping[str, Array]) -> dict[str, Array]:
        return {name: x[steps] + shares * (x[steps + 1] - x[steps]) for name, x in series.items()}

    return PhaseResult(
        name=run.name,
        ending=run.ending,
        t=times,
        states=dict(zip(run.states, states, strict=True)),
        controls=straight(run.controls),
        costates=straight(run.costates),
        hamiltonian=straight({"": run.hamiltonian})[""],
        cost=cost,
    )
