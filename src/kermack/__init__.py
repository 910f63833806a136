"""Stochastic epidemic modeling from one model file."""

from kermack._version import __version__
from kermack.errors import DataError, KermackError, KermackWarning, ModelError, SimulationError

__all__ = ["DataError", "KermackError", "KermackWarning", "ModelError", "SimulationError", "__version__"]
