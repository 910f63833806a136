"""The period of a model's forcing, and the times in it at which a rate jumps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from kermack.model.nodes import NOW, ONE, ZERO, Apply, Floats, Node, Uses, walk
from kermack.model.numeric import evaluate
from kermack.model.rewrite import derivative
from kermack.model.starting import series_in
from kermack.theory.vector_field import VectorField

_STEPS = ("floor", "ceil", "round")
_CYCLES = {"sin": 2 * math.pi, "cos": 2 * math.pi} | dict.fromkeys(_STEPS, 1.0)


def _of_time(field: VectorField) -> Iterator[Apply]:
    for node in walk(field.nodes):
        timed = Uses.TIME in node.uses and node.within(Uses.TIME | Uses.PARAMETERS)
        if timed and isinstance(node, Apply):
            yield node


def forcing_period(field: VectorField) -> float | None:
    """Candidates come from each sin, cos and mod of time, and are then tried on the rates."""
    if not field.forced or series_in(field.nodes):
        return None
    time, periods = field.network.spec.time, set()
    for node in _of_time(field):
        if node.operation in _CYCLES:
            slope = derivative(node.arguments[0], lambda x: ONE if x is NOW else ZERO)
            speeds = np.unique(abs(evaluate(slope, field.values, time.start)))[:8]
            periods |= {_CYCLES[node.operation] / float(x) for x in speeds if 0 < x < math.inf}
    if not periods:
        return None
    ratios = (Fraction(x / max(periods)).limit_denominator(400) for x in periods)
    common = max(periods) * math.lcm(*(x.numerator for x in ratios))
    random = np.random.default_rng(0)
    count = max(8, min(2000, 10**6 // field.size))
    state = (0.5 + random.random(field.size)) * (abs(field.start).max() or 1)
    states = np.broadcast_to(state, (count, field.size))
    for period in sorted({*periods, common}):
        span = max(20 * period, (time.until or 0) - time.start)
        times = span * random.random(count) ** 2
        first, later = (field.rates(states, time.start + x) for x in (times % period, times))
        if np.allclose(first, later, rtol=0, atol=1e-8 * abs(first).max(axis=0), equal_nan=True):
            return period
    return None


def jumps(field: VectorField, start: float, period: float) -> Floats:
    """Found on a grid of 20,000 points, and then by bisection."""
    found = [np.zeros(0)]
    grid = start + np.linspace(0, period, 20_001)
    for node in _of_time(field):
        if node.boolean or node.operation in _STEPS:
            values = _levels(field, node, grid)
            cells = np.flatnonzero((values[1:] != values[:-1]).any(axis=1))
            low, high = grid[cells], grid[cells + 1]
            for _ in range(40 if len(cells) else 0):
                middle = (low + high) / 2
                same = (_levels(field, node, middle) == values[cells]).all(axis=1)
                low, high = np.where(same, middle, low), np.where(same, high, middle)
            found.append(high)
    return np.concatenate(found)


def _levels(field: VectorField, node: Node, times: Floats) -> Floats:
    return np.asarray(evaluate(node, field.values, times), float)
