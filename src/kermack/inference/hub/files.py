"""Makes the rows of a hubverse file, and writes tables of forecasts or scores."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd

from kermack.inference.hub.columns import OUTPUT
from kermack.inference.hub.forecasts import SUFFIXES
from kermack.tables import check_writable, whole_file

LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
COLUMNS = ("reference_date", "target", "horizon", "target_end_date", "location", *OUTPUT)
WEEK = pd.Timedelta(days=7)


def save_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """As CSV or Parquet, with dates that have no time of day."""
    check_writable(path, SUFFIXES)
    dates = {x: table[x].dt.date for x in table.columns if table[x].dtype.kind == "M"}
    table = table.assign(**dates)
    table.attrs = {}
    with whole_file(path) as temporary:
        if Path(path).suffix.lower() == ".csv":
            table.to_csv(temporary, index=False, na_rep="NA", lineterminator="\n")
        else:
            table.to_parquet(temporary, index=False)
