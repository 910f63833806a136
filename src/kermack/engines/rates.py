"""A flow's rate in the forms that the counting methods evaluate."""

from __future__ import annotations

from kermack.model.bounds import Bounds, bounds
from kermack.model.network import Flow
from kermack.model.nodes import Node, Uses, apply
from kermack.model.rewrite import regrouped


def true_rate(flow: Flow) -> Node:
    return flow.guarded(regrouped(flow.rate), counts=True)


def rate_bounds(flow: Flow) -> Bounds:
    return Bounds(
        *(flow.guarded(x, counts=True) for x in bounds(regrouped(flow.rate), counts=True))
    )


def ceiling(flow: Flow) -> Node:
    """A bound on the size of the rate over the window.

    A negative rate is proposed as often as a positive one would fire, and is found out then.
    """
    if Uses.TIME not in flow.rate.uses:
        return true_rate(flow)
    low, high = rate_bounds(flow)
    return apply("max", high, -low)
