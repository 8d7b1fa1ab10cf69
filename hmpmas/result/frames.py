"""Results for pandas and xarray."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hmpmas.problem.indexing.members import by_base_name
from hmpmas.result.outputs import indexing_with_flows
from hmpmas.result.spreadsheet import result_columns
from hmpmas.result.types import Columns, Result

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Before a name of the user's, these say what kind of series a column is.
_PREFIXES = ("state.", "control.", "costate.", "definition.")


def result_frame(result: Result, every: float | None) -> pd.DataFrame:
    import pandas as pd

    columns = result_columns(result, every)
    return pd.DataFrame(columns | _dates(result, columns))


def result_dataset(result: Result, every: float | None) -> xr.Dataset:
    import xarray as xr

    columns, indexing = result_columns(result, every), indexing_with_flows(result.problem)
    coordinates: dict[str, Any] = {"t": columns.pop("t"), "phase": ("t", columns.pop("phase").astype(str))}
    coordinates |= {name: ("t", values) for name, values in _dates(result, columns).items()}
    variables = {}
    for name, members in by_base_name(x for x in columns if x not in coordinates).items():
        own = next((name.removeprefix(prefix) for prefix in _PREFIXES if name.startswith(prefix)), name)
        shape = indexing.shapes.get(own, ()) if members != [name] else ()
        axes = [
            group + f".{shape[:k].count(group) + 1}" * (group in shape[:k]) for k, group in enumerate(shape)
        ]
        coordinates |= {axis: list(indexing.labels[group]) for axis, group in zip(axes, shape, strict=True)}
        values = np.stack([columns[member] for member in members], axis=1)
        variables[name] = ["t", *axes], values.reshape(-1, *indexing.sizes(shape))
    # A variable cannot have the name of a dimension.
    variables = {f"value.{name}" if name in coordinates else name: each for name, each in variables.items()}
    attributes = {"name": result.problem.name, "status": result.status, "total_cost": result.cost}
    return xr.Dataset(variables, coordinates, attributes)


def _dates(result: Result, columns: Columns) -> Columns:
    return {"date": columns["date"].astype("datetime64[s]")} if result.problem.dating else {}
