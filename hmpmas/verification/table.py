"""A report as a table."""

from __future__ import annotations

from rich.console import Console
from rich.table import Table
from rich.text import Text

from hmpmas.result.text import plain
from hmpmas.verification.report import Check, Report


def print_table(report: Report, console: Console) -> None:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in ("check", "outcome", "error", "limit"):
        table.add_column(heading, no_wrap=True, justify="right" if heading in ("error", "limit") else "left")
    table.add_column("detail", overflow="fold")
    for check in report.checks:
        measured = check.error is not None and check.limit > 0
        numbers = (f"{check.error:.1e}", f"{check.limit:.0e}") if measured else ("", "")
        table.add_row(check.name, Text(*_outcome(check)), *numbers, Text(_detail(check)))
    console.print(table)
    if report.verified:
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
