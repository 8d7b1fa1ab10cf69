"""The keys under `solver`, which are also the keywords of `hmpmas.solve`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Settings:
    method: Literal["hmp", "direct"] = "hmp"
    search: bool = True
    native: bool | Literal["auto"] = "auto"
    # Starting values of controlled times, such as {"t_s2": 18}.
    guess: Mapping[str, float] = field(default_factory=dict)
    # Bound on every residual, each of which is relative.
    tolerance: float = 1e-6
    # Steps in each phase of the first grid, and in all phases of the finest.
    steps: int = 12
    max_steps: int = 50_000
    # Limits on one local solve: outer iterations, and forward-backward sweeps.
    max_iterations: int = 500
    max_sweeps: int = 20_000
    # Seconds for the whole solve, search included.
    time_limit: float = 120.0
    # Multiplies the search's counts of starts and of work.
    effort: float = 1.0
    # With `exits`, a run that has more switches than this is said to chatter.
    max_switches: int = 200
