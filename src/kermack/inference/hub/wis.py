"""The weighted interval score, its three parts, and the coverage of intervals.

From Bracher, Ray, Gneiting and Reich (2021), "Evaluating epidemic forecasts in an interval
format". With K levels that pair up about the median, the score is 2/K times the sum of the
quantile losses. The losses at levels a and 1 - a add up to a (upper - lower), plus how far the
outcome lies outside that interval, which gives the parts.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from kermack.inference.hub.quantiles import NUMBER
from kermack.inference.hub.truth import OBSERVED

_PARTS = ("wis", "dispersion", "overprediction", "underprediction")
_INTERVALS = {"coverage_50": (0.25, 0.75), "coverage_95": (0.025, 0.975)}
SCORES = (*_PARTS, *(f"{x}_log" for x in _PARTS), *_INTERVALS)


def interval_scores(rows: pd.DataFrame) -> pd.DataFrame:
    """SCORES by forecast. A coverage is NaN if the forecast lacks that interval."""
    counts = rows[["value", OBSERVED]]
    logs = counts.clip(lower=0).apply(np.log1p)
    scores = _parts(rows, counts).join(_parts(rows, logs).add_suffix("_log"))
    for name, ends in _INTERVALS.items():
        low, high = (rows[rows["level"] == x].set_index(NUMBER) for x in ends)
        inside = (low["value"] <= low[OBSERVED]) & (high[OBSERVED] <= high["value"])
        scores[name] = inside.astype(float)
    return scores


def _parts(rows: pd.DataFrame, scaled: pd.DataFrame) -> pd.DataFrame:
    level, value = rows["level"], scaled["value"]
    excess = value - scaled[OBSERVED]
    side = np.sign(level - 0.5)  # The median is half a lower end and half an upper end.
    median = value.where(side == 0).groupby(rows[NUMBER]).transform("max")
    terms = {
        "wis": ((excess > 0) - level) * excess,
        "dispersion": np.minimum(level, 1 - level) * (value - median).abs(),
        "overprediction": (1 - side) / 2 * excess.clip(lower=0),
        "underprediction": (1 + side) / 2 * (-excess).clip(lower=0),
    }
    return 2 * pd.DataFrame(terms).groupby(rows[NUMBER]).mean() + 0.0  # never -0.0
