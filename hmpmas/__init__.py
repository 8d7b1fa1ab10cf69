"""Hybrid optimal control by the Hybrid Minimum Principle. The names in `__all__` are the public interface."""

from hmpmas.api import compare, load, read, simulate, solve, sweep, verify
from hmpmas.errors import HmpmasError, InputError, SystemFailure
from hmpmas.presentation import Result
from hmpmas.problem.definition import Problem
from hmpmas.result.types import PhaseResult
from hmpmas.version import __version__

__all__ = [
    "HmpmasError",
    "InputError",
    "PhaseResult",
    "Problem",
    "Result",
    "SystemFailure",
    "__version__",
    "compare",
    "load",
    "read",
    "simulate",
    "solve",
    "sweep",
    "verify",
]
