"""The windows of time over which an adaptive method trusts its bounds on the rates."""

from __future__ import annotations

from kermack import lanes
from kermack.engines.layout import Layout
from kermack.engines.plan import Field, Plan
from kermack.lanes import Operand, Value, where
from kermack.model.nodes import Uses
from kermack.model.timing import SAME_TIME


def needs_windows(plan: Plan) -> bool:
    conditions = [event.when for event in plan.network.events if event.when is not None]
    return Uses.TIME in plan.network.uses or any(Uses.TIME in x.uses for x in conditions)


def open_window(layout: Layout, growth: Operand, opening: Value) -> None:
    """Start a window now, `growth` times as wide as the last. It never depends on the outputs.

    Where halving has reached the resolution of time itself, at a jump or a pole, the window is
    crossed with the rates as they are at its start.
    """
    fields, now = layout.fields, layout.now.get()
    narrowest = abs(now) * (SAME_TIME / 16) + 1e-30
    last = fields[Field.STEP].get()
    width = lanes.minimum(lanes.maximum(where(last > 0, last * growth, 1), narrowest), 1e300)
    fields[Field.STEP].set(width, opening)
    fields[Field.STOP].set(now + width, opening)
    fields[Field.WINDOW_START].set(now, opening)
    fields[Field.WINDOW_END].set(where(width > 1.5 * narrowest, now + width, now), opening)


def is_instant(layout: Layout) -> Value:
    """Whether the window can shrink no more."""
    return layout.fields[Field.WINDOW_END].get() <= layout.fields[Field.WINDOW_START].get()
