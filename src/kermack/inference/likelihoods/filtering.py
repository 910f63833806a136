"""Runs independent particle filters, and pools what they find."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack import lanes
from kermack.ensemble.cluster import on_cluster
from kermack.ensemble.memory import check_particles
from kermack.ensemble.progress import Report
from kermack.ensemble.threads import share_out
from kermack.inference.likelihoods.problem import Problem
from kermack.inference.likelihoods.resampling import kernels
from kermack.inference.likelihoods.swarm import Swarm
from kermack.model.nodes import Floats


@dataclass(frozen=True)
class Passes:
    """Each array is by filter and stage, and a compartment's also by moment and element."""

    logliks: Floats
    ess: Floats
    states: list[Floats]


def run_filters(
    problem: Problem, particles: int, replicates: int, seed: int, threads: int, report: Report,
    client: Any = None,
) -> Passes:  # fmt: skip
    passes = _blank(problem, replicates)
    if client:
        filters = on_cluster(client, _alone, (problem, particles, seed), range(replicates), report)
        for number, found in enumerate(filters):
            for target, rows in zip(_arrays(passes), _arrays(found), strict=True):
                target[number] = rows[0]
        return passes
    # Whole filters side by side never wait for each other, if there are enough to go round.
    apart = min(threads, replicates) if replicates % threads == 0 or replicates > 4 * threads else 1
    check_particles(problem.request.plan, particles * apart)

    def one(number: int) -> Iterator[float]:
        return _filter(problem, particles, [seed, number], threads // apart, passes, number)

    share_out(range(replicates), one, apart, report)
    return passes


def _blank(problem: Problem, filters: int) -> Passes:
    shape = filters, len(problem.schedule.times)
    states = [np.empty((*shape, 2, x.size)) for x in problem.network.compartments]
    return Passes(np.empty(shape), np.empty(shape), states)


def _arrays(passes: Passes) -> list[Floats]:
    return [passes.logliks, passes.ess, *passes.states]


def _alone(shared: tuple[Problem, int, int], number: int) -> Passes:
    problem, particles, seed = shared
    check_particles(problem.request.plan, particles)
    passes = _blank(problem, 1)
    for _ in _filter(problem, particles, [seed, number], 1, passes, 0):
        pass
    return passes


def _filter(
    problem: Problem, particles: int, seed: list[int], threads: int, passes: Passes, row: int
) -> Iterator[float]:
    """Fills one row of the passes, and yields after each stage."""
    stages, summarize = len(problem.schedule.times), kernels(lanes.host())[2]
    with Swarm(problem, problem.request.values, particles, seed, threads=threads) as swarm:
        summaries = [
            summarize.bind(x, swarm.weights, particles, x.shape[1], out[row])
            for x, out in zip(swarm.outputs, passes.states, strict=False)
        ]
        for stage in range(stages):
            health = swarm.step(stage)
            passes.logliks[row, stage], passes.ess[row, stage] = health.loglik, health.ess
            for summary in summaries:
                summary(stage)
            yield (stage + 1) / stages


def log_mean_exp(logliks: Floats) -> tuple[float, float]:
    """The log of the mean likelihood, which is unbiased, and its jackknife standard error."""

    def pooled(x: Floats) -> float:
        return float(x.max() + math.log(math.fsum(map(math.exp, x - x.max())) / len(x)))

    if not np.isfinite(logliks).any():
        return -math.inf, math.nan
    if len(logliks) == 1 or np.isfinite(logliks).sum() == 1:
        return pooled(logliks), math.nan if len(logliks) == 1 else math.inf
    others = [pooled(np.delete(logliks, x)) for x in range(len(logliks))]
    return pooled(logliks), float(np.std(others) * math.sqrt(len(logliks) - 1))
