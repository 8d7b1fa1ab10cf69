"""A series of data as a function of time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmpmas.problem import limits
from hmpmas.problem.definition import Break
from hmpmas.problem.expression import Element, Expression, Lookup, Operation, Take, Time
from hmpmas.problem.indexing.tensors import Indices, Tensor
from hmpmas.problem.ledger import Ledger
from hmpmas.problem.mistakes import KeyPath, Mistake, describe, quote
from hmpmas.problem.tables.source import source_of
from hmpmas.problem.tables.timed import read_series

Array = NDArray[np.float64]
_TIME = Time()
# The value of a time or of an entry under `at`, or None if it has a mistake that is reported.
Read = Callable[[Any, Indices], Tensor | None]


def series_of(
    ledger: Ledger, path: KeyPath, written: Mapping[str, Any], indices: Indices, read: Read
) -> Tensor | None:
    """Raises `Mistake`."""
    between, tensors = written["between"], ledger.tensors
    if "file" in written:
        source = source_of({key: value for key, value in written.items() if key != "between"})
        data = ledger.groups.files.read(source.file, (*path, "file") in ledger.report.origin.overrides)
        axes = tuple(ledger.groups.axis(ledger.groups.indices[index.partition("#")[0]]) for index in indices)
        times, rows = read_series(source, data, axes, between == "amounts", ledger.dating, ledger.horizon[0])
        return _as_tensor(_in_time(ledger, path, times, rows, between), indices)
    pairs = [(read(time, ()), read(value, indices)) for time, value in written["at"].items()]
    points = [(time, value) for time, value in pairs if time and value]
    if len(points) < len(pairs):
        return None
    for (time, value), entry in zip(points, written["at"].items(), strict=True):
        if any((x := ledger.array(part.node)) is None or not np.isfinite(x).all() for part in (time, value)):
            found = f"{describe(entry[1])} at {quote(entry[0])}"
            raise Mistake(
                found, "finite numbers or parameters", "write what depends on the run under `definitions`"
            )
    points.sort(key=lambda point: float(ledger.array(point[0].node)))
    times = np.array([ledger.array(time.node) for time, _ in points])
    ledger.timing += [time.node for time, _ in points]
    if between != "amounts" and (repeated := times[1:][np.diff(times) == 0]).size:
        raise Mistake(f"the time {repeated[0]:g} twice", "each once", "remove one")
    if not any(ledger.has_parameters(value.node) for _, value in points):
        at, count = tensors.entries(Tensor(_TIME), indices)
        rows = np.array(
            [np.broadcast_to(ledger.array(tensors.at(value, at, count)), count) for _, value in points]
        )
        return _as_tensor(_in_time(ledger, path, times, rows, between), indices)
    # Parameters stay parameters, each with its share at each time.
    shares = _in_time(ledger, path, times, np.eye(len(times)), between)
    terms = [
        tensors.combine("*", [Tensor(Element((shares,), k)), value]) for k, (_, value) in enumerate(points)
    ]
    return tensors.combine("+", terms) if len(terms) > 1 else terms[0]


def _as_tensor(node: Expression, indices: Indices) -> Tensor:
    return Tensor(node, indices) if indices else Tensor(Element((node,), 0))


def _in_time(ledger: Ledger, path: KeyPath, times: Array, rows: Array, between: str) -> Expression:
    """A vector with an entry for each column of `rows`, which has a row for each of the `times`."""
    (start, end), width = ledger.horizon, rows.shape[1]
    if between == "amounts":
        edges = np.union1d(times, times + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        firsts, stops = np.searchsorted(times + 1, middles), np.searchsorted(times, middles)
        inner = [rows[first:stop].sum(axis=0) for first, stop in zip(firsts, stops, strict=True)]
        pieces = np.vstack([np.zeros(width), *inner, np.zeros(width)])
        if not pieces[:-1][edges > start].any() or edges[0] >= end:
            ledger.report.warn(
                path, f"this series is 0 throughout the run; its times go from {times[0]:g} to {times[-1]:g}"
            )
    elif between == "step":
        edges, pieces = times[1:], rows
    else:
        slopes = np.vstack(
            [np.zeros(width), np.diff(rows, axis=0) / np.diff(times)[:, None], np.zeros(width)]
        )
        edges, pieces = (
            times,
            np.hstack([np.vstack([rows[:1], rows]), slopes, np.append(times[0], times)[:, None]]),
        )
    _warn_of_ends(ledger, path, times, between)
    # The last piece within the run goes on beyond it.
    first, stop = np.searchsorted(edges, [start + ledger.rounding, end - ledger.rounding])
    edges, pieces = edges[first:stop], pieces[first : stop + 1]
    changing = pieces[:, width : 2 * width] if between == "linear" else pieces
    changes = (changing[1:] != changing[:-1]).any(axis=1)
    edges, pieces = edges[changes], pieces[np.append(True, changes)]
    if len(edges) > limits.BREAKS:
        fix = "average it over longer periods, or shorten the run"
        raise Mistake(
            f"{len(edges):,} changes within the run", f"at most the limit of {limits.BREAKS:,}", fix
        )
    lookup = Lookup((_TIME,), edges - ledger.rounding, np.ascontiguousarray(pieces))
    ledger.breaks[lookup] = [Break(float(time), between != "linear") for time in edges]
    if between != "linear":
        return ledger.tensors.vector(lookup, width)
    level, slope = (Take((lookup,), np.arange(width) + k * width) for k in range(2))
    since = Operation("+", (_TIME, Operation("neg", (Element((lookup,), 2 * width),))))
    line = ledger.tensors.vector(Operation("+", (level, Operation("*", (slope, since)))), width)
    ledger.tensors.kept_whole.add(line)
    return line


def _warn_of_ends(ledger: Ledger, path: KeyPath, times: Array, between: str) -> None:
    start, end = ledger.horizon
    if between == "amounts":
        return
    if times[0] > start + ledger.rounding:
        ledger.report.warn(
            path, f"this series starts at t = {times[0]:g}, so its first value holds until then"
        )
    if times[-1] < end - ledger.rounding:
        ledger.report.warn(
            path, f"this series ends at t = {times[-1]:g}, so its last value holds from then on"
        )
