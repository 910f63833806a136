"""The binomial count at a normal score: exact inversion, at the price of a polynomial.

The plan is that of Giles (2016) for Poisson's law. A Cornish-Fisher series gives the quantile to
within a bound, and only where that leaves the count in doubt are the masses summed.
"""

from __future__ import annotations

from kermack.lanes.control import Variable, call, counting, each_lane, if_any, loop
from kermack.lanes.elementary import floor, fma, inverse_sqrt, maximum, minimum, polynomial, sqrt
from kermack.lanes.special import normal_tail
from kermack.lanes.values import WHOLE, Value, lane_numbers, where

LEAST_MEAN = 10
"""From here on the series is cheaper than a search from zero."""

# In powers of z^2, over sd^3. It is fitted, not proved: on a dense grid of laws, the tests find
# it at least half as large again as the error.
_ERROR = [0.03, 0, 0.006, 0.001]
_NEGLIGIBLE = 80  # exp(-80 / 2) is below the last bit


def count_at(z: Value, n: Value, p: Value, active: Value) -> Value:
    """The least k with P(X <= k) >= Φ(z), for p <= 1/2 and a mean of LEAST_MEAN or more."""
    base = floor(n * p)
    x, error = series(z, n, p, base)
    below = floor(x - error)
    count, doubtful = Variable(base + below), active & (floor(x + error) > below)
    with if_any(doubtful, rare=True):
        count.set(call(_settle, z, n, p, doubtful)[0], doubtful)
    return count.get()


def series(z: Value, n: Value, p: Value, base: Value) -> tuple[Value, Value]:
    """A smooth quantile less `base`, whose floor is the count, and a bound on its error."""
    w, skew, square = p * (1 - p), fma(p, -2, 1), z * z
    inverse = inverse_sqrt(n * w)
    sd, precision = n * w * inverse, inverse * inverse
    third = skew * (w + 2) * polynomial(square, [-16 / 1620, 7 / 1620, 3 / 1620])
    second = fma(fma(w, -2 / 72, -1 / 72), square, fma(w, 14 / 72, -2 / 72))
    level = fma(third, precision, fma(skew, fma(square, 1 / 6, -1 / 6), fma(n, p, -base) + 0.5))
    x = fma(fma(second, precision, 1) * z, sd, level)
    return x, polynomial(square, _ERROR) * (precision * inverse)


def _settle(z: Value, n: Value, p: Value, doubtful: Value) -> list[Value]:
    count = Variable(0, z.width)
    with each_lane(doubtful) as lane:
        found = by_summing(z.lane(lane), n.lane(lane), p.lane(lane))
        count.set(found, lane_numbers(z.width).equals(lane))
    return [count.get()]


def by_summing(z: Value, n: Value, p: Value) -> Value:
    """The same count in one lane, from masses relative to that at the far end of z's tail."""
    mean, odds, rising = n * p, p / (1 - p), z <= 0

    def end(square: Value | float, side: Value) -> Value:
        """Less than exp(-square / 2) lies beyond it, by Bernstein's inequality."""
        reach = sqrt(square * mean * (1 - p)) + square / 3 + 1
        return minimum(maximum(floor(fma(side, reach, mean)), 0), n)

    step = where(rising, 1, -1)
    start, stop = end(z * z + _NEGLIGIBLE, -step), end(_NEGLIGIBLE, step)
    k, mass, total = Variable(start), Variable(2.0**-500), Variable(2.0**-500)

    def walk() -> None:
        low = where(rising, k.get(), k.get() - 1)
        gain, loss = (n - low) * odds, low + 1
        mass.set(mass.get() * (where(rising, gain, loss) / where(rising, loss, gain)))
        k.add(step)
        total.add(mass.get())

    with counting(0, abs(stop - start).to(WHOLE)):
        walk()
    target = total.get() * normal_tail(abs(z))
    for variable, value in ((k, start), (mass, 2.0**-500), (total, 2.0**-500)):
        variable.set(value)
    with loop() as proceed:
        proceed(total.get() < target)
        walk()
    return k.get()
