"""Signs that a report counts more than its own period, which is all that a transition does."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from kermack.errors import warn
from kermack.model.nodes import Floats
from kermack.model.timing import Timing
from kermack.tables.cases.faults import hardly_falls

_LONG = 1.25  # periods


def warn_of_running_totals(name: str, values: Floats) -> None:
    """`values` are reports by sites."""
    totals = values.sum(axis=1)
    # An outbreak's new cases can rise throughout too, but are then still gathering pace.
    rises = np.diff(totals[~np.isnan(totals)])
    if hardly_falls(totals) and rises[-3:].sum() < np.convolve(rises, np.ones(3)).max() / 2:
        warn(
            f"The data for '{name}' look like running totals, but the model counts what is new in "
            "each period. If they are, read them with the option cumulative."
        )


def warn_of_rhythm(
    name: str, times: Floats, kept: NDArray[np.bool_], period: float, time: Timing
) -> None:
    """Rows go missing at random. Three like gaps at an even pace are a schedule of reporting."""
    gaps = np.diff(times, prepend=times[0])
    long = np.flatnonzero(kept & (gaps > _LONG * period))
    pace, sizes = np.diff(times[long]), gaps[long]
    like = abs(np.diff(sizes)) < 0.2 * period
    even = (abs(np.diff(pace)) < 0.2 * period) & like[1:] & like[:-1]
    if even.any():
        first = long[even.argmax()]
        warn(
            f"Each report of '{name}' is taken to cover the usual period of {period:.6g}, but from "
            f"{time.describe(times[first])} reports regularly follow a gap of {gaps[first]:.6g}. "
            "If they cover those gaps, sum the data to even periods. If not, give the option "
            "period."
        )
