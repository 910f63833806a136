"""Exact samplers of continuous laws. Lanes outside `active` draw nothing."""

from __future__ import annotations

import math
from collections.abc import Callable

from kermack.lanes.control import Variable, call, if_any, while_any
from kermack.lanes.elementary import exp, is_amount, log1p, log_normal, sqrt
from kermack.lanes.streams import STREAM_WORDS, Stream
from kermack.lanes.values import Value, where
from kermack.lanes.ziggurat import Ziggurat

EXPONENTIAL, NORMAL = Ziggurat(1, 10.0229), Ziggurat(2, 4.21701)


def exponential(stream: Stream, active: Value | None = None) -> Value:
    """Mean 1."""
    return EXPONENTIAL.draw(stream, active)


def normal(stream: Stream, active: Value | None = None) -> Value:
    """Mean 0 and variance 1."""
    return NORMAL.draw(stream, active)


def subroutine(sampler: Callable[..., Value]) -> Callable[..., Value]:
    """Emit a long sampler once for a kernel, and call it with the stream's words."""

    def body(*arguments: Value) -> list[Value]:
        stream = Stream(arguments[:STREAM_WORDS])
        return [sampler(stream, *arguments[STREAM_WORDS:]), *stream.get()]

    def caller(stream: Stream, *arguments: Value) -> Value:
        draw, *words = call(body, *stream.get(), *(x.spread(stream.width) for x in arguments))
        stream.set(words)
        return draw

    body.__name__, caller.__doc__ = sampler.__name__, sampler.__doc__
    return caller


@subroutine
def gamma(stream: Stream, shape: Value, active: Value) -> Value:
    """Scale 1 and a positive, finite shape (Marsaglia and Tsang 2000). Otherwise NaN."""
    active = active & (shape > 0) & is_amount(shape)
    boosted = active & (shape < 1)
    d = where(boosted, shape + 1, shape) - 1 / 3
    c = 1 / sqrt(9 * d)
    draw, pending = Variable(math.nan, stream.width), Variable(active)
    with while_any(pending) as trying:
        z, u = normal(stream, trying), stream.uniform(trying)
        y = c * z
        rise = y * (3 + y * (3 + y))  # (1 + y)^3 - 1, without cancellation at large shapes
        accept = Variable(u < 1 - 0.0331 * (z * z) * (z * z))
        doubtful = trying & (y > -1) & ~accept.get()
        with if_any(doubtful):
            accept.set(log_normal(u) < 0.5 * z * z + d * (3 * log1p(y) - rise), doubtful)
        draw.set(d * (1 + y) * (1 + y) * (1 + y), trying)
        pending.set(trying & ~accept.get())
    with if_any(boosted):
        draw.set(draw.get() * exp(-exponential(stream, boosted) / shape), boosted)
    return draw.get()
