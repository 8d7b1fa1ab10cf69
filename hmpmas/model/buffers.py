"""Calling CasADi's functions on NumPy arrays in place, with no conversion."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Call = Callable[[], object]

# Rows are mapped this many at a time, since the time and memory to build a map grow with its length.
_CHUNK = 256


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


def _mapped(function: ca.Function, count: int) -> ca.Function:
    if count == 1:
        return function
    # Kept on the function, so that they go when it does.
    maps = vars(function).setdefault("maps", {})
    if count not in maps:
        maps[count] = function.map(count)
    return maps[count]


def evaluate(function: ca.Function, *inputs: Array) -> list[Array]:
    """`function` on each row of the inputs, into new arrays."""
    arrays, count = [np.ascontiguousarray(each) for each in inputs], len(inputs[0])
    outputs = [np.empty((count, function.nnz_out(index))) for index in range(function.n_out())]
    for first in range(0, count, _CHUNK):
        rows = slice(first, first + _CHUNK)
        mapped = _mapped(function, min(_CHUNK, count - first))
        bind(mapped, [each[rows] for each in arrays], [each[rows] for each in outputs])()
    return outputs
