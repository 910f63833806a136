"""How far the mean of an ensemble lies from data.

The error is that of Ang (2007): E = sqrt(sum of squares) / n over the n observations. Where paths
have no boundary, only his admissible ones count: those whose values do not sum to less than 0.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.ensemble.progress import Report
from kermack.ensemble.threads import thread_count
from kermack.errors import SimulationError
from kermack.inference.likelihoods.columns import column_names
from kermack.inference.likelihoods.implied import with_observations
from kermack.inference.likelihoods.paths import Paths, expected
from kermack.inference.likelihoods.problem import pose
from kermack.model import Model
from kermack.model.nodes import Floats

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Column:
    """One column's reports, and what each admissible run expects of them, as runs by times."""

    times: Floats
    observed: Floats
    expected: Floats

    @property
    def mean(self) -> Floats:
        return np.asarray(self.expected.mean(axis=0))


@dataclass(frozen=True)
class Misfit:
    columns: Mapping[str, Column]
    admissible: int
    observations: int
    error: float


def misfit(
    model: Model, data: pd.DataFrame, *, replicates: int, seed: int, report: Report, **options: Any
) -> Misfit:
    """`options` are those of `pose`. Data are matched to the model as in least squares."""
    problem = pose(with_observations(model, data, options.get("scenario")), data, **options)
    with np.errstate(all="ignore"):
        paths = Paths(problem, replicates, seed, thread_count(None))
        solved = paths.solve(problem.request.values, report)
        found, kept = {}, np.ones(replicates, bool)
        for stream in problem.schedule.streams:
            means = expected(stream, *paths.each_run(stream, solved))
            for site, name in enumerate(column_names(stream.observation)):
                if (seen := ~np.isnan(stream.values[:, site])).any():
                    observed, own = stream.values[seen, site], means[:, seen, site]
                    found[name] = problem.schedule.times[seen], observed, own
                    unbounded = problem.network.spec.boundary == "none" and observed.min() >= 0
                    kept &= np.isfinite(own).all(axis=1) & ~(unbounded & (own.sum(axis=1) < 0))
        if not kept.any():
            raise SimulationError(
                "No run is admissible: each diverged, or sums to less than 0. Lower the noise, or "
                "ask for more runs."
            )
        columns = {name: Column(t, y, own[kept]) for name, (t, y, own) in found.items()}
        residuals = np.concatenate([x.observed - x.mean for x in columns.values()])
    return Misfit(columns, int(kept.sum()), len(residuals), math.hypot(*residuals) / len(residuals))
