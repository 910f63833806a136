"""Profile likelihoods by iterated filtering, and the intervals that they give.

Each profile goes out from the maximum on both sides, every search starting where the ones before
it point, until the likelihood has fallen far enough. More searches then fill in the span.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kermack.inference.iterated import Climb, climb_all
from kermack.inference.job import Job
from kermack.inference.mcap import FEWEST_POINTS, mcap
from kermack.inference.space import Space
from kermack.inference.tasks import Workers
from kermack.model.nodes import Floats

_ENOUGH, _TOO_FAR = 3.0, 9.0  # falls in log-likelihood, between which a profile ends
_CUTOFF = 1.92
_ROUNDS, _FILLERS = 12, 12
_AT_THE_BOUND = 5.0  # on the free scale, beyond the maximum or the middle of the range


@dataclass(frozen=True)
class Profile:
    """`points` are on the free scale, in order. `interval` is natural, and infinite where open."""

    points: Floats
    logliks: Floats
    interval: tuple[float, float]


@dataclass
class _Side:
    """`path` runs outward from the maximum. `beyond` is the nearest point that fell too far."""

    unknown: int
    way: int
    path: list[Climb]
    step: float
    limit: float
    beyond: float = math.nan
    doubted: bool = False  # the last search was low, which one bad search or filter could explain

    def place(self, climb: Climb) -> float:
        return float(self.way * climb.end[self.unknown])

    def next_start(self) -> Floats:
        last, before = self.path[-1], self.path[-2:][0]
        here = self.place(last)
        goal = (
            min(here + self.step, self.limit)
            if math.isnan(self.beyond)
            else (here + self.beyond) / 2
        )
        trend = (goal - here) / ((here - self.place(before)) or 1)
        start: Floats = last.end + min(trend, 2) * (not self.doubted) * (last.end - before.end)
        start[self.unknown] = self.way * goal
        return start

    def take(self, climb: Climb, noise: float) -> bool:
        """Whether to go on."""
        fall = self.path[0].score - climb.score
        again, self.doubted = self.doubted, not fall < _ENOUGH + noise
        if not fall < _TOO_FAR + 3 * noise:
            self.beyond = self.place(climb) if again else self.beyond
            return True
        self.path.append(climb)
        # On a parabola this would reach the middle of the falls that end the profile.
        gone = self.place(climb) - self.place(self.path[0])
        self.step = gone * float(np.clip(math.sqrt(5 / max(fall, 0.1)) - 1, 0.15, 1))
        return not (again and self.doubted) and self.place(climb) < self.limit - 1e-9


def profiles(
    job: Job, workers: Workers, top: Climb, widths: Floats, sizes: Floats, particles: int,
    noise: float, random: np.random.Generator,
) -> list[Profile]:  # fmt: skip
    """`sizes` are those of each search's passes, and `noise` that of one filter."""
    space, sides = job.space, []
    for i, way in ((i, way) for i in range(len(space)) for way in (-1, 1)):
        limit = max(way * top.end[i], 0) + _AT_THE_BOUND if space.bounded[i] else math.inf
        sides.append(_Side(i, way, [top], 2 * widths[i], limit))

    def search(phase: str, starts: list[tuple[int, Floats]], *part: float) -> list[Climb]:
        held = [(x, sizes * (np.arange(len(space)) != i)) for i, x in starts]
        return climb_all(job, workers.during(*part), phase, held, particles, random)

    going = sides
    for turn in range(_ROUNDS):
        part = (0.45 * (1 - 0.75**x) for x in (turn, turn + 1))
        found = search(f"profile{turn}", [(x.unknown, x.next_start()) for x in going], *part)
        if not (going := [x for x, y in zip(going, found, strict=True) if x.take(y, noise)]):
            break
    pairs = list(zip(sides[::2], sides[1::2], strict=True))
    starts = [(i, x) for i, pair in enumerate(pairs) for x in _fillers(*pair)]
    filled = search("profile", starts, 0.45, 1)
    each = [
        _profile(space, *pair, filled[i * _FILLERS : (i + 1) * _FILLERS])
        for i, pair in enumerate(pairs)
    ]
    return widened(space, each, top.score - _CUTOFF + noise)


def widened(space: Space, found: list[Profile], level: float) -> list[Profile]:
    """A search can lose a ridge that another profile follows. Any point above `level` is inside
    every interval, whichever profile found it."""
    good = space.from_free(np.concatenate([x.points[x.logliks > level] for x in found]))
    return [
        replace(x, interval=(min([x.interval[0], *seen]), max([x.interval[1], *seen])))
        for x, seen in zip(found, good.T.tolist(), strict=True)
    ]


def _fillers(below: _Side, above: _Side) -> Floats:
    """Evenly along the curve, so that a steep side gets as many as a long flat one."""
    path = below.path[:0:-1] + above.path
    points, scores = np.array([x.end for x in path]), np.array([x.score for x in path])
    across, down = np.diff(points[:, below.unknown]), np.diff(np.sqrt(scores.max() - scores + 1))
    lengths = np.hypot(across / (across.sum() or 1), down / (abs(down).sum() + 1))
    along = np.append(0, np.cumsum(lengths))
    wanted = along[-1] * (np.arange(_FILLERS) + 0.5) / _FILLERS
    return np.stack([np.interp(wanted, along, x) for x in points.T], axis=1)


def _profile(space: Space, below: _Side, above: _Side, filled: list[Climb]) -> Profile:
    i, found = below.unknown, [*below.path[1:], *above.path[1:], *filled]
    found = sorted((x for x in found if x.score > -math.inf), key=above.place) or above.path
    points, logliks = np.array([x.end for x in found]), np.array([x.score for x in found])
    own = Space(space.unknowns[i : i + 1])

    def natural(free: Floats) -> Floats:
        return own.from_free(free[:, None])[:, 0]

    ends = _adjusted(points[:, i], natural(points[:, i]), logliks)
    for at, side in enumerate((below, above)):
        if math.isinf(ends[at]) and side.path[-1].score < logliks.max() - _ENOUGH:
            ends[at] = side.way * side.place(side.path[-1])
        elif math.isinf(ends[at]) and not math.isnan(side.beyond):  # a cliff
            ends[at] = side.way * side.beyond
    low, high = np.where(np.isinf(ends), ends, natural(ends)).tolist()
    return Profile(points, logliks, (low, high))


def _adjusted(free: Floats, natural: Floats, logliks: Floats) -> Floats:
    """The interval on the free scale. It is found on the scale where smoothing bends it least."""
    scales = [free, natural, *([np.log(natural)] if natural.min() > 0 else [])]
    fits = [(x, mcap(x, logliks)) for x in scales if len(np.unique(x)) >= FEWEST_POINTS]
    if not fits:
        return np.array([-math.inf, math.inf])
    scale, best = min(fits, key=lambda x: np.var(np.interp(x[0], x[1].grid, x[1].smooth) - logliks))
    from scipy.interpolate import PchipInterpolator

    known, firsts = np.unique(scale, return_index=True)
    back = PchipInterpolator(known, free[firsts])
    return np.array([x if math.isinf(x) else float(back(x)) for x in (best.low, best.high)])
