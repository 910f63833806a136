"""The table of estimators. Each is a module with `run(job, workers) -> Findings`."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from kermack.ensemble.request import whole_number
from kermack.errors import ModelError, listing, suggestion
from kermack.model.fields import shown

if TYPE_CHECKING:
    from kermack.inference.fits.job import Job
    from kermack.inference.fits.result import Findings
    from kermack.inference.fits.tasks import Workers


@dataclass(frozen=True)
class Algorithm:
    """`defaults` names its options. Each is a count, or a flag. None leaves it to the module."""

    module: str
    defaults: Mapping[str, int | None]

    def run(self, job: Job, workers: Workers) -> Findings:
        module = importlib.import_module(f"kermack.inference.{self.module}")
        found: Findings = module.run(job, workers)
        return found


_SEARCH = {"starts": 6, "iterations": 200, "replicates": None, "profile": True}

ALGORITHMS = {
    "least-squares": Algorithm("searches.least_squares", _SEARCH),
    "mle": Algorithm("searches.mle", _SEARCH),
    "if2": Algorithm(
        "stochastic.if2",
        {"starts": 16, "iterations": 30, "particles": None, "replicates": 10, "profile": True},
    ),
    "pmcmc": Algorithm(
        "stochastic.pmcmc",
        {"chains": 4, "iterations": None, "warmup": 600, "particles": None, "replicates": 10},
    ),
}


def own_options(name: object, given: Mapping[str, Any]) -> dict[str, Any]:
    """An algorithm's options, checked, with its defaults for those that are None."""
    if not isinstance(name, str) or name not in ALGORITHMS:
        raise ModelError(f"Unknown algorithm '{name}'. {suggestion(name, ALGORITHMS)}")
    options = dict(ALGORITHMS[name].defaults)
    for key, value in given.items():
        if value is None:
            continue
        if key not in options:
            others = listing(x for x, other in ALGORITHMS.items() if key in other.defaults)
            advice = f"Leave it out, or use {others}." if others else suggestion(key, options)
            raise ModelError(f"Algorithm '{name}' has no option {key}. {advice}")
        if not isinstance(options[key], bool):
            value = whole_number(value, key, 1)
        elif not isinstance(value, bool):
            raise ModelError(f"{key} must be True or False, but is {shown(value)}.")
        options[key] = value
    return options
