"""What a fit found."""

from __future__ import annotations

import html
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from kermack.model import Model
from kermack.model.nodes import Floats

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from kermack.inference.fits.space import Space


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """What an algorithm hands back."""

    estimates: Mapping[str, float]
    intervals: Mapping[str, tuple[float, float]]
    loglik: float
    se: float
    converged: bool
    notes: tuple[str, ...]
    draws: xr.Dataset
    traces: xr.Dataset | None = None
    profiles: xr.Dataset | None = None
    posterior: xr.Dataset | None = None
    statistics: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Findings):
    """A model fitted to data.

    Attributes:
        estimates: Each estimated number, by name.
        intervals: Its 95% interval. An end that the data leave open is the end of the range.
        loglik: The log-likelihood at the estimates, and `se` its Monte Carlo error.
        notes: Sentences on what to know before using the result.
        draws: Equally weighted sets of parameters, over `draw`, that carry their uncertainty.
        traces: `value` by start, iteration and parameter, and `loglik` by start and iteration.
        profiles: `value` and `loglik` by parameter and point, padded with NaN.
        posterior: Each parameter by chain and draw.
        statistics: Further figures of the algorithm, such as `rss` and `error`.
        options: Those of the call to `fit`, with the defaults and the seed filled in.
    """

    model: Model
    data: pd.DataFrame
    algorithm: str
    options: Mapping[str, Any]

    @property
    def parameters(self) -> dict[str, Any]:
        """The given parameters and then the estimates, ready to pass to `simulate`."""
        given = self.options.get("parameters", {})
        return {**{k: x for k, x in given.items() if k not in self.estimates}, **self.estimates}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder that `load_fit` opens on any machine. It may replace an earlier fit."""
        from kermack.inference.fits.storage import save_fit

        save_fit(self, path)

    def _heading(self) -> str:
        error = f" (standard error {self.se:.2g})" if self.se and not math.isnan(self.se) else ""
        return (
            f"{self.model.name}, fitted by {self.algorithm} with method {self.options['method']}: "
            f"log-likelihood {self.loglik:.2f}{error}{'' if self.converged else ', not converged'}"
        )

    def _rows(self) -> list[tuple[str, str, str]]:
        return [("parameter", "estimate", "95% interval")] + [
            (name, f"{x:.6g}", "{:.4g} to {:.4g}".format(*self.intervals[name]))
            for name, x in self.estimates.items()
        ]

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(row[0]) for row in rows)
        lines = (f"  {name:<{width}}  {value:>11}  {interval}" for name, value, interval in rows)
        return "\n".join([self._heading(), *lines, *self.notes])

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in row)
            for number, row in enumerate(self._rows())
            for tag in ["td" if number else "th"]
        )
        return (
            f"<p>{html.escape(self._heading())}</p>"
            f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
            + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        )


def draws_of(space: Space, natural: Floats) -> xr.Dataset:
    """From an array of draws by unknowns."""
    import xarray as xr

    return xr.Dataset({name: ("draw", natural[:, i]) for i, name in enumerate(space.names)})
