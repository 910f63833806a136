"""The hallmarks of the endemic state: the covariance of S and I, and resonance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kermack.measures.hallmark_outbreak import curves, outbreak_covariance
from kermack.measures.hallmark_report import Hallmark, figure
from kermack.measures.hallmark_study import FEWEST_RUNS, Study, Undefined
from kermack.measures.intervals import mean_of
from kermack.measures.spectrum import periodograms
from kermack.model.nodes import Floats
from kermack.theory.stationary import Fluctuations

LOOKS = 32
"""Outputs in each cycle."""
MOST_TIMES = 200_000
_CYCLES = 16
_BINS_IN_PEAK = 12  # so that the window blurs the peak by well under 1%
_RELAXATIONS = 3  # after which a variance is within 0.25% of its limit


@dataclass(frozen=True)
class Endemic:
    """Runs that start at the endemic state, once they have forgotten that."""

    study: Study

    @property
    def about(self) -> Fluctuations:
        if isinstance(self.study.endemic, str):
            raise Undefined(self.study.endemic)
        return self.study.endemic

    @cached_property
    def covariance(self) -> Floats:
        return self.study.weights @ self.about.covariance @ self.study.weights.T

    def power(self, frequencies: Floats) -> Floats:
        return self.about.power(self.study.weights[1:], frequencies)[:, 0]

    @cached_property
    def peak_period(self) -> float:
        return float(self.about.peak_periods(self.study.weights[1:])[0])

    @cached_property
    def cycle(self) -> float:
        """The peak period of I, or without one twice the integral of its autocorrelation."""
        if math.isnan(self.peak_period):
            return float(self.power(np.zeros(1))[0] / (2 * self.covariance[1, 1]))
        return self.peak_period

    @property
    def relaxation(self) -> float:
        """The time in which the slowest disturbance shrinks by a factor of e."""
        return -1 / float(self.about.equilibrium.eigenvalues.real.max())

    @cached_property
    def runs(self) -> tuple[Floats, Floats, Floats]:
        """The times, and S and I in the runs in which infection lasts."""
        eigenvalues, length = self.about.equilibrium.eigenvalues, _CYCLES * self.cycle
        if not math.isnan(self.peak_period):
            ringing = eigenvalues[abs(eigenvalues - 2j * math.pi / self.peak_period).argmin()]
            length = max(length, _BINS_IN_PEAK * math.pi / -ringing.real)
        if (count := round(length / self.cycle * LOOKS)) > MOST_TIMES:
            raise Undefined("The endemic state is so nearly unstable that runs would never settle.")
        first = self.study.times[0] + _RELAXATIONS * self.relaxation
        times = first + np.arange(count) * self.cycle / LOOKS
        susceptible, infected = self.study.run(times, self.about.equilibrium.vector)
        lasting = self.lasting(infected[:, -1], times[-1])
        return times, susceptible[lasting], infected[lasting]

    def lasting(self, infected: Floats, time: float) -> np.ndarray:
        """Which runs count: all where there are imports, and else those with infection left."""
        kept = (infected > 0) | bool(self.study.importing)
        if kept.sum() < FEWEST_RUNS:
            raise Undefined(
                f"Infection lasts to t = {figure(time)} in {kept.sum()} of {len(kept):,} runs. "
                "It needs imports or a larger population to stay endemic."
            )
        return np.asarray(kept)

    @property
    def span(self) -> str:
        times, _, infected = self.runs
        some = len(infected) < self.study.replicates
        which = f"the {len(infected):,} runs in which infection lasts" if some else "runs"
        return (
            f"from t = {figure(times[0])} to {figure(times[-1])}, in {which} from the endemic state"
        )


def covariance(endemic: Endemic) -> Hallmark:
    study = endemic.study
    if not study.infection.susceptible:
        raise Undefined("The model has no susceptible compartment.")
    if isinstance(study.endemic, str):
        return outbreak_covariance(study)
    times, susceptible, infected = endemic.runs
    products = (susceptible - susceptible.mean()) * (infected - infected.mean())
    found = mean_of(products.mean(axis=1))
    # The means come from these same runs, which takes their own covariance off the products.
    lost = float(np.cov(susceptible.mean(axis=1), infected.mean(axis=1))[0, 1]) / len(infected)
    return Hallmark(
        found.value + lost, found.low + lost, found.high + lost, f"that of S and I {endemic.span}.",
        len(infected), float(endemic.covariance[0, 1]), "linear noise approximation",
        curves=curves("time", times, S=susceptible, I=infected),
    )  # fmt: skip


def resonance(endemic: Endemic) -> Hallmark:
    if math.isnan(endemic.peak_period):
        raise Undefined("The predicted spectrum of I has no peak, so chance drives no cycle.")
    _, _, infected = endemic.runs
    frequencies, each = periodograms(infected, endemic.cycle / LOOKS)
    shown = slice(1, int(np.searchsorted(frequencies, 4 / endemic.cycle)))  # the first is blurred
    frequencies, each = frequencies[shown], each[:, shown]
    predicted = endemic.power(frequencies)
    band = predicted >= predicted.max() / 2
    found = mean_of(each[:, band].sum(axis=1) / predicted[band].sum())
    definition = (
        "the measured power of I over the predicted, where that is at least half of its peak at a "
        f"period of {endemic.peak_period:.4g}. Measured {endemic.span}."
    )
    lines = curves("frequency", frequencies, measured=each.mean(axis=0), predicted=predicted)
    return Hallmark(
        found.value, found.low, found.high, definition, len(infected), 1.0,
        "linear noise approximation", curves=lines.assign(peak_period=endemic.peak_period),
    )  # fmt: skip
