"""Puts data on the time axis of a figure of runs."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.errors import DataError, listing
from kermack.model.timing import Timing
from kermack.tables import Observed, read_observed

if TYPE_CHECKING:
    import xarray as xr

MOST_COLUMNS = 10


def positions(runs: xr.Dataset) -> Any:
    """Where the outputs stand on the horizontal axis."""
    return runs["date" if "date" in runs.coords else "time"].values


def observations(data: Any, runs: xr.Dataset, names: list[str]) -> dict[str, tuple[Any, Any]]:
    """The points to draw for each column: those named after a variable, or else all."""
    if data is None:
        return {}
    observed = _observed(data)
    columns = {k: x for k, x in observed.columns.items() if k in names} or observed.columns
    if len(columns) > MOST_COLUMNS:
        raise DataError(
            f"The data have {len(columns):,} columns of numbers, too many to draw. Keep a few, or "
            f"name those to draw after a variable: {listing(names)}."
        )
    x = observed.times
    if x.dtype.kind == "M" and "date" not in runs.coords:
        raise DataError(
            "The data have dates, and the model has no calendar. Give it one with "
            "time = { start = 2020-03-01 }, or number the times."
        )
    if x.dtype.kind != "M" and "date" in runs.coords:
        seconds = Timing(runs["time"].attrs.get("unit", "day")).seconds
        elapsed = np.rint((x - runs["time"].values[0]) * seconds)
        x = positions(runs)[0] + elapsed.astype("timedelta64[s]")
    return {name: (x, y) for name, y in columns.items()}


def _observed(data: Any) -> Observed:
    import pandas as pd

    if isinstance(data, Observed):
        return data
    if isinstance(data, str | os.PathLike):
        return read_observed(data)
    if isinstance(data, pd.Series):
        data = data.to_frame("observed" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"data must be a file or a pandas table, not a {type(data).__name__}.")
    counted = isinstance(data.index, pd.RangeIndex) and data.index.name is None
    clocks = [x for x in data.columns if str(x).lower() in ("t", "time", "date", "day", "week")]
    if counted and clocks:
        data = data.set_index(clocks[0])
    numbers = data.select_dtypes("number")
    if data.index.dtype.kind not in "Miuf" or numbers.empty or (counted and not clocks):
        raise DataError(
            "data needs times or dates as its index, and a column of numbers. "
            "Use set_index, and pandas.to_datetime for dates."
        )
    index = data.index.tz_localize(None) if isinstance(data.index, pd.DatetimeIndex) else data.index
    columns = {str(name): x.to_numpy(float, na_value=np.nan) for name, x in numbers.items()}
    return Observed(index.to_numpy(), columns)
