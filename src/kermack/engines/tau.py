"""Adaptive tau-leaping (Cao, Gillespie and Petzold 2006).

A leap is short enough that no compartment which matters gains or loses more than a share
`tolerance` of itself. The paper bounds the net change. Bounding gains and losses apart is
stricter, and keeps the variance right at an equilibrium, where the net change is 0. A transition
that would make such a change by firing once is critical: it fires alone, and ends the leap.
"""

from __future__ import annotations

import math

from kermack import lanes
from kermack.engines.events import any_trigger, has_turned, may_turn
from kermack.engines.layout import Layout, Shadow, scratch
from kermack.engines.leap_limits import allowances, is_critical
from kermack.engines.plan import Field, Status
from kermack.engines.rates import rate_bounds, true_rate
from kermack.engines.runs import Runs
from kermack.engines.steps import next_stop
from kermack.engines.windows import is_instant, needs_windows, open_window
from kermack.lanes import Value, Variable, where
from kermack.model.nodes import Uses

_WORTH_LEAPING = 4
"""With fewer firings expected in a leap, one exact jump is taken instead."""


def tau(runs: Runs) -> None:
    layout, fields, now = runs.layout, runs.layout.fields, runs.layout.now
    with runs.rounds():
        stop = next_stop(runs)
        with runs.hot_loop():
            end, moment = lanes.minimum(stop, now.get() + fields[Field.DT].get()), now.get()
            if needs_windows(layout.plan):
                _find_calm_window(layout, runs.arguments.tolerance)
                # Past the last output a rate may be anything, so the middle must not lie there.
                for field in (Field.STOP, Field.WINDOW_END):
                    fields[field].set(lanes.minimum(fields[field].get(), stop))
                end = lanes.minimum(end, fields[Field.STOP].get())
                moment = 0.5 * (fields[Field.WINDOW_START].get() + fields[Field.WINDOW_END].get())
            room = end - now.get()
            h = _leap(layout, moment, room, runs.arguments.tolerance)
            now.set(where(h < room, now.get() + h, end), layout.live.get())
            runs.interrupt(
                (now.get() >= stop) | ~layout.live.get() | any_trigger(layout, has_turned)
            )


def _find_calm_window(layout: Layout, tolerance: Value) -> None:
    """Keep or find a window over which the rates at its middle can stand for all of it."""
    open_window(layout, 2, layout.now.get() >= layout.fields[Field.STOP].get())
    # Bounds change inside the hot loop here, so they cannot be computed ahead of it.
    ahead, layout.before_loop = layout.before_loop, None
    with lanes.loop() as proceed:
        view, width = layout.view(), layout.fields[Field.STEP].get()
        rough = Variable(any_trigger(layout, may_turn), layout.width)
        for flow in layout.plan.flows:
            for site in layout.sites(flow.size) if Uses.TIME in flow.rate.uses else ():
                low, high = (view(end, site) for end in rate_bounds(flow))
                calm = (high - low <= 2 * tolerance * low) | (
                    (high - low) * width <= tolerance * tolerance
                )
                rough.set(rough.get() | site.any(~calm & low.differs(high)))
        narrowing = rough.get() & layout.live.get() & ~is_instant(layout)
        proceed(narrowing)
        open_window(layout, 0.5, narrowing)
    layout.before_loop = ahead


def _leap(layout: Layout, moment: Value, room: Value, tolerance: Value) -> Value:
    """Take one leap of at most `room`. Returns its length, which is 0 if it had to be undone."""
    flows, compartments = layout.plan.flows, layout.plan.network.compartments
    rates, clocks, fired = ({flow: scratch(flow.size) for flow in flows} for _ in range(3))
    gains, losses, net = (Shadow().clear(layout, compartments) for _ in range(3))
    first, first_critical, leap = (Variable(math.inf, layout.width) for _ in range(3))
    total, bad, view = Variable(0, layout.width), layout.flag(), layout.view(moment)
    allowed = allowances(layout, view, tolerance)

    for flow in flows:
        for site in layout.sites(flow.size):
            rate, critical = view(true_rate(flow), site), is_critical(flow, site, allowed)
            bad.set(bad.get() | site.any(~lanes.is_amount(rate)))
            clock = lanes.exponential(site.stream) / abs(rate)
            site.set(rates[flow], rate)
            site.set(clocks[flow], clock)
            total.add(site.total(rate))
            first.set(lanes.minimum(site.least(clock), first.get()))
            soonest = site.least(where(critical, clock, math.inf))
            first_critical.set(lanes.minimum(soonest, first_critical.get()))
            for held, change in flow.changes:
                site.add((gains if change > 0 else losses)(held), abs(change) * rate, ~critical)
    layout.fail(Status.BAD_RATE, bad.get())

    for array in allowed.arrays:
        for site in layout.sites(array.size):
            turnover = lanes.maximum(site.get(gains(array)), site.get(losses(array)))
            lasts = lanes.maximum(site.get(allowed(array)), 1) / turnover
            leap.set(lanes.minimum(site.least(lasts), leap.get()))
    halvings = layout.fields[Field.TALLY]
    longest = leap.get() / (1 + halvings.get())
    single = ~(longest * total.get() >= _WORTH_LEAPING)
    jump = where(single, first.get(), first_critical.get())
    h = lanes.minimum(where(single, jump, lanes.minimum(jump, longest)), room)

    for flow in flows:
        for site in layout.sites(flow.size):
            alone = single | is_critical(flow, site, allowed)
            count = lanes.poisson(site.stream, site.get(rates[flow]) * h, site.active & ~alone)
            count = where(alone, (site.get(clocks[flow]) <= h).to(lanes.REAL), count)
            site.set(fired[flow], count)
            for held, change in flow.changes:
                site.add(net(held), count * change)
    overdrawn = layout.flag()
    for array in compartments:
        for site in layout.sites(array.size):
            after = site.get(array.whole()) + site.get(net(array))
            overdrawn.set(overdrawn.get() | site.any(after < 0))
    halvings.set(where(overdrawn.get(), 2 * halvings.get() + 1, 0))
    for flow in flows:
        for site in layout.sites(flow.size):
            layout.fire(flow, site, site.get(fired[flow]), site.active & ~overdrawn.get())
    return where(overdrawn.get(), 0, h)
