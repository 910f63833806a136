"""The formulas of birth and death with immigration, over one stretch of time.

They are those of Takagi and Mark with their misprints corrected, arranged so that nothing cancels
or overflows. Moments come in the order E[I], E[R], Var[I], Var[R], Cov[I, R].
"""

from __future__ import annotations

import decimal
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kermack.errors import SimulationError
from kermack.model.nodes import Floats

Rates: TypeAlias = tuple[float, float, float]
Values: TypeAlias = NDArray[Any]

OVERSAMPLING = 4
_ALIASING = 1e-11


def generating(
    birth: float, death: float, arrivals: float, t: float, y: Values, z: Values
) -> tuple[Values, Values]:
    """One case's generating function F, and the logarithm of the immigrants'.

    F' = birth F^2 - (birth + death) F + death y from F = z, and the logarithm is the integral of
    arrivals (F - 1). F moves toward the smaller root of the right side, and away from the larger.
    """
    if birth + death == 0:
        return z, arrivals * t * (z - 1)
    growth, loss = birth - death, 4 * birth * death * (1 - y)
    root = np.sqrt(growth**2 + loss)
    with np.errstate(all="ignore"):
        wide = root + abs(growth)
        narrow = np.where(wide == 0, 0, loss / wide)
        plus, minus = (wide, narrow) if growth > 0 else (narrow, wide)  # root +- growth
        low = 2 * death * y / (birth + death + root)
        short = (plus + 2 * death * (1 - y)) / (birth + death + root)  # 1 - low
        ahead = np.where(abs(1 - z) < 0.5, short - (1 - z), z - low)
        below = minus / 2 + birth * (1 - z)  # birth times the way from z to the larger root
        decay, span = np.exp(-root * t), np.where(root == 0, t, -np.expm1(-root * t) / root)
        x, rest = birth * ahead * span, decay + below * span  # rest = 1 - x
        series = 1 + x * (1 / 2 + x * (1 / 3 + x * (1 / 4 + x / 5)))
        area = np.where(abs(x) < 1e-3, ahead * span * series, -np.log(rest) / birth)
        still = (below == 0) & (birth > 0)
        one_case = np.where(still, z, low + ahead * decay / rest)
        return one_case, arrivals * np.where(still, t * (z - 1), area - short * t)


def infected_law(
    birth: float, death: float, arrivals: float, t: float, cases: int, size: int
) -> Floats:
    """P(I = 0), ..., P(I = size - 1), each to a small relative error.

    A binomial number of the first cases still have offspring (Kendall, 1948). Given that, the
    infected beyond one in each such family are negative binomial.
    """
    growth = birth - death
    span = -math.expm1(-abs(growth) * t) / abs(growth) if growth else t
    scale = math.exp(-abs(growth) * t) + max(birth, death) * span
    odds = math.log1p(min(birth, death) * span) + max(growth, 0) * t  # -log(1 - ratio)
    each = span / scale  # the ratio of the geometric law is birth * each
    log_alive = min(growth, 0) * t - math.log1p(min(birth, death) * span)
    law, log_choices = np.zeros(size), 0.0
    with np.errstate(divide="ignore"):
        log_dead = np.log1p(-math.exp(log_alive)) if log_alive < -1 else np.log(death * each)
        for alive in range(min(cases, size - 1) + 1):
            first = log_choices + alive * (log_alive - odds)
            first -= arrivals * (odds / birth if birth else span)
            first += (cases - alive) * log_dead if alive < cases else 0
            more = np.arange(size - alive - 1)
            steps = np.log((arrivals + birth * (alive + more)) * each / (more + 1))
            law[alive:] += np.exp(first + np.append(0, np.cumsum(steps)))
            log_choices += np.log((cases - alive) / (alive + 1))
    return law


def coefficients(function: Callable[..., Values], sizes: Sequence[int]) -> Floats:
    """The first coefficients of a generating function, to about 1e-11 (Abate and Whitt, 1992).

    Circles inside the unit one damp the tail, so it may be as long as it likes.
    """
    points = [max(OVERSAMPLING * size, 32) for size in sizes]
    circles = (np.exp((math.log(_ALIASING) + 2j * np.pi * np.arange(n)) / n) for n in points)
    table = np.fft.fftn(function(*np.ix_(*circles)), norm="forward").real
    counts = np.ix_(*map(np.arange, sizes))
    powers = sum(count / n for count, n in zip(counts, points, strict=True))
    return np.asarray(np.clip(table[counts] / _ALIASING**powers, 0, 1))


