"""The ways in: a file, YAML text or a mapping becomes a checked `Problem`, and a problem becomes another.

text -> data (yaml_reader) -> document (schema) -> document (overrides) -> Problem (assembly)
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hmpmas.errors import InputError
from hmpmas.problem import limits
from hmpmas.problem.assembly import assembled_problem, settings_of
from hmpmas.problem.definition import Problem
from hmpmas.problem.mistakes import Origin, Report
from hmpmas.problem.overrides import apply_overrides
from hmpmas.problem.schema import checked_document, checked_settings
from hmpmas.problem.tables.files import Files
from hmpmas.problem.text import read_text
from hmpmas.problem.yaml_reader import read_yaml
from hmpmas.problem.yaml_writer import yaml_text


def load_problem(
    source: str | os.PathLike[str] | Mapping[str, Any] | Problem, overrides: Mapping[str, Any] | None = None
) -> Problem:
    if isinstance(source, Problem):
        return with_overrides(source, overrides or {})
    if isinstance(source, Mapping):
        return _load(source, "problem", overrides, Report(Origin()), Files(Path.cwd()))
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Found a {type(source).__name__}, expected the path of a problem file or a mapping."
        )
    if isinstance(source, str) and "\n" in source and ":" in source:
        raise InputError("Found YAML text, expected a path or a mapping.\n  Fix: save the text to a file.")
    files = Files(Path(source).absolute().parent)
    return load_text(
        read_text(source, limits.FILE_BYTES, has_comments=True), os.fspath(source), overrides, files
    )


def readable_part(path: Path) -> tuple[Mapping[str, Any], Origin]:
    """The document of a file that has mistakes, or nothing if they hide it."""
    report = Report(Origin(os.fspath(path)))
    try:
        data = read_yaml(read_text(path, limits.FILE_BYTES, has_comments=True), report)
        return checked_document(data, path.stem, report), report.origin
    except InputError:
        return {}, report.origin


def load_text(
    text: str, origin: str, overrides: Mapping[str, Any] | None = None, files: Files | None = None
) -> Problem:
    """`origin` names the text in messages, and its stem is the problem's default name."""
    report = Report(Origin(origin))
    if len(text) > limits.CHARACTERS:
        report.stop(0, "too long a text", f"at most the limit of {limits.CHARACTERS:,} characters")
    return _load(read_yaml(text, report), Path(origin).stem, overrides, report, files or Files())


def _load(
    data: Any, default_name: str, overrides: Mapping[str, Any] | None, report: Report, files: Files
) -> Problem:
    return _build(checked_document(data, default_name, report), overrides or {}, report, files)


def _build(
    document: Mapping[str, Any], overrides: Mapping[str, Any], report: Report, files: Files
) -> Problem:
    if not isinstance(overrides, Mapping):
        found = f"overrides in a {type(overrides).__name__}"
        report.stop(0, found, "a mapping", 'write them as {"beta": 0.3}')
    return assembled_problem(apply_overrides(document, overrides, report), report, files)[0]


def with_overrides(problem: Problem, overrides: Mapping[str, Any]) -> Problem:
    if not overrides:
        return problem
    if problem.revaluer:
        return problem.revaluer(problem, overrides)
    return _build(problem.document, overrides, Report(problem.origin), problem.files.again())


def with_settings(problem: Problem, settings: Mapping[str, Any]) -> Problem:
    """`problem` with other keys under `solver`. It keeps the same `phases`, on which the solver caches."""
    if not settings:
        return problem
    report = Report(Origin())
    section = {**problem.document.get("solver", {}), **checked_settings(settings, report)}
    document = {**problem.document, "solver": section}
    changed = settings_of(document, problem.phases, report)
    report.raise_mistakes()
    if changed == problem.settings:
        return problem
    return dataclasses.replace(problem, settings=changed, document=document)


def problem_text(problem: Problem) -> str:
    """YAML that loads to the same problem."""
    return yaml_text(problem.document)
