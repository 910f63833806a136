"""Shortens the start and the end of Kermack's own processes. A user's process is left alone."""

from __future__ import annotations

import atexit
import gc
import importlib.util
import re
import sys

_LAST_EAGER_XARRAY = (2026, 9)


def collect_less() -> None:
    """Imports make many objects and little garbage. Searching them costs a quarter of a second."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def hide_dask() -> None:
    """Older xarrays import Dask wherever it is installed, which takes half a second.

    Newer ones do not, and would take any entry in `sys.modules` for a Dask that is in use.
    """
    if "dask" in sys.modules or importlib.util.find_spec("dask") is None:
        return
    from importlib.metadata import version

    year, month = map(int, re.findall(r"\d+", version("xarray"))[:2])
    if (year, month) <= _LAST_EAGER_XARRAY:
        sys.modules["dask"] = None  # type: ignore[assignment]
