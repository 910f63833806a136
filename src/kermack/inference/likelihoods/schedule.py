"""The period that each report covers, and so the times at which a filter must stop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from kermack.engines.families import FAMILIES
from kermack.errors import DataError, warn
from kermack.inference.likelihoods.columns import column_names, matched_columns
from kermack.inference.likelihoods.doubts import warn_of_rhythm, warn_of_running_totals
from kermack.inference.likelihoods.months import months_in, months_later
from kermack.model.network import Network, Observation
from kermack.model.nodes import Floats, Uses
from kermack.model.syntax import Span
from kermack.model.timing import Timing

if TYPE_CHECKING:
    import pandas as pd

_UNEVEN = 0.25
"""Reports within this share of the usual spacing follow each other directly, as months do."""

_ROUNDED = 1e-3  # of a period: times in a file are often rounded


@dataclass(frozen=True, eq=False)
class Reports:
    """The data of one observation, as stages by sites, with NaN where there is none."""

    observation: Observation
    values: Floats
    opens: NDArray[np.bool_]  # whether counting for the next report begins at each stage
    period: float  # NaN if it counts no transition

    @property
    def present(self) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @property
    def spans_stages(self) -> bool:
        """Whether some report counts transitions over more than the one stage before it."""
        return self.period > 0 and bool((self.present[1:] & ~self.opens[:-1]).any())


@dataclass(frozen=True, eq=False)
class Schedule:
    """A stage ends at each time. It has reports, or else it only opens a reporting period."""

    times: Floats
    streams: tuple[Reports, ...]

    @property
    def observed(self) -> NDArray[np.bool_]:
        return np.asarray(np.any([x.present for x in self.streams], axis=0))


def schedule(network: Network, table: pd.DataFrame, until: float, period: float | None) -> Schedule:
    """`table` is as read_cases gives it. `period` is the reporting period, if it is given."""
    time = network.spec.time
    times = row_times(table, time)
    slack = 1e-9 * max(abs(time.start), np.abs(times).max(initial=0))
    found, outside, partial = [], np.zeros(len(times), bool), np.zeros(len(times), bool)
    for observation, values in matched_columns(network, table):
        present = np.asarray(~np.isnan(values).all(axis=1))
        counts = any(Uses.COUNTS in x.uses for x in observation.arguments.values())
        length = (period or _spacing(times, present, time.start)) if counts else math.nan
        starts = _period_starts(observation, times, present, length, time)
        inside = (times >= time.start - slack) & (times <= until + slack)
        whole = ~(starts < time.start)
        outside, partial = outside | (present & ~inside), partial | (present & inside & ~whole)
        kept = present & inside & whole
        _check_counts(observation, times[kept], values[kept], time)
        if counts:
            warn_of_running_totals(observation.name, values[kept])
        if counts and not period:
            warn_of_rhythm(observation.name, times, kept, length, time)
        ends = np.maximum(times[kept], time.start)
        found.append((observation, ends, values[kept], starts[kept], length))
    _note_left_out(time, until, times, outside, partial, any(len(x[1]) for x in found))

    stops = np.unique(np.concatenate([x[1] for x in found]))
    found = [(*x[:3], _snapped(x[3], stops, x[4]), x[4]) for x in found]
    stops = np.union1d(stops, np.concatenate([x[3][x[3] > time.start] for x in found]))
    streams = []
    for observation, ends, values, starts, length in found:
        spread = np.full((len(stops), values.shape[1]), math.nan)
        spread[np.searchsorted(stops, ends)] = values
        streams.append(Reports(observation, spread, np.isin(stops, starts), length))
    return Schedule(stops, tuple(streams))


def row_times(table: pd.DataFrame, time: Timing) -> Floats:
    dated = table.index.dtype.kind == "M"
    return time.from_dates(table.index, Span("data")) if dated else np.asarray(table.index, float)


def _spacing(times: Floats, present: NDArray[np.bool_], start: float) -> float:
    """The usual gap between reports, or between rows where some reports follow row on row."""
    gaps = np.diff(times if (present[1:] & present[:-1]).any() else times[present])
    if not len(gaps):
        return float(times[present][0] - start) or 1.0
    gaps = np.sort(gaps)
    return float(gaps[(len(gaps) - 1) // 2])


def _period_starts(
    observation: Observation, times: Floats, present: NDArray[np.bool_], length: float, time: Timing
) -> Floats:
    starts = times - length
    if math.isnan(length):
        return starts
    if months := months_in(length, times[present], time):
        starts[present] = months_later(times[present], -months, time)
    else:
        rows = np.append(-math.inf, times[:-1])
        starts = np.where(abs(times - rows - length) <= _UNEVEN * length, rows, starts)
    starts = np.where(abs(starts - time.start) <= _ROUNDED * length, time.start, starts)
    ends = times[present]
    if len(early := np.flatnonzero(starts[present][1:] < ends[:-1] - _ROUNDED * length)):
        first, second = (time.describe(x) for x in ends[early[0] : early[0] + 2])
        raise DataError(
            f"'{observation.name}' counts over periods of {length:.6g}, but its reports at {first} "
            f"and {second} are closer than that. Give the right period, or sum the data to even "
            "periods with the option per."
        )
    return starts


def _snapped(starts: Floats, stops: Floats, length: float) -> Floats:
    """Rounding must not put a sliver of a stage before a report."""
    if math.isnan(length) or not len(starts):
        return starts[:0]
    nearest = stops[np.minimum(np.searchsorted(stops, starts - _ROUNDED * length), len(stops) - 1)]
    return np.where(abs(nearest - starts) <= _ROUNDED * length, nearest, starts)


def _check_counts(observation: Observation, times: Floats, values: Floats, time: Timing) -> None:
    counts = FAMILIES[observation.family].counts
    bad = np.isinf(values) | (counts & ((values < 0) | (np.floor(values) < values)))
    if bad.any():
        row, site = np.argwhere(bad)[0]
        kind = "whole numbers from 0" if counts else "finite numbers"
        raise DataError(
            f"{column_names(observation)[site]} is {values[row, site]:.10g} at "
            f"{time.describe(times[row])}, but {observation.family} gives {kind}. Correct it, "
            "leave it blank, or choose another distribution in [observe]."
        )


def _note_left_out(
    time: Timing, until: float, times: Floats, outside: NDArray[np.bool_],
    partial: NDArray[np.bool_], some_left: bool,
) -> None:  # fmt: skip
    span = f"from {time.describe(time.start)}"
    span += f" to {time.describe(until)}" if until < math.inf else ""
    if not some_left:
        raise DataError(
            f"The model runs {span}, and no whole report lies in that span: the data run from "
            f"{time.describe(times[0])} to {time.describe(times[-1])}. Change start or until."
        )
    if outside.any():
        warn(f"{_some(times[outside], time)} left out: the model runs {span}.")
    if partial.any():
        warn(
            f"{_some(times[partial], time)} left out: the reporting period begins before the "
            "model's start. Start one period earlier to use it."
        )


def _some(times: Sequence[float] | Floats, time: Timing) -> str:
    if len(times) == 1:
        return f"The observation at {time.describe(times[0])} is"
    first, last = time.describe(times[0]), time.describe(times[-1])
    return f"{len(times):,} observations, the first at {first} and the last at {last}, are"
