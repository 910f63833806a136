"""Finds the pairs of two indices outside which an expression is sure to be 0."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from kermack.model.nodes import Array, Integers
from kermack.model.sites import flat_keys
from kermack.model.spec import Entries, Quantity
from kermack.model.syntax import Call, Expression, Literal, Name, Sum

DENSE_UP_TO = 4096
"""Anything with no more elements than this is kept whole, zeros and all."""


def support(
    expression: Expression,
    pair: tuple[str, str],
    sizes: tuple[int, int],
    arrays: Mapping[str, Array],
    definitions: Mapping[str, Quantity],
) -> Integers | None:
    """The sorted flat keys of the pairs that can be non-zero, or None if all can."""

    @functools.cache
    def visit(part: Expression, u: str, v: str) -> Integers | None:
        if isinstance(part, Literal):
            return np.zeros(0, np.int64) if part.value == 0 else None
        if isinstance(part, Sum):
            return None if part.index in (u, v) else visit(part.body, u, v)
        return of_name(part, u, v) if isinstance(part, Name) else of_call(part, u, v)

    def of_name(name: Name, u: str, v: str) -> Integers | None:
        written = [None if x.quoted or x.shift else x.name for x in name.subscripts]
        if u not in written or v not in written:
            return None
        first, second = written.index(u), written.index(v)
        definition, array = definitions.get(name.name), arrays.get(name.name)
        if definition and len(definition.head.axes) == len(written):
            indices, value = definition.head.indices, definition.value
            return (
                None
                if isinstance(value, Entries)
                else visit(value, indices[first], indices[second])
            )
        if array is None or array.keys is None or len(array.axes) != len(written):
            return None
        if (array.shape[first], array.shape[second]) != sizes:
            return None  # lowering reports the wrong dimension
        positions = np.unravel_index(array.keys, array.shape)
        axes = array.axes[first], array.axes[second]
        return np.unique(flat_keys(axes, (positions[first], positions[second])))

    def of_call(call: Call, u: str, v: str) -> Integers | None:
        if call.function == "==":
            names = {x.name for x in call.arguments if isinstance(x, Name) and not x.subscripts}
            return np.arange(min(sizes)) * (sizes[1] + 1) if names == {u, v} else None
        found = [visit(argument, u, v) for argument in call.arguments]
        if call.function in ("*", "and"):
            return _both(*found)
        if call.function in ("+", "-", "or", "min", "max", "<", ">", "!="):
            return _either(*found)
        if call.function == "where":
            return _either(_both(found[0], found[1]), found[2])
        keeps_zero = ("/", "neg", "abs", "sqrt", "round", "floor", "ceil", "sin", "tanh")
        return found[0] if call.function in keeps_zero else None

    return visit(expression, *pair)


def _both(a: Integers | None, b: Integers | None) -> Integers | None:
    return b if a is None else a if b is None else np.intersect1d(a, b, assume_unique=True)


def _either(a: Integers | None, b: Integers | None) -> Integers | None:
    return None if a is None or b is None else np.union1d(a, b)
