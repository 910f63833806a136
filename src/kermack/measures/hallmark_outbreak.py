"""The hallmarks that are read off runs from the model's own start."""

from __future__ import annotations

import math
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.engines.methods import METHODS
from kermack.errors import listing
from kermack.measures.hallmark_report import Hallmark, figure
from kermack.measures.hallmark_study import Study, Undefined
from kermack.measures.intervals import mean_of
from kermack.measures.outbreaks import chance
from kermack.model.nodes import Floats

if TYPE_CHECKING:
    import xarray as xr

SHOWN_RUNS = 10
_IMPORTS_IN_A_RUN = 10


def curves(axis: str, points: Floats, **lines: Any) -> xr.Dataset:
    """Lines over one axis. One with a row for each run is cut to the first few."""
    import xarray as xr

    variables = {
        name: (("replicate", axis), x[:SHOWN_RUNS].copy()) if np.ndim(x) == 2 else (axis, x)
        for name, x in lines.items()
    }
    return xr.Dataset(variables, {axis: points})


def _products(a: Floats, b: Floats) -> Floats:
    """By run and time. Their mean over runs is the covariance, without bias."""
    return np.asarray((a - a.mean(axis=0)) * (b - b.mean(axis=0)) * len(a) / (len(a) - 1))


def variability(study: Study) -> Hallmark:
    _, infected = study.outbreak
    squares, levels = _products(infected, infected).mean(axis=1), infected.mean(axis=1)
    if not levels.mean() > 0:
        raise Undefined("No one is ever infected.")
    value = low = high = math.sqrt(squares.mean()) / float(levels.mean())
    if value:  # the delta method, on the log scale
        change = mean_of(squares / squares.mean() / 2 - levels / levels.mean() + 0.5)
        low, high = value * math.exp(change.low), value * math.exp(change.high)
    reference, theory = math.nan, ""
    if study.predicted:
        means, covariances, theory = study.predicted
        reference = math.sqrt(covariances[:, 1, 1].mean()) / float(means[:, 1].mean())
    first, last = map(figure, study.times[[0, -1]])
    definition = (
        "the sd of I between runs over its mean, with the variance and the mean each averaged over "
        f"the outputs from t = {first} to {last}."
    )
    lines = curves("time", study.times, I=infected, mean=infected.mean(axis=0))
    return Hallmark(value, low, high, definition, len(infected), reference, theory, curves=lines)


def outbreak_covariance(study: Study) -> Hallmark:
    products = _products(*study.outbreak)
    lines = {"measured": products.mean(axis=0)}
    reference, theory = math.nan, ""
    if study.predicted:
        _, covariances, theory = study.predicted
        lines["predicted"], reference = covariances[:, 0, 1], float(covariances[:, 0, 1].mean())
    definition = (
        "that of S and I between runs, averaged over the outputs. It is not a stationary "
        f"covariance. {study.endemic}"
    )
    found = mean_of(products.mean(axis=1))
    return Hallmark(
        found.value, found.low, found.high, definition, len(products), reference, theory,
        curves=curves("time", study.times, **lines),
    )  # fmt: skip


def require_counts(study: Study) -> None:
    if not METHODS[study.method].counts:
        raise Undefined(f"Method '{study.method}' does not count individuals, so none is the last.")


def extinction(study: Study) -> Hallmark:
    """With no imports."""
    _require_separate_imports(study)
    if not (imports := study.infection.imports):
        return _absence(study, study.outbreak[1], "with no imports")
    _, infected = study.run(study.times, spec=study.with_imports(0))
    return _absence(study, infected, f"without {listing(imports)}")


def extinction_with_imports(study: Study, rate: float | None) -> Hallmark:
    """With the model's own imports, unless it has none or a rate is given."""
    require_counts(study)
    if study.importing and rate is None:
        return _absence(study, study.outbreak[1], f"with {listing(study.importing)}")
    _require_separate_imports(study)
    rate = rate or _IMPORTS_IN_A_RUN / float(study.times[-1] - study.times[0])
    _, infected = study.run(study.times, spec=study.with_imports(rate))
    unit = study.network.spec.time.unit or "unit of time"
    added = f"with {rate:.3g} imported cases per {unit}"
    own = study.infection.imports
    return _absence(study, infected, added + f" instead of {listing(own)}" * bool(own))


def _require_separate_imports(study: Study) -> None:
    require_counts(study)
    if mixed := [name for name in study.importing if name not in study.infection.imports]:
        raise Undefined(
            f"{listing(mixed)} makes cases even when no one is infected. Give those imports a "
            "transition of their own, so that they can be taken out."
        )


def _absence(study: Study, infected: Floats, condition: str) -> Hallmark:
    value, low, high = astuple(chance(infected[:, -1] == 0))
    definition = (
        f"the chance that no one is infected at t = {figure(study.times[-1])}, {condition}."
    )
    definition += " The model's events still fire." * bool(study.network.events)
    lines = curves("time", study.times, absent=(infected == 0).mean(axis=0))
    return Hallmark(value, low, high, definition, len(infected), curves=lines)
