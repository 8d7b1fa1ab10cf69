"""`hmpmas derive`."""

from __future__ import annotations

from pathlib import Path

import click

from hmpmas.cli.common import PATH, load_and_warn, print_file, set_option
from hmpmas.errors import InputError
from hmpmas.problem.definition import refuse_rules


@click.command("derive")
@click.argument("file", type=PATH)
@click.option("--latex", is_flag=True, help="Print the equations as a LaTeX document.")
@click.option("--mermaid", is_flag=True, help="Print only the diagrams.")
@set_option
def command(file: Path, latex: bool, mermaid: bool, overrides: dict[str, str]) -> None:
    """Print a problem's equations and optimality conditions.

    For each phase: the state equations, the Hamiltonian, the costate equations and the control laws. For each
    switch: the jumps of the states and costates, and the condition on the Hamiltonian. Then the automaton and
    the flows, as Mermaid diagrams. The output is UTF-8.

    \b
    Examples:
      hmpmas derive workplace.yaml
      hmpmas derive workplace.yaml --latex > equations.tex
    """
    if latex and mermaid:
        raise InputError(
            "found both --latex and --mermaid, expected at most one; run the command once for each"
        )
    problem = load_and_warn(file, overrides)
    refuse_rules(problem, "derive the conditions")

    from hmpmas.derive.conditions import derivation
    from hmpmas.derive.document import as_latex, as_text
    from hmpmas.derive.mermaid import diagrams

    if latex:
        written = as_latex(derivation(problem))
    elif mermaid:
        written = diagrams(problem)
    else:
        written = as_text(derivation(problem)) + "\n" + diagrams(problem)
    print_file(written.encode())
