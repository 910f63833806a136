"""Proposals for a Markov chain, learned from its warm-up (Haario, Saksman and Tamminen 2001).

A move is a step of a random walk, or else a jump to an independent point of a mixture of Student's
t laws that covers the earlier draws. Jumps cross a bent ridge at once, where steps crawl along it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kermack.model.nodes import Floats

_FREEDOM = 5
_MOST_PARTS, _DRAWS_PER_TERM = 8, 4


@dataclass(frozen=True, eq=False)
class Proposal:
    """`stride` and `roots` are Cholesky factors. Each part of the mixture has the same weight."""

    stride: Floats
    centers: Floats
    roots: Floats

    def step(self, point: Floats, scale: float, random: np.random.Generator) -> Floats:
        return point + scale * self.stride @ random.standard_normal(len(point))

    def jump(self, point: Floats, random: np.random.Generator) -> tuple[Floats, float]:
        """A new point, and the log of Hastings's ratio."""
        part = random.integers(len(self.centers))
        noise = random.standard_normal(len(point)) / math.sqrt(
            random.chisquare(_FREEDOM) / _FREEDOM
        )
        new = self.centers[part] + self.roots[part] @ noise
        return new, self._log_density(point) - self._log_density(new)

    @cached_property
    def _inverses(self) -> tuple[Floats, Floats]:
        return np.asarray(np.linalg.inv(self.roots), float), -np.linalg.slogdet(self.roots)[1]

    def _log_density(self, point: Floats) -> float:
        inverses, heights = self._inverses
        squares = ((inverses @ (point - self.centers)[..., None]) ** 2).sum(axis=(1, 2))
        logs = heights - (_FREEDOM + len(point)) / 2 * np.log1p(squares / _FREEDOM)
        return float(np.logaddexp.reduce(logs))


def learn(draws: Floats, before: Floats) -> Proposal:
    """From draws by parameters. The covariance `before` holds up a sample that hardly moved."""
    size = draws.shape[1]
    whole = _covariance(draws, before)
    terms = size * (size + 3) / 2
    count = int(np.clip(_distinct(draws) / (_DRAWS_PER_TERM * terms), 1, _MOST_PARTS))
    parts = _parts(draws, count)
    within = [_covariance(x, whole) for x in parts]
    # The whole sample is a part too, to cover what the others leave between them.
    centers = np.array([x.mean(axis=0) for x in (draws, *parts)])
    stride = np.linalg.cholesky(np.mean(within, axis=0)) * 2.38 / math.sqrt(size)
    return Proposal(stride, centers, np.linalg.cholesky([whole, *within]))


def _distinct(draws: Floats) -> int:
    return len(np.unique(draws[:, 0]))


def _covariance(draws: Floats, before: Floats) -> Floats:
    centered, moves = draws - draws.mean(axis=0), _distinct(draws) - 1
    return np.asarray((moves * centered.T @ centered / len(draws) + before) / (moves + 1))


def _parts(draws: Floats, count: int) -> list[Floats]:
    """Slices of equal size, across the direction in which the parameters move together most."""
    centered = (draws - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-300)
    along = centered @ np.linalg.eigh(centered.T @ centered)[1][:, -1]
    return np.array_split(draws[np.argsort(along, kind="stable")], count)
