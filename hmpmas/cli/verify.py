"""`hmpmas verify`."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.cli.common import NOT_CONVERGED, PATH, json_option, print_json, stdout_console
from hmpmas.progress import progress_line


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
    from hmpmas.verification import verify_file
    from hmpmas.verification.table import print_table

    with progress_line(f"Verifying {result}"):
        report = verify_file(result)
    if as_json:
        checks = [vars(check) | {"passed": check.passed} for check in report.checks]
        print_json({"verified": report.verified, "checks": checks})
    else:
        print_table(report, stdout_console())
    if not report.verified:
        ctx.exit(NOT_CONVERGED)
