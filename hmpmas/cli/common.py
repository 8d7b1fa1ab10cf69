"""What the commands share: exit codes, options, the two output streams, and where results go."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hmpmas.api import load
from hmpmas.errors import HmpmasError, InputError, SystemFailure
from hmpmas.problem.definition import Problem
from hmpmas.result.text import plain, strict
from hmpmas.result.types import SUCCESSES, Result, names_of

if TYPE_CHECKING:
    from rich.console import Console

FAILURE = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130

# Whether a file can be used is found out by using it, which gives the better message.
PATH = click.Path(path_type=Path, readable=False)

_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_LONGEST_STEM_IN_BYTES = 150


def _output_path(ctx: click.Context, option: click.Parameter, written: str | None) -> Path | None:
    # `Path` drops a last slash, so a folder that is not there yet would become the name of a file.
    if written and written.endswith(("/", os.sep)):
        raise SystemFailure(f"cannot write {written}: it is a folder, and a file's name is expected")
    return None if written is None else Path(written)


def output_option(metavar: str, explanation: str) -> Callable[[Any], Any]:
    path = click.Path(readable=False)
    return click.option("-o", "--output", type=path, metavar=metavar, callback=_output_path, help=explanation)


def split_pair(flag: str, pair: str, expected: str) -> tuple[str, str]:
    # A phase's name may hold an equals sign, and so may a comparison in the value.
    match = re.fullmatch(r"(.*)(?<![<>!=])=(?!=)(.*)", pair, re.DOTALL)
    key, value = map(str.strip, match.groups() if match else pair.rpartition("=")[::2])
    if not key or not value:
        raise InputError(f"{flag}: found {pair!r}, expected {expected}")
    return key, value


def _parse_overrides(ctx: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    overrides: dict[str, str] = {}
    for pair in pairs:
        key, value = split_pair("--set", pair, "KEY=VALUE, such as --set time.end=60")
        if overrides.get(key, value) != value:
            print_warning(f"--set gives {key} twice; using the last value, {value}")
        overrides[key] = value
    return overrides


set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_parse_overrides,
    help="Override a value; repeatable. KEY is a parameter, PHASE.PARAMETER, initial.STATE, time.end, "
    "solver.SETTING, a switch to fix (t_s2) or a control to pin.",
)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead.")
plot_option = click.option("--plot", is_flag=True, help="Also draw the result, as a PNG beside it.")
policy_option = click.option(
    "--policy",
    type=PATH,
    metavar="RESULT.h5",
    help="Simulate the controls, switches and decisions of this result.",
)


def names_option(flag: str, explanation: str) -> Callable[[Any], Any]:
    """An option that takes names with commas between, and may be repeated."""

    def split(ctx: click.Context, option: click.Parameter, lists: tuple[str, ...]) -> list[str]:
        return names_of(lists)

    return click.option(flag, multiple=True, metavar="A,B", callback=split, help=explanation)


series_option = names_option("--series", "Only these states or controls.")


def load_and_warn(file: Path, overrides: Mapping[str, str]) -> Problem:
    problem = load(file, overrides)
    for warning in problem.warnings:
        print_warning(warning)
    return problem


def read_policy(path: Path | None) -> Result | None:
    from hmpmas.result.hdf5 import read_result

    result = read_result(path) if path else None
    if result and result.status not in SUCCESSES:
        print_warning(f"the policy in {path} is of a solve that did not converge ({result.status})")
    return result


def stdout_console() -> Console:
    """For answers. It reads no markup; pass users' text through `plain` for the control characters."""
    from rich.console import Console

    return Console(markup=False, emoji=False, highlight=False)


def print_note(line: str) -> None:
    click.echo(plain(line), err=True)


def print_warning(message: str) -> None:
    _print_labelled("warning", "yellow", message)


def print_error(message: str) -> None:
    _print_labelled("error", "red", message)


def _print_labelled(label: str, colour: str, message: str) -> None:
    lines = "\n".join(plain(line) for line in message.split("\n"))
    click.echo(f"{click.style(label + ':', fg=colour, bold=True)} {lines}", err=True)


def print_json(data: Any) -> None:
    """Strict JSON in ASCII, with null for what is not finite."""
    click.echo(json.dumps(strict(data), indent=2, allow_nan=False))


def print_file(content: bytes) -> None:
    """Write a file's bytes to standard output as they are, whatever the terminal's encoding."""
    sys.stdout.flush()
    rest = memoryview(content)
    # Unbuffered, the stream may take only a part, and it reports a full disk on the next write.
    while rest:
        rest = rest[sys.stdout.buffer.write(rest) :]


def shared_output(name: str, kind: str, replaces: bool = False) -> Path:
    """The default of both `solve` and `sweep`. Whichever finds it taken by the other adds its `kind` to the name."""
    from hmpmas.result.hdf5 import held_at

    usual, own, held = default_output(name), default_output(name, f"-{kind}.h5"), None
    with suppress(HmpmasError, OSError):
        held = held_at(usual)
    is_taken = held in ("result", "sweep") and not replaces
    return own if held != kind and (is_taken or (kind == "sweep" and own.is_file())) else usual


def default_output(name: str, suffix: str = ".h5") -> Path:
    """`outputs/<name><suffix>`, with whatever a file system could misread in the name replaced."""
    stem = re.sub(r'[/\\:*?"<>|]', "_", "".join(c if c.isprintable() else "_" for c in name))
    stem = stem.encode()[:_LONGEST_STEM_IN_BYTES].decode(errors="ignore").strip(". ") or "result"
    if _RESERVED_ON_WINDOWS.match(stem):
        stem = "_" + stem
    return Path("outputs") / (stem + suffix)
