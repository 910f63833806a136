"""Tells early that an ODE solution will never reach its end."""

from __future__ import annotations

import math
from collections.abc import Mapping

from kermack.engines.events import has_turned
from kermack.engines.failures import endless_events
from kermack.errors import SimulationError
from kermack.model.network import Event, Network
from kermack.model.nodes import Array, Floats
from kermack.model.numeric import evaluate
from kermack.model.timing import SAME_TIME

MOST_STEPS = 2_000_000
MOST_REPEATS = 200_000
_STRETCH = 2000  # steps between looks at the pace
_MOST_CHATTER = 200  # conditions that turn in a row, with next to no time between them


class Pace:
    """`values` are views of the run's record, and change with it."""

    def __init__(self, network: Network, values: Mapping[Array, Floats], until: float) -> None:
        self._network, self._values, self._until = network, values, until
        self.steps = 0
        self._looked, self._gained = network.spec.time.start, 0.0
        self._last_turn, self._chatter = -math.inf, 0
        self._restless: set[Event] = set()
        for event in network.events:
            self._check_repeats(event)

    def is_hopeless(self, now: float) -> bool:
        """Count a step. A solver that crawls gets the benefit of the doubt while it speeds up."""
        self.steps += 1
        if self.steps % _STRETCH:
            return False
        before, self._gained, self._looked = self._gained, now - self._looked, now
        crawling = self._gained * 100 * MOST_STEPS < (self._until - now) * _STRETCH
        return self.steps >= MOST_STEPS or (crawling and self._gained <= 2 * before)

    def note_turn(self, now: float) -> None:
        """A condition has just turned, and its event has yet to see that."""
        events, time = self._network.events, self._network.spec.time
        if now - self._last_turn > 1e-7 * (self._until - time.start):
            self._chatter, self._restless = 0, set()
        self._last_turn, self._chatter = now, self._chatter + 1
        ahead = now + SAME_TIME * abs(now)
        self._restless |= {
            x for x in events if x.when and evaluate(has_turned(x), self._values, ahead).any()
        }
        if self._chatter > _MOST_CHATTER:
            restless = (x for x in events if x in self._restless)
            raise endless_events(restless, f"{_MOST_CHATTER} times at {time.describe(now)}")

    def _check_repeats(self, event: Event) -> None:
        if event.at is None or event.every is None or event.due is None:
            return
        at, every = (evaluate(x, self._values) for x in (event.at, event.every))
        done = at.clip(self._network.spec.time.start) + MOST_REPEATS * every
        if evaluate(event.due, {**self._values, event.memory.array: done})[0] <= self._until:
            raise SimulationError(
                f"{event.span.place} repeats more than {MOST_REPEATS:,} times, which is the limit "
                "of method 'ode'. Make every larger, or write it as a transition."
            )
