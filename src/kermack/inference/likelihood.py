"""`likelihood`: how probable the data are under a model."""

from __future__ import annotations

import datetime
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.ensemble.progress import Progress, progress_bar
from kermack.ensemble.request import MAX_EVENTS, draw_seed, whole_number
from kermack.ensemble.results import attributes, dimensions, with_dates
from kermack.ensemble.threads import thread_count
from kermack.inference.filtering import Passes, log_mean_exp, run_filters
from kermack.inference.problem import Problem, pose
from kermack.model import Model, as_model

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`se` is the Monte Carlo error of `loglik`.

    `diagnostics` has each observation's `conditional_loglik` and `ess` in each replicate.
    `filtered` has each compartment's mean and sd, given the data up to each time.
    """

    loglik: float
    se: float
    diagnostics: xr.Dataset = field(repr=False)
    filtered: xr.Dataset = field(repr=False)


def likelihood(
    model: Model | str | os.PathLike[str],
    data: Any,
    *,
    particles: int = 5000,
    replicates: int = 8,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    method: str | None = None,
    scenario: str | None = None,
    until: float | str | datetime.date | None = None,
    period: float | str | None = None,
    dt: float | str | None = None,
    tolerance: float | None = None,
    max_events: float = MAX_EVENTS,
    threads: int | None = None,
    progress: Progress = None,
) -> Likelihood:
    """The log-likelihood of data, by a bootstrap particle filter.

    Args:
        data: A path or a pandas table, with a column for each key of the model's [observe].
        particles: The size of each filter.
        replicates: How many independent filters. Their spread gives the standard error.
        until: Later observations are left out. The default is the model's.
        period: The time over which each report counts transitions. The default is the data's
            usual spacing.

    The other options are those of `simulate`.
    """
    particles = whole_number(particles, "particles", 1)
    replicates = whole_number(replicates, "replicates", 1)
    seed = draw_seed() if seed is None else whole_number(seed, "seed", 0)
    problem = pose(
        as_model(model), data, until=until, period=period, method=method, parameters=parameters,
        scenario=scenario, dt=dt, tolerance=tolerance, max_events=max_events,
    )  # fmt: skip
    with progress_bar("Filtering", progress) as report:
        passes = run_filters(problem, particles, replicates, seed, thread_count(threads), report)
    return _result(problem, passes, {"seed": seed, "particles": particles})


def _result(problem: Problem, passes: Passes, stated: Mapping[str, Any]) -> Likelihood:
    import xarray as xr

    seen, time = problem.schedule.observed, problem.network.spec.time
    coordinates = {"time": problem.schedule.times[seen]}
    attrs = attributes(problem.request) | stated
    # A stage with no report loses weight only where paths diverge. The next report bears that.
    firsts = np.append(0, np.flatnonzero(seen)[:-1] + 1)
    health = {
        "conditional_loglik": (("replicate", "time"), np.add.reduceat(passes.logliks, firsts, 1)),
        "ess": (("replicate", "time"), passes.ess[:, seen]),
    }
    states, labels = {}, {"statistic": ["mean", "sd"]}
    for array, moments in zip(problem.network.compartments, passes.states, strict=True):
        means, variances = moments[:, seen, 0], moments[:, seen, 1]
        pooled = np.stack([means.mean(0), np.sqrt(variances.mean(0) + means.var(0))])
        labels |= (own := dict(dimensions(array.axes)))
        shape = [len(x) for x in own.values()]
        states[array.name] = ("statistic", "time", *own), pooled.reshape(2, -1, *shape)
    return Likelihood(
        *log_mean_exp(np.array([math.fsum(x) for x in passes.logliks])),
        with_dates(xr.Dataset(health, coordinates, attrs), time),
        with_dates(xr.Dataset(states, coordinates | labels, attrs), time),
    )
