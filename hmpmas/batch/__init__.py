"""Sweeps: one problem solved at many points.

request -> plan -> points solved by workers -> journal -> sweep file -> report

The readers import their machinery when called, because every worker process imports this package.
"""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hmpmas.batch.sweep_file import Sweep
    from hmpmas.batch.table import Columns

__all__ = ["read_sweep", "read_table"]


def read_sweep(path: str | PathLike[str]) -> Sweep:
    """A sweep's problem, plan and table. Rows not yet solved have the status `pending`."""
    from hmpmas.batch.sweep_file import read_with_journal

    return read_with_journal(path)


def read_table(path: str | PathLike[str]) -> Columns:
    """A sweep's table, as an array for each column."""
    return read_sweep(path).table
