"""The keys and values of a sweep, read the same way from the command line, the problem file and a table."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmpmas.errors import InputError
from hmpmas.problem.dates import ISO_DATE
from hmpmas.problem.definition import Problem
from hmpmas.problem.indexing.groups import Groups
from hmpmas.problem.indexing.members import split_member
from hmpmas.problem.loader import with_overrides
from hmpmas.problem.mistakes import Mistake, Origin, Report, describe
from hmpmas.problem.overrides import known_keys, targets
from hmpmas.problem.syntax import NAME, NUMBER, plain_signs
from hmpmas.problem.tables.files import Files

MAX_POINTS = 1_000_000

# No other arithmetic, which would take the range 0.2-0.4 or the date 1/2/2030 for a number.
_NUMBER = re.compile(rf"([-+]?(?:{NUMBER.pattern}|inf|nan))(?: ?/ ?({NUMBER.pattern}))?", re.IGNORECASE)


@contextmanager
def mistakes_at(place: str) -> Iterator[None]:
    """Turn a `Mistake` into an `InputError` that is worded like those of a problem file."""
    try:
        yield
    except Mistake as mistake:
        Report(Origin(place)).stop(0, *mistake.args)


def read_number(text: str) -> float:
    match = _NUMBER.fullmatch(plain_signs(text).replace(".inf", "inf"))
    if not match or float(match[2] or 1) == 0:
        raise Mistake(describe(text.strip()), "a number", "write it with a decimal point and no unit")
    return float(match[1]) / float(match[2] or 1)


def column_of(values: Sequence[float | str]) -> NDArray[Any]:
    if any(isinstance(value, str) for value in values):
        return np.array([str(value) for value in values], dtype=object)
    return np.array(values, dtype=np.float64)


class Keys:
    """The override keys of a problem, and the values that they can be given."""

    def __init__(self, document: Mapping[str, Any], problem: Problem | None) -> None:
        """Of a file with mistakes there is no `problem`, and members and words are taken on trust."""
        self._document, self._problem, self._targets = document, problem, targets(document)
        self._accepted: set[tuple[str, str]] = set()

    def __contains__(self, written: str) -> bool:
        return any(key in self._targets for key in (written, plain_signs(written), split_member(written)[0]))

    def spelled(self, written: str, place: str) -> str:
        report = Report(Origin(place))
        known = known_keys([written], self._document, self._targets, report)
        report.raise_mistakes()
        if known[written] not in self._targets:
            return self._member(known[written], place)
        return known[written]

    def _member(self, key: str, place: str) -> str:
        """As results spell it, so that `N[2]` finds the sensitivity of `N[adult]`."""
        if self._problem is None:
            return key
        name, subscripts = split_member(key)
        indexing = self._problem.indexing
        shape = indexing.shapes.get(name.rpartition(".")[2], ())
        with mistakes_at(place):
            pattern = Groups(self._problem.document, Report(Origin(place)), Files(), indexing).pattern(
                name, shape, subscripts
            )
        if any(slot.name for slot in pattern):
            return key
        flat = np.ravel_multi_index([[slot.offset] for slot in pattern], indexing.sizes(shape))
        return indexing.members(name, shape, flat)[0]

    def value(self, key: str, text: str) -> float | str:
        """Any number: whether it suits the problem is its row's affair. Other text only if it does suit."""
        try:
            return read_number(text)
        except Mistake as mistake:
            word = text.strip()
            if (key, word) not in self._accepted and not (
                (NAME.search(word) or ISO_DATE.fullmatch(word)) and self._accepts(key, word)
            ):
                found, expected, fix = mistake.args
                raise Mistake(f"{found} for {key}", f"{expected}, or a word that --set takes", fix) from None
        self._accepted.add((key, word))
        return word

    def _accepts(self, key: str, word: str) -> bool:
        try:
            if self._problem:
                with_overrides(self._problem, {key: word})
        except InputError:
            return False
        return True
