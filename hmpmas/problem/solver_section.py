"""The `solver` section of a document as `Settings`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from hmpmas.problem import limits
from hmpmas.problem.indexing.groups import Groups
from hmpmas.problem.ledger import BROKEN, Ledger
from hmpmas.problem.mistakes import Mistake, Origin, Report, describe, listing, quote, suggestion
from hmpmas.problem.schema import expression_value
from hmpmas.problem.scope import Scope
from hmpmas.problem.settings import Settings
from hmpmas.problem.tables.files import Files

_DEFAULTS = Settings()
SETTING_NAMES = tuple(field.name for field in dataclasses.fields(Settings))

_TRUTH = dict.fromkeys(("true", "yes", "on", "1", "1.0"), True)
_TRUTH |= dict.fromkeys(("false", "no", "off", "0", "0.0"), False)
_CHOICES: dict[str, tuple[str, Mapping[str, Any]]] = {
    "method": ("`hmp` or `direct`", {"hmp": "hmp", "direct": "direct"}),
    "search": ("`true` or `false`", _TRUTH),
    "native": ("`auto`, `true` or `false`", {"auto": "auto", **_TRUTH}),
}
_RANGES = {
    "tolerance": (1e-15, 0.5),
    "steps": (1, limits.GRID_STEPS),
    "max_steps": (1, limits.GRID_STEPS),
    "max_iterations": (1, 10**9),
    "max_sweeps": (1, 10**9),
    "time_limit": (1e-9, math.inf),
    "effort": (0.01, 10_000),
    "max_switches": (1, limits.SWITCHES),
}


def read_settings(section: Mapping[str, Any], chosen: Sequence[str], report: Report) -> Settings:
    """`chosen` has the keys of the switches whose times the solver chooses."""
    values: dict[str, Any] = {}
    for name, value in section.items():
        try:
            values[name] = _guess(value, chosen, report) if name == "guess" else _setting(name, value)
        except Mistake as mistake:
            report.add(("solver", name), *mistake.args)
    settings = Settings(**values)
    if "steps" in values and settings.steps > settings.max_steps:
        expected = f"at most `max_steps`, which is {settings.max_steps:,}"
        report.add(("solver", "steps"), f"{settings.steps:,} steps", expected, "raise `max_steps` too")
    return settings


def _setting(name: str, value: Any) -> Any:
    if name not in SETTING_NAMES:
        found = f"the unknown setting {quote(name)}"
        raise Mistake(found, f"one of {listing(SETTING_NAMES)}", suggestion(name, SETTING_NAMES))
    if name in _CHOICES:
        expected, choices = _CHOICES[name]
        word = str(value).strip().lower()
        if word not in choices:
            raise Mistake(describe(value), expected, suggestion(word, choices))
        return choices[word]
    number = _number(value)
    lowest, highest = _RANGES[name]
    is_count = isinstance(getattr(_DEFAULTS, name), int)
    if not lowest <= number <= highest or (is_count and number != int(number)):
        expected = f"a {'whole ' * is_count}number within the limits of {lowest:g} and {highest:,}"
        fix = f"the default is {getattr(_DEFAULTS, name):g}"
        raise Mistake(describe(value), expected if highest < math.inf else "a positive number", fix)
    return int(number) if is_count else number


def _number(value: Any) -> float:
    value = expression_value(value)
    if not isinstance(value, str):
        return float(value)
    if value.strip().lower() == "inf":
        return math.inf
    ledger = Ledger(Groups({}, Report(Origin()), Files()))
    number = ledger.constant(Scope(ledger, {}, {}, lambda name, use: BROKEN, True).resolve((), value))
    if number is None or math.isnan(number):
        raise Mistake(describe(value), "a number", "write it with a decimal point and no unit")
    return number


def _guess(value: Any, chosen: Sequence[str], report: Report) -> dict[str, float]:
    if not isinstance(value, Mapping | None):
        raise Mistake(describe(value), "a mapping of switches to times", "write it as {t_s2: 18}")
    guess = {}
    for key, time in (value or {}).items():
        try:
            if key not in chosen:
                expected = f"a switch with `until: optimal` ({listing(chosen) or 'this problem has none'})"
                raise Mistake(
                    f"a guess for {quote(key)}", expected, suggestion(str(key), chosen, "remove it")
                )
            guess[key] = _number(time)
            if not math.isfinite(guess[key]):
                raise Mistake(describe(time), "a finite time", "write a time within the horizon")
        except Mistake as mistake:
            report.add(("solver", "guess", str(key)), *mistake.args)
    return guess
