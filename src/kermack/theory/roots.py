"""A search for the states at which a small model is at rest, from many starts at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kermack.engines.mean_field import may_go_negative
from kermack.model.nodes import Floats
from kermack.theory.vector_field import VectorField

MOST_SEARCHED = 40  # elements. A larger model gets only a few starts.
_STEPS = 80
_AT_REST = 1e-9  # a slope, as a share of the traffic through its element


@dataclass(frozen=True, eq=False)
class Search:
    """Only the `kept` elements need rest, and `totals` keep the values that they start with."""

    field: VectorField
    totals: Floats
    kept: NDArray[np.bool_]

    @cached_property
    def scale(self) -> float:
        return float(abs(self.field.start).max()) or 1.0

    def at_rest(self, states: Floats) -> NDArray[np.bool_]:
        with np.errstate(all="ignore"):
            slopes, traffic = self.field.slopes(states), self.field.traffic(states)
            # One rate such as r X (1 - X / K) can vanish by itself, and the traffic with it.
            reach = (abs(self.field.jacobian(states)) @ abs(states)[..., None])[..., 0]
            still = (abs(slopes) <= _AT_REST * traffic + 1e-13 * reach) & np.isfinite(reach)
            held = abs(self._excess(states)) <= 1e-9 * (abs(states) @ abs(self.totals).T)
        return np.asarray(still[..., self.kept].all(axis=-1) & held.all(axis=-1))

    def roots(self, seeds: Floats) -> Floats:
        """States at rest, with repeats. Those from the seeds come first."""
        field, random = self.field, np.random.default_rng(0)
        with np.errstate(all="ignore"):
            pace = np.nanmax(abs(np.nan_to_num(field.jacobian(field.start), posinf=0, neginf=0)))
            found = [seeds, self.settled(seeds, 0.1 / (pace or 1))]
            if field.size <= MOST_SEARCHED:
                shape = min(96, 1200 // field.size), field.size
                starts = self.scale * 10 ** (0.5 - 5 * random.random(shape) ** 2)
                starts[::3] *= random.random(shape)[::3] < 0.7  # onto faces, such as one strain's
                starts[1::6] *= 10 ** random.uniform(0, 6, (len(starts[1::6]), 1))
                found += [seeds, starts, self._interior(starts)]
            else:
                found.append(self._interior(field.start[None] + 0.01 * self.scale))
            states = np.concatenate(found)
            rough = ~self.at_rest(states)
            if field.size > MOST_SEARCHED:
                rough[: len(seeds)] = False
            states[rough] = self.settled(states[rough], np.inf)
            swept = np.where(abs(states) < 1e-9 * abs(states).max(axis=1)[:, None], 0, states)
            swept[abs(states).max(axis=1) < 1e-12 * self.scale] = 0
            states = np.where(self.at_rest(swept)[:, None], swept, states)
        bounded = abs(states).max(axis=1) < 1e12 * self.scale
        return np.asarray(states[self.at_rest(states) & bounded])

    def settled(self, states: Floats, step: float) -> Floats:
        """Implicit Euler steps that lengthen until they are Newton's (Kelley and Keyes, 1998)."""
        states, kept, moving = states.copy(), self.kept, np.arange(len(states))
        totals, signed = self.totals[:, kept], may_go_negative(self.field.network)
        for _ in range(_STEPS if step < np.inf else _STEPS // 2):
            if not len(moving):
                break
            now = states[moving]
            matrix = np.eye(kept.sum()) / step - self.field.jacobian(now)[:, kept][:, :, kept]
            matrix = np.concatenate([matrix, np.broadcast_to(totals, (len(now), *totals.shape))], 1)
            sides = np.concatenate([self.field.slopes(now)[:, kept], -self._excess(now)], 1)
            before = now[:, kept]
            after = before + _least_squares(matrix, sides)
            after = after if signed else np.maximum(after, before * 1e-3)
            states[np.ix_(moving, kept)] = after
            change = abs(after - before) > 1e-12 * abs(after) + 1e-18 * self.scale
            moving, step = moving[change.any(axis=1)], step * 2
        return states

    def _interior(self, states: Floats) -> Floats:
        """Newton's method on the slopes per head, in logarithms. Dividing by the number infected
        takes away the disease-free root, which would otherwise draw most starts."""
        states, used = states.copy(), (states > 0) & self.kept
        sizes = abs(self.totals) @ abs(self.field.start) + 1e-300
        for _ in range(_STEPS // 3):
            each = np.where(used, 1 / states, 0)
            growth = self.field.slopes(states) * each
            matrix = each[..., None] * self.field.jacobian(states) * states[:, None]
            matrix -= growth[..., None] * np.eye(self.field.size)
            shares = self.totals / sizes[:, None] * states[:, None]
            matrix = np.concatenate([matrix, shares], 1) * used[:, None]
            sides = np.concatenate([growth, self._excess(states) / sizes], 1)
            move = _least_squares(matrix, -sides)
            states *= np.exp(np.clip(move, -2, 2))
            if abs(move).max() < 1e-6:
                break
        return states

    def _excess(self, states: Floats) -> Floats:
        return (states - self.field.start) @ self.totals.T


def _least_squares(matrices: Floats, sides: Floats) -> Floats:
    """The shortest best solution of each system, or 0 for one that is not finite."""
    sizes = abs(matrices).max(axis=-1, initial=0)
    sizes = np.where(sizes > 0, sizes, 1)
    matrices, sides = matrices / sizes[..., None], sides / sizes
    good = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(sides).all(axis=1)
    moves = np.zeros((len(sides), matrices.shape[-1]))
    moves[good] = (np.linalg.pinv(matrices[good], 1e-14) @ sides[good][..., None])[..., 0]
    return moves
