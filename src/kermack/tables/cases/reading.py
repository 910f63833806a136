"""Reads a case file into a table over time."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from kermack.errors import DataError, suggestion
from kermack.tables.series import read_observed

if TYPE_CHECKING:
    import pandas as pd


def read_cases(
    path: Any, *, time: str | None = None, columns: Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """Columns of floats, NaN where missing, indexed by rising `time` or `date`."""
    import pandas as pd

    if isinstance(path, str | os.PathLike):
        found = read_observed(path, time=time, **options)
        frame = pd.DataFrame(found.columns, index=found.times)
    else:
        frame = pd.DataFrame(path)
        clocks = [x for x in frame if str(x).lower() in ("t", "time", "date", "day", "week")]
        if time or (clocks and frame.index.name is None):
            frame = frame.set_index(time or clocks[0])
        frame = frame.select_dtypes("number").astype(float).sort_index().rename(columns=str)
    for name in columns or ():
        if name not in frame:
            raise DataError(f"There is no column '{name}'. {suggestion(name, frame.columns)}")
    if frame.index.dtype.kind != "M":
        frame.index = frame.index.astype(float)
    frame.index.name = "date" if frame.index.dtype.kind == "M" else "time"
    return frame[list(columns)] if columns else frame
