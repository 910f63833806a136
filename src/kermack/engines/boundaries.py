"""Applies a diffusion's step, and what the model says should happen at zero."""

from __future__ import annotations

import math
from collections.abc import Mapping

from kermack import lanes
from kermack.engines.layout import Layout, Shadow
from kermack.engines.plan import Status
from kermack.lanes import where
from kermack.model.network import Flow
from kermack.model.nodes import Read


def move_within_bounds(layout: Layout, amounts: Mapping[Flow, Read]) -> None:
    boundary = layout.plan.network.spec.boundary
    if boundary == "clip":
        _clip(layout, amounts)
    else:
        for flow, amount in amounts.items():
            for site in layout.sites(flow.size):
                layout.fire(flow, site, site.get(amount), site.active)
    lost = layout.flag()
    for array in layout.plan.network.compartments:
        for site in layout.sites(array.size):
            size = abs(site.get(array.whole()))
            lost.set(lost.get() | site.any(~(size < math.inf)))
            if boundary == "reflect":
                site.set(array.whole(), size)
    layout.fail(Status.DIVERGED if boundary == "none" else Status.BAD_RATE, lost.get())


def _clip(layout: Layout, amounts: Mapping[Flow, Read]) -> None:
    """Flows that together would overdraw a compartment share what it holds, in proportion.

    A negative flow runs backward, and draws on its targets.
    """
    compartments = layout.plan.network.compartments
    asked, taken, given = (Shadow().clear(layout, compartments) for _ in range(3))
    for flow, amount in amounts.items():
        for site in layout.sites(flow.size):
            for held, change in flow.changes:
                site.add(asked(held), lanes.maximum(-change * site.get(amount), 0))
    for flow, amount in amounts.items():
        for site in layout.sites(flow.size):
            wanted, share = site.get(amount), lanes.lift(1)
            for held, change in flow.changes:
                there = lanes.minimum(site.get(held) / site.get(asked(held)), share)
                share = where(change * wanted < 0, there, share)
            for held, change in flow.changes:
                site.add(taken(held), lanes.maximum(-change * wanted * share, 0))
                site.add(given(held), lanes.maximum(change * wanted * share, 0))
            layout.count(flow, site, wanted * share)
    for array in compartments:
        for site in layout.sites(array.size):
            had, out = site.get(array.whole()), site.get(taken(array))
            # Emptied means exactly 0: an epidemic would regrow from a rounding error.
            left = where(out < had * (1 - 1e-13), had - out, 0)
            site.set(array.whole(), left + site.get(given(array)), site.active)
