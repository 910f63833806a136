"""Reads from runs what became of each patch."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields

import numpy as np
import xarray as xr

from kermack.ensemble.request import Request
from kermack.errors import ModelError, SimulationError
from kermack.measures.arrival import arrival_times, overshot, peak_times
from kermack.measures.delays import Outcomes
from kermack.measures.patches import Patches
from kermack.model.fields import as_positive
from kermack.model.nodes import Array, Floats

_EXAMPLE_VALUES = 10_000_000


@dataclass(frozen=True)
class Reader:
    """Reduces runs to their outcomes, so that no more than a batch is ever held."""

    patches: Patches
    values: Mapping[Array, Floats]  # at the start
    population: Floats
    threshold: float
    major: float

    @staticmethod
    def of(patches: Patches, request: Request, threshold: float | None, major: float) -> Reader:
        values = {array: x.reshape(-1) for array, x in request.values.items()}
        population = patches.total(values, patches.network.compartments)
        if threshold is None:
            threshold = 1e-3 if 0 < population.max() < 1.001 and not _whole(values, patches) else 1
        if (major := as_positive(major, "major")) >= 1:
            raise ModelError(f"major is a share of a patch, below 1, but is {major:g}.")
        return Reader(patches, values, population, as_positive(threshold, "threshold"), major)

    def read(
        self, batches: Iterable[xr.Dataset], request: Request
    ) -> tuple[Outcomes, xr.DataArray]:
        """Also returns the infected in the first run that had a major outbreak, if any had."""
        times, parts, example, telling = request.times, [], None, False
        for batch in batches:
            infected, cases = self.patches.curves(batch)
            del batch
            if not np.isfinite(cases[:, -1]).all():
                raise SimulationError(
                    "Some runs diverged, so they have no peaks. Use a smaller dt."
                )
            arrival = arrival_times(times, cases, self.threshold, counts=request.method.counts)
            reached = np.isfinite(arrival)
            peak = peak_times(times, infected, smooth=request.method.emit is None)
            major = reached & (cases[:, -1] > self.major * self.population * (1 + 1e-12))
            active = infected[:, -1] >= min(self.threshold, 1) / 2
            abrupt = overshot(cases, max(self.threshold, float(request.method.counts)))
            parts.append(Outcomes(arrival, np.where(reached, peak, np.nan), major, active, abrupt))
            if not telling:
                chosen = infected[major.any(axis=1).argmax()]
                example, telling = self._example(times, chosen), bool(major.any())
            del infected, cases
        assert example is not None
        joined = (np.concatenate([getattr(x, f.name) for x in parts]) for f in fields(Outcomes))
        return Outcomes(*joined), example

    def _example(self, times: Floats, infected: Floats) -> xr.DataArray:
        kept = slice(None, None, -(-infected.size // _EXAMPLE_VALUES))
        unit = self.patches.network.spec.time.unit
        coordinates = {"time": ("time", times[kept], {"unit": unit}), **self.patches.coordinates}
        values = infected[kept].astype(np.float32).reshape(-1, *self.patches.shape)
        return xr.DataArray(values, coordinates, list(coordinates), "infected")


def _whole(values: Mapping[Array, Floats], patches: Patches) -> bool:
    """A lattice of single people has populations of 1 too."""
    return not any((values[x] % 1).any() for x in patches.network.compartments)
