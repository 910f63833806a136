"""Finds the time of each row."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kermack.errors import DataError, listing
from kermack.tables.cases import headings, weeks
from kermack.tables.cases.frames import INDEX, SOURCE
from kermack.tables.cases.request import Request
from kermack.tables.columns import is_row_count
from kermack.tables.dates import date_parts
from kermack.tables.grid import Floats
from kermack.tables.numbers import is_missing
from kermack.tables.table import Table

_COMPACT = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d")
_ISO_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?")
_NAMED_MONTH = re.compile(r"[^\W\d]+[-/., ]+\d{4}")
_YEAR_MONTH = re.compile(r"([12]\d{3})[-/M](\d\d?)")


@dataclass(frozen=True, eq=False)
class Clock:
    times: NDArray[Any]  # float64 or datetime64[s], with NaN or NaT where missing
    columns: list[int]
    meaning: str
    unit: str | None = None  # What the times count, where the file says so.


def time_columns(table: Table, request: Request) -> list[int]:
    """The columns that hold the time: none, if nothing looks like one."""
    free = [k for k, name in enumerate(table.names) if name not in request.by]
    units = {headings.unit_of(table.names[k]): k for k in reversed(free)}
    year = units.get("year", units.get("season"))
    if request.time:
        named = [table.index(name) for name in request.time]
        if year is not None and named == [units.get("week")] and _varies(table, year):
            return named if _is_dated(table, named[0]) else [year, *named]
        return named
    dated = [k for k in free if _is_dated(table, k)]
    # A date that never changes, such as that of the download, is the last resort.
    if moving := [k for k in dated if _varies(table, k)]:
        plain = [k for k in moving if k == units.get("date") or table.names[k] == INDEX]
        if len(moving) > 1 and len(plain) != 1:
            names = [table.names[k] for k in moving]
            raise DataError(
                f"{table.source}: the time could be in any of {listing(names)}. "
                f'Choose one, as in time = "{names[0]}".'
            )
        return plain or moving
    if year is not None and "week" in units and units["week"] not in dated:
        return [year, units["week"]]
    if "year" in units and "month" in units:
        return [units[unit] for unit in ("year", "month", "day") if unit in units]
    numbered = [k for unit, k in units.items() if unit not in (None, "season")]
    numbered = sorted(numbered) or [k for k in free[:1] if headings.mentions_time(table.names[k])]
    return ([k for k in numbered if _varies(table, k)] or dated or numbered)[:1]


def first_column(table: Table, request: Request) -> list[int]:
    """The first column as the time, if nothing speaks against it."""
    name = table.names[0]
    likely = table.width > 1 and table.kind(0) == "numbers" and not is_row_count(table, 0)
    if likely and not (headings.names_counts(name) or name in request.columns.values()):
        steps = np.diff(table.numbers(0))
        if name == INDEX or (steps >= 0).all() or (steps <= 0).all():
            return [0]
    mend = "Make them the index" if table.source == SOURCE else "Add a column of them"
    raise DataError(
        f"{table.source}: the table needs times or dates, and none of {listing(table.names)} looks "
        f"like them. {mend}, or name their column with the option time."
    )


def read_clock(table: Table, columns: list[int], request: Request) -> Clock:
    names = [table.names[k] for k in columns]
    place = partial(table.place, column=columns[-1])
    if len(columns) == 1:
        return _one_column(table, columns[0], request)
    if len(columns) > 3:
        raise DataError(f"{table.source}: time takes a year and a week, or a year, month and day.")
    if headings.unit_of(names[1]) in ("year", "season") and len(columns) == 2:
        return read_clock(table, columns[::-1], request)
    if len(columns) == 3 or headings.unit_of(names[1]) == "month":
        days = table.numbers(columns[2]) if len(columns) == 3 else np.ones(len(table))
        months = _months(table, columns[1])
        dates = weeks.calendar_days(table.numbers(columns[0]), months, days, place)
        return _monthly(dates, columns) if len(columns) == 2 else Clock(dates, columns, "dates")
    numbers = _fields(table, columns[1], re.compile(r"[^\W\d]* ?(\d\d?)(?:\.0)?"), "a week")[0]
    if _matches(table, columns[0], weeks.SEASON):
        years = _fields(table, columns[0], weeks.SEASON, "a season")[0]
        start = request.season_start or weeks.first_week(years, numbers, table.source)
    else:
        years, start = table.numbers(columns[0]), request.season_start or 0
        if not start and headings.unit_of(names[0]) == "season":
            raise DataError(
                f"{table.place(0, columns[0])}: a season named by one year is ambiguous. If that "
                "is the year it begins in, give its first week, as in season_start = 40."
            )
    return _weekly(table, columns, years + (numbers < start), numbers, request)


def _one_column(table: Table, k: int, request: Request) -> Clock:
    name = table.names[k]
    if pattern := _week_pattern(table, k):
        years, numbers = _fields(table, k, pattern, "a year and a week")
        return _weekly(table, [k], years, numbers, request)
    if _matches(table, k, _YEAR_MONTH):
        years, months = _fields(table, k, _YEAR_MONTH, "a year and a month")
        dates = weeks.calendar_days(
            years, months, np.ones(len(table)), partial(table.place, column=k)
        )
        return _monthly(dates, [k])
    times = _moments(table, k) if _matches(table, k, _ISO_MOMENT) else table.times(k)
    if times.dtype.kind != "M":
        return Clock(times, [k], "numbers", headings.unit_of(name))
    if _matches(table, k, _NAMED_MONTH):
        return _monthly(times, [k])
    if headings.names_week_start(name):
        ends = times + np.timedelta64(6, "D")  # type: ignore[operator]
        return Clock(ends, [k], "first days of weeks, moved to their last", "week")
    return Clock(times, [k], "dates")


def _monthly(dates: NDArray[Any], columns: list[int]) -> Clock:
    ends = (dates.astype("M8[M]") + 1).astype("M8[D]") - 1
    return Clock(ends.astype("M8[s]"), columns, "months, dated by their last day", "month")


def _weekly(
    table: Table, columns: list[int], years: Floats, numbers: Floats, request: Request
) -> Clock:
    name = " ".join(headings.words(table.names[k]) for k in columns)
    iso = re.search(r"\biso|woche|\bkw\b", name) or (
        "-W" in "".join(table.sample(columns[-1])[:1]) and not re.search("mmwr|epi|cdc", name)
    )
    system = request.weeks or ("iso" if iso else "mmwr")
    ends = weeks.week_ends(years, numbers, system, partial(table.place, column=columns[-1]))
    day = "Sunday" if system == "iso" else "Saturday"
    return Clock(ends, columns, f"{system.upper()} weeks, dated by their last day, {day}", "week")


def _moments(table: Table, k: int) -> NDArray[Any]:
    """The fast path for ISO dates with clock times, of which a line list may hold a million."""
    import pyarrow as pa

    cells = table.text(k)
    try:
        moments = pa.array(cells.tolist(), pa.string(), mask=cells == "").cast(pa.timestamp("ns"))
    except pa.ArrowException:
        return table.dates(k)
    return np.asarray(moments.to_numpy(zero_copy_only=False), "M8[s]")


def _months(table: Table, k: int) -> Floats:
    if table.kind(k) != "text":
        return table.numbers(k)
    cells = table.text(k).tolist()
    parts = {cell: date_parts(f"1 {cell} 2000") for cell in set(cells)}
    return np.array([found.month if (found := parts[cell]) else 0 for cell in cells], float)


def _fields(table: Table, k: int, pattern: re.Pattern[str], what: str) -> Floats:
    """The numbers that a pattern's groups find in a column, a row for each group."""
    cells: list[str] = table.text(k).tolist()
    codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    found = np.full((pattern.groups, len(codes)), np.nan)
    for cell, code in codes.items():
        if match := pattern.fullmatch(cell):
            found[:, code] = list(map(float, match.groups()))
        elif not is_missing(cell):
            raise DataError(
                f"{table.place(cells.index(cell), k)}: '{cell[:60]}' is not {what}. "
                "Write it as the other rows do."
            )
    return found[:, [codes[cell] for cell in cells]]


