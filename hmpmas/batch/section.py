"""The `sweep` section of a problem file, and the options that stand in for it or change it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from hmpmas.batch.plan import FORMS, SAMPLERS, Request, Varied, make_plan
from hmpmas.batch.values import Keys, mistakes_at
from hmpmas.errors import InputError
from hmpmas.problem.definition import Problem
from hmpmas.problem.loader import load_problem, readable_part
from hmpmas.problem.mistakes import Mistake, Origin, Report, describe, listing, quote, suggestion

_LARGEST_SEED = 2**32 - 1

_SWITCHES = ("trajectories", "compact")
_KEYS = [field.name for field in fields(Request)]


def load_with_section(file: Path, overrides: Mapping[str, Any]) -> Problem:
    """Raises `InputError` with the file's mistakes, and with all that would keep its sweep from starting."""
    try:
        problem = load_problem(file, overrides)
    except InputError as error:
        document, origin = readable_part(file)
        (report := Report(origin)).adopt(error)
        if document.get("sweep") is None:
            raise
        _check_section(document, None, file.parent, report)
        raise
    _check_section(problem.document, problem, file.parent, Report(problem.origin))
    return problem


def _check_section(
    document: Mapping[str, Any], problem: Problem | None, folder: Path, report: Report
) -> None:
    request = _read_section(document, folder, report)
    if request.vary or request.table:
        make_plan(Keys(document, problem), request, report=report)
    report.raise_mistakes()


def make_request(problem: Problem, folder: Path, options: Mapping[str, Any]) -> Request:
    """Options win over the file. With `vary` or `table` among them, none of the file's points are used.

    `folder` is where the file's table is looked for.
    """
    report = Report(problem.origin)
    request = _read_section(problem.document, folder, report)
    report.raise_mistakes()
    given = {
        name: value for name, value in options.items() if value is not None and (name != "vary" or len(value))
    }
    given |= {name: int(value) for name, value in given.items() if isinstance(value, np.integer)}
    if "vary" in given or "table" in given:
        request = Request(trajectories=request.trajectories, compact=request.compact)
    for name, value in given.items():
        with mistakes_at(f"--{name}"):
            _check_setting(name, value)
    if isinstance(asked := given.pop("vary", ()), list | tuple) and all(
        isinstance(x, list | tuple) for x in asked
    ):
        vary = [_varied(key, text, f"--vary {key}={text}") for key, text in asked]
    else:
        with mistakes_at("vary"):
            vary = _read_vary(asked, report := Report(Origin()))
        report.raise_mistakes()
    return replace(request, vary=vary or request.vary, **given)


def without_section(problem: Problem) -> Problem:
    """What each point solves. The points are recorded apart, since options may have replaced the file's."""
    return replace(problem, document={key: item for key, item in problem.document.items() if key != "sweep"})


def _read_section(document: Mapping[str, Any], folder: Path, report: Report) -> Request:
    section = document.get("sweep")
    if not isinstance(section, Mapping | None):
        report.stop(("sweep",), describe(section), f"a mapping with some of {listing(_KEYS)}")
    settings: dict[str, Any] = {}
    for name, value in (section or {}).items():
        try:
            if name == "vary":
                settings[name] = _read_vary(value, report)
            else:
                settings[name] = _read_setting(name, value, folder)
        except Mistake as mistake:
            report.add(("sweep", name), *mistake.args)
            if name == "samples":
                # Or else each range to be sampled would seem to lack its count.
                settings[name] = 1
    return Request(**settings)


def _read_vary(entries: Any, report: Report) -> list[Varied]:
    if not isinstance(entries, Mapping):
        raise Mistake(
            describe(entries), "a mapping of keys to values", "write a line such as `beta: 0.2:0.4:5`"
        )
    varied = []
    for key, values in entries.items():
        values = (
            list(values) if isinstance(values, Iterable) and not isinstance(values, str | Mapping) else values
        )
        path, items = ("sweep", "vary", key), values if isinstance(values, list) else [values]
        if not items or any(isinstance(item, Mapping | list | None) for item in items):
            report.add(path, describe(values), f"a list of values, or {FORMS}")
        else:
            texts = [str(item).lower() if isinstance(item, bool) else str(item) for item in items]
            place = report.origin.place(path)
            varied.append(Varied(key, texts, place) if items is values else _varied(key, texts[0], place))
    return varied


def _varied(key: str, text: str, place: str) -> Varied:
    return Varied(key, text if ":" in text else text.strip("[] ").removesuffix(",").split(","), place)


def _read_setting(name: str, value: Any, folder: Path) -> Any:
    if name not in _KEYS:
        fix = suggestion(name, _KEYS, "put the keys to vary under `vary`")
        raise Mistake(f"the unknown key {quote(name)}", f"one of {listing(_KEYS)}", fix)
    if name == "table":
        if not isinstance(value, str):
            raise Mistake(describe(value), "the path of a CSV file")
        return folder / value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if name in _SWITCHES and isinstance(value, str):
        value = {"yes": True, "on": True, "no": False, "off": False}.get(value.lower(), value)
    _check_setting(name, value)
    return value


def _check_setting(name: str, value: Any) -> None:
    if name == "samples" and not (type(value) is int and value >= 1):
        raise Mistake(describe(value), "a whole number, 1 or more")
    if name == "seed" and not (type(value) is int and 0 <= value <= _LARGEST_SEED):
        raise Mistake(describe(value), f"a whole number from 0 to {_LARGEST_SEED}")
    if name == "sampler" and value not in SAMPLERS:
        raise Mistake(describe(value), "`lhs` or `sobol`", suggestion(str(value), SAMPLERS))
    if name in _SWITCHES and not isinstance(value, bool):
        raise Mistake(describe(value), "`true` or `false`")
