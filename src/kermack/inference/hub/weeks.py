"""A hub's weekly counts, and what was known of them on a reference date."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import pandas as pd

from kermack.errors import DataError, listing, suggestion
from kermack.inference.hub.columns import FILE, Source, place, shown
from kermack.inference.hub.outcomes import counting
from kermack.inference.hub.truth import AS_OF, DATE, OBSERVED, newest, read_truth

Day: TypeAlias = str | datetime.date

WEEK = pd.Timedelta(days=7)
_MOST_ORIGINS = 2000


def read_weeks(data: Source, target: str | None) -> pd.DataFrame:
    """`read_truth`, of one target, with locations and with dates that are whole weeks apart."""
    weeks = read_truth(data, "data")
    for name in (DATE, "location"):
        if name not in weeks:
            raise DataError(
                f"{_source(data)}: there is no column '{name}'. Give a hub's table of counts, "
                "with the columns date, location and value."
            )
    if "target" in weeks:
        names = sorted(weeks["target"].unique())
        chosen = [target] if target else names if len(names) == 1 else counting(names)
        if len(chosen) != 1 or chosen[0] not in names:
            raise DataError(
                f"{_source(data)} observes {listing(names)}. Name one with the option target."
            )
        weeks = weeks[weeks["target"] == chosen[0]]
    if len(blank := weeks[weeks[DATE].isna() | (weeks["location"] == "")]):
        raise DataError(f"{place(blank.iloc[0])}: the date or the location is missing. Add it.")
    if weeks[OBSERVED].isna().all():
        raise DataError(f"{_source(data)}: there are no counts in it.")
    days = weeks[DATE].dt.day_name()
    if len(odd := weeks[days != days.mode()[0]]):
        date = odd[DATE].iloc[0]
        raise DataError(
            f"{place(odd.iloc[0])}: {shown(date)} is a {date.day_name()}, but the other weeks end "
            f"on a {days.mode()[0]}. Give weekly counts, each dated by the last day of its week."
        )
    return weeks


def _source(data: Source) -> str:
    return "data" if isinstance(data, pd.DataFrame) else str(data)


def known_at(weeks: pd.DataFrame, origin: pd.Timestamp) -> pd.DataFrame:
    """Dates by locations, up to a week before the reference date, from versions before it."""
    known = weeks[weeks[DATE] <= origin - WEEK]
    if AS_OF in known:
        known = known[~(known[AS_OF] >= origin)]
    known = newest(known, ["location", DATE])
    return known.pivot(index=DATE, columns="location", values=OBSERVED)


def chosen_dates(
    given: Day | Iterable[Day], weeks: pd.DataFrame, option: str
) -> list[pd.Timestamp]:
    """Dates, or ranges such as "2023-10-14:2024-05-04", which take every week."""
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    found: set[pd.Timestamp] = set()
    for entry in entries:
        ranged = isinstance(entry, str) and entry.count(":") == 1
        ends = [_date(x, weeks, option) for x in (str(entry).split(":") if ranged else [entry])]
        if not 0 <= (ends[-1] - ends[0]) / WEEK < _MOST_ORIGINS:
            raise DataError(
                f"{option} {entry}: put the earlier date first, and span at most "
                f"{_MOST_ORIGINS:,} weeks."
            )
        found.update(pd.date_range(ends[0], ends[-1], freq=WEEK))
    if not found:
        raise DataError(f"{option} is empty. Give dates such as 2024-01-06.")
    return sorted(found)


def _date(given: object, weeks: pd.DataFrame, option: str) -> pd.Timestamp:
    try:
        if not (match := re.fullmatch(r"([12]\d{3}-\d\d-\d\d)(?:[ T].*)?", str(given).strip())):
            raise ValueError
        date = pd.Timestamp(datetime.date.fromisoformat(match[1]))
    except ValueError:
        raise DataError(f"{option}: '{given}' is not a date. Write it like 2024-01-06.") from None
    usual = weeks[DATE].iloc[0]
    if ahead := (usual - date).days % 7:
        raise DataError(
            f"{option}: {shown(date)} is a {date.day_name()}, but the data's weeks end on a "
            f"{usual.day_name()}. The next is {shown(date + pd.Timedelta(days=ahead))}."
        )
    return date


def chosen_locations(weeks: pd.DataFrame, given: str | Sequence[str] | None) -> list[str]:
    present = sorted(weeks["location"].unique())
    if given is None:
        return present
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = [str(x) for x in (given if several else [given])]
    if not names:
        raise DataError("locations is empty. Name some, or leave it out for all.")
    for name in names:
        if name not in present:
            mend = f"Did you mean '0{name}'?" if f"0{name}" in present else None
            raise DataError(
                f"{weeks[FILE].iloc[0]} has no location '{name}'. "
                f"{mend or suggestion(name, present)}"
            )
    return sorted(set(names))
