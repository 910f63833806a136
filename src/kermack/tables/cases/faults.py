"""What a user should know about a series: falls, negative counts, and sums that mean nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kermack.errors import DataError, listing, suggestion, warn
from kermack.tables.cases import headings, periods
from kermack.tables.cases.pivot import Pivot
from kermack.tables.cases.request import Request
from kermack.tables.grid import Floats
from kermack.tables.table import fold

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Drop:
    """A negative count, or the change in a cumulative count that fell."""

    column: str
    time: str | float
    value: float


def cumulative_columns(found: Pivot, request: Request, source: str, *, listed: bool) -> Mask:
    if listed and request.cumulative:
        raise DataError(f"{source}: a line list has no running totals. Leave out cumulative.")
    if isinstance(request.cumulative, bool):
        return np.full(len(found.names), request.cumulative)
    chosen = np.zeros(len(found.names), bool)
    for name in request.cumulative:
        own = [fold(name) in (fold(x), fold(request.columns.get(x, x))) for x in found.variables]
        if not any(own):
            raise DataError(
                f"{source}: cumulative names '{name}', which is not among the columns read. "
                + suggestion(name, dict.fromkeys(found.variables))
            )
        chosen |= own
    return chosen


def rising_columns(found: Pivot, cumulative: Mask) -> list[str]:
    """The columns that look cumulative, by name or because they hardly ever fall."""
    return [
        found.names[k]
        for k in np.flatnonzero(~cumulative)
        if hardly_falls(found.values[:, k]) or headings.names_cumulative(found.names[k])
    ]


def hardly_falls(column: Floats) -> bool:
    changes = np.diff(column[~np.isnan(column)])
    return bool((changes > 0).sum() >= 20 * ((changes < 0).sum() + 1))


def falls(found: Pivot, cumulative: Mask, request: Request, source: str) -> list[Drop]:
    """Each time that a running total is below the one before it, across gaps too."""
    drops, doubtful = [], []
    for k in np.flatnonzero(cumulative).tolist():
        known = np.flatnonzero(~np.isnan(found.values[:, k]))
        changes = np.diff(found.values[known, k])
        drops += [_drop(found, k, known[i + 1], changes[i]) for i in np.flatnonzero(changes < 0)]
        if 3 * (changes < 0).sum() > max(6, (changes > 0).sum()):
            doubtful.append(found.names[k])
    if drops:
        first = drops[0]
        doubt = f" So often does {listing(doubtful, 4)} fall that it may not be cumulative."
        warn(
            f"{source}: the cumulative count '{first.column}' falls by {-first.value:.10g} at "
            f"{_when(first)}{_more(drops)}. {_fate('increments', request)}" + doubt * bool(doubtful)
        )
    return drops


def negatives(found: Pivot, among: Mask, request: Request, source: str) -> list[Drop]:
    """Values below zero in columns of whole numbers. Other columns may be measurements."""
    counts = among & ~(found.values % 1 > 0).any(axis=0)
    places = np.argwhere(((found.values < 0) & counts).T)
    drops = [_drop(found, k, i, found.values[i, k]) for k, i in places]
    if drops and request.negative == "keep":
        first = drops[0]
        warn(
            f"{source}: the count '{first.column}' is {first.value:.10g} at {_when(first)}"
            f"{_more(drops)}. {_fate('counts', request)}"
        )
    return drops


def warn_of_gaps(found: Pivot, cumulative: Mask, source: str) -> None:
    """Cases that were reported across a gap belong to no single time, and are lost."""
    lost = np.diff(found.values[:, cumulative], axis=0)[~periods.regular(found.times)]
    if count := int((abs(lost) > 0).any(axis=1).sum()):
        mend = ' Weekly counts may be whole: try per = "week".'
        daily = found.times.dtype.kind == "M" and periods.spacing(found.times) == 1
        warn(
            f"{source}: the increment is missing after {count:,} gap{'s' * (count > 1)} in the "
            "times, since it covers another span than the rest." + mend * daily
        )


def warn_of_sums(found: Pivot, rising: list[str], source: str) -> None:
    if rising:
        warn(
            f"{source}: {listing(rising, 4)} was summed over time, but looks like a running total. "
            "If it is one, set cumulative = True."
        )
    warn_of_shares(found, source)


def warn_of_shares(found: Pivot, source: str) -> None:
    if shares := [name for name in dict.fromkeys(found.variables) if headings.names_share(name)]:
        warn(
            f"{source}: {listing(shares, 4)} was summed, but looks like a share or a rate. "
            "Read only counts, with the option columns."
        )


def _drop(found: Pivot, column: int, row: int, value: float) -> Drop:
    time = found.times[row]
    shown = periods.show(time) if found.times.dtype.kind == "M" else float(time)
    return Drop(found.names[column], shown, float(value))


def _when(drop: Drop) -> str:
    return drop.time if isinstance(drop.time, str) else f"time {drop.time:.10g}"


def _more(drops: list[Drop]) -> str:
    return f", the first of {len(drops):,} such cases" * (len(drops) > 1)


def _fate(what: str, request: Request) -> str:
    if request.negative == "missing":
        return f"Negative {what} were made missing."
    return f'Negative {what} are kept: to drop them, set negative = "missing".'
