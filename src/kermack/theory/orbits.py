"""Solutions that repeat with the forcing, by multiple shooting.

The period is cut into short segments, which are integrated side by side as one batch. Occupied
elements are followed in logarithms, so that a trough of 1e-20 cases keeps its digits.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kermack.errors import SimulationError
from kermack.model.nodes import Floats
from kermack.theory.conservation import conserved_totals, tallies
from kermack.theory.seasons import jumps
from kermack.theory.vector_field import VectorField

_MOST_ENTRIES = 2e5  # of all segments' matrices
_MOST_CALLS = 6000  # of the equations, for one orbit


class _Lost(SimulationError):
    def __init__(self) -> None:
        super().__init__("A periodic solution could not be followed.")


@dataclass(frozen=True, eq=False)
class Orbit:
    """`states` are those at the starts of the segments, between the `cuts`."""

    field: VectorField
    cuts: Floats
    states: Floats

    @staticmethod
    def resting(field: VectorField, period: float, state: Floats) -> Orbit:
        """One that stays at a state, on segments that suit the rates there."""
        start = field.network.spec.time.start
        times = start + period * (np.arange(32) * 0.618034 % 1)
        matrices = np.nan_to_num(field.jacobian(np.tile(state, (32, 1)), times[:, None]))
        count = max(48.0, period * abs(np.linalg.eigvals(matrices)).max() / 3)
        if count * field.size**2 > _MOST_ENTRIES:
            raise SimulationError(
                f"{field.network.spec.source} has too many compartments, or rates too fast beside "
                "its period, for its periodic solutions to be followed."
            )
        even = np.linspace(start, start + period, int(count) + 1)
        cuts = np.sort(np.concatenate([even, jumps(field, start, period)]))
        cuts = cuts[np.diff(cuts, prepend=-np.inf) > 1e-10 * period]
        return Orbit(field, cuts, np.tile(state, (len(cuts) - 1, 1)))

    @cached_property
    def kept(self) -> NDArray[np.bool_]:
        return ~tallies(self.field, conserved_totals(self.field))

    @cached_property
    def totals(self) -> Floats:
        return np.asarray(conserved_totals(self.field).toarray()[:, self.kept])

    @cached_property
    def units(self) -> Floats:
        """What a change in each kept element is measured against, at each start."""
        return np.where(self.states > 0, self.states, abs(self.states).max() or 1)[:, self.kept]

    def times(self, share: float) -> Floats:
        """Strictly within each segment, so on the right side of a jump at its ends."""
        return self.cuts[:-1] + np.diff(self.cuts) * min(max(share, 1e-10), 1 - 1e-10)

    def still(self) -> bool:
        """Whether nothing moves at any time."""
        field, times = self.field, self.times(0.382)
        traffic = abs(field.rates(self.states, times)) @ abs(field.stoichiometry).T
        return bool((abs(field.slopes(self.states, times)) <= 1e-9 * traffic)[:, self.kept].all())

    def advance(
        self,
        shares: Floats,
        *,
        calls: list[int] | None = None,
        blend: tuple[float, VectorField] | None = None,
        tolerance: float = 1e-10,
    ) -> tuple[Floats, Floats]:
        """The states at some shares of the way through each segment, and their derivatives in
        `units`. `blend` is the forcing's strength, and the field that makes up the rest."""
        from scipy.integrate import solve_ivp

        field, kept, calls = self.field, self.kept, calls or [0]
        (count, size), occupied = self.units.shape, self.states[:, kept] > 0
        lengths, diagonal = np.diff(self.cuts)[:, None], np.arange(size)

        def unpacked(flat: Floats) -> tuple[Floats, Floats, Floats]:
            rows, states = flat.reshape(count, size + 1, size), self.states.copy()
            units = self.units * np.exp(rows[:, 0])
            states[:, kept] = units * occupied
            return states, units, rows[:, 1:]

        def slopes(share: float, flat: Floats) -> Floats:
            calls[0] += 1
            if calls[0] > _MOST_CALLS:
                raise SimulationError("The search for a periodic solution took too many steps.")
            (states, units, derivatives), times = unpacked(flat), self.times(share)
            moves, matrix = field.slopes(states, times), field.jacobian(states, times[:, None])
            if blend and blend[0] < 1:
                moves = moves * blend[0] + blend[1].slopes(states) * (1 - blend[0])
                matrix = matrix * blend[0] + blend[1].jacobian(states) * (1 - blend[0])
            growth = moves[:, kept] / units
            matrix = matrix[:, kept][:, :, kept] * units[:, None] / units[..., None]
            matrix[:, diagonal, diagonal] -= growth
            if (abs(growth * lengths)[~occupied] > 1e-12).any():
                raise _Lost
            both = np.concatenate([(growth * occupied)[:, None], matrix @ derivatives], axis=1)
            return np.asarray(both * lengths[..., None]).ravel()

        first = np.tile(np.eye(size + 1, size, -1), (count, 1, 1)).ravel()
        with np.errstate(all="ignore"):
            run = solve_ivp(slopes, (0, 1), first, "DOP853", shares, rtol=tolerance, atol=tolerance)
        if not run.success or not np.isfinite(run.y).all():
            raise _Lost
        parts = [unpacked(x) for x in run.y.T]
        return np.array([x[0] for x in parts]), np.array([x[2] for x in parts])

    def followed(self, unforced: VectorField) -> Orbit:
        """From an equilibrium of the `unforced` field, as the forcing is turned up."""
        orbit, reached, step, calls = self, 0.0, 1.0, [0]
        if self.still():
            return self
        while reached < 1:
            strength = min(1, reached + step)
            try:
                orbit = orbit._closed((strength, unforced), calls, 1e-5)
                reached, step = strength, step * 1.5
            except _Lost:
                if (step := step / 3) < 0.005:
                    raise SimulationError(
                        f"A periodic solution was lost at {reached:.0%} of the forcing's strength."
                    ) from None
        return orbit._closed((1, unforced), calls, 1e-10)

    def _closed(
        self, blend: tuple[float, VectorField], calls: list[int], tolerance: float
    ) -> Orbit:
        """Newton's method on the gaps between the end of each segment and the start of the next."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        orbit, free = self, (self.states[0] > 0) & self.kept
        inner, (count, size) = free[self.kept], (len(self.states), int(free.sum()))
        following = sparse.eye_array(count * size, k=size) + sparse.eye_array(
            count * size, k=size - count * size
        )
        totals, worst = self.totals[self.totals[:, inner].any(axis=1)], np.inf
        for _ in range(8):
            ends, derivatives = orbit.advance(
                np.ones(1), calls=calls, blend=blend, tolerance=tolerance
            )
            gaps = np.log(ends[0][:, free] / np.roll(orbit.states, -1, axis=0)[:, free])
            blocks = derivatives[0][:, inner][:, :, inner].copy()
            # Each conserved total makes the system singular, and these terms hold it fast.
            weights = totals[:, inner] * orbit.states[0, free]
            sizes = np.linalg.norm(weights, axis=1)
            excess = totals @ (orbit.states[0] - self.field.start)[self.kept] / sizes
            weights /= sizes[:, None]
            gaps[0] += weights.T @ excess
            blocks[0] += weights.T @ weights
            try:
                diagonal = sparse.block_diag([sparse.coo_array(x) for x in blocks])
                move = splu((following - diagonal).tocsc()).solve(gaps.ravel())
            except RuntimeError:
                raise _Lost from None
            if not abs(move).max() < min(30, 2 * worst):
                raise _Lost
            states, worst = orbit.states.copy(), abs(move).max()
            states[:, free] *= np.exp(move.reshape(count, size))
            orbit = replace(orbit, states=states)
            if worst < 3 * tolerance**0.5:
                return orbit
        raise _Lost
