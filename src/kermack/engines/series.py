"""Reads a series inside a kernel."""

from __future__ import annotations

import math
import sys

import numpy as np

from kermack import lanes
from kermack.engines.layout import Layout
from kermack.lanes import WHOLE, Buffer, Value, Variable, where
from kermack.model.nodes import Series


def _tables(layout: Layout, series: Series) -> tuple[Buffer, Buffer]:
    """Times and values, with a flat segment added at each end so that any time has one."""
    far = sys.float_info.max / 4
    times = np.concatenate([[-far], series.times, [far, math.inf]])
    return layout.table(times), layout.table(np.pad(series.values, (1, 2), "edge"))


def _segment(times: Buffer, rows: int, now: Value) -> Value:
    """The last row at or before `now`, by a bisection of the same length in every lane."""
    found, left = Variable(0, now.width, WHOLE), Variable(rows + 1, kind=WHOLE)
    with lanes.loop() as proceed:
        proceed(left.get() > 1)
        half = left.get() >> 1
        found.add(half, times.load(found.get() + half) <= now)
        left.add(-half)
    return found.get()


def _between(series: Series, now: Value, t0: Value, t1: Value, v0: Value, v1: Value) -> Value:
    return v0 if series.step else v0 + (v1 - v0) * ((now - t0) / (t1 - t0))


def _ends(times: Buffer, values: Buffer, row: Value) -> list[Value]:
    return [column.load(row + step) for column in (times, values) for step in (0, 1)]


def value_at(layout: Layout, series: Series, now: Value) -> Value:
    """Each lane remembers its segment, so most calls search for nothing."""
    times, values = _tables(layout, series)
    with layout.entry.insert():
        segment = [Variable(0, now.width) for _ in range(4)]
    inside = (segment[0].get() <= now) & (now < segment[1].get())
    with lanes.if_any(~inside & layout.live.get(), rare=True):
        ends = _ends(times, values, _segment(times, len(series.times), now))
        for variable, end in zip(segment, ends, strict=True):
            variable.set(end)
    return _between(series, now, *(variable.get() for variable in segment))


def extreme(layout: Layout, series: Series, which: str, start: Value, end: Value) -> Value:
    """The `low` or the `high` over a window: at one of its ends, or at a row between them."""
    times, values = _tables(layout, series)
    pick = lanes.minimum if which == "low" else lanes.maximum
    row = Variable(_segment(times, len(series.times), start))
    best = Variable(_between(series, start, *_ends(times, values, row.get())))
    with lanes.loop() as proceed:
        passed = (times.load(row.get() + 1) <= end) & (row.get() < len(series.times))
        proceed(passed)
        row.add(1, passed)
        best.set(where(passed, pick(best.get(), values.load(row.get())), best.get()))
    return pick(best.get(), _between(series, end, *_ends(times, values, row.get())))
