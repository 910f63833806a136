"""Gathers records into one row for each time, and one column for each variable and stratum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kermack.errors import DataError, listing, warn
from kermack.tables.cases import periods
from kermack.tables.cases.layouts import LINE_LIST, WIDE, Records
from kermack.tables.cases.request import Request
from kermack.tables.cases.strata import BLANK, crossed, labels_of, separating, strata_of
from kermack.tables.grid import Floats, Integers, check_size


@dataclass(frozen=True, eq=False)
class Pivot:
    times: NDArray[Any]
    values: Floats  # Times by columns.
    names: list[str]
    variables: list[str]  # Each column's name without its stratum.


def pivot(records: Records, request: Request) -> Pivot:
    table, rows = records.table, records.rows
    by = [table.index(name) for name in request.by]
    strata, labels = strata_of(table, by, rows)
    if records.layout == LINE_LIST:
        times, at = periods.bins(records.clock, rows, request, table.source)
    elif records.layout == WIDE:
        times, at = np.unique(periods.without_hours(records.clock.times), return_inverse=True)
    else:
        times, at = np.unique(periods.without_hours(records.clock.times[rows]), return_inverse=True)
    shape = (len(times), len(labels))
    check_size(shape[0] * shape[1] * len(records.values), table.source)
    wide = records.layout == WIDE
    cells = (at * len(labels) + (strata[:, None] if wide else strata)).ravel()

    def summed(values: Floats | None) -> Floats:
        return np.asarray(np.bincount(cells, values, shape[0] * shape[1]), float).reshape(shape)

    blocks = [summed(x.ravel()) for x in records.values.values()]
    if records.layout != LINE_LIST:
        found, needed = summed(None), np.ones(len(labels))
        if found.max() > 1:
            slots = crossed(strata) if wide else crossed(cells)
            free = [k for k in records.labels if k not in by]
            columns = separating(table, free, rows, slots)
            if not request.total:
                raise _repeated(records, columns, slots)
            parts, names = strata_of(table, columns, rows)
            firsts = np.unique(crossed(strata, parts), return_index=True)[1]
            needed = np.bincount(strata[firsts]).astype(float)
            _warn_of_totals(records, parts, names, int(((found > 0) & (found < needed)).sum()))
        for block in blocks:
            block[found < needed] = np.nan
    variables = [name for name in records.values for _ in labels]
    headers = [f"{name}[{x}]" if by else name for name in records.values for x in labels]
    return Pivot(times, np.hstack(blocks), headers, variables)


def _warn_of_totals(records: Records, parts: Integers, names: list[str], short: int) -> None:
    source = records.table.source
    if short:
        warn(
            f"{source}: {short:,} of the totals are missing, because some stratum has no row at "
            "that time. If an absent row means no cases, name the columns and set line_list = True."
        )
    values = np.nan_to_num(next(iter(records.values.values())))
    sums = np.bincount(parts, values.reshape(len(parts), -1).sum(axis=1))
    if len(sums) > 2 and abs(2 * sums.max() - sums.sum()) < 0.01 * sums.sum():
        warn(
            f"{source}: '{names[sums.argmax()]}' is about the sum of the other strata. If it is "
            "their total, everything was counted twice: pick it alone, with the option where."
        )


def _repeated(records: Records, columns: list[int], slots: Integers) -> DataError:
    table, rows = records.table, records.rows
    if columns:
        named = [table.names[k] for k in columns]
        labels = [x or BLANK for x in labels_of(table, columns[0], rows)[1]]
        spread = f'"{named[0]}"' if len(named) == 1 else "[" + ", ".join(map(_quoted, named)) + "]"
        mend = (
            f'Pick one, as in where = {{"{named[0]}": "{labels[0]}"}}, give each a column with '
            f"by = {spread}, or add them up with total = True."
        )
        if records.layout != WIDE and len(columns) > 1:
            mend += " If each row is one case, set line_list = True."
        return DataError(
            f"{table.source}: there are several series, told apart by {listing(named)} "
            f"({listing(labels, 4)}). {mend}"
        )
    # Slots are numbered as they first appear, so the first repeat is the first that is not new.
    second = int(np.argmax(slots != np.arange(len(slots))))
    return DataError(
        f"{table.source}, row {table.rows[rows[second]]}: the time is repeated from row "
        f"{table.rows[rows[slots[second]]]}. Keep one row for each time, choose rows with the "
        "option where, or add them up with total = True. If each row is one case, set "
        "line_list = True."
    )


def _quoted(name: str) -> str:
    return f'"{name}"'
