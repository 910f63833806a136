"""Applies a diffusion's step, and what the model says should happen at zero."""

from __future__ import annotations

import math
from collections.abc import Mapping

from kermack import lanes
from kermack.engines.layout import Layout, Shadow
from kermack.engines.plan import Status
from kermack.lanes import Value, where
from kermack.model.network import Flow
from kermack.model.nodes import Read


def move_within_bounds(layout: Layout, amounts: Mapping[Flow, Read]) -> None:
    boundary = layout.plan.network.spec.boundary
    if boundary == "clip":
        _clip(layout, amounts, layout.live.get())
    elif boundary == "reflect":
        _reflect(layout, amounts)
    else:
        for flow, amount in amounts.items():
            for site in layout.sites(flow.size):
                layout.fire(flow, site, site.get(amount), site.active)
    lost = layout.flag()
    for array in layout.plan.network.compartments:
        for site in layout.sites(array.size):
            lost.set(lost.get() | site.any(~(abs(site.get(array.whole())) < math.inf)))
    layout.fail(Status.DIVERGED if boundary == "none" else Status.BAD_RATE, lost.get())


def _asked(layout: Layout, amounts: Mapping[Flow, Read]) -> Shadow:
    """What the flows would take from each compartment. A negative one draws on its targets."""
    asked = Shadow().clear(layout, layout.plan.network.compartments)
    for flow, amount in amounts.items():
        for site in layout.sites(flow.size):
            for held, change in flow.changes:
                site.add(asked(held), lanes.maximum(-change * site.get(amount), 0))
    return asked


def _outcome(layout: Layout, amounts: Mapping[Flow, Read], after: Shadow) -> Value:
    """Store the state that the flows would leave. Returns where some of it is negative."""
    compartments, negative = layout.plan.network.compartments, layout.flag()
    for array in compartments:
        for site in layout.sites(array.size):
            site.set(after(array), site.get(array.whole()))
    for flow, amount in amounts.items():
        for site in layout.sites(flow.size):
            for held, change in flow.changes:
                site.add(after(held), change * site.get(amount))
    for array in compartments:
        for site in layout.sites(array.size):
            negative.set(negative.get() | site.any(site.get(after(array)) < 0))
    return negative.get() & layout.live.get()


def _reflect(layout: Layout, amounts: Mapping[Flow, Read]) -> None:
    """A compartment that would end at -x ends at x: the flows that drew on it give 2x back.

    Taking the absolute value instead would make people out of nothing. If giving back would
    overdraw another compartment, the step is clipped as well.
    """
    after, stuck = Shadow(), layout.flag()
    with lanes.if_any(_outcome(layout, amounts, after)):
        asked = _asked(layout, amounts)
        for flow, amount in amounts.items():
            for site in layout.sites(flow.size):
                wanted, back = site.get(amount), lanes.lift(0)
                for held, change in flow.changes:
                    there = lanes.maximum(-2 * site.get(after(held)) / site.get(asked(held)), back)
                    back = where(change * wanted < 0, there, back)
                site.set(amount, where(back > 0, wanted * (1 - back), wanted))
        stuck.set(_outcome(layout, amounts, after))
        with lanes.if_any(stuck.get()):
            _clip(layout, amounts, stuck.get())
    for flow, amount in amounts.items():
        for site in layout.sites(flow.size):
            layout.count(flow, site, site.get(amount), site.active & ~stuck.get())
    for array in layout.plan.network.compartments:
        for site in layout.sites(array.size):
            site.set(array.whole(), site.get(after(array)), site.active & ~stuck.get())


def _clip(layout: Layout, amounts: Mapping[Flow, Read], runs: Value) -> None:
    """Flows that together would overdraw a compartment share what it holds, in proportion."""
    compartments, asked = layout.plan.network.compartments, _asked(layout, amounts)
    taken, given = (Shadow().clear(layout, compartments) for _ in range(2))
    for flow, amount in amounts.items():
        for site in layout.sites(flow.size):
            wanted, share = site.get(amount), lanes.lift(1)
            for held, change in flow.changes:
                there = lanes.minimum(site.get(held) / site.get(asked(held)), share)
                share = where(change * wanted < 0, there, share)
            for held, change in flow.changes:
                site.add(taken(held), lanes.maximum(-change * wanted * share, 0))
                site.add(given(held), lanes.maximum(change * wanted * share, 0))
            layout.count(flow, site, wanted * share, site.active & runs)
    for array in compartments:
        for site in layout.sites(array.size):
            had, out = site.get(array.whole()), site.get(taken(array))
            # Emptied means exactly 0: an epidemic would regrow from a rounding error.
            left = where(out < had * (1 - 1e-13), had - out, 0)
            site.set(array.whole(), left + site.get(given(array)), site.active & runs)
