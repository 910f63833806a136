"""The shape of the likelihood about its top, which tells a profile's searches where to go.

Walks along the axes must be as small as a ridge is narrow, so they hardly move along it. Draws from
the likelihood show which way it runs, on the straight scale, where no bound bends it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kermack.inference.fits.straight import Straight
from kermack.inference.stochastic.iterated import ON_THE_BOUND, Plan, cooling
from kermack.model.nodes import Floats

_NEAR_THE_BOUND = 5.0  # on the free scale
_RECENT = 4  # points of a path that tell its direction
_FIRST_LEAP, _LAST_LEAP = 0.8, 0.2  # in standard deviations of the likelihood


@dataclass(frozen=True, eq=False)
class Ridge:
    """`draws` are on the straight scale. All other points, and `widths`, are on the free scale."""

    scale: Straight
    draws: Floats
    top: Floats
    widths: Floats

    def _spans(self, point: Floats) -> Floats:
        """The widths on the straight scale, were they measured at this point."""
        below, above = (self.scale.from_free(point + x * self.widths) for x in (-1, 1))
        return np.maximum((above - below) / 2, 1e-12)

    @cached_property
    def _floor(self) -> Floats:
        return np.diag(self._spans(self.top) ** 2)

    def _covariance(self, point: Floats, held: int) -> Floats:
        """Of the half of the draws that are nearest in the held unknown."""
        gaps = abs(self.draws[:, held] - self.scale.from_free(point)[held])
        near = self.draws[gaps <= np.median(gaps)]
        moves = len(np.unique(near[:, 0])) - 1
        return np.asarray((moves * _scatter(near) / len(near) + self._floor) / (moves + 1))

    def onward(self, path: Sequence[Floats], held: int, goal: float) -> Floats:
        """Where the ridge through the path's last point should be, with one unknown at `goal`.

        The draws give the direction at first, and the path itself as it outgrows them.
        """
        recent, point = self.scale.from_free(np.array(path[-_RECENT:])), path[-1].copy()
        spread = self._covariance(point, held) + _scatter(recent)
        point[held] = goal
        shift = self.scale.from_free(point)[held] - recent[-1, held]
        found = self.scale.to_free(recent[-1] + shift * spread[held] / spread[held, held])
        # A ridge that leaves the ranges stops short of the bound, from which no walk gets away.
        outside = self.scale.space.bounded & (abs(found) > ON_THE_BOUND)
        found = np.where(outside, np.sign(found) * np.maximum(abs(point), _NEAR_THE_BOUND), found)
        found[held] = goal
        return found

    def plan(self, start: Floats, held: int, passes: int) -> Plan:
        """A search that leaps along what is left of the ridge once one unknown is held."""
        free, leap = np.arange(len(start)) != held, np.zeros((len(start), len(start)))
        precision = np.linalg.inv(self._covariance(start, held))
        leap[np.ix_(free, free)] = np.linalg.cholesky(np.linalg.inv(precision[np.ix_(free, free)]))
        # Widths from a top near a bound, where the free scale is stretched, are too wide elsewhere.
        across = np.maximum(np.diag(self._floor), 1 / np.diag(precision)) ** 0.5
        sizes = self.widths * np.minimum(across / self._spans(start), 1)
        leaps = np.geomspace(_FIRST_LEAP, _LAST_LEAP, passes)[:, None, None] * leap
        return Plan(start, cooling(1.5 * sizes, sizes / 3, passes) * free, leaps)


def _scatter(points: Floats) -> Floats:
    centered = points - points.mean(axis=0)
    return np.asarray(centered.T @ centered)
