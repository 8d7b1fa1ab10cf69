"""The table of `hmpmas compare`: a column for each result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

from hmpmas.problem.indexing.members import by_base_name
from hmpmas.result.text import number, plain
from hmpmas.result.types import SUCCESSES

Row = list[str]

_GROUPS = {"peak": "peak", "final": "final", "integral": "integral of", "inflow": "total into"}
_PREFIXES = {"decisions": "decision"}
_WIDEST_HEADING = 32
_PADDING = 2
# Of switching times, and of a decision's members. The JSON has all.
_MOST_ROWS = 12


def flat(record: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """With names like those of a sweep's columns."""
    for key, value in record.items():
        if isinstance(value, Mapping):
            yield from ((f"{_PREFIXES.get(key, key)}.{name}", each) for name, each in value.items())
        elif key == "switching_times":
            yield from ((f"t_s{number}", time) for number, time in enumerate(value, 1))
        else:
            yield key, value


def print_comparison(
    records: Mapping[str, Mapping[str, Any]], series: Sequence[str], console: Console
) -> None:
    for table in comparison_tables(records, series, console.width):
        console.print(table)
        console.print()
    for label, record in records.items():
        console.print(plain(f"{label}: {record['course']}"), soft_wrap=True)


def comparison_tables(
    columns: Mapping[str, Mapping[str, Any]], series: Sequence[str], width: int
) -> Iterator[Table]:
    """`columns` holds each label's `comparison_record`. What does not fit `width` goes on in a further table."""
    sections = [rows for rows in _sections(list(columns.values()), series) if rows]
    headings = ["", *map(plain, columns)]
    widths = [
        max(min(cell_len(heading), _WIDEST_HEADING), *(cell_len(row[k]) for rows in sections for row in rows))
        + _PADDING
        for k, heading in enumerate(headings)
    ]
    groups = [[0]]
    for k in range(1, len(headings)):
        if len(groups[-1]) > 1 and sum(widths[j] for j in (*groups[-1], k)) > width:
            groups.append([0])
        groups[-1].append(k)
    for group in groups:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)
        for k in group:
            table.add_column(
                headings[k], justify="right" if k else "left", overflow="fold", max_width=widths[k] - _PADDING
            )
        for rows in sections:
            for row in rows:
                table.add_row(*(row[k] for k in group))
            table.add_section()
        yield table


def _sections(runs: Sequence[Mapping[str, Any]], series: Sequence[str]) -> Iterator[list[Row]]:
    objectives = {run["objective"] for run in runs}
    cost, gap, best = (
        ("reward", "below the best", max)
        if objectives == {"maximise"}
        else ("cost", "above the cheapest", min)
    )
    costs = [run["cost"] for run in runs if run["status"] in SUCCESSES]
    extras = [abs(run["cost"] - best(costs)) if run["status"] in SUCCESSES else None for run in runs]
    # A cost and a reward have no gap.
    gaps = (
        [gap, *(_number(extra, 4) for extra in extras)]
        if len(objectives) == 1
        else ["objective", *(run["objective"] for run in runs)]
    )
    yield [
        ["status", *(plain(run["status"]) for run in runs)],
        [cost, *(_number(run["cost"], 7) for run in runs)],
        gaps,
        [f"terminal {cost}", *(_number(run["terminal_cost"], 7) for run in runs)],
    ]
    slacks = [run["slack"] for run in runs]
    labels = by_base_name(dict.fromkeys(label for each in slacks for label in each))
    yield [
        [
            f"slack of {plain(name)}",
            *(_number(min((x[k] for k in own if k in x), default=None), 4) for x in slacks),
        ]
        for name, own in labels.items()
    ]
    decisions = [run["decisions"] for run in runs]
    names = dict.fromkeys(name for each in decisions for name in each)
    few = [x for own in by_base_name(names).values() for x in own if len(own) <= _MOST_ROWS]
    yield [[plain(name), *(_number(each.get(name), 6) for each in decisions)] for name in few]
    times = [dict(enumerate(run["switching_times"], 1)) for run in runs]
    yield [
        *(
            [f"t_s{k}", *(_number(each.get(k), 6) for each in times)]
            for k in range(1, min(max(map(len, times)), _MOST_ROWS) + 1)
        ),
        *[["switches", *(str(len(each)) for each in times)]] * (max(map(len, times)) > _MOST_ROWS),
        ["final time", *(_number(run["final_time"], 6) for run in runs)],
    ]
    for group, words in _GROUPS.items():
        names = dict.fromkeys(
            name for run in runs for name in run[group] if name in series or not (series or "[" in name)
        )
        yield [
            [f"{words} {plain(name)}", *(_number(run[group].get(name), 5) for run in runs)]
            for name in names
            if any(not math.isnan(run[group].get(name, math.nan)) for run in runs)
        ]


def _number(value: float | None, digits: int) -> str:
    return "-" if value is None or math.isnan(value) else number(value, digits)
