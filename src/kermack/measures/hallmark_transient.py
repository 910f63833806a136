"""The length of the transient, by one rule for the runs and for the ODE."""

from __future__ import annotations

import math

import numpy as np

from kermack.errors import DataError, SimulationError
from kermack.measures.hallmark_endemic import LOOKS, MOST_TIMES, Endemic
from kermack.measures.hallmark_outbreak import curves, require_counts
from kermack.measures.hallmark_report import Hallmark, figure
from kermack.measures.hallmark_study import FEWEST_RUNS, Study, Undefined
from kermack.measures.intervals import median_of
from kermack.measures.outbreaks import MINOR_SHARE
from kermack.model.nodes import Floats

_BAND = 2  # in stationary standard deviations, and so is the next
_PUSH = 10
_POINTS = 2000


def transient(endemic: Endemic) -> Hallmark:
    return _to_end(endemic.study) if isinstance(endemic.study.endemic, str) else _to_rest(endemic)


def _to_rest(endemic: Endemic) -> Hallmark:
    study, about, step = endemic.study, endemic.about, endemic.cycle / LOOKS
    level = float(study.weights[1] @ about.equilibrium.vector)
    sd = math.sqrt(endemic.covariance[1, 1])

    def settled(infected: Floats) -> Floats:
        """How long until each run stays in the band for a whole cycle."""
        outside = np.cumsum(np.pad(abs(infected - level) > _BAND * sd, [(0, 0), (1, 0)]), axis=1)
        calm = outside[:, LOOKS + 1 :] == outside[:, : -LOOKS - 1]
        return np.where(calm.any(axis=1), calm.argmax(axis=1) * step, math.inf)

    longest = study.times[-1] - study.times[0] + 40 * endemic.relaxation
    times = study.times[0] + step * np.arange(min(longest / step + 2 * LOOKS, MOST_TIMES))
    start, origin = None, ""
    ode = study.run(times, ode=True)[1]
    if settled(ode)[0] == 0:
        # The likeliest way for I to be that high, which also keeps every conserved total.
        push, rest = about.covariance @ study.weights[1] / sd, about.equilibrium.vector
        size = min(_PUSH, *(0.9 * rest[push < 0] / -push[push < 0]), math.inf)
        start = rest + size * push
        origin = f" The model starts at rest, so the runs start with I {size:.3g} sd higher."
        ode = study.run(times, start, ode=True)[1]
    if math.isinf(reference := float(settled(ode)[0])):
        raise Undefined("From this start, the ODE does not come to the endemic state.")
    times = times[: round(2 * reference / step) + 6 * LOOKS]
    infected = study.run(times, start)[1]
    infected = infected[endemic.lasting(infected[:, -1], times[-1])]
    definition = (
        f"the median time until I stays within {_BAND} stationary sd of its endemic level for "
        f"{figure(endemic.cycle)} on end, in runs in which infection lasts.{origin}"
    )
    band = (level - _BAND * sd, level + _BAND * sd)
    return _beside(times, infected, ode, settled(infected), reference, definition, band)


def _to_end(study: Study) -> Hallmark:
    require_counts(study)
    begin, span = study.times[0], study.times[-1] - study.times[0]

    def ended(times: Floats, infected: Floats) -> Floats:
        """How long until each run has less than one case for good."""
        quiet = (infected[:, ::-1] < 1).cumprod(axis=1).sum(axis=1)
        return np.asarray(np.append(times - begin, math.inf)[len(times) - quiet])

    try:
        times = begin + np.linspace(0, 4 * span, _POINTS + 1)
        reference = float(ended(times, study.run(times, ode=True)[1])[0])
    except (DataError, SimulationError) as error:
        raise Undefined(f"The model cannot be followed to its end. {error}") from None
    if study.importing or math.isinf(reference):
        raise Undefined(f"Infection neither ends nor settles at a known level. {study.endemic}")
    if not reference:
        raise Undefined("The ODE never has a whole case.")
    times = begin + np.linspace(0, min(4 * reference, 4 * span), _POINTS + 1)
    ode, infected = study.run(times, ode=True)[1], study.run(times)[1]
    infected = infected[infected.max(axis=1) >= MINOR_SHARE * ode.max()]
    if len(infected) < FEWEST_RUNS:
        raise Undefined(f"Only {len(infected)} runs have an outbreak. Ask for more runs.")
    definition = (
        "the median time until less than one case is left for good, in runs that reach "
        f"{MINOR_SHARE:.0%} of the ODE's peak."
    )
    reference = float(ended(times, ode)[0])
    return _beside(times, infected, ode, ended(times, infected), reference, definition, (0, 1))


def _beside(
    times: Floats, infected: Floats, ode: Floats, lengths: Floats, reference: float,
    definition: str, band: tuple[float, float],
) -> Hallmark:  # fmt: skip
    found = median_of(lengths)
    if math.isinf(found.value):
        raise Undefined(
            f"Most runs have not settled by t = {figure(times[-1])}. The ODE takes "
            f"{figure(reference)}."
        )
    lines = curves("time", times, I=infected, ode=ode[0, : len(times)])
    return Hallmark(
        found.value, found.low, found.high, definition, len(lengths), reference, "ODE",
        curves=lines.assign(band=("edge", list(band))),
    )  # fmt: skip
