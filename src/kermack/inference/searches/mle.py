"""Maximum likelihood, where that needs no particles."""

from __future__ import annotations

from kermack.inference.fits.job import Job
from kermack.inference.fits.result import Findings
from kermack.inference.fits.tasks import Workers
from kermack.inference.searches.cutoffs import drops
from kermack.inference.searches.search import search
from kermack.inference.searches.surface import surface_of


def run(job: Job, workers: Workers) -> Findings:
    return search(surface_of(job, workers.threads), workers, drops(job))
