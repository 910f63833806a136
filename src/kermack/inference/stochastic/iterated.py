"""Searches by iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kermack.ensemble.memory import check_particles
from kermack.inference.fits.checkpoints import State
from kermack.inference.fits.job import Job
from kermack.inference.fits.straight import Straight
from kermack.inference.fits.tasks import Steps, Workers
from kermack.inference.likelihoods.filtering import log_mean_exp
from kermack.inference.stochastic.perturbed import perturbed_pass
from kermack.inference.stochastic.trials import Work, filtered, new_seed
from kermack.model.nodes import Floats

_HOT, _WARM = 1.0, 0.1  # an exploring pass's random walk, on the free scale
_SCORES = 3
_OFF_THE_BOUND, ON_THE_BOUND = 4.0, 27.0  # on the free scale
_HALVINGS = 14
_HOPELESS = 100  # in log-likelihood


@dataclass(frozen=True)
class Plan:
    """A start on the free scale, and the sizes of the random walk, by pass and unknown.

    `leaps` has a Cholesky factor for each pass: of a step before it, on the straight scale.
    """

    start: Floats
    sizes: Floats
    leaps: Floats | None = None


@dataclass(frozen=True, eq=False)
class Climb:
    """`means` and `logliks` are by pass. `score` is from plain filters at `end`."""

    means: Floats
    logliks: Floats
    end: Floats
    score: float

    @classmethod
    def at(cls, point: Floats, score: float) -> Climb:
        return cls(np.empty((0, len(point))), np.empty(0), point, score)


def cooling(first: Floats, last: Floats, passes: int) -> Floats:
    """Sizes of the random walk, by pass and unknown, that fall geometrically."""
    shares = np.linspace(1, 0, passes)[:, None]
    return np.asarray(first**shares * last ** (1 - shares))


def climb_all(
    job: Job, workers: Workers, phase: str, plans: Sequence[Plan],
    particles: int, random: np.random.Generator,
) -> list[Climb]:  # fmt: skip
    check_particles(job.problem.request.plan, particles * workers.threads)
    tasks = [(x, particles, new_seed(random)) for x in plans]
    return [
        Climb(x["means"], x["logliks"], x["end"], float(x["score"]))
        for x in workers.map(phase, _climb, job, tasks)
    ]


def _climb(job: Job, saved: State | None, plan: Plan, particles: int, seed: int) -> Steps:
    start, sizes, leaps, scale = plan.start, plan.sizes, plan.leaps, Straight(job.space)
    cloud = saved["cloud"] if saved else np.repeat(start[:, None], particles, axis=1)
    means, logliks = (list(saved[x]) if saved else [] for x in ("means", "logliks"))
    length = len(sizes) + _SCORES

    def middle(points: Floats) -> Floats:
        if leaps is None:
            return np.asarray(points.mean(axis=0))
        mean = scale.to_free(scale.from_free(points).mean(axis=0))
        return np.where(sizes[0] > 0, mean, start)

    def scored(point: Floats, batch: int, filters: int) -> Work[float]:
        scores = []
        for turn in range(filters):
            own = [seed, len(sizes) + batch, turn + 1]
            scores.append((yield from filtered(job, point, particles, own, len(sizes) / length)))
        return log_mean_exp(np.array(scores))[0]

    for turn in range(len(means), len(sizes)):
        if leaps is not None:
            cloud = _leaped(scale, cloud, leaps[turn], np.random.default_rng([seed, turn, 3]))
        cloud, loglik = yield from perturbed_pass(
            job, cloud, sizes[turn], [seed, turn], turn / length
        )
        means, logliks = [*means, middle(cloud.T)], [*logliks, loglik]
        yield (turn + 1) / length, {"cloud": cloud, "means": means, "logliks": logliks}
    # The last passes scatter about the maximum, so their average is nearer to it than any one.
    end = middle(np.array(means[-max(1, len(means) // 4) :])) if means else start
    score = yield from scored(end, 0, _SCORES)
    # A start on the ridge may be better than where the search went. The first filter only screens.
    if leaps is not None and means and (yield from scored(start, 1, 1)) > score:
        unmoved = yield from scored(start, 2, _SCORES)
        end, score = (start, unmoved) if unmoved > score else (end, score)
    yield 1, {"cloud": cloud, "means": means, "logliks": logliks, "end": end, "score": score}


def _leaped(scale: Straight, cloud: Floats, root: Floats, random: np.random.Generator) -> Floats:
    """A particle that would leave the ranges stays where it is."""
    points = scale.from_free(cloud.T) + (root @ random.standard_normal(cloud.shape)).T
    return np.where(
        scale.allows(points) & root.any(axis=1, keepdims=True), scale.to_free(points).T, cloud
    )


def starting_points(job: Job, count: int, random: np.random.Generator) -> Floats:
    """The given start, and others spread over the ranges, on the free scale."""
    space = job.space
    free = space.to_free(np.vstack([space.start, space.scatter(random, count - 1)]))
    stuck = space.bounded & (abs(free) > ON_THE_BOUND)  # no walk would ever get away from there
    return np.where(stuck, np.sign(free) * _OFF_THE_BOUND, free)


def explore(
    job: Job, workers: Workers, starts: int, passes: int, particles: int,
    random: np.random.Generator,
) -> list[Climb]:  # fmt: skip
    ones = np.ones(len(job.space))
    sizes = cooling(_HOT * ones, _WARM * ones, passes)
    searches = [Plan(x, sizes) for x in starting_points(job, starts, random)]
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
