"""Which points a sweep solves, and in what order."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmpmas.batch.csv_points import read_points
from hmpmas.batch.values import MAX_POINTS, Keys, column_of, mistakes_at, read_number
from hmpmas.errors import InputError
from hmpmas.problem.mistakes import Mistake, Origin, Report, quote
from hmpmas.problem.schema import checked_values

SAMPLERS = ("lhs", "sobol")
FORMS = "A,B,C or LOW:HIGH:COUNT[:log], or for samples LOW:HIGH[:log]"


class Varied(NamedTuple):
    key: str
    # A range as text, or the items of a list.
    values: str | Sequence[str]
    # Where it was written, for messages.
    place: str


@dataclass(frozen=True)
class Request:
    """The fields are the keys under `sweep`, and the options of the same names."""

    vary: Sequence[Varied] = ()
    table: Path | None = None
    samples: int | None = None
    sampler: str | None = None
    seed: int | None = None
    trajectories: bool = True
    compact: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    """Every combination of the axes, the last changing fastest. A table is one axis, and so is a sample."""

    # Each varied key's value in every row: floats, or text for a setting such as `solver.search`.
    points: Mapping[str, NDArray[Any]] = field(repr=False)
    # By key: linear, log, listed, table, lhs or sobol.
    kinds: Mapping[str, str]
    logarithmic: frozenset[str]
    axes: Mapping[str, int]
    shape: tuple[int, ...]
    seed: int = 0

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def overrides(self, index: int) -> dict[str, Any]:
        return {key: values.item(index) for key, values in self.points.items()}


@dataclass(frozen=True)
class _Span:
    low: float
    high: float
    # None if it is sampled.
    count: int | None
    logarithmic: bool


def make_plan(keys: Keys, request: Request, fixed: Iterable[str] = (), report: Report | None = None) -> Plan:
    """`fixed` has the keys with one value for the whole sweep. Mistakes in `report` are raised with ours."""
    table, varied = _read_sources(request, keys, report or Report(Origin()))
    for key in (keys.spelled(written, "--set") for written in fixed):
        if key in table or key in varied:
            raise InputError(f"{key} is both varied and given with --set; remove one of the two")
    sampled = {key: span for key, span in varied.items() if isinstance(span, _Span) and span.count is None}
    if not sampled and (request.samples, request.sampler, request.seed) != (None, None, None):
        raise InputError("samples, a sampler or a seed need a range to sample: write LOW:HIGH, with no count")
    sampler, seed = request.sampler or SAMPLERS[0], request.seed or 0

    # An axis goes by the name of its first key.
    leaders = {key: next(iter(table)) for key in table}
    leaders |= {key: next(iter(sampled)) if key in sampled else key for key in varied}
    sources = table | varied
    lengths = {leader: _length(sources[leader], request) for leader in leaders.values()}
    shape = _checked_shape(list(lengths.values()))
    axes = {key: list(lengths).index(leader) for key, leader in leaders.items()}

    values = _sample(sampled, request.samples or 0, sampler, seed) if sampled else {}
    values |= {key: _values(source) for key, source in sources.items() if key not in sampled}
    return Plan(
        points={key: _spread(values[key], axis, shape) for key, axis in axes.items()},
        kinds=dict.fromkeys(table, "table") | {key: _kind(varied[key], sampler) for key in varied},
        logarithmic=frozenset(
            k for k, span in varied.items() if isinstance(span, _Span) and span.logarithmic
        ),
        axes=axes,
        shape=shape,
        seed=seed,
    )


def fixed_members(keys: Keys, plan: Plan, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """The overrides of members whose whole name is varied. That sets every member, so each point needs them again."""
    names = tuple(f"{key}[" for key in plan.points)
    members = [key for key in fixed if keys.spelled(key, "--set").startswith(names)]
    # As plain data, which workers can compare.
    return {key: checked_values(fixed[key], ("parameters", key), Report(Origin())) for key in members}


def _read_sources(
    request: Request, keys: Keys, report: Report
) -> tuple[dict[str, list[float | str]], dict[str, _Span | list[float | str]]]:
    """The values of the table's keys, and of the varied ones."""
    table: dict[str, list[float | str]] = {}
    if request.table:
        with report.collecting():
            table = read_points(request.table, keys)
    varied: dict[str, _Span | list[float | str]] = {}
    for written, values, place in request.vary:
        with report.collecting(), mistakes_at(place):
            key = keys.spelled(written, place)
            if key in varied or key in table:
                raise Mistake(f"{quote(key)} varied twice", "each key once", "remove one")
            if isinstance(values, str):
                varied[key] = _read_span(values, may_sample=request.samples is not None)
            else:
                varied[key] = [keys.value(key, item) for item in values]
    report.raise_mistakes()
    if not varied and not table:
        raise InputError(
            "nothing to vary; give --vary KEY=LOW:HIGH:COUNT, --vary KEY=A,B,C or --table POINTS.csv, "
            "or write them under `sweep` in the problem file"
        )
    return table, varied


