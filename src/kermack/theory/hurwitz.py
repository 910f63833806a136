"""The conditions under which every eigenvalue of a symbolic matrix has a negative real part."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import sympy


def characteristic_factors(matrix: Any, zeros: int = 0) -> Iterator[list[Any]]:
    """The coefficients of each monic factor of the characteristic polynomial, highest first."""
    variable = sympy.Dummy()
    coefficients = matrix.charpoly(simplify=sympy.cancel).all_coeffs()[::-1][zeros:]
    polynomial = sum(x * variable**i for i, x in enumerate(coefficients))
    for part in sympy.Mul.make_args(sympy.factor(polynomial)):
        if part.has(variable):
            factor = sympy.Poly(part.as_base_exp()[0], variable).all_coeffs()
            yield [x / factor[0] for x in factor]


def stability_conditions(matrix: Any, zeros: int) -> list[Any]:
    """Inequalities, by the criterion of Routh and Hurwitz in the form of Liénard and Chipart.

    `zeros` eigenvalues are known to be 0, and are left out.
    """
    positive = []
    for monic in characteristic_factors(matrix, zeros):
        degree = len(monic) - 1
        padded = dict(enumerate(monic))
        table = sympy.Matrix(
            [[padded.get(2 * j - i + 1, 0) for j in range(degree)] for i in range(degree)]
        )
        positive += monic[:0:-1]
        positive += [table[:k, :k].det("berkowitz") for k in range(degree - 1, 1, -2)]
    needed: list[Any] = []
    for sign in sorted(dict.fromkeys(map(_sign, positive)), key=sympy.count_ops):
        if not sign.is_positive and not any(_implies(x, sign) for x in needed):
            needed.append(sign)
    return [_inequality(x) for x in needed]


def _sign(expression: Any) -> Any:
    """An expression of the same sign, without the factors whose sign is plain."""
    result = sympy.S.One
    for part in sympy.Mul.make_args(sympy.factor(expression)):
        base, power = part.as_base_exp()
        if part.is_negative:
            result = -result
        elif not part.is_positive:
            result *= base if power.is_odd else base**2 if power.is_even else part
    return result


def _implies(known: Any, other: Any) -> bool:
    """Whether `other` is plainly positive once one parameter is written in terms of `known`."""
    margin = sympy.Dummy(positive=True)
    for symbol in sympy.ordered(known.free_symbols):
        if (slope := known.diff(symbol)).is_positive and not slope.has(symbol):
            value = (margin - known.subs(symbol, 0)) / slope
            if sympy.factor(other.subs(symbol, value)).is_positive:
                return True
    return False


def _inequality(expression: Any) -> Any:
    """`expression > 0`, with the negative terms moved across."""
    if expression.is_nonpositive:
        return sympy.false
    terms = sympy.Add.make_args(sympy.expand(expression))
    below = sympy.Add(*(-x for x in terms if x.could_extract_minus_sign()))
    above = sympy.Add(*(x for x in terms if not x.could_extract_minus_sign()))
    return sympy.Gt(sympy.factor(above), sympy.factor(below))
