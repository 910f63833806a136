"""Profile-likelihood intervals (Venzon and Moolgavkar 1988), on a surface with no particles."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kermack.inference.checkpoints import State
from kermack.inference.climbing import climb
from kermack.inference.job import Job
from kermack.inference.space import Unknown
from kermack.inference.surface import Surface
from kermack.inference.tasks import Steps
from kermack.model.nodes import Floats

_MOST_POINTS = 30
_LEVEL = 0.02  # of log-likelihood: the profile is level with its top


@dataclass(frozen=True)
class Peak:
    """The best point in the box. An interval ends where its profile is `drop` below `height`."""

    point: Floats
    height: float
    covariance: Floats
    drop: float


def trace_side(
    job: Job, saved: State | None, surface: Surface, peak: Peak, i: int, way: int
) -> Steps:
    """Walk unknown i away from the peak until its profile has dropped, or its range ends.

    The root of the drop is nearly straight in the distance, so secants home in fast.
    """
    unknown, target = job.space.unknowns[i], math.sqrt(peak.drop)
    reach = min(abs(unknown.box[way > 0] - peak.point[i]), unknown.reach)
    lean = way * peak.covariance[i] / peak.covariance[i, i]
    points, heights = [peak.point], [peak.height]
    inner, outer = (0.0, 0.0), (math.inf, math.inf)  # distance, and root of the drop
    distance = min(math.sqrt(peak.covariance[i, i]), 0.1)
    base, close, end = peak.point, 0.05 if surface.rough else 0.002, math.inf
    while inner[0] < reach and len(points) <= _MOST_POINTS:
        distance = min(distance, reach)
        guesses = [base + lean * (distance - inner[0]), base.copy()]
        for guess in guesses:
            guess[i] = peak.point[i] + way * distance
        start = max((np.clip(x, *job.space.box) for x in guesses), key=lambda x: surface(x)[0])
        found = climb(surface, start, hold=i, gain=close / 2)
        points.append(found.trail[-1])
        heights.append(float(found.heights[-1]))
        root = math.sqrt(max(peak.height - heights[-1], 0))
        yield min(root / target, 1) / 2, None
        if abs(root - target) < close and distance < reach:
            end = distance * target / root
            break
        before = inner
        if root < target:
            lean = (points[-1] - base) / (distance - inner[0])
            inner, base = (distance, root), points[-1]
        else:
            outer = distance, root
        if outer[0] == math.inf:
            pace = max(root - before[1], 1e-12) / (distance - before[0])
            distance = min(distance + (target - root) / pace, 3 * distance)
            continue
        share = (target - inner[1]) / (outer[1] - inner[1]) if outer[1] < math.inf else 0.5
        end = distance = inner[0] + min(max(share, 0.1), 0.9) * (outer[0] - inner[0])
        if outer[0] - inner[0] < close * outer[0]:
            break
    yield 1.0, {"points": np.array(points), "heights": np.array(heights), "distance": end}


def interval(unknown: Unknown, center: float, below: float, above: float) -> tuple[float, float]:
    """From distances in the box. One that is infinite reaches the end of the range."""
    low, high = unknown.from_box(np.array([center - below, center + above])).tolist()
    return unknown.low if below == math.inf else low, unknown.high if above == math.inf else high


def is_level(places: Floats, heights: Floats, width: float) -> bool:
    """Whether the top of a profile is level over much of its interval, as along a ridge that
    only the range of another parameter ends. For a parabola the share is a tenth."""
    return bool(np.ptp(places[heights > heights.max() - _LEVEL]) > 0.4 * width)
