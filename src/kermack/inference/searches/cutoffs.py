"""How far below its top a profile log-likelihood is at the ends of a 95% interval."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtr, chdtri, fdtri, lambertw

from kermack.inference.fits.job import Job
from kermack.inference.fits.unknowns import influences
from kermack.model.nodes import Floats

_WILKS = float(chdtri(1, 0.05)) / 2
_SPREADS = ("sd", "sdlog", "size")


def drops(job: Job) -> Floats:
    """One for each unknown of a likelihood.

    Wilks's (1938) cutoff is exact for a linear model whose normal errors have a known spread. An
    estimated spread comes out too small, and then the cutoffs are those exact for that case.
    """
    problem, arrays = job.problem, [x.array for x in job.space.unknowns]
    laws = {x: x.observation.arguments for x in problem.schedule.streams}
    means = (node for law in laws.values() for name, node in law.items() if name not in _SPREADS)
    spreads, count = set(arrays) - influences(problem, means), 0
    for stream, law in laws.items():
        if spreads & influences(problem, law.values()):
            count += int(np.count_nonzero(~np.isnan(stream.values)))
    if not count:
        return np.full(len(arrays), _WILKS)
    spare = max(count - len(arrays) + 1, 1)
    return np.where([x in spreads for x in arrays], _spread(count, spare), f_test(count, spare))


def f_test(count: int, spare: int) -> float:
    """From `count` observations, `spare` more than the unknowns (Bates and Watts 1988)."""
    return count / 2 * math.log1p(fdtri(1, spare, 0.95) / spare)


def _spread(count: int, spare: int) -> float:
    """At the true variance the drop is count (u - 1 - log u) / 2, and count u is chi-square."""

    def excess(drop: float) -> float:
        low, high = (-lambertw(-math.exp(-1 - 2 * drop / count), x).real for x in (0, -1))
        return float(chdtr(spare, count * high) - chdtr(spare, count * low)) - 0.95

    return float(brentq(excess, 1, 50 * count))
