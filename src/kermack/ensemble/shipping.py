"""Packs a request for a worker, with every number as the sender worked it out.

NumPy's functions differ between CPUs in the last bit. A worker that built the model again could so
start from other numbers, and draw other paths. These bytes go only to the user's own workers.
"""

from __future__ import annotations

import io
import pickle
from typing import Any

from kermack.engines.methods import METHODS, Method
from kermack.model import nodes


def _clock(which: str) -> nodes.Clock:
    return {"now": nodes.NOW, "start": nodes.WINDOW_START, "end": nodes.WINDOW_END}[which]


def _method(name: str) -> Method:
    return METHODS[name]


class _Packer(pickle.Pickler):
    """Equal nodes must be one object on arrival too, so each is made by its own factory."""

    def reducer_override(self, x: Any) -> Any:
        match x:
            case nodes.Number():
                return nodes.number, (x.value,)
            case nodes.Table():
                return nodes.table, (x.values,)
            case nodes.Index():
                return nodes.index, (x.elements,)
            case nodes.Clock():
                return _clock, (x.which,)
            case nodes.Lookup():
                return nodes.lookup, (x.series, x.which)
            case nodes.Read():
                return nodes.read, (x.array, x.index)
            case nodes.Total():
                return nodes.total, (x.body, x.starts, x.index)
            case nodes.Apply():
                return nodes.apply, (x.operation, *x.arguments)
            case Method():
                return _method, (x.name,)
        return NotImplemented


def packed(thing: object) -> bytes:
    stream = io.BytesIO()
    _Packer(stream).dump(thing)
    return stream.getvalue()
