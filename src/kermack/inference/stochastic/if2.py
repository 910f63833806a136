"""Maximum likelihood by iterated filtering from many starts, with profile intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import ModelError
from kermack.inference.fits.job import Job
from kermack.inference.fits.result import Findings, draws_of
from kermack.inference.fits.space import Space
from kermack.inference.fits.straight import Straight
from kermack.inference.fits.tasks import Workers
from kermack.inference.likelihoods.filtering import log_mean_exp
from kermack.inference.particles import ROUGH, USUAL
from kermack.inference.stochastic import chains
from kermack.inference.stochastic.if2_profiles import Profile, Profiler
from kermack.inference.stochastic.iterated import Climb, Plan, climb_all, cooling, explore, widths
from kermack.inference.stochastic.ridge import Ridge
from kermack.inference.stochastic.trials import (
    bound_notes,
    enough,
    final_score,
    impossible,
    noise,
    replicated,
)
from kermack.model.nodes import Floats

if TYPE_CHECKING:
    import xarray as xr

_NOISE = 0.5  # of one filter, in log-likelihood
_FINALISTS, _MOST_ROUNDS = 4, 5
_AGREE = 1.0  # in log-likelihood, besides Monte Carlo error
_SCORING = 4  # times the particles of a search


@dataclass(frozen=True)
class _Search:
    """`history` has each start's climbs. `leaders` are those of the last round, best first."""

    history: list[list[Climb]]
    leaders: list[Climb]
    widths: Floats
    particles: int
    noise: float
    gain: float

    @property
    def slack(self) -> float:
        return _AGREE + min(self.noise, 2)


def run(job: Job, workers: Workers) -> Findings:
    if not job.problem.request.method.emit:
        raise ModelError(
            "Algorithm 'if2' is for stochastic methods. With method 'ode', use 'mle' or 'pmcmc'."
        )
    space, random = job.space, np.random.default_rng(job.seed)
    share = 0.35 if job.options["profile"] else 0.75
    search = _search(job, workers.during(0, share), random)
    top, particles, notes = search.leaders[0], search.particles, _verdict(search)
    scale = Straight(space, flat=True)
    points, logliks = _draws(job, workers.during(share, 1.25 * share), scale, search, random)
    draws = scale.natural(points)
    found: list[Profile] = []
    if job.options["profile"]:
        passes = (job.options["iterations"] + 1) // 2 * (len(space) > 1)
        ridge = Ridge(scale, points, top.end, search.widths)
        known = [x for climbs in search.history for x in climbs]
        known += map(Climb.at, scale.to_free(points), logliks)
        profiler = Profiler(job, ridge, passes, particles, search.noise, random)
        found = profiler.profiles(workers.during(1.25 * share, 0.96), top, known)
        rivals = [replace(top, end=x.points[x.logliks.argmax()]) for x in found]
        ranked = _rescored(
            job, workers.during(0.96, 0.98), "rivals", [top, *rivals], particles, random
        )
        top, first = max(ranked, key=lambda x: x.score), ranked[0]
        if top.score - first.score > search.slack:
            notes.append(
                f"The fit has not converged: a profile found a point {top.score - first.score:.3g} "
                "higher in log-likelihood than the searches did, which is now the estimate. Fit "
                "again from there, or raise iterations."
            )
    converged, estimates = not notes, space.from_free(top.end)
    loglik, se, doubts = final_score(
        job, workers.during(0.98, 1), top.end, _SCORING * particles, random
    )
    ends = [x.interval for x in found] or np.quantile(draws, [0.025, 0.975], axis=0).T
    intervals = {
        x.name: (float(max(min(low, at), x.low)), float(min(max(high, at), x.high)))
        for x, at, (low, high) in zip(space.unknowns, estimates, ends, strict=True)
    }
    notes += doubts + bound_notes(space, estimates, intervals) + _open_ends(space, found)
    if found and search.noise > 1:
        notes.append(
            f"The intervals may be too narrow: a filter of {particles:,} particles has a standard "
            f"deviation of {search.noise:.2g} in log-likelihood, which blurs the profiles. Raise "
            "particles, or let the model or its reports vary more."
        )
    return Findings(
        estimates=dict(zip(space.names, estimates.tolist(), strict=True)),
        intervals=intervals, loglik=loglik, se=se, converged=converged, notes=tuple(notes),
        draws=draws_of(space, draws), traces=_traces(space, search.history),
        profiles=_profiles(space, found) if found else None,
        statistics={
            "particles": particles, "likelihood": "particle-filter",
            "intervals": "profile" if found else "sample",
        },
    )  # fmt: skip


