"""How far one leap of `tau` may move each compartment, and which transitions may not leap."""

from __future__ import annotations

from collections.abc import Iterator

from kermack import lanes
from kermack.engines.layout import Layout, Shadow, Site, View
from kermack.engines.rates import true_rate
from kermack.lanes import Value, where
from kermack.model.network import Flow
from kermack.model.nodes import ONE, ZERO, Apply, Node, Read, Total, Uses, apply, arrays_in, walk
from kermack.model.rewrite import derivative, factors

_CRITICAL = 10
"""A transition that this many firings could exhaust fires one at a time, by its own clock."""


def allowances(layout: Layout, view: View, tolerance: Value) -> Shadow:
    """How far each compartment that a rate or a condition reads may move in a leap.

    It is a share of what it holds, or less where a rate changes faster than in proportion to it,
    as X * (K - X) does near K.
    """
    flows, network = layout.plan.flows, layout.plan.network
    conditions = [x.when for x in network.events if x.when is not None]
    read = arrays_in([*map(true_rate, flows), *conditions])
    watched = [x for x in network.compartments if x in read]
    allowed, steepness = Shadow(), Shadow().clear(layout, watched)
    for flow in flows:
        for held, slope in _curved_slopes(flow.rate):
            excess = flow.guarded(apply("abs", slope / flow.rate) - ONE / held, counts=True)
            for site in layout.sites(flow.size):
                site.add(steepness(held), view(excess, site), view(excess > 0, site))
    for array in watched:
        for site in layout.sites(array.size):
            count, steep = site.get(array.whole()), site.get(steepness(array))
            site.set(allowed(array), tolerance * where(steep > 0, 1 / (1 / count + steep), count))
    return allowed


def _curved_slopes(rate: Node) -> Iterator[tuple[Read, Node]]:
    """The rate's derivative by each compartment that is more than one plain factor of it."""
    above, below = factors(rate)
    # A plain sum below the line, as in S * I / (S + I + R), changes no faster than its terms.
    leaves = (x for part in below for x in walk([part]) if not isinstance(x, Read | Total))
    plain = all(
        x.within(Uses.PARAMETERS) or (isinstance(x, Apply) and x.operation == "add") for x in leaves
    )
    curved = [x for x in above if not isinstance(x, Read) or above.count(x) > 1]
    for held in walk(curved + below * (not plain), lambda x: not isinstance(x, Total)):
        if isinstance(held, Read) and held.uses == Uses.STATE:
            yield held, _slope(rate, held)


def _slope(rate: Node, held: Read) -> Node:
    return derivative(rate, lambda leaf: ONE if leaf is held else ZERO)


def is_critical(flow: Flow, site: Site, allowed: Shadow) -> Value:
    critical = lanes.lift(False, lanes.MASK)
    for held, change in flow.changes:
        if change < 0:
            critical |= site.get(held) < -_CRITICAL * change
        if held.array in allowed.arrays:
            critical |= site.get(allowed(held)) < abs(change)
    return critical
