"""Takagi and Mark: the deterministic SIR model, and birth and death with immigration."""

from __future__ import annotations

import kermack as km
from kermack.papers.frame import (
    Citation,
    Claim,
    Correction,
    Figure,
    Heading,
    Model,
    Parts,
    Settings,
    Table,
    mean_of,
)

CITATION = Citation(
    "H. Takagi and B. L. Mark", "Stochastic Process Modeling of the Infectious Disease Pandemic"
)


def reproduce(settings: Settings) -> Parts:
    yield Heading("Birth and death with immigration")
    yield Model("bdi")
    runs = km.simulate("bdi", until=5, replicates=settings.size(10**5, 10**4), seed=settings.seed)
    removed = mean_of(runs["R"].sel(time=5))
    exact = km.moments("bdi", times=[5])["expected"].sel(time=5, compartment="R")
    yield Figure("runs", km.plot(runs), "Runs of the process.")
    yield Table("means", "The mean removed at t = 5.", ["Exact", "Runs"], [[exact, removed]])
    yield Claim("growth", "E[R] at t = 5", "R grows", removed, above=0)
    yield Correction(
        "mean-removed",
        "A sign in E[R]",
        printed="(ν/a)(E + at − 1)",
        right="(ν/a)(E − at − 1)",
        quantity="E[R] at t = 5",
        as_printed=float(exact) + 2 * 0.2 * 0.2 * 5 / 0.3,
        routes={"Moment equations": exact, "Simulation": removed},
    )
