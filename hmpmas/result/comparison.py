"""The table of `hmpmas compare`: a column for each result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.table import Table

from hmpmas.result.text import number, plain
from hmpmas.result.types import CONVERGED

Row = list[str]

_GROUPS = {"peak": "peak", "final": "final", "integral": "integral of", "inflow": "total into"}
_WIDEST_HEADING = 32
_PADDING = 2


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
    converged = [run["cost"] for run in runs if run["status"] == CONVERGED]
    extras = [run["cost"] - min(converged) if run["status"] == CONVERGED else None for run in runs]
    yield [
        ["status", *(plain(run["status"]) for run in runs)],
        ["cost", *(_number(run["cost"], 7) for run in runs)],
        ["above the cheapest", *(_number(extra, 4) for extra in extras)],
        ["terminal cost", *(_number(run["terminal_cost"], 7) for run in runs)],
    ]
    times = [dict(enumerate(run["switching_times"], 1)) for run in runs]
    yield [
        *(
            [f"t_s{k}", *(_number(each.get(k), 6) for each in times)]
            for k in range(1, max(map(len, times)) + 1)
        ),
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
