"""Lists of neighbors that look alike from every site, stored once for each shape.

A lattice has nine shapes whatever its size. A byte for each site then replaces tables that would
not fit in the CPU's cache, where every step from list to element would wait on memory.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kermack.model.nodes import Integers

_MOST_SHAPES, _LONGEST = 256, 32


@dataclass(frozen=True)
class Stencil:
    """Row r has shape s = shapes[r]. Its entries are r + offsets[starts[s] : starts[s + 1]]."""

    shapes: NDArray[np.uint8]
    starts: Integers
    offsets: tuple[Integers, ...]


def find_stencil(starts: Integers, lists: Sequence[Integers]) -> Stencil | None:
    """The stencil of lists that are all cut into rows at `starts`, if they have few shapes."""
    lengths = np.diff(starts)
    if lengths.max() > _LONGEST:
        return None
    rows = np.arange(len(lengths))
    shapes, examples = lengths.astype(np.int64), rows[:1]
    # Split the shapes found so far by one more entry of each row at a time.
    for place in range(lengths.max()):
        for entries in lists:
            offsets = entries.take(starts[:-1] + place, mode="clip") - rows
            keys = (np.where(place < lengths, offsets, 0) << 9) + shapes
            distinct = np.unique(keys)
            if len(distinct) > min(_MOST_SHAPES, len(rows) // 4):
                return None
            shapes = np.searchsorted(distinct, keys)
            examples = np.empty(len(distinct), np.int64)
            examples[shapes] = rows
    if not lists or not lengths.max():
        return None
    return Stencil(
        shapes.astype(np.uint8),
        np.cumsum([0, *lengths[examples]], dtype=np.int32),
        tuple(
            np.concatenate([x[starts[r] : starts[r + 1]] - r for r in examples]).astype(np.int32)
            for x in lists
        ),
    )
