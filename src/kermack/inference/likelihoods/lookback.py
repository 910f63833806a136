"""Starts a model where its data begin, if its clock has a `lookback`."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kermack.inference.likelihoods.schedule import row_times
from kermack.model import Model, network_of
from kermack.model.model import from_spec

if TYPE_CHECKING:
    import pandas as pd


def looking_back(
    model: Model, table: pd.DataFrame, until: float, period: float | None
) -> tuple[Model, pd.DataFrame]:
    """The model, started one period before the first report that counts, and the rows from there.

    Its calendar stays as it is, so t means the same date.
    """
    time = network_of(model).spec.time
    times = row_times(table, time)
    reported = times[table.notna().any(axis=1).to_numpy() & (times <= until)]
    if not len(reported) or not time.lookback:
        return model, table
    first = reported[reported > reported[-1] - time.lookback][0]
    gaps = np.sort(np.diff(times[times <= until]))
    usual = gaps[(len(gaps) - 1) // 2] if len(gaps) else time.every
    return _started_at(model, float(first - (period or usual))), table[times >= first]


@functools.lru_cache(maxsize=8)
def _started_at(model: Model, start: float) -> Model:
    spec = network_of(model).spec
    time = replace(spec.time, start=start, until=None, lookback=None)
    return from_spec(replace(spec, time=time), model.text)
