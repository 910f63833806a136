"""Threads that stay at hand, for work that is shared out again every millisecond."""

from __future__ import annotations

import functools
import queue
from collections.abc import Callable
from typing import Self

from kermack.ensemble.threads import start_beside


class Crew:
    """The calling thread and `size - 1` more. Long work should watch `dismissed`."""

    def __init__(self, size: int) -> None:
        self.dismissed = False
        self._orders: list[queue.SimpleQueue[Callable[[int], None] | None]] = [
            queue.SimpleQueue() for _ in range(size - 1)
        ]
        self._results: queue.SimpleQueue[tuple[int, Exception | None]] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        numbers = range(1, len(self._orders) + 1)
        self._threads = [start_beside(functools.partial(self._serve, x), x) for x in numbers]
        return self

    def __exit__(self, *_: object) -> None:
        self.dismissed = True
        for orders, thread in zip(self._orders, self._threads, strict=True):
            orders.put(None)
            thread.join()

    def run(self, work: Callable[[int], None]) -> None:
        """Call `work` with each member's number. The lowest number's error is raised."""
        for orders in self._orders:
            orders.put(work)
        work(0)
        for _, error in sorted(self._results.get() for _ in self._orders):
            if error:
                raise error

    def _serve(self, number: int) -> None:
        while work := self._orders[number - 1].get():
            try:
                work(number)
                self._results.put((number, None))
            except Exception as error:
                self._results.put((number, error))
