"""Reads what was observed: a hub's admissions file, its time series or its oracle output."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from kermack.errors import DataError
from kermack.inference.hub import columns
from kermack.inference.hub.columns import END_DATES, FILE, OUTPUT, ROW, Source
from kermack.inference.hub.forecasts import each_source
from kermack.tables import Table

DATE, OBSERVED, AS_OF = "date", "observed", "as_of"

_VALUES = ("oracle_value", "observation", "value", "observed")


def read_truth(source: Source, name: str = "truth") -> pd.DataFrame:
    """A row for each observation: `observed`, `date` if any, the other columns, file and row."""
    if not (isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()):
        return _filled(_observations(columns.open_table(source, name)), name)
    parts = []
    for path in each_source(source, name):
        assert isinstance(path, Path)
        # A large hub splits the table into folders named like target=wk%20inc%20flu%20hosp.
        folders = path.parent.relative_to(Path(source).expanduser())
        parts.append(_observations(columns.open_table(path, name)).assign(**_partition(folders)))
    return _filled(pd.concat(parts, ignore_index=True), name)


def _filled(truth: pd.DataFrame, name: str) -> pd.DataFrame:
    if truth.empty:
        raise DataError(f"{name}: there are only pmf and cdf rows. Give the observed values.")
    return truth


def _partition(path: Path) -> dict[str, Any]:
    pairs = (unquote(part).partition("=") for part in path.parts if "=" in part)
    found: dict[str, Any] = {}
    for name, _, value in pairs:
        try:
            found[name] = pd.Timestamp(value).as_unit("s") if columns.is_date(name) else value
        except ValueError:
            raise DataError(f"{path}: '{value}' in the folder's name is not a date.") from None
    return found


def _observations(table: Table) -> pd.DataFrame:
    at = columns.positions(table)
    value = columns.first_of(table, _VALUES, "the observed values")
    if "output_type" in at:
        if value == "value":
            raise DataError(
                f"{table.source}: this holds forecasts, not observations. Give the hub's target "
                "data here."
            )
        # For these two, the oracle's value is 0 or 1 and not the observation.
        kinds = np.strings.lower(table.text(at["output_type"]))
        table = columns.only(table, (kinds != "pmf") & (kinds != "cdf"))
    date = next((x for x in (*END_DATES, "time") if x in at), None)
    others = {x: k for x, k in at.items() if x not in (value, date, *OUTPUT, *END_DATES)}
    found = {x: columns.typed(table, x, k) for x, k in others.items()}
    if date:
        found[DATE] = columns.typed(table, DATE, at[date])
    observed = columns.numbers(table, at[value])
    return pd.DataFrame(found | {OBSERVED: observed, FILE: table.source, ROW: table.rows})


def newest(truth: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """One row for each value of the keys: the latest version, where there are versions."""
    keys = list(keys)
    if AS_OF in truth:
        latest = truth.groupby(keys, dropna=False)[AS_OF].transform("max")
        truth = truth[(truth[AS_OF] == latest) | latest.isna()]
    truth = truth.drop_duplicates([*keys, OBSERVED])
    if len(clashes := truth[truth.duplicated(keys, keep=False)]):
        _, same = next(iter(clashes.groupby(keys, dropna=False, sort=False)))
        one, other = same.iloc[0], same.iloc[1]
        raise DataError(
            f"{columns.place(other)}: {columns.described(other[keys])} is "
            f"{columns.shown(other[OBSERVED])} here, but {columns.shown(one[OBSERVED])} in row "
            f"{one[ROW]}. Keep one row for each, such as one age group's."
        )
    return truth


def check_zeros(these: pd.DataFrame, those: pd.DataFrame) -> None:
    """Refuse locations that would match but for leading zeros, which spreadsheets drop."""
    for short, long in ((these, those), (those, these)):
        known = set(long["location"].unique())
        padded = {x.lstrip("0"): x for x in known if x.isdigit() and x.startswith("0")}
        if lost := sorted((set(short["location"].unique()) - known) & set(padded)):
            row = short[short["location"] == lost[0]].iloc[0]
            raise DataError(
                f"{columns.place(row)}: location '{lost[0]}' is '{padded[lost[0]]}' in "
                f"{long[FILE].iloc[0]}. Locations are text: restore the leading zeros, and in "
                "pandas read with dtype={'location': str}."
            )
