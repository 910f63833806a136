"""Figures of runs, and of what is read off them."""
