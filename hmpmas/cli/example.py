"""`hmpmas example`."""

from __future__ import annotations

import re
import shutil
import textwrap
from itertools import takewhile
from pathlib import Path

import click

from hmpmas.cli.common import print_file
from hmpmas.errors import InputError
from hmpmas.problem.mistakes import quote, suggestion


@click.command("example")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the example problems, or print the one called NAME.

    \b
    Example:
      hmpmas example
      hmpmas example workplace > workplace.yaml
    """
    examples = _examples()
    if name is None:
        _print_list(examples)
        return
    stem = name.removesuffix(".yaml")
    if stem not in examples:
        fix = suggestion(stem, examples, f"the examples are {', '.join(examples)}")
        raise InputError(f"there is no example called {quote(name)}; {fix}")
    print_file(examples[stem].read_bytes())


def _examples() -> dict[str, Path]:
    """A wheel has them inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parent.parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return dict(sorted((path.stem, path) for path in folder.glob("*.yaml")))


def _print_list(examples: dict[str, Path]) -> None:
    indent = max(map(len, examples), default=0) + 2
    width = max(shutil.get_terminal_size().columns - indent, 30)
    for name, path in examples.items():
        lines = textwrap.wrap(_description(path), width)
        click.echo(name.ljust(indent) + ("\n" + " " * indent).join(lines))


def _description(path: Path) -> str:
    """The first sentence of the comment that opens the file."""
    comment = takewhile(lambda line: line.startswith("#"), path.read_text("utf-8").splitlines())
    return re.split(r"(?<=\.) ", " ".join(line.lstrip("# ") for line in comment))[0]
