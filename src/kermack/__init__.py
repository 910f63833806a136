"""Stochastic epidemic modeling from one model file.

import kermack as km

runs = km.simulate(km.load("sir"), replicates=1000, seed=1)
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from kermack._version import __version__
from kermack.errors import DataError, KermackError, KermackWarning, ModelError, SimulationError

if TYPE_CHECKING:
    from kermack.ensemble import simulate as simulate
    from kermack.ensemble.summaries import summarize as summarize
    from kermack.inference.fits.fitting import fit as fit
    from kermack.inference.fits.storage import load_fit as load_fit
    from kermack.inference.forecasts.forecasting import forecast as forecast
    from kermack.inference.forecasts.reproduction import rt as rt
    from kermack.inference.hub.backtesting import backtest as backtest
    from kermack.inference.hub.scoring import mean_scores as mean_scores
    from kermack.inference.hub.scoring import score as score
    from kermack.inference.hub.submitting import submission as submission
    from kermack.inference.hub.validation import validate as validate
    from kermack.inference.likelihoods.likelihood import likelihood as likelihood
    from kermack.measures.hallmarks import hallmarks as hallmarks
    from kermack.measures.spectrum import spectrum as spectrum
    from kermack.measures.spread import spread as spread
    from kermack.model import Model as Model
    from kermack.model import convert as convert
    from kermack.model import load as load
    from kermack.model import loads as loads
    from kermack.plots import plot as plot
    from kermack.plots.backtests import report_backtest as report_backtest
    from kermack.plots.filters import plot_likelihood as plot_likelihood
    from kermack.plots.fit_report import report_fit as report_fit
    from kermack.plots.fits import plot_fit as plot_fit
    from kermack.plots.forecasts import plot_forecast as plot_forecast
    from kermack.plots.forecasts import plot_rt as plot_rt
    from kermack.plots.hallmarks import plot_hallmarks as plot_hallmarks
    from kermack.plots.maps import animate as animate
    from kermack.plots.phase import plot_analysis as plot_analysis
    from kermack.plots.travel import plot_spread as plot_spread
    from kermack.tables import read_cases as read_cases
    from kermack.theory.analysis import analyze as analyze
    from kermack.theory.bdi import BDI as BDI
    from kermack.theory.master.distribution import distribution as distribution
    from kermack.theory.master.extinction import extinction_time as extinction_time
    from kermack.theory.master.extinction import quasi_stationary as quasi_stationary
    from kermack.theory.master.final_size import final_size as final_size
    from kermack.theory.moments import moments as moments
    from kermack.theory.stationary import stationary as stationary

# Each name is imported when it is first used, so that `kermack --help` need not load NumPy.
_HOMES = {
    "BDI": "theory.bdi",
    "Model": "model",
    "convert": "model",
    "analyze": "theory.analysis",
    "animate": "plots.maps",
    "distribution": "theory.master.distribution",
    "extinction_time": "theory.master.extinction",
    "final_size": "theory.master.final_size",
    "quasi_stationary": "theory.master.extinction",
    "hallmarks": "measures.hallmarks",
    "likelihood": "inference.likelihoods.likelihood",
    "fit": "inference.fits.fitting",
    "score": "inference.hub.scoring",
    "mean_scores": "inference.hub.scoring",
    "submission": "inference.hub.submitting",
    "backtest": "inference.hub.backtesting",
    "report_backtest": "plots.backtests",
    "validate": "inference.hub.validation",
    "forecast": "inference.forecasts.forecasting",
    "load": "model",
    "load_fit": "inference.fits.storage",
    "loads": "model",
    "moments": "theory.moments",
    "plot": "plots",
    "plot_hallmarks": "plots.hallmarks",
    "plot_analysis": "plots.phase",
    "plot_fit": "plots.fits",
    "plot_forecast": "plots.forecasts",
    "plot_rt": "plots.forecasts",
    "plot_likelihood": "plots.filters",
    "report_fit": "plots.fit_report",
    "plot_spread": "plots.travel",
    "read_cases": "tables",
    "rt": "inference.forecasts.reproduction",
    "simulate": "ensemble",
    "spectrum": "measures.spectrum",
    "spread": "measures.spread",
    "summarize": "ensemble.summaries",
    "stationary": "theory.stationary",
}

__all__ = ["DataError", "KermackError", "KermackWarning", "ModelError", "SimulationError"]
__all__ += ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kermack' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"kermack.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
