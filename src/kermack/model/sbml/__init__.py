"""SBML, read into the keys of an ordinary model and written from a model's network."""
