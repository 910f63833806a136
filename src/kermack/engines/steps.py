"""The loop of the methods that move in steps."""

from __future__ import annotations

from collections.abc import Callable

from kermack import lanes
from kermack.engines.events import any_trigger, has_turned, next_due
from kermack.engines.plan import Field, Status
from kermack.engines.runs import Runs, just_after
from kermack.lanes import REAL, WHOLE, Value, where
from kermack.model.starting import LARGEST_COUNT
from kermack.model.timing import SAME_TIME

STRETCH = 1e-6
"""A step may be longer than dt by this share, so that rounded times never add a sliver of one."""


def next_stop(runs: Runs) -> Value:
    """Write the outputs that are due. Returns the time of the next output or timed event."""
    layout = runs.layout
    for array in layout.plan.network.compartments if layout.plan.counts else ():
        for site in layout.sites(array.size):
            layout.fail(Status.TOO_LARGE, site.any(site.get(array.whole()) > LARGEST_COUNT))
    due = next_due(layout)
    runs.write_outputs(just_after(just_after(layout.now.get())) + 1e-300)
    # An event that rounding puts just after an output comes before it.
    return where(due <= just_after(runs.next_output.get()), due, runs.next_output.get())


def fixed_steps(runs: Runs, step: Callable[[Runs, Value, Value], None]) -> None:
    """Divide the time to each stop into equal steps of at most dt.

    `step` gets the time at which to evaluate the rates, and the step's length. That time is a
    rounding error past the step's start, so `t < 10` and `t <= 10` both end at 10.
    """
    layout = runs.layout
    now, stop, length, left, dt = (
        layout.fields[x] for x in (Field.TIME, Field.STOP, Field.STEP, Field.TALLY, Field.DT)
    )
    with runs.rounds():
        target = next_stop(runs)
        moved, span = target.differs(stop.get()), target - now.get()
        steps = lanes.maximum(lanes.ceil(span / dt.get() * (1 - SAME_TIME * 1e3) - STRETCH), 1)
        stop.set(target)
        left.set(steps, moved)
        length.set(span / steps, moved)
        h, began, was_live = length.get(), now.get(), layout.live.get()

        def time_after(taken: Value) -> Value:
            later = lanes.fma(taken - left.get(), h, target)
            return where(taken > 0, later, began)

        # The clock follows from the count of turns, so a model that never reads it pays nothing.
        fewest = lanes.least(where(was_live, lanes.minimum(left.get(), 2.0**52), 2.0**52))
        with runs.hot_loop(most=fewest.to(WHOLE)):
            now.set(time_after(runs.turns.get().to(REAL)))
            step(runs, lanes.fma(abs(now.get()) + h, SAME_TIME, now.get()), h)
            now.set(time_after((runs.turns.get() + 1).to(REAL)))
            runs.interrupt(~layout.live.get() | any_trigger(layout, has_turned))
        taken = runs.turns.get().to(REAL) - (~layout.live.get()).to(REAL)
        now.set(where(was_live, time_after(taken), began))
        left.add(-taken, was_live)
