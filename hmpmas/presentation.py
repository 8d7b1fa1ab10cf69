"""Results and comparisons as users get them: the data of `result/`, with the ways to show and keep it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

from hmpmas.result import types
from hmpmas.result.text import plain
from hmpmas.result.types import Names, names_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Result(types.Result):
    """A run. Trust it as an optimum only if `status` is "converged"; otherwise `message` has the remedy."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write an HDF5 result file, whole or not at all."""
        from hmpmas.result.hdf5 import write

        write(self, path)

    def plot(self, panels: Names = (), series: Names = (), title: str | None = None) -> Figure:
        """As `hmpmas plot` draws it."""
        from hmpmas.figures.result import result_figure

        return result_figure(self, names_of(panels), names_of(series), title)

    def to_dataframe(self, every: float | None = None) -> pd.DataFrame:
        """With the columns of `hmpmas export`: a row for each stored time, or `every` so long."""
        from hmpmas.result.frames import result_frame

        return result_frame(self, every)

    def to_xarray(self, every: float | None = None) -> xr.Dataset:
        """The same, with a dimension for each index."""
        from hmpmas.result.frames import result_dataset

        return result_dataset(self, every)

    def __repr__(self) -> str:
        from hmpmas.result.summary import print_summary
        from hmpmas.result.terminal import printed

        warnings = [f"\nwarning: {plain(warning)}" for warning in self.warnings]
        return "\n".join([printed(lambda console: print_summary(self, console)), *warnings])


def presented(result: types.Result) -> Result:
    from hmpmas.result.outputs import phases_with_outputs

    parts = {each.name: getattr(result, each.name) for each in fields(result)}
    parts["phases"] = phases_with_outputs(result)
    return Result(**parts)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    results: Mapping[str, types.Result]

    @cached_property
    def records(self) -> dict[str, dict[str, Any]]:
        from hmpmas.result.record import comparison_record

        return {label: comparison_record(result) for label, result in self.results.items()}

    def plot(self, panels: Names = (), series: Names = (), title: str | None = None) -> Figure:
        """As `hmpmas compare` draws it."""
        from hmpmas.figures.comparison import comparison_figure

        return comparison_figure(self.results, names_of(panels), names_of(series), title)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each result, by its label, with columns named like those of a sweep."""
        import pandas as pd

        from hmpmas.result.comparison import flat

        return pd.DataFrame(
            [dict(flat(each)) for each in self.records.values()], pd.Index(self.records, name="label")
        )

    def __repr__(self) -> str:
        from hmpmas.result.comparison import print_comparison
        from hmpmas.result.terminal import printed

        return printed(lambda console: print_comparison(self.records, (), console))
