"""Compares a measured cell of a paper's table with its reference."""

ERRORS = 5  # a false alarm once in 1.7 million comparisons


def near(cell, expected, slack=0.0):
    """`slack` is for the reference's own rounding and error."""
    return abs(cell["value"] - expected) <= ERRORS * cell["error"] + slack
