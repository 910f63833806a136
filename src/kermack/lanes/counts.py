"""Exact samplers of counts: binomial, and Poisson as its limit."""

from __future__ import annotations

import math
from decimal import Decimal

from kermack.lanes.control import Variable, call, if_any, loop, while_any
from kermack.lanes.elementary import (
    ROUGHNESS,
    exp_normal,
    floor,
    fma,
    log1p,
    log_normal,
    maximum,
    minimum,
    one_minus_exp,
    polynomial,
    rough_exp,
    sqrt,
)
from kermack.lanes.memory import table
from kermack.lanes.samplers import subroutine
from kermack.lanes.streams import Stream
from kermack.lanes.values import WHOLE, Value, lift, where

INVERSION_BELOW = 24
"""The mean at which rejection becomes cheaper than a search from zero."""

_RECIPROCALS = [1 / count for count in range(1, 129)]  # no search gets past 90
_ENDLESS = 2.0**200
_CERTAIN = 2.0**120  # from this mean on, every draw would round to it


def binomial(stream: Stream, n: Value, p: Value, active: Value) -> Value:
    """Successes in n trials, for whole n and p in [0, 1]. Lanes outside `active` get 0."""
    return _binomial(stream, n, p, lift(math.nan), active)


def binomial_by_hazard(stream: Stream, n: Value, hazard: Value, active: Value) -> Value:
    """The same for p = 1 - exp(-hazard), which spares a logarithm."""
    return _binomial(stream, n, one_minus_exp(hazard), hazard, active)


@subroutine
def _binomial(stream: Stream, n: Value, p: Value, hazard: Value, active: Value) -> Value:
    flipped = active & (p > 0.5)
    p = where(flipped, 1 - p, p)
    mean = n * p
    draw = Variable(where(active & (mean >= _CERTAIN) & (mean < math.inf), mean, 0), stream.width)
    few = active & (mean > 0) & (mean < INVERSION_BELOW)
    many = active & (mean >= INVERSION_BELOW) & (mean < _CERTAIN) & (p > 0)
    with if_any(few):
        u = stream.uniform(few)
        with if_any(some := few & (u > 1 - mean)):  # the chance of none is at least 1 - mean
            log_miss, unknown = Variable(-hazard), some & (flipped | hazard.differs(hazard))
            with if_any(unknown):
                log_miss.set(log1p(-p), unknown)
            draw.set(_inversion(u, n, p, log_miss.get(), some), some)
    with if_any(many):
        draw.set(_rejection(stream, n, p, many), many)
    return where(flipped, n - draw.get(), draw.get())


def poisson(stream: Stream, mean: Value, active: Value) -> Value:
    """A binomial of 2^200 trials: no float64 probability tells it from Poisson's law.

    A mean that leaves no doubt, or NaN, is returned as it is.
    """
    ordinary = mean < _CERTAIN
    p = mean * (1 / _ENDLESS)
    draw = _binomial(stream, lift(_ENDLESS), p, p, active & ordinary)
    return where(active & ~ordinary, mean, draw)


def _inversion(u: Value, n: Value, p: Value, log_miss: Value, active: Value) -> Value:
    """Walk up from 0. All lanes are at the same count, so they share its reciprocal."""
    odds = p / (1 - p)
    scale = (n + 1) * odds
    mass = Variable(exp_normal(n * log_miss))
    rest = Variable(where(active, u - mass.get(), -math.inf))
    count, draw = Variable(0, kind=WHOLE), Variable(0, u.width)
    with loop() as proceed:
        proceed((rest.get() > 0) & (count.get() < len(_RECIPROCALS)))
        for _ in range(4):
            draw.add(1, rest.get() > 0)
            mass.set(mass.get() * fma(scale, table(_RECIPROCALS).load(count.get()), -odds))
            count.add(1)
            rest.set(rest.get() - mass.get())
        # Rounding can leave the masses a few ulp short of 1. The search then ends in the far tail.
        rest.set(where(mass.get() > 2.0**-60, rest.get(), -math.inf))
    return minimum(draw.get(), n)


def _rejection(stream: Stream, n: Value, p: Value, active: Value) -> Value:
    """Transformed rejection, BTRS (Hörmann 1993), with a tighter squeeze than his.

    One doubtful lane makes every lane pay for the full test, so doubt must be rare.
    """
    hat = Hat(n, p)
    mode = hat.mode
    squeeze = Squeeze(n, p, mode)
    offset, pending = Variable(0, stream.width), Variable(active)
    with while_any(pending) as trying:
        # Some lane nearly always needs a second try, and two at once take little longer than one.
        for u, v in [(stream.uniform(trying), stream.uniform(trying)) for _ in range(2)]:
            d, above, below = hat.propose(u - 0.5, v)
            high, gap = squeeze.bounds(d)
            ceiling = below * rough_exp(high + 2 * ROUGHNESS)
            unsure = above > ceiling * (1 - 4 * ROUGHNESS - gap)
            accept, doubtful = Variable(~unsure), pending.get() & unsure & (above <= ceiling)
            with if_any(doubtful, rare=True):
                under = log_normal(above / below) <= call(log_mass_ratio, n, p, mode, d)[0]
                accept.set(under & (d >= -mode) & (d <= n - mode), doubtful)
            offset.set(d, pending.get())
            pending.set(pending.get() & ~accept.get())
    return mode + offset.get()