def _search(job: Job, workers: Workers, random: np.random.Generator) -> _Search:
    """Explore from every start, then refine the best, round after round while that gains."""
    given, passes = job.options["particles"], job.options["iterations"]
    particles, starts = given or ROUGH, job.options["starts"]
    latest = explore(job, workers.during(0, 0.4), starts, passes, particles, random)
    history, kept, best = [[x] for x in latest], list(range(starts)), -math.inf
    for turn in range(_MOST_ROUNDS):
        kept.sort(key=lambda x: -history[x][-1].score)
        kept = kept[: max(_FINALISTS, starts // 2 ** (turn + 1))]
        begin, end = (1 - 0.6 * 0.4**x for x in (turn, turn + 1))
        brief, point = workers.during(begin, begin), history[kept[0]][-1].end
        spread = noise(job, brief, f"pilot{turn}", point[None], particles, random)
        scales = widths(job, brief, f"widths{turn}", point, particles, spread, random)
        more = given or enough(particles, spread, _NOISE, ROUGH, USUAL)
        particles, spread = more, spread * math.sqrt(particles / more)
        sizes = cooling(scales * (2 if turn else 4), scales * (0.3 if turn else 0.6), passes)
        searches = [Plan(history[x][-1].end, sizes) for x in kept]
        latest = climb_all(
            job, workers.during(begin, end), f"refine{turn}", searches, particles, random
        )
        latest = _rescored(
            job, workers.during(end, end), f"compare{turn}", latest, particles, random
        )
        for start, climb in zip(kept, latest, strict=True):
            history[start].append(climb)
        latest.sort(key=lambda x: -x.score)
        if latest[0].score == -math.inf:
            raise impossible(job)
        search = _Search(history, latest, scales, particles, spread, latest[0].score - best)
        best = latest[0].score
        if not _verdict(search, alone=False):
            break
    return search


def _rescored(
    job: Job, workers: Workers, phase: str, climbs: list[Climb], particles: int,
    random: np.random.Generator,
) -> list[Climb]:  # fmt: skip
    points = np.array([x.end for x in climbs])
    logliks = replicated(job, workers, phase, points, _SCORING * particles, 3, random)
    return [replace(x, score=log_mean_exp(y)[0]) for x, y in zip(climbs, logliks, strict=True)]


def _verdict(search: _Search, alone: bool = True) -> list[str]:
    """Why the search has not converged. With `alone`, having just one start is a reason."""
    scores = [x.score for x in search.leaders]
    if search.gain > search.slack:
        why = f"its last round still gained {search.gain:.3g} in log-likelihood. Raise iterations"
    elif len(scores) == 1 and alone:
        why = "or at least nothing shows it, since there was one search. Raise starts"
    elif len(scores) > 1 and scores[0] - scores[1] > search.slack:
        why = (
            "only one search reached the best log-likelihood, and the next is "
            f"{scores[0] - scores[1]:.3g} lower. Raise starts"
        )
    else:
        return []
    return [f"The fit has not converged: {why}."]


def _draws(
    job: Job, workers: Workers, target: Straight, search: _Search, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Points in proportion to their likelihood, and its log, from short chains about the top."""
    near = [x.end for x in search.leaders if x.score >= search.leaders[0].score - search.slack]
    fewer = enough(search.particles, search.noise, 1, 100, search.particles)
    sampler = chains.Sampler.about(target, near[0], search.widths, fewer)
    starts, length = np.resize(near, (4, len(job.space))), 6 * job.options["iterations"]
    sampler, found = chains.warm_up(
        job, workers.during(0, 0.5), sampler, starts, length, False, random
    )
    found = chains.advance(job, workers.during(0.5, 1), "draws", sampler, found, length, random)
    return np.concatenate([x.points for x in found]), np.concatenate([x.logliks for x in found])


def _open_ends(space: Space, found: list[Profile]) -> list[str]:
    if not found:
        return [
            "Without profiles the intervals are rough, and do not show whether each parameter is "
            "identified. They come from a short sample of the likelihood."
        ]
    notes = []
    for name, profile in zip(space.names, found, strict=True):
        below, above = np.isinf(profile.interval)
        if below and above:
            notes.append(
                f"{name} is not identified: the data fit about as well anywhere in its range. "
                "Fix it, or a parameter that can stand in for it, from other knowledge."
            )
        elif below or above:
            notes.append(
                f"{name} is not identified from {'below' if below else 'above'}: that end of its "
                "interval is the end of its range, and does not come from the data."
            )
        notes += [
            f"The {side} end of the interval for {name} is not confirmed, and may be too near: "
            "each test of it found a good fit farther out. Raise iterations or particles, or "
            "compare algorithm 'pmcmc'."
            for side, doubt in zip(("lower", "upper"), profile.unconfirmed, strict=True)
            if doubt
        ]
    return notes


def _padded(rows: list[Floats]) -> Floats:
    table = np.full((len(rows), max(map(len, rows)), *rows[0].shape[1:]), math.nan)
    for place, row in zip(table, rows, strict=True):
        place[: len(row)] = row
    return table


def _traces(space: Space, history: list[list[Climb]]) -> xr.Dataset:
    import xarray as xr

    values = _padded([space.from_free(np.concatenate([x.means for x in y])) for y in history])
    logliks = _padded([np.concatenate([x.logliks for x in y]) for y in history])
    axes = "start", "iteration", "parameter"
    return xr.Dataset(
        {"value": (axes, values), "loglik": (axes[:2], logliks)}, {"parameter": space.names}
    )


def _profiles(space: Space, found: list[Profile]) -> xr.Dataset:
    import xarray as xr

    values = _padded([space.from_free(x.points)[:, i] for i, x in enumerate(found)])
    logliks, axes = _padded([x.logliks for x in found]), ("parameter", "point")
    return xr.Dataset({"value": (axes, values), "loglik": (axes, logliks)}, {axes[0]: space.names})
