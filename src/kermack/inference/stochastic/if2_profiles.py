"""Profile likelihoods by iterated filtering, and the intervals that they give.

Each profile follows the ridge out from the maximum on both sides, until the likelihood has fallen
far enough. More searches then fill in the span. A search can only fall short, which narrows an
interval, so each end is then put to a test, and a side whose end fails goes on outward.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kermack.inference.fits.job import Job
from kermack.inference.fits.tasks import Workers
from kermack.inference.likelihoods.filtering import log_mean_exp
from kermack.inference.stochastic.if2_sides import CUTOFF, Side, interval
from kermack.inference.stochastic.iterated import Climb, climb_all
from kermack.inference.stochastic.ridge import Ridge
from kermack.inference.stochastic.trials import replicated
from kermack.model.nodes import Floats

_ROUNDS, _FILLERS, _TESTS = 12, 10, 3
_AT_THE_BOUND = 5.0  # on the free scale, beyond the maximum or the middle of the range


@dataclass(frozen=True)
class Profile:
    """`points` are on the free scale, in order. `interval` is natural, and infinite where open.

    `unconfirmed` says of each end whether it failed every test, and so has moved since the last.
    """

    points: Floats
    logliks: Floats
    interval: tuple[float, float]
    unconfirmed: tuple[bool, bool]


@dataclass(frozen=True)
class Profiler:
    """`noise` is that of one filter."""

    job: Job
    ridge: Ridge
    passes: int
    particles: int
    noise: float
    random: np.random.Generator

    def profiles(self, workers: Workers, top: Climb, known: list[Climb]) -> list[Profile]:
        """`known` are the other points that the fit has scored, however roughly."""
        space, sides = self.job.space, []
        for i, way in ((i, way) for i in range(len(space)) for way in (-1, 1)):
            limit = max(way * top.end[i], 0) + _AT_THE_BOUND if space.bounded[i] else math.inf
            sides.append(Side(i, way, [top], 2 * self.ridge.widths[i], limit, self.noise))
        pairs = list(zip(sides[::2], sides[1::2], strict=True))
        self._go_out(workers.during(0, 0.4), "profile", sides)
        starts = [(i, x) for i, pair in enumerate(pairs) for x in self._fillers(*pair)]
        filled = self._search(workers.during(0.4, 0.75), "fill", starts)
        for (i, _), climb in zip(starts, filled, strict=True):
            pairs[i][int(climb.end[i] > top.end[i])].others.append(climb)
        # The profiles may stand higher than the top, but their very highest point is a lucky one.
        scores = sorted(x.score for side in sides for x in side.climbs)
        peak = max([top.score, *scores[int(0.9 * len(scores)) :][:1]])

        ends, failed = [interval(space, *x, peak) for x in pairs], sides
        for turn in range(_TESTS):
            crew = workers.during(*(1 - 0.25 * 0.4**x for x in (turn, turn + 1)))
            # One side's new points move the other's end, and may lie outside any interval.
            tried = [(x, max(x.way * ends[x.unknown][x.way > 0], x.place(top))) for x in sides]
            every = known + [x for side in sides for x in side.climbs]
            found = self._witnesses(crew.during(0, 0.6), f"test{turn}", tried, failed, every, peak)
            if not (failed := [side for side, _ in found]):
                break
            going = [side for side, witness in found if side.reopen(witness)]
            self._go_out(crew.during(0.6, 1), f"onward{turn}", going)
            for side in failed:
                i, new = side.unknown, interval(space, *pairs[side.unknown], peak)
                ends[i] = min(ends[i][0], new[0]), max(ends[i][1], new[1])
        return [self._profile(x, y, failed) for x, y in zip(pairs, ends, strict=True)]

    def _search(
        self, workers: Workers, phase: str, starts: list[tuple[int, Floats]]
    ) -> list[Climb]:
        plans = [self.ridge.plan(x, i, self.passes) for i, x in starts]
        return climb_all(self.job, workers, phase, plans, self.particles, self.random)

    def _go_out(self, workers: Workers, phase: str, going: list[Side]) -> None:
        for turn in range(_ROUNDS):
            if not going:
                break
            crew = workers.during(*(1 - 0.75**x for x in (turn, turn + 1)))
            starts = [(x.unknown, x.next_start(self.ridge)) for x in going]
            found = self._search(crew, f"{phase}-{turn}", starts)
            going = [x for x, y in zip(going, found, strict=True) if x.take(y)]

    def _fillers(self, below: Side, above: Side) -> Floats:
        """Evenly along the curve, so that a steep side gets as many as a long flat one."""
        path, scale = [*below.sound[::-1], above.path[0], *above.sound], self.ridge.scale
        points, scores = np.array([x.end for x in path]), np.array([x.score for x in path])
        across = np.diff(points[:, below.unknown])
        down = np.diff(np.sqrt(scores.max() - scores + 1))
        lengths = np.hypot(across / (across.sum() or 1), down / (abs(down).sum() + 1))
        along = np.append(0, np.cumsum(lengths))
        wanted = along[-1] * (np.arange(_FILLERS) + 0.5) / _FILLERS
        between = [np.interp(wanted, along, x) for x in scale.from_free(points).T]
        return scale.to_free(np.stack(between, axis=1))

    def _witnesses(
        self, workers: Workers, phase: str, ends: list[tuple[Side, float]], untested: list[Side],
        known: list[Climb], peak: float,
    ) -> list[tuple[Side, Climb]]:  # fmt: skip
        """For each side that has one, a point at or past its end that is clearly above the cutoff.

        An untested end gets a search of its own. Every known point is a lower bound on every
        profile. A high score may be luck, so fresh filters decide.
        """
        level, ends = peak - CUTOFF + 0.1 + self.noise / 2, [x for x in ends if x[1] < math.inf]
        new = [(side, end) for side, end in ends if side in untested]
        starts = [(side.unknown, side.start_at(self.ridge, end)) for side, end in new]
        found = self._search(workers.during(0, 0.7), phase, starts)
        good, claims = [x for x in known + found if x.score > level], []
        for side, end in ends:
            if outside := [x for x in good if side.place(x) >= end]:
                picks = [max(outside, key=lambda x: x.score), max(outside, key=side.place)]
                picks += [x for x in found if x in outside]
                claims += [(side, x) for x in dict.fromkeys(picks)]
        points, crew = np.array([x.end for _, x in claims]), workers.during(0.7, 1)
        logliks = replicated(
            self.job, crew, f"{phase}-fresh", points, 2 * self.particles, 3, self.random
        )
        best: dict[Side, Climb] = {}
        for (side, climb), row in zip(claims, logliks, strict=True):
            if (score := log_mean_exp(row)[0]) > level:
                best[side] = max(
                    replace(climb, score=score), best.get(side, side.path[0]), key=side.place
                )
        return list(best.items())

    def _profile(
        self, pair: tuple[Side, Side], ends: tuple[float, float], failed: list[Side]
    ) -> Profile:
        below, above = pair
        found = below.climbs[::-1] + above.climbs or above.path
        natural = self.job.space.from_free(np.outer(ends, np.ones(len(self.job.space))))
        low, high = np.where(np.isinf(ends), ends, natural[:, below.unknown]).tolist()
        return Profile(
            np.array([x.end for x in found]), np.array([x.score for x in found]), (low, high),
            (below in failed and low > -math.inf, above in failed and high < math.inf),
        )  # fmt: skip
