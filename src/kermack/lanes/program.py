"""The text of an LLVM module, and the function in it that is being written."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Program:
    """Declarations, constants and finished functions."""

    avx2: bool = False  # see `fills_lanes`
    lines: dict[str, None] = field(default_factory=lambda: {"!0 = !{}": None})
    known: dict[Hashable, Any] = field(default_factory=dict)

    def add(self, text: str) -> None:
        self.lines[text] = None

    def __str__(self) -> str:
        return "\n".join(self.lines)


class Bookmark:
    """A place in the current function, at which instructions can be inserted later.

    Code that finds it needs a value can so have it computed earlier, outside a loop.
    """

    def __init__(self) -> None:
        self._function = current()
        self._lines: list[str | Bookmark] = []
        self._function.body.append(self)

    @contextmanager
    def insert(self) -> Iterator[None]:
        """Emit the block here. Of nested insertions, the inner one comes first."""
        outer, self._function.body = self._function.body, []
        yield
        self._lines += self._function.body
        self._function.body = outer

    def __str__(self) -> str:
        return "\n".join(map(str, self._lines))


class Function:
    """The body of one function, as instructions are appended to it."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._numbers = itertools.count()
        self._entry: list[str] = []
        self.body: list[str | Bookmark] = []

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def append(self, instruction: str) -> None:
        self.body.append(instruction)

    def assign(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.body.append(f"{name} = {instruction}")
        return name

    def allocate(self, what: str) -> str:
        """Stack space. LLVM promotes it to registers only if it is reserved at the entry."""
        name = f"%s{next(self._numbers)}"
        self._entry.append(f"{name} = alloca {what}")
        return name

    def call(self, result: str, name: str, arguments: Sequence[tuple[str, str]]) -> str:
        """Declare and call an intrinsic. Each argument is a type and a name."""
        self.program.add(f"declare {result} @{name}({', '.join(kind for kind, _ in arguments)})")
        instruction = f"call {result} @{name}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.assign(instruction)
        self.append(instruction)
        return ""

    def finish(self, heading: str) -> None:
        lines = [f"define {heading} {{", *self._entry, *map(str, self.body), "}"]
        self.program.add("\n".join(lines))


_current: ContextVar[Function] = ContextVar("function")


def current() -> Function:
    return _current.get()


@contextmanager
def writing(program: Program) -> Iterator[Function]:
    """Send every instruction emitted inside the block to a new function."""
    function = Function(program)
    token = _current.set(function)
    try:
        yield function
    finally:
        _current.reset(token)
