"""What a paper's file is given and what it yields, and the style that all figures share."""

from kermack.papers.frame.layout import shown
from kermack.papers.frame.outside import read_between
from kermack.papers.frame.parts import (
    Citation,
    Figure,
    Heading,
    LeftOut,
    Model,
    Part,
    Parts,
    Settings,
    Table,
)
from kermack.papers.frame.quantiles import quantiles_of
from kermack.papers.frame.verdicts import Claim, Correction, Estimate, mean_of, share_of
from kermack.plots.style import INK, PALETTE, color, new_figure

__all__ = [
    "INK",
    "PALETTE",
    "Citation",
    "Claim",
    "Correction",
    "Estimate",
    "Figure",
    "Heading",
    "LeftOut",
    "Model",
    "Part",
    "Parts",
    "Settings",
    "Table",
    "color",
    "mean_of",
    "new_figure",
    "quantiles_of",
    "read_between",
    "share_of",
    "shown",
]
