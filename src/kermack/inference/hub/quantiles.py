"""Finds the forecasts whose quantiles are repeated, missing or crossing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import pandas as pd

from kermack.errors import DataError, warn
from kermack.inference.hub.columns import FILE, MODEL, ROW, counted, described, place, shown
from kermack.inference.hub.forecasts import task_columns

Row: TypeAlias = "pd.Series[Any]"
Explain: TypeAlias = Callable[[Row], str]

NUMBER = ".forecast"
_MOST_NAMED = 5


def sound(rows: pd.DataFrame, *, skip_faulty: bool) -> pd.DataFrame:
    """The rows in order of forecast and level, each with its forecast's NUMBER."""
    tasks = task_columns(rows)
    number = rows.groupby([MODEL, *tasks], dropna=False).ngroup()
    rows = rows.assign(**{NUMBER: number}).sort_values([NUMBER, "level"], ignore_index=True)
    faulty: set[int] = set()
    named: list[str] = []
    for marked, explain in _faults(rows):
        fresh = marked[~marked[NUMBER].isin(faulty)].drop_duplicates(NUMBER)
        faulty.update(fresh[NUMBER])
        for _, row in fresh.head(_MOST_NAMED - len(named)).iterrows():
            named.append(f"{place(row)} ({described(row[tasks])}): {explain(row)}.")
    if faulty:
        rest = [f"And {len(faulty) - len(named):,} more."] * (len(faulty) > len(named))
        listed = "".join(f"\n  {x}" for x in named + rest)
        if not skip_faulty or len(faulty) == number.nunique():
            mend = "Mend the rows" + ", or leave them out with skip_faulty" * (not skip_faulty)
            raise DataError(f"{counted(len(faulty), 'forecast')} cannot be scored. {mend}.{listed}")
        warn(f"Set aside {counted(len(faulty), 'faulty forecast')}.{listed}")
    return rows[~rows[NUMBER].isin(faulty)]


def _faults(rows: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, Explain]]:
    """For each kind of fault, the rows that show it and a function that puts it in words."""
    follows = rows[NUMBER].diff() == 0

    def before(row: Row) -> Row:
        return rows.iloc[int(str(row.name)) - 1]

    def repeated(row: Row) -> str:
        first = before(row)
        where = f"row {first[ROW]}" if first[FILE] == row[FILE] else place(first)
        return f"quantile {shown(row['level'])} is a duplicate of {where}"

    def crossing(row: Row) -> str:
        low = before(row)
        return (
            f"the quantiles cross: {shown(row['value'])} at level {shown(row['level'])} is below "
            f"{shown(low['value'])} at level {shown(low['level'])}"
        )

    yield rows[follows & (rows["level"].diff() == 0)], repeated
    yield rows[rows["value"].isna()], lambda x: f"the value of quantile {x['level']:g} is missing"
    yield rows[follows & (rows["value"].diff() < 0)], crossing
    yield _incomplete(rows), lambda x: f"quantile {x['.lacks']} is missing"


def _incomplete(rows: pd.DataFrame) -> pd.DataFrame:
    """A forecast needs the median, both ends of each interval, and its model's usual levels."""
    lacking: dict[Any, str] = {}
    for _, part in rows.groupby([x for x in (MODEL, "target") if x in rows], dropna=False):
        sets = part.groupby(NUMBER)["level"].agg(frozenset)
        counts = part["level"].value_counts()
        usual = {0.5, *counts.index[2 * counts >= len(sets)]}
        gaps = {x: (usual | {round(1 - level, 7) for level in x}) - x for x in set(sets)}
        lacking |= {k: ", ".join(map(shown, sorted(gaps[x]))) for k, x in sets.items() if gaps[x]}
    marked = rows[rows[NUMBER].isin(lacking)]
    return marked.assign(**{".lacks": marked[NUMBER].map(lacking)})
