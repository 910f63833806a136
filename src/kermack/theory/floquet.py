"""Under periodic forcing: the periodic solutions, their Floquet multipliers, and R0."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kermack.errors import SimulationError
from kermack.model.nodes import Floats
from kermack.model.starting import shaped
from kermack.theory.equilibria import equilibria
from kermack.theory.next_generation import Invasion
from kermack.theory.orbits import Orbit
from kermack.theory.roots import MOST_SEARCHED
from kermack.theory.seasons import averaged
from kermack.theory.vector_field import VectorField

_SWEEPS = 8
_PARTS = 8  # of a segment, in the product of matrix exponentials


@dataclass(frozen=True, eq=False)
class Cycle:
    """A solution that repeats with the forcing. It may stand still, as a disease-free one can.

    Attributes:
        state: By compartment, at the start time.
        exponents: The logarithms of the multipliers over the period, the largest first.
    """

    state: Mapping[str, Any]
    kind: str
    period: float
    exponents: NDArray[np.complex128]
    path: Floats = attribute(repr=False)

    @property
    def multipliers(self) -> NDArray[np.complex128]:
        """By which a small departure grows in one period. Conserved totals add no ones."""
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = np.exp(self.exponents.real * self.period)
            turns = np.exp(1j * self.exponents.imag * self.period)
            found = (sizes * turns.real).astype(complex)
            found.imag = np.where(abs(turns.imag) < 1e-12, 0, sizes * turns.imag)
        return np.asarray(found)

    @property
    def stable(self) -> bool:
        """Whether no multiplier lies outside the unit circle."""
        return bool((self.exponents.real * self.period < 1e-7).all())


def _unforced(field: VectorField, period: float) -> VectorField:
    spec = field.network.spec
    if field.size > MOST_SEARCHED:
        raise SimulationError(
            f"{spec.source} has {field.size:,} compartments with their strata, and periodic "
            f"solutions are found for up to {MOST_SEARCHED}."
        )
    return averaged(field, period)


def cycles(field: VectorField, period: float) -> tuple[list[Cycle], list[str]]:
    """Those that grow out of the equilibria as forcing is turned up, and why any is missing."""
    unforced, found, missing = _unforced(field, period), [], []
    for rest in equilibria(unforced):
        try:
            orbit = Orbit.resting(field, period, rest.vector).followed(unforced)
            exponents = _logarithms(orbit) / period
        except SimulationError as error:
            missing.append(f"The {rest.kind or 'next'} cycle was not found. {error}")
            continue
        path = np.where(orbit.kept, orbit.states, math.nan)
        state = {x.name: shaped(x, field.at(path[0])) for x in field.places}
        found.append(Cycle(state, rest.kind, period, exponents, path))
    return found, missing


def _logarithms(orbit: Orbit) -> NDArray[np.complex128]:
    """Of the multipliers, by orthogonal iteration through the segments. Their plain product
    would overflow, or lose the small multipliers beside the large."""
    from scipy.linalg import null_space

    steps = orbit.advance(np.ones(1))[1][0]
    if len(orbit.totals):
        bases = np.array([null_space(orbit.totals * x) for x in orbit.units])
        steps = np.roll(bases, -1, axis=0).swapaxes(1, 2) @ steps @ bases
    size = steps.shape[-1]
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    for _ in range(_SWEEPS):
        first, triangles = frame, []
        for step in steps:
            frame, triangle = np.linalg.qr(step @ frame)
            triangles.append(triangle)
    turn = first.T @ frame
    cuts = [0, *(i for i in range(1, size) if abs(turn[i:, :i]).max() < 1e-10), size]
    found = []
    for block in map(slice, cuts, cuts[1:]):
        product, scale = _product(np.array(triangles)[:, block, block])
        found += list(
            np.log(np.linalg.eigvals(turn[block, block] @ product).astype(complex)) + scale
        )
    return np.array(sorted(found, key=lambda x: (-x.real, -x.imag)))


def _product(matrices: Floats) -> tuple[Floats, float]:
    """The last times ... times the first, as a matrix and the logarithm of a factor."""
    scale = 0.0
    while len(matrices) > 1:
        even = len(matrices) // 2 * 2
        matrices = np.concatenate([matrices[1:even:2] @ matrices[:even:2], matrices[even:]])
        sizes = abs(matrices).max(axis=(1, 2), keepdims=True)
        matrices, scale = matrices / sizes, scale + float(np.log(sizes).sum())
    return matrices[0], scale


def periodic_r0(invasion: Invasion, period: float) -> float:
    """The number by which transmission must be divided for the infected to return to their level
    after one period (Bacaër and Guernaoui, 2006; Wang and Zhao, 2008)."""
    from scipy.linalg import expm
    from scipy.optimize import brentq

    field, unforced = invasion.field, _unforced(invasion.field, period)
    rest = Invasion(unforced, invasion.infection)
    guess = rest.r0()  # which also refuses a model that has none
    healthy = tuple(
        replace(x, changes=()) if any(held.array in invasion.arrays for held, _ in x.changes) else x
        for x in field.network.flows
    )
    uninfected = VectorField(replace(field.network, flows=healthy), field.at(rest.disease_free))
    orbit = replace(Orbit.resting(field, period, rest.disease_free), field=uninfected)
    # Two Gauss points in each part make the Magnus expansion of fourth order.
    shares = ((np.arange(_PARTS)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) / _PARTS).ravel()
    if orbit.still():
        states = np.tile(orbit.states, (len(shares), 1, 1))
    else:
        states = orbit.followed(averaged(orbit.field, period)).advance(shares)[0]
    times = np.array([orbit.times(x) for x in shares])
    directions = np.eye(field.size)[invasion.infected]
    changes = field.rate_changes(states.swapaxes(0, 1), directions, times.T[..., None])
    steps = (np.diff(orbit.cuts) / _PARTS)[:, None, None, None]
    gains, losses = (x * steps for x in invasion.matrices(changes))
    if not gains.any():
        return 0.0

    def growth(logarithm: float) -> float:
        both = (gains / math.exp(logarithm) - losses).reshape(-1, 2, *gains.shape[2:])
        a, b = both[:, 0], both[:, 1]
        product, scale = _product(expm((a + b) / 2 + (b @ a - a @ b) * 3**0.5 / 12))
        return scale + math.log(abs(np.linalg.eigvals(product)).max())

    low = high = math.log(guess or 1)
    for _ in range(40):
        if growth(low) >= 0 >= growth(high) and low < high:
            return math.exp(brentq(growth, low, high, xtol=1e-11))
        low, high = (low - 0.7, low) if growth(low) < 0 else (high, high + 0.7)
    raise SimulationError("The periodic R0 was not found.")
