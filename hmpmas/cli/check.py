"""`hmpmas check`: every mistake in a problem file, or else an account of what it says."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.batch.section import load_with_section
from hmpmas.cli.common import PATH, print_warning, set_option
from hmpmas.derive.account import account


@click.command("check")
@click.argument("file", type=PATH)
@set_option
def command(file: Path, overrides: dict[str, str]) -> None:
    """Report all the mistakes in a problem FILE, without solving it. If it has none, say how it was read.

    \b
    Example:
      hmpmas check workplace.yaml --set beta_s=0.32
    """
    problem = load_with_section(file, overrides)
    for warning in problem.warnings:
        print_warning(warning)
    click.echo("\n".join(account(problem)))
