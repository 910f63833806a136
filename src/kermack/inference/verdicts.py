"""What a review of a fit comes to, in the words that the report and the command share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

from scipy.special import bdtr

from kermack.errors import listing
from kermack.inference.benchmark import Benchmark
from kermack.inference.mixing import bulk_size, r_hat, tail_size
from kermack.inference.result import Fit
from kermack.inference.review import Review

WORST = 8

_CLEAR = 4  # in AIC; a smaller gap is no verdict (Burnham and Anderson 2002)


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "caution", "bad"]
    text: str


def verdicts(found: Review) -> list[Verdict]:
    """The first is on convergence. The others come only where something is wrong."""
    said = [Verdict("good", "The fit converged.")]
    if not found.fit.converged:
        said = [Verdict("bad", "The fit did NOT converge. Do not rely on its numbers.")]
    if names := unidentified(found):
        said.append(Verdict("bad", f"NOT identified by these data: {listing(names)}."))
    if (gap := _advantage(found)) < -_CLEAR - 4 * (found.fit.se or 0) and not found.squares:
        text = f"A simple autoregression fits these data better, by {-gap:,.1f} in AIC."
        said.append(Verdict("caution", text))
    inside, count = coverage(found)
    if bdtr(inside, count, 0.95) < 0.001 and inside < 0.9 * count:
        text = f"Only {inside:,} of {count:,} reports lie in the model's 95% band."
        said.append(Verdict("caution", f"{text} It misses their shape or their scatter."))
    return said


def unidentified(found: Review) -> list[str]:
    """Those that the algorithm found so, or whose interval is the whole range."""
    fit = found.fit
    return [
        x.name
        for x in found.space.unknowns
        if any(note.startswith(f"{x.name} is not identified") for note in fit.notes)
        or (fit.intervals[x.name][0] <= x.low and fit.intervals[x.name][1] >= x.high)
    ]


def coverage(found: Review) -> tuple[int, int]:
    """The reports within their 95% band, and all of them."""
    return sum(int(x.inside.sum()) for x in found.columns), sum(
        len(x.stages) for x in found.columns
    )


def aic(loglik: float, parameters: int) -> float:
    return 2 * (parameters - loglik)


def _advantage(found: Review) -> float:
    if not isinstance(rival := found.benchmark, Benchmark):
        return math.nan
    return aic(rival.loglik, rival.parameters) - aic(found.fit.loglik, found.parameters)


def method_line(found: Review) -> str:
    fit, method = found.fit, found.problem.request.method
    line = (
        f"Fitted by {fit.algorithm} with method {method.name} to {coverage(found)[1]:,} reports, "
        f"seed {fit.options['seed']}."
    )
    return line + f" Approximation: {method.approximation}." * bool(method.approximation)


def figure_text(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value + 0:.{digits}g}"


def estimate_rows(found: Review) -> list[list[str]]:
    """A table, with its header first."""
    fit, lost, rows = found.fit, unidentified(found), []
    for x in found.space.unknowns:
        low, high = fit.intervals[x.name]
        remark = "not identified" * (x.name in lost)
        remark = remark or "reaches the end of its range" * (low <= x.low or high >= x.high)
        interval = f"{figure_text(low)} to {figure_text(high)}"
        rows.append([x.name, figure_text(fit.estimates[x.name]), interval, remark])
    return [["parameter", "estimate", "95% interval", ""], *rows]


def mixing(fit: Fit) -> dict[str, dict[str, float]]:
    measures = {"r_hat": r_hat, "bulk_size": bulk_size, "tail_size": tail_size}
    if fit.posterior is None or fit.posterior.sizes["draw"] < 8:
        return {}
    chains = {x: fit.posterior[x].transpose("chain", "draw").values for x in fit.estimates}
    return {name: {key: of(x) for key, of in measures.items()} for name, x in chains.items()}


def comparison(found: Review) -> list[str]:
    fit, rival = found.fit, found.benchmark
    error = f" (standard error {fit.se:.2g})" if fit.se > 0 else ""
    own = f"Log-likelihood {fit.loglik:.2f}{error}, AIC {aic(fit.loglik, found.parameters):.1f}"
    lines = [own]
    if isinstance(rival, str):
        lines.append(f"No benchmark: {rival}")
    else:
        lines.append(
            f"Benchmark      {rival.loglik:.2f}, AIC {aic(rival.loglik, rival.parameters):.1f}: "
            f"an autoregression with {' and '.join(rival.laws)} errors"
        )
    if "rss" in fit.statistics:
        lines.append(f"Residual sum of squares {figure_text(fit.statistics['rss'], 6)}")
    return lines


def as_report(found: Review) -> dict[str, Any]:
    """For JSON."""
    fit, rival, time = found.fit, found.benchmark, found.problem.network.spec.time
    worst = found.worst(WORST)
    for row in worst if time.origin else ():
        row["date"] = time.to_dates(row["time"]).astype("datetime64[D]")
    report: dict[str, Any] = {"name": fit.model.name, "algorithm": fit.algorithm}
    report |= {x: fit.options[x] for x in ("method", "seed")}
    report |= {x: getattr(fit, x) for x in ("estimates", "intervals", "loglik", "se", "converged")}
    report |= {"aic": aic(fit.loglik, found.parameters), "not_identified": unidentified(found)}
    report |= {"verdicts": [x.text for x in verdicts(found)], "notes": fit.notes}
    report |= {"statistics": fit.statistics, "mixing": mixing(fit), "worst": worst}
    if isinstance(rival, str):
        return report | {"benchmark": None, "no_benchmark": rival}
    scores = {"loglik": rival.loglik, "aic": aic(rival.loglik, rival.parameters)}
    return report | {"benchmark": scores | {"parameters": rival.parameters, "laws": rival.laws}}