def moments(birth: float, death: float, arrivals: float, time: float, before: Floats) -> Floats:
    """The moments some time after they were `before`. One past the range of floats is infinite.

    The formulas divide by (birth - death)^4, so they are worked in as many digits as cancel.
    """
    if not np.isfinite(before).all():
        return np.where(death or np.array([1, 0, 1, 0, 1]), np.inf, before)
    pace = max(birth, death) * time
    change = max(abs(birth - death) * time, 1e-30 / max(pace, 1))
    digits = 50 + 5 * math.log10(max(pace, 1) / min(change, 1)) + min(change, 700)
    with decimal.localcontext(decimal.Context(prec=int(digits), Emin=-(10**9), Emax=10**9)):
        b, d, v, t = (Decimal(float(x)) for x in (birth, death, arrivals, time))
        if change > abs(birth - death) * time:  # the limit, to far beyond a float's last digit
            b = d + Decimal(change) / t
        a = b - d
        e = min(max(a * t, Decimal(-(10**6))), Decimal(10**6)).exp()
        mean_i, mean_r, var_i, var_r, cov = map(Decimal, before.tolist())
        removed = d / a * (e - 1)  # by one case and its offspring
        one_var_i = (b + d) / a * e * (e - 1)
        one_var_r = 2 * b * d**2 / a**2 * ((e**2 - 1) / a - 2 * t * e) - removed**2 + removed
        one_cov = d / a * e * ((b + d) / a * (e - 1) - 2 * b * t)
        new_var_r = b * d**2 / a**4 * (e**2 + 4 * (1 - a * t) * e - 5) + removed / a
        new_var_r -= d * t / a * (1 + 2 * b * d / a**2)
        after = (
            mean_i * e + v / a * (e - 1),
            mean_r + mean_i * removed + v * d / a**2 * (e - a * t - 1),
            var_i * e**2 + mean_i * one_var_i + v / a**2 * (b * e - d) * (e - 1),
            var_r + (2 * cov + var_i * removed) * removed + mean_i * one_var_r + v * new_var_r,
            (cov + var_i * removed) * e
            + mean_i * one_cov
            + b * d * v / a**3 * (e**2 - 1 - 2 * a * t * e),
        )
    return np.array([float(x) for x in after])


def integrate_generating(
    rates: Callable[[float], Rates], start: float, end: float, y: Values, z: Values
) -> tuple[Values, Values]:
    """`generating` for rates that vary: the same equations, solved back from the end."""

    def slopes(now: float, state: Values) -> Values:
        (birth, death, arrivals), f = rates(now), state.reshape(2, *z.shape)[0]
        return -np.ravel([birth * f * (f - 1) + death * (y - f), arrivals * (f - 1)])

    one_case, exponent = _solve(slopes, end, start, np.ravel([z, 0 * z])).reshape(2, *z.shape)
    return one_case, exponent


def integrate_moments(
    rates: Callable[[float], Rates], start: float, end: float, before: Floats
) -> Floats:
    """`moments` for rates that vary."""

    def slopes(now: float, state: Floats) -> Floats:
        (birth, death, arrivals), (mean, _, variance, _, cov) = rates(now), state
        growth = birth - death
        return np.array([
            growth * mean + arrivals,
            death * mean,
            2 * growth * variance + (birth + death) * mean + arrivals,
            death * (2 * cov + mean),
            growth * cov + death * (variance - mean),
        ])  # fmt: skip

    return _solve(slopes, start, end, before)


def _solve(slopes: Callable[..., Values], start: float, end: float, state: Values) -> Values:
    from scipy.integrate import DOP853

    # Short steps, so that the solver does not stride over a change in a rate.
    solver = DOP853(slopes, start, state, end, abs(end - start) / 32, rtol=1e-12, atol=1e-15)
    with np.errstate(all="ignore"):
        for _ in range(20_000):
            if solver.step() is not None:
                break
            if solver.status == "finished":
                return np.asarray(solver.y)
    raise SimulationError(
        f"BDI: the equations cannot be solved past t = {solver.t:g}. Stop sooner, or give the "
        "rates as tables of steps, which need no solver."
    )
