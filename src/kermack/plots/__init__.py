"""Figures of runs, and of what is read off them."""

from kermack.plots.runs import plot

__all__ = ["plot"]
