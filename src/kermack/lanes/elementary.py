"""Elementary functions from IEEE operations alone, so that every CPU gives the same bits."""

from __future__ import annotations

import math
from collections.abc import Sequence

from kermack.lanes.control import call
from kermack.lanes.values import REAL, WHOLE, Operand, Value, intrinsic, lift, where

# ln 2 and pi / 2 in parts, for argument reduction after Cody and Waite. The first part of ln 2
# ends in zeros, so its product with any exponent is exact.
_LN2 = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(9)]
_ATANH = [2 / n for n in range(3, 23, 2)]


def fma(a: Operand, b: Operand, c: Operand) -> Value:
    """a * b + c, rounded once."""
    return intrinsic("fma", a, b, c)


def sqrt(x: Operand) -> Value:
    return intrinsic("sqrt", x)


def floor(x: Operand) -> Value:
    return intrinsic("floor", x)


def ceil(x: Operand) -> Value:
    return intrinsic("ceil", x)


def rint(x: Operand) -> Value:
    """The nearest whole number, with halves to even."""
    return intrinsic("roundeven", x)


def minimum(a: Value, b: Operand) -> Value:
    """The smaller one, or `b` if either is NaN."""
    return where(a < b, a, b)


def maximum(a: Value, b: Operand) -> Value:
    """The larger one, or `b` if either is NaN."""
    return where(a > b, a, b)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first. Even and odd terms form two chains, which halves the latency."""
    if len(coefficients) > 5:
        square = x * x
        halves = [_horner(square, coefficients[start::2]) for start in (0, 1)]
        return fma(halves[1], x, halves[0])
    return _horner(x, coefficients)


def _horner(x: Value, coefficients: Sequence[float]) -> Value:
    total = lift(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = fma(total, x, coefficient)
    return total


def _split(x: Value) -> tuple[Value, Value]:
    """A positive normal number as 2^exponent * mantissa, with the mantissa near 1."""
    root_half = 0x3FE6A09E << 32
    shifted = x.view(WHOLE) + ((0x3FF << 52) - root_half)
    exponent = ((shifted >> 52) | (0x433 << 52)).view(REAL) - (2**52 + 1023)
    return exponent, ((shifted & ((1 << 52) - 1)) + root_half).view(REAL)


def log_normal(x: Value) -> Value:
    """The logarithm of a number known to be positive, finite and not subnormal."""
    exponent, mantissa = _split(x)
    z = (mantissa - 1) / (mantissa + 1)
    return fma(exponent, math.log(2), z * polynomial(z * z, [2, *_ATANH[:-1]]))


def _long_log(x: Value) -> tuple[Value, Value]:
    """The logarithm as a rounded value and the small remainder that rounding dropped."""
    tiny = x < 2.0**-1022
    exponent, mantissa = _split(where(tiny, x * 2.0**54, x))
    exponent = where(tiny, exponent - 54, exponent)
    f = mantissa - 1
    inverse = 1 / (f + 2)
    z = f * inverse
    z_rest = fma(-z, f, fma(-2, z, f)) * inverse
    head = fma(exponent, _LN2[0], 2 * z)
    rest = (2 * z - fma(-exponent, _LN2[0], head)) + fma(exponent, _LN2[1], 2 * z_rest)
    rest = fma(z * z * z, polynomial(z * z, _ATANH), rest)
    total = head + rest
    ordinary = (x > 0) & (x < math.inf)
    edge = where(x.equals(0), -math.inf, where(x > 0, x, math.nan))
    return where(ordinary, total, edge), where(ordinary, rest - (total - head), 0)


def log(x: Value) -> Value:
    return call(_long_log, x)[0]


def log1p(x: Value) -> Value:
    """log(1 + x) for finite x above -1."""
    rounded = 1 + x
    return log_normal(rounded) + (x - (rounded - 1)) / rounded


def _reduced_exp(x: Value, extra: Operand | None = None) -> tuple[Value, Value]:
    """n and r with exp(x + extra) = 2^n * (1 + r). n is in the low bits, as _ROUNDER leaves it."""
    shifted = fma(x, 1 / math.log(2), _ROUNDER)
    n = shifted - _ROUNDER
    rest = fma(n, -_LN2[1], fma(n, -_LN2[0], x))
    rest = rest if extra is None else rest + extra
    series = polynomial(rest, [1 / math.factorial(power) for power in range(2, 14)])
    return shifted, fma(rest * rest, series, rest)


def _two_to(shifted: Value) -> Value:
    return ((shifted.view(WHOLE) + 1023) << 52).view(REAL)


def _long_exp(x: Value, extra: Value) -> list[Value]:
    inside = where(x < -750, -750, where(x > 710, 710, x))
    shifted, r = _reduced_exp(inside, where(abs(x) < 750, extra, 0))
    # Scaling in two halves reaches both the subnormal numbers and infinity.
    half = fma(shifted - _ROUNDER, 0.5, _ROUNDER)
    return [(1 + r) * _two_to(half) * _two_to(shifted - half + _ROUNDER)]


def exp(x: Value) -> Value:
    return call(_long_exp, x, lift(0))[0]


def exp_normal(x: Value) -> Value:
    """The exponential of a number known to lie between -708 and 708."""
    shifted, r = _reduced_exp(x)
    return (1 + r) * _two_to(shifted)


def one_minus_exp(x: Value) -> Value:
    """1 - exp(-x) for x >= 0, accurate near 0: the chance of an event under a total hazard x."""
    shifted, r = _reduced_exp(-where(x > 50, 50, x))
    scale = _two_to(shifted)
    return fma(-scale, r, 1 - scale)


def tanh(x: Value) -> Value:
    rise = one_minus_exp(2 * abs(x))
    return intrinsic("copysign", rise / (2 - rise), x)


def _power(x: Value, y: Value) -> list[Value]:
    head, rest = _long_log(abs(x))
    product = y * head
    size = _long_exp(product, fma(y, rest, fma(y, head, -product)))[0]
    whole = floor(y).equals(y)
    # Whole powers of whole numbers are counts, which floor and == must see exactly.
    size = where(whole & (y > 0) & floor(x).equals(x), rint(size), size)
    odd = whole & floor(y * 0.5).differs(y * 0.5)
    signed = where(x < 0, where(odd, -size, where(whole, size, math.nan)), size)
    return [where(y.equals(0) | x.equals(1), 1, signed)]


def power(x: Value, y: Value) -> Value:
    return call(_power, x, y)[0]


def quarter_turns(angle: Value, turns: Value) -> tuple[Value, Value]:
    """Sine and cosine of angle + turns * pi / 2, for |angle| <= pi / 4 and whole turns."""
    square = angle * angle
    sine = fma(angle * square, polynomial(square, _SINE), angle)
    cosine = polynomial(square, _COSINE)
    odd = (turns & 1).differs(0)

    def signed(x: Value, quadrant: Value) -> Value:
        return (x.view(WHOLE) ^ ((quadrant & 2) << 62)).view(REAL)

    return signed(where(odd, cosine, sine), turns), signed(where(odd, sine, cosine), turns + 1)


def _sine_and_cosine(x: Value) -> tuple[Value, Value]:
    shifted = fma(x, 2 / math.pi, _ROUNDER)
    # From here on neighboring floats are a fair part of a turn apart, and no answer has meaning.
    angle = where(abs(x) < 2.0**48, x, math.nan)
    for part in _HALF_PI:
        angle = fma(shifted - _ROUNDER, -part, angle)
    return quarter_turns(angle, shifted.view(WHOLE))


def sin(x: Value) -> Value:
    return call(_sine_and_cosine, x)[0]


def cos(x: Value) -> Value:
    return call(_sine_and_cosine, x)[1]
