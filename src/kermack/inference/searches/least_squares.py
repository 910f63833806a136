"""Least squares: the likelihood of independent normal errors with one unknown variance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kermack.errors import DataError
from kermack.inference.fits.job import Job
from kermack.inference.fits.result import Findings
from kermack.inference.fits.tasks import Workers
from kermack.inference.searches.cutoffs import f_test
from kermack.inference.searches.search import search
from kermack.inference.searches.surface import surface_of
from kermack.model.nodes import Floats


def run(job: Job, workers: Workers) -> Findings:
    """Intervals rest on the F test (Bates and Watts 1988), which is exact for a linear model."""
    surface = surface_of(job, workers.threads)
    count = len(surface.observed)
    if (spare := count - len(job.space)) < 1:
        raise DataError(
            f"Least squares needs more observations than unknowns, and has {count} for "
            f"{len(job.space)}. Estimate fewer, or add data."
        )
    found = search(surface, workers, np.full(len(job.space), f_test(count, spare)))
    residuals = surface.residuals(job.space.to_box(np.array(list(found.estimates.values()))))
    squares = math.fsum(np.nansum(x**2) for x in residuals)
    perfect = squares < 1e-10 * (surface.observed**2).sum()
    return replace(
        found,
        statistics={**found.statistics, "rss": squares, "error": math.sqrt(squares) / count},
        notes=found.notes + (() if perfect else _runs_note(residuals, squares, count)),
    )


def _runs_note(residuals: Sequence[Floats], squares: float, count: int) -> tuple[str, ...]:
    columns = [column[~np.isnan(column)] for x in residuals for column in x.T]
    correlation = sum(x[1:] @ x[:-1] for x in columns) / squares
    if correlation < max(0.3, 3 / math.sqrt(count)):
        return ()
    return (
        f"Each residual resembles the one before (correlation {correlation:.2f}), as with "
        "cumulative counts or a model that misses the shape. Least squares takes them to be "
        "independent, so the intervals are too narrow.",
    )
