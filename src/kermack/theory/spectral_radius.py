"""The spectral radius of F V^-1, for a sparse F >= 0 and a sparse M-matrix V."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from kermack.errors import SimulationError
from kermack.model.nodes import Floats

MOST_DENSE = 150
_TOLERANCE = 1e-10
_MOST_FACTORED = 5e6  # entries of F


def product_size(left: Any, right: Any) -> float:
    """A bound on the entries of a sparse product, found without forming it."""
    return float(np.diff(right.tocsr().indptr)[left.tocsr().indices].sum())


def spectral_radius(left: Any, right: Any, losses: Any, solver: Any) -> float:
    """F is `left @ right`, and `solver` holds the LU factors of V, which is `losses`."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = losses.shape[0]
    if size <= MOST_DENSE:
        return float(abs(np.linalg.eigvals(solver.solve((left @ right).toarray()))).max())

    def generation(cases: Floats) -> Floats:
        return np.asarray(solver.solve(left @ (right @ cases)))

    cases = generation(np.ones(size))
    if not cases.any():
        return 0.0
    low, high = _bounds(cases, generation(cases))
    if high - low <= _TOLERANCE * high:
        return high
    factorable = product_size(left, right) <= _MOST_FACTORED
    with contextlib.suppress(ArpackError):
        # A shift sets the radius apart from its negative, which hosts and vectors have too.
        shifted = LinearOperator((size, size), lambda x: generation(x) + low * x, dtype=float)
        rounds = 8 if factorable else 300
        (value,), _ = eigs(shifted, 1, which="LR", v0=cases, tol=_TOLERANCE, maxiter=rounds)
        return float(value.real - low)
    if factorable:
        return _by_inverse_iteration((left @ right).tocsc(), losses, low, high)
    raise SimulationError(f"R0 lies between {low:.6g} and {high:.6g}, but could not be narrowed.")


def _bounds(before: Floats, after: Floats) -> tuple[float, float]:
    """Those of Collatz and Wielandt."""
    ratios = after[before > 0] / before[before > 0]
    return float(ratios.min()), float(ratios.max())


def _by_inverse_iteration(gains: Any, losses: Any, low: float, high: float) -> float:
    """On a large lattice the leading eigenvalues crowd together. Shifts from above pull them
    apart: s V - F has an inverse >= 0 just while s is above the radius (Noda, 1971)."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

    cases = np.ones(losses.shape[0])
    for _ in range(12):
        shift = high * (1 + 1e-9)
        solver = splu((shift * losses - gains).tocsc(), permc_spec="MMD_AT_PLUS_A")

        def inverse(x: Floats, solver: Any = solver) -> Floats:
            return np.asarray(solver.solve(losses @ x))

        for _ in range(8):
            before = np.maximum(cases / cases.max(), 1e-200)
            cases = inverse(before)
        with contextlib.suppress(ArpackError):
            operator = LinearOperator(losses.shape, inverse, dtype=float)
            (value,), _ = eigs(operator, 1, v0=cases, tol=1e-8, ncv=12, maxiter=3)
            return float(shift - 1 / value.real)
        high = min(high, shift - 1 / _bounds(before, cases)[1])
    raise SimulationError(f"R0 lies between {low:.6g} and {high:.6g}, but could not be narrowed.")
