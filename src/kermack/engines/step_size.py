"""Picks a step from a model's rates, when neither the model nor the caller gives one."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kermack.model.network import Network
from kermack.model.nodes import ONE, ZERO, Array, Floats, Node, Read, Uses
from kermack.model.numeric import evaluate
from kermack.model.rewrite import derivative, with_constants

_SHARE = 0.02
"""A step is at most this share of the time that the fastest process takes."""


def pick_step(network: Network, values: Mapping[Array, Floats], until: float) -> Floats:
    """A step of 1, 2 or 5 times a power of ten, for each row of the values."""
    start = network.spec.time.start
    span = until - start or 1
    varying = Uses.TIME in network.uses
    means = {noise.array: noise.mean for noise in network.noises}
    fastest = np.full(1, _SHARE * (1000 if varying else 100) / span)
    for flow in network.flows:
        for array in network.compartments:
            speeds = [_slope(with_constants(flow.rate, means), array)]
            for white in (x for x in network.noises if x.white):
                spread = _slope(_slope(flow.rate, white.array), array)
                speeds.append(with_constants(spread * spread, means))
            for speed, noise in zip(
                speeds, [None, *(x for x in network.noises if x.white)], strict=True
            ):
                for now in np.linspace(start, until, 23 if Uses.TIME in speed.uses else 1):
                    size = abs(evaluate(speed, values, now))
                    size = np.where(np.isfinite(size), size, 0).max(axis=-1)
                    if noise:
                        size = size * evaluate(noise.sd, values, now).max(axis=-1) ** 2
                    fastest = np.maximum(fastest, size)
    longest = _SHARE / fastest * (1 + 1e-9)
    decade = 10.0 ** np.floor(np.log10(longest))
    return np.asarray(decade * np.select([longest >= 5 * decade, longest >= 2 * decade], [5, 2], 1))


def _slope(node: Node, array: Array) -> Node:
    """The derivative as all elements of one array rise together."""
    return derivative(node, lambda x: ONE if isinstance(x, Read) and x.array is array else ZERO)
