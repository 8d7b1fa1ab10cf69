"""Matching a table's labels to a group's members. Nothing is reordered unless labels say so."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from hmpmas.problem.mistakes import listing, quote, suggestion
from hmpmas.problem.tables.sheet import Sheet, label_key

# In place of a position: a label that the group lacks, under `others: ignore`.
OTHER = -1
_BY_POSITION = "add `labels: ignore` to go by position"


class Axis(NamedTuple):
    group: str
    labels: tuple[str, ...]
    is_counted: bool


def goes_by_position(sheet: Sheet, axis: Axis) -> bool:
    return axis.is_counted or sheet.source.labels == "ignore"


def known_share(axis: Axis, written: Sequence[str]) -> float:
    """Of the group's labels, among those `written`."""
    return len(set(map(label_key, written)) & set(map(label_key, axis.labels))) / len(axis.labels)


def is_numbering(written: Sequence[str]) -> bool:
    """From 0 or from 1, as pandas and R number rows and columns."""
    keys = list(map(label_key, written))
    return any(keys == [str(first + k) for k in range(len(keys))] for first in (0, 1))


def by_label(sheet: Sheet, axis: Axis, written: Sequence[str], lines: Sequence[int]) -> list[int]:
    members = {label_key(label): position for position, label in enumerate(axis.labels)}
    positions = {label: members.get(label_key(label), OTHER) for label in dict.fromkeys(written)}
    unknown = [label for label, position in positions.items() if position == OTHER]
    if unknown and (sheet.source.others != "ignore" or len(unknown) == len(positions)):
        fix = suggestion(unknown[0], set(axis.labels) - set(positions))
        if len(unknown) == len(positions):
            fix = f"give the group these labels, or {_BY_POSITION}"
        expected = f"a member of {quote(axis.group)}: {listing(axis.labels, 6)}"
        raise sheet.mistake(
            lines[written.index(unknown[0])],
            f"the unknown label {quote(unknown[0])}",
            expected,
            fix or "add `others: ignore` to leave out what the group lacks",
        )
    return [positions[label] for label in written]


def along_grid(
    sheet: Sheet, axis: Axis, written: Sequence[str] | None, lines: Sequence[int], what: str
) -> list[int]:
    """The member of each row or column, as `what` says, of a table in which every member has one."""
    is_positional = written is None or goes_by_position(sheet, axis)
    if written is None or is_positional or (is_numbering(written) and _has_no_numbers(axis)):
        if len(lines) != len(axis.labels):
            expected = f"{len(axis.labels):,}, one for each member of {quote(axis.group)}"
            fix = "rows are the first index, and columns the second; correct the group or the table"
            raise sheet.mistake(
                0, f"{len(lines):,} {what}{'s' * (len(lines) != 1)} of numbers", expected, fix
            )
        if written and sheet.source.labels != "ignore" and _is_shuffled_numbering(written):
            found = f"{what}s that are numbered out of order ({listing(written, 4)})"
            raise sheet.mistake(0, found, "them in order", f"sort them, or {_BY_POSITION}")
        return list(range(len(lines)))
    positions = by_label(sheet, axis, written, lines)
    seen = {OTHER: 0}
    for position, label, line in zip(positions, written, lines, strict=True):
        if position in seen and position != OTHER and sheet.source.repeats != "add":
            raise sheet.mistake(
                line, f"the label {quote(label)} again", "it once", "add `repeats: add` to add them"
            )
        seen[position] = line
    if lacking := [label for position, label in enumerate(axis.labels) if position not in seen]:
        found = f"no {what} for {listing(lacking, 6)}"
        raise sheet.mistake(0, found, f"one for each member of {quote(axis.group)}", "add what is missing")
    return positions


def along_keys(sheet: Sheet, axis: Axis, keys: Sequence[int]) -> list[list[int]]:
    """The members in the key columns of one group."""
    columns = [sheet.labels(key) for key in keys]
    lines, size = [row.line for row in sheet.rows], len(axis.labels)
    if not goes_by_position(sheet, axis):
        return [by_label(sheet, axis, column, lines) for column in columns]
    orders = [list(dict.fromkeys(map(label_key, dict.fromkeys(column)))) for column in columns]
    present = list(dict.fromkeys(label for order in orders for label in order))
    numbered = [str(k) for k in range(1, size + 1)]
    # The file counts from 0 even if `where` has left out node 0, unless what is left is all of 1 to n.
    in_file = {row.at(key) for row in sheet.unfiltered for key in keys}
    if "0" in map(label_key, in_file) and set(present) != set(numbered):
        numbered = [str(k) for k in range(size)]
    is_numbers = all(label.isdecimal() for label in present)
    if (
        sheet.source.labels != "ignore"
        and is_numbers
        and (len(present) != size or set(present) == set(numbered))
    ):
        return [
            by_label(sheet, Axis(axis.group, tuple(numbered), False), column, lines) for column in columns
        ]
    if len(present) != size:
        expected = f"{size:,}, one for each member of {quote(axis.group)}"
        raise sheet.mistake(0, f"{len(present):,} distinct labels", expected, _labels_from(sheet, axis))
    if sheet.source.labels != "ignore" and any(order != present for order in orders):
        found = "key columns whose labels come in different orders"
        raise sheet.mistake(0, found, "one order to go by", _labels_from(sheet, axis))
    return [by_label(sheet, Axis(axis.group, tuple(present), False), column, lines) for column in columns]


def _labels_from(sheet: Sheet, axis: Axis) -> str:
    written = f"{axis.group}: {{file: {sheet.source.file}, column: {sheet.source.keys[0]}}}"
    return f"give the group labels, as in {quote(written)}"


def _has_no_numbers(axis: Axis) -> bool:
    return not any(label_key(label).isdecimal() for label in axis.labels)


def _is_shuffled_numbering(written: Sequence[str]) -> bool:
    return not is_numbering(written) and is_numbering(sorted(written, key=lambda label: (len(label), label)))
