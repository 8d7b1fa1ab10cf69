"""Calling kernels on NumPy arrays in place, with no conversion."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Call = Callable[[], object]

_MOST_MAPS = 256


def bind(function: ca.Function, inputs: Sequence[Array], outputs: Sequence[Array]) -> Call:
    """Tie a function to contiguous arrays. Each call then reads the inputs and fills the outputs."""
    buffer, call = function.buffer()
    for index, array in enumerate(inputs):
        if array.size:
            buffer.set_arg(index, array.data)
    for index, array in enumerate(outputs):
        if array.size:
            buffer.set_res(index, array.data)
    # CasADi holds bare pointers to all of these.
    call.alive = (function, buffer, inputs, outputs)
    return call


def over_rows(function: ca.Function, inputs: Sequence[Array], outputs: Sequence[Array]) -> Call:
    """`function` on each row in turn.

    CasADi's serial map works in order and in place. So when an output is an input moved down a row, each step
    reads what the step before wrote: an integrator for any number of steps, with no graph to build.
    """
    return bind(_mapped(function, len(inputs[0])), inputs, outputs)


def _mapped(function: ca.Function, count: int) -> ca.Function:
    if count == 1:
        return function
    maps = vars(function).setdefault("maps", {})
    if count not in maps:
        if len(maps) > _MOST_MAPS:
            maps.clear()
        maps[count] = function.map(count)
    return maps[count]


def evaluate(function: ca.Function, *inputs: Array) -> list[Array]:
    """`function` on each row of the inputs, into new arrays. The first input gives the number of rows."""
    count = len(inputs[0])
    outputs = [np.empty((count, function.nnz_out(index))) for index in range(function.n_out())]
    over_rows(function, [np.ascontiguousarray(array) for array in inputs], outputs)()
    return outputs
