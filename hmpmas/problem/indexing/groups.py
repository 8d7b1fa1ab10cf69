"""A file's groups and indices, the groups that each name ranges over, and what a subscript means."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from hmpmas.problem import advice, limits
from hmpmas.problem.indexing.members import Indexing, Shape, shifted, unquoted
from hmpmas.problem.mistakes import KeyPath, Mistake, Report, listing, quote, suggestion
from hmpmas.problem.tables.axes import Axis
from hmpmas.problem.tables.files import Files
from hmpmas.problem.tables.layouts import read_labels
from hmpmas.problem.tables.sheet import label_key
from hmpmas.problem.tables.source import source_of


class Slot(NamedTuple):
    """A subscript: an index plus `offset`, or with no index the member at that position, from 0."""

    name: str | None
    offset: int


Pattern = tuple[Slot, ...]
# A place where a name stands on the left, with the subscripts there.
Mention = tuple[KeyPath, tuple[str, ...]]


class Groups:
    """A count may be a parameter, and a parameter may need a group, so each is settled when first needed."""

    def __init__(
        self, document: Mapping[str, Any], report: Report, files: Files, known: Indexing | None = None
    ) -> None:
        self.report, self.files = report, files
        self.written: Mapping[str, Any] = document.get("groups", {})
        self.indices = {name: name for name in self.written}
        for index, group in document.get("indices", {}).items():
            if group not in self.written:
                expected = f"one of {listing(self.written)}" if self.written else "a name under `groups`"
                fix = suggestion(str(group), self.written, "write it as in `indices: {a: age, b: age}`")
                report.stop(("indices", index), f"the unknown group {quote(group)}", expected, fix)
            if self.indices.setdefault(index, group) != group:
                report.stop(
                    ("indices", index), f"{quote(index)}, which is another group", "a name of its own"
                )
        self.mentions: dict[str, list[Mention]] = {}
        # The value of a top-level parameter, or of an expression of them. None if there is no such parameter.
        self.constant: Callable[[KeyPath, Any], float | None] = lambda path, value: None
        self._axes: dict[str, Axis | None] = {
            group: Axis(group, labels, not isinstance(self.written[group], list | Mapping))
            for group, labels in (known.labels.items() if known else ())
        }
        self._positions: dict[str, dict[str, int]] = {}
        self._shapes: dict[str, Shape] = {}

    @cached_property
    def indexing(self) -> Indexing:
        """Without this nothing else can be read, so a mistake here ends the load."""
        labels = {group: self.axis(group).labels for group in self.written}
        return Indexing(labels, self.indices, {name: self.shape(name) for name in self.mentions})

    def axis(self, group: str) -> Axis:
        path = ("groups", group)
        if group not in self._axes:
            self._axes[group] = None
            try:
                self._axes[group] = self._read(group, self.written[group])
            except Mistake as mistake:
                self.report.stop(path, *mistake.args)
        if (axis := self._axes[group]) is None:
            self.report.stop(path, "a count that needs its own group", "one that does not", "write a number")
        return axis

    def _read(self, group: str, written: Any) -> Axis:
        if isinstance(written, Mapping):
            source = source_of(written)
            is_override = ("groups", group, "file") in self.report.origin.overrides
            labels = read_labels(source, self.files.read(source.file, is_override))
        elif isinstance(written, list):
            labels = tuple(written)
        else:
            count = self.constant(("groups", group), written)
            if count is None:
                self.report.raise_mistakes()
            if count is None or count < 1 or count % 1 != 0:
                fix = "list labels in brackets, as in `[young, old]`"
                raise Mistake(f"a count of {count:g}", "a whole number of 1 or more", fix)
            _check_size(count)
            return Axis(group, tuple(str(k + 1) for k in range(int(count))), True)
        _check_size(len(labels))
        seen = set()
        for label in labels:
            if len(label) > limits.NAME_LENGTH or not label.isprintable() or ('"' in label and "'" in label):
                expected = (
                    f"at most {limits.NAME_LENGTH} printable characters, with one kind of quotation mark"
                )
                raise Mistake(f"the label {quote(label)}", expected)
            if label_key(label) in seen:
                raise Mistake(f"the label {quote(label)} twice", "each once", "remove one")
            seen.add(label_key(label))
        return Axis(group, labels, False)

    def size(self, index: str) -> int:
        return len(self.axis(self.indices[index]).labels)

    def shape(self, name: str) -> Shape:
        if name not in self._shapes:
            self._shapes[name] = self.shape_of(name, self.mentions[name]) if name in self.mentions else ()
        return self._shapes[name]

    def shape_of(self, name: str, mentions: Sequence[Mention]) -> Shape:
        """Its indices show a name's groups. Where it has only labels, they must fit just one."""
        first_path, first = mentions[0]
        for path, subscripts in mentions:
            if len(subscripts) != len(first):
                expected = f"{len(first)}, as in {quote(first_path[-1])}"
                self.report.stop(path, f"{quote(name)} with {len(subscripts)} indices", expected)
        shape = tuple(self._group_at(name, mentions, place) for place in range(len(first)))
        if math.prod(map(self.size, shape)) > limits.PLACES:
            expected = f"at most the limit of {limits.PLACES:,}"
            self.report.stop(first_path, f"too many members of {quote(name)}", expected)
        return shape

    def _group_at(self, name: str, mentions: Sequence[Mention], place: int) -> str:
        group = None
        for path, subscripts in mentions:
            own = self.indices.get(shifted(subscripts[place])[0])
            if own and group and own != group:
                found = f"{quote(name)} with an index of {quote(own)}"
                self.report.stop(
                    path, found, f"one of {quote(group)}, as elsewhere", "keep to one order of indices"
                )
            group = group or own
        if group:
            return group
        path, subscript = mentions[0][0], mentions[0][1][place]
        fitting = [each for each in self.written if self._position(each, subscript) is not None]
        if len(fitting) == 1:
            return fitting[0]
        if not fitting:
            self.report.stop(path, *self._unknown(subscript, list(self.written)).args)
        found = f"{quote(subscript)}, which {listing(fitting)} all have"
        return self.report.stop(
            path, found, "one group", f"add a general entry, such as {quote(f'{name}[{fitting[0]}]')}"
        )

    def pattern(self, name: str, shape: Shape, subscripts: Sequence[str]) -> Pattern:
        """Raises `Mistake`."""
        if len(subscripts) != len(shape):
            found = quote(f"{name}[{', '.join(subscripts)}]")
            if not shape:
                fix = f"remove the brackets, or give it an index where it is defined, as in {quote(name + '[a]: ...')}"
                fix = advice.DELAY if subscripts[0].replace(" ", "").startswith("t-") else fix
                raise Mistake(f"{found}, though {quote(name)} has no index", quote(name), fix)
            raise Mistake(found, f"one subscript for each of {listing(shape)}")
        return tuple(self._slot(name, group, each) for group, each in zip(shape, subscripts, strict=True))

    def _slot(self, name: str, group: str, subscript: str) -> Slot:
        index, offset = shifted(subscript)
        if self.indices.get(index) == group:
            return Slot(index, offset)
        if index in self.indices:
            found = f"{quote(name)} with {quote(index)}, an index of {quote(self.indices[index])}"
            raise Mistake(found, f"an index of {quote(group)} there", "check the order of the indices")
        position = self._position(group, subscript)
        if position is None and index.isidentifier() and (value := self.constant((), index)) is not None:
            if value % 1 != 0 or not 1 <= value + offset <= self.size(group):
                expected = f"a position from 1 to {self.size(group)}"
                raise Mistake(f"the subscript {quote(subscript)}, which is {value + offset:g}", expected)
            position = int(value) + offset - 1
        if position is None:
            raise self._unknown(subscript, [group])
        return Slot(None, position)

    def _position(self, group: str, subscript: str) -> int | None:
        """A number is a position, unless some labels are numbers: `N[5]` must not mean two things."""
        if group not in self._positions:
            keys = [label_key(label) for label in self.axis(group).labels]
            numbers = [] if any(map(str.isdecimal, keys)) else [str(k + 1) for k in range(len(keys))]
            self._positions[group] = {key: k for own in (numbers, keys) for k, key in enumerate(own)}
        return self._positions[group].get(label_key(unquoted(subscript)))

    def _unknown(self, subscript: str, groups: Sequence[str]) -> Mistake:
        found = f"the unknown index or label {quote(unquoted(subscript))}"
        if not groups:
            return Mistake(found, "an index of a group", "add one, as in `groups: {age: [young, old]}`")
        labels = [label for group in groups for label in self.axis(group).labels]
        declare = f"to make it an index, add {quote(f'indices: {{{subscript}: {groups[0]}}}')}"
        indices = [index for index, group in self.indices.items() if group in groups]
        fix = suggestion(subscript, labels, declare * subscript.isidentifier()) if len(subscript) > 1 else ""
        expected = f"an index ({listing(indices, 4)}) or a member ({listing(labels, 6)})"
        return Mistake(found, expected, fix or declare * subscript.isidentifier())


def _check_size(count: float) -> None:
    if count > limits.MEMBERS:
        raise Mistake(f"{count:,.0f} members", f"at most the limit of {limits.MEMBERS:,}", "merge some")
