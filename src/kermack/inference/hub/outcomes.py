"""Pairs each forecast with what was then observed."""

from __future__ import annotations

import re

import pandas as pd

from kermack.errors import DataError, listing, suggestion, warn
from kermack.inference.hub.columns import END_DATES, FILE, described, is_date
from kermack.inference.hub.truth import DATE, OBSERVED, check_zeros, newest

_NO_COUNT = re.compile(r"\b(?:prop|proportion|rate|pct|perc|percent|peak|cum)\b", re.IGNORECASE)


def of_target(rows: pd.DataFrame, truth: pd.DataFrame, target: str | None) -> pd.DataFrame:
    """The forecasts of what the truth measures. The others are set aside with a notice."""
    if "target" not in rows:
        return rows
    names = sorted(rows["target"].unique())
    if target is not None:
        if target not in names:
            raise DataError(f"No forecast has the target '{target}'. {suggestion(target, names)}")
        return rows[rows["target"] == target]
    if "target" in truth:
        chosen = sorted(set(names) & set(truth["target"].unique()))
        if not chosen:
            raise DataError(
                f"{truth[FILE].iloc[0]} observes {listing(truth['target'].unique())}, but the "
                f"forecasts are of {listing(names)}. Give the data of that target."
            )
    else:
        chosen = counting(names) if (truth[OBSERVED].dropna() % 1 == 0).all() else names
        if len(chosen) != 1:
            raise DataError(
                f"{truth[FILE].iloc[0]} does not say which target it observes. Name it with the "
                f"option target: the forecasts have {listing(names)}."
            )
    if others := [x for x in names if x not in chosen]:
        warn(f"Scoring {listing(chosen)}. Set aside the other targets: {listing(others)}.")
    return rows[rows["target"].isin(chosen)]


def counting(targets: list[str]) -> list[str]:
    """Those whose names do not speak of a share, a rate, a peak or a running total."""
    return [x for x in targets if not _NO_COUNT.search(x.replace("_", " "))]


def with_outcomes(rows: pd.DataFrame, truth: pd.DataFrame, tasks: list[str]) -> pd.DataFrame:
    """The rows with a column OBSERVED, which is NaN where the truth does not say."""
    source = truth[FILE].iloc[0]
    end = next((x for x in END_DATES if x in tasks), None)
    timing = [x for x in tasks if x == "horizon" or is_date(x)]
    keys = [x for x in tasks if x in truth and x not in timing]
    if end and DATE in truth:
        truth = truth.rename(columns={DATE: end})
        keys.append(end)
    elif any(map(is_date, timing)) and all(x in truth for x in timing):
        keys += timing
    else:
        lacks = f"{source} has" if end else "The forecasts have"
        raise DataError(
            f"{lacks} no column target_end_date, so forecasts and outcomes cannot be paired. "
            "Add the date of each outcome under that name."
        )
    for name in tasks:
        shared = name in (*keys, *timing, "target") or name.startswith("scenario")
        if not shared and rows[name].nunique() > 1:
            raise DataError(
                f"{source} has no column '{name}', but the forecasts differ in it: "
                f"{listing(rows[name].unique(), 4)}. Give outcomes for each."
            )
    if "location" in keys:
        check_zeros(rows, truth)
    wanted = truth.merge(rows[keys].drop_duplicates(), on=keys)
    if end in keys and (undated := wanted[end].isna()).any():
        # A peak has no date to tell one season's from another's.
        values = wanted.groupby(keys, dropna=False)[OBSERVED].transform("nunique")
        wanted = wanted[~undated | (values == 1)]
    if wanted[OBSERVED].isna().all():
        raise DataError(
            f"{source} has the outcome of no forecast, such as that of "
            f"{described(rows.iloc[0][keys])}. Give data that cover those dates and places."
        )
    return rows.merge(newest(wanted, keys)[[*keys, OBSERVED]], on=keys, how="left")
