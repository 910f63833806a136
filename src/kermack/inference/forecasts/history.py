"""The reports that a forecast rests on, and what to say about them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kermack.ensemble.results import dimensions, with_dates
from kermack.inference.forecasts.present import Basis
from kermack.inference.likelihoods.problem import Problem

if TYPE_CHECKING:
    import xarray as xr

_FEW_REPORTS, _FAR_FROM_ZERO = 4, 10


def history_of(problem: Problem) -> xr.Dataset:
    """The reports that were used, laid out as simulated ones are."""
    import xarray as xr

    spec, rows = problem.network.spec, problem.schedule.observed
    coordinates, variables = {"time": problem.schedule.times[rows]}, {}
    for stream in problem.schedule.streams:
        own = dict(dimensions(spec.observe[stream.observation.name].head.axes))
        values = stream.values[rows].reshape(-1, *map(len, own.values()))
        variables[stream.observation.name] = ("time", *own), values
        coordinates |= own
    return with_dates(xr.Dataset(variables, coordinates), spec.time)


def data_notes(basis: Basis, step: float) -> list[str]:
    problem = basis.job.problem
    last, time = problem.schedule.times[-1], problem.network.spec.time
    notes, reports = [], int(problem.schedule.observed.sum())
    if reports < _FEW_REPORTS and basis.draws is None:
        notes.append(
            f"With only {reports} report{'s' * (reports > 1)}, the forecast rests mostly on the "
            "model and its priors."
        )
    if basis.origin - last > step / 2:
        notes.append(
            f"The last report is at {time.describe(last)}, and the origin at "
            f"{time.describe(basis.origin)}. The paths spread out from that report."
        )
    return notes


def zero_notes(problem: Problem, paths: xr.Dataset) -> list[str]:
    """A model with heavy tails takes a sudden 0 for a glitch, with no collapse to tell of it."""
    notes = []
    for stream in problem.schedule.streams:
        name, last = stream.observation.name, stream.values[stream.present][-1:]
        if name in paths and len(last) and not last.any():
            totals = paths[name].values[:, 0].reshape(paths.sizes["replicate"], -1).sum(axis=1)
            if np.quantile(totals, 0.025) >= _FAR_FROM_ZERO:
                notes.append(
                    f"The last report of '{name}' is 0, and the forecast is far above that. It "
                    "does not hold if reporting has stopped."
                )
    return notes