class Hat:
    """Hörmann's curve above f(mode + d) / f(mode), for the binomial mass f with p <= 1/2."""

    def __init__(self, n: Value, p: Value) -> None:
        sd = sqrt(n * p * (1 - p))
        self.b = fma(sd, 2.53, 1.15)
        self.a = fma(self.b, 0.0248, fma(p, 0.01, -0.0873))
        self._peak = fma(self.b, 2.83, 5.1) * sd  # b times his alpha
        self.mode = floor((n + 1) * p)
        self.center = fma(n, p, -self.mode) + 0.5

    def propose(self, u: Value, v: Value) -> tuple[Value, Value, Value]:
        """A point under the curve, for u in (-1/2, 1/2) and v in (0, 1).

        It is d and a height, left as a fraction because division is slow.
        """
        inverse = 1 / (0.5 - abs(u))
        d = floor(fma(fma(2 * self.a, inverse, self.b), u, self.center))
        return d, v * self._peak, fma(self.a * self.b * inverse, inverse, self.b * self.b)


class Squeeze:
    """Bounds on log f(mode + d) / f(mode) for the binomial mass f, with p <= 1/2.

    Let A = (n + 1) p, B = (n + 1) (1 - p), s = x + 1/2 - A and h(y) = (1 + y) log(1 + y) - y.
    By Stirling's series about x + 1/2, log f(x) is a constant plus G(s) = -A h(s/A) - B h(-s/B)
    plus a term between 0 and 1/(24 (A + s)) + 1/(24 (B - s)). For |s| <= A/2, G's Taylor series
    to the fourth power is within A |s/A|^5 / 5 of it. Farther out G, being concave, lies below
    its chord.
    """

    def __init__(self, n: Value, p: Value, mode: Value) -> None:
        self._reach = 0.5 * (n + 1) * p
        precision = 0.5 / (self._reach * (1 - p))
        alpha, beta = (1 - p) * precision, p * precision
        self._alpha = alpha
        self._series = (
            -0.5 * (alpha + beta),
            (alpha * alpha - beta * beta) * (1 / 6),
            (alpha * alpha * alpha + beta * beta * beta) * (-1 / 12),
        )
        self._at_mode = 0.5 - (fma(n, p, -mode) + p)
        self._base = self._taylor(self._at_mode)

    def _taylor(self, s: Value) -> Value:
        second, third, fourth = self._series
        return s * s * fma(fma(fourth, s, third), s, second)

    def bounds(self, d: Value) -> tuple[Value, Value]:
        """The upper bound, and how far below it the lower one is."""
        s = d + self._at_mode
        near = abs(s) <= self._reach
        inside = minimum(maximum(s, -self._reach), self._reach)
        y = inside * self._alpha
        truncation = 0.2 * abs(inside) * (y * y) * (y * y)
        value = self._taylor(inside)
        margin = truncation + fma(self._alpha, 1 / 8, 1e-12)
        chord = fma(value + truncation, 2 * abs(s) * self._alpha, 1 / 6)
        return where(near, value + margin, chord) - self._base, where(near, 2 * margin, math.inf)


def log_mass_ratio(n: Value, p: Value, mode: Value, d: Value) -> list[Value]:
    """log f(mode + d) / f(mode) for 16 <= mode <= n - 16. Large n loses no digits."""
    x, above = mode + d, n - mode
    return [
        d * log1p((fma(n, p, -mode) + fma(2, p, -1)) / ((1 - p) * (mode + 1)))
        - (_deviance(mode + 1, d) + _deviance(above + 1, -d))
        + (_series_tail(mode) - stirling_tail(x))
        + (_series_tail(above) - stirling_tail(above - d))
    ]


def _deviance(m: Value, d: Value) -> Value:
    """(m + d - 1/2) log(1 + d/m) - d, with the two large terms canceled by hand (Loader 2000)."""
    v = d / fma(2, m, d)  # the logarithm is 2 atanh(v)
    series = v * v * v * polynomial(v * v, [2 / power for power in range(3, 21, 2)])
    beyond_linear = where(abs(v) < 0.15, series, log_normal((m + d) / m) - 2 * v)
    return fma(m + d - 0.5, beyond_linear, v * (d - 1))


def _exact_tail(x: int) -> float:
    stirling = (x + Decimal("0.5")) * Decimal(x + 1).ln() - (x + 1)
    return float(Decimal(math.factorial(x)).ln() - stirling - Decimal(math.tau).ln() / 2)


_SMALL_TAILS = [_exact_tail(x) for x in range(16)]


def _series_tail(x: Value) -> Value:
    r = 1 / (x + 1)
    return r * polynomial(r * r, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])


def stirling_tail(x: Value) -> Value:
    """log x! less its Stirling form about x + 1, for whole x."""
    small = (x >= 0) & (x < len(_SMALL_TAILS))
    return where(small, table(_SMALL_TAILS).load(where(small, x, 0).to(WHOLE)), _series_tail(x))
