"""Makes a `Table` of a pandas table, so that it is understood just as a file is."""

from __future__ import annotations

from typing import Any

import numpy as np

from kermack.errors import DataError
from kermack.tables.grid import TEXT, check_size
from kermack.tables.parquet import column_text
from kermack.tables.table import Table

SOURCE = "data"
INDEX = "(index)"


def table_of(data: Any) -> Table:
    """The index comes first, unless it only counts the rows."""
    import pandas as pd

    if isinstance(data, pd.Series):
        data = data.to_frame("cases" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"data must be a file or a pandas table, not a {type(data).__name__}.")
    if data.empty:
        raise DataError("data: the table is empty. Give it a column of counts over time.")
    check_size(data.size, SOURCE)
    index = data.index
    counted = index.name is None and index.equals(pd.RangeIndex(len(index)))
    levels = [] if counted and isinstance(index, pd.RangeIndex) else range(index.nlevels)
    columns = [pd.Series(index.get_level_values(k)) for k in levels]
    names = [INDEX if index.names[k] is None else str(index.names[k]) for k in levels]
    for name, column in data.items():
        columns.append(column)
        names.append(
            f"{name[0]}[{', '.join(map(str, name[1:]))}]" if isinstance(name, tuple) else str(name)
        )
    cells = np.zeros((len(data), len(columns)), TEXT)
    for k, column in enumerate(columns):
        cells[:, k] = _text(column)
    return Table(SOURCE, cells, np.arange(1, len(data) + 1), header=tuple(names))


def _text(column: Any) -> Any:
    import pandas as pd
    import pyarrow as pa

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.end_time.dt.normalize()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    if column.dtype.kind == "m":
        column = column.astype(str)  # As a number, it would count some tiny unit.
    try:
        return column_text(pa.array(column, from_pandas=True))
    except (pa.ArrowException, OverflowError):
        return ["" if pd.isna(cell) is True else str(cell).strip() for cell in column]
