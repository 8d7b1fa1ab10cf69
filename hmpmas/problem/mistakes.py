"""How mistakes are collected and worded: where, what was found, what was expected, and a fix."""

from __future__ import annotations

import difflib
import heapq
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NoReturn

from hmpmas.errors import InputError
from hmpmas.problem import limits

# The keys that lead to a value, such as ("phases", "wfh", "cost").
KeyPath = tuple[str, ...]


def section_of(path: KeyPath) -> str:
    """The key at the top of the file, or of a phase, under which `path` lies."""
    return path[2] if path[0] == "phases" else path[0]


class Mistake(Exception):
    """Raised by code that does not know where its text came from. The caller adds it to a `Report`."""

    def __init__(self, found: str, expected: str, fix: str = "") -> None:
        super().__init__(found, expected, fix)


@dataclass(frozen=True)
class Origin:
    """Where the parts of a problem were written."""

    file: str = ""
    lines: dict[KeyPath, int] = field(default_factory=dict)
    # The key of the override that set each value.
    overrides: Mapping[KeyPath, str] = field(default_factory=dict)
    # Names in the expressions that overrides replaced. The file did use them.
    displaced: frozenset[str] = frozenset()

    def line(self, path: KeyPath) -> int:
        """The line of `path`, or of the nearest key above it; 0 if there is none."""
        while path and path not in self.lines:
            path = path[:-1]
        return self.lines.get(path, 0)

    def place(self, where: KeyPath | int) -> str:
        """Such as `w.yaml, line 12, parameters.beta`, from a path of keys or a line."""
        if isinstance(where, int):
            line, keys = where, ""
        elif where in self.overrides:
            line, keys = 0, f"override {self.overrides[where]}"
        else:
            line, keys = self.line(where), ".".join(_shorten(key) for key in where)
        parts = (self.file, f"line {line}" if line else "", keys)
        return plain(", ".join(part for part in parts if part)) or "the problem"


class Report:
    """The mistakes and warnings of one problem, so that all can be told at once."""

    def __init__(self, origin: Origin) -> None:
        self.origin = origin
        # Each message with its line. What several phases inherit is thus told once.
        self._mistakes: dict[str, int] = {}
        self._warnings: dict[str, int] = {}

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(sorted(self._warnings, key=self._warnings.__getitem__))

    @property
    def has_mistakes(self) -> bool:
        return bool(self._mistakes)

    def add(self, where: KeyPath | int, found: str, expected: str, fix: str = "") -> None:
        text = f"{self.origin.place(where)}: found {found}, expected {expected}."
        if fix:
            text += f"\n  Fix: {fix}" + ("" if fix.endswith("?") else ".")
        self._keep(text, where if isinstance(where, int) else self.origin.line(where))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the `InputError` of the block among the mistakes, and go on after it."""
        try:
            yield
        except InputError as error:
            self.adopt(error)

    def adopt(self, error: InputError) -> None:
        for text, line in (getattr(error, "lines", None) or {str(error): 0}).items():
            self._keep(text, line)

    def _keep(self, text: str, line: int) -> None:
        self._mistakes[text] = line
        if len(self._mistakes) >= limits.MISTAKES:
            raise InputError(f"{self._message()}\nThere may be more: at most {limits.MISTAKES} are listed.")

    def stop(self, where: KeyPath | int, found: str, expected: str, fix: str = "") -> NoReturn:
        """For a mistake after which nothing more can be read."""
        self.add(where, found, expected, fix)
        raise self._error() from None

    def warn(self, path: KeyPath, text: str) -> None:
        if len(self._warnings) < limits.MISTAKES:
            self._warnings[f"{self.origin.place(path)}: {text}."] = self.origin.line(path)

    def raise_mistakes(self) -> None:
        if self._mistakes:
            raise self._error()

    def _error(self) -> InputError:
        error = InputError(self._message())
        # For another report to list them among its own.
        vars(error)["lines"] = dict(self._mistakes)
        return error

    def _message(self) -> str:
        texts = sorted(self._mistakes, key=self._mistakes.__getitem__)
        return "\n".join(texts if len(texts) == 1 else [f"{len(texts)} mistakes:", *texts])


def plain(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _shorten(text: str, length: int = 80) -> str:
    return text if len(text) <= length else f"{text[: length - 23]}...{text[-20:]}"


def quote(text: object) -> str:
    return f"`{plain(_shorten(str(text)))}`"


def describe(value: Any) -> str:
    """A value of the document, as the `found` of a message."""
    if isinstance(value, Mapping):
        return "a mapping" if value else "an empty mapping"
    if isinstance(value, list):
        return f"a list of {len(value)}" if value else "an empty list"
    if isinstance(value, bool):
        return quote(str(value).lower())
    return "nothing" if value is None or value == "" else quote(value)


def listing(names: Iterable[str], most: int = 16) -> str:
    quoted = [quote(name) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def nearest(word: str, choices: Iterable[str], likeness: float = 0.6) -> str | None:
    """The choice that `word` is most likely a misspelling or an abbreviation of."""
    folded = {choice.casefold(): choice for choice in choices}
    word = word[: limits.NAME_LENGTH].casefold()
    # difflib is slow on thousands of names, so a rough measure goes first.
    letters = set(word)
    alike = heapq.nsmallest(200, folded, key=lambda x: len(letters ^ set(x)) + abs(len(x) - len(word)))
    matches = difflib.get_close_matches(word, alike, n=1, cutoff=likeness)
    matches = matches or [choice for choice in folded if len(word) > 2 and choice.startswith(word)]
    return folded[matches[0]] if matches else None


def suggestion(word: str, choices: Iterable[str], otherwise: str = "") -> str:
    match = nearest(word, choices)
    return f"did you mean {quote(match)}?" if match else otherwise
