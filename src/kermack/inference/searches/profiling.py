"""Profile-likelihood intervals (Venzon and Moolgavkar 1988), on a surface with no particles.

An interval spans every value at which the profile is within the cutoff, also beyond a valley.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from kermack.inference.fits.checkpoints import State
from kermack.inference.fits.job import Job
from kermack.inference.fits.space import Unknown
from kermack.inference.fits.tasks import Steps
from kermack.inference.searches.climbing import climb
from kermack.inference.searches.surface import Surface
from kermack.model.nodes import Floats

_MOST_POINTS = 30
_MOST_VALLEYS = 5
_RETRIES = 3
_LEVEL = 0.02  # of log-likelihood: the profile is level with its top
_STRIDE, _LONGEST = 0.6, 0.15  # of a scan: shares of the distance so far, and of a finite range
_DEEP = 5  # cutoffs: a scan ends this far down, and leaves what lies beyond to the starts

Spot: TypeAlias = tuple[Floats, float]  # a point and its height


@dataclass(frozen=True)
class Peak:
    """The best point in the box. Interval i ends where its profile is `drops[i]` below `height`."""

    point: Floats
    height: float
    covariance: Floats
    drops: Floats


@dataclass
class _Side:
    """The profile of unknown i on one side of the peak. `lean` is the way that it last ran."""

    surface: Surface
    peak: Peak
    i: int
    way: int
    lean: Floats
    seen: list[Spot] = field(default_factory=list)

    @property
    def unknown(self) -> Unknown:
        return self.surface.job.space.unknowns[self.i]

    @property
    def reach(self) -> float:
        room = abs(self.unknown.box[self.way > 0] - self.peak.point[self.i])
        return float(min(room, self.unknown.reach))

    def distance(self, spot: Spot) -> float:
        return float(self.way * (spot[0] - self.peak.point)[self.i])

    def root(self, spot: Spot) -> float:
        """Of the drop. It is nearly straight in the distance, so secants home in fast."""
        return math.sqrt(max(self.peak.height - spot[1], 0))

    def at(self, distance: float, base: Spot, gain: float) -> Spot:
        guesses = [base[0] + self.lean * (distance - self.distance(base)), base[0].copy()]
        for guess in guesses:
            guess[self.i] = self.peak.point[self.i] + self.way * distance
        box = self.surface.job.space.box
        start = max((np.clip(x, *box) for x in guesses), key=lambda x: self.surface(x)[0])
        found = climb(self.surface, start, hold=self.i, gain=gain)
        self.seen.append((found.trail[-1], float(found.heights[-1])))
        return self.seen[-1]

    def to_cutoff(self, base: Spot) -> Generator[tuple[float, None], None, float]:
        """Walk out from a spot within the cutoff. Returns how far that is, or inf if too far."""
        target, reach, end = math.sqrt(self.peak.drops[self.i]), self.reach, math.inf
        inner, outer = (self.distance(base), self.root(base)), (math.inf, math.inf)
        distance = inner[0] + min(math.sqrt(self.peak.covariance[self.i, self.i]), 0.1)
        close, retries = 0.05 if self.surface.rough else 0.002, _RETRIES
        for _ in range(_MOST_POINTS if inner[0] < reach else 0):
            spot = self.at(distance := min(distance, reach), base, close / 2)
            root, before = self.root(spot), inner
            yield 0.5, None
            if abs(root - target) < close and distance < reach:
                pace = (root - inner[1]) / (distance - inner[0])
                return distance + (target - root) / max(pace, root / distance)
            if root >= target:
                outer = distance, root
            elif distance == reach:
                return math.inf
            else:
                self.lean = (spot[0] - base[0]) / (distance - inner[0])
                inner, base = (distance, root), spot
            if outer[0] == math.inf:
                pace = max(root - before[1], 1e-12) / (distance - before[0])
                distance = min(distance + (target - root) / pace, 3 * distance)
                continue
            if retries and root < before[1] + (target - before[1]) / 4:
                # Far short of the secant: the search at the outer end may have lost its way.
                distance, outer, retries = outer[0], (math.inf, math.inf), retries - 1
                end = math.inf
                continue
            share = (target - inner[1]) / (outer[1] - inner[1]) if outer[1] < math.inf else 0.5
            end = distance = inner[0] + min(max(share, 0.1), 0.9) * (outer[0] - inner[0])
            if outer[0] - inner[0] < close * (outer[0] - self.distance(self.seen[0])):
                break
        return end

    def scan(self) -> Spot | None:
        """Stride on from the cutoff, for a spot at which the profile is back within it."""
        base, drop = self.seen[-1], self.peak.drops[self.i]
        for _ in range(_MOST_POINTS):
            gone = self.distance(base)
            if gone >= self.reach * (1 - 1e-9) or base[1] < self.peak.height - _DEEP * drop:
                break
            stride = min(_STRIDE * gone, _LONGEST if self.unknown.bounded else math.inf)
            spot = self.at(min(gone + stride, self.reach), base, 0.05)
            if spot[1] > self.peak.height - drop:
                return spot
            self.lean, base = (spot[0] - base[0]) / (self.distance(spot) - gone or 1), spot
        return None


def trace_side(
    job: Job, saved: State | None, surface: Surface, peak: Peak, i: int, way: int, origin: Spot
) -> Steps:
    """Walk unknown i out from `origin`, until its profile stays down or its range ends."""
    side = _Side(surface, peak, i, way, way * peak.covariance[i] / peak.covariance[i, i], [origin])
    end = yield from side.to_cutoff(origin)
    for _ in range(_MOST_VALLEYS):
        if end == math.inf or not (beyond := side.scan()):
            break
        end = yield from side.to_cutoff(beyond)
    points, heights = zip(*side.seen, strict=True)
    yield 1.0, {"points": np.array(points), "heights": np.array(heights), "distance": end}


def overlooked(peak: Peak, i: int, way: int, end: float, known: Sequence[Spot]) -> Spot | None:
    """The farthest spot within the cutoff that lies past a side's `end`, whoever came upon it."""
    good = [x for x in known if x[1] > peak.height - peak.drops[i]]
    farthest = max(good, key=lambda x: float(way * x[0][i]))
    return farthest if way * (farthest[0] - peak.point)[i] > 1.02 * end else None


def interval(unknown: Unknown, center: float, below: float, above: float) -> tuple[float, float]:
    """From distances in the box. One that is infinite reaches the end of the range."""
    low, high = unknown.from_box(np.array([center - below, center + above])).tolist()
    return unknown.low if below == math.inf else low, unknown.high if above == math.inf else high


def joined(sides: Sequence[State], i: int) -> tuple[Floats, Floats]:
    """The two sides of profile i as one: places in order, and the best height at each."""
    own = sides[2 * i : 2 * i + 2]
    heights = np.concatenate([x["heights"] for x in own])
    order = np.argsort(-heights)
    places = np.concatenate([x["points"][:, i] for x in own])[order]
    places, first = np.unique(places, return_index=True)
    return places, heights[order][first]


def is_level(places: Floats, heights: Floats, width: float) -> bool:
    """Whether the top of a profile is level over much of its interval, as along a ridge that
    only the range of another parameter ends. For a parabola the share is a tenth."""
    high = heights > heights.max() - _LEVEL
    return bool(np.diff(places)[high[1:] & high[:-1]].sum() > 0.4 * width)
