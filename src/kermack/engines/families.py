"""The distributions of [observe]: when their arguments make sense, their densities and draws."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from kermack import lanes
from kermack.lanes import LOG_ROOT_TAU, Stream, Value, lift, log, log_rising, where


@dataclass(frozen=True)
class Family:
    """Each function takes the arguments last, in the order of `model.spec.DISTRIBUTIONS`."""

    needs: str
    valid: Callable[..., Value]
    log_density: Callable[..., Value]  # at y
    draw: Callable[..., Value]  # from a stream, in the active lanes
    counts: bool = True


def _share(p: Value) -> Value:
    return (p >= 0) & (p <= 1)


def _times_log(y: Value, x: Value) -> Value:
    return where(y > 0, y * log(x), 0)


def _log_factorial(y: Value) -> Value:
    return log_rising(lift(1), y)


def _log_choose(n: Value, y: Value) -> Value:
    return log_rising(n - y + 1, y) - _log_factorial(y)


def _poisson(y: Value, mean: Value) -> Value:
    return _times_log(y, mean) - mean - _log_factorial(y)


def _negative_binomial(y: Value, mean: Value, size: Value) -> Value:
    ways = log_rising(size, y) - _log_factorial(y)
    return ways + _times_log(y, mean / (size + mean)) - size * lanes.log1p(mean / size)


def _binomial(y: Value, n: Value, p: Value) -> Value:
    misses = where(n > y, (n - y) * where(p < 1, lanes.log1p(-p), -math.inf), 0)
    return where(y <= n, _log_choose(n, y) + _times_log(y, p) + misses, -math.inf)


def _beta_binomial(y: Value, n: Value, p: Value, size: Value) -> Value:
    ways = log_rising(p * size, y) + log_rising((1 - p) * size, n - y) - log_rising(size, n)
    possible = (y <= n) & ((p > 0) | y.equals(0)) & ((p < 1) | y.equals(n))
    return where(possible, _log_choose(n, y) + ways, -math.inf)


def _normal(y: Value, mean: Value, sd: Value) -> Value:
    z = (y - mean) / sd
    return where(sd > 0, -0.5 * z * z - log(sd) - LOG_ROOT_TAU, _exactly(y, mean))


def _rounded_normal(y: Value, mean: Value, sd: Value) -> Value:
    low = where(y > 0, (y - 0.5 - mean) / sd, -math.inf)
    certain = _exactly(y, lanes.maximum(lanes.floor(mean + 0.5), 0))
    return where(sd > 0, lanes.log_normal_between(low, (y + 0.5 - mean) / sd), certain)


def _lognormal(y: Value, meanlog: Value, sdlog: Value) -> Value:
    zero = _exactly(y, lift(0)) + where(meanlog > -math.inf, -math.inf, 0)
    return where(y > 0, _normal(log(y), meanlog, sdlog) - log(y), zero)


def _exactly(y: Value, value: Value) -> Value:
    return where(abs(y - value) <= 1e-12 * abs(y), 0, -math.inf)


def _draw_negative_binomial(stream: Stream, active: Value, mean: Value, size: Value) -> Value:
    return lanes.poisson(stream, mean * (lanes.gamma(stream, size, active) / size), active)


def _draw_beta_binomial(stream: Stream, active: Value, n: Value, p: Value, size: Value) -> Value:
    """Small shapes make gamma draws underflow, so their logarithms are drawn (Stuart 1962)."""
    first, second = (
        log(lanes.gamma(stream, shape + 1, active)) - lanes.exponential(stream, active) / shape
        for shape in (p * size, (1 - p) * size)
    )
    return lanes.binomial(stream, lanes.rint(n), 1 / (1 + lanes.exp(second - first)), active)


def _draw_normal(stream: Stream, active: Value, mean: Value, sd: Value) -> Value:
    return mean + sd * lanes.normal(stream, active)


def _located(mean: Value, sd: Value) -> Value:
    return (abs(mean) < math.inf) & lanes.is_amount(sd)


FAMILIES = {
    "poisson": Family(
        "mean >= 0",
        lanes.is_amount,
        _poisson,
        lambda s, active, mean: lanes.poisson(s, mean, active),
    ),
    "negative_binomial": Family(
        "mean >= 0 and size > 0",
        lambda mean, size: lanes.is_amount(mean) & lanes.is_amount(size) & (size > 0),
        _negative_binomial,
        _draw_negative_binomial,
    ),
    "binomial": Family(
        "n >= 0 and 0 <= p <= 1",
        lambda n, p: lanes.is_amount(n) & _share(p),
        _binomial,
        lambda s, active, n, p: lanes.binomial(s, lanes.rint(n), p, active),
    ),
    "beta_binomial": Family(
        "n >= 0, 0 <= p <= 1 and size > 0",
        lambda n, p, size: lanes.is_amount(n) & _share(p) & lanes.is_amount(size) & (size > 0),
        _beta_binomial,
        _draw_beta_binomial,
    ),
    "normal": Family("a finite mean and sd >= 0", _located, _normal, _draw_normal, counts=False),
    "rounded_normal": Family(
        "a finite mean and sd >= 0",
        _located,
        _rounded_normal,
        lambda *x: lanes.maximum(lanes.floor(_draw_normal(*x) + 0.5), 0),
    ),
    "lognormal": Family(
        "meanlog below infinity and sdlog >= 0",
        lambda meanlog, sdlog: (meanlog < math.inf) & lanes.is_amount(sdlog),
        _lognormal,
        lambda *x: lanes.exp(_draw_normal(*x)),
        counts=False,
    ),
    "exactly": Family(
        "a finite value", lambda x: abs(x) < math.inf, _exactly, lambda s, a, x: x, counts=False
    ),
}
