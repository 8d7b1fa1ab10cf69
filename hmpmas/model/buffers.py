"""Calling kernels on NumPy arrays in place, with no conversion."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Call = Callable[[], object]

# Rows are mapped this many at a time, since the time and memory to build a map grow with its length.
_CHUNK = 256


class Repeated:
    """An input that is the same for every row."""

    def __init__(self, vector: Array) -> None:
        self.vector, self.chunk = vector, np.empty((_CHUNK, len(vector)))
        self.refresh()

    def refresh(self) -> None:
        """After a change of `vector`."""
        self.chunk[:] = self.vector

    def __getitem__(self, rows: slice) -> Repeated:
        return self


Rows = Array | Repeated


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


def over_rows(function: ca.Function, inputs: Sequence[Rows], outputs: Sequence[Array]) -> Call:
    """`function` on each row in turn.

    CasADi's serial map works in order and in place. So when an output is an input moved down a row, each step
    reads what the step before wrote: an integrator for any number of steps, with no graph to build.
    """
    count = len(outputs[0])
    if count <= _CHUNK:
        return bind(
            _mapped(function, count), [a.chunk if isinstance(a, Repeated) else a for a in inputs], outputs
        )
    chunks = [slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)]
    calls = [over_rows(function, [a[chunk] for a in inputs], [a[chunk] for a in outputs]) for chunk in chunks]
    return lambda: [call() for call in calls]


def _mapped(function: ca.Function, count: int) -> ca.Function:
    if count == 1:
        return function
    # Kept on the function, so that they go when it does.
    maps = vars(function).setdefault("maps", {})
    if count not in maps:
        maps[count] = function.map(count)
    return maps[count]


def evaluate(function: ca.Function, rows: Array, *others: Rows) -> list[Array]:
    """`function` on each row of the inputs, into new arrays."""
    outputs = [np.empty((len(rows), function.nnz_out(index))) for index in range(function.n_out())]
    inputs = [a if isinstance(a, Repeated) else np.ascontiguousarray(a) for a in (rows, *others)]
    over_rows(function, inputs, outputs)()
    return outputs
