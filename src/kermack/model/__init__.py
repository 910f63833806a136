"""What a model is: its file format, its expressions, and the network that engines work from."""

from kermack.model.converting import convert
from kermack.model.loading import as_model, library_names, load, loads
from kermack.model.model import Model, network_of

__all__ = ["Model", "as_model", "convert", "library_names", "load", "loads", "network_of"]
