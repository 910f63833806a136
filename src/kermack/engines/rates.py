"""A flow's rate in the forms that the counting methods evaluate."""

from __future__ import annotations

from dataclasses import replace

from kermack.model.bounds import Bounds, bounds
from kermack.model.network import Flow
from kermack.model.nodes import ONE, Node, Read, Uses, apply, where
from kermack.model.rewrite import factors, product, regrouped


def true_rate(flow: Flow) -> Node:
    return _guarded(flow, regrouped(flow.rate))


def _guarded(flow: Flow, rate: Node) -> Node:
    """A compartment that is a factor of the rate needs no guard: 0 times anything is 0."""
    above, _ = factors(rate)
    needs = tuple((held, n) for held, n in flow.needs if n is not ONE or held not in above)
    return replace(flow, needs=needs).guarded(rate, counts=True)


def rate_bounds(flow: Flow) -> Bounds:
    return Bounds(*(_guarded(flow, x) for x in bounds(regrouped(flow.rate), counts=True)))


def signed_part(rate: Node) -> Node:
    """What could make a rate negative: for mass action, a factor that no jump changes."""
    above, below = factors(rate)
    kept = [x for x in above if not (isinstance(x, Read) and x.uses == Uses.STATE)]
    part = product(kept, below)
    return where(part >= 0, 0, -1) if part.within(Uses.PARAMETERS | Uses.WINDOW) else rate


def floor(flow: Flow) -> Node:
    return rate_bounds(flow).low


def ceiling(flow: Flow) -> Node:
    """A bound on the size of the rate over the window.

    A negative rate is proposed as often as a positive one would fire, and is found out then.
    """
    if Uses.TIME not in flow.rate.uses:
        return true_rate(flow)
    low, high = rate_bounds(flow)
    return apply("max", high, -low)
