"""Maximum likelihood, where that needs no particles."""

from __future__ import annotations

from scipy.special import chdtri

from kermack.inference.job import Job
from kermack.inference.result import Findings
from kermack.inference.search import search
from kermack.inference.surface import surface_of
from kermack.inference.tasks import Workers


def run(job: Job, workers: Workers) -> Findings:
    """Intervals rest on Wilks's (1938) theorem."""
    return search(surface_of(job, workers.threads), workers, float(chdtri(1, 0.05)) / 2)
