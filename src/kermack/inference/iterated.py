"""Searches by iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kermack.ensemble.memory import check_particles
from kermack.inference.checkpoints import State
from kermack.inference.filtering import log_mean_exp
from kermack.inference.job import Job
from kermack.inference.perturbed import perturbed_pass
from kermack.inference.tasks import Steps, Workers
from kermack.inference.trials import Work, filtered, new_seed
from kermack.model.nodes import Floats

_HOT, _WARM = 1.0, 0.1  # an exploring pass's random walk, on the free scale
_SCORES = 3
_OFF_THE_BOUND, _ON_THE_BOUND = 4.0, 27.0  # on the free scale
_HALVINGS = 14
_HOPELESS = 100  # in log-likelihood


@dataclass(frozen=True)
class Climb:
    """`means` and `logliks` are by pass. `score` is from plain filters at `end`."""

    means: Floats
    logliks: Floats
    end: Floats
    score: float


def cooling(first: Floats, last: Floats, passes: int) -> Floats:
    """Sizes of the random walk, by pass and unknown, that fall geometrically."""
    shares = np.linspace(1, 0, passes)[:, None]
    return np.asarray(first**shares * last ** (1 - shares))


def climb_all(
    job: Job, workers: Workers, phase: str, searches: Sequence[tuple[Floats, Floats]],
    particles: int, random: np.random.Generator,
) -> list[Climb]:  # fmt: skip
    """Each search is a start on the free scale, and the sizes of its passes."""
    check_particles(job.problem.request.plan, particles * workers.threads)
    tasks = [(*x, particles, new_seed(random)) for x in searches]
    return [
        Climb(x["means"], x["logliks"], x["end"], float(x["score"]))
        for x in workers.map(phase, _climb, job, tasks)
    ]


def _climb(
    job: Job, saved: State | None, start: Floats, sizes: Floats, particles: int, seed: int
) -> Steps:
    cloud = saved["cloud"] if saved else np.repeat(start[:, None], particles, axis=1)
    means, logliks = (list(saved[x]) if saved else [] for x in ("means", "logliks"))
    length = len(sizes) + _SCORES
    for turn in range(len(means), len(sizes)):
        cloud, loglik = yield from perturbed_pass(
            job, cloud, sizes[turn], [seed, turn], turn / length
        )
        means, logliks = [*means, cloud.mean(axis=1)], [*logliks, loglik]
        yield (turn + 1) / length, {"cloud": cloud, "means": means, "logliks": logliks}
    # The last passes scatter about the maximum, so their average is nearer to it than any one.
    end = np.mean(means[-max(1, len(means) // 4) :], axis=0) if means else start
    scores = []
    for turn in range(len(sizes), length):
        scores.append((yield from filtered(job, end, particles, [seed, turn], turn / length)))
    score = log_mean_exp(np.array(scores))[0]
    yield 1, {"cloud": cloud, "means": means, "logliks": logliks, "end": end, "score": score}


def starting_points(job: Job, count: int, random: np.random.Generator) -> Floats:
    """The given start, and others spread over the ranges, on the free scale."""
    space = job.space
    free = space.to_free(np.vstack([space.start, space.scatter(random, count - 1)]))
    stuck = space.bounded & (abs(free) > _ON_THE_BOUND)  # no walk would ever get away from there
    return np.where(stuck, np.sign(free) * _OFF_THE_BOUND, free)


def explore(
    job: Job, workers: Workers, starts: int, passes: int, particles: int,
    random: np.random.Generator,
) -> list[Climb]:  # fmt: skip
    ones = np.ones(len(job.space))
    sizes = cooling(_HOT * ones, _WARM * ones, passes)
    searches = [(x, sizes) for x in starting_points(job, starts, random)]
    return climb_all(job, workers, "explore", searches, particles, random)


def widths(
    job: Job, workers: Workers, phase: str, point: Floats, particles: int, noise: float,
    random: np.random.Generator,
) -> Floats:  # fmt: skip
    """About each unknown's standard error with the others held, on the free scale.

    It is at most 1/2, but for an unknown with no end to its range, whose scale is anyone's guess.
    """
    tasks = [(point, i, particles, noise, new_seed(random)) for i in range(len(point))]
    return np.array([x["width"] for x in workers.map(phase, _width, job, tasks)])


def _width(
    job: Job, _: State | None, point: Floats, at: int, particles: int, noise: float, seed: int
) -> Steps:
    def falls(power: int) -> Work[Floats]:
        shift, own = 2.0**power * np.eye(len(point))[at], [seed, power + _HALVINGS]
        top = yield from filtered(job, point, particles, [*own, 3], 0)
        floor = min(top, 0) - _HOPELESS
        below = yield from filtered(job, point - shift, particles, [*own, 4], 0, floor)
        above = yield from filtered(job, point + shift, particles, [*own, 5], 0, floor)
        return top - np.array([below, above]) if top > -math.inf else np.zeros(2)

    power, unknown, slight = 0, job.space.unknowns[at], 3 + 2 * min(noise, _HOPELESS)
    if math.isinf(unknown.low) and math.isinf(unknown.high):
        while power < _HALVINGS and (yield from falls(power)).mean() < slight:
            power += 1
    while power > -_HALVINGS:
        found = yield from falls(power)
        # Next to an impossible region, the other side alone tells the scale.
        if (found.mean() if np.isfinite(found).all() else found.min()) < slight:
            break
        power -= 1
    yield 1, {"width": 2.0**power / 2}
