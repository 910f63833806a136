"""Compares scenarios that were run on the same random streams."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kermack.measures.outbreaks import Estimate, Variation, variation


@dataclass(frozen=True)
class Averted:
    """Cases in the baseline less cases in a scenario. It is negative if the scenario is worse."""

    expected: Estimate
    share: float  # of the baseline's mean
    pairs: Variation  # run by run, which also depends on how closely the method couples the two


def averted(baseline: ArrayLike, scenario: ArrayLike) -> Averted:
    """From each replicate's cases. The pairs are not independent, so the interval is a paired t."""
    from scipy.special import stdtrit

    before = np.asarray(baseline, float)
    saved = before - np.asarray(scenario, float)
    before, saved = before[np.isfinite(saved)], saved[np.isfinite(saved)]
    pairs = variation(saved)
    half = math.nan
    if pairs.runs > 1:
        half = float(stdtrit(pairs.runs - 1, 0.975) * saved.std(ddof=1)) / math.sqrt(pairs.runs)
    share = float(saved.sum() / before.sum()) if before.sum() else math.nan
    return Averted(Estimate(pairs.mean, pairs.mean - half, pairs.mean + half), share, pairs)