def _read_span(text: str, may_sample: bool) -> _Span:
    parts = [part.strip() for part in text.split(":")]
    logarithmic = parts[-1].lower() == "log"
    numbers = [read_number(part) for part in (parts[:-1] if logarithmic else parts)]
    if len(numbers) not in (2, 3):
        raise Mistake(quote(text), FORMS)
    low, high, *counts = numbers
    if not math.isfinite(high - low):
        raise Mistake(quote(text), "a range with finite ends")
    if logarithmic and not (min(low, high) > 0 or max(low, high) < 0):
        raise Mistake(quote(text), "ends of one sign, since a logarithmic range cannot include 0")
    if not counts and not may_sample:
        raise Mistake("a range with no count", "LOW:HIGH:COUNT", "add the count, or a number of `samples`")
    if counts and not (counts[0] >= 1 and counts[0].is_integer()):
        raise Mistake(quote(parts[2]), "the number of points (not a step)", "write it as in 0.2:0.4:5")
    if counts == [1] and low != high:
        raise Mistake("a count of 1", "2 or more, to include both ends", "or write the one value alone")
    return _Span(low, high, int(counts[0]) if counts else None, logarithmic)


def _length(source: _Span | Sequence[float | str], request: Request) -> int:
    return (source.count or request.samples or 0) if isinstance(source, _Span) else len(source)


def _checked_shape(lengths: Sequence[int]) -> tuple[int, ...]:
    if math.prod(lengths) > MAX_POINTS:
        raise InputError(
            f"found {' × '.join(f'{length:.12g}' for length in lengths)} points, expected at most "
            f"{MAX_POINTS:,}; use fewer, or sample the ranges (--samples N)"
        )
    return tuple(lengths)


def _spread(values: NDArray[Any], axis: int, shape: Sequence[int]) -> NDArray[Any]:
    return np.tile(np.repeat(values, math.prod(shape[axis + 1 :])), math.prod(shape[:axis]))


def _kind(source: _Span | list[float | str], sampler: str) -> str:
    if not isinstance(source, _Span):
        return "listed"
    return sampler if source.count is None else "log" if source.logarithmic else "linear"


def _values(source: _Span | Sequence[float | str]) -> NDArray[Any]:
    """Grid values are the decimals one would type, such as 0.3 and not 0.30000000000000004."""
    if not isinstance(source, _Span):
        return column_of(source)
    count = source.count or 1
    if source.logarithmic:
        values = np.array([float(f"{v:.13g}") for v in np.geomspace(source.low, source.high, count)])
        values[[0, -1]] = source.low, source.high
        return values
    (a, b), (c, d) = (Fraction(repr(end)).as_integer_ratio() for end in (source.low, source.high))
    steps = max(count - 1, 1)
    return np.array([(a * d * (steps - i) + c * b * i) / (b * d * steps) for i in range(count)])


def _sample(spans: Mapping[str, _Span], count: int, sampler: str, seed: int) -> dict[str, NDArray[Any]]:
    from scipy.stats import qmc

    if sampler == "sobol":
        unit = qmc.Sobol(len(spans), rng=seed).random_base2((count - 1).bit_length())[:count]
    else:
        unit = qmc.LatinHypercube(len(spans), rng=seed).random(count)
    return {
        key: span.low * (span.high / span.low) ** u
        if span.logarithmic
        else span.low + (span.high - span.low) * u
        for (key, span), u in zip(spans.items(), unit.T, strict=True)
    }
