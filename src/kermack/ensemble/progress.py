"""A progress bar on stderr that appears only once work has taken a while."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

_DELAY = 1.0

Progress: TypeAlias = bool | Callable[[float], None] | None


@contextmanager
def progress_bar(label: str, wanted: Progress) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share that is done.

    None shows a bar in a terminal or a notebook. A function is called instead of showing one.
    """
    if callable(wanted):
        yield wanted
        return
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if wanted is False or (wanted is None and not watched):
        yield lambda _: None
        return
    began, shown = time.monotonic(), []
    with ExitStack() as stack:

        def update(share: float) -> None:
            if not shown and time.monotonic() - began > _DELAY:
                from rich import console, progress

                screen = console.Console(stderr=True)
                bar = stack.enter_context(
                    progress.Progress(console=screen, transient=screen.is_terminal)
                )
                shown.append((bar, bar.add_task(label, total=1)))
            for bar, task in shown:
                bar.update(task, completed=share)

        yield update
