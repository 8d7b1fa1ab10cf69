"""Conditions on time, as in `if(t < 30, a, b)`, and the breaks that they and series put in a run."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from hmpmas.problem.definition import Break
from hmpmas.problem.evaluate import CHOICE, evaluate
from hmpmas.problem.expression import (
    Control,
    Expression,
    IndexedParameter,
    Lookup,
    Number,
    Parameter,
    State,
    Time,
    Values,
    walk,
)
from hmpmas.problem.indexing.tensors import Tensor
from hmpmas.problem.ledger import Ledger
from hmpmas.problem.mistakes import Mistake, quote

# Breaks this near, as a share of the horizon, are one.
_SAME = 1e-11
# The shares of the horizon at which a condition is seen to be linear in time.
_SAMPLES = np.array([0.0, 1.0, 0.137, 0.618, 0.853])


def test_of(
    ledger: Ledger, relation: str, left: Tensor, right: Tensor, is_instant: bool, text: str
) -> Tensor:
    """What is at least 0 where the comparison holds. Raises `Mistake`.

    Along a run the instant of a break belongs to the time after it. What is paid at an instant goes by the relation.
    """
    combine = ledger.tensors.combine
    small, large = (right, left) if relation in (">", ">=") else (left, right)
    room = combine("+", [large, combine("neg", [small]), Tensor(Number(0.0))])
    nodes = list(walk([room.node]))
    if moving := [node.name for node in nodes if isinstance(node, State | Control)]:
        fix = "to act when a state passes a level, end a phase there, as in `until: I >= 0.04`; or use min and max"
        raise Mistake(f"a condition on {quote(moving[0])} in {quote(text)}", "one on `t` and parameters", fix)
    if not any(isinstance(node, Time) for node in nodes):
        if relation in ("==", "!="):
            room = combine("neg", [combine("abs", [room])]) if relation == "==" else combine("abs", [room])
        if relation in ("<=", ">=", "=="):
            return room
        return combine(CHOICE, [combine("neg", [room]), Tensor(Number(-1.0)), Tensor(Number(1.0))])
    ledger.shaping.append(room.node)
    start, end = ledger.horizon
    values = np.atleast_2d(evaluate([room.node], start + _SAMPLES * (end - start))[0])
    with np.errstate(all="ignore"):
        rise = np.where(np.isinf(values).all(axis=1), 0.0, values[:, 1] - values[:, 0])
        error = abs(values[:, :1] + rise[:, None] * _SAMPLES - values)
        is_bent = error > 1e-9 * abs(rise[:, None]) + 1e-14 * (abs(values) + abs(start) + abs(end))
        roots = start - values[:, 0] / rise * (end - start)
    if relation in ("==", "!=") or is_bent.any() or any(isinstance(node, Lookup) for node in nodes):
        fix = "compare `t` with a constant, as in `if(10 <= t < 20, a, b)`; write what repeats as a series"
        raise Mistake(f"the condition in {quote(text)}", "an inequality that is linear in `t`", fix)
    # Rounding must not take the break's own instant across it.
    roots, slack = np.array([float(f"{root:.15g}") for root in roots]), ledger.rounding
    ahead = np.where(roots < end - slack, 1.0, -1.0) * np.sign(rise)
    offsets = (
        (ahead if not is_instant else 1.0 if "=" in relation else -1.0) * abs(rise) / (end - start) * slack
    )
    offsets = np.array([float(f"{offset:.3g}") for offset in offsets])
    nudge = (
        ledger.tensors.vector(Values(offsets), len(offsets)) if room.indices else Number(float(offsets[0]))
    )
    test = combine("+", [room, room._replace(node=nudge)])
    ledger.tensors.kept_whole.add(test.node)
    ledger.breaks[test.node] = [Break(float(root), True) for root in roots if math.isfinite(root)]
    return test


def breaks_in(
    ledger: Ledger, roots: Iterable[Expression], periods: Iterable[float]
) -> tuple[tuple[Break, ...], set[str]]:
    """Those within the horizon, in order, and the keys of the parameters that move any."""
    start, end = ledger.horizon
    nodes = [node for node in walk(roots) if node in ledger.breaks] if ledger.breaks else []
    near, found = _SAME * (end - start) + 2 * ledger.rounding, list[Break]()
    borders = [Break(time, True) for period in periods for time in np.arange(start, end, period).tolist()]
    for time, is_jump in sorted([*borders, *(each for node in nodes for each in ledger.breaks[node])]):
        if found and time - found[-1].time <= near:
            found[-1] = Break(found[-1].time, is_jump or found[-1].is_jump)
        elif start + near < time < end - near:
            found.append(Break(time, is_jump))
    moving = walk([*nodes, *(ledger.timing if nodes or borders else ())], into_parameters=True)
    return tuple(found), {node.key for node in moving if isinstance(node, Parameter | IndexedParameter)}
