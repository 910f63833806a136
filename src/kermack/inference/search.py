"""Maximizes a surface from several starts, and says how sure the result is."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import SimulationError
from kermack.inference.checkpoints import State
from kermack.inference.climbing import climb, simplex_climb
from kermack.inference.curvature import covariance, information, plausible_points, ridges
from kermack.inference.job import Job
from kermack.inference.profiling import Peak, interval, is_level, trace_side
from kermack.inference.result import Findings, draws_of
from kermack.inference.surface import Surface
from kermack.inference.tasks import Steps, Workers
from kermack.model.nodes import Floats

if TYPE_CHECKING:
    import xarray as xr

_TRIED = 10  # points for each start, of which it takes the best
_ROUNDS = 3  # of profiles, when one finds a higher point than the search did


def search(surface: Surface, workers: Workers, drop: float) -> Findings:
    """A 95% interval ends where the profile is `drop` below the top."""
    job, space = surface.job, surface.job.space
    workers = replace(workers, threads=1)  # the solvers hold the GIL, and an ensemble has threads
    quick = replace(surface, quick=True)
    starts = [(quick, number) for number in range(job.options["starts"])]
    climbs = workers.during(0, 0.4).map("start", _from_start, job, starts)
    best = max(climbs, key=lambda x: float(x["heights"][-1]))
    if best["heights"][-1] == -math.inf:
        raise _nowhere(surface)
    point, slack = best["trail"][-1], 1 if surface.replicates > 1 else 0.05
    for turn in range(_ROUNDS):
        late = workers.during(0.9 if turn else 0.4, 0.9)
        (top,) = late.during(0, 0.1).map(f"top{turn}", _to_top, job, [(surface, point)])
        peak = Peak(top["point"], float(top["height"]), covariance(space, top["information"]), drop)
        walks = [(quick, peak, i, way) for i in range(len(space)) for way in (-1, 1)]
        walks *= job.options["profile"]
        sides = late.during(0.1, 1).map(f"profile{turn}", trace_side, job, walks)
        higher = [x for x in sides if x["heights"].max() > peak.height + slack]
        if not higher:
            break
        side = max(higher, key=lambda x: float(x["heights"].max()))
        point = side["points"][side["heights"].argmax()]
    (drawn,) = workers.during(0.9, 1).map("draws", _draw, job, [(quick, peak)])
    natural, converged = space.from_box(peak.point), bool(top["converged"]) and not higher
    intervals, doubts = _intervals(surface, peak, sides, ridges(top["information"]))
    doubts += _other_peaks(job, climbs, peak, intervals)
    notes = [*_search_notes(climbs, peak, converged), *space.bound_notes(natural), *doubts]
    return Findings(
        estimates=dict(zip(space.names, natural.tolist(), strict=True)),
        intervals=intervals,
        loglik=peak.height,
        se=float(drawn["se"]),
        converged=converged,
        notes=(*notes, *_ensemble_notes(surface)),
        draws=draws_of(space, space.from_box(drawn["points"])),
        traces=_traces(job, climbs),
        profiles=_profiles(job, sides) if sides else None,
        statistics={
            "likelihood": surface.kind,
            "intervals": "profile" if sides else "curvature",
            "observations": len(surface.observed),
            "drop": drop,
        },
    )


def _from_start(job: Job, saved: State | None, surface: Surface, number: int) -> Steps:
    """The first start is the given one, if the data are possible there."""
    space, random = job.space, np.random.default_rng([job.seed, number])
    start = space.to_box(space.start)
    for _ in range(0 if number == 0 and surface(start)[0] > -math.inf else 10):
        points = space.to_box(space.scatter(random, _TRIED))
        heights = [surface(x)[0] for x in points]
        start = points[np.argmax(heights)]
        yield 0.2, None
        if max(heights) > -math.inf:
            break
    yield 1.0, vars(climb(surface, start, gain=0.01))


def _to_top(job: Job, saved: State | None, surface: Surface, start: Floats) -> Steps:
    near = replace(surface, quick=surface.rough)
    found = climb(near, start, gain=1e-3 if surface.rough else 1e-11, central=True)
    if surface.rough:
        sizes, axes = np.linalg.eigh(covariance(job.space, information(near, found.trail[-1])))
        found = simplex_climb(near, found.trail[-1], axes * np.sqrt(np.maximum(sizes, 0)))
    point = found.trail[-1]
    top = {"point": point, "height": surface(point)[0], "converged": found.converged}
    yield 1.0, top | {"information": information(near, point)}


def _draw(job: Job, saved: State | None, surface: Surface, peak: Peak) -> Steps:
    random, se = np.random.default_rng([job.seed, job.options["starts"]]), 0.0
    if surface.kind == "ensemble-mean":
        again = [replace(surface, seed=job.seed + 1 + x)(peak.point)[0] for x in range(10)]
        se = float(np.std(again, ddof=1)) if np.isfinite(again).all() else math.inf
    yield 1.0, {"points": plausible_points(surface, peak, random), "se": se}


def _nowhere(surface: Surface) -> SimulationError:
    job = surface.job
    with np.errstate(all="ignore"):
        terms = surface.terms(job.space.to_box(job.space.start))  # a failing model says why here
    source, stages = job.problem.network.spec.source, job.problem.schedule
    if job.squares:
        return SimulationError(
            f"{source}: a path diverged at every point that was tried. Give a smaller dt, or "
            "start from other parameters."
        )
    moment = job.problem.network.spec.time.describe(stages.times[np.isfinite(terms).argmin()])
    return SimulationError(
        f"{source}: the data are impossible at every point that was tried: from the given start, "
        f"first at {moment}. Check that observation, let [observe] allow for error, start from "
        "other parameters, or use algorithm 'least-squares'."
    )


def _intervals(
    surface: Surface, peak: Peak, sides: Sequence[State], on_ridge: Sequence[bool]
) -> tuple[dict[str, tuple[float, float]], list[str]]:
    intervals, notes = {}, []
    for i, unknown in enumerate(surface.job.space.unknowns):
        name, center, flat = unknown.name, peak.point[i], on_ridge[i]
        room = abs(np.array(unknown.box) - center)
        if own := sides[2 * i : 2 * i + 2]:
            reach = np.array([x["distance"] for x in own])
            places, heights = _joined(own, i)
            flat = flat or is_level(places, heights, min(reach.sum(), room.sum()))
        else:
            half = math.inf if flat else surface.standard_errors(peak.drop)
            half *= math.sqrt(peak.covariance[i, i])
            reach = np.where(half < room, half, math.inf)
        intervals[name] = interval(unknown, center, *reach)
        open_ends = np.isinf(reach)
        if open_ends.all() or (flat and (on_ridge[i] or not open_ends.any())):
            notes.append(
                f"{name} is not identified: values far apart fit about equally well, so its "
                "interval owes more to the ranges than to the data. Fix it, or a parameter that it "
                "trades off with, from other knowledge."
            )
        elif (open_ends & (room > 1e-3)).any():
            notes.append(
                f"The data set no {'lower' if open_ends[0] else 'upper'} limit on {name} within "
                "its range, so its interval ends where the range does."
            )
    return intervals, notes


def _search_notes(climbs: Sequence[State], peak: Peak, converged: bool) -> list[str]:
    if not converged:
        return [
            "The search did not converge, so better estimates may exist and the intervals are "
            "unreliable. Raise iterations, or fit again from these estimates."
        ]
    if len(climbs) > 1 and sum(x["heights"][-1] > peak.height - peak.drop for x in climbs) < 2:
        return [
            f"At most one of {len(climbs)} starts came near the best fit, so a better one may "
            "exist. Raise starts."
        ]
    return []


def _other_peaks(
    job: Job, climbs: Sequence[State], peak: Peak, intervals: Mapping[str, tuple[float, float]]
) -> list[str]:
    """A profile stops at its first deep valley, and the data may allow values beyond that."""
    for found in (x for x in climbs if x["heights"][-1] > peak.height - 0.9 * peak.drop):
        ends = job.space.from_box(found["trail"][-1])
        for (name, (low, high)), value in zip(intervals.items(), ends, strict=True):
            if not low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high):
                return [
                    f"Another peak, with {name} = {value:.6g}, fits about as well and lies outside "
                    "the intervals. Fit again from there, and report both."
                ]
    return []


def _ensemble_notes(surface: Surface) -> list[str]:
    note = (
        f"The data were compared with the mean of {surface.replicates:,} runs. That ignores how "
        "far one outbreak strays from the mean, so the intervals are too narrow. Algorithm 'if2' "
        "allows for it."
    )
    return [note] * (surface.kind == "ensemble-mean")


def _joined(sides: Sequence[State], i: int) -> tuple[Floats, Floats]:
    """The two sides of a profile as one, in order."""
    places, first = np.unique(np.concatenate([x["points"][:, i] for x in sides]), return_index=True)
    return places, np.concatenate([x["heights"] for x in sides])[first]


def _padded(rows: Sequence[Floats]) -> Floats:
    table = np.full((len(rows), max(map(len, rows)), *rows[0].shape[1:]), math.nan)
    for place, row in zip(table, rows, strict=True):
        place[: len(row)] = row
    return table


def _traces(job: Job, climbs: Sequence[State]) -> xr.Dataset:
    import xarray as xr

    values = _padded([job.space.from_box(x["trail"]) for x in climbs])
    variables = {
        "value": (("start", "iteration", "parameter"), values),
        "loglik": (("start", "iteration"), _padded([x["heights"] for x in climbs])),
    }
    return xr.Dataset(variables, {"parameter": job.space.names})


def _profiles(job: Job, sides: Sequence[State]) -> xr.Dataset:
    import xarray as xr

    joined = [_joined(sides[2 * i : 2 * i + 2], i) for i in range(len(job.space))]
    values = [x.from_box(places) for x, (places, _) in zip(job.space.unknowns, joined, strict=True)]
    variables = {
        "value": (("parameter", "point"), _padded(values)),
        "loglik": (("parameter", "point"), _padded([heights for _, heights in joined])),
    }
    return xr.Dataset(variables, {"parameter": job.space.names})
