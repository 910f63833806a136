"""The search for the maximum: iterated filtering from many starts, in rounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kermack.inference.fits.job import Job
from kermack.inference.fits.tasks import Workers
from kermack.inference.likelihoods.filtering import log_mean_exp
from kermack.inference.particles import ROUGH, USUAL
from kermack.inference.stochastic.iterated import Climb, Plan, climb_all, cooling, explore, widths
from kermack.inference.stochastic.trials import (
    enough,
    impossible,
    noise,
    replicated,
)
from kermack.model.nodes import Floats

_NOISE = 0.5  # of one filter, in log-likelihood
_FINALISTS, _MOST_ROUNDS = 4, 5
_AGREE = 1.0  # in log-likelihood, besides Monte Carlo error
SCORING = 4  # times the particles of a search


@dataclass(frozen=True)
class Search:
    """`history` has each start's climbs. `leaders` are those of the last round, best first."""

    history: list[list[Climb]]
    leaders: list[Climb]
    widths: Floats
    particles: int
    noise: float
    gain: float

    @property
    def slack(self) -> float:
        return _AGREE + min(self.noise, 2)


def search_from_starts(job: Job, workers: Workers, random: np.random.Generator) -> Search:
    """Explore from every start, then refine the best, round after round while that gains."""
    given, passes = job.options["particles"], job.options["iterations"]
    particles, starts = given or ROUGH, job.options["starts"]
    latest = explore(job, workers.during(0, 0.4), starts, passes, particles, random)
    history, kept, best = [[x] for x in latest], list(range(starts)), -math.inf
    for turn in range(_MOST_ROUNDS):
        kept.sort(key=lambda x: -history[x][-1].score)
        kept = kept[: max(_FINALISTS, starts // 2 ** (turn + 1))]
        begin, end = (1 - 0.6 * 0.4**x for x in (turn, turn + 1))
        brief, point = workers.during(begin, begin), history[kept[0]][-1].end
        spread = noise(job, brief, f"pilot{turn}", point[None], particles, random)
        scales = widths(job, brief, f"widths{turn}", point, particles, spread, random)
        more = given or enough(particles, spread, _NOISE, ROUGH, USUAL)
        particles, spread = more, spread * math.sqrt(particles / more)
        sizes = cooling(scales * (2 if turn else 4), scales * (0.3 if turn else 0.6), passes)
        searches = [Plan(history[x][-1].end, sizes) for x in kept]
        latest = climb_all(
            job, workers.during(begin, end), f"refine{turn}", searches, particles, random
        )
        latest = rescored(
            job, workers.during(end, end), f"compare{turn}", latest, particles, random
        )
        for start, climb in zip(kept, latest, strict=True):
            history[start].append(climb)
        latest.sort(key=lambda x: -x.score)
        if latest[0].score == -math.inf:
            raise impossible(job)
        search = Search(history, latest, scales, particles, spread, latest[0].score - best)
        best = latest[0].score
        if not verdict(search, alone=False):
            break
    return search


def rescored(
    job: Job, workers: Workers, phase: str, climbs: list[Climb], particles: int,
    random: np.random.Generator,
) -> list[Climb]:  # fmt: skip
    points = np.array([x.end for x in climbs])
    logliks = replicated(job, workers, phase, points, SCORING * particles, 3, random)
    return [replace(x, score=log_mean_exp(y)[0]) for x, y in zip(climbs, logliks, strict=True)]


def verdict(search: Search, alone: bool = True) -> list[str]:
    """Why the search has not converged. With `alone`, having just one start is a reason."""
    scores = [x.score for x in search.leaders]
    if search.gain > search.slack:
        why = f"its last round still gained {search.gain:.3g} in log-likelihood. Raise iterations"
    elif len(scores) == 1 and alone:
        why = "or at least nothing shows it, since there was one search. Raise starts"
    elif len(scores) > 1 and scores[0] - scores[1] > search.slack:
        why = (
            "only one search reached the best log-likelihood, and the next is "
            f"{scores[0] - scores[1]:.3g} lower. Raise starts"
        )
    else:
        return []
    return [f"The fit has not converged: {why}."]
