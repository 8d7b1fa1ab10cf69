"""What `verify` returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

# The limit for numbers that are copies, or sums, of other stored numbers.
EXACT = 1e-9


@dataclass(frozen=True)
class Check:
    """`error` is relative. It is None where there is nothing to measure, and NaN fails."""

    name: str
    error: float | None
    limit: float
    # Where the error is largest, or why there is none.
    detail: str = ""

    @property
    def passed(self) -> bool:
        return self.error is None or self.error <= self.limit


@dataclass(frozen=True, repr=False)
class Report:
    checks: tuple[Check, ...]

    @property
    def failures(self) -> list[Check]:
        return [check for check in self.checks if not check.passed]

    @property
    def verified(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        from hmpmas.result.terminal import printed
        from hmpmas.verification.table import print_table

        return printed(lambda console: print_table(self, console))


def worst(name: str, limit: float, errors: Iterable[tuple[float, str]]) -> Check:
    """The check that the largest of `errors`, each with its place, is within `limit`."""
    found = list(errors)
    if not found:
        return Check(name, None, limit, "none in this run")
    error, place = found[int(np.argmax([error for error, _ in found]))]
    return Check(name, float(error) + 0.0, limit, place if error != 0 else "")


def fact(name: str, faults: Iterable[str]) -> Check:
    """A check with no degree: it fails on the first of `faults`."""
    fault = next(iter(faults), None)
    return Check(name, 0.0, 0.0) if fault is None else Check(name, np.inf, 0.0, fault)
