"""Runs kernels: requests, batches, threads, progress and results."""

from kermack.ensemble.simulation import simulate

__all__ = ["simulate"]
