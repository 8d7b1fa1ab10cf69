"""The corners of `max`, `min` and `abs`. On one, a derivative is anything between the two one-sided ones."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from hmpmas.direct.model import Model, PhaseModel, Points
from hmpmas.direct.sizes import Sizes
from hmpmas.model.buffers import evaluate
from hmpmas.result.types import Array

Flags = NDArray[np.bool_]

# A run is on a corner where its sides are within this share of the size of their difference.
_BAND = 1e-4
# A run that never leaves a corner shows no difference. This share of what could part the sides counts instead.
_LATENT = 1e-2


class Corners:
    """Those of one phase, along one run. Each is max(a, b), and its *gap* is a - b.

    In `lifted` and `gaps`, each corner's value has its symbol in `lifts` added. A derivative by that symbol is
    the weight with which the corner's slope enters.
    """

    def __init__(self, lifted: PhaseModel, lifts: ca.SX, gaps: ca.SX, nodes: Points, moves: Array) -> None:
        """`moves` says how far each state, and then each control, could move."""
        self._lifted, self._lifts, self._gaps = lifted, lifts, gaps
        self._nodes, self._moves = nodes, moves
        self._gap_function = self._function([], [gaps])
        self._ranges: dict[tuple[str, str], ca.Function] = {}

    def gaps(self, points: Points) -> Array:
        return evaluate(self._gap_function, *self._lifted.arguments(points))[0]

    def near(self, points: Points) -> Flags:
        """For each point and corner, whether the point is on it."""
        return np.abs(self.gaps(points)) <= self.bands

    @cached_property
    def bands(self) -> Array:
        """The largest gap at which the run is on each corner."""
        symbols = self._lifted.symbols
        slopes = ca.jacobian(self._gaps, ca.vertcat(symbols.x, symbols.u))
        reach = self._function([], [ca.mtimes(ca.fabs(slopes), self._moves)])
        reached = np.nan_to_num(evaluate(reach, *self._lifted.arguments(self._nodes))[0], posinf=0)
        gaps = np.nan_to_num(np.abs(self.gaps(self._nodes)), posinf=0)
        # The median, for a slope may be all but infinite somewhere.
        return _BAND * np.maximum(gaps.max(axis=0), np.median(reached, axis=0))

    def leeway(self, points: Points, quantity: str, by: str, on: Flags) -> tuple[Array, Array]:
        """The range of a scalar quantity's derivatives if the corners marked in `on` may take either side.

        It is given as the way from the derivative at the point to the middle of the range, and half its width.
        """
        if (quantity, by) not in self._ranges:
            free = ca.SX.sym("free", self._gaps.numel())
            weights = ca.if_else(free, ca.gradient(self._lifted.expression(quantity), self._lifts), 0) / 2
            slopes = ca.jacobian(self._gaps, getattr(self._lifted.symbols, by)).T
            shift = -ca.mtimes(slopes, weights * ca.sign(self._gaps))
            width = ca.mtimes(ca.fabs(slopes), ca.fabs(weights))
            self._ranges[quantity, by] = self._function([free], [shift, width])
        found = evaluate(self._ranges[quantity, by], *self._lifted.arguments(points), on.astype(float))
        shift, width = (np.nan_to_num(part, posinf=0, neginf=0) for part in found)
        return shift, width

    def _function(self, more_inputs: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
        unlifted = ca.substitute(outputs, [self._lifts], [ca.SX.zeros(self._lifts.numel())])
        return ca.Function("corners", [*self._lifted.inputs, *more_inputs], [*map(ca.densify, unlifted)])


def corners_of(model: Model, run: Sequence[Points], sizes: Sizes) -> list[Corners | None]:
    """For each phase reached. None where no state or control moves a corner."""
    lifts: list[list[ca.SX]] = [[] for _ in model.phases]
    gaps: list[list[ca.SX]] = [[] for _ in model.phases]

    def larger(k: int, a: ca.SX, b: ca.SX) -> ca.SX:
        lifts[k].append(ca.SX.sym("lift", (a - b).numel()))
        gaps[k].append(a - b)
        return ca.fmax(a, b) + lifts[k][-1]

    found: list[Corners | None] = []
    for k, (symbols, nodes) in enumerate(zip(model.symbolic_phases(larger), run, strict=False)):
        if not lifts[k]:
            found.append(None)
            continue
        lifted = PhaseModel(
            model.phases[k].definition, symbols, model.parameters, model.resolution, model.breaks
        )
        differences = ca.substitute(ca.vertcat(*gaps[k]), symbols.t, symbols.t + model.origin)
        found.append(
            Corners(lifted, ca.vertcat(*lifts[k]), differences, nodes, _moves(model, k, nodes, sizes))
        )
    return found


def rounded(model: Model, corners: Sequence[Corners | None], share: float) -> Model:
    """With two continuous derivatives at these corners, and exact where a gap exceeds this share of its size."""
    bands = {k: iter(own.bands) for k, own in enumerate(corners) if own is not None}

    def larger(k: int, a: ca.SX, b: ca.SX) -> ca.SX:
        pairs = zip(ca.vertsplit(a + 0 * b), ca.vertsplit(b + 0 * a), strict=True)
        return ca.vertcat(*(of_one_pair(k, *pair) for pair in pairs))

    def of_one_pair(k: int, a: ca.SX, b: ca.SX) -> ca.SX:
        if k not in bands or not (radius := share / _BAND * float(next(bands[k]))):
            return ca.fmax(a, b)
        s = (a - b) / radius
        return ca.if_else(ca.fabs(s) < 1, (a + b) / 2 + radius * (3 + 6 * s**2 - s**4) / 16, ca.fmax(a, b))

    return Model(model.stated, larger)


def _moves(model: Model, k: int, nodes: Points, sizes: Sizes) -> Array:
    """How far the states and controls of phase k move, or failing that, could be moved."""
    phase, controls = model.phases[k], sizes.controls[k]
    middle = nodes[[len(nodes.t) // 2]]
    push = np.abs(phase.at(middle, "rates", "u")).reshape(nodes.x.shape[1], len(controls)) @ controls
    steered = push * model.horizon / (1 + np.abs(phase.at(middle, "own_rates")[0]) * model.horizon)
    latent = _LATENT * np.append(np.fmax(sizes.states[k], np.nan_to_num(steered, posinf=0)), controls)
    return np.maximum(np.append(sizes.state_movements[k], sizes.control_movements[k]), latent)
