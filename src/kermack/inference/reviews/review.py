"""Sets a fitted model beside its data and a benchmark: all that a report on it needs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kermack.ensemble.progress import Progress, Report, part_of, progress_bar
from kermack.ensemble.threads import thread_count
from kermack.errors import KermackWarning, ModelError
from kermack.inference.fits.fitting import job_of
from kermack.inference.fits.job import Job
from kermack.inference.fits.result import Fit
from kermack.inference.fits.space import Space
from kermack.inference.likelihoods.columns import column_names
from kermack.inference.likelihoods.exact import exact_logliks, obstacle
from kermack.inference.likelihoods.paths import Paths, path_logliks, residuals
from kermack.inference.likelihoods.problem import Problem
from kermack.inference.likelihoods.schedule import Reports
from kermack.inference.particles import EXACT_COUNTS, USUAL
from kermack.inference.reviews import predictions
from kermack.inference.reviews.benchmark import Benchmark, benchmark
from kermack.inference.reviews.predictions import DRAWS, Predicted
from kermack.inference.searches.surface import surface_of
from kermack.model.nodes import Floats


@dataclass(frozen=True, eq=False)
class Column:
    """The reports in one column of the data, and their bands by level.

    `free` bands are from the start alone, and those `ahead` from the data before each report.
    """

    name: str
    stages: NDArray[np.intp]
    reported: Floats
    free: Floats
    ahead: Floats | None
    chance: Floats

    @property
    def nearest(self) -> Floats:
        """The bands that `chance` refers to."""
        return self.free if self.ahead is None else self.ahead

    @property
    def inside(self) -> NDArray[np.bool_]:
        return np.asarray((self.nearest[0] <= self.reported) & (self.reported <= self.nearest[-1]))


@dataclass(frozen=True, eq=False)
class Review:
    """`problem` is at the estimates. `notices` are about the data.

    `logliks` is by stage. So is `survival`, the effective share of a filter's particles.
    """

    fit: Fit
    problem: Problem
    space: Space
    columns: tuple[Column, ...]
    logliks: Floats
    survival: Floats | None
    benchmark: Benchmark | str
    notices: tuple[str, ...]

    @property
    def squares(self) -> bool:
        return self.fit.algorithm == "least-squares"

    @property
    def parameters(self) -> int:
        """Least squares also estimates the variance."""
        return len(self.space) + self.squares

    def worst(self, count: int) -> list[dict[str, Any]]:
        """The least likely reports. Beyond all the draws, the distance in band widths decides."""
        ranked = []
        for column in self.columns:
            low, _, middle, _, high = column.nearest
            far = abs(column.reported - middle) / np.where(high > low, high - low, 1)
            for at in np.lexsort((-far, column.chance))[:count]:
                row = {
                    "column": column.name,
                    "time": self.problem.schedule.times[column.stages[at]],
                }
                row |= {"reported": column.reported[at], "median": middle[at]}
                row |= {"low": low[at], "high": high[at], "chance": column.chance[at]}
                ranked.append(((np.nan_to_num(column.chance[at]), -far[at]), row))
        return [row for _, row in sorted(ranked, key=lambda x: x[0])[:count]]


def review(fit: Fit, progress: Progress = None, *, threads: int | None = None) -> Review:
    if not isinstance(fit, Fit):
        raise ModelError(
            f"Expected a result of fit or load_fit, but found {type(fit).__name__}. Open a saved "
            "fit with load_fit."
        )
    job = job_of(fit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KermackWarning)
        posed, space = job.problem, job.space  # the fit gave these warnings already
    notices = dict.fromkeys(str(x.message) for x in caught if x.category is KermackWarning)
    with warnings.catch_warnings(), progress_bar("Checking the fit", progress) as report:
        warnings.simplefilter("ignore", KermackWarning)
        values = posed.values(space.overrides(np.array([fit.estimates[x] for x in space.names])))
        problem = replace(posed, request=replace(posed.request, values=values))
        free, ahead, logliks, survival = _predict(job, problem, thread_count(threads), report)
    rival = benchmark(problem.schedule, squares=job.squares)
    columns = tuple(_columns(free, ahead))
    return Review(fit, problem, space, columns, logliks, survival, rival, tuple(notices))


Streams = Mapping[Reports, Predicted]


def _predict(
    job: Job, problem: Problem, threads: int, report: Report
) -> tuple[Streams, Streams | None, Floats, Floats | None]:
    values, exact = problem.request.values, not job.squares and not obstacle(problem)
    if job.algorithm in ("least-squares", "mle") and not exact:
        paths = surface_of(job, threads).paths
    elif not problem.request.method.emit:
        paths = Paths(problem)
    else:
        count = EXACT_COUNTS if exact else max(USUAL, job.options.get("particles") or 0)
        (free, _), (ahead, healths) = (
            predictions.by_particles(problem, n, job.seed, threads, part_of(report, x, 2), guided=x)
            for x, n in ((False, DRAWS), (True, count))
        )
        if job.algorithm == "mle":
            return free, ahead, exact_logliks(problem, values), None
        logliks, survival = np.array([(x.loglik, x.ess / count) for x in healths]).T
        return free, ahead, logliks, survival
    arguments = paths.arguments(paths.solve(values))
    if not job.squares:
        logliks = path_logliks(problem, arguments)
        return predictions.along_path(arguments, job.seed), None, logliks, None
    squares = np.concatenate(residuals(arguments), axis=1) ** 2
    variance = max(float(np.nanmean(squares)), np.finfo(float).tiny)
    logliks = -0.5 * np.nansum(squares / variance + math.log(math.tau * variance), axis=1)
    return predictions.about_curve(arguments, math.sqrt(variance)), None, logliks, None


def _columns(free: Streams, ahead: Streams | None) -> Iterator[Column]:
    for stream, predicted in free.items():
        nearest = ahead[stream] if ahead else predicted
        for site, name in enumerate(column_names(stream.observation)):
            if len(at := np.flatnonzero(~np.isnan(stream.values[:, site]))):
                bands = predicted.bands[:, at, site], nearest.bands[:, at, site] if ahead else None
                yield Column(name, at, stream.values[at, site], *bands, nearest.chance[at, site])
