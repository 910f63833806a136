"""The two sides of a profile: where each searches next, and the interval that they give."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from kermack.inference.fits.space import Space
from kermack.inference.stochastic.iterated import Climb
from kermack.inference.stochastic.mcap import FEWEST_POINTS, mcap
from kermack.inference.stochastic.ridge import Ridge
from kermack.model.nodes import Floats

CUTOFF = 1.92
_ENOUGH, _TOO_FAR = 3.0, 9.0  # falls in log-likelihood, between which a profile ends


@dataclass(eq=False)
class Side:
    """`path` runs outward from the maximum. `beyond` is the nearest place that fell too far.

    A place is the unknown on the free scale, signed so that it grows outward.
    """

    unknown: int
    way: int
    path: list[Climb]
    step: float
    limit: float
    noise: float
    beyond: float = math.nan
    doubted: bool = False  # the last search was low, which one bad search or filter could explain
    others: list[Climb] = field(default_factory=list)
    witness: Climb | None = None  # known to be inside the interval

    def place(self, climb: Climb) -> float:
        return float(self.way * climb.end[self.unknown])

    @property
    def climbs(self) -> list[Climb]:
        return sorted(
            (x for x in self.path[1:] + self.others if x.score > -math.inf), key=self.place
        )

    @property
    def sound(self) -> list[Climb]:
        """A search that is well below one farther out has failed, and would bend the curve."""
        climbs, slack = self.climbs, 0.5 + 2 * self.noise
        ahead = np.maximum.accumulate([x.score for x in climbs[::-1]])[::-1]
        return [x for x, best in zip(climbs, ahead, strict=True) if x.score >= best - slack]

    def start_at(self, ridge: Ridge, goal: float) -> Floats:
        """From the good points nearer to the maximum."""
        floor = self.path[0].score - _ENOUGH - self.noise
        good = [x.end for x in self.sound if self.place(x) < goal and x.score > floor]
        return ridge.onward([self.path[0].end, *good], self.unknown, self.way * goal)

    def next_start(self, ridge: Ridge) -> Floats:
        here = self.place(self.path[-1])
        if math.isnan(self.beyond):
            return self.start_at(ridge, min(here + self.step, self.limit))
        return self.start_at(ridge, (here + self.beyond) / 2)

    def take(self, climb: Climb) -> bool:
        """Whether to go on."""
        fall = self.path[0].score - climb.score
        again, self.doubted = self.doubted, not fall < _ENOUGH + self.noise
        if not fall < _TOO_FAR + 3 * self.noise:
            self.beyond = self.place(climb) if again else self.beyond
            return True
        self.path.append(climb)
        # On a parabola this would reach the middle of the falls that end the profile.
        gone = self.place(climb) - self.place(self.path[0])
        if gone > 0:
            self.step = gone * float(np.clip(math.sqrt(5 / max(fall, 0.1)) - 1, 0.15, 1))
        return not (again and self.doubted) and self.place(climb) < self.limit - 1e-9

    def reopen(self, witness: Climb) -> bool:
        """Go on from a good point, and forget the searches past it, which had lost the ridge."""
        self.others = [x for x in self.climbs if self.place(x) < self.place(witness)]
        self.path, self.beyond, self.witness = self.path[:1], math.nan, witness
        return self.take(witness)

    def end(self, smoothed: float, peak: float) -> float:
        """The place of the interval's end, given that of the smoothed profile."""
        if math.isinf(smoothed) and self.path[-1].score < peak - _ENOUGH:
            smoothed = self.place(self.path[-1])
        elif math.isinf(smoothed) and not math.isnan(self.beyond):  # a cliff
            smoothed = self.beyond
        if not self.witness:
            return smoothed
        past = [x for x in self.sound if self.place(x) >= self.place(self.witness)]
        falls = np.maximum(peak - np.array([x.score for x in past]), 0)
        last = max(np.flatnonzero(falls < CUTOFF), default=0)
        if last == len(past) - 1:
            return math.inf if math.isnan(self.beyond) else self.beyond
        places = [self.place(x) for x in past[last : last + 2]]
        return max(smoothed, float(np.interp(CUTOFF**0.5, falls[last : last + 2] ** 0.5, places)))


def interval(space: Space, below: Side, above: Side, peak: float) -> tuple[float, float]:
    """On the free scale. It is found on the scale where smoothing bends it least."""
    from scipy.interpolate import PchipInterpolator

    found, i = below.sound[::-1] + above.sound, below.unknown
    free, logliks = np.array([x.end[i] for x in found]), np.array([x.score for x in found])
    natural = Space(space.unknowns[i : i + 1]).from_free(free[:, None])[:, 0]
    scales = [free, natural, *([np.log(natural)] if (natural > 0).all() else [])]
    fits = [(x, mcap(x, logliks)) for x in scales if len(np.unique(x)) >= FEWEST_POINTS]
    low, high = -math.inf, math.inf
    if fits:
        scale, best = min(
            fits, key=lambda x: np.var(np.interp(x[0], x[1].grid, x[1].smooth) - logliks)
        )
        known, firsts = np.unique(scale, return_index=True)
        back = PchipInterpolator(known, free[firsts])
        low, high = (x if math.isinf(x) else float(back(x)) for x in (best.low, best.high))
    return -below.end(-low, peak), above.end(high, peak)
