"""`hmpmas simulate`."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.api import simulate
from hmpmas.cli.answers import Destination
from hmpmas.cli.common import (
    PATH,
    default_output,
    json_option,
    load_and_warn,
    output_option,
    plot_option,
    policy_option,
    read_policy,
    set_option,
)


@click.command("simulate")
@click.argument("file", type=PATH)
@set_option
@policy_option
@output_option("OUT.h5", "Where to save. [default: outputs/NAME-simulated.h5]")
@json_option
@plot_option
def command(
    file: Path, overrides: dict[str, str], policy: Path | None, output: Path | None, as_json: bool, plot: bool
) -> None:
    """Run a given policy on the problem in FILE, print the run and save it. Nothing is optimised.

    A control comes from --set, as a number or an expression of t and the states, or else from --policy, or else
    is as near to 0 as it may be. An optimal switch comes from the same, or else is put off as long as it may be.
    Constraints are reported, and not imposed.

    \b
    Examples:
      hmpmas simulate workplace.yaml
      hmpmas simulate workplace.yaml --set t_s2=20 --set "u_j=min(0.04, I)"
      hmpmas simulate workplace.yaml --policy outputs/workplace.h5 --set beta_s=0.36
    """
    problem, followed = load_and_warn(file, overrides), read_policy(policy)
    output = output or default_output(problem.name, "-simulated.h5")
    destination = Destination(output, plot, file, *filter(None, [policy]))
    destination.deliver(simulate(problem, followed), as_json)
