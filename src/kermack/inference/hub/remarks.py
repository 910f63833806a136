"""Gathers what many forecasts had to say: why some were refused, and the others' notes."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from kermack.errors import DataError, listing, warn
from kermack.inference.hub.columns import counted, shown
from kermack.inference.hub.origins import Made

_MOST_NAMED = 10


def remarks(made: Sequence[Made]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The refusals and the notes, each summed up in a warning. If all were refused, an error."""
    keys = ["reference_date", "location"]
    refused = [(x.origin, x.location, x.refusal) for x in made if x.refusal is not None]
    noted = [(x.origin, x.location, note) for x in made for note in x.notes]
    if len(refused) == len(made):
        raise DataError(f"No forecast could be made.{_lines(refused, 3)}")
    if refused:
        places = listing(sorted({x[1] for x in refused}), 60)
        warn(
            f"Refused {len(refused):,} of {counted(len(made), 'forecast')}, at {places}."
            + _lines(refused, _MOST_NAMED)
        )
    if noted:
        count = sum(bool(x.notes) for x in made)
        warn(f"There are notes on {count:,} of {counted(len(made), 'forecast')}.{_lines(noted, 3)}")
    return (
        pd.DataFrame(refused, columns=[*keys, "reason"]),
        pd.DataFrame(noted, columns=[*keys, "note"]),
    )


def _lines(rows: Sequence[tuple[pd.Timestamp, str, str]], most: int) -> str:
    lines = [f"Location {place}, {shown(origin)}: {text}" for origin, place, text in rows[:most]]
    lines += [f"And {len(rows) - most:,} more."] * (len(rows) > most)
    return "".join(f"\n  {x}" for x in lines)
