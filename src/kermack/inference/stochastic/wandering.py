"""The random walk of the particles' parameters between two stages, as one kernel.

In NumPy it is some forty small calls, which take longer than the model does and hold the GIL.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from kermack import lanes
from kermack.inference.fits.space import Space
from kermack.lanes import REALS, WHOLE, WHOLES, Buffer, Value, where
from kermack.model.nodes import Floats, Integers

_WIDTH = 8  # the same on every CPU, since each lane has a stream
_RULE = 9  # numbers for each unknown


class Wander:
    """A cloud, of unknowns by particles on the free scale, that follows a swarm's `ancestors`.

    Each step is uniform over the unknown's span. `places` says where in a record each unknown
    lies, and is -1 for one that is not to be written.
    """

    def __init__(
        self, space: Space, cloud: Floats, spans: Floats, places: Sequence[int],
        ancestors: Integers, seed: Sequence[int],
    ) -> None:  # fmt: skip
        self._clouds, self._side = (cloud.copy(), np.empty(cloud.shape)), 0
        self.natural = np.empty(cloud.shape)  # as of the last step
        rules = [
            (span, place, x.bounded, *x.box, *x.curve, x.high)
            for x, span, place in zip(space.unknowns, spans, places, strict=True)
        ]
        words = np.ascontiguousarray(lanes.seed_streams(seed, np.arange(_WIDTH)).T)
        shared = self.natural, ancestors, words, np.array(rules, float), *cloud.shape
        kernel = _kernel(lanes.host())
        self._steps = [kernel.bind(*x, *shared) for x in (self._clouds, self._clouds[::-1])]

    @property
    def cloud(self) -> Floats:
        return self._clouds[self._side]

    def step(self, records: Floats) -> None:
        """Each particle takes its ancestor's values, moves them, and writes them in its record."""
        self._steps[self._side](records.ctypes.data, records.shape[1])
        self._side = 1 - self._side


def _step(
    old: Buffer, new: Buffer, natural: Buffer, ancestors: Buffer, words: Buffer, rules: Buffer,
    unknowns: Value, particles: Value, records: Buffer, size: Value,
) -> None:  # fmt: skip
    firsts = range(0, lanes.STREAM_WORDS * _WIDTH, _WIDTH)
    stream = lanes.Stream([words.load_run(x, _WIDTH) for x in firsts])
    with lanes.counting(0, unknowns) as unknown:
        span, place, *scale = (rules.load(unknown * _RULE + x) for x in range(_RULE))
        row = unknown * particles
        with lanes.counting(0, particles, _WIDTH) as first:
            inside = lanes.lane_numbers(_WIDTH) < particles - first
            free = old.load(ancestors.load_run(first, _WIDTH, inside) + row, inside)
            free += span * (stream.uniform() - 0.5)
            new.store_run(row + first, free, inside)
            natural.store_run(row + first, _from_free(free, *scale), inside)
        with lanes.if_any(place >= 0), lanes.counting(0, particles) as particle:
            records.store(particle * size + place.to(WHOLE), natural.load(row + particle))
    for start, word in zip(firsts, stream.get(), strict=True):
        words.store_run(start, word)


def _from_free(
    free: Value, bounded: Value, least: Value, most: Value, base: Value, factor: Value, rate: Value,
    high: Value,
) -> Value:  # fmt: skip
    """As `Space.from_free`."""
    share = 1 / (1 + lanes.exp_normal(_clipped(-free, -700, 700)))
    box = _clipped(where(bounded > 0, share, free), least, most)
    bent = where(rate.equals(0), box, lanes.exp_normal(_clipped(rate * box, -700, 700)))
    return lanes.minimum(base + factor * bent, high)


def _clipped(x: Value, low: lanes.Operand, high: lanes.Operand) -> Value:
    return lanes.minimum(lanes.maximum(x, low), high)


@functools.cache
def _kernel(target: lanes.Target) -> lanes.Kernel:
    kinds = [REALS, REALS, REALS, WHOLES, WHOLES, REALS, WHOLE, WHOLE, REALS, WHOLE]
    return lanes.Kernel(_step, kinds)
