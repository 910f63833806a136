"""Reports that follow the calendar's months, whose lengths differ."""

from __future__ import annotations

import numpy as np

from kermack.model.nodes import Floats
from kermack.model.syntax import Span
from kermack.model.timing import SECONDS, Timing

_DAY = np.timedelta64(1, "D")
_FEWEST_DAYS = 28


def months_in(length: float, times: Floats, time: Timing) -> int:
    """How many months a period of about `length` is. It is 0 unless there are several `times`, all
    at the same place in their months."""
    if time.origin is None or len(times) < 2:
        return 0
    months = length * time.seconds / SECONDS["month"]
    if not abs(months - np.rint(months)) < 0.1:
        return 0
    offsets = _places(times, time)[1]
    shared = (offsets == offsets[0]).all() and offsets[0] < _FEWEST_DAYS * _DAY
    return round(months) if shared else 0


def months_later(times: Floats, months: int | np.ndarray, time: Timing) -> Floats:
    """For times that `months_in` accepts."""
    firsts, offsets = _places(times, time)
    return time.from_dates(firsts + np.asarray(months, "m8[M]") + offsets, Span("data"))


def _places(times: Floats, time: Timing) -> tuple[np.ndarray, np.ndarray]:
    """Months, and the time since each began. Last days count back from the next month."""
    dates = time.to_dates(times)
    own, next_days = dates.astype("M8[M]"), (dates + _DAY).astype("M8[M]")
    firsts = next_days if (next_days > own).all() else own
    return firsts, dates - firsts
