"""`hmpmas verify`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from hmpmas.cli.common import NOT_CONVERGED, PATH, json_option, print_json, stdout_console
from hmpmas.result.text import plain

if TYPE_CHECKING:
    from hmpmas.verify import Check, Report


@click.command("verify")
@click.argument("result", type=PATH, metavar="RESULT.h5")
@json_option
@click.pass_context
def command(ctx: click.Context, result: Path, as_json: bool) -> None:
    """Check a result by independent methods.

    Integrates the stored controls again with SciPy, checks the switches, bounds, constraints and the conditions
    of the minimum principle, and looks for a cheaper run, both near the result and far from it. Exits with 3 if
    a check fails. Passing is no proof that no cheaper policy exists.

    \b
    Example:
      hmpmas solve workplace.yaml -o workplace.h5
      hmpmas verify workplace.h5
    """
    from hmpmas.verify import verify_file

    report = verify_file(result)
    if as_json:
        checks = [vars(check) | {"passed": check.passed} for check in report.checks]
        print_json({"verified": report.passed, "checks": checks})
    else:
        _print_table(report)
    if not report.passed:
        ctx.exit(NOT_CONVERGED)


def _print_table(report: Report) -> None:
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in ("check", "outcome", "error", "limit"):
        table.add_column(heading, no_wrap=True, justify="right" if heading in ("error", "limit") else "left")
    table.add_column("detail", overflow="fold")
    for check in report.checks:
        measured = check.error is not None and check.limit > 0
        numbers = (f"{check.error:.1e}", f"{check.limit:.0e}") if measured else ("", "")
        table.add_row(check.name, Text(*_outcome(check)), *numbers, Text(_detail(check)))
    console = stdout_console()
    console.print(table)
    if report.passed:
        console.print("\nVerified.", style="bold green")
        console.print("Passing is no proof that no cheaper policy exists.")
    else:
        console.print(
            f"\nNot verified: {', '.join(check.name for check in report.failures)}.", style="bold red"
        )


def _outcome(check: Check) -> tuple[str, str]:
    if check.error is None:
        return "-", ""
    return ("ok", "green") if check.passed else ("FAILED", "bold red")


def _detail(check: Check) -> str:
    """Where an error is largest matters only if it is too large."""
    return plain(check.detail) if not check.passed or check.error is None else ""
