"""Dimensions: labeled strata, and lattices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Dimension:
    """Either `labels`, or a `lattice` of (rows, columns) whose cells count along the rows."""

    name: str
    labels: tuple[str, ...] = ()
    lattice: tuple[int, int] | None = None
    periodic: bool = False

    @property
    def size(self) -> int:
        return self.lattice[0] * self.lattice[1] if self.lattice else len(self.labels)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {label: position for position, label in enumerate(self.labels)}

    def label(self, position: int) -> str:
        if self.lattice:
            return "row {}, column {}".format(*divmod(position, self.lattice[1]))
        return self.labels[position]

    @cached_property
    def neighbors(self) -> NDArray[np.int64]:
        """Each cell with each of its up to four neighbors, as cell * size + neighbor, in order.

        A cell is never its own neighbor. On a periodic side of two cells, the other cell is the
        neighbor in both directions, and counts twice.
        """
        assert self.lattice
        rows, columns = self.lattice
        cell = np.arange(self.size)
        row, column = np.divmod(cell, columns)
        pairs = []
        for down, right in ((-1, 0), (0, -1), (0, 1), (1, 0)):
            r, c = row + down, column + right
            other = r % rows * columns + c % columns
            inside = self.periodic | ((r >= 0) & (r < rows) & (c >= 0) & (c < columns))
            pairs.append((cell * self.size + other)[inside & (other != cell)])
        return np.sort(np.concatenate(pairs))