def _matches(table: Table, k: int, pattern: re.Pattern[str]) -> bool:
    cells = [cell for cell in table.sample(k) if not is_missing(cell)]
    return 2 * sum(pattern.fullmatch(cell) is not None for cell in cells) > len(cells)


def _week_pattern(table: Table, k: int) -> re.Pattern[str] | None:
    if _matches(table, k, weeks.WEEK_CODE):
        return weeks.WEEK_CODE
    weekly = headings.unit_of(table.names[k]) == "week"
    weekly |= "week" in headings.words(table.names[k]).split() and table.kind(k) == "text"
    return weeks.YEAR_AND_NUMBER if weekly and _matches(table, k, weeks.YEAR_AND_NUMBER) else None


def _is_dated(table: Table, k: int) -> bool:
    name = table.names[k]
    if table.kind(k) == "numbers":
        timely = headings.mentions_time(name) and not headings.names_counts(name)
        return timely and (_matches(table, k, _COMPACT) or _week_pattern(table, k) is not None)
    if headings.unit_of(name) in ("season", "year") and _matches(table, k, weeks.SEASON):
        return False
    return bool(
        table.kind(k) == "dates" or _week_pattern(table, k) or _matches(table, k, _YEAR_MONTH)
    )


def _varies(table: Table, k: int) -> bool:
    cells = table.text(k)
    return bool((cells != cells[0]).any())
