"""Redraw every figure of Halterman and Pakniyat's paper, and print the tables of docs/paper.md.

Usage, from a checkout with hmpmas installed: python docs/redraw_paper.py [FOLDER]

FOLDER (default outputs/paper) gets the results and:

    diagrams.md       figures 1 to 4, the automaton and the flows of each phase, as Mermaid
    workplace.png     figure 5, the optimal run
    hamiltonian.png   figure 6, the Hamiltonian with t_s2 a day early, optimal and a day late
    cost.png          figure 7, the incurred cost of the same three runs
    policies.png      not in the paper: both policies, each alone, and no intervention
"""

import subprocess
import sys
from pathlib import Path

import hmpmas

CONFIGS = Path(__file__).resolve().parents[1] / "configs"


def run(*arguments: object) -> bytes:
    command = [sys.executable, "-m", "hmpmas", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def solve(config: str, path: Path, **overrides: float) -> Path:
    result = hmpmas.solve(hmpmas.load(CONFIGS / f"{config}.yaml", overrides))
    if not result.converged:
        sys.exit(f"{path.stem}: {result.status}. {result.message}")
    result.save(path)
    return path


def compare(runs: dict[str, Path], *options: object) -> bytes:
    labels = [part for label in runs for part in ("--label", label)]
    return run("compare", *runs.values(), *labels, *options)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "diagrams.md").write_bytes(run("derive", CONFIGS / "workplace.yaml", "--mermaid"))

    optimal = solve("workplace", folder / "workplace.h5")
    run("plot", optimal, "--panels", "states,costates,hamiltonian,controls,cost")

    best_time = round(hmpmas.read(optimal).switching_times[1], 2)
    timings = {
        "a day early": solve("workplace", folder / "early.h5", t_s2=best_time - 1),
        "optimal": optimal,
        "a day late": solve("workplace", folder / "late.h5", t_s2=best_time + 1),
    }
    compare(timings, "--panels", "hamiltonian", "-o", folder / "hamiltonian.png")
    sys.stdout.buffer.write(compare(timings, "--panels", "cost", "--series", "I", "-o", folder / "cost.png"))

    policies = {
        "both": optimal,
        "WFH alone": solve("workplace_wfh_only", folder / "wfh_only.h5"),
        "protocol alone": solve("workplace_protocol_only", folder / "protocol_only.h5"),
        "quarantine alone": solve("workplace_no_intervention", folder / "quarantine_only.h5", u_j_max=0.04),
        "no intervention": solve("workplace_no_intervention", folder / "no_intervention.h5"),
    }
    compare(policies, "--panels", "states,cost", "--series", "I", "-o", folder / "policies.png")
    sys.stdout.buffer.write(b"\n" + compare(policies, "--series", "E,I,H_v,H_s") + b"\n")
    sys.stdout.buffer.flush()

    for path in (optimal, solve("workplace_printed", folder / "printed.h5")):
        result = hmpmas.read(path)
        print(f"I_high = {result.problem.parameters['I_high']}: cost {result.cost:.3f}")
        for phase in result.phases.values():
            states = ", ".join(f"{name} {value:.4f}" for name, value in phase.end_state.items())
            print(f"  {phase.name} ends at {phase.end:.3f}: {states}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "outputs/paper"))
