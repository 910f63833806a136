"""The errors and the warning that Kermack raises, and the wording they share."""

from __future__ import annotations

import contextlib
import difflib
import functools
import math
import os
import sys
import warnings
from collections.abc import Iterable

_BETWEEN = functools.__file__, contextlib.__file__  # they call the package for the package


class KermackError(Exception):
    """Anything that a user can mend. The message says where, what and how."""


class ModelError(KermackError):
    """A fault in a model, or in what is asked of it."""


class DataError(KermackError):
    """A file that cannot be read or written."""


class SimulationError(KermackError):
    """A run that cannot go on."""


class EventLimitError(SimulationError):
    """A run that takes more jumps or steps than it may."""


class KermackWarning(UserWarning):
    """The result stands, but the user should know something about it."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause lies."""
    package = os.path.dirname(__file__) + os.sep  # noqa: PTH120
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((package, *_BETWEEN)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KermackWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quoted names with commas between, cut short where there are many."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def number(value: float, digits: int = 4) -> str:
    """A number to read: `digits` significant digits, but a count in full."""
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value + 0:.{digits}g}"


def suggestion(name: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    choices = list(choices)
    folded = {choice.casefold(): choice for choice in reversed(choices[:5000])}
    nearest = difflib.get_close_matches(str(name).casefold()[:200], folded, n=1)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    return f"Choose from {listing(choices)}." if choices else "There are none to choose from."


def missing_extra(need: str, extra: str, *packages: str) -> ModelError:
    quoted = " ".join(f'"{x}"' for x in packages)
    return ModelError(
        f"{need} needs Kermack's extra '{extra}'. In Kermack's source folder, run: "
        f'pip install ".[{extra}]". Or add it alone: pip install {quoted}'
    )
