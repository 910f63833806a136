"""Runs independent particle filters, and pools what they find."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kermack import lanes
from kermack.ensemble.memory import check_particles
from kermack.ensemble.progress import Report
from kermack.ensemble.threads import share_out
from kermack.inference.problem import Problem
from kermack.inference.resampling import kernels
from kermack.inference.swarm import Swarm
from kermack.model.nodes import Floats


@dataclass(frozen=True)
class Passes:
    """Each array is by filter and stage, and a compartment's also by moment and element."""

    logliks: Floats
    ess: Floats
    states: list[Floats]


def run_filters(
    problem: Problem, particles: int, replicates: int, seed: int, threads: int, report: Report
) -> Passes:
    shape = replicates, len(problem.schedule.times)
    states = [np.empty((*shape, 2, x.size)) for x in problem.network.compartments]
    passes, summarize = Passes(np.empty(shape), np.empty(shape), states), kernels(lanes.host())[2]
    # Whole filters side by side never wait for each other, if there are enough to go round.
    apart = min(threads, replicates) if replicates % threads == 0 or replicates > 4 * threads else 1
    check_particles(problem.request.plan, particles * apart)

    def one(number: int) -> Iterator[float]:
        values, crew = problem.request.values, threads // apart
        with Swarm(problem, values, particles, [seed, number], threads=crew) as swarm:
            summaries = [
                summarize.bind(x, swarm.weights, particles, x.shape[1], out[number])
                for x, out in zip(swarm.outputs, states, strict=False)
            ]
            for stage in range(shape[1]):
                health = swarm.step(stage)
                passes.logliks[number, stage], passes.ess[number, stage] = health.loglik, health.ess
                for summary in summaries:
                    summary(stage)
                yield (stage + 1) / shape[1]

    share_out(range(replicates), one, apart, report)
    return passes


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
