"""The reports that a model predicts, beside those that were made."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from kermack.engines.observing import draw_reports
from kermack.ensemble.memory import check_particles
from kermack.ensemble.progress import Report
from kermack.inference.likelihoods.paths import Arguments, expected
from kermack.inference.likelihoods.problem import Problem
from kermack.inference.likelihoods.schedule import Reports
from kermack.inference.likelihoods.swarm import Health, Swarm
from kermack.lanes import seed_streams
from kermack.model.nodes import Floats

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
DRAWS = 2000


@dataclass(frozen=True, eq=False)
class Predicted:
    """For one stream: `bands` by level, stage and site, and `chance` by stage and site.

    The chance is that of a report at least as far out: twice the smaller tail.
    """

    bands: Floats
    chance: Floats


def along_path(arguments: Arguments, seed: int) -> dict[Reports, Predicted]:
    """Where only the reports are random."""
    found = {x: _blank(x) for x in arguments}
    for number, (stream, own) in enumerate(arguments.items()):
        for stage in np.flatnonzero(stream.present).tolist():
            copies = [np.tile(x[stage], (DRAWS, 1)) for x in own]
            # The same random numbers at every stage, so that the bands are as smooth as the path.
            _enter(found[stream], stream, stage, copies, [seed, number])
    return found


def about_curve(arguments: Arguments, sd: float) -> dict[Reports, Predicted]:
    """With the normal errors that least squares assumes."""
    found, sd = {}, max(sd, np.finfo(float).tiny ** 0.5)
    for stream, own in arguments.items():
        curve = expected(stream, *own)
        bands = curve + sd * ndtri(LEVELS)[:, None, None]
        found[stream] = Predicted(bands, 2 * ndtr(-abs(stream.values - curve) / sd))
    return found


def by_particles(
    problem: Problem, particles: int, seed: int, threads: int, report: Report, *, guided: bool
) -> tuple[dict[Reports, Predicted], list[Health]]:
    """One step ahead of a filter if `guided`. Otherwise the particles never see the data."""
    check_particles(problem.request.plan, particles)
    found, healths = {x: _blank(x) for x in problem.arguments}, []
    blind = {
        replace(stream, values=np.full_like(stream.values, math.nan)): at
        for stream, at in problem.arguments.items()
    }
    posed = problem if guided else replace(problem, arguments=blind)
    values, stages = problem.request.values, len(problem.schedule.times)
    # Spread over the swarm, because neighbors share their ancestors.
    some = np.linspace(0, particles - 1, min(particles, DRAWS)).astype(int)
    with Swarm(posed, values, particles, [seed, guided], threads=threads, forgiving=True) as swarm:
        for stage in range(stages):
            healths.append(swarm.step(stage))
            for number, stream in _reporting(problem, stage):
                drawn = [x[some] for x in swarm.outputs[problem.arguments[stream]]]
                _enter(found[stream], stream, stage, drawn, [seed, number, stage])
            report((stage + 1) / stages)
    return found, healths


def _reporting(problem: Problem, stage: int) -> Iterator[tuple[int, Reports]]:
    streams = enumerate(problem.schedule.streams)
    return ((number, x) for number, x in streams if not np.isnan(x.values[stage]).all())


def _blank(stream: Reports) -> Predicted:
    shape = stream.values.shape
    return Predicted(np.full((len(LEVELS), *shape), math.nan), np.full(shape, math.nan))


def _enter(
    found: Predicted, stream: Reports, stage: int, arguments: Sequence[Floats], seed: list[int]
) -> None:
    """Draws reports from arguments by run and site. Runs that cannot give one are left out."""
    runs = [np.ascontiguousarray(x[:, None]) for x in arguments]
    draw_reports(stream.observation, runs, seed_streams(seed, np.arange(len(runs[0]))))
    drawn, reported = runs[0][:, 0], stream.values[stage]
    if len(drawn := drawn[np.isfinite(drawn).all(axis=1)]):
        found.bands[:, stage] = np.quantile(drawn, LEVELS, axis=0, method="inverted_cdf")
        tail = np.minimum((drawn <= reported).mean(axis=0), (drawn >= reported).mean(axis=0))
        found.chance[stage] = np.minimum(2 * tail, 1)
