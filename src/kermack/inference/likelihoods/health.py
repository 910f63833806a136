"""How well a likelihood's filters coped with each observation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from kermack.inference.likelihoods.likelihood import Likelihood
from kermack.model.nodes import Floats


@dataclass(frozen=True, eq=False)
class Checkup:
    """`logliks` is by time. `ess` is by filter and time, or None where no filter was needed."""

    logliks: Floats
    ess: Floats | None
    particles: int


def checkup(result: Likelihood) -> Checkup:
    about = result.diagnostics
    logliks = pooled(about["conditional_loglik"].values)
    if result.algorithm != "particle-filter":
        return Checkup(logliks, None, 0)
    return Checkup(logliks, about["ess"].values, int(about.attrs["particles"]))


def pooled(logliks: Floats) -> Floats:
    """Conditional log-likelihoods, from those by filter and time, that add up to the whole.

    Each filter is weighted by its likelihood so far. Once all are lost, they count alike.
    """
    found, weights = np.empty(logliks.shape[1]), np.zeros(len(logliks))
    for stage, terms in enumerate(logliks.T):
        weights = weights if weights.max() > -math.inf else np.zeros(len(logliks))
        found[stage] = logsumexp(weights + terms) - logsumexp(weights)
        weights = weights + terms
    return found
