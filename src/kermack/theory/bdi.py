"""`BDI`: birth and death with immigration, solved exactly."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kermack.errors import ModelError
from kermack.model.fields import shown
from kermack.model.nodes import Floats
from kermack.theory import bdi_forms as forms

if TYPE_CHECKING:
    import xarray as xr

Rate: TypeAlias = float | Mapping[float, float] | Callable[[float], float]

_RATES = ("birth", "death", "immigration")
_MOST_POINTS = 2**23
_MOST_POINTS_BY_ODE = 2**18
_MOST_TERMS = 10**8


@dataclass(frozen=True)
class BDI:
    """An epidemic's early phase: I counts the infected, and R those removed since t = 0.

    After Takagi and Mark, "Stochastic Process Modeling of the Infectious Disease Pandemic". A rate
    is a number, a table of steps such as {0: 0.5, 10: 0.1}, or a smooth function of time. The
    first two have closed forms; a function is integrated numerically.

    Args:
        birth: Infections per case per unit of time (lambda).
        death: Removals per case per unit of time (mu).
        immigration: Cases that arrive per unit of time (nu).
        cases: I at t = 0.
    """

    _: KW_ONLY
    birth: Rate
    death: Rate
    immigration: Rate = 0.0
    cases: int = 1

    def __post_init__(self) -> None:
        if _amount(self.cases, "cases") % 1:
            raise ModelError(f"BDI: cases must be a whole number, but is {self.cases}.")
        for name in _RATES:
            if isinstance(rate := getattr(self, name), Mapping):
                steps = {_amount(k, f"a time of {name}"): _amount(x, name) for k, x in rate.items()}
                if 0 not in steps:
                    raise ModelError(
                        f"BDI: the steps of {name} must begin at time 0, as in {{0: 0.5, 10: 0.1}}."
                    )
                object.__setattr__(self, name, steps)
        self._rates(0.0, 0.0)

    def factors(self, t: float, *, y: ArrayLike = 1.0, z: ArrayLike = 1.0) -> tuple[Any, Any]:
        """E[y^R z^I] among the first cases and their offspring, and among everyone else."""
        y, z = _in_disk(y, "y"), _in_disk(z, "z")
        _check_shapes(y, z)
        z = z + 0 * y
        exponent = np.zeros(())
        for start, end in reversed(list(self._spans(0.0, _amount(t, "t")))):
            if self._stepped:
                z, more = forms.generating(*self._rates(start, start), end - start, y, z)
            else:
                z, more = forms.integrate_generating(self._within(start), start, end, y, z)
            exponent = exponent + more
        return (z ** int(self.cases))[()], (np.exp(exponent) * np.ones_like(z))[()]

    def generating_function(self, t: float, *, y: ArrayLike = 1.0, z: ArrayLike = 1.0) -> Any:
        """E[y^R z^I] at time t, for real or complex y and z of size 1 at most."""
        first, immigrants = self.factors(t, y=y, z=z)
        return first * immigrants

    def probability(
        self, t: float, *, infected: ArrayLike | None = None, removed: ArrayLike | None = None
    ) -> Any:
        """P(I = infected, R = removed) at time t. Leave one out for the marginal of the other."""
        t = _amount(t, "t")
        if infected is None and removed is None:
            raise ModelError("BDI: give infected, removed or both, as in infected=range(20).")
        asked = {"y": _counts(removed, "removed"), "z": _counts(infected, "infected")}
        counts = {name: x for name, x in asked.items() if x is not None}
        _check_shapes(*counts.values())
        sizes = [int(x.max(initial=0)) + 1 for x in counts.values()]
        if removed is None and self._stepped and len(list(self._spans(0.0, t))) == 1:
            _check_work(sizes[0] * (10 + min(sizes[0], self.cases)), _MOST_TERMS)
            table = forms.infected_law(*self._rates(0.0, 0.0), t, int(self.cases), sizes[0])
        else:
            most = _MOST_POINTS if self._stepped else _MOST_POINTS_BY_ODE
            _check_work(math.prod(forms.OVERSAMPLING * x for x in sizes), most)
            table = forms.coefficients(
                lambda *at: self.generating_function(t, **dict(zip(counts, at, strict=True))), sizes
            )
        return table[tuple(counts.values())]

    def moments(self, times: ArrayLike) -> xr.Dataset:
        """The means, variances and covariance of I and R, laid out as by `km.moments`."""
        import xarray as xr

        grid = np.array([_amount(t, "times") for t in np.ravel(np.asarray(times, object))])
        found = np.zeros((len(grid), 5))
        now, state = 0.0, np.array([self.cases, 0, 0, 0, 0], float)
        for row in np.argsort(grid):
            for start, end in self._spans(now, grid[row]):
                if self._stepped:
                    state = forms.moments(*self._rates(start, start), end - start, state)
                else:
                    state = forms.integrate_moments(self._within(start), start, end, state)
            now, found[row] = grid[row], state
        names = ["I", "R"]
        return xr.Dataset(
            {
                "expected": (("time", "compartment"), found[:, :2]),
                "covariance": (
                    ("time", "compartment", "compartment_2"),
                    found[:, [[2, 4], [4, 3]]],
                ),
            },
            {"time": grid, "compartment": names, "compartment_2": names},
            {"exact": 1, "approximation": "none"},
        )

    @property
    def _stepped(self) -> bool:
        return not any(callable(getattr(self, name)) for name in _RATES)

    def _spans(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """The stretches in which no table of steps changes."""
        tables = [x for name in _RATES if isinstance(x := getattr(self, name), Mapping)]
        cuts = sorted({start, end, *(t for table in tables for t in table if start < t < end)})
        return itertools.pairwise(cuts)

    def _within(self, start: float) -> Callable[[float], forms.Rates]:
        return lambda now: self._rates(start, now)

    def _rates(self, start: float, now: float) -> forms.Rates:
        def value(name: str) -> float:
            rate = getattr(self, name)
            if isinstance(rate, Mapping):
                return float(rate[max(t for t in rate if t <= start)])
            return _amount(rate(now), f"{name}({now:g})") if callable(rate) else _amount(rate, name)

        return value("birth"), value("death"), value("immigration")


def _amount(value: Any, name: str) -> float:
    number = value[()] if isinstance(value, np.ndarray) else value
    real: Any = number if isinstance(number, numbers.Real) and not isinstance(number, bool) else -1
    if 0 <= real <= 1e100:
        return float(real)
    raise ModelError(f"BDI: {name} must be a number from 0 to 1e100, but is {shown(value)}.")


def _in_disk(value: ArrayLike, name: str) -> NDArray[Any]:
    array = np.asarray(value)
    if array.dtype.kind not in "iufc" or not (abs(array) <= 1 + 1e-15).all():
        raise ModelError(f"BDI: {name} must be of size 1 at most, or the series may not converge.")
    return np.asarray(array, np.result_type(array, np.float64))


def _counts(value: ArrayLike | None, name: str) -> NDArray[np.int64] | None:
    if value is None:
        return None
    array: Floats = np.asarray(value)
    whole = array.dtype.kind in "iuf" and ((array >= 0) & (array < 2**53)).all()
    if not whole or (array % 1).any():
        raise ModelError(f"BDI: {name} must be whole numbers, 0 or more, but is {shown(value)}.")
    return array.astype(np.int64)


def _check_shapes(*arrays: NDArray[Any]) -> None:
    try:
        np.broadcast(*arrays)
    except ValueError:
        raise ModelError(
            f"BDI: the shapes {' and '.join(str(x.shape) for x in arrays)} do not broadcast. "
            "For a table, make one a column: np.arange(10)[:, None]."
        ) from None


def _check_work(needed: float, most: int) -> None:
    if needed > most:
        raise ModelError(
            f"BDI: counts this large take {needed:,.0f} terms, and the limit is {most:,}. Ask for "
            "smaller counts or one marginal, or use moments."
        )
