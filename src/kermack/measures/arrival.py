"""When infection reaches a patch, and when it peaks there. Curves are (replicate, time, patch)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from kermack.model.nodes import Floats, Integers

_FALLEN = 0.75  # a random curve has peaked once it ends this far below its top
_OVERSHOT = 10  # times the threshold


def arrival_times(times: Floats, cases: Floats, threshold: float, *, counts: bool) -> Floats:
    """When the cases so far reach the threshold, between outputs. NaN if they never do."""
    after = (cases >= threshold).argmax(axis=1)
    before = np.maximum(after - 1, 0)
    low, high = _pick(cases, before), _pick(cases, after)
    with np.errstate(all="ignore"):
        if (
            counts
        ):  # the k-th of n cases scattered over an interval falls at k / (n + 1), on average
            share = (np.ceil(threshold) - low) / (high - low + 1)
        else:  # growth from few cases is exponential
            share = np.where(
                low > 0, np.log(threshold / low) / np.log(high / low), threshold / high
            )
    found = times[before] + np.where(after > 0, share, 0) * (times[after] - times[before])
    return np.where(high >= threshold, found, np.nan)


def overshot(cases: Floats, threshold: float) -> NDArray[np.bool_]:
    """Whether the first output past the threshold is too far past it to interpolate."""
    after = (cases >= threshold).argmax(axis=1)
    return np.asarray((after > 0) & (_pick(cases, after) > _OVERSHOT * threshold))


def peak_times(times: Floats, infected: Floats, *, smooth: bool) -> Floats:
    """When the infected are first at their most. NaN if they have yet to fall from there.

    A smooth curve's peak is the top of the parabola through the three nearest outputs.
    """
    top = infected.argmax(axis=1)
    most = _pick(infected, top)
    found = times[top]
    if smooth:
        sides = np.maximum(top - 1, 0), np.minimum(top + 1, len(times) - 1)
        back, ahead = (times[x] - found for x in sides)
        rise, fall = (most - _pick(infected, x) for x in sides)
        with np.errstate(all="ignore"):
            shift = (rise * ahead**2 - fall * back**2) / (rise * ahead - fall * back) / 2
        found = found + np.where(np.isfinite(shift), shift, 0)
    fallen = infected[:, -1] < most * (1 - 1e-6 if smooth else _FALLEN)
    return np.where(fallen, found, np.nan)


def _pick(curves: Floats, outputs: Integers) -> Floats:
    return np.take_along_axis(curves, outputs[:, None], axis=1)[:, 0]
