"""What an outbreak came to in each run: its cases, its peak, and whether it fizzled."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import ModelError, listing
from kermack.model.infection import Infection

if TYPE_CHECKING:
    import xarray as xr

MINOR_SHARE = 0.1
"""An outbreak is minor if it reaches no more than this share of the population."""

_Z = 1.959963984540054  # the normal law's 97.5% point


@dataclass(frozen=True)
class Variation:
    """How a number varies among the runs in which it is finite."""

    runs: int
    mean: float
    q05: float
    median: float
    q95: float


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo estimate and its 95% confidence interval."""

    value: float
    low: float
    high: float


def variation(sample: ArrayLike) -> Variation:
    values = np.asarray(sample, float)
    values = values[np.isfinite(values)]
    if not len(values):
        return Variation(0, math.nan, math.nan, math.nan, math.nan)
    # Each quantile is a value that some run had, so a count stays whole.
    quantiles = np.quantile(values, [0.05, 0.5, 0.95], method="inverted_cdf")
    with np.errstate(over="ignore"):
        return Variation(len(values), float(values.mean()), *map(float, quantiles))


def chance(hits: ArrayLike) -> Estimate:
    """The share of true values, with Wilson's (1927) interval, which holds near 0 and 1."""
    runs, share = np.size(hits), float(np.mean(np.asarray(hits)))
    weight = _Z**2 / runs
    center = (share + weight / 2) / (1 + weight)
    half = math.sqrt(weight * (share * (1 - share) + weight / 4)) / (1 + weight)
    return Estimate(share, center - half if share else 0.0, center + half if share < 1 else 1.0)


def strata(variable: xr.DataArray) -> tuple[Hashable, ...]:
    """The model's own dimensions, which follow time in a result."""
    return variable.dims[variable.dims.index("time") + 1 :]


def compared(variable: xr.DataArray) -> tuple[Hashable, ...]:
    """The dimensions of scenarios and sweeps."""
    return tuple(x for x in variable.dims[: variable.dims.index("time")] if x != "replicate")


def total(runs: xr.Dataset, names: Iterable[str]) -> xr.DataArray:
    """The sum of some variables over all their strata."""
    names = list(names)
    if missing := [name for name in names if name not in runs.data_vars]:
        raise ModelError(f"The runs do not hold {listing(missing)}. Add that to record.")
    first, *others = (
        x.sum(strata(x), skipna=False) if strata(x) else x for x in runs[names].values()
    )
    return sum(others, first)


def peak(curve: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The height of a curve's highest output, and the first time at which it stands."""
    height = curve.max("time", skipna=False)
    first = curve.values.argmax(curve.get_axis_num("time"))
    return height, height.copy(
        data=np.where(height.isnull(), math.nan, curve["time"].values[first])
    )


def new_cases(runs: xr.Dataset, infection: Infection) -> xr.DataArray:
    """All infections from the start to the last output, imported ones included."""
    return total(runs, infection.transmissions + infection.imports).sum("time", skipna=False)


def fizzled(runs: xr.Dataset, infection: Infection, compartments: Iterable[str]) -> xr.DataArray:
    """Whether infection is gone by the last output, after only a minor outbreak.

    The first output must be the start: it gives the first cases and the population.
    """
    ends = runs.isel(time=[0, -1])
    infected = total(ends, infection.infected)
    size = total(ends, infection.cases).isel(time=0, drop=True) + new_cases(runs, infection)
    people = [x for x in compartments if x not in infection.reservoirs]
    population = total(ends, people).isel(time=0, drop=True)
    return (infected.isel(time=-1, drop=True) == 0) & (size <= MINOR_SHARE * population)
