"""The scale on which Markov chains move: the log of what cannot be negative, the rest as it is.

Data often tell only a product of parameters. That ridge is straight here, and the free scale would
bend it near every bound. A move past a bound is refused before any filter runs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kermack.inference.fits.space import Space
from kermack.model.nodes import Floats

_FARTHEST = 100.0


@dataclass(frozen=True, eq=False)
class Straight:
    """`flat` replaces the model's priors by one that is flat on the box scale."""

    space: Space
    flat: bool = False

    @cached_property
    def _logged(self) -> NDArray[np.bool_]:
        return np.array([x.low >= 0 for x in self.space.unknowns])

    def from_free(self, free: Floats) -> Floats:
        natural = self.space.from_free(free)
        return np.where(self._logged, np.log(np.maximum(natural, math.exp(-_FARTHEST))), natural)

    def to_free(self, point: Floats) -> Floats:
        """A point outside the ranges is moved to their bounds."""
        return self.space.to_free(self.natural(point))

    def allows(self, points: Floats) -> NDArray[np.bool_]:
        low, high = np.array([(x.low, x.high) for x in self.space.unknowns]).T
        natural = self.natural(points)
        return np.asarray(((low <= natural) & (natural <= high)).all(axis=-1))

    def natural(self, point: Floats) -> Floats:
        return np.where(self._logged, np.exp(np.minimum(point, _FARTHEST)), point)

    def log_prior(self, point: Floats) -> float:
        """As a density on this scale, up to a constant."""
        natural, logs = self.natural(point), point[self._logged]
        pairs = list(zip(self.space.unknowns, natural, strict=True))
        if not all(x.low <= y <= x.high for x, y in pairs) or (abs(logs) > _FARTHEST).any():
            return -math.inf
        if self.flat:
            return float(logs.sum() - sum(x.log_slope(x.to_box(y)) for x, y in pairs))
        return float(logs.sum() + self.space.log_prior(natural))
