"""The intervals that a search's profiles or curvature give, and what to say of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from kermack.errors import listing
from kermack.inference.fits.checkpoints import State
from kermack.inference.fits.space import Space
from kermack.inference.searches.profiling import Peak, Spot, interval, is_level, joined
from kermack.inference.searches.surface import Surface

_NEAR = 1e-3  # of the box: on its bound
_TIED = 0.9


def intervals_of(
    surface: Surface, peak: Peak, sides: Sequence[State], on_ridge: Sequence[bool]
) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """`sides` has two for each unknown, or none."""
    space, intervals, notes = surface.job.space, {}, {}
    for i, unknown in enumerate(space.unknowns):
        name, center, flat = unknown.name, peak.point[i], on_ridge[i]
        room = abs(np.array(unknown.box) - center)
        if own := sides[2 * i : 2 * i + 2]:
            reach = np.array([x["distance"] for x in own])
            flat = flat or is_level(*joined(sides, i), min(reach.sum(), room.sum()))
        else:
            half = math.inf if flat else surface.standard_errors(peak.drops[i])
            half *= math.sqrt(peak.covariance[i, i])
            reach = np.where(half < room, half, math.inf)
        intervals[name] = interval(unknown, center, *reach)
        open_ends = np.isinf(reach)
        if open_ends.all() or (flat and (on_ridge[i] or not open_ends.any())):
            notes[i] = (
                f"{name} is not identified: values far apart fit about equally well, so its "
                "interval owes more to the ranges than to the data. Fix it, or a parameter that it "
                "trades off with, from other knowledge."
            )
        elif (open_ends & (room > _NEAR)).any():
            notes[i] = (
                f"The data set no {'lower' if open_ends[0] else 'upper'} limit on {name} within "
                "its range, so its interval ends where the range does."
            )
    return intervals, [*notes.values(), *_held_in(space, peak, sides, list(notes))]


def _held_in(space: Space, peak: Peak, sides: Sequence[State], loose: Sequence[int]) -> list[str]:
    """Names those that look identified, but whose profile ends with a loose one on its bound."""
    held: dict[int, list[str]] = {j: [] for j in loose}
    sds = np.sqrt(np.diag(peak.covariance))
    correlation = peak.covariance / np.outer(sds, sds)
    for number, side in enumerate(sides):
        if (i := number // 2) in loose or side["distance"] == math.inf:
            continue
        end = peak.point[i] + (-1, 1)[number % 2] * side["distance"]
        last = side["points"][abs(side["points"][:, i] - end).argmin()]
        for j in (x for x in loose if abs(correlation[i, x]) > _TIED):
            held[j] += [space.names[i]] * bool(abs(space.box[:, j] - last[j]).min() < _NEAR)
    return [
        f"The range of {space.names[j]} also sets a limit on {listing(dict.fromkeys(names))}, "
        "because they trade off."
        for j, names in held.items()
        if names
    ]


def valleys(surface: Surface, peak: Peak, sides: Sequence[State]) -> list[str]:
    """A note if some profile falls past the cutoff and then comes back."""
    for i, unknown in enumerate(surface.job.space.unknowns):
        (places, heights), level = joined(sides, i), peak.height - peak.drops[i]
        low = places[heights < level - (1 if surface.rough else 0.02)]
        apart = np.searchsorted(low, places) != np.searchsorted(low, peak.point[i])
        if (beyond := apart & (heights > level)).any():
            value = unknown.from_box(places[beyond][heights[beyond].argmax()])
            return [
                f"Another peak, with {unknown.name} near {value:.3g}, fits about as well. The "
                "intervals span both, though some values between them fit worse."
            ]
    return []


def peaks_outside(
    space: Space, peak: Peak, ends: Sequence[Spot], intervals: Mapping[str, tuple[float, float]]
) -> list[str]:
    """For intervals from the curvature, which knows one peak. `ends` are those of the starts."""
    for point in (x for x, height in ends if height > peak.height - 0.9 * peak.drops.min()):
        values = space.from_box(point)
        for (name, (low, high)), value in zip(intervals.items(), values, strict=True):
            if not low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high):
                return [
                    f"Another peak, with {name} near {value:.3g}, fits about as well and lies "
                    "outside the intervals. Fit with profiles, whose intervals span both."
                ]
    return []
