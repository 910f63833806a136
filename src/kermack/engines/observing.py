"""Kernels that weigh data, or draw it, given the arguments that a simulation has written out.

They know a distribution and no model, so each is compiled once.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np

from kermack import lanes
from kermack.engines.families import FAMILIES
from kermack.engines.plan import Output
from kermack.errors import SimulationError
from kermack.lanes import REALS, STREAM_WORDS, WHOLE, WHOLES, Buffer, Value, Variable, where
from kermack.model.network import Observation
from kermack.model.nodes import Floats
from kermack.model.spec import DISTRIBUTIONS

_WIDTH = 16


def argument_outputs(observation: Observation) -> list[Output]:
    return [
        Output(observation.name, observation.sites.size, observation.arguments[name])
        for name in DISTRIBUTIONS[observation.family]
    ]


def _three(arguments: Sequence[Floats]) -> list[Floats]:
    assert all(x.flags.c_contiguous for x in arguments)
    return [*arguments, *[np.empty(1)] * (3 - len(arguments))]


def weigher(
    observation: Observation, arguments: Sequence[Floats], data: Floats, weights: Floats
) -> lanes.Bound:
    """A function of a row of `data` that adds its log density to each of the weights.

    Arguments are runs by sites, and data are rows by sites with NaN where missing. A weight of
    -inf is left alone. The function returns the number of runs with invalid arguments, whose
    weights become NaN.
    """
    kernel = _weighing(observation.family, lanes.host())
    return kernel.bind(weights, len(weights), observation.sites.size, *_three(arguments), data)


@functools.cache
def _weighing(name: str, target: lanes.Target) -> lanes.Kernel:
    family = FAMILIES[name]

    def body(
        weights: Buffer, runs: Value, sites: Value, a: Buffer, b: Buffer, c: Buffer, data: Buffer,
        row: Value,
    ) -> Value:  # fmt: skip
        invalid = Variable(0, kind=WHOLE)
        with lanes.counting(0, sites) as site:
            y = data.load(row * sites + site)
            with lanes.if_any(y.equals(y)), lanes.counting(0, runs, _WIDTH) as first:
                numbers = lanes.lane_numbers(_WIDTH) + first
                before = weights.load_run(first, _WIDTH, numbers < runs)
                active = (numbers < runs) & (before > -math.inf)
                buffers = (a, b, c)[: len(DISTRIBUTIONS[name])]
                arguments = [x.load(numbers * sites + site, active) for x in buffers]
                valid = family.valid(*arguments)
                after = where(valid, before + family.log_density(y, *arguments), math.nan)
                weights.store_run(first, after, active)
                invalid.add(lanes.count_of(active & after.differs(after)))
        return invalid.get()

    return lanes.Kernel(body, [REALS, WHOLE, WHOLE, REALS, REALS, REALS, REALS, WHOLE])


def draw_reports(
    observation: Observation, arguments: Sequence[Floats], words: np.ndarray
) -> tuple[int, ...] | None:
    """Overwrite the first argument with draws, from a row of `words` for each run.

    Arguments are runs by times by sites. NaN, from a path that diverged, stays NaN. Stops at
    invalid arguments, and returns where they are.
    """
    kernel, shape = _drawing(observation.family, lanes.host()), arguments[0].shape
    words = np.ascontiguousarray(words)
    at = kernel(words, shape[0], math.prod(shape[1:]), *_three(arguments))
    return None if at < 0 else tuple(map(int, np.unravel_index(at, shape)))


@functools.cache
def _drawing(name: str, target: lanes.Target) -> lanes.Kernel:
    family = FAMILIES[name]

    def body(words: Buffer, runs: Value, cells: Value, *buffers: Buffer) -> Value:
        invalid = Variable(-1, kind=WHOLE)
        with lanes.counting(0, runs, _WIDTH) as first:
            numbers = lanes.lane_numbers(_WIDTH) + first
            inside = numbers < runs
            stream = lanes.Stream(
                [words.load(numbers * STREAM_WORDS + i, inside) for i in range(STREAM_WORDS)]
            )
            with lanes.counting(0, cells) as cell:
                at = numbers * cells + cell
                arguments = [x.load(at, inside) for x in buffers[: len(DISTRIBUTIONS[name])]]
                known = functools.reduce(operator.or_, (x.equals(x) for x in arguments))
                valid = family.valid(*arguments)
                with lanes.each_lane(inside & known & ~valid) as lane:
                    invalid.set(at.lane(lane), invalid.get() < 0)
                active = inside & valid
                buffers[0].store(at, family.draw(stream, active, *arguments), active)
        return invalid.get()

    return lanes.Kernel(body, [WHOLES, WHOLE, WHOLE, REALS, REALS, REALS])


def invalid_arguments(
    observation: Observation, arguments: Sequence[Floats], moment: str
) -> SimulationError:
    """The error for one run at one time, whose arguments are given by site."""
    words, family = np.ones((1, STREAM_WORDS), np.uint64), observation.family
    found = draw_reports(observation, [x[None, None].copy() for x in arguments], words)
    site = found[-1] if found else int(np.isnan(arguments[0]).argmax())
    name, named = observation.sites.describe(observation.name, site), DISTRIBUTIONS[family]
    values = ", ".join(f"{x} = {y[site]:.6g}" for x, y in zip(named, arguments, strict=True))
    message = (
        f"{name} has {values} {moment}, but {family} needs {FAMILIES[family].needs}. Check the "
        "parameters, or bound the argument with min or max."
    )
    return SimulationError(str(observation.span.error(message)))
