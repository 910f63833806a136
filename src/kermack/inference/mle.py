"""Maximum likelihood, where that needs no particles."""

from __future__ import annotations

from kermack.inference.cutoffs import drops
from kermack.inference.job import Job
from kermack.inference.result import Findings
from kermack.inference.search import search
from kermack.inference.surface import surface_of
from kermack.inference.tasks import Workers


def run(job: Job, workers: Workers) -> Findings:
    return search(surface_of(job, workers.threads), workers, drops(job))
