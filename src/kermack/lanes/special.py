"""The special functions that log densities need."""

from __future__ import annotations

import math

from kermack.lanes.control import call
from kermack.lanes.elementary import (
    exp,
    fma,
    log,
    log1p,
    log_normal,
    maximum,
    minimum,
    polynomial,
)
from kermack.lanes.values import Value, lift, where

LOG_ROOT_TAU = 0.9189385332046728

_SHIFT = 10  # from here on, Stirling's series is good to the last bit
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_SERIES_BELOW, _TERMS = 3.0, 44
_MILLS = [1 / math.prod(range(1, 2 * n + 2, 2)) for n in range(36)]


def _log_rising(a: Value, y: Value) -> list[Value]:
    small = a < _SHIFT
    ends, products = [a, a + y], []
    for end in ends:
        product = end
        for step in range(1, _SHIFT):
            product = product * (end + step)
        products.append(product)
    low, high = (where(small, end + _SHIFT, end) for end in ends)
    tails = [r * polynomial(r * r, _STIRLING) for r in (1 / low, 1 / high)]
    stirling = fma(low - 0.5, log1p(y / low), y * (log_normal(high) - 1)) + (tails[1] - tails[0])
    shifted = log_normal(maximum(products[0], 1e-300)) - log_normal(maximum(products[1], 1e-300))
    return [stirling + where(small, shifted, 0)]


def log_rising(a: Value, y: Value) -> Value:
    """log Γ(a + y) - log Γ(a) for a > 0 and 0 <= y < 1e30. A large a loses no digits."""
    width = max(a.width, y.width)
    return call(_log_rising, a.spread(width), y.spread(width))[0]


def _mills_ratio(z: Value) -> list[Value]:
    """The normal law's upper tail over its density, for z >= 0.

    Near 0 it is a Taylor series, and beyond that Laplace's continued fraction.
    """
    near, far = minimum(z, _SERIES_BELOW), maximum(z, _SERIES_BELOW)
    series = exp(fma(0.5 * near, near, LOG_ROOT_TAU)) * 0.5 - near * polynomial(near * near, _MILLS)
    inverse = 1 / far
    square, above, below = inverse * inverse, lift(1), lift(1)
    for term in range(_TERMS, 0, -1):
        above, below = below, fma(term * square, above, below)
    return [where(z < _SERIES_BELOW, series, inverse * above / below)]


def normal_tail(z: Value) -> Value:
    """The chance that a standard normal exceeds z, for z >= 0."""
    return exp(fma(-0.5 * z, z, -LOG_ROOT_TAU)) * call(_mills_ratio, z)[0]


def log_normal_between(low: Value, high: Value) -> Value:
    """The log of a standard normal's chance to lie between two bounds, however far out they are."""
    flipped = low + high < 0
    a, b = where(flipped, -high, low), where(flipped, -low, high)
    (inner,), (outer,) = call(_mills_ratio, abs(a)), call(_mills_ratio, b)
    density = fma(-0.5 * a, a, -LOG_ROOT_TAU)
    outer = where(b < math.inf, outer * exp(0.5 * (a - b) * (a + b)), 0)
    share = log(where(a > 0, inner - outer, 1 - exp(density) * (inner + outer)))
    return where(a > 1e150, -math.inf, where(a > 0, density + share, share))
